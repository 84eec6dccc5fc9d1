"""The Bethe-Salpeter equation in the particle-hole notation:

F(ν, ν′, ω) = Γ(ν, ν′, ω) + (1/β) Σ_s Γ(ν, s, ω) G(s) G(s + ω) F(s, ν′, ω)
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.grids.grid import require_same_grid
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products.contraction import Settings, contract
from qttnet.kernels.rounding import chains as rounding
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.kernels.solvers.gmres import Space, gmres
from qttnet.physics.frequencies import (
    check_box,
    check_vertex_box,
    telling_points,
    vertex_truncation,
)
from qttnet.support.errors import ConvergenceError, check_integer
from qttnet.trains.arithmetic import add
from qttnet.trains.einsum import contract_equation, einsum, labelled, parse
from qttnet.trains.matching import places_of
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.solution import Solution, check_rtol, converged

_LADDER = "nu s w, s w, s nup w -> nu nup w"


def _checked_beta(bubble: QTT, **vertices: QTT) -> float:
    beta = check_box("bubble", require_train("bubble", bubble).layout, ("fermion", "boson"))
    for name, vertex in vertices.items():
        check_vertex_box(name, require_train(name, vertex).layout)
        nu, w = bubble.layout.axes
        for axis, expected in zip(vertex.layout.axes, (nu, nu, w)):
            require_same_grid(axis, expected)
    return beta


def _contracted(equation: str, operands: Sequence[QTT], like: QTT, settings: Settings) -> Cores:
    """`einsum` with a result in the layout of the vertex ``like``."""
    parsed = parse(equation, [f.layout for f in operands])
    chains = [
        labelled(f, labels, settings.truncation) for f, labels in zip(operands, parsed.inputs)
    ]
    sites = like.layout.rename(dict(zip(like.layout.names, parsed.output))).sites
    return rearrange(contract_equation(parsed, chains, settings), sites, settings.truncation).cores


def bse_rhs(
    gamma: QTT,
    bubble: QTT,
    full: QTT,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
) -> QTT:
    """The right-hand side Γ + (1/β) Σ_s Γ(ν, s, ω) bubble(s, ω) F(s, ν′, ω).

    Axes count by position: (ν, ν′, ω) for the vertices and (ν, ω) for the bubble. The keywords
    are `einsum`'s. With ``max_bond`` alone, boxes above 2^18 points are truncated by the largest
    error, because the 2-norm would see only their background.
    """
    beta = _checked_beta(bubble, gamma=gamma, full=full)
    truncation = vertex_truncation(gamma.layout, cutoff, tol, max_bond)
    return einsum(
        _LADDER,
        gamma,
        bubble / beta,
        full,
        plus=gamma,
        guess=full,
        max_bond=max_bond,
        method=method,
        seed=seed,
        **truncation.keywords,
    )


class _Equation:
    """(1 − K) F = Γ with K = Γ · bubble / β, in a norm that weighs all scales alike."""

    def __init__(
        self, gamma: QTT, bubble: QTT, rtol: float, max_bond: int | None, seed: int
    ) -> None:
        self.gamma, self.rtol, self.max_bond, self.seed = gamma, rtol, max_bond, seed
        self.layout = gamma.layout
        nu, nup, w = self.layout.axes
        weights = bubble.rename(dict(zip(bubble.layout.names, (nup.name, w.name)))) / nu.beta
        settings = Settings(Truncation(tol=rtol / 100, max_bond=max_bond).widened(1.25), seed=seed)
        kernel = contract(
            gamma._chain(), weights._chain(), places_of(self.layout.axes), settings, nup._digits
        )
        self.kernel = QTT._of_chain(kernel, self.layout.axes)
        self.points = self.layout._encode(
            np.unique(telling_points(self.layout, 6000, seed), axis=1)
        )
        self.peak = rounding.find_peak(gamma._cores())[0]
        self.size = rounding.norm(gamma._cores())
        self.checked: list[tuple[Cores, float, float]] = []

    def vector(self, cores: Cores) -> tuple[Cores, np.ndarray]:
        return cores, exact.evaluate(cores, self.points)

    def _minus_ladder(self, cores: Cores, tol: float, cap: int | None) -> Cores:
        operands = [-self.kernel, QTT._of(cores, self.layout)]
        settings = Settings(Truncation(tol=tol, max_bond=cap), seed=self.seed)
        return _contracted("nu s w, s nup w -> nu nup w", operands, self.gamma, settings)

    def apply(self, vector: Any, accuracy: float) -> Any:
        return self.vector(
            exact.summed([vector[0], self._minus_ladder(vector[0], accuracy, self.max_bond)])
        )

    def combine(self, weights: Sequence[complex], vectors: Sequence[Any], accuracy: float) -> Any:
        terms = [exact.scaled(vector[0], weight) for weight, vector in zip(weights, vectors)]
        if not accuracy:
            return terms[0], weights[0] * vectors[0][1]
        return self.vector(
            rounding.round_many(terms, Truncation(tol=accuracy, max_bond=self.max_bond))
        )

    def residual(self, vector: Any) -> tuple[Any, float]:
        cap = None if self.max_bond is None else int(1.25 * self.max_bond)
        ladder = self._minus_ladder(vector[0], self.rtol / 10, cap)
        cores = exact.difference(self.gamma._cores(), exact.summed([vector[0], ladder]))
        sizes = rounding.norm(cores) / self.size, rounding.find_peak(cores)[0] / self.peak
        self.checked.append((vector[0], *sizes))
        return self.vector(cores), max(sizes)


def solve_bse(
    gamma: QTT,
    bubble: QTT,
    *,
    max_bond: int | None = None,
    rtol: float = 1e-4,
    guess: QTT | None = None,
    max_iterations: int = 100,
    seed: int = 0,
) -> Solution:
    """The full vertex F from Γ, by GMRES, which also converges where plain iteration does not.

    ``residual`` is ‖Γ + Γ·bubble·F/β − F‖ / ‖Γ‖. That norm hardly sees low frequencies, so the
    solver also drives the residual's largest entry, relative to Γ's, towards ``rtol``, and
    raises a `ConvergenceError` if it stays above ten times that.
    """
    _checked_beta(bubble, gamma=gamma, **({} if guess is None else {"guess": guess}))
    rtol, max_bond = check_rtol(rtol), Truncation.of(None, None, max_bond).max_bond
    check_integer("max_iterations", max_iterations, 1)
    backend.require_numpy(gamma._arrays()[0], "solve_bse")
    start = exact.zero_like(gamma._cores())
    if rounding.norm(gamma._cores()) == 0:
        return Solution(QTT._of(start, gamma.layout), 0.0, 0)
    if guess is not None:
        start = _contracted(
            "nu nup w -> nu nup w",
            [guess],
            gamma,
            Settings(Truncation(tol=rtol / 10, max_bond=max_bond)),
        )
    equation = _Equation(gamma, bubble, rtol, max_bond, check_integer("seed", seed, 0))
    space = Space(
        equation.apply, equation.combine, lambda a, b: np.vdot(a[1], b[1]), equation.residual
    )
    (best, _), _, iterations = gmres(
        space, equation.vector(start), rtol, rtol / 10, 20, max_iterations
    )
    residual, largest = next(sizes for cores, *sizes in equation.checked if cores is best)
    solution = Solution(QTT._of(best, gamma.layout), residual, iterations)
    advice = "raise max_bond or rtol, or move away from a divergence"
    if largest > 10 * rtol >= 10 * residual:
        message = f"solve_bse left a largest relative residual of {largest:.2g} at rtol={rtol:g}"
        raise ConvergenceError(f"{message}; {advice}", solution)
    return converged(solution, rtol, "solve_bse", advice)


def susceptibility(full: QTT, bubble: QTT, *, tol: float = 1e-7) -> QTT:
    """χ(ω) = −(1/β) Σ_ν X(ν, ω) − (1/β²) Σ_νν′ X(ν, ω) F(ν, ν′, ω) X(ν′, ω), with X the bubble.

    That is χ↑↑ + χ↑↓ for the density vertex and χ↑↑ − χ↑↓ for the magnetic one.
    The sums stop at the box, which leaves an error of about β / (π² 2^bits).
    """
    beta = _checked_beta(bubble, full=full)
    weights, name = bubble / beta, full.layout.names[2]
    once = einsum("nu w, nu nup w -> nup w", weights, full, tol=tol)
    twice = einsum("nup w, nup w -> w", weights, add(once, 1.0, tol=tol), tol=tol)
    return -twice.rename({"w": name})
