"""Polynomials on panels of an interval, known by their values on Radau nodes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes in (0, 1], the last at the end, and the map from values to Legendre coefficients."""

    nodes: np.ndarray
    series: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        """[point, node], which interpolates."""
        return legendre.legvander(2 * x - 1, len(self.nodes) - 1) @ self.series

    def until(self, x: np.ndarray) -> np.ndarray:
        """[point, node], which integrates from 0 to each point."""
        return legendre.legvander(2 * x - 1, len(self.nodes)) @ self._integrals

    @cached_property
    def _integrals(self) -> np.ndarray:
        return legendre.legint(self.series, lbnd=-1, scl=0.5)

    @cached_property
    def running(self) -> np.ndarray:
        return self.until(self.nodes)

    def tail(self, values: np.ndarray) -> float:
        """The last two coefficients along the second last axis, which estimate the error."""
        return float(abs(self.series[-2:] @ values).max(initial=0))


@cache
def rule(size: int) -> Rule:
    x = np.append(roots_jacobi(size - 1, 1, 0)[0], 1)
    return Rule((x + 1) / 2, np.linalg.inv(legendre.legvander(x, size - 1)))


def inner_nodes(start: float, end: float, size: int) -> np.ndarray:
    """The last node stays just inside, so that a drive that jumps there has its earlier value."""
    nodes = start + (end - start) * rule(size).nodes
    nodes[-1] -= min(1e-12 * end, 1e-4 * (end - start))
    return nodes


@dataclass(frozen=True, eq=False)
class Panels:
    """Panel n runs from ``edges[n]`` to ``edges[n + 1]``, and has ``sizes[n]`` nodes."""

    edges: np.ndarray
    sizes: np.ndarray

    @classmethod
    def uniform(cls, edges: np.ndarray, size: int) -> Panels:
        return cls(np.asarray(edges), np.full(len(edges) - 1, size))

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.sizes))

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.concatenate([[], *map(inner_nodes, self.edges, self.edges[1:], self.sizes)])

    @cached_property
    def weights(self) -> np.ndarray:
        lengths = np.diff(self.edges)
        return np.concatenate([[], *(x * rule(p).running[-1] for x, p in zip(lengths, self.sizes))])

    def located(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's panel, and its place there from 0 to 1."""
        n = np.clip(np.searchsorted(self.edges, points, "right") - 1, 0, len(self.sizes) - 1)
        return n, (points - self.edges[n]) / (self.edges[n + 1] - self.edges[n])

    def until(self, points: np.ndarray) -> np.ndarray:
        """[point, node], which integrates from the start. Later panels' nodes are left out."""
        n, x = self.located(points)
        count = self.offsets[n.max() + 1]
        matrix = self.weights[:count] * (np.arange(count) < self.offsets[n, None])
        for k in np.unique(n):
            own = (self.edges[k + 1] - self.edges[k]) * rule(self.sizes[k]).until(x[n == k])
            matrix[n == k, self.offsets[k] : self.offsets[k + 1]] = own
        return matrix


class Interpolation:
    """From the ``nodes`` of the panels that some ascending points lie in. It gives 0 beyond all."""

    def __init__(self, panels: Panels, points: np.ndarray) -> None:
        self.points, (n, x) = points, panels.located(points)
        used, first, counts = np.unique(n, return_index=True, return_counts=True)
        self.nodes = slice(panels.offsets[used[0]], panels.offsets[used[-1] + 1])
        own = panels.nodes[self.nodes]
        self._is_identity = len(own) == len(points) and np.array_equal(own, points)
        group = np.repeat(np.arange(len(used)), counts)
        self._places = group, np.arange(len(n)) - first[group]
        self._weights = np.zeros((len(used), counts.max(), panels.sizes[used].max()))
        for size in np.unique(panels.sizes[used]):
            chosen = (panels.sizes[n] == size) & (x <= 1)
            where = (*(place[chosen] for place in self._places), slice(size))
            self._weights[where] = rule(size).at(x[chosen])
        sources = panels.offsets[used, None] + np.arange(self._weights.shape[-1])
        self._sources = sources.clip(max=self.nodes.stop - 1) - self.nodes.start

    def __call__(self, values: np.ndarray, axis: int) -> np.ndarray:
        if self._is_identity:
            return values
        gathered = np.ascontiguousarray(np.moveaxis(values, axis, 0)[self._sources], complex)
        # Real weights act on real and imaginary parts alike, at a quarter of the cost.
        found = self._weights @ gathered.reshape(*self._sources.shape, -1).view(float)
        chosen = found.view(complex)[self._places]
        return np.moveaxis(chosen.reshape(-1, *gathered.shape[2:]), 0, axis)
