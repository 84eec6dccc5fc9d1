"""Green's functions in the HDF5 archives of TRIQS, versions 1 to 3."""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import h5py
import numpy as np

from qttnet.grids.radices import MAX_BITS
from qttnet.io import hdf5
from qttnet.io.hdf5 import fault, has, member, scalar
from qttnet.io.triqs import native as own_meshes
from qttnet.io.triqs.binary import gridded
from qttnet.io.triqs.meshes import BASES, BOTH_ENDS, HALF_STEPS, UNIFORM, WITHOUT_LAST, Mesh
from qttnet.kernels.linalg.truncation import (
    truncation_of,
)
from qttnet.support.atomic import FilePath
from qttnet.support.errors import QTTError, check_choice, check_integer, warn_accuracy
from qttnet.trains import algebra as trains

_KINDS = {kind: kind for kind in (*UNIFORM, *BASES)} | {
    "BrillouinZone": "BrZone",
    "BrZone": "BrZone",
    "BZ": "BrZone",
    "CyclicLattice": "CycLat",
    "CycLat": "CycLat",
}
# An error above this share of the largest sample has changed the function's shape.
SPOILT = 0.05


def _scheme(group: Any) -> str:
    return str(
        hdf5.attribute(group, "Format") or hdf5.attribute(group, "TRIQS_HDF5_data_scheme") or ""
    )


def is_green_function(item: Any) -> bool:
    return has(item, "data") and has(item, "mesh") and _scheme(item).startswith("Gf")


def _array(group: Any, name: str) -> np.ndarray:
    return hdf5.numbers(member(group, name, h5py.Dataset))


def _thermal(group: Any) -> dict[str, Any]:
    domain = member(group, "domain") if has(group, "domain") else group
    statistic = scalar(domain, "statistic", str)
    if statistic[:1] not in ("F", "B"):
        raise fault(domain, f"has the statistic {statistic!r}, not F or B")
    return {
        "beta": scalar(domain, "beta", float),
        "statistics": "fermion" if statistic[0] == "F" else "boson",
    }


def _is_positive_only(group: Any) -> bool:
    flags = [x for x in ("positive_freq_only", "positive_only", "start_at_0") if has(group, x)]
    if not flags and has(group, "min"):
        return bool(
            _array(group, "min").ravel()[-1].real >= 0 <= _array(group, "min").ravel()[-1].imag
        )
    return any(scalar(group, flag, int) for flag in flags)


def _lattice(group: Any) -> dict[str, Any]:
    for name in ("brillouin_zone", "bz", "bravais_lattice", "bl"):
        group = member(group, name) if has(group, name) else group
    if not has(group, "atom_orb_pos"):
        return {"units": _array(group, "units").tolist()} if has(group, "units") else {}
    listed = member(group, "atom_orb_pos")
    positions = (
        hdf5.numbers(listed)
        if isinstance(listed, h5py.Dataset)
        else [_array(listed, str(n)) for n in range(len(listed))]
    )
    return {
        "units": _array(group, "units").tolist(),
        "orbital_positions": np.array(positions).tolist(),
    }


def _mesh(group: Any, kind: str, length: int) -> Mesh:
    if has(group, "size") and scalar(group, "size", int) != length:
        raise fault(
            group,
            f"has size {scalar(group, 'size', int)}, but the data has {length} points along it",
        )
    if kind in ("BrZone", "CycLat"):
        if has(group, "periodization_matrix"):
            matrix = _array(group, "periodization_matrix")
            if (matrix != np.diag(dims := matrix.diagonal())).any():
                raise fault(
                    group, "has a periodization matrix that is not diagonal, which no axes describe"
                )
        else:
            dims = _array(group, "dims")
        if math.prod(dims.tolist()) != length or len(dims) > 3:
            raise fault(group, f"has the dims {dims}, but the data has {length} points along it")
        return Mesh(kind, length, dims=tuple(dims.tolist()), lattice=_lattice(group))
    mesh = Mesh(kind, length, **({} if kind.startswith("Re") else _thermal(group)))
    if kind.startswith("DLR"):
        mesh.energies = _array(group, "dlr_freq") / mesh.beta
        if has(group, "w_max") and has(group, "eps"):
            mesh.w_max, mesh.eps = scalar(group, "w_max", float), scalar(group, "eps", float)
        mesh.nodes = _array(
            group, {"DLRImFreq": "dlr_if/if", "DLRImTime": "dlr_it/it"}.get(kind, "dlr_freq")
        )
        if len(mesh.nodes) != length:
            raise fault(
                group, f"has {len(mesh.nodes)} nodes, but the data has {length} points along it"
            )
    elif kind == "ImFreq":
        mesh.positive_only = _is_positive_only(group)
        if not mesh.positive_only and length % 2 != (mesh.statistics == "boson"):
            raise fault(
                group, f"{length} {mesh.statistics}ic frequencies cannot lie evenly around 0"
            )
    elif kind in UNIFORM:
        mesh.placement = scalar(group, "kind", int) if has(group, "kind") else BOTH_ENDS
        if length < 2 or mesh.placement not in (HALF_STEPS, BOTH_ENDS, WITHOUT_LAST):
            raise fault(
                group,
                f"has {length} points of the kind {mesh.placement}, which make no known mesh; "
                "read the data with h5py for qt.from_samples",
            )
        mesh.ends = (
            (0.0, mesh.beta)
            if kind == "ImTime"
            else (scalar(group, "min", float), scalar(group, "max", float))
        )
    return mesh


