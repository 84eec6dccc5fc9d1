"""The product of two networks on one tree, summed over some digits of each node.

An operand's cores are [child bonds …, site, summed, parent bond].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.chain import Chain
from qttnet.kernels.cross.driver import interpolate
from qttnet.kernels.cross.global_pivots import joint_pivots, pivots_of
from qttnet.kernels.cross.pivot_sets import PivotSets
from qttnet.kernels.cross.terms import Network, times, weighted_sum
from qttnet.kernels.cross.tolerance import tolerance_for
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import (
    DEFAULT_CAP,
    POINTWISE,
    LargestError,
    Pointwise,
    Truncation,
    TwoNorm,
)
from qttnet.kernels.products.algorithms import Product, multiplied
from qttnet.kernels.products.planner import Sizes, wider_sketch
from qttnet.kernels.products.trees import Sketch, exact_product, node_sizes, sketched
from qttnet.kernels.scales import rescaled
from qttnet.kernels.topology import Children
from qttnet.kernels.trees.bundles import SITE, Bundle, interpolate_bundle
from qttnet.kernels.trees.placing import placed
from qttnet.kernels.trees.shape import Shape, path_of

# The width of the sketch from which a cross takes its first pivots.
_FIRST_SKETCH = 24


def _product(a: Cores, b: Cores, children: Children, perturbed: bool = False) -> Bundle:
    nodes = []
    for n, below in enumerate(children):
        # A bundle has no bonds beyond the leaves and the root.
        edges = [n] * (n < len(a) - 1)
        inside = (slice(None) if below else 0, ..., slice(None) if edges else 0)
        nodes.append(
            [
                (
                    core[inside],
                    [*((side, c) for c in below), SITE, "sum", *((side, e) for e in edges)],
                )
                for side, core in (("a", a[n]), ("b", b[n]))
            ]
        )
    return Bundle(
        nodes, [*([("a", n), ("b", n)] for n in range(len(a) - 1)), []], children, perturbed
    )


def _merged(cores: Cores) -> Cores:
    """An operand as an ordinary tree, whose sites include the summed digits."""
    return [x.reshape(*x.shape[:-3], -1, x.shape[-1]) for x in cores]


def _rescaled(cores: Cores, children: Children) -> tuple[Cores, int]:
    merged, exponent = rescaled(_merged(cores), topology.tree(children))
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


def _features(operand: Cores, shape: topology.Topology) -> PivotSets:
    """An operand's own points, without the digits that are summed."""
    pivots = pivots_of(Network(_merged(operand), shape, perturbed=True))
    for step in shape.to_outsides:
        pivots[step.target][-1] //= operand[step.node].shape[-2]
    return pivots


