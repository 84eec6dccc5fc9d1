"""The rounding driver: a sum of networks at lower bonds, to any of the three accuracies.

A network is a chain, unless ``children`` describe a tree. Under a norm this is TT rounding
[Oseledets 2011]: one sweep makes the cores bases, and the way back truncates each bond.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import small
from qttnet.kernels.cross.tolerance import tolerance_for
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import Gauge, InterpolatingGauge, OrthogonalGauge, gauge_for
from qttnet.kernels.linalg.truncation import (
    SMALLEST_TOL,
    LargestError,
    Pointwise,
    Truncation,
)
from qttnet.kernels.rounding import trees
from qttnet.kernels.rounding.pointwise import feasible, round_pointwise
from qttnet.kernels.rounding.trees import Split
from qttnet.kernels.topology import Children, path, tree
from qttnet.support.errors import QTTError

_BEAM_WIDTH = 512
# The search for the largest error may fall a little short of it.
_SEARCH_MARGIN = 0.7
# On a tree that search sees only pivots, and falls shorter still.
_TREE_SHORTFALL = 1.6
# A cap of so many times the operands' bond is taken for a safeguard, which should not bind.
_GENEROUS_CAP = 4


def _branches(children: Children | None) -> Children | None:
    """None for a tree without branches, which the faster sweeps of a chain serve."""
    return None if children is None or tree(children).is_path else children


def sweep(cores: Cores, split: Split) -> Cores:
    """Turn every core but the last into a basis, pushing what is left to the right."""
    result, centre = [], cores[0]
    for following in cores[1:]:
        left, dim, right = centre.shape
        basis, rest = split(centre.reshape(left * dim, right))
        result.append(basis.reshape(left, dim, -1))
        centre = exact.times_left(rest, following)
    return [*result, centre]


def canonical(cores: Cores, split: Split, children: Children | None = None) -> tuple[Cores, int]:
    """Every core but the last as a basis, and the power of two that was taken out."""
    if children:
        return trees.canonical(cores, children, split)
    cores, total = exact.balanced(cores)

    def balanced_split(matrix: Array) -> tuple[Array, Array]:
        nonlocal total
        basis, rest = split(matrix)
        rest, exponent = backend.balance(rest)
        total += exponent
        return basis, rest

    return sweep(cores, balanced_split), total


def norm(cores: Cores, children: Children | None = None) -> float:
    """The 2-norm by orthogonalization, which resolves differences down to rounding."""
    if not (children := _branches(children)) and (found := small.norm(cores)) is not None:
        return found
    cores, exponent = canonical(cores, backend.qr, children)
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
    if found := small.find_peak(cores, _BEAM_WIDTH):
        return found
    cores, exponent = canonical(cores, InterpolatingGauge.split)
    value, point = _search_peak(cores)
    return backend.times_power_of_two(value, exponent), point


def high_points(cores: Cores) -> list[np.ndarray]:
    """Site values of the peak as it is found from either end."""
    return [find_peak(cores)[1], find_peak(exact.mirror(cores))[1][::-1]]


def _truncated(cores: Cores, gauge: Gauge, children: Children | None) -> Cores:
    """From a centre on the last core. A chain's centre ends up first, and a tree's stays."""
    if not children:
        return exact.mirror(sweep(exact.mirror(cores), gauge.truncate))
    cores = list(cores)
    for _ in trees.tour(cores, children, gauge.truncate, gauge.split):
        pass
    return cores


def _zero_like(cores: Cores) -> Cores:
    return [backend.zeros((*[1] * (core.ndim - 2), core.shape[-2], 1), core) for core in cores]


def _largest_difference(a: Cores, b: Cores, children: Children | None) -> float:
    if children:
        return _TREE_SHORTFALL * trees.find_peak(trees.difference(a, b, children), children)
    return find_peak(exact.difference(a, b))[0]


def _truncated_to_tol(
    cores: Cores, truncation: LargestError, floor: float, children: Children | None
) -> Cores:
    """Errors of many bonds add up unpredictably, so measure the total and tighten until it fits."""
    peak = trees.find_peak(cores, children) if children else _search_peak(cores)[0]
    if peak <= 2 * floor:
        return _zero_like(cores)
    tol, cap = truncation.tol, truncation.max_bond
    target = max(_SEARCH_MARGIN * tol, 4 * floor / peak, 20 * backend.epsilon(cores[0]))
    per_bond = tol / (2 + math.sqrt(len(cores)))
    while True:
        gauge = InterpolatingGauge(LargestError(per_bond, max_bond=cap), floor, peak=peak)
        rounded = _truncated(cores, gauge, children)
        if gauge.lost > tol and truncation.promised is None:
            return rounded
        if (error := _largest_difference(cores, rounded, children) / peak) <= target:
            return rounded
        if gauge.lost > 4 * per_bond or per_bond < SMALLEST_TOL / 10:
            if gauge.lost or error > 100 * SMALLEST_TOL:
                truncation.report(error)
            return rounded
        per_bond *= min(0.5, 0.7 * target / error)


def round_orthogonal(
    cores: Cores, exponent: int, gauge: OrthogonalGauge, children: Children | None = None
) -> Cores:
    """Round 2^exponent times a network whose cores are orthonormal up to the last."""
    if backend.norm(cores[-1]) <= 2 * gauge.floor:
        return _zero_like(cores)
    cores = _truncated(cores, gauge, children)
    gauge.truncation.report(gauge.lost)
    return exact.with_exponent(cores, exponent, -1 if children else 0)


def _rounded_in_norm(
    terms: Sequence[Cores], truncation: Truncation, children: Children | None
) -> Cores:
    gauge, cores = gauge_for(truncation), terms[0]
    if len(terms) > 1:
        # Terms that keep a huge scale in different cores would overflow each other.
        if len(cores) >= 400 or any(abs(exact.balanced(term)[1]) >= 200 for term in terms):
            terms = [exact.with_exponent(*canonical(x, gauge.split, children), -1) for x in terms]
        cores = trees.side_by_side(terms, children) if children else exact.side_by_side(terms)
    if (
        isinstance(gauge, OrthogonalGauge)
        and not children
        and (done := small.rounded_in_norm(cores, gauge.truncation))
    ):
        return done
    cores, exponent = canonical(cores, gauge.split, children)
    if len(terms) > 1:
        noise = backend.epsilon(cores[0]) * (2 + math.sqrt(len(cores)))
        gauge.floor = noise * gauge.size(cores[-1])
        cores[-1] = cores[-1].sum(-1)[..., None]
    if isinstance(gauge, OrthogonalGauge):
        return round_orthogonal(cores, exponent, gauge, children)
    assert isinstance(truncation, LargestError)
    cores = _truncated_to_tol(cores, truncation, gauge.floor, children)
    return exact.with_exponent(cores, exponent, -1 if children else 0)


def keeps_everything(cores: Cores, truncation: Truncation) -> bool:
    """Factorizations have no stable derivative, so they are skipped where gradients are wanted."""
    return truncation.is_lossless and backend.tracks_gradient(cores)


def largest_bond(cores: Cores) -> int:
    """1 for a single core."""
    return max(exact.bonds(cores), default=1)


def within_the_cap(
    truncation: Truncation,
    attempt: Callable[[Truncation], Cores],
    operand_bond: int,
    exact_bond: float = math.inf,
) -> Cores:
    """The default keeps every point's digits. A cap that forbids that is spent on the 2-norm.

    Whichever is likelier goes first. So ``attempt`` may get a `Pointwise` with a cap, which it must
    not truncate to: it may exceed the cap, or give up and return no cores.
    """
    if not isinstance(truncation, Pointwise) or (cap := truncation.max_bond) is None:
        return attempt(truncation)
    in_norm = None
    if cap < min(_GENEROUS_CAP * operand_bond, exact_bond):
        in_norm = attempt(truncation.by_a_norm())
        if largest_bond(in_norm) >= cap:
            return in_norm
    # What does not fit in memory does not fit under the cap either. Any other error comes again.
    with suppress(QTTError):
        if (cores := attempt(truncation)) and largest_bond(cores) <= cap:
            return cores
    return in_norm or attempt(truncation.by_a_norm())


def round_sum(
    terms: Sequence[Cores], truncation: Truncation, children: Children | None = None
) -> Cores:
    """The sum of networks of one shape, to that accuracy, with a warning if a cap forbids it.

    What cancels down to rounding noise is dropped. The terms are left as they are.
    """
    branches, like = _branches(children), terms[0][0]

    def whole() -> Cores:
        return trees.summed(terms, branches) if branches else exact.summed(terms)

    if any(keeps_everything(term, truncation) for term in terms):
        return whole()
    if not isinstance(truncation, Pointwise):
        return _rounded_in_norm(terms, truncation, branches)
    bonds = [*map(largest_bond, terms)]

    def attempt(allowed: Truncation) -> Cores:
        if not isinstance(allowed, Pointwise):
            return _rounded_in_norm(terms, allowed, branches)
        topology = tree(branches) if branches else path(len(terms[0]))
        return round_pointwise(whole(), topology, tolerance_for(allowed, like, sum(bonds)))

    allowed = feasible(truncation, like, [core.shape[-2] for core in terms[0]])
    # A cap that only equals the bond leaves no room for the digits of small values.
    return within_the_cap(allowed, attempt, max(bonds), sum(bonds) + 1)


def round_cores(cores: Cores, truncation: Truncation, children: Children | None = None) -> Cores:
    """`round_sum` of one term."""
    return round_sum([cores], truncation, children)
