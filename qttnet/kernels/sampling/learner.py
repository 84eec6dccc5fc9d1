"""The strategy for a function that can only be sampled: a search tests each sweep, and the points
at which it fails are the next sweep's global pivots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross import pivot_sets
from qttnet.kernels.cross.driver import Trial, converge
from qttnet.kernels.cross.pivot_sets import PivotSets
from qttnet.kernels.cross.sweep import Fit, Sweeper
from qttnet.kernels.cross.terms import Expression, Network
from qttnet.kernels.cross.thresholds import PILED_UP, SMALLEST_ERROR, SMALLEST_THRESHOLD
from qttnet.kernels.cross.tolerance import PeakTolerance
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.rounding.tree_forms import to_dense
from qttnet.kernels.sampling import thresholds
from qttnet.kernels.sampling.edges import AtPoints
from qttnet.kernels.sampling.roughness import noise_levels
from qttnet.kernels.sampling.search import Search, Verdict
from qttnet.kernels.topology import Topology, path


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
        """Whether both errors are below ``tol``, or as low as a test can confirm."""
        summed = max(tol, 2 * thresholds.SMALLEST_SUMMED_ERROR)
        return self.error <= max(tol, SMALLEST_ERROR) and self.summed_error <= summed


@dataclass
class _Sweep:
    """What is known of one sweep, for its test and the next sweep's."""

    bond: int = 1
    # The sum of its bonds.
    size: int = 0
    capped: bool = False
    # Whether its bonds have stopped growing, so that it may be the result.
    settled: bool = False
    # Whether it cost so much that a full test pays, which foretells the summed error of the next.
    dear: bool = False
    # Its largest error and its summed error, each over what is accepted.
    largest: float = 0.0
    summed: float = 0.0
    # How many test points it got wrong, and for how many sweeps there has been no progress.
    wrong: int = 0
    stalls: int = 0


