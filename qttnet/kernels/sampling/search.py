"""The hunt for the points at which an approximation is worst."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qttnet.grids.grid import Grid
from qttnet.grids.probing import probe_points
from qttnet.kernels.sampling import edges
from qttnet.kernels.sampling.edges import AtPoints
from qttnet.kernels.sampling.weighted import weighted_points

_PROBES, _WEIGHTED, _QUICK = 900, 700, 250
_CLIMBERS = 6
_ANCHORS = 10
# Testing every point of a grid this small costs no more than searching it.
_SMALL_GRID = 2**12
_LINES, _LINES_ONCE_FOUND, _CORNERS = 24, 150, 3000
_LAST_RESORT = 50_000


@dataclass
class Verdict:
    """``error`` is absolute. ``mean_error`` and ``mean`` are of |error| and |f| over the grid."""

    points: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray
    mean_error: float = 0.0
    mean: float = 0.0

    @property
    def error(self) -> float:
        return float(self.errors.max())


class Search:
    """Points are indices (axis, point). ``seeds`` must come out right.

    ``peak`` is a magnitude that the function is known to reach, here or in a larger domain, and
    grows with what is seen.
    """

    def __init__(
        self,
        function: AtPoints,
        grid: Grid,
        seeds: np.ndarray,
        rng: np.random.Generator,
        peak: float = 0.0,
    ) -> None:
        self.function, self.grid, self.rng, self.peak = function, grid, rng, peak
        self.seeds, self.summit = seeds, np.zeros((len(grid.axes), 1), np.int64)
        self.is_exhaustive = grid.size <= _SMALL_GRID
        self._highest, self._edges = 0.0, seeds[:, :0]
        # The points that every test includes, and the function there.
        self._fixed, self._fixed_values = seeds[:, :0], np.zeros(0)
        self._keep(
            np.indices(grid.shape).reshape(len(grid.axes), -1) if self.is_exhaustive else seeds
        )
        self._changes = np.array(
            [(n, v) for n, d in enumerate(grid.dims) for v in range(1, min(d, 16))] or [(0, 0)]
        ).T

    def values(self, points: np.ndarray) -> np.ndarray:
        values = self.function(points)
        if (top := float((sizes := abs(values)).max())) > self._highest:
            self._highest, self.summit = top, points[:, [sizes.argmax()]]
            self.peak = max(self.peak, top)
        return values

    def _keep(self, points: np.ndarray) -> None:
        self._fixed = np.hstack([self._fixed, points])

    def _with_fixed(self, fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These points, then the fixed ones, and the function at all of them."""
        new = np.hstack([fresh, self._fixed[:, len(self._fixed_values) :]])
        values = self.values(new) if new.size else np.zeros(0)
        self._fixed_values = np.concatenate([self._fixed_values, values[fresh.shape[1] :]])
        return np.hstack([fresh, self._fixed]), np.concatenate(
            [values[: fresh.shape[1]], self._fixed_values]
        )

    def _measured(
        self, points: np.ndarray, approximation: AtPoints
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self.values(points)
        return abs(values - approximation(points)), abs(values)

    def _neighbours(self, points: np.ndarray) -> np.ndarray:
        """The points that differ from these at one site."""
        (sites, steps), dims = self._changes, np.array(self.grid.dims)
        moved = np.repeat(self.grid._encode(points)[:, :, None], len(sites), axis=2)
        moved[sites, :, np.arange(len(sites))] += steps[:, None]
        return self.grid._decode((moved % dims[:, None, None]).reshape(len(dims), -1))

    def _anchors(self, near: np.ndarray) -> np.ndarray:
        centre = np.array([[axis._anchor[0]] for axis in self.grid.axes])
        chosen = near[:, self.rng.permutation(near.shape[1])[: _ANCHORS - 4]]
        return np.hstack([self.summit, self.summit, centre, 0 * centre, chosen])

    def test(self, approximation: AtPoints, near: np.ndarray, quick: bool = False) -> Verdict:
        """On the fixed points, fresh ones around ``near``, and those uphill of the worst."""
        if self.is_exhaustive:
            points, values = self._with_fixed(near[:, :0])
            errors, sizes = abs(values - approximation(points)), abs(values)
            return Verdict(points, errors, sizes, float(errors.mean()), float(sizes.mean()))
        near = np.hstack([near, self._edges[:, self.rng.permutation(self._edges.shape[1])[:200]]])
        fresh, weights = (
            probe_points(self.grid, self.rng, _QUICK if quick else _PROBES, near),
            np.zeros(0),
        )
        if not quick:
            weighted, weights = weighted_points(
                self.grid.shape, self._anchors(near), _WEIGHTED, self.rng
            )
            fresh = np.hstack([weighted, fresh])
        points, values = self._with_fixed(fresh)
        errors, sizes = abs(values - approximation(points)), abs(values)
        means = [float(weights @ x[: len(weights)]) for x in (errors, sizes)]
        for _ in range(1 if quick else 2):
            uphill = self._neighbours(points[:, np.argsort(-errors)[:_CLIMBERS]])
            more = self._measured(uphill, approximation)
            best = (
                more[0].reshape(_CLIMBERS, -1).argmax(1)
                + np.arange(_CLIMBERS) * self._changes.shape[1]
            )
            points = np.hstack([points, uphill[:, best]])
            errors, sizes = (np.concatenate([x, y[best]]) for x, y in zip((errors, sizes), more))
        return Verdict(points, errors, sizes, *means)

    def look_for_anything(self) -> None:
        """For a function that has been zero so far."""
        if not self.is_exhaustive:
            points = probe_points(self.grid, self.rng, _LAST_RESORT, self.seeds)
            self._keep(points[:, self.values(points).nonzero()[0][:100]])

    def look_for_edges(self, near: np.ndarray, level: float) -> bool:
        """Whether jumps or kinks above ``level`` have given the tests new points."""
        if self.is_exhaustive:
            return False
        shape, before = self.grid.shape, self._fixed.shape[1]
        for count in (_LINES, _LINES_ONCE_FOUND)[bool(self._edges.size) :]:
            origins = probe_points(self.grid, self.rng, count, near)
            origins[:, ::2] = near[:, self.rng.integers(near.shape[1], size=(count + 1) // 2)]
            found, weakest = edges.close_in(self.values, shape, origins, level, self.rng)
            if not found.size:
                break
            known = set(map(tuple, self._fixed.T.tolist()))
            if not (new := [x for x in map(tuple, found.T.tolist()) if x not in known]):
                continue
            self._edges = np.hstack([self._edges, found := np.array(new).T])
            if edges.can_trace(shape):
                found = edges.traced(self.values, shape, found, max(weakest / 4, level))
                found = found[:, [x not in known for x in map(tuple, found.T.tolist())]]
            elif len(shape) > 1:
                found = np.hstack([found, edges.corners(self._edges, shape, _CORNERS, self.rng)])
            self._keep(found)
        return self._fixed.shape[1] > before
