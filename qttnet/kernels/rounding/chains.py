"""Rounding a train to lower bonds, in the 2-norm or in the largest error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import Gauge, InterpolatingGauge, OrthogonalGauge, gauge_for
from qttnet.kernels.linalg.truncation import (
    SMALLEST_TOL,
    LargestError,
    Pointwise,
    Truncation,
    keeps_every_digit,
)
from qttnet.kernels.rounding.floating import allowance_for, feasible, round_floating
from qttnet.kernels.small import sweeps as small
from qttnet.kernels.topology import path

Split = Callable[[Array], tuple[Array, Array]]

_BEAM_WIDTH = 512
# The search for the largest error may fall a little short of it.
_SEARCH_MARGIN = 0.7


def sweep(cores: Cores, split: Split) -> Cores:
    """Turn every core but the last into a basis, pushing what is left to the right."""
    result, centre = [], cores[0]
    for following in cores[1:]:
        left, dim, right = centre.shape
        basis, rest = split(centre.reshape(left * dim, right))
        result.append(basis.reshape(left, dim, -1))
        centre = exact.times_left(rest, following)
    return [*result, centre]


def canonical(cores: Cores, split: Split) -> tuple[Cores, int]:
    """`sweep` without truncation, with the scale kept apart as a power of two."""
    cores, total = exact.balanced(cores)

    def balanced_split(matrix: Array) -> tuple[Array, Array]:
        nonlocal total
        basis, rest = split(matrix)
        rest, exponent = backend.balance(rest)
        total += exponent
        return basis, rest

    return sweep(cores, balanced_split), total


def norm(cores: Cores) -> float:
    """The 2-norm by orthogonalization, which resolves differences down to rounding."""
    if (found := small.norm(cores)) is not None:
        return found
    cores, exponent = canonical(cores, backend.qr)
    return backend.times_power_of_two(backend.norm(cores[-1]), exponent)


def _search_peak(cores: Cores) -> tuple[float, np.ndarray]:
    """Beam search from the last core, where the others are interpolating bases.

    A partial product then lists true function values, so the largest ones are worth following.
    """
    vectors = backend.eye(1, cores[0])
    choices = []
    for core in exact.mirror(cores):
        vectors = exact.times_left(vectors, core).reshape(-1, core.shape[2])
        scores = backend.namespace(vectors).amax(abs(vectors), axis=1)
        best = (-scores).argsort()[:_BEAM_WIDTH]
        choices.append(best)
        vectors = vectors[best]
    point, row = [], 0
    for core, best in zip(cores, reversed(choices)):
        row, value = divmod(int(best[row]), core.shape[1])
        point.append(value)
    return backend.largest(vectors), np.array(point)


def find_peak(cores: Cores) -> tuple[float, np.ndarray]:
    """The largest magnitude found, and its site values. A lower bound, and nearly always tight."""
    cores, exponent = canonical(cores, InterpolatingGauge.split)
    value, point = _search_peak(cores)
    return backend.times_power_of_two(value, exponent), point


def high_points(cores: Cores) -> list[np.ndarray]:
    """Site values of the peak as it is found from either end."""
    return [find_peak(cores)[1], find_peak(exact.mirror(cores))[1][::-1]]


def truncate_canonical(cores: Cores, gauge: Gauge) -> Cores:
    """Truncate a train whose centre is its last core. The centre ends up first."""
    return exact.mirror(sweep(exact.mirror(cores), gauge.truncate))


def tightened_to_tol(
    cores: Cores,
    truncation: Truncation,
    peak: float,
    floor: float,
    truncate: Callable[[Gauge], Cores],
    largest_error: Callable[[Cores], float],
) -> Cores:
    """Errors of many bonds add up unpredictably, so measure the total and tighten until it fits."""
    tol = truncation.amplitude
    target = max(_SEARCH_MARGIN * tol, 4 * floor / peak, 20 * backend.epsilon(cores[0]))
    per_bond = tol / (2 + math.sqrt(len(cores)))
    while True:
        gauge = InterpolatingGauge(
            LargestError(per_bond, max_bond=truncation.max_bond), floor, peak=peak
        )
        rounded = truncate(gauge)
        if gauge.lost > tol and truncation.promised is None:
            return rounded
        if (error := largest_error(rounded) / peak) <= target:
            return rounded
        if gauge.lost > 4 * per_bond or per_bond < SMALLEST_TOL / 10:
            if gauge.lost or error > 100 * SMALLEST_TOL:
                truncation.report(error)
            return rounded
        per_bond *= min(0.5, 0.7 * target / error)


def _truncate_to_tol(cores: Cores, truncation: Truncation, floor: float) -> Cores:
    if (peak := _search_peak(cores)[0]) <= floor:
        return exact.zero_like(cores)
    return tightened_to_tol(
        cores,
        truncation,
        peak,
        floor,
        lambda gauge: truncate_canonical(cores, gauge),
        lambda trial: find_peak(exact.difference(cores, trial))[0],
    )


def keeps_everything(cores: Cores, truncation: Truncation) -> bool:
    """Factorizations have no stable derivative, so they are skipped where gradients are wanted."""
    return truncation.is_lossless and backend.tracks_gradient(cores)


def round_sum(terms: Sequence[Cores], truncation: Truncation) -> Cores:
    """The rounded sum of trains. What cancels down to rounding noise is dropped."""
    if any(keeps_everything(term, truncation) for term in terms):
        return exact.summed(terms)
    return floating_if_it_fits(
        feasible(truncation, terms[0][0], [core.shape[1] for core in terms[0]]),
        lambda: round_floating(
            exact.summed(terms),
            path(len(terms[0])),
            allowance_for(
                truncation, terms[0][0], sum(max(exact.bonds(x), default=1) for x in terms)
            ),
        ),
        lambda: _rounded_in_norm(terms, truncation),
    )


def floating_if_it_fits(
    truncation: Truncation, floating: Callable[[], Cores], in_norm: Callable[[], Cores]
) -> Cores:
    """The default keeps every point's digits. A cap that forbids that is spent on the 2-norm."""
    if keeps_every_digit(truncation):
        return floating()
    cores, cap = in_norm(), truncation.max_bond or 0
    if isinstance(truncation, Pointwise) and max(exact.bonds(cores), default=1) < cap:
        finer = floating()
        return finer if max(exact.bonds(finer), default=1) <= cap else cores
    return cores


