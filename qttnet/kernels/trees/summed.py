"""The product of two networks on one tree, summed over some digits of each node.

An operand's cores are [child bonds …, site, summed, parent bond].
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.cross import known
from qttnet.kernels.cross.allowance import Largest
from qttnet.kernels.cross.columns import picks_of
from qttnet.kernels.cross.guides import joint_columns
from qttnet.kernels.cross.states import Picks
from qttnet.kernels.cross.sweep import Cross
from qttnet.kernels.cross.terms import Network, weighted_sum
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, Truncation
from qttnet.kernels.products.trees import ADVICE, Sketch, exact_product, sketched
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.topology import Children, Step
from qttnet.kernels.trees.placing import without_floating
from qttnet.support.memory import require_memory

_EXACT_ENTRIES, _FLOATING_ENTRIES = 2**14, 2**20
_ENTRIES_PER_BATCH = 2**22
_SCOUTING_WIDTH = 24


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
    """A term of the cross sweep. Its states are [layer, point, bond of a, bond of b]."""

    def __init__(self, a: Cores, b: Cores) -> None:
        self.a, self.b = ([x[None] if x.ndim == 3 else x for x in cores] for cores in (a, b))
        self.start = backend.eye(1, a[0]).reshape(1, 1, 1, 1)

    def _node(self, step: Step) -> tuple[list[Any], int]:
        """Both cores under labels, and how many points fit in one batch."""
        *sources, site, target = step.order
        order = [n + (n > site) for n in sources] + [site, site + 1, target + (target > site)]
        a, b = (backend.permute(cores[step.node], order) for cores in (self.a, self.b))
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
        node, batch = self._node(step)
        (a, _), (b, _) = node
        state = backend.zeros((1, picks.shape[1], a.shape[-1], b.shape[-1]), a)
        for value in np.unique(picks[-1]).tolist():
            fixed = [
                (x[..., value, :, :], [y for y in labels if y != "site"]) for x, labels in node
            ]
            points = np.flatnonzero(picks[-1] == value)
            for part in np.array_split(points, -(-len(points) // batch)):
                inputs = [
                    (source[0, rows[part]], ["p", ("a", n), ("b", n)])
                    for n, (source, rows) in enumerate(zip(sources, picks))
                ]
                state[0, part] = contracted([*inputs, *fixed], ["p", "a", "b"])
        return state

    def unfolded(self, side: int, state: np.ndarray) -> np.ndarray:
        return state.reshape(*state.shape[:2], -1)

    def values(self, step: Step, near: Any, far: np.ndarray) -> np.ndarray:
        if not isinstance(near, _Pending):
            return self.unfolded(0, near)[0] @ self.unfolded(0, far)[0].T
        node, batch = self._node(step)
        inputs = [(x[0], [n, ("a", n), ("b", n)]) for n, x in enumerate(near.sources)]
        legs = [*range(len(inputs)), "site", "p"]
        parts = [
            contracted([*inputs, *node, (far[0, first : first + batch], ["p", "a", "b"])], legs)
            for first in range(0, far.shape[1], batch)
        ]
        return np.concatenate(parts, axis=-1).reshape(near.shape[1], -1)


def total(a: Cores, b: Cores, children: Children) -> Array:
    """The number that is left if every digit is summed."""
    term, shape, exponent = _Product(a, b), topology.tree(children), 0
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
    if method == "exact" or entries <= (
        _FLOATING_ENTRIES if truncation.floating else _EXACT_ENTRIES
    ):
        return tree.round_sum([exact_product(a, b), *addends], children, truncation)
    truncation = without_floating(truncation, math.prod(core.shape[-3] for core in a))
    rng = np.random.default_rng(seed)
    if truncation.tol:
        (a, first), (b, second) = exact.balanced(a), exact.balanced(b)
        a = exact.with_exponent(a, first + second)
        return _by_cross(a, b, children, truncation, addends, guesses, rng)
    inner = replace(truncation.before_a_sum(), promised=None) if addends else truncation
    cores = sketched(a, b, children, inner, rng)
    return tree.round_sum([cores, *addends], children, truncation) if addends else cores
