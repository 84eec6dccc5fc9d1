"""To and from the objects of a running TRIQS."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from qttnet.functions.function import require_function
from qttnet.functions.spectrum import check_spectrum, reader, terms_at
from qttnet.grids.axis import Axis
from qttnet.grids.radices import MAX_BITS
from qttnet.io.triqs.bases import coefficients
from qttnet.io.triqs.meshes import BASES, UNIFORM, Mesh, notes_of
from qttnet.io.triqs.native import native
from qttnet.io.triqs.ordering import PERIODIC, arranged
from qttnet.kernels.linalg.truncation import (
    truncation_of,
)
from qttnet.support.errors import QTTError, check_integer


def _green_functions() -> Any:
    """TRIQS 4 renamed the module, and warns of the old name."""
    for name in ("triqs.gfs", "triqs.gf"):
        with suppress(ImportError):
            return import_module(name)
    raise QTTError("to_triqs needs TRIQS; install triqs from conda-forge")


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
        # Built from the mesh itself: its parameters do not say whether it was symmetrized.
        poles = mesh if kind == "DLR" else _green_functions().MeshDLR(mesh)
        found.energies = np.array([point.value for point in poles]) / mesh.beta
        found.w_max, found.eps = mesh.w_max, mesh.eps
        found.nodes = np.array(
            [p.value / mesh.beta if kind == "DLRImTime" else p.index for p in mesh]
        )
    return found


def from_triqs(
    gf: Any,
    *,
    bits: int | None = None,
    dlr: bool = False,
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
    dlr
        True puts a DLR mesh on an `Axis.dlr` of its ``w_max`` and ``eps`` instead, or on its times.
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
    truncation = truncation_of(cutoff, tol, max_bond)
    bits = None if bits is None else check_integer("bits", bits, 1, MAX_BITS)
    if type(gf).__name__ in ("BlockGf", "Block2Gf"):
        keywords: Any = {"bits": bits, "cutoff": cutoff, "tol": tol, "max_bond": max_bond}
        return {name: from_triqs(block, dlr=dlr, **keywords) for name, block in gf}
    if not (hasattr(gf, "mesh") and hasattr(gf, "data")):
        raise QTTError(
            f"gf is a {type(gf).__name__}, but must be a TRIQS Gf; for a file see qt.read_triqs"
        )
    meshes = [_described(mesh) for mesh in getattr(gf.mesh, "components", [gf.mesh])]
    return native(meshes, np.asarray(gf.data), bits, truncation, dlr)


def _periodic_mesh(triqs: Any, axes: dict[int, Axis]) -> Any:
    lattices = import_module("triqs.lattice")
    dims = [axes[n].size if n in axes else 1 for n in range(3)]
    known = filter(None, (notes_of(axis).get("lattice") for axis in axes.values()))
    keywords = next(
        (x for x in known if len(x["units"]) > max(axes)), {"units": np.eye(max(axes) + 1)}
    )
    units = np.pad(keywords["units"], ((0, 0), (0, 3 - len(keywords["units"][0]))))
    lattice = lattices.BravaisLattice(units, keywords.get("orbital_positions", [(0, 0, 0)]))
    if axes[min(axes)].kind == "momentum":
        return triqs.MeshBrZone(lattices.BrillouinZone(lattice), dims)
    return triqs.MeshCycLat(lattice, dims)


def _with_dlr_mesh(triqs: Any, axis: Axis, data: np.ndarray, n: int) -> tuple[Any, np.ndarray]:
    """TRIQS picks other nodes, and its basis has no constant."""
    basis, statistics, in_time = axis.basis, str(axis.statistics), axis.kind == "dlr_time"
    build = triqs.MeshDLRImTime if in_time else triqs.MeshDLRImFreq
    mesh = build(basis.beta, statistics.title(), basis.w_max, basis.tol)
    x = [point.value if in_time else complex(point.value).imag for point in mesh]
    data = np.moveaxis(np.tensordot(reader(axis, terms_at(axis, x)), data, (1, n)), 0, n)
    if not in_time and notes_of(axis).get("mesh") == "DLR":
        return triqs.MeshDLR(mesh), coefficients(_described(mesh), data, n)
    return mesh, data


def _with_mesh(triqs: Any, axis: Axis, data: np.ndarray, n: int) -> tuple[Any, np.ndarray]:
    """The mesh for one axis, and the data with just its points along dimension n."""
    if axis._basis:
        return _with_dlr_mesh(triqs, axis, data, n)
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


def to_triqs(f: Any) -> Any:
    """The dense TRIQS Green's function of f: the way back from `from_triqs`.

    Parameters
    ----------
    f
        A function of any kind, or a dict of blocks. Discrete axes become the target indices, and
        the others meshes: bosonic frequencies first, and space last. Names such as ``kx``, ``ky``,
        ``qx``, ``qy`` say which axes share a mesh. One that came from TRIQS knows its order of
        meshes, its lattice and its target shape.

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
    triqs = _green_functions()
    if isinstance(f, Mapping):
        blocks = {name: to_triqs(block) for name, block in f.items()}
        if not all(isinstance(name, tuple) for name in blocks):
            return triqs.BlockGf(name_list=list(blocks), block_list=list(blocks.values()))
        rows, columns = (list(dict.fromkeys(names)) for names in zip(*blocks))
        return triqs.Block2Gf(rows, columns, [[blocks[a, b] for b in columns] for a in rows])
    axes = require_function("f", f).layout.axes
    groups, indices = arranged(axes)
    if not (variables := [axis for group in groups for axis in group.values()]):
        raise QTTError(f"f has only the discrete axes {f.layout.names}, but TRIQS needs a mesh")
    for axis in variables:
        check_spectrum(f, axis.name, constant=False)
    data = np.asarray(f).transpose([axes.index(axis) for axis in (*variables, *indices)])
    sizes, known = [axis.size for axis in indices], (notes_of(x).get("target") for x in variables)
    target = next((x for x in known if x and [n for n in x if n != 1] == sizes), sizes)
    data = data.reshape(*(np.prod([a.size for a in group.values()]) for group in groups), *target)
    meshes = []
    for n, group in enumerate(groups):
        if (axis := group[min(group)]).kind in PERIODIC:
            meshes.append(_periodic_mesh(triqs, group))
        else:
            mesh, data = _with_mesh(triqs, axis, data, n)
            meshes.append(mesh)
    gf = triqs.Gf(
        mesh=triqs.MeshProduct(*meshes) if len(meshes) > 1 else meshes[0], target_shape=target
    )
    gf.data[...] = data
    return gf
