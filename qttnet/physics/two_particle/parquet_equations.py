"""The parquet approximation for one impurity (Rohshap et al., Phys. Rev. Research 7, 023087).

Γ_r = U_r + the Φ of the other channels          F_r = Γ_r + Φ_r          Φ_r = Γ_r · weight_r · F_r
Σ(ν) = U (n − ½) − U T² Σ F↑↓(ν, s, ω) G(s) G(s + ω) G(ν + ω)

The loop holds the vertices and Σ in units of U, and each Φ in the parts of `boson_exchange`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, QTTError
from qttnet.physics.one_particle.filling import occupation
from qttnet.physics.two_particle.boson_exchange import FINE, Budget, Crossed, Exchange, renewed
from qttnet.physics.two_particle.impurity import Impurity
from qttnet.toolkit import Step, check_choice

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
# The second line of each channel's pair of propagators, and the pair's factor.
_PAIRS = {
    "density": ("nu + w", 1.0),
    "magnetic": ("nu + w", 1.0),
    "singlet": ("w - nu", -0.5),
    "triplet": ("w - nu", 0.5),
}
CHANNELS = tuple(_BARE)
# The lowest powers of U in K₁, l, r and M, in units of U.
_ORDERS = 1, 2, 2, 3

State = tuple[QTT, ...]


def _exchanges(state: State) -> dict[str, Exchange]:
    """A state has K₁, l, r and M of each channel in turn, and then Σ."""
    return {r: Exchange(*state[4 * n : 4 * n + 4]) for n, r in enumerate(CHANNELS)}


@dataclass(frozen=True, eq=False)
class Parquet:
    """What `parquet` finds. Σ includes U (n − ½), and ``density`` is n for one spin.

    The channels "density" and "magnetic" are in particle-hole frequencies, and "singlet" and
    "triplet" in particle-particle ones. A vertex is assembled when it is first asked for.
    """

    U: float
    green: QTT
    self_energy: QTT
    density: float
    _state: State = field(repr=False)
    _polarizations: dict[str, QTT] = field(repr=False)
    _budget: Budget = field(repr=False)
    _assembled: dict[Any, QTT] = field(repr=False, default_factory=dict)

    def _vertex(self, channel: str, irreducible: bool, reducible: bool) -> QTT:
        check_choice("channel", channel, CHANNELS)
        if (key := (channel, irreducible, reducible)) not in self._assembled:
            budget, box = self._budget, self._budget.box
            parts = {r: x.parts(_BARE[r], budget) for r, x in _exchanges(self._state).items()}
            terms = [qt.constant(float(_BARE[channel] * irreducible), box)]
            if irreducible:
                crossed = Crossed(parts, _CROSSED[channel])
                terms += [*crossed.ridges(budget), crossed.rest(budget)]
            if reducible:
                terms += parts[channel]
            self._assembled[key] = qt.combine(
                [self.U] * len(terms), terms, tol=budget.error, max_bond=budget.max_bond
            )
        return self._assembled[key]

    def full_vertex(self, channel: str) -> QTT:
        """F(ν, ν′, ω)."""
        return self._vertex(channel, True, True)

    def irreducible_vertex(self, channel: str) -> QTT:
        """Γ(ν, ν′, ω)."""
        return self._vertex(channel, True, False)

    def reducible_vertex(self, channel: str) -> QTT:
        """Φ(ν, ν′, ω) = F − Γ."""
        return self._vertex(channel, False, True)

    def susceptibility(self, channel: str) -> QTT:
        """χ(ω), as `qt.physics.susceptibility` gives it. A pair's bubble is ∓G(ν) G(ω − ν) / 2."""
        check_choice("channel", channel, CHANNELS)
        polarization = self._polarizations[channel]
        return -polarization / (1 - _BARE[channel] * self.U * polarization)


