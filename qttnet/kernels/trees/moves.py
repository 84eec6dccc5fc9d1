"""Moving open legs from node to node of a tree, truncating at each step.

All tensors but one, the centre, are bases. A leg moves across an edge by splitting it off the
centre together with that edge, so no step handles more than one node's bonds and one leg. That
applies an operator chain whatever the order of its digits, and rebuilds a tree in another shape.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain, Label
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import InterpolatingGauge, gauge_for
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.rounding import chains, trees
from qttnet.kernels.trees.shape import Shape, Tensor, path_of
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_ADVICE = "truncate more, or use a tree that keeps the digits which belong together close"
# A singular value decomposition holds about this many arrays of its matrix's size.
_COPIES = 5


def _matrix(tensor: Tensor, columns: Sequence[Label]) -> tuple[Array, list[Label], list[int]]:
    """The tensor with these legs as its columns, and the labels and sizes of its rows."""
    array, labels = tensor
    rows = [label for label in labels if label not in columns]
    moved = backend.permute(array, [labels.index(label) for label in (*rows, *columns)])
    sizes = list(moved.shape[: len(rows)])
    return moved.reshape(math.prod(sizes), -1), rows, sizes


def _product(a: Tensor, b: Tensor) -> Tensor:
    shared = [label for label in a[1] if label in b[1]]
    (x, first, left), (y, second, right) = _matrix(a, shared), _matrix(b, shared)
    require_memory(_COPIES * len(x) * len(y) * x.itemsize, "a node of this tree", _ADVICE)
    return (x @ y.T).reshape((*left, *right)), first + second


class LooseTree:
    """``step`` is the truncation of each move."""

    def __init__(self, cores: Cores, shape: Shape, step: Truncation) -> None:
        self.gauge, self.graph = gauge_for(step), shape.graph.copy()
        cores, self.exponent = trees.canonical(cores, shape.children, self.gauge.split)
        self.tensors, self.centre = dict(enumerate(shape.tensors(cores))), len(cores) - 1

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
        if isinstance(self.gauge, InterpolatingGauge):
            self.gauge.peak = 0.0
        basis, rest = (self.gauge.truncate if truncate else self.gauge.split)(matrix)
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
        mirrored, exponent = chains.canonical(exact.mirror(op.cores), self.gauge.split)
        cores, shape = path_of(op.with_cores(exact.mirror(mirrored)))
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
            if left * right <= (left + right) * a.shape[first.index(edge)] ** 2:
                nx.contracted_nodes(
                    self.graph, self.centre, neighbour, self_loops=False, copy=False
                )
                self._take_in(self.tensors.pop(neighbour))
                self._shrink()
                return

    def rebuilt(self, shape: Shape) -> Cores:
        """Cores on a tree that has all the open legs, and maybe more. This uses the tree up."""
        held = {label for _, labels in self.tensors.values() for label in labels}
        like, cores, tops = self.tensors[self.centre][0], [], {}  # type: ignore[var-annotated]
        for n, below in enumerate(progress(shape.children, "rebuilding a tree")):
            wanted = [*(tops.get(child) for child in below), *shape.sites[n]]
            legs = [label for label in wanted if label in held]
            sizes = {
                x: size for a, labels in self.tensors.values() for x, size in zip(labels, a.shape)
            }
            if n == len(shape.parents):
                for node in list(nx.bfs_tree(self.graph, self.centre))[1:]:
                    self._take_in(self.tensors[node])
                core = _matrix(self.tensors[self.centre], legs)[0]
            elif legs:
                self._gather(legs, self._holder(max(legs, key=sizes.__getitem__)))
                others = [x for x in self.tensors[self.centre][1] if x not in legs]
                basis, self.tensors[self.centre] = self._split_off(others, True)
                core, tops[n] = _matrix(basis, [*legs, basis[1][-1]])[0], basis[1][-1]
                held.add(tops[n])
                self._shrink()
            else:
                core = backend.eye(1, like)
            core = core.reshape(*(sizes.get(label, 1) for label in wanted), -1)
            ones = backend.cast(np.ones([*map(shape.radices.__getitem__, shape.sites[n]), 1]), like)
            cores.append((core * ones).reshape(*core.shape[: len(below)], shape.dim(n), -1))
        return exact.with_exponent(cores, self.exponent, -1)
