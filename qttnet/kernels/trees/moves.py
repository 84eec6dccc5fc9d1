"""Moving open legs from node to node of a tree.

A leg moves across an edge by splitting it off one tensor, the centre, together with that edge, so
no step handles more than one node's bonds and one leg. That applies an operator chain whatever the
order of its digits, and rebuilds a tree in another shape. There are two ways to keep bonds small:

- Under a ``cutoff`` or ``tol``, all tensors but the centre are bases, and each split truncates.
- By default each split is exact, and now and then the cross sweep rounds the whole network. Only
  that sees the value at each point, and so keeps the digits of small ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain, Label
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import InterpolatingGauge, gauge_for
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.rounding import driver as chains
from qttnet.kernels.rounding import trees
from qttnet.kernels.scales import rescaled
from qttnet.kernels.topology import tree
from qttnet.kernels.trees.shape import Shape, Tensor, path_of
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_ADVICE = "truncate more, or use a tree that keeps the digits which belong together close"
# A singular value decomposition holds about this many arrays of its matrix's size.
_COPIES = 5
# Exact moves may widen bonds to this, or to so many times the widest that a rounding has left.
_CHEAP_BOND, _WIDENING = 32, 4
# Exact moves end at a node of so many numbers, where each rounding would take minutes.
_LARGEST_EXACT_NODE = 2**25


class TooWideError(Exception):
    """Exact moves have made a node too large to round."""


def _matrix(tensor: Tensor, columns: Sequence[Label]) -> tuple[Array, list[Label], list[int]]:
    """The tensor with these legs as its columns, and the labels and sizes of its rows."""
    array, labels = tensor
    rows = [label for label in labels if label not in columns]
    moved = backend.permute(array, [labels.index(label) for label in (*rows, *columns)])
    sizes = list(moved.shape[: len(rows)])
    return moved.reshape(math.prod(sizes), -1), rows, sizes


def _sizes(tensors: Iterable[Tensor]) -> dict[Label, int]:
    return {x: size for array, labels in tensors for x, size in zip(labels, array.shape)}


def _product(a: Tensor, b: Tensor) -> Tensor:
    shared = [label for label in a[1] if label in b[1]]
    (x, first, left), (y, second, right) = _matrix(a, shared), _matrix(b, shared)
    require_memory(_COPIES * len(x) * len(y) * x.itemsize, "a node of this tree", _ADVICE)
    return (x @ y.T).reshape((*left, *right)), first + second


class LooseTree:
    """The branches of a new tree that are ``finished`` hang from the others by an open leg."""

    def __init__(self, cores: Cores, shape: Shape, exponent: int) -> None:
        self.graph, self.exponent, self.centre = shape.graph.copy(), exponent, len(cores) - 1
        self.tensors = dict(enumerate(shape.tensors(cores)))
        self.finished: dict[int, Tensor] = {}

    def _factors(self, matrix: Array, truncate: bool) -> tuple[Array, Array]:
        raise NotImplementedError

    def _prepared(self, op: Cores) -> tuple[Cores, int]:
        """An operator's cores as the moves need them, and the power of two taken out."""
        raise NotImplementedError

    def _may_merge(self, first: int, second: int) -> bool:
        return True

    def _holder(self, label: Label) -> int:
        return next(n for n, (_, labels) in self.tensors.items() if label in labels)

    def _take_in(self, tensor: Tensor) -> None:
        array, labels = _product(self.tensors[self.centre], tensor)
        array, exponent = backend.balance(array)
        self.tensors[self.centre], self.exponent = (array, labels), self.exponent + exponent

    def _split_off(self, legs: Sequence[Label], truncate: bool) -> tuple[Tensor, Tensor]:
        """The centre as a basis, and a rest that has ``legs``. A new label joins them."""
        array, labels = centre = self.tensors[self.centre]
        matrix, rows, sizes = _matrix(centre, legs)
        basis, rest = self._factors(matrix, truncate)
        bond, columns = object(), [array.shape[labels.index(leg)] for leg in legs]
        return (
            (basis.reshape(*sizes, -1), [*rows, bond]),
            (rest.reshape(-1, *columns), [bond, *legs]),
        )

    def _walk(self, target: int, carried: Sequence[Label] = ()) -> None:
        for here, there in pairwise(nx.shortest_path(self.graph, self.centre, target)):
            (edge,) = set(self.tensors[here][1]) & set(self.tensors[there][1])
            self.tensors[here], rest = self._split_off([*carried, edge], bool(carried))
            self.centre = there
            self._take_in(rest)

    def _gather(self, legs: Sequence[Label], target: int) -> None:
        for leg in legs:
            if (holder := self._holder(leg)) != target:
                self._walk(holder)
                self._walk(target, [leg])
        self._walk(target)

    def apply(self, op: Chain, homes: dict[Label, int]) -> None:
        """Sum over the digits that the tree shares with ``op``. Its others go to their
        ``homes``.
        """
        cores, exponent = self._prepared(op.cores)
        cores, shape = path_of(op.with_cores(cores))
        self.exponent += exponent
        for n, tensor in enumerate(progress(shape.tensors(cores, "op"), "applying an operator")):
            held = {label for _, labels in self.tensors.values() for label in labels}
            legs = [label for label in tensor[1][::-1] if label in held]
            digits = [label for label in legs if label in shape.home]
            wanted = [homes[label] for label in shape.sites[n] if label in homes]
            self._gather(legs, [*map(self._holder, digits), *wanted, self.centre][0])
            self._take_in(tensor)

    def _shrink(self) -> None:
        """Merge the centre into a neighbour for as long as that stores no more numbers."""
        for neighbour in self.graph[self.centre]:
            (a, first), (b, second) = self.tensors[self.centre], self.tensors[neighbour]
            (edge,) = set(first) & set(second)
            left, right = math.prod(a.shape), math.prod(b.shape)
            smaller = left * right <= (left + right) * a.shape[first.index(edge)] ** 2
            if smaller and self._may_merge(self.centre, neighbour):
                nx.contracted_nodes(
                    self.graph, self.centre, neighbour, self_loops=False, copy=False
                )
                self._take_in(self.tensors.pop(neighbour))
                self._shrink()
                return

    def rebuilt(self, shape: Shape) -> Cores:
        """Cores on a tree that has all the open legs, and maybe more. This uses the tree up."""
        held = {label for _, labels in self.tensors.values() for label in labels}
        tops: dict[int, Label] = {}
        for n, below in enumerate(progress(shape.children[:-1], "rebuilding a tree")):
            if legs := [x for x in (*map(tops.get, below), *shape.sites[n]) if x in held]:
                sizes = _sizes(self.tensors.values())
                self._gather(legs, self._holder(max(legs, key=sizes.__getitem__)))
                others = [x for x in self.tensors[self.centre][1] if x not in legs]
                self.finished[n], self.tensors[self.centre] = self._split_off(others, True)
                tops[n] = self.finished[n][1][-1]
                held.add(tops[n])
                self._shrink()
        for node in list(nx.bfs_tree(self.graph, self.centre))[1:]:
            self._take_in(self.tensors[node])
        self.finished[len(shape.parents)] = self.tensors[self.centre]
        like, sizes, cores = self.tensors[self.centre][0], _sizes(self.finished.values()), []
        for n, below in enumerate(shape.children):
            wanted = [*map(tops.get, below), *shape.sites[n], tops.get(n)]
            tensor = self.finished.get(n, (backend.eye(1, like)[0, 0], []))
            core = _matrix(tensor, [x for x in wanted if x in held])[0]
            core = core.reshape([sizes.get(label, 1) for label in wanted])
            ones = backend.cast(np.ones([*map(shape.radices.__getitem__, shape.sites[n]), 1]), like)
            cores.append((core * ones).reshape(*core.shape[: len(below)] or [1], shape.dim(n), -1))
        return exact.with_exponent(cores, self.exponent, -1)


