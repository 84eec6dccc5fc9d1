"""Matsubara indices that thin out geometrically, and rules that sum over all integers between."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

# The relative step between the nodes of level 0, and by how much each level refines it.
_FIRST_STEP, _REFINEMENT = 0.4, 1.35
_LONGEST_STEP, _EXACT = 0.5, 6
# Nodes on one side of a kink serve up to this share of the way to the other kink.
_OVERLAP = 0.75


class Arrays(NamedTuple):
    """A `SparseGrid` as compiled code reads it. Each bosonic node has its own rows."""

    nodes: np.ndarray
    logs: np.ndarray
    # [first node, 4]: the inverse denominators of Lagrange's cubics.
    lagrange: np.ndarray
    # For small indices: the last node that is not above each, and its logarithm.
    below: np.ndarray
    small_logs: np.ndarray
    negatives: np.ndarray
    row_starts: np.ndarray
    square_starts: np.ndarray


@dataclass(frozen=True)
class SparseGrid:
    """``scale`` is the index of the problem's energy, and ``band`` that of its largest one.

    The nodes x serve as bosonic indices m, and as fermionic ones on both sides of ν = 0: n = x and
    n = −x − 1. The other kink, at ν = −ω, is the mirror image of that one.
    """

    level: int
    scale: float
    band: float

    @property
    def _step(self) -> float:
        return _FIRST_STEP / _REFINEMENT**self.level

    @cached_property
    def nodes(self) -> np.ndarray:
        # From here on the vertices are small enough for longer steps.
        step, faded = self._step, 3 * self.scale / self._step
        found, reach = list(range(_EXACT)), max(200 * self.scale / step**2, 256 * self.band)
        while (x := found[-1]) < reach:
            relative = min(step * math.sqrt(max(x / faded, 1)), 5 * step, _LONGEST_STEP)
            found.append(x + max(round(x * relative), 1))
        return np.array(found)

    @cached_property
    def arrays(self) -> Arrays:
        nodes, small = self.nodes, np.arange(4096)
        logs = np.log(nodes + 0.5)
        four = np.lib.stride_tricks.sliding_window_view(logs, 4)
        lagrange = 1 / (four[:, :, None] - four[:, None] + np.eye(4)).prod(2)
        negatives = np.searchsorted(nodes + 1, np.ceil(_OVERLAP * nodes), "right")
        rows, below = len(nodes) + negatives, np.searchsorted(nodes, small, "right") - 1
        starts = (np.append(0, np.cumsum(x)) for x in (rows, 2 * rows**2))
        return Arrays(nodes, logs, lagrange, below, np.log(small + 0.5), negatives, *starts)

    def rows(self, k: int) -> np.ndarray:
        """The fermionic indices that are kept at the bosonic node k."""
        return np.append(self.nodes, -self.nodes[: self.arrays.negatives[k]] - 1)

    def summation(self, k: int, order: int) -> tuple[np.ndarray, np.ndarray]:
        """`half_summation` between two rows of the node k. Each row has ridges on its own index."""
        m, rows = self.nodes[k], self.rows(k)
        edges = np.unique(np.maximum(rows, -rows - m - 1))
        gaps, heights = np.diff(edges), self.scale**2 / abs(edges[1:] + 0.5) / (edges[1:] + m + 0.5)
        wide = (gaps > max(2 * self.scale, 12)) & (heights > (self._step / 30) ** 2)
        flanks = np.sqrt(gaps[wide] * self.scale / 8).astype(np.int64)
        more = edges[:-1][wide] + flanks, edges[1:][wide] - flanks
        return half_summation(np.concatenate([edges, *more]), m, order)


class Curve:
    """Functions of one frequency, from their ``values`` [node, …] on the first nodes of a grid.

    Beyond those, an imaginary part falls as 1/x and a real part as 1/x². At negative frequencies
    they are conjugated.
    """

    def __init__(self, grid: SparseGrid, values: np.ndarray, fermionic: bool) -> None:
        self._values, self._shift = values, int(fermionic)
        self._ends = (x := grid.nodes[2 : len(values)] + 0.5)[[0, -1]]
        flat = (values[2:].real.T * x**2).T
        if np.iscomplexobj(values):
            flat = np.stack([flat, (values[2:].imag.T * x).T], -1)
        self._spline = make_interp_spline(np.log(x), flat, 5)

    def __call__(self, n: np.ndarray) -> np.ndarray:
        x = np.where(negative := n < 0, -n - self._shift, n)
        found = self._spline(np.log((x + 0.5).clip(*self._ends)))
        inverse = (1 / (x + 0.5)).reshape(x.shape + (1,) * (self._values.ndim - 1))
        if np.iscomplexobj(self._values):
            found = (found[..., 0] * inverse + 1j * found[..., 1]) * inverse
        else:
            found = found * inverse**2
        found[x < _EXACT] = self._values[x[x < _EXACT]]
        return np.where(negative.reshape(inverse.shape), found.conj(), found)


def doublings(reach: int) -> np.ndarray:
    return np.append(0, 2 ** np.arange(int(reach).bit_length() + 1))


def summation(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Integers and weights for a sum from the least edge to the largest. Kinks lie on edges.

    Each gap gets the Gauss points of a discrete measure, rounded, with weights to suit them.
    """
    edges = np.unique(edges)
    gaps, k = np.diff(edges) - 1, np.arange(order)
    short, size = gaps <= order, gaps[gaps > order, None].astype(float)
    whole = np.append(edges, (edges[:-1, None] + 1 + k)[short[:, None] & (k < gaps[:, None])])
    # The recurrence of Gram's polynomials on an interval of length 1.
    links = k * np.sqrt((1 - (k / size) ** 2) / abs(16 * k**2 - 4))
    gauss = np.linalg.eigvalsh(links[:, :, None] * np.eye(order, k=-1))
    offsets = np.round(size * gauss + (size - 1) / 2)
    x = (offsets - (size - 1) / 2) / size
    polynomials = [np.zeros_like(x), np.ones_like(x)]
    for n in range(1, order):
        raised = x * polynomials[-1] - links[:, n - 1, None] * polynomials[-2]
        polynomials.append(raised / links[:, n, None])
    weights = size * np.linalg.inv(np.stack(polynomials[1:], 1))[:, :, 0]
    points = edges[:-1][~short, None] + 1 + offsets.astype(np.int64)
    return np.append(whole, points), np.append(np.ones(len(whole)), weights)


def half_summation(edges: np.ndarray, m: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For the half ν ≥ −ω/2 of a sum whose other half is its mirror image."""
    first = -((m + 1) // 2)
    points, weights = summation(np.append(np.maximum(edges, -edges - m - 1), first), order)
    return points, np.where(2 * points == -m - 1, weights / 2, weights)
