"""Trains from functions that are only sampled: cross interpolation, `map` and division."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid
from qttnet.grids.layout import Layout, as_layout
from qttnet.grids.probing import probe_points
from qttnet.kernels import cores as exact
from qttnet.kernels.cross.old import Cross, Interpolant, Search
from qttnet.kernels.cross.oracles import IndexOracle, Oracle, TrainOracle
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, SMALLEST_TOL, Truncation
from qttnet.kernels.rounding import chains as rounding
from qttnet.support.errors import QTTError, check_integer, warn_accuracy
from qttnet.trains.callbacks import Checked, OnIndices, checked_pivots
from qttnet.trains.function import checked_scalar, is_scalar
from qttnet.trains.matching import broadcast, joint_layout
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.verbs import verb

DEFAULT_TOL = 1e-8


def sampling_truncation(
    cutoff: float | None, tol: float | None, max_bond: int | None
) -> Truncation:
    truncation = Truncation.of(cutoff, tol, max_bond)
    return replace(truncation, tol=DEFAULT_TOL) if cutoff is None and tol is None else truncation


def search_on(
    oracle: Oracle, layout: Grid, pivots: np.ndarray, seed: int, floor: float = 0.0
) -> Search:
    rng = np.random.default_rng(check_integer("seed", seed, 0))

    def sampler(count: int, near: np.ndarray) -> np.ndarray:
        return layout._encode(probe_points(layout, rng, count, layout._decode(near)))

    return Search(oracle, sampler, layout._encode(pivots), floor)


def report_shortfall(found: Interpolant, tol: float, truncation: Truncation) -> None:
    if found.error <= max(tol, 30 * SMALLEST_TOL) or (
        found.capped and truncation.max_bond and not truncation.promised
    ):
        return
    cause = "its error stopped falling, as it does for a noisy function"
    if found.capped:
        cause = f"max_bond={truncation.max_bond} is too small"
        if truncation.max_bond is None:
            cause = f"it reached the default cap of bond {DEFAULT_CAP}, which max_bond overrides"
    warn_accuracy(
        f"cross interpolation stopped at an estimated relative error of {found.error:.2g}, "
        f"short of {tol:.2g}: {cause}",
        found.error,
    )


def _converge(
    cross: Cross, truncation: Truncation, cap: int, norm: Callable[[Cores], float], give_up: bool
) -> tuple[Interpolant, float]:
    """The interpolant, and the largest error that it had to meet."""
    tol = max(truncation.amplitude, SMALLEST_TOL if truncation.tol else 10 * SMALLEST_TOL)
    found = cross.run(tol, cap, give_up)
    if truncation.tol is None and found.peak and not found.capped:
        # A cutoff is relative to the root mean square, which may lie far below the peak.
        normalized = [core / math.sqrt(core.shape[-2]) for core in found.cores]
        needed = max(tol * norm(normalized) / found.peak, 10 * SMALLEST_TOL)
        found = cross.run(tol := needed, cap, give_up) if needed < found.error else found
    return found, tol


def _overshoot(cap: int) -> int:
    """Pivots are a worse basis than singular vectors, so go past a cap and round back to it."""
    return int(1.5 * cap) + 10


def learn(
    cross: Cross,
    truncation: Truncation,
    round_cores: Callable[[Cores, Truncation], Cores] = rounding.round_cores,
    norm: Callable[[Cores], float] = rounding.norm,
) -> Interpolant:
    """Interpolate, truncate, and warn of a shortfall. Trees bring their own rounding and norm."""
    cap = DEFAULT_CAP if truncation.max_bond is None else _overshoot(truncation.max_bond)
    found, tol = _converge(cross, truncation, cap, norm, False)
    if truncation.tol is None:
        report_shortfall(found, tol, truncation)
        cores = round_cores(found.cores, truncation)
        return replace(found, cores=cores, error=cross.error_of(cores))
    if max(exact.bonds(found.cores), default=1) > (truncation.max_bond or cap):
        cores = round_cores(found.cores, replace(truncation.tighter(2), promised=None))
        found = replace(found, cores=cores, error=cross.error_of(cores), capped=True)
    report_shortfall(found, tol, truncation)
    return found


def within_cap(cross: Cross, truncation: Truncation) -> Interpolant:
    """`learn` without warnings, which stops with no cores as soon as the cap proves too low."""
    cap = truncation.max_bond or DEFAULT_CAP
    found = _converge(
        cross, truncation, cap if truncation.tol else _overshoot(cap), rounding.norm, True
    )[0]
    if truncation.tol or not found.cores:
        return found
    cores = rounding.round_cores(found.cores, truncation.widened(None))
    return replace(
        found,
        cores=cores if max(exact.bonds(cores), default=1) <= cap else [],
        error=cross.error_of(cores),
    )


def interpolate(
    search: Search, layout: Layout, truncation: Truncation, guides: Sequence[Cores] = ()
) -> QTT:
    found = learn(Cross(search, guides), truncation)
    f = QTT._of(found.cores, layout)
    f.error_estimate = found.error
    return f


@verb
def from_function(
    fn: Callable[..., Any],
    layout: Layout | Axis,
    *,
    tol: float | None = None,
    cutoff: float | None = None,
    max_bond: int | None = None,
    pivots: Any = None,
    seed: int = 0,
) -> QTT:
    """Learn a function from a few of its values, by tensor cross interpolation.

    The result's ``error_estimate`` is the largest relative error found on points that it was
    not fitted to. It is an estimate: sampling can miss a feature that leaves no trace elsewhere.

    Parameters
    ----------
    fn
        Takes one array of coordinates per axis, and returns an array of the same length.
    layout
        A `Layout`, a lone `Axis`, or a `TreeLayout` for a `QTTree`.
    tol, cutoff, max_bond
        As in `compress`, except that the default is ``tol=1e-8``. Without ``max_bond``, the work
        stops at bond 500 with an `AccuracyWarning`.
    pivots
        Index tuples at which the result must be right. List narrow peaks and ridges here.
    seed
        For the search for badly fitted points.

    Examples
    --------
    >>> f = qt.from_function(lambda x: np.sin(2 * np.pi * x), qt.Axis.interval("x", bits=40))
    >>> f.max_bond(), round(float(f(x=0.25)), 6)
    (2, 1.0)
    """
    layout = as_layout(layout)
    truncation = sampling_truncation(cutoff, tol, max_bond)
    oracle = IndexOracle(OnIndices(fn, layout.axes), layout._site_offsets)
    return interpolate(
        search_on(oracle, layout, checked_pivots(pivots, layout), seed), layout, truncation
    )


def operand_names(count: int) -> list[str]:
    return [f"operand {n + 1}" for n in range(count)]


def map_search(
    fn: Callable[..., Any], trains: Sequence[QTT], pivots: Any, seed: int, floor: float = 0.0
) -> tuple[Search, Layout, list[Cores]]:
    """The search for fn(*trains), their joint layout, and their cores on it."""
    names = operand_names(len(trains))
    for name, f in zip(names, trains):
        backend.require_numpy(require_train(name, f)._arrays()[0], "cross interpolation")
    layout = joint_layout([f.layout for f in trains])
    operands = [broadcast(f, layout, Truncation(tol=SMALLEST_TOL)) for f in trains]
    peaks = layout._decode(np.array([rounding.find_peak(cores)[1] for cores in operands]).T)
    seeds = np.hstack([checked_pivots(pivots, layout), peaks])
    return (
        search_on(TrainOracle(Checked(fn, names), operands), layout, seeds, seed, floor),
        layout,
        operands,
    )


@verb
def map(
    fn: Callable[..., Any],
    *trains: QTT,
    tol: float | None = None,
    cutoff: float | None = None,
    max_bond: int | None = None,
    pivots: Any = None,
    seed: int = 0,
) -> QTT:
    """``fn(a, b, …)`` point by point, for trains whose axes match and broadcast by name.

    This is `from_function` started from the operands' own pivots, so their narrow peaks are kept.
    """
    if not trains:
        raise QTTError("map needs at least one train after fn")
    truncation = sampling_truncation(cutoff, tol, max_bond)
    search, layout, operands = map_search(fn, trains, pivots, seed)
    return interpolate(search, layout, truncation, operands)


def _ratio(a: Any, b: np.ndarray) -> np.ndarray:
    # Where the divisor is zero, its train holds rounding noise instead.
    if abs(b).min() <= 1e-15 * abs(b).max():
        raise QTTError(
            f"the divisor is {b[abs(b).argmin()]:.2g} at some point, which is zero within its "
            "accuracy; use qt.map with a function that says what to do there"
        )
    return a / b


def quotient(a: Any, b: Any) -> Any:
    """a / b, as accurately as the other operators' default cutoff."""
    if is_scalar(a):
        numerator = checked_scalar("numerator", a)
        return map(lambda y: _ratio(numerator, y), b, tol=1e-11)
    return map(_ratio, a, b, tol=1e-11)
