"""Faster ways to a large truncated product, which measure their own error and may decline."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.gauges import GRAM_RESOLUTION, OrthogonalGauge
from qttnet.kernels.linalg.threads import threads_for
from qttnet.kernels.linalg.truncation import TwoNorm
from qttnet.kernels.products.check import ProductCheck
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.planner import (
    SPARE_SAMPLES,
    Sizes,
    single_precision_widths,
    trial_widths,
)
from qttnet.kernels.products.pointwise import quick_cross
from qttnet.kernels.products.sketch import mirror, start, wide_enough
from qttnet.kernels.rounding.driver import canonical, round_orthogonal

_CROSS_OVERSAMPLING = 1.45


def _single_precision_noise(pairs: list[Pair], singles: list[Pair]) -> float:
    """The relative rounding error of a few random projections of the whole product."""
    values = []
    for chain in (pairs, singles):
        rng, environment, exponent = np.random.default_rng(0), start(chain), 0
        for pair in chain:
            vectors = backend.convert(rng.standard_normal((SPARE_SAMPLES, pair.dim)), pair.like)
            environment, more = backend.balance(pair.advance_along(environment, vectors))
            exponent += more
        values.append((backend.floating(environment).ravel(), exponent))
    (true, first), (rounded, second) = values
    if not true.all() or abs(second - first) > 100:
        return math.inf
    return float(np.median(abs(rounded * 2.0 ** (second - first) / true - 1)))


def in_single_precision(
    pairs: list[Pair], sizes: Sizes, truncation: TwoNorm, seed: int
) -> Cores | None:
    """The sketch at twice the speed, or None unless the truncation dwarfs the rounding errors."""
    if not (widths := single_precision_widths(sizes, truncation)):
        return None
    singles = [pair.in_single_precision() for pair in pairs]
    harmless = (10 * max(_single_precision_noise(pairs, singles), 1e-6)) ** 2
    if not harmless < 1e-8 or 0 < (truncation.promised or 0) < harmless:
        return None
    result, _ = wide_enough(singles, widths, truncation.cutoff, np.random.default_rng(seed), True)
    # What lies below the rounding errors would only fill the bonds with noise.
    gauge = OrthogonalGauge(replace(truncation, cutoff=max(truncation.cutoff, GRAM_RESOLUTION)))
    cores = round_orthogonal([backend.floating(c) for c in result.cores], result.exponent, gauge)
    return cores if max(gauge.lost, truncation.cutoff) >= harmless else None


def _checked_cross(
    pairs: list[Pair],
    sizes: Sizes,
    check: ProductCheck,
    truncation: TwoNorm,
    rng: np.random.Generator,
) -> Cores | None:
    """Widen the cross until the check accepts it, but only while its error falls quickly."""
    cap = truncation.max_bond or math.inf
    widths = trial_widths(sizes, truncation, _CROSS_OVERSAMPLING)
    widths += [int(n * widths[-1]) for n in (1.5, 2.25) if n * widths[-1] < sizes.full_bond / 4]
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


def by_crosses(pairs: list[Pair], sizes: Sizes, truncation: TwoNorm, seed: int) -> Cores | None:
    """A pointwise product at cubic cost, or None unless the truncation dwarfs its error."""
    # A cross takes its first pivots from its far end, and bonds tend to peak at the coarse scales.
    pairs, rng = mirror(pairs), np.random.default_rng(seed)
    # The check's matrix products are large enough for all threads.
    check = ProductCheck(pairs, rng)
    with threads_for(sizes.operand_bonds[1]):
        cores = _checked_cross(pairs, sizes, check, truncation, rng)
    return None if cores is None else exact.mirror(cores)
