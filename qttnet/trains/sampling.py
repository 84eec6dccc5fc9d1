"""Functions that are only sampled: cross interpolation, `map` and division."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.functions.callbacks import (
    Checked,
    Remembered,
    checked_pivots,
)
from qttnet.functions.function import checked_scalar, is_scalar, operand_names
from qttnet.functions.options import Options
from qttnet.grids.grid import Grid
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.cross import quotient as division
from qttnet.kernels.cross.driver import warn_of_lost_digits
from qttnet.kernels.cross.tolerance import PointwiseTolerance
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    DEFAULT_CAP,
    POINTWISE,
    SMALLEST_TOL,
    LargestError,
    Truncation,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.sampling import problems
from qttnet.kernels.sampling.cache import BudgetSpent
from qttnet.kernels.sampling.learner import Interpolant, Learner
from qttnet.kernels.sampling.problems import Start
from qttnet.support.errors import QTTError, warn_accuracy
from qttnet.trains.arithmetic import summit
from qttnet.trains.constructors import constant
from qttnet.trains.matching import broadcast, guesses_on, joint_layout
from qttnet.trains.qtt import QTT, require_train


def start_from(layout: Grid, options: Options, guesses: Sequence[Cores] = ()) -> Start:
    """What the options say of the first points, the budget and the searches."""
    seeds, rng = checked_pivots(options.pivots, layout), np.random.default_rng(options.seed)
    budget = options.max_evaluations or math.inf
    if options.thorough:
        return Start(seeds, rng, guesses, budget=budget)
    return Start(seeds, rng, guesses, mean=math.inf, smooth=True, budget=budget)


def report_shortfall(found: Interpolant, tol: float, truncation: Truncation) -> None:
    """Warn, with the cause, if ``tol`` was missed and the caller did not just ask for a cap."""
    if found.meets(tol) or (found.capped and truncation.max_bond and not truncation.promised):
        return
    cause = "its error stopped falling, as it does for a noisy function"
    if found.noise:
        cause = (
            f"the function has noise of {found.noise:.1g} times its largest value, as rounding "
            "in its own arithmetic may cause; raise tol, or compute it more accurately"
        )
    elif found.capped:
        cause = f"max_bond={truncation.max_bond} is too small"
        if truncation.max_bond is None:
            cause = f"it reached the default cap of bond {DEFAULT_CAP}, which max_bond overrides"
    kind, error = ("", found.error) if found.error > tol else ("summed ", found.summed_error)
    warn_accuracy(
        f"cross interpolation stopped at an estimated relative {kind}error of {error:.2g}, "
        f"short of {tol:.2g}: {cause}",
        error,
    )


def warn_of_zeros(layout: Grid) -> None:
    """Warn that a function is taken for zero on the evidence of samples."""
    warn_accuracy(
        f"fn was zero at every point that was sampled of its 2^{math.log2(layout.size):.0f}, so "
        "the result is zero; if it has a narrow peak, name a point of that in pivots",
        math.nan,
    )


def _converge(
    learner: Learner,
    truncation: Truncation,
    cap: int,
    norm: Callable[[Cores], float],
    give_up: bool,
) -> tuple[Interpolant, float]:
    """The interpolant, and the largest error that it had to meet."""
    if isinstance(truncation, LargestError):
        tol = max(truncation.tol, SMALLEST_TOL)
        return learner.run(tol, cap, give_up), tol
    tol, learner.mean = max(truncation.amplitude, 10 * SMALLEST_TOL), math.inf
    found = learner.run(tol, cap, give_up)
    if found.peak and not found.capped:
        # A cutoff is relative to the root mean square, which may lie far below the peak.
        normalized = [core / math.sqrt(core.shape[-2]) for core in found.cores]
        needed = max(tol * norm(normalized) / found.peak, 10 * SMALLEST_TOL)
        found = learner.run(tol := needed, cap, give_up) if needed < found.error else found
    return found, tol


def learn(
    learner: Learner,
    truncation: Truncation,
    round_cores: Callable[[Cores, Truncation], Cores] = rounding.round_cores,
    norm: Callable[[Cores], float] = rounding.norm,
) -> Interpolant:
    """Interpolate, truncate, and warn of a shortfall. Trees bring their own rounding and norm."""
    cap = (
        truncation.overshot(bool(truncation.promised), learner.topology.size).max_bond
        or DEFAULT_CAP
    )
    found, tol = _converge(learner, truncation, cap, norm, False)
    if not isinstance(truncation, LargestError):
        report_shortfall(found, tol, truncation)
        return learner.measured(found, round_cores(found.cores, truncation))
    if max(exact.bonds(found.cores), default=1) > (truncation.max_bond or cap):
        cores = round_cores(found.cores, replace(truncation.tighter(2), promised=None))
        found = learner.measured(replace(found, capped=True), cores)
    report_shortfall(found, tol, truncation)
    return found


def within_cap(learner: Learner, truncation: Truncation) -> Interpolant:
    """`learn` without warnings, which stops with no cores as soon as the cap proves too low."""
    cap = truncation.max_bond or DEFAULT_CAP
    if isinstance(truncation, LargestError):
        return _converge(learner, truncation, cap, rounding.norm, True)[0]
    wider = replace(truncation, max_bond=cap).overshot().max_bond or cap
    if not (found := _converge(learner, truncation, wider, rounding.norm, True)[0]).cores:
        return found
    found = learner.measured(found, rounding.round_cores(found.cores, truncation.widened(None)))
    return found if max(exact.bonds(found.cores), default=1) <= cap else replace(found, cores=[])


def interpolate(learner: Learner, layout: Layout, truncation: Truncation) -> QTT:
    """`learn`, as a train with its error estimate."""
    found = learn(learner, truncation)
    f = QTT._of(found.cores, layout)
    f.error_estimate = found.error
    return f


def learn_callback(
    fn: Callable[..., Any],
    layout: Grid,
    options: Options,
    guesses: Sequence[Cores],
    wrap: Callable[[Cores], Any],
    *rounding_and_norm: Any,
) -> Any:
    """`from_function` for trains and trees. ``wrap`` makes the function of the cores."""
    function, learner = Remembered(fn, layout, options), None
    try:
        learner = problems.of_indices(function, layout, start_from(layout, options, guesses))
        if not (
            learner.search.peak or learner.search.is_exhaustive or function.checked.is_constant
        ):
            warn_of_zeros(layout)
        found = learn(learner, options.truncation, *rounding_and_norm)
    except BudgetSpent:
        if learner is None:
            raise QTTError(
                f"max_evaluations={options.max_evaluations} is too few even for a first look at fn"
            ) from None
        found = learner.best_so_far()
        warn_accuracy(
            f"max_evaluations={options.max_evaluations} was spent before the result was confirmed; "
            f"this is the best so far, with an estimated relative error of {found.error:.2g}",
            found.error,
        )
    f = wrap(found.cores)
    f.error_estimate, f.evaluations = found.error, function.evaluations
    return f


def from_function(fn: Callable[..., Any], layout: Any, options: Options) -> QTT:
    """`qt.from_function` on a layout of a train."""
    guesses = guesses_on(layout := as_layout(layout), options)
    return learn_callback(fn, layout, options, guesses, lambda cores: QTT._of(cores, layout))


def on_joint_layout(trains: Sequence[QTT]) -> tuple[Layout, list[Cores]]:
    """The layout with all axes of these NumPy trains, and each one's cores on it."""
    for name, f in zip(operand_names(len(trains)), trains):
        backend.require_numpy(require_train(name, f)._arrays()[0], "cross interpolation")
    layout = joint_layout([f.layout for f in trains])
    return layout, [broadcast(f, layout, POINTWISE) for f in trains]


