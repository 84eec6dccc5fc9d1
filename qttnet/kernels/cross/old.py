"""Two-site tensor cross interpolation (Núñez Fernández et al., SciPost Phys. 18, 104 (2025)).

A sweep writes each core as an interpolation on the rows that a rank-revealing LU picks, so no
pivot matrix is ever inverted. Between sweeps a search looks for points where the train is still
wrong, and their ends join the columns of the next sweep.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross.oracles import Oracle
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.gauges import interpolating_basis
from qttnet.kernels.linalg.rrlu import skeleton
from qttnet.kernels.rounding.chains import canonical
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

# Fresh site values (site, point): how many, and points near which to look more closely.
Sampler = Callable[[int, np.ndarray], np.ndarray]

_TEST_POINTS = 1500
_CLIMBERS = 6
_MAX_SWEEPS = 40
_NOISE = 2e-15


class Pivots(NamedTuple):
    """Choices of values for the sites at one end, outermost first, and the oracle's states."""

    values: np.ndarray
    states: np.ndarray

    def take(self, rows: np.ndarray) -> Pivots:
        return Pivots(self.values[rows], self.states[rows])


@dataclass
class Interpolant:
    """``error`` is relative to ``peak``, and comes from points that the train was not fitted to."""

    cores: Cores
    error: float
    peak: float
    capped: bool


def structure_of(cores: Cores, side: int) -> list[np.ndarray]:
    """Rows that interpolate a train, bond by bond from one end. No feature can escape them."""
    chosen = []

    def split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis, rows = interpolating_basis(matrix)
        chosen.append(np.array(rows))
        return basis, matrix[rows]

    canonical(exact.mirror(cores) if side else cores, split)
    return chosen


class Search:
    """The hunt for points at which an approximation is worst. Trees use it too.

    ``seeds`` are points that must come out right. ``floor`` is a magnitude that the function is
    known to reach, here or in a larger domain; errors are relative to the largest one seen.
    """

    def __init__(self, oracle: Oracle, sampler: Sampler, seeds: np.ndarray, floor: float) -> None:
        self.oracle, self.sampler, self.peak = oracle, sampler, floor
        self.seeds, self.seed_values = seeds, self._values(seeds) if seeds.size else np.zeros(0)
        self.changes = np.array(
            [(n, v) for n, d in enumerate(oracle.dims) for v in range(1, min(d, 16))] or [(0, 0)]
        ).T

    def _values(self, points: np.ndarray) -> np.ndarray:
        values = self.oracle.at(points)
        self.peak = max(self.peak, backend.largest(values))
        return values

    def _climb(
        self, points: np.ndarray, approximation: Callable[[np.ndarray], np.ndarray]
    ) -> tuple:
        """For each point, the worst of those that differ from it at one site."""
        (sites, steps), count = self.changes, points.shape[1]
        moved = np.repeat(points[:, :, None], len(sites), axis=2)
        moved[sites, :, np.arange(len(sites))] += steps[:, None]
        moved %= np.array(self.oracle.dims)[:, None, None]
        flat = moved.reshape(len(points), -1)
        errors = abs(self._values(flat) - approximation(flat)).reshape(count, -1)
        return moved[:, np.arange(count), errors.argmax(1)], errors.max(1)

    def worst(
        self,
        approximation: Callable[[np.ndarray], np.ndarray],
        near: np.ndarray,
        tol: float,
        count: int,
    ) -> tuple[np.ndarray, float]:
        """Up to ``count`` points that miss ``tol``, and the largest relative error found."""
        fresh = self.sampler(_TEST_POINTS, near)
        points = np.hstack([self.seeds, fresh])
        errors = abs(
            np.concatenate([self.seed_values, self._values(fresh)]) - approximation(points)
        )
        for _ in range(2):
            climbed, heights = self._climb(
                points[:, np.argsort(-errors)[:_CLIMBERS]], approximation
            )
            points = np.hstack([points, climbed])
            errors = np.concatenate([errors, heights])
        errors /= self.peak or 1.0
        # Equal errors mostly mean one point drawn twice, or one fault seen from two sides.
        order = np.unique(-errors, return_index=True)[1][:count]
        missed = np.flatnonzero(errors[: self.seeds.shape[1]] > tol)[:count]
        order = np.unique([*order[: max((errors[order] > tol / 4).sum(), 2)], *missed])
        return points[:, order], float(errors.max())


