"""Where the labelled digits of a tree sit, and the tensors of a network under such labels."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import networkx as nx

from qttnet.kernels.chain import Chain, Label, Site
from qttnet.kernels.linalg.backend import Array, Cores

# An array with a label for each dimension. A bond is a label that two tensors share.
Tensor = tuple[Array, list[Label]]


@dataclass
class Shape:
    """Nodes are numbered as in `Topology`, so a parent's number is above its children's."""

    sites: Sequence[Site]
    parents: Sequence[int]
    radices: Mapping[Label, int]

    @cached_property
    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self.sites]
        for n, parent in enumerate(self.parents):
            children[parent].append(n)
        return children

    @cached_property
    def home(self) -> dict[Label, int]:
        return {label: n for n, site in enumerate(self.sites) for label in site}

    @cached_property
    def graph(self) -> nx.Graph:
        graph = nx.empty_graph(len(self.sites))
        graph.add_edges_from(enumerate(self.parents))
        return graph

    def dim(self, n: int) -> int:
        return math.prod(self.radices[label] for label in self.sites[n])

    def route(self, start: int, end: int) -> list[int]:
        """The nodes from one to another, both included."""
        rising, falling = [], []  # type: ignore[var-annotated]
        while start != end:
            (rising if start < end else falling).append(min(start, end))
            start, end = (self.parents[start], end) if start < end else (start, self.parents[end])
        return [*rising, start, *falling[::-1]]

    def places_in(self, other: Shape) -> list[int]:
        """For each node, the node of ``other`` that best stands for it, by the digits
        they share.
        """
        anchors = {
            n: other.home[label]
            for n, site in enumerate(self.sites)
            for label in site[::-1]
            if label in other.home
        }

        def place(n: int) -> int:
            if n in anchors or not anchors:
                return anchors.get(n, 0)
            nearest: dict[int, int] = {}
            for end, path in nx.single_source_shortest_path(self.graph, n).items():
                if end in anchors:
                    nearest.setdefault(path[1], anchors[end])
            ends = list(nearest.values())[:3]
            # Three routes meet at the lowest of their highest points.
            tops = (max(other.route(*pair)) for pair in combinations(ends, 2))
            return min(tops) if len(ends) == 3 else ends[0]

        return [place(n) for n in range(len(self.sites))]

    def tensors(self, cores: Cores, name: Hashable = "bond") -> list[Tensor]:
        """The cores with one dimension for each digit, and without the bonds at the ends."""
        found = []
        for n, (core, site, below) in enumerate(zip(cores, self.sites, self.children)):
            edges = [n] * (n < len(self.parents))
            digits = map(self.radices.__getitem__, site)
            sizes = (*core.shape[: len(below)], *digits, *[-1] * len(edges))
            labels = [*((name, c) for c in below), *site, *((name, e) for e in edges)]
            found.append((core.reshape(sizes), labels))
        return found


def path_of(chain: Chain) -> tuple[Cores, Shape]:
    """A chain as the tree without branches."""
    shape = Shape(chain.sites, range(1, len(chain.sites)), chain.radices)
    return chain.cores, shape