def _rounded_in_norm(terms: Sequence[Cores], truncation: Truncation) -> Cores:
    gauge = gauge_for(truncation)
    cores = terms[0] if len(terms) == 1 else exact.side_by_side(_on_one_scale(terms, gauge))
    if isinstance(gauge, OrthogonalGauge) and (
        done := small.rounded_in_norm(cores, gauge.truncation)
    ):
        return done
    cores, exponent = canonical(cores, gauge.split)
    if len(terms) > 1:
        noise = backend.epsilon(cores[0]) * (2 + math.sqrt(len(cores)))
        gauge.floor = noise * gauge.size(cores[-1])
        cores[-1] = cores[-1].sum(2)[:, :, None]
    if isinstance(gauge, InterpolatingGauge):
        return exact.with_exponent(_truncate_to_tol(cores, truncation, gauge.floor), exponent)
    return round_orthogonal(cores, exponent, gauge)


def _on_one_scale(terms: Sequence[Cores], gauge: Gauge) -> Sequence[Cores]:
    """Terms that keep a huge scale in different cores would overflow each other."""
    if all(abs(exact.balanced(term)[1]) < 200 and len(term) < 400 for term in terms):
        return terms
    return [exact.with_exponent(*canonical(term, gauge.split), centre=-1) for term in terms]


def round_orthogonal(cores: Cores, exponent: int, gauge: OrthogonalGauge) -> Cores:
    """Round 2^exponent times a train whose cores are orthonormal up to the last."""
    if backend.norm(cores[-1]) <= 2 * gauge.floor:
        return exact.zero_like(cores)
    cores = truncate_canonical(cores, gauge)
    gauge.truncation.report(gauge.lost)
    return exact.with_exponent(cores, exponent)


def round_cores(cores: Cores, truncation: Truncation) -> Cores:
    return round_sum([cores], truncation)
