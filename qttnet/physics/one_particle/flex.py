"""The fluctuation-exchange approximation for the one-band Hubbard model (Bickers et al., 1989)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import qttnet as qt
from qttnet import QTT, Axis, ConvergenceError, Layout, QTTError, Solution
from qttnet.physics.models.tight_binding import TightBinding
from qttnet.physics.one_particle.flex_equations import Problem
from qttnet.physics.one_particle.flex_state import FlexState, working_layout
from qttnet.toolkit import (
    Checkpoint,
    Step,
    as_layout,
    check_integer,
    check_real,
    check_rtol,
    converged,
    packed,
    samples_of,
    unpacked,
    warn_accuracy,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

_FIRST_GAP, _SMALLEST_GAP = 0.1, 1e-3
# From this gap on, U itself is harmless.
_WIDE_GAP = 0.5
# How fast the gap's logarithm follows the missing interaction, and how much Σ depends on it.
_GAP_RATE, _GAP_WEIGHT = 0.5, 0.25
# The residual that the first steps resolve, and how fast that falls once the loop has settled.
_FIRST_RESOLUTION, _REFINEMENT, _SETTLED = 0.03, 2, 0.15


@dataclass(frozen=True)
class _Progress:
    """A step's side result, from which the next takes its accuracy and its guesses.

    ``gap`` is 1 − |U| max χ₀ at the interaction reached so far, ``strength`` = |U|.
    """

    sigma: QTT
    mu: float
    strength: float = 0.0
    gap: float = _FIRST_GAP
    residual: float = 1.0
    iterations: int = 0
    resolved: float = _FIRST_RESOLUTION
    iterate: Any = None
    interaction: QTT | None = None


def _strength(U: float, gap: float, peak: float) -> float:
    true_gap = 1 - abs(U) * peak
    if true_gap >= _WIDE_GAP:
        return abs(U)
    gap = max(min(gap, _WIDE_GAP), 2 * true_gap - _WIDE_GAP, _SMALLEST_GAP / 2)
    return (1 - gap) / peak


def _next_accuracy(problem: Problem, now: _Progress) -> tuple[float, float]:
    """The residual to resolve, and the accuracy for that.

    Errors in χ₀ grow by 1/gap on their way into V. They must fall ahead of the residual.
    """
    per_residual = min(now.gap, 0.1) / 2 * problem.share
    resolved = min(
        now.resolved / (_REFINEMENT if now.residual < _SETTLED else 1), now.residual / 10
    )
    return resolved, max(max(resolved, problem.tol) * per_residual, 1e-13)


def _step(
    problem: Problem,
    U: float,
    first_gap: float,
    store: Checkpoint,
    state: tuple[QTT, float, float],
    side: _Progress,
) -> Step:
    """One step on Σ, μ and the logarithm of the gap 1 − |U| max χ₀.

    V depends so steeply on that gap that it is an unknown of its own: each step uses the
    interaction that gives just this gap, and then moves the gap so that the interaction nears U.
    """
    (sigma, mu, log_gap), (resolved, accuracy) = state, _next_accuracy(problem, side)
    x = problem.iterate(
        sigma, problem.mu_of(mu, sigma), accuracy, side.iterate and side.iterate.rest
    )
    strength = _strength(U, first_gap * math.exp(min(log_gap - 1, 9)), x.chi_peak)
    gap, lacking = 1 - strength * x.chi_peak, (strength - abs(U)) * x.chi_peak
    new, V = problem.self_energy(x, math.copysign(strength, U), accuracy, side.interaction)
    change = qt.distance(new, sigma) / (qt.norm(new) or 1.0) / problem.stiffness
    # No change is resolved below the accuracy at which it was found.
    residual = max(change, x.mu_misfit, _GAP_WEIGHT * abs(lacking) / gap, accuracy / problem.share)
    numbers = x.mu, strength, gap, residual, side.iterations + 1
    store.write("iterate", {"numbers": numbers, **packed("sigma", sigma.cores())})
    following = (
        new,
        problem.scaled(x.mu + x.mu_change, sigma),
        1 + math.log(gap / first_gap) + _GAP_RATE * max(lacking, -1.0),
    )
    now = _Progress(sigma, *numbers, resolved, x, V)
    return Step(following, now, math.inf if gap < _SMALLEST_GAP else residual)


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
        gap = max(1 - abs(guess.U) * qt.max_abs(guess._chi), 2 * _SMALLEST_GAP)
        start = _Progress(problem.taken_over(guess._sigma), guess.mu, gap=gap, residual=tol)
    else:
        start = _Progress(qt.constant(0j, problem.working), problem.free_mu)
    try:
        end = qt.fixed_point(
            partial(_step, problem, U, start.gap, store),
            (start.sigma, problem.scaled(start.mu, start.sigma), 1.0),
            tol,
            max_iterations,
            mixing=1,
            memory=6,
            cutoff=max(tol * problem.share * _FIRST_GAP / 300, 1e-13) ** 2,
            side=start,
        ).side
    except ConvergenceError as error:
        end = error.solution.side
    last = end.iterate
    green = qt.add(last.regular, problem.free, cutoff=(tol * problem.share / 1000) ** 2)
    reached = U if end.residual <= tol or end.strength >= abs(U) else math.copysign(end.strength, U)
    state = FlexState(float(last.mu), reached, green, last.sigma, last.chi, layout, tol)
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
