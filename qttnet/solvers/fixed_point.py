"""The one self-consistent loop."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.functions.function import GridFunction, is_scalar
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Pointwise,
    Truncation,
    TwoNorm,
)
from qttnet.solvers.convergence import Judge
from qttnet.solvers.iterates import StoredIterate, as_state, like_state
from qttnet.solvers.mixing import Anderson, State
from qttnet.solvers.stages import Schedule, Stage, as_schedule, as_step
from qttnet.support.atomic import FilePath, checked_path
from qttnet.support.convergence import check_rtol, converged
from qttnet.support.errors import (
    QTTError,
    check_accuracy,
    check_integer,
    check_positive,
    without_accuracy_warnings,
)
from qttnet.support.progress import progress, show_figure
from qttnet.trains.solution import Solution

# The share of rtol that the last truncations may use. Earlier ones follow the residual, and
# take this much less, because the next step may gain that factor.
_FINAL_SHARE, _EXPECTED_GAIN = 1 / 5, 3
_COARSEST_RESIDUAL = 0.1
# A change is only trusted if it is this many times the truncation at which it was found.
_RESOLVED = 3
# At the cap, the loop ends once so many steps have not brought the residual down to this share.
_PATIENCE, _PROGRESS = 3, 0.8
_DIVERGED = 1e12


def _takes_tol(step: Callable[..., Any]) -> bool:
    try:
        return "tol" in inspect.signature(step).parameters
    except (TypeError, ValueError):
        return False


def _checked_residual(residual: Any) -> float:
    if not is_scalar(residual) or np.iscomplexobj(residual) or residual < 0:
        raise QTTError(f"measure returned {residual!r}, but must return a number of at least 0")
    return math.inf if math.isnan(residual) else float(residual)


def _is_stuck(residuals: list[float], x: State, max_bond: int | None) -> bool:
    capped = max_bond and any(f.max_bond() >= max_bond for f in x if isinstance(f, GridFunction))  # type: ignore[attr-defined]
    earlier = min(residuals[:-_PATIENCE], default=math.inf)
    return bool(capped) and min(residuals[-_PATIENCE:]) > _PROGRESS * earlier


def fixed_point(
    step: Callable[..., Any],
    start: Any,
    rtol: float = 1e-6,
    max_iterations: int = 100,
    checkpoint: FilePath | None = None,
    *,
    mixing: float = 0.7,
    memory: int = 8,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    scale: float | None = None,
    measure: Callable[[Any, Any], float] | None = None,
    side: Any = None,
    stages: Sequence[Stage] | Schedule | None = None,
) -> Solution:
    """Solve x = step(x) by Anderson mixing, which also converges where plain iteration does not.

    Parameters
    ----------
    step
        Takes x, and returns the like. If it has a parameter ``tol``, it is told how accurate it
        must be, which is coarse at first. It may return a `toolkit.Step` or a `Solution`, to give
        a side result or its own residual.
    start
        A function, a number, or a tuple of them.
    rtol
        For the change step(x) − x, in the 2-norm and at its largest. Each entry counts relative
        to its own size, and none may still be growing.
    max_iterations
        How many times ``step`` may be called in all stages together. Each gets one call at least.
    checkpoint
        A folder in which the loop keeps its last iterate, and from which it resumes.
    mixing, memory
        The share of the change that is taken, and how many steps are remembered. With 1 for
        both, this is plain iteration.
    cutoff, tol, max_bond
        The truncation of the last iterates. By default each value keeps the digits of
        ``rtol``, or if ``step`` takes a ``tol``, that ends at a fifth of ``rtol``. With
        ``cutoff``, the mixing too goes by the 2-norm.
    scale
        The change of an entry that is smaller than this counts relative to it. Give it if the
        entries are parts of one quantity, and the small ones need fewer digits.
    measure
        Takes x and step(x), and returns the residual, if you know a better one.
    side
        If this is given, ``step`` is called with ``side=``: first with this, and from then on
        with its own last side result.
    stages
        The stages that follow once the loop has converged, each a dict of the arguments that
        change. Unless it names a ``start``, a stage goes on from the last value. Give a list, or
        a function that takes the solutions so far, and returns the next dict or None.

    Returns
    -------
    Solution
        With x as its value, and the side result of step(x) as ``side``. If ``rtol`` is missed, a
        `ConvergenceError` carries the last one.

    Examples
    --------
    >>> a = 1 + qt.coordinate(qt.Axis.interval("x", bits=30))
    >>> root = qt.fixed_point(lambda f: f + (a - f * f) / 3, a).value
    >>> round(float(root(x=0.44)), 4)
    1.2
    """
    arguments: dict[str, Any] = {
        "step": step, "start": start, "rtol": rtol, "checkpoint": checkpoint, "mixing": mixing,
        "memory": memory, "cutoff": cutoff, "tol": tol, "max_bond": max_bond, "scale": scale,
        "measure": measure, "side": side,
    }  # fmt: skip
    schedule, limit = (
        as_schedule(stages, list(arguments)),
        check_integer("max_iterations", max_iterations, 1),
    )
    done: list[Solution] = []
    spent, derived = 0, False
    while True:
        found, advice = _one_stage(max(limit - spent, 1), derived, **arguments)
        spent += found.iterations
        found = replace(found, iterations=spent)
        name = f"stage {len(done) + 1} of fixed_point" if stages else "fixed_point"
        done.append(converged(found, arguments["rtol"], name, advice))
        if (stage := schedule(done)) is None:
            return found
        derived = "checkpoint" not in stage
        arguments["start"] = found.value
        if arguments["side"] is not None and found.side is not None:
            arguments["side"] = found.side
        arguments["checkpoint"] = checkpoint and checked_path(checkpoint) / f"stage{len(done) + 1}"
        arguments |= stage


def _one_stage(
    max_iterations: int,
    derived: bool,
    *,
    step: Callable[..., Any],
    start: Any,
    rtol: float,
    checkpoint: FilePath | None,
    mixing: float,
    memory: int,
    cutoff: float | None,
    tol: float | None,
    max_bond: int | None,
    scale: float | None,
    measure: Callable[[Any, Any], float] | None,
    side: Any,
) -> tuple[Solution, str]:
    """The last iterate, and what to do if it has missed ``rtol``."""
    if not callable(step):
        raise QTTError(f"step={step!r} must be a function")
    if measure is not None and not callable(measure):
        raise QTTError(f"measure={measure!r} must be a function of the old and the new state")
    first, rtol, mixing = (
        as_state("start", start),
        check_rtol(rtol),
        check_positive("mixing", mixing),
    )
    check_accuracy(cutoff, tol, max_bond)
    mixer = Anderson(first, mixing, check_integer("memory", memory, 1), cutoff is not None)
    least = 0.0 if scale is None else check_positive("scale", scale)
    finest = tol or math.sqrt(cutoff or 0) or _FINAL_SHARE * rtol
    steps = progress(range(max_iterations), "self-consistency")
    store, adapts = StoredIterate(checkpoint, first, derived), _takes_tol(step)
    residuals: list[float] = []
    carries_side = side is not None
    x, iterations, courses = store.read()
    judge = Judge(mixer, rtol, least, courses)

    def outward(state: State) -> Any:
        return state if isinstance(start, tuple | list) else state[0]

    def accuracy_at(residual: float) -> float:
        return finest * max(min(residual, _COARSEST_RESIDUAL) / (_EXPECTED_GAIN * rtol), 1.0)

    def truncation_at(accuracy: float) -> Truncation:
        if cutoff is not None:
            return TwoNorm(accuracy**2, max_bond=max_bond)
        if adapts or tol is not None or max_bond:
            return LargestError(accuracy, max_bond=max_bond)
        return Pointwise(precision=finest / _EXPECTED_GAIN)

    def evaluated(accuracy: float, side: Any) -> tuple[float, Any]:
        """The residual at x, and the side result."""
        options = ({"tol": accuracy} if adapts else {}) | ({"side": side} if carries_side else {})
        with without_accuracy_warnings() if adapts else nullcontext():
            result = as_step(step(outward(x), **options))
        y = like_state(result.value, first)
        mixer.record(x, y, accuracy if adapts else finest)
        if not judge.record() < _DIVERGED:
            return math.inf, result.side
        if measure is not None:
            return _checked_residual(measure(outward(x), outward(y))), result.side
        return judge.residual() if result.residual is None else result.residual, result.side

    accuracy, advice = accuracy_at(1.0), "raise max_iterations, or lower mixing"
    for _ in steps:
        residual, side = evaluated(accuracy, side)
        # A good start would be spoilt by coarse steps, and a coarse step cannot end the loop.
        while (
            adapts
            and accuracy > finest
            and residual < max(rtol, 0 if residuals else _RESOLVED * accuracy)
        ):
            judge.forget_last()
            accuracy = min(accuracy_at(residual), max(accuracy / 10, finest))
            residual, side = evaluated(accuracy, side)
        iterations += 1
        show_figure(steps, "residual", residual)
        solution = Solution(outward(x), residual, iterations, side)
        residuals.append(residual)
        if residual <= rtol:
            break
        if residual == math.inf:
            advice = "the iteration diverges, so lower mixing, or start closer to the solution"
            break
        if _is_stuck(residuals, x, max_bond):
            advice = f"max_bond={max_bond} allows no less, so raise it or rtol"
            break
        accuracy = accuracy_at(min(residual, 3 * min(residuals)) if adapts or cutoff else 0.0)
        with without_accuracy_warnings():
            allowed = [
                truncation_at(accuracy / max(share, min(accuracy / _COARSEST_RESIDUAL, 1.0)))
                for share in judge.shares
            ]
            x = mixer.propose(judge.scales, judge.rough_scales, accuracy, allowed)
        store.write(x, iterations, courses)
    else:
        if any(course.growth_to_come() >= 1 for course in courses):
            advice = f"the state keeps growing, so there may be no solution; else {advice}"
    return solution, advice
