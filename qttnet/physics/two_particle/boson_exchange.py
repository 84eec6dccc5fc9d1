"""A reducible vertex, split by how it decays (Krien, Valli and Capone, Phys. Rev. B 100, 155149).

Φ(ν, ν′, ω) = K₁(ω) + K₂(ν, ω) + K₂′(ν′, ω) + R(ν, ν′, ω)

Each part decays in all of its own frequencies, so the 2-norm sees it. Their sum has a background
and ridges, and would need a far larger bond. Vertices are in units of U here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import qttnet as qt
from qttnet import QTT, Layout
from qttnet.physics.frequencies import telling_points
from qttnet.physics.two_particle.channels import FORMULAS

_PRODUCT = "nu s w, s nup w -> nu nup w"
_COARSEST, _SIZE_POINTS = 0.05, 300
# Errors in a ridge shrink on their way into M. Those of several roundings add up in l.
_RIDGE_SHARE, _ROUNDING_SHARE = 2, 1 / 3
# For functions of one frequency. At a low temperature, Σ(πT) is a tiny part of the norm of Σ.
FINE = 1e-14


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

    def times(self, share: float) -> Budget:
        return replace(self, error=share * self.error)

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


def _screened(bare: float, polarization: QTT, before: QTT) -> QTT:
    """K₁. An early Π may overshoot the pole, so the static denominator halves at most."""
    centre = {"w": polarization.layout.size // 2}
    static, least = (
        bare * polarization.at(**centre).real,
        0.5 / (1 + before.at(**centre).real / bare),
    )
    if 1 - static < least < 1:
        polarization = polarization * ((1 - least) / static)
    return qt.compress(bare**2 * polarization / (1 - bare * polarization), cutoff=FINE)


def _hedin(old: QTT, crossed: Sequence[QTT], weight: QTT, loop: float, budget: Budget) -> QTT:
    """The frequency of ``old`` stays, and the other one of ``crossed`` is summed over."""
    (name,) = set(old.layout.names) - {"w"}
    fine, sizes = budget.finely(loop), [loop * budget.size(part) for part in crossed]
    dressed = qt.add(weight, qt.multiply(weight, old.rename({name: "nu"}), **fine), **fine)
    formula = {"nu": "nu s w, s w -> nu w", "nup": "s nup w, s w -> nup w"}[name]
    legs = [
        qt.einsum(formula, part, dressed, **budget.finely(size))
        for part, size in zip(crossed, sizes)
    ]
    return qt.combine([1] * len(legs), legs, **budget.finely(max(sizes)))


def _multiple(old: QTT, crossed: Sequence[QTT], weight: QTT, loop: float, budget: Budget) -> QTT:
    sizes, inner = list(map(budget.size, crossed)), weight.rename({"nu": "nup"})
    leg = max(sizes) * loop
    kernels = [
        qt.multiply(part, inner, **budget.within(size * leg)) for part, size in zip(crossed, sizes)
    ]
    kernel = qt.combine([1] * len(kernels), kernels, **budget.within(leg * max(sizes)))
    ladder = [*crossed[:-1], budget.sum([1, 1], [crossed[-1], old])]
    rungs = [qt.einsum(_PRODUCT, kernel, x, **budget.within(leg * budget.size(x))) for x in ladder]
    return budget.sum([1] * len(rungs), rungs)


def renewed(
    old: Exchange,
    bare: float,
    crossed: Crossed,
    weight: QTT,
    bubble: QTT,
    U: float,
    budget: Budget,
) -> tuple[Exchange, QTT]:
    """One step of a channel's Bethe-Salpeter equation, and its polarization Π.

    With I for ``crossed``, w the ``weight``, and ``bubble`` its sum over ν:
    l = I U w (1 + l),  r = (1 + r) U w I,  M = I U w (I + M),  Π = Σ w (1 + l),
    K₁ = bare² U Π / (1 − bare U Π).
    """
    rung, rest = (U * weight, abs(U) * budget.size(bubble), budget), crossed.rest(budget)
    terms = [*crossed.ridges(budget.times(_RIDGE_SHARE)), rest]
    multiple = _multiple(old.multiple, terms, *rung)
    if not bare:
        # The triplet has no boson, so nothing depends on its l and r.
        return old._replace(multiple=multiple), bubble
    terms = [*crossed.ridges(budget.times(budget.self_energy_share)), rest]
    left, right = _hedin(old.left, terms, *rung), _hedin(old.right, terms, *rung)
    polarization = bubble + qt.einsum("nu w, nu w -> w", weight, left, cutoff=FINE)
    boson = _screened(bare, U * polarization, old.boson)
    return Exchange(boson, left, right, multiple), polarization
