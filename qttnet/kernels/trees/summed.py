"""The product of two networks on one tree, summed over some digits of each node.

An operand's cores are [child bonds …, site, summed, parent bond].
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.cross import known, states
from qttnet.kernels.cross.allowance import Largest
from qttnet.kernels.cross.columns import Columns, picks_of
from qttnet.kernels.cross.guides import columns_of, columns_of_product, joint_columns
from qttnet.kernels.cross.states import Picks
from qttnet.kernels.cross.sweep import Cross
from qttnet.kernels.cross.terms import Expression, Network, Side, weighted_sum
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, Truncation
from qttnet.kernels.products.trees import ADVICE, Sketch, exact_product, sketched
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.chains import floating_if_it_fits, keeps_everything
from qttnet.kernels.rounding.floating import allowance_for, feasible
from qttnet.kernels.topology import Children, Step
from qttnet.support.memory import require_memory

_EXACT_ENTRIES, _FLOATING_ENTRIES = 2**14, 2**20
_ENTRIES_PER_BATCH = 2**22
_SCOUTING_WIDTH = 24
# A product that fails its check is formed whole, if no node of it is larger.
_LARGEST_UNROUNDED = 2**24


@dataclass
class _Pending:
    """The state of all candidates at a node, of which only the chosen rows are ever computed."""

    term: _Product
    step: Step
    sources: Sequence[np.ndarray]

    @property
    def counts(self) -> tuple[int, ...]:
        return *(state.shape[1] for state in self.sources), self.term.a[self.step.node].shape[-3]

    @property
    def shape(self) -> tuple[int, int]:
        return 1, math.prod(self.counts)

    def __getitem__(self, key: tuple[slice, np.ndarray]) -> np.ndarray:
        return self.term.carry(self.step, self.sources, picks_of(key[1], self.counts))


class _Product:
    """A term of the cross sweep. Its states are [layer, point, bond of a, bond of b].

    With ``twin``, they also follow its rounding errors.
    """

    def __init__(self, a: Cores, b: Cores, twin: bool = False) -> None:
        self.a, self.b = ([x[None] if x.ndim == 3 else x for x in cores] for cores in (a, b))
        self._layers = [(self.a, self.b)]
        if twin:
            nudged = [states.nudged(x, n) for n, x in enumerate([*self.a, *self.b])]
            self._layers.append((nudged[: len(a)], nudged[len(a) :]))
        self.start = backend.cast(np.ones((1 + twin, 1, 1, 1)), a[0])

    def _node(self, step: Step, layer: int = 0) -> tuple[list[Any], int]:
        """Both cores under labels, and how many points fit in one batch."""
        *sources, site, target = step.order
        order = [n + (n > site) for n in sources] + [site, site + 1, target + (target > site)]
        a, b = (backend.permute(cores[step.node], order) for cores in self._layers[layer])
        entries = min(
            math.prod(x.shape) * max(y.shape) // min(x.shape[0], x.shape[-1])
            for x, y in ((a, b), (b, a))
        )
        require_memory(4 * entries * a.itemsize, "a node of this product of trees", ADVICE)
        terms = [
            (x, [*((side, n) for n in range(len(sources))), "site", "sum", side])
            for side, x in (("a", a), ("b", b))
        ]
        return terms, max(_ENTRIES_PER_BATCH // entries, 1)

    def carry(self, step: Step, sources: Sequence[np.ndarray], picks: Picks | None) -> Any:
        if picks is None:
            return _Pending(self, step, sources)
        nodes = [self._node(step, layer) for layer in range(len(self._layers))]
        (a, _), (b, _) = nodes[0][0]
        state = backend.zeros((len(nodes), picks.shape[1], a.shape[-1], b.shape[-1]), a)
        for (layer, (node, batch)), value in product(enumerate(nodes), set(picks[-1].tolist())):
            fixed = [
                (x[..., value, :, :], [y for y in labels if y != "site"]) for x, labels in node
            ]
            points = np.flatnonzero(picks[-1] == value)
            for part in np.array_split(points, -(-len(points) // batch)):
                inputs = [
                    (source[layer, rows[part]], ["p", ("a", n), ("b", n)])
                    for n, (source, rows) in enumerate(zip(sources, picks))
                ]
                state[layer, part] = contracted([*inputs, *fixed], ["p", "a", "b"])
        return state

    def unfolded(self, side: int, state: Any) -> np.ndarray:
        """Of all candidates at once, there is room only for some random mixtures."""
        if not isinstance(state, _Pending):
            return state.reshape(*state.shape[:2], -1)
        nodes = [self._node(state.step, layer) for layer in range(len(self._layers))]
        bonds = [x.shape[-1] for x, _ in nodes[0][0]]
        count, width = math.prod(bonds), max(bonds) + _SCOUTING_WIDTH
        rng = np.random.default_rng(side)
        mixtures = np.eye(count) if count <= width else rng.standard_normal((width, count))
        far = backend.cast(mixtures.reshape(-1, *bonds), self.start)
        return np.array(
            [_closed(*node, [x[n] for x in state.sources], far) for n, node in enumerate(nodes)]
        )

    def values(self, step: Step, near: Any, far: np.ndarray) -> np.ndarray:
        if not isinstance(near, _Pending):
            return self.unfolded(0, near)[0] @ self.unfolded(0, far)[0].T
        return _closed(*self._node(step), [x[0] for x in near.sources], far[0])

    def magnitudes(self, step: Step, near: Any, far: np.ndarray) -> np.ndarray:
        """The size of the numbers from which the `values` were computed."""
        if not isinstance(near, _Pending):
            return states.magnitudes_between(self.unfolded(0, near), self.unfolded(0, far))
        node, batch = self._node(step)
        node, sides = [(abs(x), labels) for x, labels in node], [*near.sources, far]
        sizes: Any = 0
        for n, side in enumerate(sides):
            parts = [abs(x[0]) for x in sides]
            parts[n] = states.magnitudes(side)
            sizes = sizes + _closed(node, batch, parts[:-1], parts[-1])
        return sizes


def _closed(
    node: list[Any], batch: int, sources: Sequence[np.ndarray], far: np.ndarray
) -> np.ndarray:
    """[candidate, far point], from one layer of the states on all sides of a node."""
    inputs = [(x, [n, ("a", n), ("b", n)]) for n, x in enumerate(sources)]
    legs = [*range(len(inputs)), "site", "p"]
    parts = [
        contracted([*inputs, *node, (far[first : first + batch], ["p", "a", "b"])], legs)
        for first in range(0, len(far), batch)
    ]
    return np.concatenate(parts, axis=-1).reshape(-1, len(far))


class _FollowedSum(Expression):
    """A product plus networks, all with twins. The product's states are never written out."""

    def __init__(self, product: _Product, addends: Sequence[Network]) -> None:
        super().__init__([product, *addends])
        self.product = product

    def between(self, step: Step, near: Side, far: Side) -> tuple[np.ndarray, np.ndarray]:
        values = self.product.values(step, near[0], far[0])
        sizes = self.product.magnitudes(step, near[0], far[0])
        for x, y in zip(near[1:], far[1:]):
            values, sizes = values + x[0] @ y[0].T, sizes + states.magnitudes_between(x, y)
        return values, sizes


