"""A product of two chains that sums over some digits, as a term of a cross sweep.

Its state at a point is a matrix E[a, b] over the two operands' bonds. While the sums behind it
have only s terms, and s is below the bonds, it is kept as two thin factors instead:

    dense: [layer, point, a · b]        thin: [layer, point, s, a + b],  E = Uᵀ V
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qttnet.kernels.cross import states
from qttnet.kernels.cross.pivot_sets import PivotSets
from qttnet.kernels.cross.states import Picks
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.plans import cheapest_first
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.topology import NOTHING, Step, Topology

# Up to this many numbers, it is faster to carry every value of a site and then pick.
_SMALL_STATES = 2**17
_ENTRIES_PER_BATCH = 2**22
_LARGEST_FUSED_SITE, _LARGEST_FUSED_SUM = 8, 4
# Interpolation magnifies rounding errors, and a few points do not show the largest of them.
_FINEST_IN_SINGLE, _ROUNDING_SHARE = 5e-5, 1 / 100


@dataclass
class Node:
    """Neighbouring pairs, of which exactly one emits.

    The node's value v is that pair's value ``order[v]``, and stands for the sites ``parts``.
    """

    pairs: list[Pair] = field(default_factory=list)
    parts: tuple[int, ...] = ()
    order: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """How many values its sites have together."""
        return math.prod(self.parts)


def _fused(pairs: Sequence[Pair]) -> Node:
    """One pair for the whole run. That saves the wide bonds within a length scale."""
    operands = []
    for cores in ([x.a for x in pairs if x.a is not None], [x.b for x in pairs if x.b is not None]):
        block = cores[0]
        for core in cores[1:]:
            block = np.tensordot(block, core, 1).transpose(0, 1, 4, 2, 5, 3, 6, 7)
            block = block.reshape(
                len(block), *np.multiply(block.shape[1:7:2], block.shape[2:7:2]), -1
            )
        operands.append(block)
    shapes = np.array([pair.shape for pair in pairs])
    natural = np.arange(shapes.prod()).reshape(shapes.T.ravel())
    order = natural.transpose(np.arange(shapes.size).reshape(3, -1).T.ravel()).ravel()
    parts = tuple(pair.dim for pair in pairs if pair.emits)
    return Node([Pair(operands[0], operands[1], 0, True)], parts, order)


def nodes_of(pairs: Sequence[Pair], axes: Sequence[set[int]]) -> list[Node]:
    """``axes`` are those whose digits each pair emits. A run without a repeat is one scale."""
    runs: list[list[Pair]] = [[]]
    seen: set[int] = set()
    for pair, own in zip(pairs, axes):
        run = [*runs[-1], pair]
        if (
            seen & own
            or math.prod(x.dim for x in run) > _LARGEST_FUSED_SITE
            or math.prod(x.like.shape[3] for x in run) > _LARGEST_FUSED_SUM
        ):
            runs, seen = [*runs, []], set()
        runs[-1].append(pair)
        seen |= own
    nodes, waiting = [], []
    for run in runs:
        summed = any(x.like.shape[3] > 1 for x in run)
        if summed and sum(x.emits for x in run) > 1 and all(x.probe is None for x in run):
            found = [_fused(run)]
        else:
            found = [Node([x], (x.dim,) * x.emits) for x in run]
        for node in found:
            waiting += node.pairs
            if node.parts:
                nodes.append(Node(waiting, node.parts, node.order))
                waiting = []
    nodes[-1].pairs += waiting
    return nodes


def _dense(state: np.ndarray, bond: int) -> np.ndarray:
    """[point, a, b] from one layer of a state whose first bond is ``bond``."""
    if state.ndim == 2:
        return state.reshape(len(state), bond, -1)
    return state[:, :, :bond].transpose(0, 2, 1) @ state[:, :, bond:]


def _thin(pair: Pair, state: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`_crossed` for a state that stays two thin factors."""
    (count, terms, _), bond = state.shape, pair.left_bonds[0]
    p, i, j = np.unravel_index(values, pair.shape)
    factors = []
    for factor, core, own in ((state[:, :, :bond], pair.a, i), (state[:, :, bond:], pair.b, j)):
        if core is None:
            factors.append(factor[rows])
            continue
        moved = (factor.reshape(count * terms, -1) @ core.reshape(len(core), -1)).reshape(
            count, terms, *core.shape[1:]
        )
        factors.append(moved[rows, :, p, own].reshape(len(rows), -1, core.shape[4]))
    return np.concatenate(factors, axis=2)