class Equations:
    def __init__(self, green0: QTT, U: float, max_bond: int | None) -> None:
        self.impurity, self.U, self.max_bond = Impurity(green0, U), U, max_bond

    def _green(self, sigma: QTT) -> QTT:
        return self.impurity.green(self.U * sigma, self.U * float(sigma.at(nu=0).real))

    def start(self) -> State:
        """The vertices of second order."""
        box, sigma = self.impurity.box, qt.constant(0.0, self.impurity.nu)
        green, state = self._green(sigma), []
        for r, (argument, factor) in _PAIRS.items():
            bubble = self.impurity.pair(green, argument, 1e-12)[1] * (factor * self.U)
            zeros = (qt.constant(0.0, x) for x in (box.without("nup"), box.without("nu"), box))
            state += [_BARE[r] ** 2 * bubble, *zeros]
        return *state, sigma

    def _self_energy(self, channels: dict[str, Exchange], green: QTT, cutoff: float) -> QTT:
        """Summed over one leg, F↑↓ is half the sum of K₁ + K₂ over both particle-hole channels."""
        line, dynamic = self.impurity.line(green, "nu + w"), []
        for r in ("density", "magnetic"):
            x = channels[r]
            edge = qt.multiply(x.boson + _BARE[r], x.left, cutoff=cutoff)
            dynamic += [
                qt.einsum("nu w, w -> nu", line, x.boson, cutoff=FINE),
                qt.einsum("nu w, nu w -> nu", line, edge, cutoff=FINE),
            ]
        weights = [-0.5 / self.impurity.beta] * len(dynamic)
        sigma = qt.combine(weights, dynamic, cutoff=FINE)
        if self.impurity.is_symmetric:
            return 1j * sigma.imag
        return sigma + self._hartree(sigma, occupation(green) - 0.5)

    def _hartree(self, dynamic: QTT, first: float) -> float:
        """n − ½. Left to the loop it would overshoot, so it takes a secant step of its own."""
        second = occupation(self._green(dynamic + first)) - 0.5
        third = occupation(self._green(dynamic + second)) - 0.5
        slope = (third - second) / (second - first) if abs(second - first) > 1e-7 else 0.0
        return first + (second - first) / (1 - min(slope, 0.0))

    def _share(self, sigma: QTT) -> float:
        """A truncation looks like a jump of Σ at ν = 0, where Σ is small at a low temperature."""
        values = abs(
            sigma.at(nu=sigma.layout.size // 2 - 2 ** np.arange(self.impurity.nu.bits)).imag
        )
        return float(np.clip(values[0] / (values.max() or 1.0), 0.03, 0.3))

    def step(self, error: float, state: State) -> Step:
        """Its side result is all that `result` needs."""
        budget = Budget(self.impurity.box, error, self._share(state[-1]), self.max_bond)
        channels = _exchanges(state)
        green, cutoff = self._green(state[-1]), budget.finely(1.0)["cutoff"]
        parts = {r: x.parts(_BARE[r], budget) for r, x in channels.items()}
        pairs = {x: self.impurity.pair(green, x, cutoff) for x in ("nu + w", "w - nu")}
        polarizations = {}
        for r, (argument, factor) in _PAIRS.items():
            weight, bubble = (factor * f for f in pairs[argument])
            crossed = Crossed(parts, _CROSSED[r])
            channels[r], polarizations[r] = renewed(
                channels[r], _BARE[r], crossed, weight, bubble, self.U, budget
            )
            # The next channels see this one's news at once, which damps their oscillation.
            parts[r] = channels[r].parts(_BARE[r], budget)
        sigma = self._self_energy(channels, green, cutoff)
        state = *(f for x in channels.values() for f in x), sigma
        return Step(state, side=(state, polarizations, budget))

    def result(self, side: Any) -> Parquet:
        sigma = side[0][-1]
        green, name = self._green(sigma), {"nu": self.impurity.axis.name}
        inside = qt.substitute(green, {}, layout=self.impurity.nu).rename(name)
        return Parquet(self.U, inside, self.U * sigma.rename(name), occupation(green), *side)


def from_guess(guess: Any, equations: Equations) -> tuple[State, float]:
    """Each function scaled as its lowest order in U, and the ratio of the two U."""
    guess, impurity = getattr(guess, "value", guess), equations.impurity
    state = guess._state if isinstance(guess, Parquet) else None  # noqa: SLF001
    if state is None or state[3].layout != impurity.box:
        raise QTTError(f"guess must be a result of parquet on {impurity.nu!r}")
    if not guess.U:
        return equations.start(), 0.0
    (*vertices, sigma), ratio, hartree = state, equations.U / guess.U, guess.density - 0.5
    scaled = (f * ratio**order for f, order in zip(vertices, cycle(_ORDERS)))
    return (*scaled, (sigma - hartree) * ratio + hartree), ratio
