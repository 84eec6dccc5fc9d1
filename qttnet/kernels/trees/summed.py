"""The product of two networks on one tree, summed over some digits of each node.

An operand's cores are [child bonds …, site, summed, parent bond].
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.cross import known
from qttnet.kernels.cross.allowance import Largest
from qttnet.kernels.cross.columns import Columns
from qttnet.kernels.cross.guides import columns_of, joint_columns
from qttnet.kernels.cross.sweep import Cross
from qttnet.kernels.cross.terms import Network, weighted_sum
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import (
    DEFAULT_CAP,
    LargestError,
    Pointwise,
    Truncation,
)
from qttnet.kernels.products.trees import Sketch, exact_product, sketched
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.chains import floating_if_it_fits, keeps_everything
from qttnet.kernels.rounding.floating import feasible
from qttnet.kernels.topology import Children
from qttnet.kernels.trees.bundles import SITE, Bundle, like_floating_point

_EXACT_ENTRIES, _FLOATING_ENTRIES = 2**14, 2**20
_SCOUTING_WIDTH = 24
# A product that fails its check is formed whole, if no node of it is larger.
_LARGEST_UNROUNDED = 2**24


def _product(a: Cores, b: Cores, children: Children, twin: bool = False) -> Bundle:
    nodes = []
    for n, below in enumerate(children):
        # The root has no bond to a parent.
        edges = [n] * (n < len(a) - 1)
        nodes.append(
            [
                (
                    core if edges else core[..., 0],
                    [*((side, c) for c in below), SITE, "sum", *((side, e) for e in edges)],
                )
                for side, core in (("a", a[n]), ("b", b[n]))
            ]
        )
    return Bundle(nodes, [*([("a", n), ("b", n)] for n in range(len(a) - 1)), []], children, twin)


def _merged(cores: Cores) -> Cores:
    """An operand as an ordinary tree, whose sites include the summed digits."""
    return [x.reshape(*x.shape[:-3], -1, x.shape[-1]) for x in cores]


def _rescaled(cores: Cores, children: Children) -> tuple[Cores, int]:
    merged, exponent = tree.rescaled(_merged(cores), children)
    return [x.reshape(core.shape) for x, core in zip(merged, cores)], exponent


def total(a: Cores, b: Cores, children: Children) -> Array:
    """The number that is left if every digit is summed."""
    (a, first), (b, second) = _rescaled(a, children), _rescaled(b, children)
    term, shape, exponent = _product(a, b, children), topology.tree(children), first + second
    sides = shape.sides(term.start)
    for step in shape.upward:
        sources = [sides[side] for side in step.sources]
        state = term.carry(step, sources, np.zeros((len(sources) + 1, 1), np.int64))
        sides[step.target], power = backend.balance(state)
        exponent += power
    return backend.times_power_of_two(sides[len(a) - 1][0, 0], exponent)


def _by_cross(
    a: Cores,
    b: Cores,
    children: Children,
    truncation: Truncation,
    addends: list[Cores],
    guesses: list[Cores],
    rng: np.random.Generator,
) -> Cores:
    like, shape = a[0], topology.tree(children)
    a, b = backend.on_host(a), backend.on_host(b)
    if not guesses:
        # Only a projection can find what the sums have put at single points.
        guesses = [Sketch(a, b, children, _SCOUTING_WIDTH, rng).projected()[0]]
    added, guessed = (
        [Network(tree.with_leaf_bonds(backend.on_host(cores)), shape) for cores in group]
        for group in (addends, guesses)
    )
    expression = weighted_sum([1] * (1 + len(added)), [_product(a, b, children), *added], False)
    dims, cap = [core.shape[-3] for core in a], truncation.max_bond or DEFAULT_CAP
    cross = Cross(expression, shape, dims, Largest(math.inf), cap, rng)
    guides = [joint_columns([*added, *guessed], rng)]
    fit, error = known.within(truncation.amplitude, cross, guides)
    truncation.report(error)
    return [backend.convert(core, like) for core in tree.bare_leaves(fit.pieces, children)]


def _features(operand: Cores, shape: topology.Topology) -> Columns:
    """An operand's own points, without the digits that are summed."""
    columns = columns_of(Network(tree.with_leaf_bonds(_merged(operand)), shape, twin=True))
    for step in shape.to_outsides:
        columns[step.target][-1] //= operand[step.node].shape[-2]
    return columns


def _point_by_point(
    a: Cores,
    b: Cores,
    children: Children,
    truncation: Truncation,
    addends: list[Cores],
    rng: np.random.Generator,
) -> tuple[Cores, float]:
    """The cores, and their error in units of what is accepted."""
    like, (a, b) = a[0], map(backend.on_host, (a, b))
    guides = [_features(x, topology.tree(children)) for x in (a, b)]
    term = _product(a, b, children, twin=True)
    cores, miss = like_floating_point(term, truncation, rng, addends, guides)
    return [backend.convert(core, like) for core in cores], miss


def summed_product(
    a: Cores,
    b: Cores,
    children: Children,
    truncation: Truncation,
    addends: list[Cores],
    guesses: list[Cores],
    method: str,
    seed: int,
) -> Cores:
    """The product plus the ``addends``, which like the ``guesses`` are ordinary trees."""
    entries = max(
        math.prod(x.shape) * math.prod(y.shape) // (x.shape[-3] * x.shape[-2] ** 2)
        for x, y in zip(a, b)
    )
    (a, first), (b, second) = _rescaled(a, children), _rescaled(b, children)
    a, rng = exact.with_exponent(a, first + second, -1), np.random.default_rng(seed)

    def whole(allowed: Truncation) -> Cores:
        return tree.round_sum([exact_product(a, b), *addends], children, allowed)

    def floating() -> Cores:
        allowed = truncation.widened(None)
        cores, miss = _point_by_point(a, b, children, allowed, addends, rng)
        if miss > 1 and entries <= _LARGEST_UNROUNDED:
            return whole(allowed)
        known.warn_of_lost_digits("this product", miss if miss > 1 else 0.0)
        return cores

    def in_norm() -> Cores:
        allowed = truncation.by_a_norm()
        if isinstance(allowed, LargestError):
            return _by_cross(a, b, children, allowed, addends, guesses, rng)
        inner = replace(allowed.before_a_sum(), promised=None) if addends else allowed
        cores = sketched(a, b, children, inner, rng)
        return tree.round_sum([cores, *addends], children, allowed) if addends else cores

    small = entries <= (_FLOATING_ENTRIES if isinstance(truncation, Pointwise) else _EXACT_ENTRIES)
    if method == "exact" or small or keeps_everything([*a, *b], truncation):
        return whole(truncation)
    dims = [core.shape[-3] for core in a]
    return floating_if_it_fits(feasible(truncation, a[0], dims), floating, in_norm)
