"""The product of two chains: the steps from which `algorithms` are made, and its entry point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import small
from qttnet.kernels.cross.tolerance import tolerance_for
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import OrthogonalGauge
from qttnet.kernels.linalg.truncation import LargestError, Pointwise, Truncation, TwoNorm
from qttnet.kernels.products.algorithms import Product, algorithm, multiplied, plus_addends
from qttnet.kernels.products.interpolated import Extras, by_cross
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.planner import METHODS as METHODS
from qttnet.kernels.products.planner import OVERSAMPLING, Sizes, trial_widths
from qttnet.kernels.products.pointwise import is_pointwise
from qttnet.kernels.products.shortcuts import by_crosses, in_single_precision
from qttnet.kernels.products.sketch import ADVICE, cross_summed, fitted, start, wide_enough
from qttnet.kernels.rounding.driver import round_orthogonal
from qttnet.support.memory import require_memory

Axes = Sequence[set[int]]

# The sweeps of a fit make up for samples that it lacks.
_FIT_OVERSAMPLING = 1.2
_GAIN_BY_OVERSHOOTING = 3


@dataclass(kw_only=True)
class ChainProduct(Product):
    """``axes`` are those of which each pair emits a digit."""

    pairs: list[Pair]
    axes: Axes

    def whole(self) -> Cores:
        bonds = [1, *(a * b for a, b in self.sizes.bonds)]
        entries = sum(map(math.prod, zip(bonds, self.sizes.dims, bonds[1:])))
        advice = f"use method='auto', {ADVICE}"
        require_memory(3 * entries * self.like.itemsize, f"a product at bond {max(bonds)}", advice)
        cores: Cores = []
        carried = None
        for pair in self.pairs:
            core = pair.exact() if carried is None else exact.times_left(carried, pair.exact())
            carried = None if pair.emits else core[:, 0]
            cores += [core] if pair.emits else []
        if carried is not None:
            cores[-1] = exact.times_right(cores[-1], carried)
        return cores

    def compiled(self, accuracy: TwoNorm) -> Cores | None:
        if self.addends:
            return None
        a, b = map(list, zip(*(pair.operands() for pair in self.pairs)))
        return small.product_in_norm(a, b, [pair.emits for pair in self.pairs], accuracy)

    def projected(self, accuracy: TwoNorm, fit: bool) -> Cores:
        rng = np.random.default_rng(self.seed)
        widths = trial_widths(self.sizes, accuracy, _FIT_OVERSAMPLING if fit else OVERSAMPLING)
        result, width = wide_enough(self.pairs, widths, accuracy.cutoff, rng, last=not fit)
        if fit:
            result = fitted(self.pairs, result, width)
        return round_orthogonal(result.cores, result.exponent, OrthogonalGauge(accuracy))

    def interpolated(self, accuracy: LargestError | Pointwise) -> tuple[Cores, float]:
        pairs, extras = self.pairs, Extras(self.addends, self.guesses)
        tolerance = tolerance_for(accuracy, self.like, self.sizes.product_bond)
        if not self.sizes.numpy:
            pairs, extras = [x.on_numpy() for x in pairs], extras.mapped(backend.on_host)
        rng = np.random.default_rng(self.seed)
        cheap, dear = accuracy.overshot(sites=sum(x.emits for x in pairs)), accuracy.overshot(True)
        cores, error = by_cross(pairs, self.axes, cheap, rng, extras, tolerance)
        if dear != cheap and 1 < error / (accuracy.promised or math.inf) < _GAIN_BY_OVERSHOOTING:
            extras = replace(extras, guesses=[cores])
            return by_cross(pairs, self.axes, dear, rng, extras, tolerance)
        return cores, error


@algorithm
def _quick_cross(product: ChainProduct, accuracy: TwoNorm) -> Cores | None:
    pairs, sizes, seed = product.pairs, product.sizes, product.seed
    return plus_addends(product, accuracy, lambda share: by_crosses(pairs, sizes, share, seed))


@algorithm
def _single_sketch(product: ChainProduct, accuracy: TwoNorm) -> Cores | None:
    pairs, sizes, seed = product.pairs, product.sizes, product.seed
    return plus_addends(product, accuracy, lambda x: in_single_precision(pairs, sizes, x, seed))


def _only_rescales(pairs: list[Pair]) -> bool:
    return any(
        all(x is None or (x.shape[0] == x.shape[4] == 1 and bool(x.all())) for x in cores)
        and all(x.any() for x in others if x is not None)
        for cores, others in permutations(([x.a for x in pairs], [x.b for x in pairs]))
    )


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
    extras, like, pointwise = extras or Extras(), pairs[0].like, is_pointwise(pairs)
    operands = [x for pair in pairs for x in (pair.a, pair.b) if x is not None]
    bonds, numpy = [pair.right_bonds for pair in pairs], backend.is_numpy(like)
    sizes = Sizes(
        bonds,
        [pair.dim for pair in pairs],
        pointwise=pointwise,
        same_sites=len(operands) == 2 * len(pairs),
        only_rescales=pointwise and 1 in map(max, zip(*bonds)) and _only_rescales(pairs),
        has_addends=bool(extras.addends),
        numpy=numpy,
        itemsize=like.itemsize,
        tracks_gradient=not numpy and backend.tracks_gradient(operands),
    )
    job = ChainProduct(
        pairs=pairs,
        axes=axes or [{0}] * len(pairs),
        sizes=sizes,
        like=like,
        seed=seed,
        addends=extras.addends,
        guesses=extras.guesses,
    )
    return multiplied(job, truncation, method)


def contract_all(pairs: list[Pair], power: int) -> Array:
    """The number that is left when no site emits, times 2^power."""
    environment, total = start(pairs), power
    for pair in pairs:
        environment, exponent = backend.balance(cross_summed(pair, environment))
        total += exponent
    return backend.times_power_of_two(environment, total)