def _merged(cores: Cores) -> Cores:
    """An operand as an ordinary tree, whose sites include the summed digits."""
    return [x.reshape(*x.shape[:-3], -1, x.shape[-1]) for x in cores]


def _rescaled(cores: Cores, children: Children) -> tuple[Cores, int]:
    merged, exponent = tree.rescaled(_merged(cores), children)
    return [x.reshape(core.shape) for x, core in zip(merged, cores)], exponent


def total(a: Cores, b: Cores, children: Children) -> Array:
    """The number that is left if every digit is summed."""
    (a, first), (b, second) = _rescaled(a, children), _rescaled(b, children)
    term, shape, exponent = _Product(a, b), topology.tree(children), first + second
    sides = shape.sides(term.start)
    for step in shape.upward:
        sources = [sides[side] for side in step.sources]
        state = term.carry(step, sources, np.zeros((len(sources) + 1, 1), np.int64))
        sides[step.target], power = backend.balance(state)
        exponent += power
    return backend.times_power_of_two(sides[len(a) - 1][0, 0, 0, 0], exponent)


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
    expression = weighted_sum([1] * (1 + len(added)), [_Product(a, b), *added], False)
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


def _like_floating_point(
    a: Cores,
    b: Cores,
    children: Children,
    truncation: Truncation,
    addends: list[Cores],
    rng: np.random.Generator,
) -> tuple[Cores, float]:
    """The cores, and their error in units of what is accepted."""
    like, shape, dims = a[0], topology.tree(children), [core.shape[-3] for core in a]
    a, b = backend.on_host(a), backend.on_host(b)
    term = _Product(a, b, twin=True)
    added = [
        Network(tree.with_leaf_bonds(backend.on_host(cores)), shape, True, salt)
        for salt, cores in enumerate(addends, 2)
    ]
    bond = max(x.shape[-1] * y.shape[-1] for x, y in zip(a, b))
    guides = [
        columns_of_product(term, shape, dims, bond, rng),
        *(_features(x, shape) for x in (a, b)),
        *map(columns_of, added),
    ]
    # No bond of the sum is above that of its terms together, so the rest would be noise.
    cap = (bond + sum(max(exact.bonds(x), default=1) for x in addends)) * 5 // 4 + 4
    allowance = allowance_for(truncation, like, bond)
    cross = Cross(_FollowedSum(term, added), shape, dims, allowance, cap, rng)
    fit, miss = known.like_floating_point(cross, guides, "product")
    return [backend.convert(core, like) for core in tree.bare_leaves(fit.pieces, children)], miss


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
        cores, miss = _like_floating_point(a, b, children, allowed, addends, rng)
        if miss > 1 and entries <= _LARGEST_UNROUNDED:
            return whole(allowed)
        known.warn_of_lost_digits("this product", miss if miss > 1 else 0.0)
        return cores

    def in_norm() -> Cores:
        allowed = replace(truncation, floating=False)
        if allowed.tol:
            return _by_cross(a, b, children, allowed, addends, guesses, rng)
        inner = replace(allowed.before_a_sum(), promised=None) if addends else allowed
        cores = sketched(a, b, children, inner, rng)
        return tree.round_sum([cores, *addends], children, allowed) if addends else cores

    small = entries <= (_FLOATING_ENTRIES if truncation.floating else _EXACT_ENTRIES)
    if method == "exact" or small or keeps_everything([*a, *b], truncation):
        return whole(truncation)
    dims = [core.shape[-3] for core in a]
    return floating_if_it_fits(feasible(truncation, a[0], dims), floating, in_norm)