def map_learner(
    fn: Callable[..., Any], operands: Sequence[Cores], layout: Layout, start: Start
) -> Learner:
    """For ``fn`` of these chains. Every test includes their peaks."""
    peaks = layout._decode(np.array([rounding.find_peak(cores)[1] for cores in operands]).T)
    start = replace(start, seeds=np.hstack([start.seeds, peaks]))
    return problems.of_networks(Checked(fn, operand_names(len(operands))), operands, layout, start)


def inherited_error(fn: Callable[..., Any], operands: Sequence[Any], learner: Learner) -> float:
    """How far the operands' own estimated errors can move fn, relative to its largest value."""
    inexact = [n for n, f in enumerate(operands) if f.error_estimate]
    if not inexact or not learner.search.peak:
        return 0.0
    layout, search = learner.search.grid, learner.search
    points = np.hstack([search.seeds, search.summit, learner.near])
    values = [
        f._evaluate(points[[layout.names.index(x) for x in f.layout.names]]) for f in operands
    ]
    checked, total = Checked(fn, operand_names(len(operands)), finite=False), 0.0
    for n in inexact:
        error = operands[n].error_estimate * abs(values[n]).max()
        moved = [checked([*values[:n], values[n] + x, *values[n + 1 :]]) for x in (-error, error)]
        total += np.nanmax(abs(np.array(moved) - checked(values)), initial=0.0)
    return float(total / search.peak)


