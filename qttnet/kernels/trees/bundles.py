"""A network that lies along a tree with several bonds on each edge, as a term of the cross sweep.

That is a product of two trees, or a network that is threaded onto another tree. Its cores would
be as large as the product of all bonds at a node. A state has only those of one edge:

    [layer, point, bond, bond, …]
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.chain import Label
from qttnet.kernels.cross import states, thresholds
from qttnet.kernels.cross.driver import interpolate
from qttnet.kernels.cross.global_pivots import pivots_of, sketched_pivots
from qttnet.kernels.cross.pivot_sets import PivotSets, picks_of
from qttnet.kernels.cross.states import Picks
from qttnet.kernels.cross.terms import Expression, Network, Side
from qttnet.kernels.cross.tolerance import tolerance_for
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products.trees import ADVICE
from qttnet.kernels.topology import NOTHING, Children, Step
from qttnet.kernels.trees.shape import Tensor
from qttnet.support.memory import require_memory

# The label of a node's site. Any number of its tensors may have it.
SITE = "site"
_ENTRIES_PER_BATCH = 2**22
_OVERSAMPLING = 24
# Below the promised 1e-9, since the points of a check fall short of the largest error.
_ACCEPTED = 3e-10


@dataclass
class _Pending:
    """The state of all candidates at a node, of which only the chosen rows are ever computed."""

    term: Bundle
    step: Step
    sources: Sequence[np.ndarray]

    @property
    def counts(self) -> tuple[int, ...]:
        """How many points each source has, and how many values the site."""
        return *(state.shape[1] for state in self.sources), self.term.dims[self.step.node]

    @property
    def shape(self) -> tuple[int, int]:
        """The first two dimensions that the state would have."""
        return 1, math.prod(self.counts)

    def __getitem__(self, key: tuple[slice, np.ndarray]) -> np.ndarray:
        """``state[:, rows]``, computed now."""
        return self.term.carry(self.step, self.sources, picks_of(key[1], self.counts))


class Bundle:
    """``nodes`` lists the tensors at each node, and ``edges`` the bonds that go to its parent.

    With ``perturbed``, its states also follow its rounding errors.
    """

    def __init__(
        self,
        nodes: Sequence[Sequence[Tensor]],
        edges: Sequence[Sequence[Label]],
        children: Children,
        perturbed: bool = False,
    ) -> None:
        self.edges, self.topology, self._layers = edges, topology.tree(children), [nodes]
        self.dims = [next(a.shape[x.index(SITE)] for a, x in node if SITE in x) for node in nodes]
        self.sizes = {x: n for node in nodes for a, legs in node for x, n in zip(legs, a.shape)}
        if perturbed:
            self._layers.append(
                [
                    [(states.nudged(a, 7 * n + k), legs) for k, (a, legs) in enumerate(node)]
                    for n, node in enumerate(nodes)
                ]
            )
        self.start = backend.cast(np.ones((1 + perturbed, 1)), nodes[0][0][0])

    @property
    def sweep_entries(self) -> int:
        """About how many numbers a sweep holds: the states of both sides of every edge."""
        shapes = [*map(self._shape, range(len(self.edges)))]
        points = 2 * (max(size for shape in shapes for size in (1, *shape)) + _OVERSAMPLING)
        return 2 * len(self._layers) * points * sum(map(math.prod, shapes))

    def _bonds(self, side: int) -> Sequence[Label]:
        """The labels of the bonds on a side's edge."""
        return () if side == NOTHING else self.edges[side % len(self.edges)]

    def _shape(self, side: int) -> list[int]:
        """The sizes of those bonds."""
        return [self.sizes[x] for x in self._bonds(side)]

    def _batch(self, step: Step) -> int:
        """How many points may cross a node at once."""
        entries = 2 * max(
            *(math.prod(array.shape) for array, _ in self._layers[0][step.node]),
            *(math.prod(self._shape(side)) for side in (*step.sources, step.target)),
        )
        require_memory(4 * entries * self.start.itemsize, "a node of this tree", ADVICE)
        return max(_ENTRIES_PER_BATCH // entries, 1)

    def carry(self, step: Step, sources: Sequence[np.ndarray], picks: Picks | None) -> Any:
        """The state at the picked points. That of all candidates is left pending."""
        if picks is None:
            return _Pending(self, step, sources)
        shape, batch = (len(self._layers), picks.shape[1]), self._batch(step)
        state = backend.zeros((*shape, *self._shape(step.target)), self.start)
        for (layer, nodes), value in product(enumerate(self._layers), set(picks[-1].tolist())):
            fixed = [
                (a[(slice(None),) * x.index(SITE) + (value,)], [y for y in x if y != SITE])
                if SITE in x
                else (a, x)
                for a, x in nodes[step.node]
            ]
            points = np.flatnonzero(picks[-1] == value)
            for part in np.array_split(points, -(-len(points) // batch)):
                inputs = [
                    (source[layer, rows[part]], ["point", *self._bonds(side)])
                    for side, source, rows in zip(step.sources, sources, picks)
                ]
                output = ["point", *self._bonds(step.target)]
                state[layer, part] = contracted([*inputs, *fixed], output)
        return state

    def _closed(
        self, step: Step, node: Sequence[Tensor], sources: Sequence[np.ndarray], far: np.ndarray
    ) -> np.ndarray:
        """[candidate, far point], from one layer of the states on all sides of a node."""
        inputs = [(x, [n, *self._bonds(step.sources[n])]) for n, x in enumerate(sources)]
        legs, bonds = [*range(len(inputs)), SITE, "point"], ["point", *self._bonds(step.target)]
        parts = [
            contracted([*inputs, *node, (part, bonds)], legs)
            for part in np.array_split(far, -(-len(far) // self._batch(step)))
        ]
        return np.concatenate(parts, axis=-1).reshape(-1, len(far))

    def _absolute(self, step: Step) -> list[Tensor]:
        """The node's tensors by their magnitudes."""
        return [(abs(array), labels) for array, labels in self._layers[0][step.node]]

    def _mixtures(self, near: _Pending) -> np.ndarray:
        """Random far states, which weigh each component by its own size, however small."""
        step, shape = near.step, self._shape(near.step.target)
        count, width = math.prod(shape), max(shape, default=1) + _OVERSAMPLING
        if count <= width:
            return np.eye(count).reshape(count, *shape)
        peaks = [(abs(x[0]).max(0), self._bonds(n)) for n, x in zip(step.sources, near.sources)]
        sizes = contracted([*peaks, *self._absolute(step)], self._bonds(step.target))
        weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-300)
        return np.random.default_rng(step.target).standard_normal((width, *shape)) * weights

    def unfolded(self, side: int, state: Any) -> np.ndarray:
        """Of all candidates at once, there is room only for some random mixtures."""
        if not isinstance(state, _Pending):
            return state.reshape(*state.shape[:2], -1)
        step, far = state.step, backend.cast(self._mixtures(state), self.start)
        return np.array(
            [
                self._closed(step, nodes[step.node], [x[n] for x in state.sources], far)
                for n, nodes in enumerate(self._layers)
            ]
        )

    def values(self, step: Step, near: Any, far: np.ndarray) -> np.ndarray:
        """At [near point, far point]. A pending side is contracted from the far one."""
        if not isinstance(near, _Pending):
            return self.unfolded(0, near)[0] @ self.unfolded(0, far)[0].T
        return self._closed(step, self._layers[0][step.node], [x[0] for x in near.sources], far[0])

    def magnitudes(self, step: Step, near: Any, far: np.ndarray) -> np.ndarray:
        """The size of the numbers from which the `values` were computed."""
        if not isinstance(near, _Pending):
            return states.magnitudes_between(self.unfolded(0, near), self.unfolded(0, far))
        node, sides = self._absolute(step), [*near.sources, far]
        sizes: Any = 0
        for n, side in enumerate(sides):
            parts = [states.magnitudes(side) if k == n else abs(x[0]) for k, x in enumerate(sides)]
            sizes = sizes + self._closed(step, node, parts[:-1], parts[-1])
        return sizes


class _FollowedSum(Expression):
    """A bundle plus networks, all perturbed. The bundle's states are never written out."""

    def __init__(self, bundle: Bundle, addends: Sequence[Network]) -> None:
        super().__init__([bundle, *addends])
        self.bundle = bundle

    def between(self, step: Step, near: Side, far: Side) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the size of the numbers that they were computed from."""
        values = self.bundle.values(step, near[0], far[0])
        sizes = self.bundle.magnitudes(step, near[0], far[0])
        for x, y in zip(near[1:], far[1:]):
            values, sizes = values + x[0] @ y[0].T, sizes + states.magnitudes_between(x, y)
        return values, sizes


def interpolate_bundle(
    bundle: Bundle,
    truncation: Truncation,
    rng: np.random.Generator,
    addends: Sequence[Cores] = (),
    global_pivots: Sequence[PivotSets] = (),
    precision: float = 0.0,
) -> tuple[Cores, float]:
    """A tree for a perturbed bundle plus ``addends``, and its error over what is accepted.

    A ``precision`` lets each bond add more than usual, while their total is checked as strictly.
    """
    shape = bundle.topology
    added = [
        Network(backend.on_host(cores), shape, True, salt) for salt, cores in enumerate(addends, 2)
    ]
    bond = max(math.prod(bundle.sizes[x] for x in edge) for edge in bundle.edges)
    require_memory(bundle.sweep_entries * bundle.start.itemsize, "a sweep of this tree", ADVICE)
    sketched = sketched_pivots(bundle, shape, bond, rng)
    # No bond of the sum is above that of its terms together, so the rest would be noise.
    cap = (bond + sum(max(exact.bonds(x), default=1) for x in addends)) * 5 // 4 + 4
    cap = min(cap, truncation.max_bond or cap)
    tolerance = tolerance_for(truncation, bundle.start, bond)
    slack = thresholds.SLACK
    if precision > tolerance.precision:
        tolerance.precision, slack = precision, _ACCEPTED / precision
    pivots, expression = (
        [sketched, *global_pivots, *map(pivots_of, added)],
        _FollowedSum(bundle, added),
    )
    fit, miss = interpolate(
        expression,
        shape,
        tolerance,
        cap,
        rng,
        pivots,
        slack=slack,
        give_up=cap == truncation.max_bond,
    )
    return fit.pieces, miss
