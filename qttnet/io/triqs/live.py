"""To and from the objects of a running TRIQS."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from qttnet.functions.function import require_function
from qttnet.grids.axis import Axis
from qttnet.grids.radices import MAX_BITS
from qttnet.io.triqs.meshes import BASES, UNIFORM, Mesh, notes_of
from qttnet.io.triqs.native import native
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.support.errors import QTTError, check_integer


def _described(mesh: Any) -> Mesh:
    kind = type(mesh).__name__.removeprefix("Mesh")
    if kind in ("BrZone", "CycLat"):
        lattice = mesh.bz.lattice if kind == "BrZone" else mesh.lattice
        units = np.array(lattice.units)[: lattice.ndim, : lattice.ndim].tolist()
        keywords = {
            "units": units,
            "orbital_positions": np.array(lattice.orbital_positions).tolist(),
        }
        return Mesh(kind, len(mesh), dims=tuple(map(int, mesh.dims)), lattice=keywords)
    if kind not in (*UNIFORM, *BASES):
        raise QTTError(f"gf has a {type(mesh).__name__}, which is no mesh of TRIQS 3.2 or later")
    if kind.startswith("Re"):
        ends = (mesh.w_min, mesh.w_max) if kind == "ReFreq" else (mesh.t_min, mesh.t_max)
        return Mesh(kind, len(mesh), ends=ends)
    found = Mesh(kind, len(mesh), mesh.beta, mesh.statistic.lower(), (0.0, mesh.beta))
    found.positive_only = kind == "ImFreq" and mesh.positive_only()
    if kind.startswith("DLR"):
        arguments = mesh.beta, mesh.statistic, mesh.w_max, mesh.eps
        poles = import_module(type(mesh).__module__).MeshDLR(*arguments)
        if len(poles) != len(mesh) or mesh != type(mesh)(*arguments):
            poles = type(poles)(*arguments, True)
        found.energies = np.array([point.value for point in poles]) / mesh.beta
        found.nodes = np.array(
            [p.value / mesh.beta if kind == "DLRImTime" else p.index for p in mesh]
        )
    return found


def from_triqs(
    gf: Any,
    *,
    bits: int | None = None,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Any:
    """Compress a TRIQS Green's function on exactly its own meshes: nothing is padded or resampled.

    Parameters
    ----------
    gf
        A ``Gf``, ``BlockGf`` or ``Block2Gf``.
    bits
        DLR and Legendre data go onto a Matsubara axis of so many bits, without an array.
    cutoff, tol, max_bond
        As in `compress`. By default nothing is lost.

    Returns
    -------
    QTT or dict
        Its axes are the meshes in their order: ``nu``, ``w`` if bosonic or real, ``tau``, ``t``,
        ``kx``, ``ky``, ``kz``, ``x``, ``y``, ``z``, and ``nup`` for a second ``nu``. Then come the
        indices ``a``, ``b``, … that take more than one value. Blocks give a dict.

    Examples
    --------
    >>> from triqs.gf import Gf, MeshImFreq  # doctest: +SKIP
    >>> gf = Gf(mesh=MeshImFreq(10, "Fermion", 1025), target_shape=[2, 2])  # doctest: +SKIP
    >>> qt.from_triqs(gf)  # doctest: +SKIP
    QTT(Layout.serial(nu:2050, a:2, b:2), max_bond=1, dtype=complex128)
    """
    truncation = Truncation.of(cutoff, tol, max_bond)
    bits = None if bits is None else check_integer("bits", bits, 1, MAX_BITS)
    if type(gf).__name__ in ("BlockGf", "Block2Gf"):
        keywords: Any = {"bits": bits, "cutoff": cutoff, "tol": tol, "max_bond": max_bond}
        return {name: from_triqs(block, **keywords) for name, block in gf}
    if not (hasattr(gf, "mesh") and hasattr(gf, "data")):
        raise QTTError(
            f"gf is a {type(gf).__name__}, but must be a TRIQS Gf; for a file see qt.read_triqs"
        )
    meshes = [_described(mesh) for mesh in getattr(gf.mesh, "components", [gf.mesh])]
    return native(meshes, np.asarray(gf.data), bits, truncation)


def _periodic_mesh(triqs: Any, axes: list[Axis]) -> Any:
    lattices, notes = import_module("triqs.lattice"), [notes_of(axis) for axis in axes]
    directions = [note.get("direction", n) for n, note in enumerate(notes)]
    directions = directions if directions == sorted(set(directions)) else list(range(len(axes)))
    dims = [dict(zip(directions, (axis.size for axis in axes))).get(n, 1) for n in range(3)]
    keywords = notes[0].get("lattice") or {"units": np.eye(directions[-1] + 1)}
    units = np.pad(keywords["units"], ((0, 0), (0, 3 - len(keywords["units"][0]))))
    lattice = lattices.BravaisLattice(units, keywords.get("orbital_positions", [(0, 0, 0)]))
    if axes[0].kind == "momentum":
        return triqs.MeshBrZone(lattices.BrillouinZone(lattice), dims)
    return triqs.MeshCycLat(lattice, dims)


def _with_mesh(triqs: Any, axis: Axis, data: np.ndarray, n: int) -> tuple[Any, np.ndarray]:
    """The mesh for one axis, and the data with just its points along dimension n."""
    statistic = (axis.statistics or "").title()
    if axis.kind in ("real_time", "real_frequency"):
        build = triqs.MeshReTime if axis.kind == "real_time" else triqs.MeshReFreq
        return build(axis.start, float(axis.coordinate(axis.size - 1)), axis.size), data
    if axis.kind == "imaginary_time":
        if not axis.endpoint:
            warnings.warn(
                f"TRIQS needs {axis.name} = β, so the last step was continued to it", stacklevel=3
            )
            data = np.concatenate([data, 2 * data.take([-1], n) - data.take([-2], n)], n)
        return triqs.MeshImTime(axis.beta, statistic, data.shape[n]), data
    if axis.kind != "matsubara":
        raise QTTError(f"TRIQS has no mesh like {axis!r}; give it another kind with f.with_axes")
    boson = axis.statistics == "boson"
    if axis.size % 2 != boson:
        if not notes_of(axis).get("basis"):
            warnings.warn(
                f"TRIQS needs a mesh that is symmetric about 0, so the outermost {axis.name} was "
                "left out",
                stacklevel=3,
            )
        data = data.take(np.arange(axis.size - 1) + boson, n)
    return triqs.MeshImFreq(axis.beta, statistic, (data.shape[n] + 1) // 2), data


def _grouped(axes: list[Axis]) -> list[list[Axis]]:
    """Neighbouring momenta form one mesh, and so do lattice axes, until a direction comes again."""
    groups: list[list[Axis]] = []
    for axis in axes:
        last = groups[-1] if groups else [None]
        joins = axis.kind in ("momentum", "lattice") and getattr(last[0], "kind", "") == axis.kind
        if (
            joins
            and len(last) < 3
            and notes_of(axis).get("direction", 3) > notes_of(groups[-1][-1]).get("direction", -1)
        ):
            groups[-1].append(axis)
        else:
            groups.append([axis])
    return groups


def to_triqs(f: Any) -> Any:
    """The dense TRIQS Green's function of f: the way back from `from_triqs`.

    Parameters
    ----------
    f
        A function of any kind, or a dict of blocks. Discrete axes become the target indices, and
        the others meshes. One that came from TRIQS knows its lattice and its target shape.

    Returns
    -------
    Gf, BlockGf or Block2Gf
        With the values of f. A warning says if TRIQS's mesh needs one point more or less.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=11, beta=10.0, statistics="fermion")
    >>> qt.to_triqs(qt.physics.poles(nu, 0.0)).density().real.round(6)  # doctest: +SKIP
    0.5
    """
    try:
        triqs = import_module("triqs.gf")
    except ImportError:
        raise QTTError("to_triqs needs TRIQS; install triqs from conda-forge") from None
    if isinstance(f, Mapping):
        blocks = {name: to_triqs(block) for name, block in f.items()}
        if not all(isinstance(name, tuple) for name in blocks):
            return triqs.BlockGf(name_list=list(blocks), block_list=list(blocks.values()))
        rows, columns = (list(dict.fromkeys(names)) for names in zip(*blocks))
        return triqs.Block2Gf(rows, columns, [[blocks[a, b] for b in columns] for a in rows])
    axes = require_function("f", f).layout.axes
    variables, indices = ([a for a in axes if (a.kind == "discrete") == x] for x in (False, True))
    if not variables:
        raise QTTError(f"f has only the discrete axes {f.layout.names}, but TRIQS needs a mesh")
    groups, target = _grouped(variables), [axis.size for axis in indices]
    data = np.asarray(f).transpose([axes.index(axis) for axis in (*variables, *indices)])
    if [size for size in notes_of(variables[0]).get("target", [0]) if size != 1] == target:
        target = notes_of(variables[0])["target"]
    data, meshes = (
        data.reshape(*(np.prod([a.size for a in group]) for group in groups), *target),
        [],
    )
    for n, group in enumerate(groups):
        if group[0].kind in ("momentum", "lattice"):
            meshes.append(_periodic_mesh(triqs, group))
        else:
            mesh, data = _with_mesh(triqs, group[0], data, n)
            meshes.append(mesh)
    gf = triqs.Gf(
        mesh=triqs.MeshProduct(*meshes) if len(meshes) > 1 else meshes[0], target_shape=target
    )
    gf.data[...] = data
    return gf
