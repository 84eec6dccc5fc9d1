"""The parquet approximation for one impurity (Rohshap et al., Phys. Rev. Research 7, 023087).

Γ_r = U_r + the Φ of the other channels          F_r = Γ_r + Φ_r          Φ_r = Γ_r · weight_r · F_r
Σ(ν) = U (n − ½) − U T² Σ F↑↓(ν, s, ω) G(s) G(s + ω) G(ν + ω)
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Solution
from qttnet.physics.frequencies import telling_points
from qttnet.physics.one_particle.filling import occupation
from qttnet.physics.two_particle.bse import susceptibility
from qttnet.physics.two_particle.channels import change_channel
from qttnet.physics.two_particle.impurity import Impurity
from qttnet.support.atomic import FilePath
from qttnet.support.convergence import check_rtol
from qttnet.support.errors import QTTError, check_accuracy, check_choice, check_real, warn_accuracy

# For each channel the bare vertex in units of U, and the factors of the other channels' Φ, each
# under its own channel and the change of frequencies that brings it here.
_EQUATIONS = {
    "density": (
        1,
        {
            ("singlet", "pp", "ph"): 0.5,
            ("triplet", "pp", "ph"): 1.5,
            ("density", "ph_bar", "ph"): -0.5,
            ("magnetic", "ph_bar", "ph"): -1.5,
        },
    ),
    "magnetic": (
        -1,
        {
            ("singlet", "pp", "ph"): -0.5,
            ("triplet", "pp", "ph"): 0.5,
            ("density", "ph_bar", "ph"): -0.5,
            ("magnetic", "ph_bar", "ph"): 0.5,
        },
    ),
    "singlet": (
        2,
        {
            ("density", "ph", "pp"): 0.5,
            ("magnetic", "ph", "pp"): -1.5,
            ("density", "ph_bar", "pp"): 0.5,
            ("magnetic", "ph_bar", "pp"): -1.5,
        },
    ),
    "triplet": (
        0,
        {
            ("density", "ph", "pp"): 0.5,
            ("magnetic", "ph", "pp"): 0.5,
            ("density", "ph_bar", "pp"): -0.5,
            ("magnetic", "ph_bar", "pp"): -0.5,
        },
    ),
}
CHANNELS = tuple(_EQUATIONS)
_WATCHED_POINTS, _REMEMBERED_STEPS = 4000, 7
# Functions of one or two frequencies are cheap, and get this share of a vertex's error.
_SMALL_SHARE = 1 / 100
# In a loop, each truncation would spend its bond on the errors of the one before. So a cap rules,
# which grows while its cost is above this share of the last change.
_FIRST_CAP, _CAP_GROWTH, _SHARE_OF_CHANGE = 60, 1.25, 1 / 8
_MIXING_SHARE, _LARGEST_CAP = 0.3, 400
# A narrow Φ filters out the errors that the sums leave. The sum over ν″ shrinks them by a factor.
_KERNEL_WIDTH = 0.65
_PHI_WIDTH, _AVERAGING = 0.45, 0.25
# From this cap on a step takes minutes, so a loop that stalls this near to tol ends with a warning.
_DEAR_CAP, _NEAR, _PROGRESS = 140, 10, 0.8
_OVERSHOOT, _QUANTILE = 1.4, 0.97

Vertices = dict[str, QTT]


@dataclass(frozen=True, eq=False)
class Parquet:
    """What `parquet` finds. Σ includes U (n − ½), and ``density`` is n for one spin.

    The channels "density" and "magnetic" are in particle-hole frequencies, and "singlet" and
    "triplet" in particle-particle ones.
    """

    U: float
    green: QTT
    self_energy: QTT
    density: float
    _reducible: Vertices = field(repr=False)
    _weights: Vertices = field(repr=False)
    _accuracy: dict[str, Any] = field(repr=False)
    _assembled: dict[Any, QTT] = field(repr=False, default_factory=dict)

    def _vertex(self, channel: str, full: bool) -> QTT:
        check_choice("channel", channel, CHANNELS)
        if (channel, full) not in self._assembled:
            (bare, terms), phi = _EQUATIONS[channel], self._reducible
            fine = {"tol": self._accuracy["tol"] / 2}
            for key in set(terms) - set(self._assembled):
                self._assembled[key] = change_channel(phi[key[0]], *key[1:], **fine)
            weights = [bare * self.U, *terms.values(), *[1] * full]
            parts: list[Any] = [
                1.0,
                *map(self._assembled.__getitem__, terms),
                *[phi[channel]] * full,
            ]
            self._assembled[channel, full] = qt.combine(
                weights, parts, guess=phi[channel], **self._accuracy
            )
        return self._assembled[channel, full]

    def full_vertex(self, channel: str) -> QTT:
        """F(ν, ν′, ω). It is assembled when it is first asked for."""
        return self._vertex(channel, True)

    def irreducible_vertex(self, channel: str) -> QTT:
        """Γ(ν, ν′, ω)."""
        return self._vertex(channel, False)

    def reducible_vertex(self, channel: str) -> QTT:
        """Φ(ν, ν′, ω) = F − Γ."""
        check_choice("channel", channel, CHANNELS)
        return self._reducible[channel]

    def susceptibility(self, channel: str) -> QTT:
        """χ(ω), as `qt.physics.susceptibility` gives it. A pair's bubble is ∓G(ν) G(ω − ν) / 2."""
        full, beta = self.full_vertex(channel), self.green.layout.axes[0].beta
        return susceptibility(full, self._weights[channel] * beta)  # type: ignore[operator]