def _by_value(pair: Pair, state: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Value by value, so that no point is carried across a value that it does not take."""
    (k, a, b), (left, right) = state.shape, pair.right_bonds
    p, i, j = np.unravel_index(values, pair.shape)
    first, second, own, other = pair.b, pair.a, j, i
    result = target = np.empty((len(rows), left, right), state.dtype)
    if first is not None and second is not None:
        terms = (("k", "a", "b"), ("a", "i", "c", "x"), ("b", "j", "c", "y"))
        sizes = dict(zip("kabijcxy", (2**20, a, b, *pair.shape[1:], first.shape[3], left, right)))
        if cheapest_first(terms, tuple("kijxy"), sizes) == {0, 1}:
            first, second, own, other = second, first, i, j
            state, target = state.transpose(0, 2, 1), result.transpose(0, 2, 1)
    for shared, digit in {*zip(p.tolist(), own.tolist())}:
        group = ((p == shared) & (own == digit)).nonzero()[0]
        parents, place = np.unique(rows[group], return_inverse=True)
        half = state if len(parents) == k else state[parents]
        if first is not None:
            matrix = first[:, shared, digit].reshape(len(first), -1)
            half = (half.reshape(-1, len(first)) @ matrix).reshape(len(half), -1, first.shape[4])
        for value in np.unique(other[group]).tolist():
            chosen = other[group] == value
            whole = np.array_equal(place[chosen], np.arange(len(half)))
            block = half if whole else half[place[chosen]]
            if second is not None:
                block = (
                    np.ascontiguousarray(second[:, shared, value].reshape(-1, second.shape[4]).T)
                    @ block
                )
            target[group[chosen]] = block
    return result


def _crossed(pair: Pair, state: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """One layer of a state, taken across a pair for the points (row, value)."""
    a, b = pair.right_bonds
    if state.ndim == 3 and pair.probe is None:
        terms = state.shape[1] * pair.like.shape[3]
        if terms * (a + b) <= 1.2 * a * b or terms <= 2:
            return _thin(pair, state, rows, values)
    state = _dense(state, pair.left_bonds[0])
    if pair.probe is not None or len(state) * pair.dim * a * b <= _SMALL_STATES:
        return pair.advance(state)[rows, values].reshape(len(rows), -1)
    return _by_value(pair, state, rows, values).reshape(len(rows), -1)


class SummedProduct:
    """With ``perturbed``, its states also follow its rounding errors."""

    def __init__(self, nodes: Sequence[Node], perturbed: bool = False) -> None:
        self.nodes, self.dims = nodes, [node.dim for node in nodes]
        self._layers = [[node.pairs for node in nodes]]
        if perturbed:
            self._layers.append(
                [[_nudged(x, n) for x in node.pairs] for n, node in enumerate(nodes)]
            )
        self.start = np.ones((len(self._layers), 1, 1, 2), nodes[0].pairs[0].like.dtype)

    def carry(self, step: Step, sources: Sequence[np.ndarray], picks: Picks | None) -> np.ndarray:
        """Across all pairs of a node. A thin state turns dense once that is smaller."""
        node, layers = self.nodes[step.node], []
        if picks is None:
            picks = np.indices((sources[0].shape[1], node.dim)).reshape(2, -1)
        values = picks[1] if node.order is None else node.order[picks[1]]
        for state, layer in zip(sources[0], self._layers):
            rows, pairs = picks[0], layer[step.node]
            # Only the rows that go on are worth a sum.
            if len(used := np.unique(rows)) < len(state):
                state, rows = state[used], np.searchsorted(used, rows)
            for pair in [x.mirrored() for x in pairs[::-1]] if step.order[0] else pairs:
                every = np.arange(len(state))
                state = _crossed(
                    pair, state, *((rows, values) if pair.emits else (every, 0 * every))
                )
            layers.append(state)
        return layers[0][None] if len(layers) == 1 else np.array(layers)

    def unfolded(self, side: int, state: np.ndarray) -> np.ndarray:
        """The state in its dense form."""
        if state.ndim == 3:
            return state
        edge = side % len(self.nodes)
        bond = 1 if side == NOTHING else self.nodes[edge].pairs[-1].right_bonds[0]
        flat = _dense(state.reshape(-1, *state.shape[2:]), bond)
        return flat.reshape(*state.shape[:2], -1)

    def values(self, step: Step, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """At [near point, far point], in double precision."""
        columns = self.unfolded(step.opposite, far)[0].T
        # Thin states are written out in batches, since together they may take gigabytes.
        height = near.shape[1] if near.ndim == 3 else max(_ENTRIES_PER_BATCH // len(columns), 64)
        blocks = [
            self.unfolded(step.target, near[:, top : top + height])[0] @ columns
            for top in range(0, near.shape[1], height)
        ]
        return backend.floating(np.concatenate(blocks))

    def _at_ends_of(self, topology: Topology, pivots: PivotSets) -> np.ndarray:
        """The values at the whole points that the pivots of a path lead to."""
        far, first = self.start, topology.upward[0]
        for step in topology.downward:
            far = self.carry(step, [far], pivots[step.target])
        return self.values(first, self.carry(first, [self.start], None), far)

    def no_finer_than(self, tol: float, topology: Topology, pivots: PivotSets) -> SummedProduct:
        """In single precision, at twice the speed, if the values at ``pivots`` allow it."""
        if tol < _FINEST_IN_SINGLE:
            return self
        single = SummedProduct(
            [Node([x.in_single_precision() for x in n.pairs], n.parts, n.order) for n in self.nodes]
        )
        with np.errstate(all="ignore"):
            true, rounded = (x._at_ends_of(topology, pivots) for x in (self, single))
        harmless = abs(rounded - true).max() < _ROUNDING_SHARE * tol * abs(true).max()
        return single if harmless else self


def _nudged(pair: Pair, salt: int) -> Pair:
    """A pair's perturbed copy."""
    a, b = (
        x if x is None else states.nudged(x, 2 * salt + n) for n, x in enumerate((pair.a, pair.b))
    )
    return Pair(a, b, pair.passing, pair.emits, pair.probe)