@dataclass(kw_only=True)
class TreeProduct(Product):
    """The steps from which `algorithms` are made, on a tree."""

    a: Cores
    b: Cores
    children: Children

    def whole(self) -> Cores:
        return exact_product(self.a, self.b)

    def projected(self, accuracy: TwoNorm, fit: bool) -> Cores:
        rng = np.random.default_rng(self.seed)
        return sketched(self.a, self.b, self.children, accuracy, fit, rng)

    def interpolated(
        self, accuracy: LargestError | Pointwise, width: int = 0
    ) -> tuple[Cores, float]:
        shape, rng = topology.tree(self.children), np.random.default_rng(self.seed)
        a, b = backend.on_host(self.a), backend.on_host(self.b)
        addends, guesses = ([*map(backend.on_host, x)] for x in (self.addends, self.guesses))
        floating = isinstance(accuracy, Pointwise)
        if floating and not self.sizes.pointwise:
            pivots = [_features(x, shape) for x in (a, b)]
            pivots += [pivots_of(Network(x, shape)) for x in guesses]
            term = _product(a, b, self.children, perturbed=True)
            return interpolate_bundle(term, accuracy, rng, addends, pivots)
        factors = [_merged(a), _merged(b)] if self.sizes.pointwise else []
        terms = [Network(x, shape, floating, n) for n, x in enumerate([*factors, *addends])]
        if factors:
            expression = times(terms[0], terms[1], terms[2:])
            pivots = [joint_pivots(terms, rng), *(pivots_of(Network(x, shape)) for x in guesses)]
            caps = [
                min(2 * p * q + sum(x[n].shape[-1] for x in addends), accuracy.max_bond or 2**30)
                for n, (p, q) in enumerate(self.sizes.bonds)
            ]
        else:
            # Only a projection can find what the sums have put at single points.
            if width or not guesses:
                guesses.append(
                    Sketch(a, b, self.children, width or _FIRST_SKETCH, rng).projected()[0]
                )
            term = _product(a, b, self.children)
            expression = weighted_sum([1] * (1 + len(terms)), [term, *terms], False)
            pivots = [joint_pivots([*terms, *(Network(x, shape) for x in guesses)], rng)]
            caps = [accuracy.max_bond or DEFAULT_CAP] * len(a)
        goal = (
            accuracy
            if isinstance(accuracy, LargestError)
            else tolerance_for(accuracy, self.like, self.sizes.product_bond)
        )
        give_up = floating and accuracy.max_bond in caps
        fit, error = interpolate(expression, shape, goal, caps, rng, pivots, give_up=give_up)
        known = sum(max(exact.bonds(x), default=1) for x in (*self.addends, *self.guesses))
        most = min(self.sizes.product_bond, max(caps))
        wider = wider_sketch(width or _FIRST_SKETCH, max(fit.bonds, default=1), known, most)
        return self.interpolated(accuracy, wider) if wider and not factors else (fit.pieces, error)


def tree_product(
    a: Cores,
    b: Cores,
    children: Children,
    truncation: Truncation,
    method: str,
    seed: int,
    addends: Sequence[Cores] = (),
    guesses: Sequence[Cores] = (),
) -> Cores:
    """The product plus the ``addends``, which like the ``guesses`` are ordinary trees."""
    flat = backend.common_type([*a, *b])
    (a, first), (b, second) = (_rescaled(x, children) for x in (flat[: len(a)], flat[len(a) :]))
    sizes = Sizes(
        [(x.shape[-1], y.shape[-1]) for x, y in zip(a, b)],
        [core.shape[-3] for core in a],
        max(node_sizes(a, b)),
        pointwise=all(core.shape[-2] == 1 for core in a),
        has_addends=bool(addends),
        numpy=backend.is_numpy(a[0]),
        tracks_gradient=backend.tracks_gradient(flat),
    )
    exponent = first + second
    if addends or (isinstance(truncation, Pointwise) and truncation.floor):
        # These are on the result's own scale.
        a, exponent = exact.with_exponent(a, exponent, -1), 0
    job = TreeProduct(
        a=a,
        b=b,
        children=children,
        sizes=sizes,
        like=a[0],
        seed=seed,
        addends=addends,
        guesses=guesses,
    )
    return exact.with_exponent(multiplied(job, truncation, method), exponent, -1)


def applied_as_a_product(
    op: Chain,
    cores: Cores,
    source: Shape,
    target: Shape,
    truncation: Truncation,
    method: str,
    seed: int,
) -> Cores:
    """`placing.applied` by a method of choice, for two shapes with the same edges."""
    summed = [[x for x in site if x not in target.home] for site in source.sites]
    sites = [(*kept, *more) for kept, more in zip(target.sites, summed)]
    joint = Shape(sites, target.parents, {**source.radices, **target.radices})
    matrices = op.with_cores([backend.convert(core, cores[0]) for core in op.cores])
    a, b = (
        [
            x.reshape(*x.shape[:-2], target.dim(n), -1, x.shape[-1])
            for n, x in enumerate(placed(*operand, joint, POINTWISE))
        ]
        for operand in (path_of(matrices), (cores, source))
    )
    return tree_product(a, b, target.children, truncation, method, seed)
