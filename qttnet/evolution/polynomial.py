"""exp(w H) f by polynomials in a bounded operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import jv

from qttnet.support.errors import ConvergenceError
from qttnet.verbs.arithmetic import combine, norm
from qttnet.verbs.products import apply

MOST_PRODUCTS = 200_000
FINEST = 1e-14
_TAYLOR_TERMS, _TAYLOR_HUMP = 30, 10.0


def cutoff_for(f: Any, error: float) -> float:
    """The cutoff at which one rounding makes this relative error, at most."""
    return max(error**2 / len(f.layout.sites), FINEST**2)


def chebyshev_step(
    op: Any, interval: tuple[float, float], time: float, f: Any, error: float
) -> Any | None:
    """exp(−i op time) f, after [Tal-Ezer 1984].

    No T_n lengthens f if the interval holds its spectrum. If one does, the result is None.
    """
    centre, radius = (interval[1] + interval[0]) / 2, (interval[1] - interval[0]) / 2
    orders = np.arange(int(1.5 * abs(radius * time)) + 40)
    series = 2 * np.array([1, -1j, -1, 1j])[orders % 4] * jv(orders, radius * time)
    series[0] /= 2
    tails = np.cumsum(abs(series[::-1]))[::-1]
    count = max(2, int(np.count_nonzero(tails > error / 8)))
    cutoff, size = cutoff_for(f, error / (4 * count)), norm(f)
    current, previous, total = f, f, f * complex(series[0])
    for order in range(1, count):
        weights = np.array([1, -centre, 0] if order == 1 else [2, -2 * centre, -radius]) / radius
        terms = [apply(op, current, cutoff=cutoff), current, previous]
        current, previous = combine(weights.tolist(), terms, cutoff=cutoff), current
        if norm(current) > 1.5 * size:
            return None
        total = combine([1, complex(series[order])], [total, current], cutoff=cutoff)
    return total * complex(np.exp(-1j * centre * time))


def _taylor_sum(op: Any, weight: complex, f: Any, error: float) -> Any | None:
    """None if the terms grow so large that their sum would lose digits."""
    size, term, total, cutoff = norm(f), f, f, cutoff_for(f, error / 100)
    for order in range(1, _TAYLOR_TERMS):
        term = apply(op, term, cutoff=cutoff) * (weight / order)
        if (length := norm(term)) > _TAYLOR_HUMP * size:
            return None
        total = combine([1, 1], [total, term], cutoff=cutoff)
        if length <= max(error / 4, FINEST) * norm(total):
            return total
    return None


def taylor_step(op: Any, weight: complex, f: Any, error: float) -> Any:
    """exp(weight op) f for any bounded operator, in as many pieces as the series needs."""
    pieces, left = 1, 1
    while left:
        if (moved := _taylor_sum(op, weight / pieces, f, error / pieces)) is not None:
            f, left = moved, left - 1
            continue
        pieces, left = 2 * pieces, 2 * left
        if pieces * _TAYLOR_TERMS > MOST_PRODUCTS:
            raise ConvergenceError(
                f"H has a term so large that one step needs over {MOST_PRODUCTS} products; build "
                "it of operators.laplacian and operators.diagonal, or use a shorter time"
            )
    return f


def pieces_for(phase: float, largest: float) -> int:
    return max(1, math.ceil(abs(phase) / largest))
