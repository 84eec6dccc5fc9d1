"""Which bits each node of a tree carries."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import networkx as nx

from qttnet.functions.equations import joint_axes
from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid, Site, checked_axes, parse_site
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels.trees.shape import Shape
from qttnet.support.errors import QTTError
from qttnet.trees.proposal import proposed_graph


def _bits_of(node: Any, attributes: Mapping[str, Any], names: Sequence[str]) -> Site:
    if "bits" in attributes:
        return parse_site(attributes["bits"])
    named = isinstance(node, str) and ("=" in node or node in names)
    first = node[0] if isinstance(node, tuple) and node else None
    return (
        parse_site(node)
        if named or first in names or (isinstance(first, str) and "=" in first)
        else ()
    )


class TreeLayout(Grid):
    """A tree whose nodes carry the bits of some axes.

    A node's bits are its ``bits`` attribute, or else its name, such as ``"x=3"`` or ``("x", 3)``.
    Other nodes only join branches.

    >>> import networkx as nx
    >>> x, y = qt.Axis.interval("x", 2), qt.Axis.interval("y", 1)
    >>> qt.TreeLayout(nx.star_graph(["hub", "x=1", "x=2", "y=1"]), [x, y])
    TreeLayout(x:2^2, y:2^1; 4 nodes, 3 leaves)
    """

    # Nodes are numbered so that each branch is a run that ends with its top, and the root is last.
    _parents: list[int]

    def __init__(self, graph: nx.Graph, axes: Iterable[Axis]) -> None:
        if not isinstance(graph, nx.Graph) or not len(graph):
            raise QTTError(f"graph={graph!r} must be a networkx graph with nodes")
        axes, graph = checked_axes(axes), graph.to_undirected()
        if not nx.is_connected(graph):
            raise QTTError(
                f"graph is in {nx.number_connected_components(graph)} pieces; join them with edges"
            )
        if not nx.is_tree(graph):
            raise QTTError(
                f"graph has the cycle {[edge[0] for edge in nx.find_cycle(graph)]}; "
                "remove one of its edges"
            )
        names = [axis.name for axis in axes]
        bits = {
            node: _bits_of(node, attributes, names) for node, attributes in graph.nodes(data=True)
        }
        Grid(axes, bits.values())
        # The numbering follows from the bits alone, so that equal trees are equal layouts.
        rank = {
            node: max(((d.level, names.index(d.name)) for d in site), default=(0, 0))
            for node, site in bits.items()
        }
        root = max(graph, key=rank.__getitem__)
        parent = nx.dfs_predecessors(graph, root)
        branches: dict[Any, list[list[Any]]] = {node: [] for node in graph}
        for node in nx.dfs_postorder_nodes(graph, root):
            order = [
                x
                for run in sorted(branches[node], key=lambda run: max(map(rank.__getitem__, run)))
                for x in run
            ] + [node]
            if node in parent:
                branches[parent[node]].append(order)
        super().__init__(axes, [bits[node] for node in order])
        self.__dict__["_parents"] = [order.index(parent[node]) for node in order[:-1]]

    @classmethod
    def _of(cls, axes: Iterable[Axis], sites: Iterable[Any], parents: Sequence[int]) -> TreeLayout:
        layout = object.__new__(cls)
        Grid.__init__(layout, axes, sites)
        layout.__dict__["_parents"] = list(parents)
        open_branches: list[int] = []
        for n in range(len(layout.sites)):
            while open_branches and open_branches[-1] == n:
                open_branches.pop()
            open_branches += parents[n : n + 1]
        if open_branches or len(parents) != len(layout.sites) - 1:
            raise QTTError(f"parents={parents} do not describe a tree")
        return layout

    @classmethod
    def comb(cls, *axes: Axis) -> TreeLayout:
        """One tooth per axis. The most significant bits form the spine."""
        axes, graph = checked_axes(axes), nx.Graph()
        nx.add_path(graph, [axis._digits[0] for axis in axes])
        for axis in axes:
            nx.add_path(graph, axis._digits)
        return cls(graph, axes)

    @classmethod
    def binary(cls, *axes: Axis | Layout) -> TreeLayout:
        """A balanced binary tree with the bits as leaves: axis by axis, or in a chain's order."""
        chain, graph = _chain_of(axes, Layout.serial), nx.Graph()

        def grow(low: int, high: int) -> tuple[int, int]:
            graph.add_node((low, high), bits=chain.sites[low] if high - low == 1 else ())
            for half in pairwise((low, (low + high) // 2, high)) if high - low > 1 else ():
                graph.add_edge((low, high), grow(*half))
            return low, high

        grow(0, len(chain.sites))
        return cls(graph, chain.axes)

    @classmethod
    def path(cls, *axes: Axis | Layout) -> TreeLayout:
        """The tree that equals a chain: the given `Layout`, or the axes interleaved."""
        chain = _chain_of(axes, Layout.interleaved)
        return cls._of(chain.axes, chain.sites, range(1, len(chain.sites)))

    @classmethod
    def from_mutual_information(cls, f: Any, max_degree: int = 3) -> TreeLayout:
        """Propose a tree for a `QTT`, by joining the bits that share the most information.

        A rough ``f`` will do. It is a heuristic: compare the stored numbers before relying on it.
        """
        return cls(proposed_graph(f, max_degree), f.layout.axes)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.axes, self.sites, tuple(self._parents)

    @cached_property
    def _shape(self) -> Shape:
        return Shape(self.sites, self._parents, self._radices)

    @property
    def _children(self) -> list[list[int]]:
        return self._shape.children

    @property
    def graph(self) -> nx.Graph:
        """A networkx copy. Node n has ``bits``, and is the site that quimb tags ``I{n}``."""
        graph = nx.Graph()
        graph.add_nodes_from(
            (n, {"bits": list(map(str, site))}) for n, site in enumerate(self.sites)
        )
        graph.add_edges_from(enumerate(self._parents))
        return graph

    def _with_parts(self, axes: list[Axis], sites: list[Site]) -> Any:
        return TreeLayout._of(axes, sites, self._parents)

    @classmethod
    def _pruned(
        cls, graph: nx.Graph, sites: Mapping[Any, Sequence[Any]], axes: Iterable[Axis]
    ) -> TreeLayout:
        """Without the nodes that carry no bit and join fewer than three branches."""
        graph = nx.Graph(graph.edges) if graph.edges else nx.empty_graph(graph.nodes)
        while idle := [n for n in graph if not sites[n] and graph.degree[n] < 3][:1]:
            nx.add_path(graph, list(graph[idle[0]]))
            graph.remove_node(idle[0])
        nx.set_node_attributes(graph, {n: list(sites[n]) for n in graph}, "bits")
        return cls(graph, axes)

    def without(self, *names: str) -> TreeLayout:
        """The tree that is left when these axes are taken out."""
        gone = {self[name].name for name in names}
        sites = {n: [d for d in site if d.name not in gone] for n, site in enumerate(self.sites)}
        return self._pruned(self.graph, sites, [x for x in self.axes if x.name not in gone])

    def _resized(self, axes: Mapping[str, Axis]) -> TreeLayout:
        """With named axes swapped for others of any size. More digits hang from the finest."""
        new, graph = {name: axes.get(name, self[name]) for name in self.names}, self.graph
        sites: dict[Any, Any] = {
            n: [x for d in site for x in new[d.name]._digits[d.level - 1 : d.level]]
            for n, site in enumerate(self.sites)
        }
        for axis in self.axes:
            more = new[axis.name]._digits[len(axis._digits) :]
            nx.add_path(graph, [self._shape.home[axis._digits[-1]], *more])
            sites |= {digit: [digit] for digit in more}
        return self._pruned(graph, sites, new.values())

    def _joined(self, other: TreeLayout) -> TreeLayout:
        """With the axes of ``other`` too. Its branches that have only new bits stay whole."""
        if len(axes := joint_axes([self, other])) == len(self.axes):
            return self
        graph, hung, count = self.graph, other.graph, len(self.sites)
        sites = dict(enumerate(map(list, self.sites)))
        shared = [n for n, site in enumerate(other.sites) if any(d.name in self for d in site)]
        between = {n for end in shared for n in other._shape.route(shared[0], end)}
        places = other._shape.places_in(self._shape)
        nodes = [places[n] if n in between else count + n for n in range(len(other.sites))]
        for node, site in zip(nodes, other.sites):
            sites.setdefault(node, []).extend(d for d in site if d.name not in self)
        graph.add_edges_from((nodes[a], nodes[b]) for a, b in hung.edges if not {a, b} <= between)
        if not shared:
            ends = [x._shape.home[x.axes[0]._digits[0]] for x in (self, other)]
            graph.add_edge(ends[0], nodes[ends[1]])
        return self._pruned(graph, sites, axes)

    def __repr__(self) -> str:
        leaves = sum(degree <= 1 for _, degree in self.graph.degree)
        return f"TreeLayout({self._axes_text}; {len(self.sites)} nodes, {leaves} leaves)"


def _chain_of(arguments: Sequence[Any], style: Callable[..., Layout]) -> Layout:
    return as_layout(arguments[0]) if len(arguments) == 1 else style(*arguments)
