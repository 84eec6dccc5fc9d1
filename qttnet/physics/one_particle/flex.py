"""The fluctuation-exchange approximation for the one-band Hubbard model (Bickers et al., 1989)."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import qttnet as qt
from qttnet import QTT, Axis, Layout, Solution
from qttnet.grids.layout import as_layout
from qttnet.grids.probing import samples_of
from qttnet.physics.models.tight_binding import TightBinding
from qttnet.physics.one_particle.flex_equations import Iterate, Problem
from qttnet.physics.one_particle.flex_state import FlexState, working_layout
from qttnet.support.atomic import FilePath
from qttnet.support.checkpoint import Checkpoint, packed, unpacked
from qttnet.support.convergence import check_rtol, converged
from qttnet.support.errors import (
    ConvergenceError,
    QTTError,
    check_integer,
    check_real,
    warn_accuracy,
)

_FIRST_GAP = 0.1
_SMALLEST_GAP = 1e-3
_SETTLED = 0.1
_MIXING = 0.5


@dataclass(frozen=True)
class _Progress:
    """``gap`` is 1 − |U| max χ₀ at the interaction reached so far, ``strength`` = |U|."""

    sigma: QTT
    mu: float
    strength: float = 0.0
    gap: float = 2 * _FIRST_GAP
    residual: float = 1.0
    iterations: int = 0

    def accuracy(self, tol: float) -> float:
        """Errors in χ₀ grow by 1/gap on their way into V."""
        return max(min(self.residual, 0.03) / 3, tol) * min(self.gap, 0.1) / 2


class _NewStrength(Exception):
    """The interaction has changed, so what the mixing remembers is of another equation."""


class _Loop:
    """`fixed_point` on Σ and μ, started afresh each time that U is raised or taken back."""

    def __init__(self, problem: Problem, U: float, now: _Progress, store: Checkpoint) -> None:
        self.problem, self.U, self.now, self.store = problem, U, now, store
        self.last: Any = None
        self.unit = problem.width / 8

    @property
    def accuracy(self) -> float:
        return max(self.now.accuracy(self.problem.tol) * self.problem.share, 1e-13)

    def _strength(self) -> float:
        """Where U is too strong for this G, or still to be raised, it may close half of the gap."""
        now, allowed = self.now, (1 - self.now.gap / 2) / self.last.chi_peak
        settled = now.residual * self.problem.stiffness < _SETTLED
        if now.strength > allowed or settled or not now.strength:
            return min(abs(self.U), allowed)
        return now.strength

    def step(self, state: tuple[QTT, float]) -> Solution:
        problem, accuracy, (sigma, mu) = self.problem, self.accuracy, state
        if self.last is None or sigma is not self.last.sigma:
            self.last = problem.iterate(sigma, mu * self.unit, accuracy)
            if (strength := self._strength()) != self.now.strength:
                self.now = replace(self.now, sigma=sigma, mu=self.last.mu, strength=strength)
                raise _NewStrength
        x, strength = self.last, self.now.strength
        new = problem.self_energy(x, math.copysign(strength, self.U), accuracy)
        # No change is resolved below the accuracy at which it was found.
        change = qt.distance(new, sigma) / (qt.norm(new) or 1.0) / problem.stiffness
        residual, gap = (
            max(change, x.mu_misfit, accuracy / problem.share),
            1 - strength * x.chi_peak,
        )
        self.now = _Progress(sigma, x.mu, strength, gap, residual, self.now.iterations + 1)
        numbers = [x.mu, strength, gap, residual, self.now.iterations]
        self.store.write("iterate", {"numbers": numbers, **packed("sigma", sigma.cores())})
        if gap < _SMALLEST_GAP or strength < abs(self.U):
            residual = 0.0 if gap < _SMALLEST_GAP else max(residual, 2 * problem.tol)
        return Solution((new, (x.mu + x.mu_change / _MIXING) / self.unit), residual, 1)

    def run(self, max_iterations: int) -> tuple[Iterate, _Progress]:
        tol, end = self.problem.tol, self.now.iterations + max_iterations
        while True:
            start = self.now.sigma, self.now.mu / self.unit
            finest = max(replace(self.now, residual=0.0).accuracy(tol) * self.problem.share, 1e-13)
            try:
                with suppress(ConvergenceError):
                    qt.fixed_point(
                        self.step,
                        start,
                        tol,
                        end - self.now.iterations,
                        mixing=_MIXING,
                        memory=6,
                        tol=finest,
                    )
            except _NewStrength:
                continue
            return self.last, self.now


def flex(
    model: TightBinding,
    layout: Layout,
    U: float,
    filling: float,
    tol: float = 1e-4,
    *,
    guess: FlexState | None = None,
    max_iterations: int = 200,
    checkpoint: FilePath | None = None,
) -> Solution:
    """Solve FLEX self-consistently, with every function a train throughout.

        Σ = (T/N) Σ V G,   V = U² (3χ_s/2 + χ_c/2 − χ₀),   χ_s,c = χ₀ / (1 ∓ U χ₀)

    The Hartree term is left out of Σ and μ. ``value`` has ``green``, ``self_energy``,
    ``chi_spin``, ``chi_charge`` and ``mu``; the susceptibilities' frequency is named ``w``.

    Parameters
    ----------
    model, U
        A `TightBinding` with one orbital, and the local interaction.
    layout
        One momentum axis per dimension, and a fermionic Matsubara axis, which sets β. Its box
        only crops the results: the loop works on as many frequencies as ``tol`` needs.
        On large grids ``Layout.serial(kx, nu, ky)`` gives by far the smallest trains.
    filling
        Electrons per site, of both spins.
    tol
        For ``residual``, the relative change of Σ in one iteration. All truncations follow it.
    guess
        The ``value`` of an earlier solution on the same momenta, at any U and temperature.
    checkpoint
        A folder in which the loop keeps its last iterate, and from which it resumes.
    max_iterations
        A limit on the iterations of this call.

    Returns
    -------
    Solution
        With a `FlexState` as its value.

    Examples
    --------
    >>> model, nu = qt.physics.TightBinding.square(), qt.Axis.matsubara("nu", 4, 1.0, "fermion")
    >>> layout = qt.Layout.interleaved(*model.layout(bits=2).axes, nu)
    >>> abs(qt.physics.flex(model, layout, U=1.0, filling=1.0, tol=1e-2).value.mu) < 0.01
    True
    """
    if not isinstance(model, TightBinding):
        raise QTTError(f"model is a {type(model).__name__}, but must be a TightBinding")
    if not 0 < check_real("filling", filling) < 2:
        raise QTTError(f"filling={filling!r} must lie between 0 and 2 electrons per site")
    if guess is not None and not isinstance(guess, FlexState):
        raise QTTError(f"guess is a {type(guess).__name__}, but must be a flex solution's value")
    U, tol = check_real("U", U), check_rtol(tol, "tol")
    check_integer("max_iterations", max_iterations, 1)
    problem = Problem(model, layout := as_layout(layout), U, filling, tol)
    name = f"flex on {problem.momenta}, beta={problem.beta:.12g}, {U=}, {filling=}"
    store = Checkpoint(checkpoint, name, samples_of([problem.eps]))
    if (record := store.read("iterate")) is not None:
        mu, strength, gap, residual, iterations = record["numbers"].tolist()
        cores = unpacked("sigma", record)
        bits = len(cores) - sum(k.bits for k in problem.momenta)
        nu = Axis.matsubara(problem.nu.name, bits, problem.beta, "fermion")
        sigma = problem.taken_over(qt.from_cores(cores, working_layout(problem.momenta, nu)))
        start = _Progress(sigma, mu, strength, gap, residual, int(iterations))
    elif guess is not None:
        gap = min(1 - abs(guess.U) * qt.max_abs(guess._chi), 2 * _FIRST_GAP)
        start = _Progress(problem.taken_over(guess._sigma), guess.mu, gap=gap, residual=tol)
    else:
        start = _Progress(qt.constant(0j, problem.working), problem.free_mu)
    last, end = _Loop(problem, U, start, store).run(max_iterations)
    reached = math.copysign(end.strength, U)
    state = FlexState(float(last.mu), reached, last.green, last.sigma, last.chi, layout, tol)
    solution = Solution(state, end.residual, end.iterations)
    if reached != U or (end.gap < _SMALLEST_GAP and end.residual > tol):
        raise ConvergenceError(
            f"flex reached U={reached:.4g} of {U:g} in {end.iterations} iterations. It raises U "
            f"only while |U| max χ₀, now {1 - end.gap:.4f}, stays below the Stoner instability at "
            "1; lower U, or raise the temperature or max_iterations. The error's .solution is the "
            "last iterate",
            solution,
        )
    converged(solution, tol, "flex", "raise max_iterations or tol")
    if problem.gapped:
        warn_accuracy(
            f"filling={filling:g} puts μ in a gap of the bands, where the filling hardly fixes it: "
            f"μ = {last.mu:.4g} is one of many values that give it, and G depends on which",
            math.nan,
        )
    return solution
