"""The methods for a product of two trains, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross.known import warn_of_lost_digits
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import OrthogonalGauge
from qttnet.kernels.linalg.truncation import (
    SMALLEST_TOL,
    LargestError,
    Pointwise,
    Truncation,
    TwoNorm,
    keeps_every_digit,
)
from qttnet.kernels.products.interpolated import Extras, by_cross
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.pointwise import is_pointwise
from qttnet.kernels.products.shortcuts import by_crosses, in_single_precision, may_cross
from qttnet.kernels.products.sketch import (
    ADVICE,
    Sweep,
    cross_summed,
    mirror,
    start,
    sweep,
)
from qttnet.kernels.products.widths import OVERSAMPLING, product_bond, trial_widths, wide_enough
from qttnet.kernels.rounding.chains import (
    find_peak,
    floating_if_it_fits,
    keeps_everything,
    round_orthogonal,
    round_sum,
)
from qttnet.kernels.rounding.floating import allowance_for, feasible, without_repetitions
from qttnet.kernels.rounding.spectra import is_wide, widest_seen, with_narrow_lines
from qttnet.kernels.small import sweeps as small
from qttnet.kernels.topology import path
from qttnet.support.memory import require_memory

METHODS = ("auto", "exact", "fit", "sketch")

Axes = Sequence[set[int]]

_MAX_FIT_SWEEPS = 8
_SMALL_BOND, _LARGEST_PEAK = 48, 280
_LARGEST_UNROUNDED_BOND = 1000
# A product that is rounded again, with its addends, may use a third of the error.
_BEFORE_A_SUM = 3
_GAIN_BY_OVERSHOOTING = 3


def _fit(pairs: list[Pair], guess: Sweep, width: int) -> Sweep:
    """Sweep back and forth until the projection's norm stops growing."""
    directions, best = (mirror(pairs), pairs), guess
    for n in range(_MAX_FIT_SWEEPS):
        previous, best = best, sweep(directions[n % 2], best.trail.backwards(), width)
        sizes = [
            math.ldexp(backend.norm(s.cores[-1]), s.exponent - best.exponent)
            for s in (previous, best)
        ]
        if n % 2 and sizes[1] - sizes[0] <= max(1e-3 * guess.missed, 1e-14) * sizes[1]:
            break
    return best


def _projected(
    pairs: list[Pair], truncation: TwoNorm, fit: bool, rng: np.random.Generator
) -> Cores:
    widths = trial_widths(pairs, truncation, 1.2 if fit else OVERSAMPLING)
    result, width = wide_enough(pairs, widths, truncation.cutoff, rng, last=not fit)
    if fit:
        result = _fit(pairs, result, width)
    return round_orthogonal(result.cores, result.exponent, OrthogonalGauge(truncation))


def _unrounded(pairs: list[Pair]) -> Cores:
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
    return cores


def contract_all(pairs: list[Pair], power: int) -> Array:
    """The number that is left when no site emits, times 2^power."""
    environment, total = start(pairs), power
    for pair in pairs:
        environment, exponent = backend.balance(cross_summed(pair, environment))
        total += exponent
    return backend.times_power_of_two(environment, total)


def _is_small(pairs: list[Pair], truncation: Truncation) -> bool:
    """Whether it is cheaper to form the whole product and round it."""
    bond = product_bond(pairs)
    if keeps_every_digit(truncation):
        # Formed first, a pointwise product would multiply its operands' rounding errors.
        narrow = min(max(pair.right_bonds[n] for pair in pairs) for n in (0, 1))
        return narrow == 1 or (not is_pointwise(pairs) and (narrow <= 4 or bond <= _SMALL_BOND))
    limit = _SMALL_BOND if not isinstance(truncation, LargestError) else 2 * _SMALL_BOND
    width = trial_widths(pairs, truncation, 1.5)[0]
    # A sketch is as wide at every bond, which is wasteful where few of them are large.
    typical = math.sqrt(sum(math.prod(pair.right_bonds) ** 2 for pair in pairs) / len(pairs))
    peaked = (
        not isinstance(truncation, LargestError)
        and bond <= _LARGEST_PEAK
        and typical <= 0.95 * width
    )
    return peaked or bond <= max(limit, 1.5 * width)


def _only_rescales(pairs: list[Pair]) -> bool:
    """Whether a pointwise factor has bond 1 and no zero, which leaves the other's bonds right."""
    return is_pointwise(pairs) and any(
        all(x is None or (x.shape[0] == x.shape[4] == 1 and bool(x.all())) for x in cores)
        and all(x.any() for x in others if x is not None)
        for cores, others in permutations(([x.a for x in pairs], [x.b for x in pairs]))
    )