class Cross:
    """``guides`` are trains on the same sites whose features the function may share."""

    def __init__(self, search: Search, guides: Sequence[Cores] = ()) -> None:
        self.search, self.oracle, self.guides = search, search.oracle, guides
        self.length, self.side, self.sweeps = len(self.oracle.dims), 0, 0
        self.root = Pivots(np.zeros((1, 0), dtype=np.int64), self.oracle.start)
        self.far: list[Pivots] = []
        self.near = search.seeds
        self.extra = search.worst(lambda points: np.zeros(points.shape[1]), self.near, 0.0, 8)[0]

    def approximation(self, cores: Cores, points: np.ndarray) -> np.ndarray:
        return exact.evaluate(cores, points)

    def error_of(self, cores: Cores) -> float:
        return self.search.worst(partial(self.approximation, cores), self.near, 1.0, 1)[1]

    def _dim(self, side: int, depth: int) -> int:
        return self.oracle.dims[~depth if side else depth]

    def _extend(self, pivots: Pivots, side: int) -> Pivots:
        count, depth = pivots.values.shape
        values = np.empty((count, self._dim(side, depth), depth + 1), dtype=np.int64)
        values[:, :, :depth], values[:, :, depth] = (
            pivots.values[:, None],
            np.arange(values.shape[1]),
        )
        return Pivots(values.reshape(-1, depth + 1), self.oracle.extend(pivots.states, side, depth))

    def _grown(self, choices: Sequence[np.ndarray], side: int) -> list[Pivots]:
        """Pivots of every depth, each a choice among the extensions of the one before."""
        grown = [self.root]
        for rows in choices[: self.length - 2]:
            grown.append(self._extend(grown[-1], side).take(rows))
        return grown

    def _columns(self, side: int) -> list[Pivots]:
        """The last sweep's pivots on ``side``, and the ends of the extra points."""
        choices, parents = [], np.zeros(self.extra.shape[1], dtype=np.int64)
        for depth, row in enumerate(self.extra[::-1] if side else self.extra):
            rows, parents = np.unique(parents * self._dim(side, depth) + row, return_inverse=True)
            choices.append(rows)
        sources = [self._grown(choices, side), *([self.far] if self.far else [])]
        if self.sweeps < 2:
            sources += [self._grown(structure_of(guide, side), side) for guide in self.guides]
        return [self.root] + [
            Pivots(np.vstack([p.values for p in group]), np.vstack([p.states for p in group]))
            for group in list(zip(*sources))[1:]
        ]

    def _block(self, rows: Pivots, columns: Pivots, side: int) -> np.ndarray:
        height, width = len(rows.values), len(columns.values)
        require_memory(48 * height * width, "cross interpolation at this bond", "lower max_bond")
        # In strips, so that the function's temporary arrays stay in the cache.
        step, depth = max(2**14 // width, 8), rows.values.shape[1]
        strips = [
            self.oracle.combine(rows.states[top : top + step], columns.states, side, depth)
            for top in range(0, height, step)
        ]
        block = np.vstack(strips) if len(strips) > 1 else strips[0]
        self.search.peak = max(self.search.peak, backend.largest(block))
        return block

    def _sweep(self, threshold: float, cap: int, give_up: bool) -> tuple[Cores, bool]:
        side, capped = self.side, False
        far, near, cores, landmarks = self._columns(1 - side), [self.root], [], []
        for depth in progress(range(self.length - 1), "interpolating"):
            rows = self._extend(near[-1], side)
            columns = self._extend(far[self.length - depth - 2], 1 - side)
            found = skeleton(self._block(rows, columns, side), self.search.peak, threshold, cap)
            capped |= found.error > threshold
            if capped and give_up:
                return [], True
            near.append(rows.take(found.rows))
            cores.append(found.basis.reshape(-1, self._dim(side, depth), len(found.rows)))
            picks = slice(None, None, max(len(found.rows) // 4, 1))
            landmarks.append(
                np.hstack([near[-1].values[picks], columns.values[found.columns[picks], ::-1]])
            )
        last = self._block(self._extend(near[-1], side), self.root, side)
        cores = backend.common_type([*cores, last.reshape(len(near[-1].values), -1, 1)])
        if landmarks:
            self.near = np.vstack(landmarks).T[:: -1 if side else 1]
        self.far, self.side, self.sweeps = near, 1 - side, self.sweeps + 1
        return (exact.mirror(cores) if side else cores), capped

    def run(self, tol: float, cap: int, give_up: bool = False) -> Interpolant:
        """Sweep until the error is below ``tol`` or stops falling. Can be called again.

        With ``give_up``, reaching the cap ends the work at once, and no cores are returned.
        """
        threshold, size, stalls = max(tol / 12, _NOISE), 0, 0
        best = Interpolant([], np.inf, 0.0, False)
        for _ in range(_MAX_SWEEPS):
            cores, capped = self._sweep(threshold, cap, give_up)
            if not cores:
                return Interpolant([], np.inf, self.search.peak, True)
            bonds = exact.bonds(cores)
            self.extra, error = self.search.worst(
                partial(self.approximation, cores),
                self.near,
                tol,
                8 + max(bonds, default=0) // 3,
            )
            settled, size = sum(bonds) <= 1.08 * size, sum(bonds)
            if error <= 0.6 * tol and settled:
                return Interpolant(cores, error, self.search.peak, False)
            stalls = stalls + 1 if settled and error > best.error / 2 else 0
            # An earlier error may only have been lower because a feature was still unknown.
            if error < best.error or not settled:
                best = Interpolant(cores, error, self.search.peak, capped)
            if capped and (stalls or error > 0.3 and self.sweeps > 6) or stalls >= 6:
                break
            if settled and error < 100 * threshold:
                threshold = max(threshold / 2, _NOISE)
        return best
