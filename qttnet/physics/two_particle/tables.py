"""The reducible vertices on a sparse grid, and their values at any frequencies.

Φ(ν, ν′, ω) = W(ω) (1 + l(ν, ω)) (1 + l(ν′, ω)) − bare + M(ν, ν′, ω),        W = bare + K₁

That is the single-boson exchange of [Krien 2019], in
units of U. Each part decays in all of its frequencies, and is smooth in the logarithm of their
distances from the nearer of the kinks at ν = 0 and ν = −ω.

A *kind* is particle-hole or particle-particle, and has two channels. The bosonic frequency of the
latter is negated here, so that both have the same kinks. Symmetries give ω < 0 and ν < −ω/2.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qttnet.physics.two_particle.sparse_grid import Arrays
from qttnet.toolkit import compiled

PH, PP = 0, 1
# [kind, channel of that kind]
CHANNELS = ("density", "magnetic"), ("singlet", "triplet")
BARE = np.array([[1.0, -1.0], [2.0, 0.0]])
# What multiplies T G G in each channel's Bethe-Salpeter equation.
PAIR_FACTORS = np.array([[1, 1], [-0.5, 0.5]])
# An index at which l and M have decayed.
FAR = 2**60
# So many points' stencils stay in the processor's cache.
_BATCH = 8192
# From a kind and (n, n′, m) to Φ.
Lookup = Callable[[int, Any, Any, Any], np.ndarray]


class Tables(NamedTuple):
    """K₁, l and M as [kind, entry, channel]. M's entries are (m, ν, mirrored or not, ν′)."""

    boson: np.ndarray
    hedin: np.ndarray
    multiple: np.ndarray

    def at_node(self, grid: Arrays, kind: int, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Views of l [row, channel] and of M [row, side, row, channel]."""
        hedin = self.hedin[kind, grid.row_starts[k] : grid.row_starts[k + 1]]
        multiple = self.multiple[kind, grid.square_starts[k] : grid.square_starts[k + 1]]
        return hedin, multiple.reshape(len(hedin), 2, len(hedin), 2)


class _Stencils(NamedTuple):
    """For each point the first node, the number of nodes, and their weights."""

    firsts: np.ndarray
    counts: np.ndarray
    weights: np.ndarray


@compiled
def _fill_stencils(grid: Arrays, points: Any, bosons: Any, skew: int, found: _Stencils) -> None:
    """Negative points lean towards ν = 0, and ω leans upwards, both away from the other kink."""
    nodes, logs, factors, small, small_logs, negatives = grid[:6]
    (firsts, counts, weights), size = found, len(nodes)
    for n in range(len(points)):
        x, limit, lean, offset = points[n], size, skew, 0
        if x < 0:
            x, limit, lean, offset = -x - 1, negatives[bosons[n]], -1, size
        if x > nodes[-1]:
            firsts[n] = counts[n] = 0
            continue
        below = small[min(x, len(small) - 1)]
        while below + 1 < size and nodes[below + 1] <= x:
            below += 1
        if nodes[below] == x and below < limit:
            firsts[n], counts[n], weights[n, 0] = offset + below, 1, 1.0
            continue
        i, log = (
            min(below - 1 + lean, limit - 4),
            small_logs[x] if x < len(small) else np.log(x + 0.5),
        )
        a, b, c, d = log - logs[i], log - logs[i + 1], log - logs[i + 2], log - logs[i + 3]
        weights[n, 0], weights[n, 1] = b * c * d * factors[i, 0], a * c * d * factors[i, 1]
        weights[n, 2], weights[n, 3] = a * b * d * factors[i, 2], a * b * c * factors[i, 3]
        firsts[n], counts[n] = offset + i, 4


def _stencils(grid: Arrays, points: np.ndarray, bosons: np.ndarray | None = None) -> _Stencils:
    """For bosonic points, or for fermionic ones with their lowest bosonic nodes."""
    firsts, counts = np.empty((2, len(points)), np.int64)
    found = _Stencils(firsts, counts, np.empty((len(points), 4)))
    _fill_stencils(grid, points, points if bosons is None else bosons, int(bosons is None), found)
    return found


def interpolation(grid: Arrays, k: int, points: np.ndarray) -> np.ndarray:
    """[point, row] for the rows of the bosonic node k."""
    firsts, counts, weights = _stencils(grid, points, np.full(len(points), k))
    matrix = np.zeros((len(points), len(grid.nodes) + grid.negatives[k]))
    n, i = np.nonzero(np.arange(4) < counts[:, None])
    matrix[n, firsts[n] + i] = weights[n, i]
    return matrix


@compiled
def _fill(grid: Arrays, tables: Tables, kind: int, stencils: Any, signs: Any, found: Any) -> None:
    """``signs`` says whether ω was negated, and whether ν and ν′ were mirrored."""
    boson, hedin, multiple = tables.boson[kind], tables.hedin[kind], tables.multiple[kind]
    (first, count, of_m), (row, rows, of_n), (column, columns, of_p) = stencils
    (flipped, n_mirrored, p_mirrored), row_starts, squares = (
        signs,
        grid.row_starts,
        grid.square_starts,
    )
    for x in range(len(found)):
        k0 = k1 = l0 = l1 = r0 = r1 = m0 = m1 = boson.dtype.type(0)
        side = n_mirrored[x] != p_mirrored[x]
        for k in range(first[x], first[x] + count[x]):
            weight, start = of_m[x, k - first[x]], row_starts[k]
            k0, k1 = k0 + weight * boson[k, 0], k1 + weight * boson[k, 1]
            for j in range(columns[x]):
                at, both = start + column[x] + j, weight * of_p[x, j]
                r0, r1 = r0 + both * hedin[at, 0], r1 + both * hedin[at, 1]
            for i in range(rows[x]):
                at, both = start + row[x] + i, weight * of_n[x, i]
                l0, l1 = l0 + both * hedin[at, 0], l1 + both * hedin[at, 1]
                at = (
                    squares[k] + (2 * (row[x] + i) + side) * (row_starts[k + 1] - start) + column[x]
                )
                for j in range(columns[x]):
                    factor = both * of_p[x, j]
                    m0, m1 = m0 + factor * multiple[at + j, 0], m1 + factor * multiple[at + j, 1]
        if kind == PH and n_mirrored[x]:
            l0, l1, m0, m1 = l0.conjugate(), l1.conjugate(), m0.conjugate(), m1.conjugate()
        if kind == PH and p_mirrored[x]:
            r0, r1 = r0.conjugate(), r1.conjugate()
        m0 += k0 + (k0 + BARE[kind, 0]) * (l0 + r0 + l0 * r0)
        m1 += k1 + (k1 + BARE[kind, 1]) * (l1 + r1 + l1 * r1)
        found[x, 0], found[x, 1] = (m0.conjugate(), m1.conjugate()) if flipped[x] else (m0, m1)


def reducible(grid: Arrays, tables: Tables, kind: int, n: Any, p: Any, m: Any) -> np.ndarray:
    """Φ as […, channel], at indices that broadcast."""
    shape = np.broadcast(n, p, m).shape
    points = np.empty((3, *shape), np.int64)
    points[0], points[1], points[2] = n, p, m
    found = np.empty((points[0].size, 2), tables.boson.dtype)
    for start in range(0, len(found), _BATCH):
        n, p, m = points.reshape(3, -1)[:, start : start + _BATCH]
        flipped, m = m < 0, abs(m)
        bosons, signs, stencils = _stencils(grid, m), [flipped], []
        for x in n, p:
            x = np.where(flipped, ~x, x)
            signs.append(x < (image := ~(x + m)))
            stencils.append(_stencils(grid, np.maximum(x, image), bosons.firsts))
        _fill(grid, tables, kind, (bosons, *stencils), tuple(signs), found[start : start + _BATCH])
    return found.reshape(*shape, 2)


# [channel of the source, channel of the target]
PH_TO_PH = np.array([[-1, -1], [-3, 1]]) / 2
PP_TO_PH = np.array([[1, -1], [3, 1]]) / 2
PH_TO_PP = np.array([[1, 1], [-3, 1]]) / 2
# Exchanging the two particles keeps a singlet, and negates a triplet.
EXCHANGE = np.array([1, -1])


def from_particle_hole(phi: Lookup, n: Any, p: Any, m: Any) -> np.ndarray:
    """The direct part of a pair's Γ − bare. The other is that at the mirror image of ν′."""
    return phi(PH, n, p, -m - n - p - 1) @ PH_TO_PP


def crossed(phi: Lookup, kind: int, n: Any, p: Any, m: Any) -> np.ndarray:
    """Γ − bare, which the parquet equations make of the other channels' Φ."""
    if kind == PP:
        direct, exchanged = (from_particle_hole(phi, n, x, m) for x in (p, -p - m - 1))
        return direct + EXCHANGE * exchanged
    return phi(PH, n, n + m, p - n) @ PH_TO_PH + phi(PP, n, p, -m - n - p - 1) @ PP_TO_PH
