"""The methods for a product of two trains, and the choice among them."""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import OrthogonalGauge
from qttnet.kernels.linalg.truncation import SMALLEST_TOL, Truncation
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.pointwise import is_pointwise, two_crosses
from qttnet.kernels.products.shortcuts import by_crosses, in_single_precision, may_cross
from qttnet.kernels.products.sketch import (
    ADVICE,
    SPARE_COLUMNS,
    Sweep,
    cross_summed,
    mirror,
    noise,
    sketch,
    start,
    sweep,
)
from qttnet.kernels.products.widths import OVERSAMPLING, product_bond, trial_widths
from qttnet.kernels.rounding.chains import (
    find_peak,
    keeps_everything,
    round_cores,
    round_orthogonal,
)
from qttnet.support.memory import require_memory

METHODS = ("auto", "exact", "fit", "sketch")

_MAX_FIT_SWEEPS = 8


def _fit(pairs: list[Pair], guess: Sweep, width: int) -> Sweep:
    """Sweep back and forth until the projection's norm stops growing."""
    directions, best = (mirror(pairs), pairs), guess
    for n in range(_MAX_FIT_SWEEPS):
        previous, best = best, sweep(directions[n % 2], best.trail.backwards(), width, False)
        sizes = [
            math.ldexp(backend.norm(s.cores[-1]), s.exponent - best.exponent)
            for s in (previous, best)
        ]
        if n % 2 and sizes[1] - sizes[0] <= max(1e-3 * guess.missed, 1e-14) * sizes[1]:
            break
    return best


def _projected(
    pairs: list[Pair], truncation: Truncation, fit: bool, rng: np.random.Generator
) -> Cores:
    for width in trial_widths(pairs, truncation, 1.2 if fit else OVERSAMPLING):
        result = sweep(pairs, sketch(pairs, width, rng), width, False, last=not fit)
        if result.missed <= max(truncation.cutoff / 8, (8 * backend.epsilon(pairs[0].like)) ** 2):
            break
    if fit:
        result = _fit(pairs, result, width)
    return round_orthogonal(result.cores, result.exponent, OrthogonalGauge(truncation))


def _two_crosses(pairs: list[Pair], width: int, rng: np.random.Generator) -> tuple[Cores, Cores]:
    """The product as two sweeps in a row interpolate it."""
    if is_pointwise(pairs):
        return two_crosses(pairs, width, rng)
    pivots = sweep(pairs, noise(pairs, width, rng), width, True)
    back = sweep(mirror(pairs), pivots.trail.backwards(), width, True)
    forth = sweep(pairs, back.trail.backwards(), width, True, last=True)
    first, second = (exact.with_exponent(s.cores, s.exponent, -1) for s in (back, forth))
    return exact.mirror(first), second


def _interpolated(pairs: list[Pair], truncation: Truncation, rng: np.random.Generator) -> Cores:
    """Expects operands whose first cores hold their values, and the others interpolate."""
    widths = trial_widths(pairs, truncation, 1.25)
    for width in widths:
        other, cores = _two_crosses(pairs, width, rng)
        if width == widths[-1]:
            break
        change = find_peak(exact.difference(cores, other))[0]
        if change <= max(truncation.amplitude / 4, 30 * SMALLEST_TOL) * find_peak(cores)[0]:
            rounded = round_cores(cores, truncation.tighter(1.3))
            if max(exact.bonds(rounded), default=1) < 0.9 * width - SPARE_COLUMNS:
                return rounded
    return round_cores(cores, truncation.tighter(1.3))


def _exact(pairs: list[Pair], truncation: Truncation) -> Cores:
    bonds = [1, *(math.prod(pair.right_bonds) for pair in pairs)]
    entries = sum(left * pair.dim * right for left, pair, right in zip(bonds, pairs, bonds[1:]))
    advice = f"use method='auto', {ADVICE}"
    require_memory(3 * entries * pairs[0].like.itemsize, f"a product at bond {max(bonds)}", advice)
    cores: Cores = []
    carried = None
    for pair in pairs:
        core = pair.exact() if carried is None else exact.times_left(carried, pair.exact())
        carried = None if pair.emits else core[:, 0]
        cores += [core] if pair.emits else []
    if carried is not None:
        cores[-1] = exact.times_right(cores[-1], carried)
    return round_cores(cores, truncation)


def contract_all(pairs: list[Pair]) -> Array:
    """The number that is left when no site emits."""
    environment, total = start(pairs), 0
    for pair in pairs:
        environment, exponent = backend.balance(cross_summed(pair, environment))
        total += exponent
    return backend.times_power_of_two(environment, total)


def chosen_method(pairs: list[Pair], truncation: Truncation, method: str) -> str:
    operands = [x for pair in pairs for x in (pair.a, pair.b) if x is not None]
    if keeps_everything(operands, truncation):
        return "exact"
    if method != "auto":
        return method
    small = 48 if truncation.tol is None else 320
    if product_bond(pairs) <= max(small, 1.5 * trial_widths(pairs, truncation, 1.5)[0]):
        return "exact"
    return "cross" if may_cross(pairs, truncation) else "sketch"


def product(pairs: list[Pair], truncation: Truncation, method: str, seed: int) -> Cores:
    """One core for each pair that emits."""
    if method == "exact":
        return _exact(pairs, truncation)
    rng = np.random.default_rng(seed)
    if truncation.tol is not None:
        return _interpolated(pairs, truncation, rng)
    if method == "cross" and (cores := by_crosses(pairs, truncation, seed)):
        return cores
    if method != "fit" and (cores := in_single_precision(pairs, truncation, seed)):
        return cores
    return _projected(pairs, truncation, method == "fit", rng)
