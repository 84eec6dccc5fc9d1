"""The one loop of every cross interpolation: sweep, test, refine.

`interpolate` learns an expression of known networks. This is the product of two of them::

    pointwise = isinstance(truncation, Pointwise)
    a, b = (Network(cores, topology, pointwise, salt) for salt, cores in enumerate(operands))
    accuracy = tolerance_for(truncation, like, bond) if pointwise else truncation
    fit, error = interpolate(times(a, b), topology, accuracy, caps, rng)
    cores = fit.pieces

`converge` is the loop itself. A `Strategy` tells it which global pivots to add, whether a fit is
good, and what to change if not. Two are here, and `sampling.learner` has the one for functions
that can only be sampled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np

from qttnet.kernels.cross import pivot_sets, small, thresholds
from qttnet.kernels.cross.global_pivots import own_pivots
from qttnet.kernels.cross.pivot_sets import PivotSets
from qttnet.kernels.cross.sweep import Fit, Sweeper
from qttnet.kernels.cross.terms import Expression
from qttnet.kernels.cross.tolerance import PeakTolerance, PointwiseTolerance
from qttnet.kernels.linalg.truncation import LargestError
from qttnet.kernels.topology import Topology
from qttnet.support.errors import warn_accuracy

Result = TypeVar("Result")
Kind = Literal["sum", "product", "quotient"]


@dataclass
class Trial(Generic[Result]):
    """What a test made of one sweep. Of two trials, that with the lower ``miss`` is better."""

    result: Result
    miss: float = math.inf
    # No further sweep is wanted, and this is the result.
    final: bool = False
    # It replaces the best trial whatever its miss, since that one did not know all features.
    supersedes: bool = False
    # Further sweeps will not help, so the best trial is the result.
    hopeless: bool = False


class Strategy(Protocol[Result]):
    """What differs between cross interpolations."""

    # How many random columns each bond sets aside for `Sweeper.largest_error`.
    test_points: int

    def global_pivots(self) -> list[PivotSets]:
        """What the next sweep must see, besides the pivots of the last."""

    def test(self, fit: Fit, best: Trial[Result] | None) -> Trial[Result]:
        """Judge a fit, which has no cores if the sweep gave up."""

    def refine(self, fit: Fit, trial: Trial[Result]) -> None:
        """Prepare the sweep after one that was not good enough."""


def converge(
    sweeper: Sweeper, strategy: Strategy[Result], sweeps: int, give_up: bool
) -> Trial[Result]:
    """The final trial, or else the best of at most ``sweeps``."""
    best = None
    for _ in range(sweeps):
        pivots = strategy.global_pivots() + ([sweeper.down()] if sweeper.sweeps else [])
        fit = sweeper.up(
            pivot_sets.merged(pivots, sweeper.topology, sweeper.dims), strategy.test_points, give_up
        )
        trial = strategy.test(fit, best)
        if trial.final:
            return trial
        if best is None or trial.supersedes or trial.miss < best.miss:
            best = trial
        if trial.hopeless:
            break
        strategy.refine(fit, trial)
    assert best is not None
    return best


@dataclass
class _KeepDigits:
    """Every value keeps its own digits. A miss is in units of what is accepted.

    The global pivots of a sum span all that its far sides can do, and those of a product show all
    its features. But where valleys lie or sweeper, and where a quotient has its poles, only the
    values tell, which takes a sweep each way.
    """

    sweeper: Sweeper
    tolerance: PointwiseTolerance
    pivots: PivotSets
    kind: Kind
    slack: float
    test_points: int = thresholds.TEST_POINTS
    size: int = 0
    failures: int = 0

    def global_pivots(self) -> list[PivotSets]:
        """The same in every sweep."""
        return [self.pivots]

    def test(self, fit: Fit, best: Trial[Fit] | None) -> Trial[Fit]:
        """A fit is final once its bonds have stopped growing and the test points agree."""
        if not fit.cores or (self.kind == "sum" and not (fit.graded or fit.excess)):
            return Trial(fit, fit.excess, final=True)
        if self.kind == "quotient":
            growing = sum(fit.bonds) > thresholds.GROWTH * self.size
        else:
            growing = not self.size and (fit.graded or fit.saturated)
        if growing and not self.size:
            return Trial(fit, supersedes=True)
        miss = self.sweeper.largest_error(fit) / self.slack
        stuck = fit.excess > 0 or not (growing or fit.saturated) or self.kind == "sum"
        self.failures += stuck
        patience = 2 if fit.excess > self.slack else thresholds.POINTWISE_PATIENCE
        return Trial(fit, miss, miss <= 1 and not growing, not stuck, self.failures >= patience)

    def refine(self, fit: Fit, trial: Trial[Fit]) -> None:
        """Tighten the tolerance if more pivots have not helped, or will not."""
        self.size = sum(fit.bonds) or 1
        if not (trial.supersedes or fit.excess) and (self.failures > 1 or trial.miss < 10):
            self.tolerance.precision /= thresholds.TIGHTENING
            self.slack *= thresholds.TIGHTENING


@dataclass
class _BoundLargestError:
    """No error is above ``tol``. That and a miss are relative to the largest value."""

    sweeper: Sweeper
    tolerance: PeakTolerance
    pivots: PivotSets
    tol: float
    test_points: int = thresholds.TEST_POINTS
    failures: int = 0

    def global_pivots(self) -> list[PivotSets]:
        """The same in every sweep."""
        return [self.pivots]

    def test(self, fit: Fit, best: Trial[Fit] | None) -> Trial[Fit]:
        """A fit is final if it had columns to spare, and no error but the cap's is above tol."""
        if not fit.cores:
            return Trial(fit, final=True)
        error = self.sweeper.largest_error(fit) / thresholds.TEST_MARGIN
        if fit.saturated:
            return Trial(fit, error, supersedes=True)
        inevitable = self.tolerance.inevitable / (self.tolerance.peak or 1.0)
        self.failures += best is not None and error > best.miss / 2
        good = error <= max(self.tol, inevitable, thresholds.SMALLEST_ERROR)
        return Trial(fit, error, good, hopeless=self.failures == thresholds.PATIENCE)

    def refine(self, fit: Fit, trial: Trial[Fit]) -> None:
        """Halve the threshold if the errors of the bonds have only piled up."""
        piled_up = trial.miss < thresholds.PILED_UP * self.tolerance.threshold
        if piled_up and not (fit.saturated or fit.excess):
            self.tolerance.halve()


