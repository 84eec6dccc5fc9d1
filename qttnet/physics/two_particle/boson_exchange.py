"""Parquet results and checkpoints of release 0.1, which held the parts of each Φ as trains.

Φ(ν, ν′, ω) = K₁(ω) + K₂(ν, ω) + K₂′(ν′, ω) + R(ν, ν′, ω), in units of U and zero beyond the box.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import qttnet as qt
from qttnet import QTT, Layout
from qttnet.physics.frequencies import telling_points
from qttnet.physics.two_particle.channels import FORMULAS
from qttnet.toolkit import unpacked

_COARSEST, _SIZE_POINTS, _ROUNDING_SHARE = 0.05, 300, 1 / 3
_BARE = {"density": 1, "magnetic": -1, "singlet": 2, "triplet": 0}
# For each channel and each change of frequencies that leads to it, the factors of the others' Φ.
_CROSSED = {
    "density": {
        ("pp", "ph"): {"singlet": 0.5, "triplet": 1.5},
        ("ph_bar", "ph"): {"density": -0.5, "magnetic": -1.5},
    },
    "magnetic": {
        ("pp", "ph"): {"singlet": -0.5, "triplet": 0.5},
        ("ph_bar", "ph"): {"density": -0.5, "magnetic": 0.5},
    },
    "singlet": {
        ("ph", "pp"): {"density": 0.5, "magnetic": -1.5},
        ("ph_bar", "pp"): {"density": 0.5, "magnetic": -1.5},
    },
    "triplet": {
        ("ph", "pp"): {"density": 0.5, "magnetic": 0.5},
        ("ph_bar", "pp"): {"density": -0.5, "magnetic": -0.5},
    },
}


@dataclass(frozen=True)
class Budget:
    """Turns an absolute error into the cutoff for a function of a given size.

    What enters Σ through l may only be off by ``error`` times ``self_energy_share``.
    """

    box: Layout
    error: float
    self_energy_share: float
    max_bond: int | None

    @cached_property
    def _points(self) -> dict[str, np.ndarray]:
        points = telling_points(self.box, _SIZE_POINTS, 0)
        points[:, 0] = np.array(self.box.shape) // 2
        return dict(zip(self.box.names, points))

    def size(self, f: QTT) -> float:
        return float(abs(f.at(**{name: self._points[name] for name in f.layout.names})).max())

    def within(self, size: float, ridge: bool = False) -> dict[str, Any]:
        """The centre of a ridge, where the carries are longest, holds one point of its length."""
        share = min(self.error / (size or 1.0), _COARSEST)
        return {"cutoff": share**2 / (self.box.shape[0] if ridge else 1), "max_bond": self.max_bond}

    def finely(self, size: float) -> dict[str, Any]:
        share = _ROUNDING_SHARE * self.self_energy_share
        return {"cutoff": share**2 * self.within(size)["cutoff"]}

    def sum(self, weights: Sequence[float], terms: Sequence[QTT], ridge: bool = False) -> QTT:
        size = max(abs(weight) * self.size(f) for weight, f in zip(weights, terms))
        return qt.combine(weights, terms, **self.within(size, ridge))


class Exchange(NamedTuple):
    """One channel: K₁, the two Hedin vertices less 1, and M, which no single boson carries.

    With W = bare + K₁, K₂ = W l(ν), K₂′ = W r(ν′) and R = M + W l(ν) r(ν′). Only the edges of
    the box make l and r differ.
    """

    boson: QTT
    left: QTT
    right: QTT
    multiple: QTT

    def parts(self, bare: float, budget: Budget) -> list[QTT]:
        """K₁, K₂, K₂′ and R."""
        screened, hedin = self.boson + bare, budget.size(self.left)
        size = budget.size(screened) * hedin
        edges = [qt.multiply(screened, x, **budget.finely(size)) for x in (self.left, self.right)]
        within = budget.within(size * hedin)
        corner = qt.einsum("nu w, nup w -> nu nup w", edges[0], self.right, **within)
        return [self.boson, *edges, budget.sum([1, 1], [self.multiple, corner])]


@dataclass(frozen=True)
class Crossed:
    """I = Σ factor · Φ of the other channels, in one channel's frequencies, as a list of terms.

    ``factors`` has, for each change of channel, a factor for each channel that it acts on.
    Beyond the box a part is 0, so nothing wraps around, and Φ has its asymptotic form there.
    """

    parts: Mapping[str, Sequence[QTT]]
    factors: Mapping[Any, Mapping[str, float]]

    def _moved(self, n: int, budget: Budget) -> list[QTT]:
        terms = []
        for change, weights in self.factors.items():
            source = budget.sum(list(weights.values()), [self.parts[r][n] for r in weights])
            formulas = zip(("nup", "w"), (x.format("nu", "nup", "w") for x in FORMULAS[change]))
            places = {name: x for name, x in formulas if name in source.layout.names}
            within = budget.within(budget.size(source), ridge=source.layout != budget.box)
            terms.append(qt.substitute(source, places, layout=budget.box, **within))
        return terms

    def ridges(self, budget: Budget) -> list[QTT]:
        """The sum of the K₁, and each K₂, since the bond of their sum is the sum of their bonds."""
        bosons, left, right = (self._moved(n, budget) for n in range(3))
        return [budget.sum([1, 1], bosons, ridge=True), *left, *right]

    def rest(self, budget: Budget) -> QTT:
        return budget.sum([1, 1], self._moved(3, budget))


@dataclass(frozen=True, eq=False)
class InTrains:
    """``state`` has K₁, l, r and M of each channel in turn, and then Σ."""

    U: float
    hartree: float
    state: Sequence[QTT]
    polarizations: Mapping[str, QTT]
    budget: Budget

    @property
    def beta(self) -> float:
        return self.budget.box["nu"].beta  # type: ignore[return-value]

    @property
    def _exchanges(self) -> dict[str, Exchange]:
        return {r: Exchange(*self.state[4 * n : 4 * n + 4]) for n, r in enumerate(_BARE)}

    def _at(self, f: QTT, **indices: Any) -> np.ndarray:
        half = self.budget.box.shape[0] // 2
        points = np.array(np.broadcast_arrays(*(indices[name] for name in f.layout.names)))
        inside = ((-half <= points) & (points < half)).all(0)
        found = np.zeros(inside.shape, complex)
        if inside.any():
            found[inside] = f.at(**dict(zip(f.layout.names, points[:, inside] + half)))
        return found

    def dynamic(self, n: np.ndarray) -> np.ndarray:
        return self._at(self.state[-1] - self.hartree, nu=n)

    def reducible(self, kind: int, n: Any, p: Any, m: Any) -> np.ndarray:
        found = []
        for r, parts in list(self._exchanges.items())[2 * kind : 2 * kind + 2]:
            boson, left, right, rest = (
                self._at(f, nu=n, nup=p, w=-m if kind else m) for f in parts
            )
            found.append((boson + _BARE[r]) * (1 + left) * (1 + right) - _BARE[r] + rest)
        return np.stack(found, -1)

    def vertex(self, channel: str, irreducible: bool, reducible: bool) -> QTT:
        budget = self.budget
        parts = {r: x.parts(_BARE[r], budget) for r, x in self._exchanges.items()}
        terms = [qt.constant(float(_BARE[channel] * irreducible), budget.box)]
        if irreducible:
            crossed = Crossed(parts, _CROSSED[channel])
            terms += [*crossed.ridges(budget), crossed.rest(budget)]
        if reducible:
            terms += parts[channel]
        return qt.combine([self.U] * len(terms), terms, tol=budget.error, max_bond=budget.max_bond)

    def susceptibility(self, channel: str) -> QTT:
        polarization = self.polarizations[channel]
        return -polarization / (1 - _BARE[channel] * self.U * polarization)


def from_record(record: Mapping[str, np.ndarray], U: float, box: Layout) -> InTrains:
    """The last finished stage of a checkpoint."""
    line, parts = (
        Layout.serial(box["nu"]),
        [box.without("nu", "nup"), *map(box.without, ("nup", "nu"))],
    )
    state = [
        qt.from_cores(unpacked(f"part{n}", record), layout)
        for n, layout in enumerate([*[*parts, box] * 4, line])
    ]
    hartree = float(state[-1].at(nu=0).real)
    return InTrains(U, hartree, state, {}, Budget(box, float(record["error"]), 1.0, None))
