"""The hunt for the points at which an approximation is worst."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qttnet.grids.grid import Grid
from qttnet.grids.probing import probe_points
from qttnet.kernels.sampling import edges, thresholds
from qttnet.kernels.sampling.edges import AtPoints
from qttnet.kernels.sampling.weighted import weighted_points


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
        """The largest that was found."""
        return float(self.errors.max())


class Search:
    """Points are indices (axis, point). ``seeds`` must come out right.

    ``peak`` is a magnitude that the function is known to reach, here or in a larger domain, and
    grows with what is seen. A small ``budget`` of points makes the first tests smaller.
    """

    def __init__(
        self,
        function: AtPoints,
        grid: Grid,
        seeds: np.ndarray,
        rng: np.random.Generator,
        peak: float = 0.0,
        budget: float = math.inf,
    ) -> None:
        self.function, self.grid, self.rng, self.peak = function, grid, rng, peak
        self.seeds, self.summit = seeds, np.zeros((len(grid.axes), 1), np.int64)
        self.is_exhaustive, self._edge_level = False, math.inf
        self._highest, self._edges = 0.0, seeds[:, :0]
        # The points that every test includes, and the function there.
        self._fixed, self._fixed_values = seeds, np.zeros(0)
        self._quick = int(min(thresholds.QUICK, max(budget / 20, 2)))
        if grid.size <= min(thresholds.SMALL_GRID, budget):
            self._test_everything()
        self._changes = np.array(
            [(n, v) for n, d in enumerate(grid.dims) for v in range(1, min(d, 16))] or [(0, 0)]
        ).T

    @property
    def has_edges(self) -> bool:
        """Whether a jump or a kink has been found."""
        return bool(self._edges.size)

    @property
    def wants_arrays(self) -> bool:
        """Whether the tests have so many points that a fit is best written out in full."""
        return self.is_exhaustive or (self.has_edges and self.grid.size <= thresholds.LARGEST_ARRAY)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The function at these points, which may raise the peak and move the summit."""
        values = self.function(points)
        if (top := float((sizes := abs(values)).max())) > self._highest:
            self._highest, self.summit = top, points[:, [sizes.argmax()]]
            self.peak = max(self.peak, top)
        return values

    def _keep(self, points: np.ndarray) -> None:
        """Add points to every later test."""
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
        """The absolute errors at these points, and the function's magnitudes."""
        values = self.values(points)
        return abs(values - approximation(points)), abs(values)

    def _neighbours(self, points: np.ndarray) -> np.ndarray:
        """The points that differ from these at one site."""
        (sites, steps), dims = self._changes, np.array(self.grid.dims)
        moved = np.repeat(self.grid._encode(points)[:, :, None], len(sites), axis=2)
        moved[sites, :, np.arange(len(sites))] += steps[:, None]
        return self.grid._decode((moved % dims[:, None, None]).reshape(len(dims), -1))

    def _anchors(self, near: np.ndarray) -> np.ndarray:
        """The centres of the weighted sample: the summit, the origin, and some of ``near``."""
        centre = np.array([[axis._anchor[0]] for axis in self.grid.axes])
        chosen = near[:, self.rng.permutation(near.shape[1])[: thresholds.ANCHORS - 4]]
        return np.hstack([self.summit, self.summit, centre, 0 * centre, chosen])

    def test(self, fit: AtPoints | np.ndarray, near: np.ndarray, quick: bool = False) -> Verdict:
        """On the fixed points, fresh ones around ``near``, and those uphill of the worst."""
        approximation = fit if callable(fit) else lambda points: fit[tuple(points)]
        if self.is_exhaustive:
            points, values = self._with_fixed(near[:, :0])
            errors, sizes = abs(values - approximation(points)), abs(values)
            return Verdict(points, errors, sizes, float(errors.mean()), float(sizes.mean()))
        near = np.hstack([near, self._edges[:, self.rng.permutation(self._edges.shape[1])[:200]]])
        fresh, weights = (
            probe_points(self.grid, self.rng, self._quick if quick else thresholds.PROBES, near),
            np.zeros(0),
        )
        if not quick:
            weighted, weights = weighted_points(
                self.grid.shape, self._anchors(near), thresholds.WEIGHTED, self.rng
            )
            fresh = np.hstack([weighted, fresh])
        points, values = self._with_fixed(fresh)
        errors, sizes = abs(values - approximation(points)), abs(values)
        means = [float(weights @ x[: len(weights)]) for x in (errors, sizes)]
        for _ in range(int(self._quick == thresholds.QUICK) if quick else 2):
            uphill = self._neighbours(points[:, np.argsort(-errors)[: thresholds.CLIMBERS]])
            more = self._measured(uphill, approximation)
            best = (
                more[0].reshape(thresholds.CLIMBERS, -1).argmax(1)
                + np.arange(thresholds.CLIMBERS) * self._changes.shape[1]
            )
            points = np.hstack([points, uphill[:, best]])
            errors, sizes = (np.concatenate([x, y[best]]) for x, y in zip((errors, sizes), more))
        return Verdict(points, errors, sizes, *means)

    def look_for_anything(self) -> None:
        """For a function that has been zero so far."""
        if not self.is_exhaustive:
            points = probe_points(self.grid, self.rng, thresholds.LAST_RESORT, self.seeds)
            self._keep(points[:, self.values(points).nonzero()[0][:100]])

    def look_for_edges(self, near: np.ndarray, level: float) -> None:
        """Add the jumps, kinks and peaks above ``level`` to the points of every test."""
        if self.is_exhaustive:
            return
        shape, rng = self.grid.shape, self.rng
        # Where there is one edge there are more, so go on until a whole round finds nothing new.
        for _ in range(thresholds.EDGE_ROUNDS if len(shape) == 1 or edges.can_trace(shape) else 2):
            count = thresholds.LINES_ONCE_FOUND if self.has_edges else thresholds.LINES
            some = near[:, rng.integers(near.shape[1], size=count)]
            through = np.hstack([some, rng.integers(0, np.array(shape)[:, None], some.shape)])
            through = through[:, rng.permutation(2 * count)[: 1 if len(shape) == 1 else count]]
            lines = [
                edges.scanned(self.values, through, shape, level),
                edges.lines_around(some, shape, rng),
            ]
            found, weakest, ends = edges.close_in(self.values, shape, edges.joined(lines), level)
            self._keep(ends)
            if not found.size:
                break
            if not self._unknown(found).size:
                if count > thresholds.LINES:
                    break
                continue
            self._edges = np.hstack([self._edges, found])
            self._edge_level = min(self._edge_level, max(weakest / 2, level))
            if self.grid.size <= thresholds.SMALL_WITH_EDGES:
                self._test_everything()
                break
            if edges.can_trace(shape):
                found = edges.traced(self.values, shape, self._unknown(found), self._edge_level)
                found = edges.surroundings(found, shape) if self.wants_arrays else found
            elif len(shape) > 1:
                found = np.hstack(
                    [found, edges.continued(self._edges, shape, thresholds.CONTINUED, rng)]
                )
            self._keep(self._unknown(found))

    def _unknown(self, points: np.ndarray) -> np.ndarray:
        """Those that are not yet in every test."""
        if self.grid.size < 2**62:
            keys = [np.ravel_multi_index(tuple(x), self.grid.shape) for x in (points, self._fixed)]
            return points[:, ~np.isin(keys[0], keys[1])]
        known = set(map(tuple, self._fixed.T.tolist()))
        return points[:, [x not in known for x in map(tuple, points.T.tolist())]]

    def _test_everything(self) -> None:
        """From now on, every test takes the whole grid."""
        self.is_exhaustive, self._fixed_values = True, np.zeros(0)
        self._fixed = np.indices(self.grid.shape).reshape(len(self.grid.axes), -1)

    def look_at_edges_of(self, approximation: AtPoints | np.ndarray) -> bool:
        """A fit may be right along every true edge, and have false ones beside them.

        Where the fit's values fit in an array, all its edges become tests. True if any is new.
        """
        if self.is_exhaustive or not isinstance(approximation, np.ndarray):
            return False
        self._keep(found := self._unknown(edges.in_array(approximation, self._edge_level)))
        return bool(found.size)