def _typical(differences: np.ndarray) -> float:
    """Not quite the largest, which is a truncation's and says nothing of convergence."""
    return float(np.quantile(abs(differences), _QUANTILE))


class _Equations:
    def __init__(self, green0: QTT, U: float, tol: float, max_bond: int | None) -> None:
        self.tol, self.cap, self.residual, self.lost = tol, _FIRST_CAP, 1.0, 0.0
        self.impurity, self.U, self.max_bond = Impurity(green0, U), U, max_bond
        box = self.impurity.box
        self.watched = dict(zip(box.names, telling_points(box, _WATCHED_POINTS, 0)))
        self.latest: Any = None
        # The last two residuals, relative to the largest F.
        self.reached = [1.0, 1.0]
        self.earlier: dict[Any, QTT] = {}

    def _within(self, size: float, widening: float = 1.0) -> dict[str, Any]:
        """For a function of this size, relative to that of the vertices."""
        cap = min(int(widening * self.cap), self.max_bond or 2**30)
        return {"tol": min(self.tol / 2 / (size or 1.0), 0.1), "max_bond": cap}

    def _values(self, f: QTT) -> np.ndarray:
        return f.at(**self.watched)

    def _size(self, f: QTT) -> float:
        return float(abs(self._values(f)).max())

    def _weights(self, green: QTT, tol: float) -> Vertices:
        ph, pp = (self.impurity.pair(green, x, _SMALL_SHARE * tol) for x in ("nu + w", "w - nu"))
        return dict(zip(CHANNELS, (ph, ph, -pp / 2, pp / 2)))

    def _green(self, sigma: QTT) -> QTT:
        return self.impurity.green(sigma, float(sigma.at(nu=0).real))

    def start(self) -> tuple[QTT, ...]:
        """The vertices of second order."""
        sigma, one = qt.constant(0.0, self.impurity.nu), qt.constant(1.0, self.impurity.box)
        weights = self._weights(self._green(sigma), self.tol)
        loops = (weights[x].sum("nu") * (bare * self.U) ** 2 for x, (bare, _) in _EQUATIONS.items())
        return *(one * qt.compress(loop, tol=self.tol) for loop in loops), sigma

    def _kept(
        self, key: Any, verb: Any, *operands: Any, tol: float, max_bond: int, **keywords: Any
    ) -> QTT:
        """A product or a sum, which starts from the pivots of its predecessor.

        Pivots magnify what a cap cuts off, and the loop would feed on that. Rounding does not.
        """
        wider = int(_OVERSHOOT * max_bond)
        found = verb(*operands, guess=self.earlier.get(key), tol=tol, max_bond=wider, **keywords)
        if found.max_bond() > max_bond:
            found, whole = qt.compress(found, tol=tol, max_bond=max_bond), found
            if key[0] == "Φ":
                self.lost = max(self.lost, 2 * _typical(self._values(found) - self._values(whole)))
        self.earlier[key] = found
        return found

    def _irreducible(self, phi: Vertices, scale: float) -> tuple[Vertices, dict[str, Any]]:
        """Γ, and its watched values before the sum was truncated.

        What a change of channel would take from beyond the box is 0, so nothing wraps around.
        """
        changes = dict.fromkeys(key for _, terms in _EQUATIONS.values() for key in terms)
        moved = {
            (r, *change): change_channel(
                phi[r], *change, **self._within(self._size(phi[r]) / scale)
            )
            for r, *change in changes
        }
        gammas, values, watched = {}, {}, {key: self._values(f) for key, f in moved.items()}
        for r, (bare, terms) in _EQUATIONS.items():
            weights, parts = [bare * self.U, *terms.values()], [1.0, *map(moved.__getitem__, terms)]
            values[r] = bare * self.U + sum(x * watched[key] for key, x in terms.items())
            within = self._within(np.abs(values[r]).max() / scale / 2)
            gammas[r] = self._kept(("Γ", r), qt.combine, weights, parts, **within)
        return gammas, values

    def _self_energy(self, full: Vertices, weight: QTT, green: QTT, tol: float) -> QTT:
        impurity, fine = self.impurity, _SMALL_SHARE * tol
        closed = [
            qt.einsum("nu s w, s w -> nu w", full[r], weight, tol=tol / 10) for r in CHANNELS[:2]
        ]
        up_down = qt.combine([0.5, -0.5], closed, tol=fine)
        dynamic = qt.einsum("nu w, nu w -> nu", up_down, impurity.line(green, "nu + w"), tol=fine)
        sigma = dynamic * (-self.U / impurity.beta) + self.U * (occupation(green) - 0.5)
        return 1j * sigma.imag if impurity.is_symmetric else sigma

    def lifted(self, functions: Iterable[QTT]) -> tuple[QTT, ...]:
        """The loop holds each function plus |U|, so that the mixing weighs their changes alike."""
        return tuple(qt.add(f, abs(self.U), tol=_SMALL_SHARE * self.tol) for f in functions)

    def step(self, state: tuple[QTT, ...], tol: float) -> Solution:
        lift = abs(self.U)
        sigma, sizes = state[-1] - lift, [abs(self._values(f) - lift).max() for f in state[:-1]]
        scale = lift + max(sizes) or 1.0
        phi = {
            r: qt.add(f, -lift, **self._within(size / scale, _PHI_WIDTH))
            for r, f, size in zip(CHANNELS, state, sizes)
        }
        green, (gamma, exact) = self._green(sigma), self._irreducible(phi, scale)
        weights, full, new, self.lost, change = self._weights(green, tol), {}, {}, 0.0, 0.0
        for r in CHANNELS:
            size, old = abs(exact[r]).max() / scale / 2, self._values(phi[r])
            full[r] = self._kept(("F", r), qt.add, gamma[r], phi[r], **self._within(size))
            weight, within = weights[r].rename({"nu": "nup"}), self._within(size, _KERNEL_WIDTH)
            kernel = self._kept(
                ("kernel", r), qt.multiply, gamma[r], weight, summed="nup", **within
            )
            self.earlier.setdefault(("Φ", r), phi[r])
            within = self._within(abs(old).max() / scale or 0.01, _PHI_WIDTH)
            new[r] = self._kept(
                ("Φ", r), qt.einsum, "nu s w, s nup w -> nu nup w", kernel, full[r], **within
            )
            self.lost = max(
                self.lost, _AVERAGING * _typical(self._values(full[r]) - exact[r] - old)
            )
            change = max(change, _typical(self._values(new[r]) - old))
        new_sigma = self._self_energy(full, weights["density"], green, tol)
        lost, change = self.lost / scale, change / scale
        residual = float(max(change, lost, qt.max_abs(new_sigma - sigma) / scale))
        stalled = residual > _PROGRESS * self.residual and change < 30 * lost
        at_the_floor = stalled and self.cap >= _DEAR_CAP and residual < _NEAR * self.tol
        if lost > max(_SHARE_OF_CHANGE * change, self.tol) or stalled:
            self.cap = min(int(_CAP_GROWTH * self.cap), _LARGEST_CAP)
        self.latest, self.residual = (new_sigma, new, weights), residual
        peak = max(abs(exact[r] + self._values(phi[r])).max() for r in CHANNELS) or 1.0
        # Slow modes show little in one step, so the one before must have been nearly as quiet.
        self.reached = [self.reached[1], float(residual * scale / peak)]
        done = at_the_floor or max(self.reached[0] / 2, self.reached[1]) <= self.tol
        return Solution(self.lifted((*new.values(), new_sigma)), 0.0 if done else residual, 1)

    def result(self) -> Parquet:
        sigma, phi, weights = self.latest
        green, name = self._green(sigma), {"nu": self.impurity.axis.name}
        inside = qt.substitute(green, {}, layout=self.impurity.nu)
        return Parquet(
            self.U,
            inside.rename(name),
            sigma.rename(name),
            occupation(green),
            phi,
            weights,
            {"tol": self.tol / 2, "max_bond": self.max_bond},
        )


