"""Sweeps and searches in turn, until a sampled function is learned or it is clear why not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross import pivot_sets
from qttnet.kernels.cross.pivot_sets import PivotSets
from qttnet.kernels.cross.sweep import Fit, Sweeper
from qttnet.kernels.cross.terms import Expression, Network
from qttnet.kernels.cross.thresholds import SMALLEST_THRESHOLD
from qttnet.kernels.cross.tolerance import PeakTolerance
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.rounding.tree_forms import to_dense
from qttnet.kernels.rounding.trees import bare_leaves
from qttnet.kernels.sampling.edges import AtPoints
from qttnet.kernels.sampling.roughness import noise_levels
from qttnet.kernels.sampling.search import Search, Verdict
from qttnet.kernels.topology import Topology

_MAX_SWEEPS = 30
_PATIENCE = 4
# One bond's share of tol: the errors of several bonds add up, and interpolation magnifies them.
_BOND_SHARE = 1 / 12
# The searches may fall short of the true largest error, and of the summed one.
_SEARCH_MARGIN, _SUM_MARGIN = 0.6, 0.5
# A weighted sum of 2^60 rounding errors cannot be promised below this.
_SMALLEST_SUMMED_ERROR = 1e-12
_SMALLEST_ERROR = 3e-13
# Up to this bond, fitting noise costs less than measuring it.
_WORTH_A_NOISE_TEST = 20
# Pivots reach this many standard deviations of noise, by chance and by interpolation.
_NOISE_HEADROOM = 20.0
# While the error is large, a wide sweep is not worth making more accurate than this share of it.
_DEAR_BOND, _GAIN_PER_SWEEP = 48, 3e-6
# Singular vectors leave at least this share of the error that a cap costs pivots.
_SPECTRAL_GAIN = 0.02
# A settled fit typically has this share of the error that it may have.
_USUAL_MISS = 0.5
# For how many more sweeps the points at which a fit failed stay among the columns.
_REMEMBERED, _REMEMBERED_AT_EDGES = 2, 8


@dataclass
class Interpolant:
    """Both errors come from points that the network was not fitted to.

    ``error`` is relative to ``peak``, and ``summed_error`` to Σ|f|. ``noise`` is the function's
    own, relative to ``peak``, if that is what limited them.
    """

    cores: Cores
    error: float
    peak: float
    capped: bool
    summed_error: float = 0.0
    noise: float = 0.0

    def meets(self, tol: float) -> bool:
        return self.error <= max(tol, _SMALLEST_ERROR) and self.summed_error <= max(
            tol, 2 * _SMALLEST_SUMMED_ERROR
        )


class Learner:
    """``global_pivots`` are the columns of networks whose features the function may share.

    The summed error may be that of a function with a mean magnitude of ``mean``, if that is more;
    infinity leaves it unchecked. ``smooth`` test_points the search for edges.
    """

    def __init__(
        self,
        expression: Expression,
        search: Search,
        topology: Topology,
        global_pivots: Sequence[PivotSets] = (),
        mean: float = 0.0,
        smooth: bool = False,
    ) -> None:
        self.search, self.topology, self.global_pivots = search, topology, list(global_pivots)
        self.mean, self.smooth = mean, smooth
        self.tolerance = PeakTolerance(math.inf)
        self.cross = Sweeper(expression, topology, self.tolerance, 1, search.rng)
        self.near = search.seeds
        self._noise, self._noise_tested_at = 0.0, 0
        verdict = self._against_zero()
        if not search.peak and not global_pivots:
            search.look_for_anything()
            verdict = self._against_zero()
        # The last two fits and the last test, for when the budget runs out.
        self._fits: list[Cores] = []
        self._tested = verdict.points
        # The points at which recent fits failed, newest first.
        self.failures = [self._failing(verdict, 0.0, 8)]

    def _against_zero(self) -> Verdict:
        return self.search.test(lambda points: np.zeros(points.shape[1]), self.near, quick=True)

    def _evaluator(self, cores: Cores) -> AtPoints | np.ndarray:
        grid, children = self.search.grid, self.topology.children
        if self.search.wants_arrays:
            values = to_dense(bare_leaves(cores, children), children)
            return grid._in_order(values, [d for site in grid.sites for d in site]).reshape(
                grid.shape
            )
        network = Network(cores, self.topology)
        return lambda points: network.at(grid._encode(points))

    def measured(self, found: Interpolant, cores: Cores) -> Interpolant:
        """``found`` with other cores, such as rounded ones, and with their errors."""
        verdict = self.search.test(self._evaluator(cores), self.near)
        return replace(found, cores=cores, **self._errors(verdict))

    def _errors(self, verdict: Verdict) -> dict:
        return {
            "error": verdict.error / (self.search.peak or 1.0),
            "summed_error": verdict.mean_error / (max(verdict.mean, self.mean) or 1.0),
        }

    def _failing(self, verdict: Verdict, allowed: np.ndarray | float, count: int) -> np.ndarray:
        """The worst points and some other bad ones, which are likelier to show other faults."""
        excess = verdict.errors / (allowed + 1e-300) if np.ndim(allowed) else verdict.errors
        order = np.argsort(-excess)
        bad = max(int((verdict.errors > allowed).sum()), 2)
        rest = self.search.rng.permutation(order[count // 2 : bad])[: count - count // 2]
        return verdict.points[:, np.concatenate([order[: min(count // 2, bad)], rest])]

    def _fit(self, give_up: bool) -> Fit:
        self.tolerance.peak = max(self.tolerance.peak, self.search.peak)
        points = self.search.grid._encode(np.hstack(self.failures))
        choices = [pivot_sets.through_points(points, self.topology), *self.global_pivots]
        if self.cross.sweeps:
            choices.append(self.cross.down())
        fit = self.cross.up(pivot_sets.merged(choices, self.topology), give_up=give_up)
        self._fits = [fit.pieces, *self._fits[:1]] if fit.pieces else self._fits
        self.search.peak = max(self.search.peak, self.tolerance.peak)
        self.near = np.vstack(fit.landmarks).T if fit.landmarks else np.hstack(self.failures)
        return fit

    def _allow_for_noise(self, verdict: Verdict, bond: int) -> None:
        if bond < max(_WORTH_A_NOISE_TEST, 2 * self._noise_tested_at):
            return
        self._noise_tested_at, search = bond, self.search
        points = np.hstack([self._failing(verdict, 0.0, 12), search.summit])
        levels, sizes = noise_levels(search.values, search.grid.shape, points)
        if levels.any():
            level = float(np.sort(levels)[-2])
            relative = float(np.sort(levels / (sizes + 1e-300))[-2])
            self._noise = max(self._noise, level)
            self.tolerance.roughness = _NOISE_HEADROOM * self._noise
            self.tolerance.relative_roughness = max(
                self.tolerance.relative_roughness, _NOISE_HEADROOM * relative
            )

    def _weigh_small_values(self, verdict: Verdict, overshoot: float) -> None:
        """The summed error is ``overshoot`` times too large, so small values need more digits."""
        tolerance = self.tolerance
        tolerance.mean = max(verdict.mean, self.mean)
        # Errors fall more slowly than this at first, and then the next round does the rest.
        wanted = min(tolerance.reach, tolerance.peak / tolerance.mean) / (1.5 * overshoot)
        if tolerance.reach <= 1:
            tolerance.threshold = max(tolerance.threshold / 2, SMALLEST_THRESHOLD)
        tolerance.reach = max(min(wanted, 100.0) if overshoot > 30 else wanted, 1.0)

    def _converged(self, tol: float, give_up: bool, sweeps: int) -> Interpolant:
        search, tolerance = self.search, self.tolerance
        best, least = Interpolant([], math.inf, 0.0, False), math.inf
        size = stalls = wrong = 0
        for _ in range(sweeps):
            if not (fit := self._fit(give_up)).cores:
                return Interpolant([], math.inf, search.peak, True)
            bond, capped = max(fit.bonds, default=1), fit.excess > 0 or tolerance.cap_error > 0
            # Where the cap decides, the best basis is worth its cost.
            was_spectral, self.cross.spectral = (
                self.cross.spectral,
                capped or bond > 0.8 * max(self.cross.caps),
            )
            informed = self.cross.sweeps > 1 or bool(self.global_pivots) or search.is_exhaustive
            settled = sum(fit.bonds) <= 1.08 * size or (informed and not fit.saturated)
            settled &= tolerance.for_now <= tolerance.threshold
            tolerance.cap_error *= 1.0 if was_spectral else _SPECTRAL_GAIN
            size = sum(fit.bonds)
            self.cross.thrifty_from = math.inf if search.has_edges or stalls else _DEAR_BOND
            limit = max(_SEARCH_MARGIN * tol * search.peak, 4 * tolerance.roughness)
            if settled and not self.smooth:
                search.look_for_edges(self.near, limit)
            # A dear sweep is worth a full test, which foretells the summed error of the next.
            dear = bond > _DEAR_BOND and self.mean < math.inf
            approximation = self._evaluator(fit.pieces)
            verdict = search.test(approximation, self.near, quick=not (settled or capped or dear))
            limit, self._tested = max(_SEARCH_MARGIN * tol * search.peak, limit), verdict.points
            if settled and verdict.error <= limit and search.look_at_edges_of(approximation):
                verdict = search.test(approximation, self.near)
            found = Interpolant(
                fit.pieces, peak=search.peak, capped=capped, **self._errors(verdict)
            )
            far_off = bond > _DEAR_BOND and not settled and self.cross.sweeps < 4
            tolerance.for_now = _GAIN_PER_SWEEP * found.error * far_off * (not tolerance.for_now)
            summed_limit = max(
                _SUM_MARGIN * tol, _SMALLEST_SUMMED_ERROR, tolerance.relative_roughness
            )
            if tolerance.roughness > tolerance.threshold * tolerance.peak:
                found.noise = self._noise / search.peak
            overshoot = found.summed_error / summed_limit
            miss = max(verdict.error / (limit or 1.0), overshoot)
            if settled and miss <= 1:
                return replace(found, capped=False)
            if settled and was_spectral and verdict.error <= tolerance.inevitable:
                return found
            # Along an edge the error is all or nothing, and progress shows in how often.
            wrong, was_wrong = int((verdict.errors > limit).sum()), wrong
            stuck = miss > least / 2 and size <= 1.02 * sum(exact.bonds(best.cores))
            stuck &= not (search.has_edges and wrong < 0.7 * was_wrong)
            stalls = stalls + 1 if stuck and (settled or capped) else 0
            # An earlier error may only have been lower because a feature was still unknown.
            if miss < least or not stalls:
                best, least = found, miss
            if stalls >= _PATIENCE or (
                capped and (stalls or found.error > 0.3 and self.cross.sweeps > 3)
            ):
                break
            if not settled or stalls:
                self._allow_for_noise(verdict, bond)
            if dear and not settled:
                overshoot *= min(_USUAL_MISS * limit / (verdict.error or 1.0), 1.0)
            elif overshoot < verdict.error / (limit or 1.0) / 10:
                overshoot = 0.0
            if overshoot > 1 and not capped:
                self._weigh_small_values(verdict, overshoot)
            elif settled and verdict.error < 100 * tolerance.threshold * search.peak:
                tolerance.threshold = max(tolerance.threshold / 2, SMALLEST_THRESHOLD)
            failing = self._failing(verdict, 3 * tolerance.at(verdict.sizes), 8 + bond // 3)
            remembered = _REMEMBERED_AT_EDGES if search.has_edges else _REMEMBERED * settled
            self.failures = [failing, *self.failures[:remembered]]
        return best

    def best_so_far(self) -> Interpolant:
        """Of the last fits and a constant, the best at the points of the last test."""
        grid, values = self.search.grid, self.search.values(self._tested)
        ones = [
            np.ones((*[1] * len(step.sources), dim, 1))
            for step, dim in zip(self.topology.upward, grid.dims)
        ]
        fits, at = [*self._fits, exact.scaled(ones, values.mean())], grid._encode(self._tested)
        errors = [abs(Network(cores, self.topology).at(at) - values).max() for cores in fits]
        peak = self.search.peak
        return Interpolant(fits[int(np.argmin(errors))], min(errors) / (peak or 1.0), peak, False)

    def run(self, tol: float, cap: int, give_up: bool = False) -> Interpolant:
        """Sweep until the errors are below ``tol`` or stop falling. Can be called again.

        With ``give_up``, reaching the cap ends the work at once, and no cores are returned.
        """
        tolerance = self.tolerance
        tolerance.threshold = min(tolerance.threshold, max(tol * _BOND_SHARE, SMALLEST_THRESHOLD))
        self.cross.caps, tolerance.cap_error = [cap] * self.topology.size, 0.0
        found = self._converged(tol, give_up, _MAX_SWEEPS)
        if not (found.cores and found.noise) or found.meets(tol):
            return found
        # What looked like noise may be a fast ripple, which a few more pivots would hold.
        bond = max(exact.bonds(found.cores), default=1)
        self.cross.caps = [min(cap, bond + bond // 2 + 8)] * self.topology.size
        self._noise, self._noise_tested_at = 0.0, 2**30
        tolerance.roughness = tolerance.relative_roughness = 0.0
        finer = self._converged(tol, True, 3)
        return finer if finer.error < found.error / 10 else found