def interpolate(
    expression: Expression,
    topology: Topology,
    accuracy: LargestError | PointwiseTolerance,
    caps: int | Sequence[int],
    rng: np.random.Generator,
    global_pivots: Sequence[PivotSets] = (),
    *,
    kind: Kind = "product",
    slack: float = thresholds.SLACK,
    give_up: bool = False,
    thrifty: bool = False,
    parts: Sequence[Sequence[int]] | None = None,
) -> tuple[Fit, float]:
    """The best fit of an expression of known networks, and its tested error. It never warns.

    For a `LargestError` the error is relative to the largest value. A `PointwiseTolerance` needs
    perturbed terms, and the error is then in units of what is accepted, which is ``slack`` times
    one bond's tolerance: up to 1 is good. ``kind`` says how much the global pivots can foresee.

    Without ``global_pivots`` all terms must be networks, whose own are taken. With ``give_up``,
    reaching a cap ends the work and the fit has no cores. `Sweeper` explains the other arguments.
    """
    caps = [caps] * topology.size if isinstance(caps, int) else caps
    if isinstance(accuracy, PointwiseTolerance) and topology.is_path and not global_pivots:
        errors = accuracy.precision, accuracy.noise, accuracy.floor
        factors = expression.factors
        if factors and (cores := small.rounded_pointwise(factors, caps, *errors)):
            return Fit(cores, cores, sweeps=1), 0.0
    pivots = pivot_sets.merged(
        global_pivots or [own_pivots(expression.terms, rng)], topology, expression.dims
    )
    strategy: Strategy[Fit]
    if isinstance(accuracy, PointwiseTolerance):
        sweeper = Sweeper(expression, topology, accuracy, caps, rng, thrifty, parts)
        strategy = _KeepDigits(sweeper, accuracy, pivots, kind, slack)
    else:
        threshold = max(accuracy.tol * thresholds.BOND_SHARE, thresholds.SMALLEST_THRESHOLD)
        sweeper = Sweeper(
            expression, topology, peak := PeakTolerance(threshold), caps, rng, thrifty, parts
        )
        sweeper.spectral = True
        strategy = _BoundLargestError(sweeper, peak, pivots, accuracy.tol)
    trial = converge(sweeper, strategy, thresholds.MAX_SWEEPS, give_up)
    return trial.result, trial.miss


def warn_of_lost_digits(work: str, miss: float, cause: str = "", advice: str = "Give tol") -> None:
    """Warn if ``miss``, the error of a pointwise `interpolate`, breaks the default's promise."""
    error = miss * thresholds.SLACK * thresholds.PRECISION
    if error > thresholds.PROMISED:
        warn_accuracy(
            f"{work} could not keep the digits of all its values: some have a relative error of "
            f"{error:.2g}, because {cause or 'large values cancel in its cores'}. "
            f"{advice}, which is relative to the largest value",
            error,
        )
