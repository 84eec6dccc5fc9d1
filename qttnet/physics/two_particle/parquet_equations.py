"""The parquet approximation for one impurity, on one sparse grid.

With I = Γ − bare from the parquet equations, and w the weight U T G G of a channel's pair,

    l = I w (1 + l)        M = I w (I + M)        Π = Σ w (1 + l)        K₁ = bare² Π / (1 − bare Π)
    Σ(ν) / U = n − ½ − (T/2) Σ_ω G(ν + ω) (K₁ + W l)(ν, ω), of both particle-hole channels

The equations are those of [Rohshap 2025].
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from qttnet.physics.two_particle.impurity import Impurity
from qttnet.physics.two_particle.parquet_result import Parquet, Source, State, Tabulated
from qttnet.physics.two_particle.sparse_grid import (
    Curve,
    SparseGrid,
    doublings,
    half_summation,
    summation,
)
from qttnet.physics.two_particle.tables import (
    BARE,
    EXCHANGE,
    FAR,
    PAIR_FACTORS,
    PH,
    PP,
    Tables,
    crossed,
    from_particle_hole,
    interpolation,
    reducible,
)

# Pickles of release 0.1 look for `Parquet` here.
__all__ = ["Equations", "Parquet"]

# Points per gap: for vertices between neighbouring nodes, and for lines between doublings.
_VERTEX_ORDER, _LINE_ORDER = 3, 6
_INFINITE = 2**48
# Σ(ν) needs the vertices at ω ≈ −ν and well beyond.
_MARGIN = 64


class _Sum(NamedTuple):
    """Indices and their weights. ``lines`` says where G is kept for each, in one list."""

    points: np.ndarray
    weights: np.ndarray
    lines: list[np.ndarray]


def _screened(bare: np.ndarray, polarization: np.ndarray, before: np.ndarray) -> np.ndarray:
    """K₁. An early Π may overshoot the pole, so the static denominator halves at most."""
    static = bare * polarization[0].real
    least = 0.5 / np.maximum(1 + before[0].real / np.where(bare, bare, 1), 0.5)
    overshoots = (1 - static < least) & (least < 1)
    polarization = polarization * np.where(overshoots, (1 - least) / (static + ~overshoots), 1)
    return bare**2 * polarization / (1 - bare * polarization)


class Equations:
    def __init__(self, impurity: Impurity, U: float, grid: SparseGrid) -> None:
        self.impurity, self.U, self.grid = impurity, U, grid
        self.dtype = float if impurity.is_symmetric else complex
        nodes, near, far = grid.nodes, doublings(grid.nodes[-1]), doublings(_INFINITE)
        rungs = [grid.summation(k, _VERTEX_ORDER) for k in range(len(nodes))]
        bubbles = [
            half_summation(np.append(far, -near[near < m / 2] - 1), m, _LINE_ORDER) for m in nodes
        ]
        self._fermions = nodes[nodes * _MARGIN <= nodes[-1]]
        loops = [
            summation(np.concatenate([near, -near, near - n, -near - n - 1]), _LINE_ORDER)
            for n in self._fermions
        ]
        shifts = [*nodes, *nodes, *self._fermions]
        wanted = [(x, x + shift) for (x, _), shift in zip([*rungs, *bubbles, *loops], shifts)]
        everywhere = np.concatenate([x for pair in wanted for x in pair])
        self._indices = np.unique(np.maximum(everywhere, -everywhere - 1))
        self._bare = impurity.bare(self._indices)
        signed = np.append(-self._indices[::-1] - 1, self._indices)
        sums = [
            _Sum(x, weights / impurity.beta, [np.searchsorted(signed, n) for n in pair])
            for (x, weights), pair in zip([*rungs, *bubbles, *loops], wanted)
        ]
        size = len(nodes)
        self._rungs, self._bubbles, self._loops = (
            sums[:size],
            sums[size : 2 * size],
            sums[2 * size :],
        )

    def empty(self) -> State:
        arrays = self.grid.arrays
        sizes = len(arrays.nodes), arrays.row_starts[-1], arrays.square_starts[-1]
        tables = Tables(*(np.zeros((2, size, 2), self.dtype) for size in sizes))
        return State(np.zeros(1), np.zeros(len(self._fermions), complex), tables)

    def _cast(self, values: np.ndarray) -> np.ndarray:
        return values.real if self.impurity.is_symmetric else values

    def sampled(self, source: Source) -> State:
        """Each part is taken at the nearest frequency, and scaled as its lowest order in U."""
        state, stretch = self.empty(), source.beta / self.impurity.beta
        ratio = self.U / source.U

        def moved(n: np.ndarray) -> np.ndarray:
            return n if stretch == 1 else np.floor((n + 0.5) * stretch).astype(np.int64)

        for kind, bare in enumerate(BARE):
            for k, m in enumerate(self.grid.nodes):
                n, m = moved(self.grid.rows(k)), round(m * stretch)
                boson = source.reducible(kind, np.array([FAR]), FAR, m)
                edge = source.reducible(kind, n, FAR, m) - boson
                left = edge / np.where(bare, boson + bare, 1)
                right = np.stack([left, left.conj() if kind == PH else left])
                rest = source.reducible(kind, n[:, None, None], np.stack([n, -n - m - 1]), m)
                rest -= boson + edge[:, None, None] * (1 + right) + (boson + bare) * right
                hedin, multiple = state.tables.at_node(self.grid.arrays, kind, k)
                state.tables.boson[kind, k] = ratio * self._cast(boson[0])
                hedin[:], multiple[:] = ratio**2 * self._cast(left), ratio**3 * self._cast(rest)
        state.dynamic[:] = ratio * source.dynamic(moved(self._fermions))
        state.hartree[:] = source.hartree
        return state

    def _green(self, state: State) -> tuple[np.ndarray, float]:
        """G on all indices, and n − ½. That would overshoot, so it takes a step of Newton's."""
        inverse = 1 / self._bare - self.U * Curve(self.grid, state.dynamic, True)(self._indices)
        (hartree,), whole = state.hartree, self._bubbles[0]
        if self.impurity.is_symmetric:
            inverse, hartree = 1j * inverse.imag, 0.0
        else:
            line = 1 / (inverse[whole.lines[0] - len(inverse)] - self.U * hartree)
            excess, slope = (2 * whole.weights @ x.real for x in (line, self.U * line**2))
            hartree += (excess - hartree) / (1 - min(slope, 0.0))
        green = 1 / (inverse - self.U * hartree)
        return np.append(green[::-1].conj(), green), hartree

    def _pair(self, green: np.ndarray, kind: int, rule: _Sum) -> np.ndarray:
        first, second = (green[x] for x in rule.lines)
        pair = self._cast(first * (second if kind == PH else second.conj()))
        return (rule.weights * pair)[:, None] * PAIR_FACTORS[kind]

    def _ladder(
        self, source: Tables, old: Tables, new: Tables, kind: int, k: int, green: np.ndarray
    ) -> np.ndarray:
        """Renews l and M at one bosonic node, and returns Π / U."""
        arrays, rule, n, m = self.grid.arrays, self._rungs[k], self.grid.rows(k), self.grid.nodes[k]
        phi, mirror = partial(reducible, arrays, source), np.conj if kind == PH else np.asarray
        sides = n[:, None, None], np.stack([rule.points, -rule.points - m - 1]), m
        if kind == PH:
            rung = crossed(phi, PH, *sides)
        else:
            direct = from_particle_hole(phi, *sides)
            rung = direct + EXCHANGE * direct[:, ::-1]
        onto = interpolation(arrays, k, rule.points)
        weight, (hedin, multiple) = self._pair(green, kind, rule), old.at_node(arrays, kind, k)
        new_hedin, new_multiple = new.at_node(arrays, kind, k)
        for c, bare in enumerate(BARE[kind]):
            own, mirrored = (np.ascontiguousarray(rung[:, side, :, c]) for side in (0, 1))
            kernels = own * (self.U * weight[:, c]), mirrored * mirror(self.U * weight[:, c])
            if bare:
                leg = 1 + onto @ hedin[:, c]
                new_hedin[:, c] = kernels[0] @ leg + kernels[1] @ mirror(leg)
            earlier = np.ascontiguousarray(multiple[..., c]).reshape(len(n), -1)
            full = (onto @ earlier.view(float)).view(self.dtype).reshape(-1, 2, len(n))
            full += np.stack([own.T, mirror(mirrored.T)], 1)
            found = kernels[0] @ full.reshape(len(full), -1)
            found += kernels[1] @ mirror(full[:, ::-1]).reshape(len(full), -1)
            # Time reversal holds on the grid too, and with it the crossing symmetry.
            same, other = found[:, : len(n)], found[:, len(n) :]
            new_multiple[:, 0, :, c] = (same + same.T) / 2
            new_multiple[:, 1, :, c] = (other + mirror(other.T)) / 2
        half = self._pair(green, kind, self._bubbles[k]).sum(0) + (weight * (onto @ new_hedin)).sum(
            0
        )
        return half + mirror(half)

    def step(self, state: State) -> Tabulated:
        (green, hartree), old, new = self._green(state), state.tables, self.empty().tables
        polarizations = np.empty_like(new.boson)
        # Pairs see the news of the particle-hole channels at once, which damps their oscillation.
        for kind, source in (PH, old), (PP, new):
            for k in range(len(self.grid.nodes)):
                polarizations[kind, k] = self._ladder(source, old, new, kind, k, green)
            new.boson[kind] = _screened(BARE[kind], self.U * polarizations[kind], old.boson[kind])
        renewed = State(np.array([hartree]), np.empty_like(state.dynamic), new)
        for i, (n, rule) in enumerate(zip(self._fermions, self._loops)):
            exchanged = reducible(self.grid.arrays, new, PH, n, FAR, rule.points).sum(1)
            renewed.dynamic[i] = -(rule.weights * green[rule.lines[1]]) @ exchanged / 2
        on_nodes = green[len(self._indices) + np.searchsorted(self._indices, self.grid.nodes)]
        return Tabulated(self.U, self.impurity.beta, self.grid, renewed, on_nodes, polarizations)