def map(fn: Callable[..., Any], operands: Sequence[Any], options: Options) -> QTT:
    """`qt.map` for trains. The error estimate includes the operands' own."""
    layout, chains = on_joint_layout(operands)
    start = start_from(layout, options, guesses_on(layout, options))
    learner = map_learner(fn, chains, layout, start)
    f = interpolate(learner, layout, options.truncation)
    f.error_estimate += inherited_error(fn, operands, learner)  # type: ignore[operator]
    return f


def _zero_divisor(value: complex, place: str) -> QTTError:
    """The error to raise, which names the point."""
    return QTTError(
        f"the divisor is {value:.2g} at {place}, which is zero within its accuracy; "
        "use qt.map with a function that says what to do there"
    )


def _refuse_sampled_zero(b: QTT, inverse: QTT) -> None:
    """A sampled function holds its zeros as they were computed, such as sin π = 1e-16."""
    point, sizes = summit(inverse)[1][:, None], np.array(b.layout.shape)[:, None]
    steps = np.diag(np.maximum(sizes[:, 0] >> 10, 1))
    value, *around = b._evaluate(np.hstack([point, point + steps, point - steps]) % sizes)
    is_dip = abs(np.reshape(around, (2, -1))).min(0).max() > 1000 * abs(value)
    if is_dip and abs(value) <= 1e-15 * summit(b)[0]:
        raise _zero_divisor(value, b.layout._point_text(point[:, 0]))


def divided(a: Cores, b: Cores, layout: Grid, name_point: Callable[[np.ndarray], str]) -> Cores:
    """The cores of a / b, for operands with the bonds of a `Topology`."""
    shape, rng = topology.tree(layout._children), np.random.default_rng(0)
    try:
        fit, miss = division.quotient(
            a, b, shape, layout._site_offsets, PointwiseTolerance(), DEFAULT_CAP, rng
        )
    except division.ZeroDivisor as zero:
        raise _zero_divisor(zero.value, name_point(zero.point)) from None
    cause = f"it needs a bond above {DEFAULT_CAP}" if fit.excess else ""
    warn_of_lost_digits("this quotient", miss, cause, "Use qt.map(np.divide, a, b, tol=…)")
    return fit.pieces


def quotient(a: Any, b: Any) -> Any:
    """a / b with the digits of every value, for a train b. A zero of b is refused."""
    a = constant(checked_scalar("numerator", a), b.layout) if is_scalar(a) else a
    layout, operands = on_joint_layout([a, b])
    result = QTT._of(divided(operands[0], operands[1], layout, layout._point_text), layout)
    if b.error_estimate is not None and layout == b.layout:
        _refuse_sampled_zero(b, result)
    return result
