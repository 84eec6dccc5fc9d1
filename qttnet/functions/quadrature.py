"""Gregory's corrections at the ends of a sum, which make it an integral of higher order."""

from __future__ import annotations

from collections import defaultdict
from math import comb

import numpy as np
from scipy.special import bernoulli

from qttnet.grids.axis import Axis
from qttnet.support.errors import QTTError, check_integer

_HIGHEST_ORDER = 10


def _at_an_end(count: int, gap: int) -> list[float]:
    """For the points nearest to an end, of which the first is ``gap`` steps from it.

    By the formula of Euler and Maclaurin they must give x^k the weight B_(k+1)(gap) / (k + 1).
    """
    numbers = bernoulli(count + 1)
    moments = [
        sum(comb(k, j) * numbers[j] * gap ** (k - j) for j in range(k + 1)) / k
        for k in range(1, count + 1)
    ]
    return np.linalg.solve(np.vander(np.arange(count) + gap, increasing=True).T, moments).tolist()


def end_corrections(axis: Axis, order: int) -> dict[int, float]:
    """By index, what is to be added to a weight of 1."""
    if axis.kind == "dlr":
        raise QTTError(
            f"integrate has no weights for the frequencies of {axis!r}; "
            "qt.physics.matsubara_sum sums over all frequencies"
        )
    if check_integer("order", order, 1, _HIGHEST_ORDER) == 1:
        return {axis.size - 1: -1.0} if axis.endpoint else {}
    if axis.kind in ("momentum", "nodes", "dlr_time"):
        return {}
    if axis._is_countable:
        raise QTTError(f"order={order} needs a continuous variable, but {axis!r} is none")
    if order > axis.size:
        raise QTTError(f"order={order} needs as many points, but {axis!r} has {axis.size}")
    corrections: dict[int, float] = defaultdict(float)
    ends = zip(_at_an_end(order - 1, 0), _at_an_end(order - 1, int(not axis.endpoint)))
    for n, (first, last) in enumerate(ends):
        corrections[n] += first
        corrections[axis.size - 1 - n] += last
    return corrections