def _from_guess(guess: Any, equations: _Equations) -> tuple[QTT, ...]:
    guess, impurity = getattr(guess, "value", guess), equations.impurity
    if not isinstance(guess, Parquet) or guess.reducible_vertex("density").layout != impurity.box:
        raise QTTError(f"guess must be a result of parquet on {impurity.nu!r}")
    if not guess.U:
        return equations.start()
    sigma = guess.self_energy.rename({guess.self_energy.layout.names[0]: "nu"})
    ratio, hartree = equations.U / guess.U, guess.U * (guess.density - 0.5)
    phi = (guess.reducible_vertex(x) * ratio**2 for x in CHANNELS)
    return *phi, (sigma - hartree) * ratio**2 + hartree * ratio


def parquet(
    green0: QTT,
    U: float,
    tol: float = 1e-4,
    max_bond: int | None = None,
    guess: Any = None,
    checkpoint: FilePath | None = None,
    *,
    mixing: float = 1.0,
    max_iterations: int = 40,
) -> Solution:
    """Solve the parquet approximation for H = H₀ + U (n↑ − ½)(n↓ − ½), at any filling.

    Parameters
    ----------
    green0, U
        G₀(iν) on a fermionic Matsubara axis, which sets β and the box, and the interaction.
    tol
        For the truncations and the last step's change, relative to the largest F, at 97% of
        4000 points on their ridges. At the worst points the error is a few times larger.
    max_bond
        A cap on the bonds of the vertices.
    guess
        An earlier result on the same axis, such as that of a nearby U.
    checkpoint, mixing, max_iterations
        As in `fixed_point`.

    Returns
    -------
    Solution
        Its value has ``green``, ``self_energy``, ``density``, and for each channel
        ``full_vertex``, ``irreducible_vertex`` and ``susceptibility``.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=2, beta=1.0, statistics="fermion")
    >>> found = qt.physics.parquet(-1j / qt.coordinate(nu), U=0.1, tol=1e-3).value
    >>> round(found.density, 3)
    0.5
    """
    check_accuracy(None, None, max_bond)
    equations = _Equations(green0, check_real("U", U), tol := check_rtol(tol, "tol"), max_bond)
    start = equations.start() if guess is None else _from_guess(guess, equations)
    try:
        found = qt.fixed_point(
            equations.step,
            equations.lifted(start),
            tol,
            max_iterations,
            checkpoint,
            mixing=mixing,
            memory=_REMEMBERED_STEPS,
            tol=_MIXING_SHARE * tol,
            max_bond=max_bond,
        )
    except qt.ConvergenceError as error:
        last = replace(error.solution, value=equations.result())
        raise qt.ConvergenceError(
            f"parquet left a residual of {last.residual:.2g} after {last.iterations} iterations, "
            f"short of tol={tol:g}; start from the guess of a weaker U, lower mixing, or raise "
            "max_bond or max_iterations",
            last,
        ) from None
    if (residual := min(equations.reached[1], equations.residual)) > tol:
        warn_accuracy(
            f"parquet ended at a residual of {residual:.2g}, short of tol={tol:g}, where its "
            "truncations stalled it",
            residual,
        )
    return Solution(equations.result(), residual, found.iterations)
