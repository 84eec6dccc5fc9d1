"""The methods for a product of two trains, and how wide their sweeps must be."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from qttnet.kernels import backend
from qttnet.kernels import cores as exact
from qttnet.kernels.backend import Array, Cores
from qttnet.kernels.gauges import GRAM_RESOLUTION, OrthogonalGauge
from qttnet.kernels.pairs import Pair
from qttnet.kernels.pointwise import is_pointwise, quick_cross, two_crosses
from qttnet.kernels.product_check import ProductCheck
from qttnet.kernels.product_sweep import (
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
from qttnet.kernels.rounding import (
    canonical,
    find_peak,
    keeps_everything,
    round_cores,
    round_orthogonal,
)
from qttnet.kernels.truncation import SMALLEST_TOL, Truncation
from qttnet.memory import require_memory

METHODS = ("auto", "exact", "fit", "sketch")

_OVERSAMPLING = 1.35
_CROSS_OVERSAMPLING = 1.45
_MAX_FIT_SWEEPS = 8
_WORTH_SINGLE_PRECISION = 3e10
_WORTH_CROSSES = 1600


def _operand_bond(pairs: list[Pair]) -> int:
    return max(max(pair.right_bonds) for pair in pairs)


def _full_bond(pairs: list[Pair]) -> int:
    """A bond that holds the product exactly."""
    logs = np.cumsum([math.log2(pair.dim) for pair in pairs])
    limits = np.minimum(np.minimum(logs, logs[-1] - logs), 40)
    return max(min(math.prod(p.right_bonds), round(2**n)) for p, n in zip(pairs, limits))


def _widths(pairs: list[Pair], truncation: Truncation, oversampling: float) -> list[int]:
    """The numbers of test vectors to try in turn. The last one is as good as is needed."""
    last = _full_bond(pairs) + SPARE_COLUMNS
    if truncation.max_bond is not None:
        last = min(last, int(oversampling * truncation.max_bond) + 2 * SPARE_COLUMNS)
    width = int(1.5 * _operand_bond(pairs)) + 2 * SPARE_COLUMNS
    widths = []
    while 1.3 * width < last:
        widths.append(width)
        width *= 2
    return [*widths, last]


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


def _single_precision_noise(pairs: list[Pair], singles: list[Pair]) -> float:
    """The relative rounding error of a few random projections of the whole product."""
    values = []
    for chain in (pairs, singles):
        rng, environment, exponent = np.random.default_rng(0), start(chain), 0
        for pair in chain:
            vectors = backend.convert(rng.standard_normal((SPARE_COLUMNS, pair.dim)), pair.like)
            environment, more = backend.balance(pair.advance_along(environment, vectors))
            exponent += more
        values.append((backend.floating(environment).ravel(), exponent))
    (true, first), (rounded, second) = values
    if not true.all() or abs(second - first) > 100:
        return math.inf
    return float(np.median(abs(rounded * 2.0 ** (second - first) / true - 1)))


def _in_single_precision(pairs: list[Pair], truncation: Truncation, seed: int) -> Cores | None:
    """The sketch at twice the speed, or None unless the truncation dwarfs the rounding errors."""
    bonds, cap = [pair.right_bonds for pair in pairs], truncation.max_bond
    if cap is None or cap * cap > 4 * max(map(math.prod, bonds)):
        return None
    width, like = _widths(pairs, truncation, _OVERSAMPLING)[-1], pairs[0].like
    operations = like.itemsize**2 // 8 * sum(width * a * b * (max(a, b) + width) for a, b in bonds)
    if operations < _WORTH_SINGLE_PRECISION or not backend.is_numpy(like):
        return None
    singles = [pair.in_single_precision() for pair in pairs]
    harmless = (10 * max(_single_precision_noise(pairs, singles), 1e-6)) ** 2
    if not harmless < 1e-8 or 0 < (truncation.promised or 0) < harmless:
        return None
    result = sweep(
        singles, sketch(singles, width, np.random.default_rng(seed)), width, False, last=True
    )
    # What lies below the rounding errors would only fill the bonds with noise.
    gauge = OrthogonalGauge(replace(truncation, cutoff=max(truncation.cutoff, GRAM_RESOLUTION)))
    cores = round_orthogonal([backend.floating(c) for c in result.cores], result.exponent, gauge)
    return cores if max(gauge.lost, truncation.cutoff) >= harmless else None


def _projected(
    pairs: list[Pair], truncation: Truncation, fit: bool, rng: np.random.Generator
) -> Cores:
    for width in _widths(pairs, truncation, 1.2 if fit else _OVERSAMPLING):
        result = sweep(pairs, sketch(pairs, width, rng), width, False, last=not fit)
        if result.missed <= max(truncation.cutoff / 8, (8 * backend.epsilon(pairs[0].like)) ** 2):
            break
    if fit:
        result = _fit(pairs, result, width)
    return round_orthogonal(result.cores, result.exponent, OrthogonalGauge(truncation))


def _checked_cross(
    pairs: list[Pair], check: ProductCheck, truncation: Truncation, rng: np.random.Generator
) -> Cores | None:
    """A pointwise product by crosses, or None unless the truncation dwarfs their error.

    Crosses aim at the largest error, and need singular values that fall quickly.
    """
    widths, cap = _widths(pairs, truncation, _CROSS_OVERSAMPLING), truncation.max_bond or math.inf
    widths += [int(n * widths[-1]) for n in (1.5, 2.25) if n * widths[-1] < _full_bond(pairs) / 4]
    # Every bond may lose the cutoff. The factor is a margin for the check's own scatter.
    allowed, previous, loss_known = truncation.cutoff * len(pairs) / 32, 1.0, False
    for width in widths:
        cores = quick_cross(pairs, width, rng)
        if not (error := check.weight_of_error(cores)) < previous / 8:
            return None
        previous = error
        if error <= allowed or (width > _CROSS_OVERSAMPLING * cap and not loss_known):
            cores, exponent = canonical(cores, backend.cholesky_qr)
            if not (error := check.weight_of_error(cores, exponent, backend.norm(cores[-1]))) < 1:
                return None
            # What lies below the error would only fill the bonds with noise.
            cutoff = max(truncation.cutoff, error / len(cores))
            gauge = OrthogonalGauge(replace(truncation, cutoff=cutoff, promised=None))
            cores = round_orthogonal(cores, exponent, gauge)
            if error <= allowed or error <= gauge.lost / 8:
                truncation.report(gauge.lost)
                return cores
            allowed, loss_known = max(allowed, gauge.lost / 8), True
    return None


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
    widths = _widths(pairs, truncation, 1.25)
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


def _may_cross(pairs: list[Pair], truncation: Truncation) -> bool:
    """Rounding errors grow in a cross, so it is tried only where the result will lose more."""
    cap_binds = (truncation.max_bond or math.inf) <= 1.5 * _operand_bond(pairs)
    coarse = cap_binds or truncation.cutoff >= 1e-20
    same_sites = all(pair.a is not None and pair.b is not None for pair in pairs)
    return coarse and same_sites and is_pointwise(pairs) and backend.is_numpy(pairs[0].like)


def chosen_method(pairs: list[Pair], truncation: Truncation, method: str) -> str:
    operands = [x for pair in pairs for x in (pair.a, pair.b) if x is not None]
    if keeps_everything(operands, truncation):
        return "exact"
    if method != "auto":
        return method
    bond = max(math.prod(pair.right_bonds) for pair in pairs)
    small = 48 if truncation.tol is None else 320
    if bond <= max(small, 1.5 * _widths(pairs, truncation, 1.5)[0]):
        return "exact"
    return "cross" if bond >= _WORTH_CROSSES and _may_cross(pairs, truncation) else "sketch"


def product(pairs: list[Pair], truncation: Truncation, method: str, seed: int) -> Cores:
    """One core for each pair that emits."""
    if method == "exact":
        return _exact(pairs, truncation)
    rng = np.random.default_rng(seed)
    if truncation.tol is not None:
        return _interpolated(pairs, truncation, rng)
    if method == "cross":
        # A cross scouts from its far end, and bonds tend to peak at the coarse scales.
        check = ProductCheck(mirrored := mirror(pairs), rng)
        with backend.threads_for(_operand_bond(pairs)):
            if cores := _checked_cross(mirrored, check, truncation, rng):
                return exact.mirror(cores)
    if method != "fit" and (cores := _in_single_precision(pairs, truncation, seed)):
        return cores
    return _projected(pairs, truncation, method == "fit", np.random.default_rng(seed))
