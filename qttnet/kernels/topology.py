"""The order in which a sweep visits a chain or a tree. A chain is the tree without branches.

Node n holds a core [child bonds …, site, parent bond], and a leaf has one child bond of size 1,
like the first core of a chain. An edge is named by its lower node, and has two *sides*: the
branch below it, and all the rest. A step takes what is known of the sides that meet at a node,
and gives the side behind the node's remaining edge:

    sources ──▶ (node) ──▶ target  ┊  opposite
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

Children = Sequence[Sequence[int]]

# The side that holds no site, beyond a leaf or the root. It indexes the end of a list of sides.
NOTHING = -1


class Step(NamedTuple):
    """``order`` permutes the node's core to [source bonds …, site, target bond]."""

    node: int
    sources: tuple[int, ...]
    target: int
    opposite: int
    order: tuple[int, ...]


class Topology:
    """Sides 0 … n − 1 are the branches, and side n + e is what lies outside branch e."""

    def __init__(self, children: Children) -> None:
        self.children, self.size = children, len(children)
        self.is_path = all(len(below) <= 1 for below in children)

    def _outside(self, edge: int) -> int:
        return NOTHING if edge == self.size - 1 else self.size + edge

    @cached_property
    def upward(self) -> list[Step]:
        """From the leaves to the root, whose step closes the network."""
        return [
            Step(n, sources, n, self._outside(n), tuple(range(len(sources) + 2)))
            for n, sources in enumerate(tuple(below) or (NOTHING,) for below in self.children)
        ]

    @cached_property
    def downward(self) -> list[Step]:
        """From the root across every edge. A branch's siblings must be known from below."""
        steps = []
        for n, below in reversed(list(enumerate(self.children))):
            for leg, child in enumerate(below):
                others = [k for k in range(len(below)) if k != leg]
                sources = (self._outside(n), *(below[k] for k in others))
                order = (len(below) + 1, *others, len(below), leg)
                steps.append(Step(n, sources, self.size + child, child, order))
        return steps

    @cached_property
    def to_outsides(self) -> list[Step]:
        """The steps that reach every outside from nothing. A path needs no branch for that."""
        return self.downward if self.is_path else self.upward[:-1] + self.downward

    def points_outside(self, dims: Sequence[int]) -> list[int]:
        """For each edge, how many choices the sites outside its branch have."""
        inside: list[int] = []
        for dim, below in zip(dims, self.children):
            inside.append(dim * math.prod(inside[child] for child in below))
        return [inside[-1] // count for count in inside]

    def sides(self, nothing: object) -> list:
        """An empty list with a place for each side."""
        return [None] * (2 * self.size) + [nothing]


_cached = lru_cache(maxsize=256)(Topology)


def tree(children: Children) -> Topology:
    """The topology in which node n has ``children[n]``, made once for each shape."""
    return _cached(tuple(map(tuple, children)))


@lru_cache(maxsize=256)
def path(length: int) -> Topology:
    """The topology of a chain of so many sites."""
    return tree([(n - 1,) if n else () for n in range(length)])
