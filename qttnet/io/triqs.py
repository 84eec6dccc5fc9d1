"""Green's functions in the HDF5 archives of TRIQS, versions 1 to 3."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from qttnet.functions.arrays import checked_array
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.grids.radices import MAX_BITS
from qttnet.io import hdf5
from qttnet.io.hdf5 import fault, has, member, scalar
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.support.atomic import FilePath
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.support.memory import require_memory
from qttnet.trains.qtt import QTT
from qttnet.verbs.construction import from_array

_NAMES = {"ImFreq": "nu", "ImTime": "tau", "ReFreq": "w", "ReTime": "t"}


@dataclass
class Gridded:
    """An array on a layout, and ``notes`` on what was done to make it fit."""

    array: np.ndarray
    layout: Layout
    notes: list[str]


def _scheme(group: Any) -> str:
    return str(
        hdf5.attribute(group, "Format") or hdf5.attribute(group, "TRIQS_HDF5_data_scheme") or ""
    )


def is_green_function(item: Any) -> bool:
    return has(item, "data") and has(item, "mesh") and _scheme(item).startswith("Gf")


@dataclass
class _Mesh:
    group: h5py.Group
    kind: str
    length: int

    @property
    def thermal(self) -> tuple[float, str]:
        domain = member(self.group, "domain") if has(self.group, "domain") else self.group
        statistic = scalar(domain, "statistic", str)
        if statistic[:1] not in ("F", "B"):
            raise fault(domain, f"has the statistic {statistic!r}, not F or B")
        return scalar(domain, "beta", float), "fermion" if statistic[0] == "F" else "boson"

    @property
    def positive_only(self) -> bool:
        flags = ("positive_freq_only", "positive_only", "start_at_0")
        return any(scalar(self.group, flag, int) for flag in flags if has(self.group, flag))

    def axis(self, name: str, bits: int | None) -> Axis:
        if self.kind == "ImFreq":
            boson = self.thermal[1] == "boson"
            if not self.positive_only and self.length % 2 != boson:
                raise fault(
                    self.group,
                    f"{self.length} {self.thermal[1]}ic frequencies cannot lie evenly around 0",
                )
            count = 2 * self.length - boson if self.positive_only else self.length
            return Axis.matsubara(name, bits or max((count - 1).bit_length(), 1), *self.thermal)
        if self.length < 2 or (has(self.group, "kind") and scalar(self.group, "kind", int) != 1):
            raise fault(
                self.group,
                "does not include both ends of its range; "
                "read the data with h5py for qt.from_samples",
            )
        bits = bits or max((self.length - 2).bit_length(), 1)
        if self.kind == "ImTime":
            return Axis.imaginary_time(name, bits, *self.thermal)
        low, high = (scalar(self.group, key, float) for key in ("min", "max"))
        if self.kind == "ReFreq" and low == -high:
            return Axis.real_frequency(name, bits, high)
        return (
            Axis.real_time(name, bits, high)
            if self.kind == "ReTime" and not low
            else Axis.interval(name, bits, low, high)
        )


def _meshes(group: h5py.Group, shape: tuple[int, ...]) -> list[_Mesh]:
    mesh = member(group, "mesh", h5py.Group)
    parts = [
        member(mesh, f"MeshComponent{n}") for n in range(8) if has(mesh, f"MeshComponent{n}")
    ] or [mesh]
    if len(shape) < len(parts):
        raise fault(group, f"has {len(parts)} meshes, but data of shape {shape}")
    meshes = []
    for part, length in zip(parts, shape):
        scheme = _scheme(part) or _scheme(group)
        if not (kinds := [kind for kind in _NAMES if kind in scheme]) or "DLR" in scheme:
            raise fault(part, f"is a {scheme} mesh, but only {', '.join(_NAMES)} can be read")
        if has(part, "size") and scalar(part, "size", int) != length:
            raise fault(
                part,
                f"has size {scalar(part, 'size', int)}, but the data has {length} points along it",
            )
        meshes.append(_Mesh(part, kinds[0], length))
    return meshes


def _completed(data: np.ndarray, mesh: _Mesh) -> np.ndarray:
    """G_ab(−iν) = G_ba(iν)*."""
    if data.ndim not in (1, 3) or data.shape[1:] != data.shape[:0:-1]:
        raise fault(
            mesh.group,
            "has positive frequencies only, "
            "which fix the others only for a scalar or a square matrix",
        )
    negative = data[int(mesh.thermal[1] == "boson") :][::-1].conj()
    return np.concatenate([negative.swapaxes(1, 2) if data.ndim == 3 else negative, data])


def _resampled(data: np.ndarray, n: int, size: int) -> np.ndarray:
    """From a uniform mesh with both its ends, to ``size`` points without the last end."""
    below, beyond = np.divmod(np.arange(size) * (data.shape[n] - 1), size)
    weights = (beyond / size).reshape(-1, *[1] * (data.ndim - n - 1))
    return data.take(below, n) * (1 - weights) + data.take(below + 1, n) * weights


def gridded(group: Any, bits: int | None, pad: str) -> Gridded:
    if not is_green_function(group):
        inside = (
            [f"{group.name}/{key}".lstrip("/") for key in group][:12]
            if isinstance(group, h5py.Group)
            else []
        )
        raise fault(
            group,
            f"is not a TRIQS Green's function{'; it holds ' * bool(inside)}{', '.join(inside)}",
        )
    dataset = member(group, "data", h5py.Dataset)
    meshes, notes = _meshes(group, shape := hdf5.shape_of(dataset)), []
    axes: list[Axis] = []
    for mesh in meshes:
        name = "w" if mesh.kind == "ImFreq" and mesh.thermal[1] == "boson" else _NAMES[mesh.kind]
        while any(axis.name == name for axis in axes):
            name += "p"
        axes.append(mesh.axis(name, bits))
    orbitals = [
        Axis.discrete(chr(ord("a") + n), size)
        for n, size in enumerate(shape[len(meshes) :])
        if size > 1
    ]
    layout = Layout.interleaved(*axes, *orbitals)
    require_memory(
        64 * max(layout.size, math.prod(shape)),
        f"putting {group.name} on its grid",
        "use fewer bits",
    )
    data = hdf5.numbers(dataset)
    for n, (mesh, axis) in enumerate(zip(meshes, axes)):
        if mesh.kind != "ImFreq":
            data = _resampled(data, n, axis.size)
            notes += [
                f"interpolated {axis.name} linearly from {mesh.length} to {axis.size} points"
            ] * (mesh.length != axis.size + 1)
            continue
        if mesh.positive_only:
            if len(meshes) > 1:
                raise fault(
                    mesh.group,
                    "has positive frequencies only, "
                    "which do not fix the others for several frequencies",
                )
            data = _completed(data, mesh)
            notes.append("added the negative frequencies as the conjugate transpose")
        if (length := data.shape[n]) != axis.size:
            notes.append(
                f"{'cut' if length > axis.size else 'padded'} {axis.name} from {length} "
                f"to {axis.size} points"
            )
        if length > axis.size:
            data = data.take(np.arange(axis.size) + (length // 2 - axis.size // 2), n)
    data = data.reshape(*data.shape[: len(axes)], *(axis.size for axis in orbitals))
    return Gridded(checked_array(data, layout, pad)[0], layout, notes)


def read_triqs(
    path: FilePath,
    name: str,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    bits: int | None = None,
    pad: str = "zero",
) -> QTT:
    """Compress one block of a TRIQS Green's function, such as ``"G_tau/up"``.

    The axes are the meshes in their order (``tau``, ``t``, ``w`` if bosonic or real, ``nu``,
    ``nup``), then the orbital indices ``a``, ``b``, … that take more than one value.

    Parameters
    ----------
    bits
        Per mesh; by default just enough. Times and real frequencies are interpolated linearly.
    pad
        "zero" or "edge", for the Matsubara frequencies beyond the stored ones.
    """
    Truncation.of(cutoff, tol, max_bond)
    check_choice("pad", pad, ("zero", "edge"))
    bits = None if bits is None else check_integer("bits", bits, 1, MAX_BITS)
    if not isinstance(name, str):
        raise QTTError(f"name={name!r} must be a string, such as 'G_tau/up'")
    with hdf5.reading(path) as file:
        found = gridded(member(file, name), bits, pad)
    return from_array(found.array, found.layout, cutoff=cutoff, tol=tol, max_bond=max_bond)
