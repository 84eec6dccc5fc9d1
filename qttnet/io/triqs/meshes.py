"""TRIQS's meshes in plain numbers, and the axes that have just their points."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis

UNIFORM = ("ImFreq", "ImTime", "ReFreq", "ReTime")
BASES = ("DLR", "DLRImFreq", "DLRImTime", "Legendre")
_NAMES = {"ImTime": "tau", "ReFreq": "w", "ReTime": "t"}
_FEWEST_BITS = 11
# Where the points of a uniform mesh lie, by the numbers of TRIQS 1. Later versions have both ends.
HALF_STEPS, BOTH_ENDS, WITHOUT_LAST = 0, 1, 2


@dataclass
class Mesh:
    """``kind`` is TRIQS's name without "Mesh". The other fields serve the kinds that have them."""

    kind: str
    length: int
    beta: float = 0.0
    statistics: str = ""
    ends: tuple[float, float] = (0.0, 0.0)
    placement: int = BOTH_ENDS
    positive_only: bool = False
    dims: tuple[int, ...] = ()
    # The keywords of a BravaisLattice.
    lattice: dict[str, Any] = field(default_factory=dict)
    # Of a DLR: the poles, and the Matsubara indices or the times over β at which it is sampled.
    energies: Any = None
    nodes: Any = None
    # What the DLR was built for.
    w_max: float = 0.0
    eps: float = 0.0

    @property
    def name(self) -> str:
        return _NAMES.get(self.kind, "w" if self.statistics == "boson" else "nu")

    @property
    def frequencies(self) -> int:
        """How many there are with the negative ones."""
        return 2 * self.length - (self.statistics == "boson") if self.positive_only else self.length

    @property
    def steps(self) -> int:
        """How many lie between the ends."""
        return self.length - (self.placement == BOTH_ENDS)

    @property
    def points(self) -> np.ndarray:
        """The times or real frequencies."""
        low, high = self.ends
        shifted = np.arange(self.length) + (self.placement == HALF_STEPS) / 2
        return low + (high - low) * shifted / self.steps

    def uniform_axis(self, size: int, endpoint: bool) -> Axis:
        low, high = self.ends
        if self.kind == "ImTime":
            return Axis.imaginary_time(
                "tau", None, self.beta, self.statistics, size=size, endpoint=endpoint
            )
        if self.kind == "ReFreq":
            return Axis.real_frequency("w", None, high, size=size, w_min=low, endpoint=endpoint)
        if self.kind == "ReTime":
            return Axis.real_time("t", None, high, size=size, t_min=low, endpoint=endpoint)
        return Axis.matsubara(self.name, None, self.beta, self.statistics, size=size)

    def dlr_axis(self) -> Axis:
        """Our own basis for the same spectra."""
        w_max = self.w_max or float(abs(self.energies).max())
        tol = min(max(self.eps or 1e-12, 1e-14), 0.1)
        axis = noted(Axis.dlr(self.name, self.beta, w_max, self.statistics, tol), mesh=self.kind)
        return axis.on_basis("dlr_time").renamed("tau") if self.kind == "DLRImTime" else axis

    def axes(self, bits: int | None) -> list[Axis]:
        """A basis goes onto 2^bits frequencies, by default enough to reach its tail."""
        if self.placement == HALF_STEPS:
            first, last = self.points[[0, -1]].tolist()
            if self.kind == "ImTime":
                # An axis of imaginary time starts at 0.
                return [Axis.interval("tau", None, first, last, size=self.length, endpoint=True)]
            return replace(self, ends=(first, last), placement=BOTH_ENDS).axes(bits)
        if self.kind in UNIFORM:
            return [self.uniform_axis(self.frequencies, self.placement == BOTH_ENDS)]
        if self.kind in BASES:
            reach = (
                self.length**2
                if self.energies is None
                else 4 * self.beta * abs(self.energies).max()
            )
            bits = bits or max(math.ceil(math.log2(4 * reach + 1)), _FEWEST_BITS)
            return [self.uniform_axis(2**bits, False)]
        build, prefix = (Axis.momentum, "k") if self.kind == "BrZone" else (Axis.lattice, "")
        long = [n for n, size in enumerate(self.dims) if size > 1] or [0]
        return [
            noted(build(prefix + "xyz"[n], size=self.dims[n]), direction=n, lattice=self.lattice)
            for n in long
        ]


def noted(axis: Axis, **notes: Any) -> Axis:
    return axis._noting(triqs=json.dumps(notes_of(axis) | notes))


def notes_of(axis: Axis) -> dict[str, Any]:
    return json.loads(dict(axis._notes).get("triqs", "{}"))


def uniquely_named(groups: list[list[Axis]]) -> list[list[Axis]]:
    """A second ``nu`` becomes ``nup``, and so on."""
    taken: set[str] = set()
    for group in groups:
        suffix = ""
        while taken & {axis.name + suffix for axis in group}:
            suffix += "p"
        group[:] = [axis.renamed(axis.name + suffix) for axis in group]
        taken |= {axis.name for axis in group}
    return groups


def orbital_axes(target: tuple[int, ...]) -> list[Axis]:
    return [Axis.discrete(chr(ord("a") + n), size) for n, size in enumerate(target) if size > 1]


def with_origin(axes: list[Axis], target: tuple[int, ...]) -> list[Axis]:
    """With the orbital axes, and notes from which `to_triqs` restores the order and the target."""
    orbitals = orbital_axes(target)
    order = [axis.name for axis in axes + orbitals]
    return [noted(axis, target=target, order=order) for axis in axes] + orbitals


def completed(data: np.ndarray, mesh: Mesh) -> np.ndarray:
    """With the negative frequencies. TRIQS conjugates each element, and does not transpose."""
    return np.concatenate([data[int(mesh.statistics == "boson") :][::-1].conj(), data])
