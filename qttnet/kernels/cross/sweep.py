"""The cross sweep [Núñez Fernández 2025], on chains and trees.

At each edge, on the way up, the expression's values form a matrix:

                   column pivots: points of the far side
                  ┌──────────────┬────────┐
    rows: the     │              │ test   │     values ≈ W @ values[pivots]
    pivots below, │    values    │ points │
    with each     │              │        │     W is the node's core, and the pivots
    site value    └──────────────┴────────┘     go on to the next edge

No pivot matrix is ever inverted. The way down runs the same steps with the sides exchanged, and
only serves to find better columns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross import pivot_sets, states, thresholds
from qttnet.kernels.cross.pivot_sets import PivotSets
from qttnet.kernels.cross.terms import Expression, Network, Side
from qttnet.kernels.cross.tolerance import PointwiseTolerance, Tolerance
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.gauges import spectral_skeleton
from qttnet.kernels.linalg.graded import cover
from qttnet.kernels.linalg.rrlu import Skeleton, skeleton
from qttnet.kernels.scales import tamed
from qttnet.kernels.topology import Step, Topology, path
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_BYTES_PER_VALUE = 64


def _size(side: Side) -> int:
    """How many points a side holds."""
    return side[0].shape[1]


def _taken(side: Side, rows: np.ndarray) -> Side:
    """A side at some of its points."""
    return [state[:, rows] for state in side]


@dataclass
class Fit:
    """The outcome of one way up. ``excess`` is how many times its tolerance the cap has cost."""

    cores: Cores = field(default_factory=list)
    # The same function as it is handed on: with one core for each part of a node, and tame.
    pieces: Cores = field(default_factory=list)
    excess: float = 0.0
    saturated: bool = False
    # How many ways up it has taken to get here.
    sweeps: int = 0
    graded: bool = False
    columns: PivotSets = field(default_factory=dict)
    # For each edge its values and their tolerance, kept for the check.
    blocks: list[tuple[np.ndarray, np.ndarray | float]] = field(default_factory=list)
    # A few whole points at which the function has structure, if the expression has a position.
    landmarks: list[np.ndarray] = field(default_factory=list)

    @property
    def bonds(self) -> list[int]:
        """Those between the nodes."""
        return exact.bonds(self.cores)


class Sweeper:
    """Sweeps of one expression, each of which builds on the last.

    ``caps`` bound the bond of each edge. A ``thrifty`` sweep adds columns only where needed.
    On a path, ``parts`` may list for each node the dimensions of several sites that it stands for.
    """

    def __init__(
        self,
        expression: Expression,
        topology: Topology,
        tolerance: Tolerance,
        caps: int | Sequence[int],
        rng: np.random.Generator,
        thrifty: bool = False,
        parts: Sequence[Sequence[int]] | None = None,
    ) -> None:
        dims = expression.dims
        self.parts = parts or [(dim,) for dim in dims]
        self.expression, self.topology, self.dims = expression, topology, dims
        self.tolerance, self.rng, self.thrifty = tolerance, rng, thrifty
        self.caps = [caps] * len(dims) if isinstance(caps, int) else list(caps)
        # For each edge how many more points than its pivots to try from either side.
        self._margins: list[int | None] = [None] * len(dims)
        # The last way up: its pivots, and those with the margin.
        self._pivots: PivotSets = {}
        # Dear states are not kept for a way down that may never come, only their picks.
        self._tried: PivotSets = {}
        self.sweeps = 0
        # Whether bases come from singular vectors, which is worth it where values are dear.
        self.spectral = False
        # From this rank on, any sweep tries few points beside its pivots.
        self.thrifty_from = math.inf
        # Whether sites were only fused to save calls, which must not cost more values.
        self.sites_are_fused = False
        self.marks_every_pivot = False
        self._inside = topology.sides(expression.start)
        self._far_count = topology.points_outside(dims)

    def _values(self, step: Step, near: Side, far: Side) -> tuple[np.ndarray, np.ndarray | None]:
        """`Expression.between`, unless the matrix cannot fit in memory."""
        entries = _size(near) * _size(far)
        require_memory(
            _BYTES_PER_VALUE * entries, "cross interpolation at this bond", "lower max_bond"
        )
        return self.expression.between(step, near, far)

    def _skeleton(
        self, values: np.ndarray, allowed: np.ndarray | float, cap: int, final: bool = True
    ) -> Skeleton:
        """Row pivots, and a basis that gives all rows from them within ``allowed`` or the cap."""
        if not isinstance(allowed, float):
            return cover(values, allowed, self.tolerance.leak, cap)
        spectral = self.spectral and min(values.shape) > thresholds.SMALL_BLOCK and allowed > 0
        found = (spectral_skeleton if spectral and final else skeleton)(values, allowed, cap)
        self.tolerance.note_cap(
            found.excess * allowed / (1 if final else thresholds.DEPTH_BELOW_CAP)
        )
        return found

    def _split(
        self, node: int, values: np.ndarray, allowed: np.ndarray | float, fit: Fit
    ) -> tuple[Cores, np.ndarray]:
        """A node's bases, part by part, and its pivots. The root's last part holds its values."""
        parts, pieces, rest = self.parts[node], [], self.dims[node]
        rows = np.arange(len(values) // rest)
        for n, dim in enumerate(parts):
            rows, rest = (dim * rows[:, None] + np.arange(dim)).ravel(), rest // dim
            block, bounds = values, allowed
            if len(parts) > 1:
                block = values.reshape(len(values) // rest, -1)[rows]
                bounds = (
                    allowed
                    if isinstance(allowed, float)
                    else allowed.reshape(-1, block.shape[1])[rows]
                )
            if not isinstance(bounds, float):
                block, bounds = self.tolerance.cleaned(block, bounds)
            if node == self.topology.size - 1 and n == len(parts) - 1:
                basis = block
            else:
                found = self._skeleton(
                    block, bounds, self.caps[node] if rest == 1 else max(self.caps)
                )
                basis, rows = found.basis, rows[found.rows]
                fit.excess, fit.graded = max(fit.excess, found.excess), fit.graded or found.graded
            pieces.append(basis.reshape(-1, dim, basis.shape[1]))
        return pieces, rows

    def _margin(self, rank: int, columns: int) -> int:
        """How many more points than its ``rank`` an edge tries next: few if it had enough."""
        if (self.thrifty or rank > self.thrifty_from) and rank <= thresholds.SATURATED * columns:
            return rank // 5 + 6
        return rank + 12

    def _extra_columns(self, margin: int | None, count: int) -> int:
        """How many to try beside ``count`` pivots, with the margin that the last sweep left."""
        if margin is not None:
            return min(margin, 3 * count + 12)
        if self.thrifty:
            return count // 5 + 6
        return 2 * count // 3 if self.sites_are_fused else 3 * count + 12

    def _far_sides(self, term: Expression | Network, columns: PivotSets) -> list:
        """A term's states at the column pivots, by side."""
        sides = self.topology.sides(term.start)
        for step in progress(self.topology.to_outsides, "preparing"):
            sources = [sides[side] for side in step.sources]
            sides[step.target] = term.carry(step, sources, columns[step.target])
        return sides

    def up(self, columns: PivotSets, test_points: int = 0, give_up: bool = False) -> Fit:
        """Interpolate on ``columns``. With ``give_up``, reaching a cap ends the work, coreless.

        ``test_points`` more columns are drawn, which only `largest_error` sees.
        """
        topology, expression = self.topology, self.expression
        counts = pivot_sets.counts(columns, [step.opposite for step in topology.upward])
        extra = [*map(self._extra_columns, self._margins, counts)]
        columns = pivot_sets.widened(columns, topology, self.dims, extra, self.rng)
        if test_points:
            columns = pivot_sets.with_test_points(
                columns, topology, self.dims, test_points, self.rng
            )
        self.sweeps += 1
        fit, far_sides = (
            Fit(sweeps=self.sweeps, columns=columns),
            self._far_sides(expression, columns),
        )
        kept = topology.sides(expression.start)
        for step in progress(topology.upward, "interpolating"):
            sources = [kept[side] for side in step.sources]
            shape = (*map(_size, sources), self.dims[step.node])
            near, far = expression.carry(step, sources), far_sides[step.opposite]
            far_sides[step.opposite] = None
            values, magnitudes = self._values(step, near, far)
            allowed = self.tolerance(values, magnitudes)
            used = max(_size(far) - test_points, 1)
            bounds = allowed if isinstance(allowed, float) else allowed[:, :used]
            pieces, pivots = self._split(step.node, values[:, :used], bounds, fit)
            if fit.excess and give_up:
                # No way down can start from half a sweep. On a path the last one still serves.
                self.sweeps = self.sweeps - 1 if topology.is_path else 0
                return Fit(excess=fit.excess)
            fit.pieces += pieces if len(pieces) > 1 else [pieces[0].reshape(*shape, -1)]
            fit.cores.append(exact.fuse(pieces).reshape(*shape, -1))
            if step.node == topology.size - 1:
                break
            rank = len(pivots)
            fit.saturated |= (
                thresholds.SATURATED * used < rank < len(values)
                and used < self._far_count[step.node]
            )
            fit.blocks += [(values, allowed)] if test_points else []
            if len(near) > len(expression.terms):
                rows = pivots[:: 1 if self.marks_every_pivot else max(rank // 6, 1)]
                marked = [abs(values[rows]).argmax(1)]
                if self.marks_every_pivot:
                    marked.append(abs(values[rows] - values[rows].mean(1, keepdims=True)).argmax(1))
                fit.landmarks += [near[-1][0, rows] + far[-1][0, at] for at in marked]
            self._margins[step.node] = margin = self._margin(rank, used)
            self._pivots[step.target] = pivot_sets.picks_of(pivots, shape)
            tried = np.concatenate(
                [pivots, pivot_sets.others(pivots, len(values), margin, self.rng)]
            )
            self._inside[step.target] = inside = _taken(near, tried)
            kept[step.target] = [state[:, :rank] for state in inside]
            if self.thrifty and topology.is_path:
                self._tried[step.target] = pivot_sets.picks_of(tried, shape)
                self._inside[step.target] = kept[step.sources[0]] = None
                del near, inside
        if not isinstance(allowed, float):
            fit.pieces = tamed(fit.pieces, path(len(fit.pieces)) if topology.is_path else topology)
        fit.cores, fit.pieces = backend.common_type(fit.cores), backend.common_type(fit.pieces)
        return fit

    def down(self) -> PivotSets:
        """The columns that the rows of the last way up call for."""
        topology, expression = self.topology, self.expression
        for step in topology.upward[:-1] if self._tried else ():
            sources = [self._inside[side] for side in step.sources]
            self._inside[step.target] = expression.carry(step, sources, self._tried[step.target])
        columns = {} if topology.is_path else dict(self._pivots)
        kept = topology.sides(expression.start)
        for side, pivots in columns.items():
            kept[side] = [state[:, : pivots.shape[1]] for state in self._inside[side]]
        for step in progress(topology.downward, "interpolating"):
            sources, far = [kept[side] for side in step.sources], self._inside[step.opposite]
            shape = (*map(_size, sources), self.dims[step.node])
            candidates = np.arange(total := math.prod(shape))
            picks: states.Picks | None = None
            if len(sources) > 1 and total > (limit := thresholds.CANDIDATES_PER_POINT * _size(far)):
                candidates = self.rng.choice(total, limit, replace=False)
                picks = pivot_sets.picks_of(candidates, shape)
            near = expression.carry(step, sources, picks)
            values, magnitudes = self._values(step, near, far)
            allowed, cap = self.tolerance(values, magnitudes), self.caps[step.opposite]
            cap += self.spectral * cap // 3
            rows = self._skeleton(values, allowed, cap, final=False).rows
            kept[step.target] = _taken(near, rows)
            if self._tried:
                self._inside[step.opposite] = kept[step.sources[0]] = None
            columns[step.target] = pivot_sets.picks_of(candidates[rows], shape)
            self._margins[step.opposite] = self._margin(len(rows), _size(far))
        return columns

    def largest_error(self, fit: Fit) -> float:
        """The largest error of a fit with test_points on all rows and columns, over its tolerance.

        The errors of all bonds are in it. So is the rounding that the new cores will suffer.
        """
        floating = isinstance(self.tolerance, PointwiseTolerance)
        result = Network(fit.cores, self.topology, floating)
        far_sides, worst = self._far_sides(result, fit.columns), 0.0
        for step, (values, allowed) in zip(self.topology.upward, fit.blocks):
            basis, far = fit.cores[step.node].reshape(len(values), -1), far_sides[step.opposite]
            errors = abs(basis @ far[0].T - values)
            if isinstance(self.tolerance, PointwiseTolerance):
                errors += self.tolerance.noise * (abs(basis) @ states.magnitudes(far).T)
            worst = max(worst, self.tolerance.excess(errors, allowed))
        return worst
