"""Learning an expression of known networks, whose cores say where to look."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from qttnet.kernels.cross import columns as choose
from qttnet.kernels.cross.allowance import SMALLEST_THRESHOLD, Floating, Largest
from qttnet.kernels.cross.columns import Columns
from qttnet.kernels.cross.sweep import Cross, Fit
from qttnet.support.errors import warn_accuracy

_SPARES = 16
# How many times one bond's allowance the errors of all bonds may add up to.
FLOATING_SLACK = 400.0
_PROMISED = 5e-10
_PATIENCE = 3
_TIGHTENING = 4
_GROWTH = 1.1
_MAX_SWEEPS = 14
# One bond's share of tol: the errors of several bonds add up, and interpolation magnifies them.
_BOND_SHARE = 1 / 10
# The points of the check may fall short of the largest error by this factor.
_CHECK_MARGIN = 0.7
_NOISE_FLOOR = 3e-13


def like_floating_point(
    cross: Cross,
    guides: Sequence[Columns],
    kind: Literal["sum", "product", "quotient"],
    slack: float = FLOATING_SLACK,
    give_up: bool = False,
) -> tuple[Fit, float]:
    """The best fit, and its error in units of what is accepted.

    The guides of a sum span all that its far sides can do, and those of a product show all its
    features. But where valleys lie or cross, and where a quotient has its poles, only the values
    tell, which takes a sweep each way. ``slack`` is how many allowances the errors may add up to.
    """
    assert isinstance(cross.allowance, Floating)
    columns = known = choose.merged(guides, cross.topology)
    best, least, failures, size = Fit(), math.inf, 0, 0
    for _ in range(_MAX_SWEEPS):
        fit = cross.up(columns, _SPARES, give_up)
        if not fit.cores or (kind == "sum" and not (fit.graded or fit.excess)):
            return fit, fit.excess
        if kind == "quotient":
            growing = sum(fit.bonds) > _GROWTH * size
        else:
            growing = not size and (fit.graded or fit.saturated)
        if size or not growing:
            miss = cross.worst(fit) / slack
            if miss <= 1 and not growing:
                return fit, miss
            stuck = fit.excess > 0 or not (growing or fit.saturated) or kind == "sum"
            if miss < least or not stuck:
                best, least = fit, miss
            failures += stuck
            if failures == _PATIENCE or (fit.excess > slack and failures > 1):
                break
            if stuck and not fit.excess and (failures > 1 or miss < 10):
                cross.allowance.precision /= _TIGHTENING
                slack *= _TIGHTENING
        size, columns = sum(fit.bonds) or 1, choose.merged([known, cross.down()], cross.topology)
    return best, least


def within(tol: float, cross: Cross, guides: Sequence[Columns]) -> tuple[Fit, float]:
    """The best fit, and its largest error relative to the largest value."""
    threshold = max(tol * _BOND_SHARE, SMALLEST_THRESHOLD)
    cross.allowance = allowance = Largest(threshold)
    cross.spectral = True
    columns = known = choose.merged(guides, cross.topology)
    best, least, failures = Fit(), math.inf, 0
    for _ in range(_MAX_SWEEPS):
        fit = cross.up(columns, _SPARES)
        error = cross.worst(fit) / _CHECK_MARGIN
        inevitable = allowance.inevitable / (allowance.peak or 1.0)
        if error <= max(tol, inevitable, _NOISE_FLOOR) and not fit.saturated:
            return fit, error
        failures += not fit.saturated and error > least / 2
        if error < least or fit.saturated:
            best, least = fit, error
        if failures == _PATIENCE - 1:
            break
        if not (fit.saturated or fit.excess) and error < 100 * allowance.threshold:
            allowance.threshold = max(allowance.threshold / 2, SMALLEST_THRESHOLD)
        columns = choose.merged([known, cross.down()], cross.topology)
    return best, least


def warn_of_lost_digits(work: str, miss: float, cause: str = "", advice: str = "Give tol") -> None:
    """``miss`` is what `like_floating_point` returned."""
    error = miss * FLOATING_SLACK * Floating.precision
    if error > _PROMISED:
        warn_accuracy(
            f"{work} could not keep the digits of all its values: some have a relative error of "
            f"{error:.2g}, because {cause or 'large values cancel in its cores'}. "
            f"{advice}, which is relative to the largest value",
            error,
        )