def green_function(group: Any) -> tuple[list[Mesh], np.ndarray]:
    if not is_green_function(group):
        keys = list(group)[:12] if isinstance(group, h5py.Group) else []
        inside = ", ".join(f"{group.name}/{key}".lstrip("/") for key in keys)
        raise fault(group, f"is not a TRIQS Green's function{'; it holds ' * bool(inside)}{inside}")
    dataset, mesh = member(group, "data", h5py.Dataset), member(group, "mesh", h5py.Group)
    names = [f"MeshComponent{n}" for n in range(8) if has(mesh, f"MeshComponent{n}")]
    parts, shape = [member(mesh, name) for name in names] or [mesh], hdf5.shape_of(dataset)
    if len(shape) < len(parts):
        raise fault(group, f"has {len(parts)} meshes, but data of shape {shape}")
    # Version 1 names the meshes only in the scheme, as in GfImFreq_x_Legendre_s.
    listed, meshes = _scheme(group).removeprefix("Gf").split("_x_"), []
    for n, (part, length) in enumerate(zip(parts, shape)):
        scheme = _scheme(part).removeprefix("Mesh") or (
            listed[n] if len(listed) == len(parts) else ""
        )
        if (kind := _KINDS.get(re.sub(r"(_s|Tv\d)$", "", scheme))) is None:
            raise fault(
                part, f"is a mesh of the kind {scheme or _scheme(group)!r}, which cannot be read"
            )
        meshes.append(_mesh(part, kind, length))
    return meshes, hdf5.numbers(dataset)


def _block_names(group: Any, name: str) -> list[str]:
    listed = member(group, name)
    if isinstance(listed, h5py.Dataset):
        return [x.decode() if isinstance(x, bytes) else str(x) for x in listed[:10_000]]
    return [scalar(listed, str(n), str) for n in range(len(listed))]


def blocks_of(group: Any) -> dict[Any, Any]:
    """The groups of a BlockGf by name, or of a Block2Gf by pairs of names. Else nothing."""
    if _scheme(group) == "BlockGf":
        return {name: member(group, name) for name in _block_names(group, "block_names")}
    if _scheme(group) != "Block2Gf":
        return {}
    rows, columns = (_block_names(group, f"block_names{n}") for n in (1, 2))
    return {(a, b): member(group, f"{a}_{b}") for a in rows for b in columns}


def needs_own_meshes(meshes: list[Mesh]) -> bool:
    return any(mesh.kind not in UNIFORM for mesh in meshes)


def read_triqs(
    path: FilePath,
    name: str,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    bits: int | None = None,
    pad: str | None = None,
    native: bool = False,
    dlr: bool = False,
) -> Any:
    """Compress a Green's function from an archive of TRIQS, which need not be installed.

    Parameters
    ----------
    path, name
        The file, and a group such as ``"G_tau"`` or ``"G_tau/up"``.
    dlr
        As in `from_triqs`.
    cutoff, tol, max_bond
        As in `compress`.
    native
        Keep exactly the file's meshes, as `from_triqs` does. Otherwise times and frequencies go
        onto axes of bits, with a warning if that changes them. Other meshes are always native.
    bits
        Per mesh; by default just enough. Times and real frequencies are interpolated linearly.
    pad
        "zero" or "edge", for the Matsubara frequencies beyond the stored ones. By default a
        single frequency is continued by its fitted tail.

    Returns
    -------
    QTT or dict
        With the axes of `from_triqs`. Blocks give a dict.

    Examples
    --------
    >>> import h5py, os, tempfile
    >>> with h5py.File(path := os.path.join(tempfile.mkdtemp(), "g.h5"), "w") as file:
    ...     file["G/data"], file["G/mesh/min"], file["G/mesh/max"] = [1.0, 2.0, 3.0], 0.0, 1.0
    ...     file["G"].attrs["Format"], file["G/mesh"].attrs["Format"] = "Gf", "MeshReTime"
    >>> round(float(qt.read_triqs(path, "G", native=True)(t=1.0)), 9)
    3.0
    """
    truncation = truncation_of(cutoff, tol, max_bond)
    check_choice("pad", pad, (None, "zero", "edge"))
    bits = None if bits is None else check_integer("bits", bits, 1, MAX_BITS)
    if not isinstance(name, str):
        raise QTTError(f"name={name!r} must be a string, such as 'G_tau/up'")

    def compressed(group: Any) -> Any:
        meshes, data = green_function(group)
        if native or needs_own_meshes(meshes):
            return own_meshes.native(meshes, data, bits, truncation, dlr)
        found = gridded(meshes, data, bits, pad)
        notes = [note for note in found.notes if not (pad and note.startswith("padded"))]
        message = f"{group.name}: {'; '.join(notes)}"
        if found.error:
            message += f". That changes its samples by up to {found.error:.2g} of the largest"
        message += ". native=True keeps the file's own mesh"
        if found.error > SPOILT:
            warn_accuracy(message, found.error)
        elif notes:
            warnings.warn(message, stacklevel=3)
        return trains.from_array(found.array, found.layout, truncation, None)

    with hdf5.reading(path) as file:
        blocks = blocks_of(group := member(file, name))
        return {key: compressed(x) for key, x in blocks.items()} if blocks else compressed(group)