class GaugedTree(LooseTree):
    """``step`` is the truncation of each move."""

    def __init__(self, cores: Cores, shape: Shape, step: Truncation) -> None:
        self.gauge = gauge_for(step)
        cores, exponent = trees.canonical(cores, shape.children, self.gauge.split)
        super().__init__(cores, shape, exponent)

    def _factors(self, matrix: Array, truncate: bool) -> tuple[Array, Array]:
        if isinstance(self.gauge, InterpolatingGauge):
            self.gauge.peak = 0.0
        return (self.gauge.truncate if truncate else self.gauge.split)(matrix)

    def _prepared(self, op: Cores) -> tuple[Cores, int]:
        mirrored, exponent = chains.canonical(exact.mirror(op), self.gauge.split)
        return exact.mirror(mirrored), exponent


class FloatingTree(LooseTree):
    """``rounding`` is applied to the whole network before a bond would grow too wide.

    A node of more than ``largest`` numbers ends the work.
    """

    def __init__(
        self, cores: Cores, shape: Shape, rounding: Truncation, largest: int | None = None
    ) -> None:
        cores, exponent = rescaled(cores, tree(shape.children))
        super().__init__(cores, shape, exponent)
        self.rounding, self.largest = rounding, largest or _LARGEST_EXACT_NODE
        self._settle(cores)

    def _settle(self, cores: Cores) -> None:
        self._limit = max(_CHEAP_BOND, _WIDENING * max(exact.bonds(cores), default=1))
        self._widened = False

    def _factors(self, matrix: Array, truncate: bool) -> tuple[Array, Array]:
        return exact.trivial_split(matrix)

    def _prepared(self, op: Cores) -> tuple[Cores, int]:
        return exact.balanced(op)

    def _may_merge(self, first: int, second: int) -> bool:
        """An unrounded bond always looks needless, but a rounding cannot part two digits again."""
        tops = {labels[-1] for _, labels in self.finished.values()}
        return any(
            len(set(self.tensors[n][1]) - tops) == self.graph.degree[n] for n in (first, second)
        )

    def _walk(self, target: int, carried: Sequence[Label] = ()) -> None:
        if carried:
            super()._walk(target, carried)
        self.centre = target

    def _split_off(self, legs: Sequence[Label], truncate: bool) -> tuple[Tensor, Tensor]:
        sizes = _sizes([self.tensors[self.centre]])
        columns = math.prod(sizes[leg] for leg in legs)
        if self._widened and min(columns, math.prod(sizes.values()) // columns) > self._limit:
            self._round()
        self._widened = True
        return super()._split_off(legs, truncate)

    def _take_in(self, tensor: Tensor) -> None:
        own = self.tensors[self.centre]
        sizes = _sizes([own, tensor])
        entries = math.prod(sizes[x] for x in set(own[1]) ^ set(tensor[1]))
        if entries > self.largest and not backend.tracks_gradient([own[0], tensor[0]]):
            raise TooWideError
        super()._take_in(tensor)

    def _round(self) -> None:
        places = [(store, n) for store in (self.tensors, self.finished) for n in store]
        tensors = [store[n] for store, n in places]
        order, children, legs = _rooted(tensors)
        sizes, cores = _sizes(tensors), []
        for n, (bonds, site, top) in zip(order, legs):
            core = _matrix(tensors[n], [*bonds, *site, *top])[0]
            dim = math.prod(sizes[x] for x in site)
            cores.append(core.reshape(*[sizes[x] for x in bonds] or [1], dim, -1))
        cores, exponent = rescaled(cores, tree(children))
        cores = chains.round_cores(cores, self.rounding, children)
        for n, core, (bonds, site, top) in zip(order, cores, legs):
            store, key = places[n]
            shape = (*core.shape[: len(bonds)], *(sizes[x] for x in site), *[-1] * len(top))
            labels, own = [*bonds, *site, *top], tensors[n][1]
            store[key] = backend.permute(core.reshape(shape), [*map(labels.index, own)]), own
        self.exponent += exponent
        self._settle(cores)


def _rooted(
    tensors: Sequence[Tensor],
) -> tuple[list[int], list[list[int]], list[tuple[list[Label], list[Label], list[Label]]]]:
    """An order for the tensors as cores, their children, and their legs down, open and up."""
    graph, seen = nx.empty_graph(len(tensors)), {}  # type: ignore[var-annotated]
    for n, (_, labels) in enumerate(tensors):
        for label in labels:
            if seen.setdefault(label, n) != n:
                graph.add_edge(seen[label], n, label=label)
    order = list(nx.dfs_postorder_nodes(graph, min(graph, key=graph.degree.__getitem__)))
    place, children, legs = {n: k for k, n in enumerate(order)}, [], []
    for n in order:
        around = {place[other]: edge["label"] for other, edge in graph[n].items()}
        children.append(sorted(k for k in around if k < place[n]))
        legs.append(
            (
                [around[k] for k in children[-1]],
                [x for x in tensors[n][1] if x not in around.values()],
                [label for k, label in around.items() if k > place[n]],
            )
        )
    return order, children, legs