class Learner:
    """``features`` are the pivots of networks whose features the function may share.

    The summed error may be that of a function with a mean magnitude of ``mean``, if that is more;
    infinity leaves it unchecked. ``smooth`` skips the search for edges. With ``parts``, each
    node of the expression and the features stands for several sites, as in `Sweeper`.
    """

    test_points = 0

    def __init__(
        self,
        expression: Expression,
        search: Search,
        topology: Topology,
        features: Sequence[PivotSets] = (),
        mean: float = 0.0,
        smooth: bool = False,
        parts: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.search, self.topology, self.features = search, topology, list(features)
        self.mean, self.smooth = mean, smooth
        self.tolerance = PeakTolerance(math.inf)
        self.sweeper = Sweeper(
            expression,
            path(len(parts)) if parts else topology,
            self.tolerance,
            1,
            search.rng,
            parts=parts,
        )
        self.sweeper.sites_are_fused = bool(parts)
        # Points (axis, point) around which the tests look.
        self.near = search.seeds
        self._tol, self._last = math.inf, _Sweep()
        self._noise, self._noise_tested_at = 0.0, 0
        self._verdict = self._against_zero()
        if not search.peak and not features:
            search.look_for_anything()
            self._verdict = self._against_zero()
        # The last two fits, for when the budget runs out.
        self._fits: list[Cores] = []
        # The points at which recent fits failed, newest first.
        self.failures = [self._failing(0.0, 8)]

    def _against_zero(self) -> Verdict:
        """A first look, whose worst points are where the function is largest."""
        return self.search.test(lambda points: np.zeros(points.shape[1]), self.near, quick=True)

    def _evaluator(self, cores: Cores) -> AtPoints | np.ndarray:
        """A network as `Search.test` takes it: a function of points, or all its values."""
        grid, children = self.search.grid, self.topology.children
        if self.search.wants_arrays:
            values = to_dense(cores, children)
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
        """The two relative errors of an `Interpolant`, as keywords."""
        return {
            "error": verdict.error / (self.search.peak or 1.0),
            "summed_error": verdict.mean_error / (max(verdict.mean, self.mean) or 1.0),
        }

    def _failing(self, allowed: np.ndarray | float, count: int) -> np.ndarray:
        """The last test's worst points, and other bad ones, which may show other faults."""
        verdict = self._verdict
        excess = verdict.errors / (allowed + 1e-300) if np.ndim(allowed) else verdict.errors
        order = np.argsort(-excess)
        bad = max(int((verdict.errors > allowed).sum()), 2)
        rest = self.search.rng.permutation(order[count // 2 : bad])[: count - count // 2]
        return verdict.points[:, np.concatenate([order[: min(count // 2, bad)], rest])]

    def global_pivots(self) -> list[PivotSets]:
        """The points of recent failures, and the features that were given."""
        self.tolerance.peak = max(self.tolerance.peak, self.search.peak)
        sites = iter(self.search.grid._encode(np.hstack(self.failures)))
        nodes = [np.ravel_multi_index([next(sites) for _ in x], x) for x in self.sweeper.parts]
        return [pivot_sets.through_points(np.array(nodes), self.sweeper.topology), *self.features]

    def _described(self, fit: Fit) -> _Sweep:
        """What a fit's bonds tell before any test."""
        tolerance, bonds = self.tolerance, exact.bonds(fit.pieces)
        bond, size = max(bonds, default=1), sum(bonds)
        informed = self.sweeper.sweeps > 1 or bool(self.features) or self.search.is_exhaustive
        settled = size <= thresholds.SETTLED_GROWTH * self._last.size or (
            informed and not fit.saturated
        )
        settled &= tolerance.for_now <= tolerance.threshold
        dear = bond > thresholds.DEAR_BOND and self.mean < math.inf
        return _Sweep(bond, size, fit.excess > 0 or tolerance.cap_error > 0, settled, dear)

    def _accepted(self) -> float:
        """The largest absolute error that a search may find in a good fit."""
        share = thresholds.SEARCH_MARGIN * self._tol
        return max(share * self.search.peak, 4 * self.tolerance.roughness)

    def _searched(self, cores: Cores, sweep: _Sweep) -> Interpolant:
        """Search for a fit's errors, the harder the likelier it is the result, and note them."""
        search, tolerance = self.search, self.tolerance
        if sweep.settled and not self.smooth:
            search.look_for_edges(self.near, self._accepted())
        fit, thorough = self._evaluator(cores), sweep.settled or sweep.capped or sweep.dear
        self._verdict, limit = search.test(fit, self.near, not thorough), self._accepted()
        if sweep.settled and self._verdict.error <= limit and search.look_at_edges_of(fit):
            self._verdict = search.test(fit, self.near)
        found = Interpolant(
            cores, peak=search.peak, capped=sweep.capped, **self._errors(self._verdict)
        )
        if tolerance.roughness > tolerance.threshold * tolerance.peak:
            found.noise = self._noise / search.peak
        least = max(thresholds.SMALLEST_SUMMED_ERROR, tolerance.relative_roughness)
        sweep.summed = found.summed_error / max(thresholds.SUM_MARGIN * self._tol, least)
        sweep.largest = self._verdict.error / (limit or 1.0)
        sweep.wrong = int((self._verdict.errors > limit).sum())
        return found

    def _is_stuck(self, sweep: _Sweep, before: _Sweep, best: Trial[Interpolant] | None) -> bool:
        """Whether a sweep that had its chance has neither grown nor got better."""
        if best is None or not (sweep.settled or sweep.capped):
            return False
        if self.search.has_edges and sweep.wrong < thresholds.FEWER_WRONG * before.wrong:
            return False
        grown = sweep.size > thresholds.STALLED_GROWTH * sum(exact.bonds(best.result.cores))
        return not grown and max(sweep.largest, sweep.summed) > best.miss / 2

    def _choose_next_basis(self, sweep: _Sweep, before: _Sweep) -> None:
        """Singular vectors where the cap decides, and few extra points at large bonds."""
        sweeper = self.sweeper
        self.tolerance.cap_error *= 1.0 if sweeper.spectral else thresholds.SPECTRAL_GAIN
        sweeper.spectral = sweep.capped or sweep.bond > thresholds.NEAR_THE_CAP * max(sweeper.caps)
        struggles = self.search.has_edges or before.stalls
        sweeper.thrifty_from = math.inf if struggles else thresholds.DEAR_BOND

    def test(self, fit: Fit, best: Trial[Interpolant] | None) -> Trial[Interpolant]:
        """A fit is final once it has settled, and a search finds no error but the cap's."""
        search, tolerance = self.search, self.tolerance
        search.peak = max(search.peak, tolerance.peak)
        self.near = np.vstack(fit.landmarks).T if fit.landmarks else np.hstack(self.failures)
        if not fit.cores:
            return Trial(Interpolant([], math.inf, search.peak, True), final=True)
        self._fits, was_spectral = [fit.pieces, *self._fits[:1]], self.sweeper.spectral
        before, sweep = self._last, self._described(fit)
        self._last = sweep
        self._choose_next_basis(sweep, before)
        found, miss = self._searched(fit.pieces, sweep), max(sweep.largest, sweep.summed)
        early = self.sweeper.sweeps <= thresholds.EARLY_SWEEPS
        far_off = (
            early and sweep.bond > thresholds.DEAR_BOND and not (sweep.settled or tolerance.for_now)
        )
        tolerance.for_now = thresholds.GAIN_PER_SWEEP * found.error * far_off
        if sweep.settled and miss <= 1:
            return Trial(replace(found, capped=False), miss, final=True)
        if sweep.settled and was_spectral and self._verdict.error <= tolerance.inevitable:
            return Trial(found, miss, final=True)
        sweep.stalls = before.stalls + 1 if self._is_stuck(sweep, before, best) else 0
        in_vain = sweep.stalls > 0 or (found.error > thresholds.HOPELESS_ERROR and not early)
        hopeless = sweep.stalls >= thresholds.PATIENCE or (sweep.capped and in_vain)
        return Trial(found, miss, supersedes=not sweep.stalls, hopeless=hopeless)

    def refine(self, fit: Fit, trial: Trial[Interpolant]) -> None:
        """Allow for noise, tighten the tolerance, and make global pivots of the failures."""
        sweep, verdict, tolerance = self._last, self._verdict, self.tolerance
        if not sweep.settled or sweep.stalls:
            self._allow_for_noise(sweep.bond)
        overshoot = sweep.summed
        if sweep.dear and not sweep.settled:
            overshoot *= min(thresholds.USUAL_MISS / (sweep.largest or 1e-300), 1.0)
        elif overshoot < sweep.largest / 10:
            overshoot = 0.0
        if overshoot > 1 and not sweep.capped:
            self._weigh_small_values(overshoot)
        elif sweep.settled and verdict.error < PILED_UP * tolerance.threshold * self.search.peak:
            tolerance.halve()
        failing = self._failing(3 * tolerance.at(verdict.sizes), 8 + sweep.bond // 3)
        remembered = thresholds.REMEMBERED * sweep.settled
        if self.search.has_edges:
            remembered = thresholds.REMEMBERED_AT_EDGES
        self.failures = [failing, *self.failures[:remembered]]

    def _allow_for_noise(self, bond: int) -> None:
        """Each time the bond has doubled, measure the function's noise and stop fitting it."""
        if bond < max(thresholds.WORTH_A_NOISE_TEST, 2 * self._noise_tested_at):
            return
        self._noise_tested_at, search, tolerance = bond, self.search, self.tolerance
        points = np.hstack([self._failing(0.0, 12), search.summit])
        levels, sizes = noise_levels(search.values, search.grid.shape, points)
        if levels.any():
            relative = thresholds.NOISE_HEADROOM * float(np.sort(levels / (sizes + 1e-300))[-2])
            self._noise = max(self._noise, float(np.sort(levels)[-2]))
            tolerance.roughness = thresholds.NOISE_HEADROOM * self._noise
            tolerance.relative_roughness = max(tolerance.relative_roughness, relative)

    def _weigh_small_values(self, overshoot: float) -> None:
        """The summed error is ``overshoot`` times too large, so small values need more digits."""
        tolerance = self.tolerance
        tolerance.mean = max(self._verdict.mean, self.mean)
        # Errors fall more slowly than this at first, and then the next round does the rest.
        wanted = min(tolerance.reach, tolerance.peak / tolerance.mean) / (1.5 * overshoot)
        if tolerance.reach <= 1:
            tolerance.halve()
        tolerance.reach = max(min(wanted, 100.0) if overshoot > 30 else wanted, 1.0)

    def _converged(self, cap: int, sweeps: int, give_up: bool) -> Interpolant:
        """Run the driver, from the pivots of any earlier run."""
        self.sweeper.caps, self._last = [cap] * self.sweeper.topology.size, _Sweep()
        return converge(self.sweeper, self, sweeps, give_up).result

    def best_so_far(self) -> Interpolant:
        """Of the last fits and a constant, the best at the points of the last test."""
        grid, values = self.search.grid, self.search.values(self._verdict.points)
        ones = [
            np.ones((*[1] * len(step.sources), dim, 1))
            for step, dim in zip(self.topology.upward, grid.dims)
        ]
        fits, at = (
            [*self._fits, exact.scaled(ones, values.mean())],
            grid._encode(self._verdict.points),
        )
        errors = [abs(Network(cores, self.topology).at(at) - values).max() for cores in fits]
        peak = self.search.peak
        return Interpolant(fits[int(np.argmin(errors))], min(errors) / (peak or 1.0), peak, False)

    def run(self, tol: float, cap: int, give_up: bool = False) -> Interpolant:
        """Sweep until the errors are below ``tol`` or stop falling. Can be called again.

        With ``give_up``, reaching the cap ends the work at once, and no cores are returned.
        """
        tolerance, threshold = self.tolerance, max(tol * thresholds.BOND_SHARE, SMALLEST_THRESHOLD)
        self._tol, tolerance.cap_error = tol, 0.0
        tolerance.threshold = min(tolerance.threshold, threshold)
        found = self._converged(cap, thresholds.MAX_SWEEPS, give_up)
        if not (found.cores and found.noise) or found.meets(tol):
            return found
        # What looked like noise may be a fast ripple, which a few more pivots would hold.
        bond = max(exact.bonds(found.cores), default=1)
        self._noise, self._noise_tested_at = 0.0, 2**30
        tolerance.roughness = tolerance.relative_roughness = 0.0
        finer = self._converged(min(cap, bond + bond // 2 + 8), 3, True)
        return finer if finer.error < found.error / 10 else found
