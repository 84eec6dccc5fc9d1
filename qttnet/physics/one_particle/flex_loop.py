"""The self-consistency of FLEX, as stages of `fixed_point` on ever larger zones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import qttnet as qt
from qttnet import QTT, ConvergenceError, QTTError, Solution
from qttnet.physics.one_particle.flex_dense import DenseZone, Iterate
from qttnet.physics.one_particle.flex_orbitals import dense_zone
from qttnet.physics.one_particle.flex_problem import Problem, Sizes
from qttnet.physics.one_particle.flex_trains import TrainZone
from qttnet.toolkit import Checkpoint, Step, packed

FIRST_GAP, SMALLEST_GAP = 0.1, 1e-3
# The checkpoint's record. The one named "iterate" has Σ on a Matsubara box, and is only read.
RECORD = "iterate2"
# From this gap on, U itself is harmless.
_WIDE_GAP = 0.5
# How fast the gap's logarithm follows the missing interaction, and how much Σ depends on it.
_GAP_RATE, _GAP_WEIGHT = 0.5, 0.25
# A zone on the way is left once its residual has fallen by this factor, and below this value.
_COARSE_GAIN, _COARSE_RESIDUAL, _COARSE_ITERATIONS = 30, 5e-3, 50
# Up to this many momenta, arrays are faster than trains: below three dimensions, and from there.
_DENSE_POINTS = 2**16, 2**19
# The side of the first zone, by dimension.
_FIRST_SIDES = 32, 16, 8, 4


@dataclass(frozen=True)
class Progress:
    """A step's side result.

    ``gap`` is 1 minus the Stoner factor at the share ``strength`` of the interaction. The state
    counts it from ``first_gap``. ``entry`` is the zone's first residual, and ``steps`` its steps.
    """

    mu: float
    strength: float = 0.0
    gap: float = FIRST_GAP
    iterations: int = 0
    residual: float = 1.0
    first_gap: float = FIRST_GAP
    entry: float = 1.0
    steps: int = 0
    iterate: Any = None


def fits_densely(problem: Problem, sizes: Sizes) -> bool:
    return problem.model.orbitals > 1 or math.prod(sizes) <= _DENSE_POINTS[len(sizes) > 2]


def first_sizes(problem: Problem) -> Sizes:
    return problem.up_to(_FIRST_SIDES[min(len(problem.momenta), len(_FIRST_SIDES)) - 1])


def _strength(gap: float, stoner: float) -> float:
    if 1 - stoner >= _WIDE_GAP:
        return 1.0
    gap = max(min(gap, _WIDE_GAP), 2 * (1 - stoner) - _WIDE_GAP, SMALLEST_GAP / 2)
    return (1 - gap) / stoner


class Loop:
    """``zone`` is that of the present stage, and ``coarse`` the sizes of the last dense one."""

    def __init__(self, problem: Problem, store: Checkpoint, zone: Any, coarse: Sizes) -> None:
        self.problem, self.store, self.zone, self.coarse = problem, store, zone, coarse
        self.last_iteration = 0
        # G and χ₀ on that zone.
        self.on_coarse: tuple[Any, ...] = ()

    def _accuracy(self, gap: float) -> float:
        """Of the trains. Errors in χ₀ grow by 1/gap on their way into V."""
        return max(self.problem.tol * self.problem.share * min(gap, 0.1) / 40, 1e-13)

    def _keep(self, x: Iterate, now: Progress) -> None:
        if self.store.folder is not None:
            basis = self.problem.nu.basis
            record = {
                "numbers": (now.mu, now.strength, now.gap, now.iterations),
                "basis": (basis.w_max, basis.tol),
                "coarse": self.coarse,
            }
            is_train = isinstance(x.sigma, QTT)
            sigma = packed("sigma", x.sigma.cores()) if is_train else {"sigma": x.sigma}
            self.store.write(RECORD, record | sigma)

    def _step(self, first_mu: float, state: tuple[QTT, float, float], side: Progress) -> Step:
        """One step on Σ, μ and the logarithm of the gap.

        V depends so steeply on that gap that it is an unknown of its own: each step uses the
        interaction that gives just this gap, then moves the gap so that the interaction nears U.
        """
        problem, zone, (sigma, shift, log_gap) = self.problem, self.zone, state
        accuracy, mu = self._accuracy(side.gap), first_mu + (shift - 1) * problem.width
        x = zone.iterate(sigma, mu, accuracy, side.iterate)
        first_gap = side.first_gap
        if not side.steps:
            # A good start needs no detour, though its Stoner factor is not quite the last zone's.
            is_near = side.strength > 0.98 and 1 - x.stoner > max(side.gap / 2, SMALLEST_GAP)
            first_gap = 1 - x.stoner if is_near else max(side.gap, 2 * SMALLEST_GAP)
        strength = _strength(first_gap * math.exp(min(log_gap - 1, 9)), x.stoner)
        gap, lacking = 1 - strength * x.stoner, (strength - 1) * x.stoner
        new = zone.self_energy(x, strength, accuracy)
        change = zone.change(new, sigma) / problem.stiffness
        residual = max(change, x.mu_misfit, _GAP_WEIGHT * abs(lacking) / gap)
        entry, steps = side.entry if side.steps else residual, side.steps + 1
        now = Progress(
            x.mu, strength, gap, side.iterations + 1, residual, first_gap, entry, steps, x
        )
        self._keep(x, now)
        if isinstance(zone, DenseZone):
            self.on_coarse = x.green, x.chi
        following = (
            new,
            shift + x.mu_change / problem.width,
            1 + math.log(gap / first_gap) + _GAP_RATE * max(lacking, -1.0),
        )
        # The mixing may overshoot once.
        is_unstable = max(gap, side.gap) < SMALLEST_GAP
        if zone.sizes == problem.sizes:
            return Step(following, now, math.inf if is_unstable else residual)
        # A zone on the way only makes a start, so its failure is not the problem's.
        is_spent = steps >= _COARSE_ITERATIONS or now.iterations >= self.last_iteration - 1
        goal = problem.tol / 3
        if self._next_sizes(entry) != problem.sizes or fits_densely(problem, problem.sizes):
            goal = max(min(entry / _COARSE_GAIN, _COARSE_RESIDUAL), goal)
        is_done = is_spent or is_unstable or residual < goal
        return Step(following, now, 0.0 if is_done else max(residual, 2 * problem.tol))

    def _next_sizes(self, entry: float) -> Sizes:
        """Doubled until that changes little. The error falls exponentially with the side."""
        problem = self.problem
        doubled = problem.up_to(2 * max(self.zone.sizes))
        # A step in trains costs as much as many on arrays, so trains get the better start.
        is_dense = fits_densely(problem, problem.sizes)
        is_settled = entry < (math.sqrt(problem.tol) / 3 if is_dense else 3 * problem.tol)
        is_close = 2 * math.prod(doubled) > math.prod(problem.sizes)
        is_last = is_settled or not fits_densely(problem, doubled)
        return problem.sizes if is_last or (is_close and is_dense) else doubled

    def _stage(self, rows: Any, side: Progress) -> dict[str, Any]:
        return {
            "step": partial(self._step, side.mu),
            "start": (self.zone.held(rows), 1.0, 1.0),
            "side": replace(side, steps=0, iterate=None),
            "cutoff": self._accuracy(side.gap) ** 2,
        }

    def _next_stage(self, done: list[Solution]) -> dict[str, Any] | None:
        problem, last = self.problem, done[-1]
        if self.zone.sizes == problem.sizes:
            return None
        assert isinstance(self.zone, DenseZone)
        rows, sizes = self.zone.rows(last.value[0]), self._next_sizes(last.side.entry)
        if last.side.iterations >= self.last_iteration - 1:
            sizes = problem.sizes
        if fits_densely(problem, sizes):
            self.zone, self.coarse = dense_zone(problem, sizes), sizes
        else:
            self.zone = TrainZone(problem)
        return self._stage(self.zone.lifted(rows), last.side)

    def run(self, rows: Any, start: Progress, max_iterations: int) -> Progress:
        """From Σ's rows on the first zone to the last step on the problem's own."""
        self.last_iteration = start.iterations + max_iterations
        try:
            return qt.fixed_point(
                **self._stage(rows, start),
                rtol=self.problem.tol,
                max_iterations=max_iterations,
                mixing=1,
                memory=6,
                stages=self._next_stage,
            ).side
        except ConvergenceError as error:
            if self.zone.sizes != self.problem.sizes:
                raise ConvergenceError(
                    f"flex diverged on the coarse zone of {self.zone.sizes} momenta; lower U, or "
                    "give the guess of a warmer solution",
                    error.solution,
                ) from None
            return error.solution.side
        except MemoryError:
            raise QTTError(
                f"flex ran out of memory on {self.zone.sizes} momenta, where a sharp Fermi surface "
                f"makes G large; raise tol or the temperature, or use a zone of {self.coarse}"
            ) from None