def _interpolated(
    pairs: list[Pair], axes: Axes, truncation: Truncation, seed: int, extras: Extras
) -> Cores:
    like = pairs[0].like
    allowance = allowance_for(truncation, like, product_bond(pairs))
    if not backend.is_numpy(like):
        pairs, extras = [x.on_numpy() for x in pairs], extras.mapped(backend.on_host)
    rng, dear = np.random.default_rng(seed), truncation.overshot(True)
    cheap = truncation.overshot(sites=sum(pair.emits for pair in pairs))
    cores, error = by_cross(pairs, axes, cheap, rng, extras, allowance)
    if dear != cheap and 1 < error / (truncation.promised or math.inf) < _GAIN_BY_OVERSHOOTING:
        cores, error = by_cross(pairs, axes, dear, rng, replace(extras, guesses=[cores]), allowance)
    if isinstance(truncation, LargestError):
        if max(exact.bonds(cores), default=1) > (truncation.max_bond or math.inf):
            cores = round_sum([cores], truncation)
        if error > 100 * SMALLEST_TOL:
            truncation.report(error)
    elif error > 1 and product_bond(pairs) <= _LARGEST_UNROUNDED_BOND:
        whole = exact.summed([_unrounded(pairs), *extras.addends])
        cores = without_repetitions(whole, path(len(whole)))
    elif error > 1:
        warn_of_lost_digits("this product", error)
    return [backend.convert(core, like) for core in cores]


def _in_norm(pairs: list[Pair], truncation: TwoNorm, method: str, seed: int) -> Cores:
    crossing = method == "auto" and may_cross(pairs, truncation)
    if crossing and (cores := by_crosses(pairs, truncation, seed)):
        return cores
    if method != "fit" and (cores := in_single_precision(pairs, truncation, seed)):
        return cores
    return _projected(pairs, truncation, method == "fit", np.random.default_rng(seed))


def product(
    pairs: list[Pair],
    truncation: Truncation,
    method: str,
    seed: int,
    axes: Axes | None = None,
    extras: Extras | None = None,
) -> Cores:
    """The product plus the addends of ``extras``, with one core for each pair that emits.

    ``axes`` are those of which each pair emits a digit; by default each site is its own scale.
    Besides the public methods, "unrounded" keeps the product of the bonds.
    """
    axes, extras = axes or [{0}] * len(pairs), extras or Extras()
    if method == "unrounded":
        return _unrounded(pairs)
    truncation = feasible(truncation, pairs[0].like, [pair.dim for pair in pairs])
    operands = [x for pair in pairs for x in (pair.a, pair.b) if x is not None]

    def truncated(allowed: Truncation, extras: Extras = extras) -> Cores:
        if isinstance(allowed, TwoNorm) and method in ("auto", "exact") and not extras.addends:
            a, b = map(list, zip(*(pair.operands() for pair in pairs)))
            if cores := small.product_in_norm(a, b, [pair.emits for pair in pairs], allowed):
                return cores
        if (
            method == "exact"
            or keeps_everything(operands, allowed)
            or (method == "auto" and _is_small(pairs, allowed))
        ):
            return round_sum([_unrounded(pairs), *extras.addends], allowed)
        if isinstance(allowed, (Pointwise, LargestError)):
            return _interpolated(pairs, axes, allowed, seed, extras)
        if not extras.addends:
            return _in_norm(pairs, allowed, method, seed)
        alone = _in_norm(pairs, allowed.tighter(_BEFORE_A_SUM), method, seed)
        return round_sum([alone, *extras.addends], allowed.tighter(1.5))

    if keeps_every_digit(truncation) and not extras.addends and _only_rescales(pairs):
        return _unrounded(pairs)
    if isinstance(truncation, Pointwise) and truncation.transformed:
        cores = truncated(truncation.by_a_norm())
        if (
            truncation.max_bond
            or keeps_everything(operands, truncation)
            or not is_wide(cores, widest_seen(truncation))
        ):
            return cores
        return with_narrow_lines(
            cores,
            find_peak(cores)[0],
            truncation,
            lambda other, allowed: truncated(allowed, Extras([*extras.addends, other])),
            round_sum,
        )
    return floating_if_it_fits(
        truncation,
        lambda: truncated(truncation.widened(None)),
        lambda: truncated(truncation.by_a_norm()),
    )
