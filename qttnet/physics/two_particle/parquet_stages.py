"""One stage of the parquet loop, and the way to the first one from a weak interaction."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import qttnet as qt
from qttnet import QTT, ConvergenceError, Solution
from qttnet.physics.flat_states import as_floats, as_train
from qttnet.physics.two_particle.impurity import Impurity
from qttnet.physics.two_particle.parquet_equations import Equations
from qttnet.physics.two_particle.parquet_result import (
    NAMES,
    OnBox,
    Source,
    State,
    Tabulated,
    delivered,
    ridge_points,
)
from qttnet.physics.two_particle.sparse_grid import SparseGrid
from qttnet.physics.two_particle.tables import BARE, PH, PP, Tables
from qttnet.toolkit import Step, progress, require_memory, show_figure

# The shares of tol for the last change of a stage's loop, and for the error of its grid.
_ITERATION, GRID = 1 / 20, 0.6
_TEST_POINTS, _MEMORY, _RUNAWAY = 20_000, 12, 1e3
# The loop converges from nothing up to this Stoner factor of the bare bubble.
_WEAK = 0.5
# Beyond it U grows by the first factor, and after a failure by less, down to the second.
_GROWTH, _LEAST_GROWTH = 1.5, 1.08
# The residual and the iterations for each U on the way.
_ROUGH, _PATIENCE, _LONGEST_WAY = 3e-3, 25, 40


def _as_trains(state: State) -> tuple[QTT, ...]:
    small = [np.ravel(x).view(float) for x in (state.hartree, state.dynamic, state.tables.boson)]
    return tuple(map(as_train, (np.concatenate(small), *state.tables[1:])))


def _as_state(trains: tuple[QTT, ...], like: State) -> State:
    small, *large = map(as_floats, trains)
    hartree, dynamic, boson = np.split(small, [1, 1 + 2 * like.dynamic.size])
    tables = (x.view(y.dtype).reshape(y.shape) for x, y in zip([boson, *large], like.tables))
    return State(hartree, dynamic.view(complex), Tables(*tables))


def arrays_of(state: State) -> list[np.ndarray]:
    return [state.hartree, state.dynamic, *state.tables]


@dataclass
class Run:
    impurity: Impurity
    U: float
    tol: float
    max_bond: int | None
    mixing: float
    max_iterations: int
    iterations: int = 0

    def grid(self, level: int) -> SparseGrid:
        unit = self.impurity.beta / (2 * np.pi)
        scale = max(unit * self.impurity.energy, 1.0)
        return SparseGrid(level, scale, min(unit * self.impurity.band, self.impurity.count))

    def require_memory(self, level: int) -> None:
        size = (32 if self.impurity.is_symmetric else 64) * self.grid(level).arrays.square_starts[
            -1
        ]
        require_memory((2 * _MEMORY + 6) * int(size), "parquet's next finer grid", "raise tol")

    def _iterated(self, equations: Equations, start: State, rtol: float, limit: int) -> Solution:
        """Its value is the last sound `Tabulated`, also if it has not converged."""
        last: list[Tabulated] = []

        def step(trains: tuple[QTT, ...]) -> Step:
            self.iterations += 1
            with np.errstate(all="ignore"):
                found = equations.step(old := _as_state(trains, start))
                change = np.max(
                    [abs(x - y).max() for x, y in zip(*map(arrays_of, (old, found.state)))]
                )
            if not change < _RUNAWAY and last:
                return Step(trains, residual=math.inf)
            last[:] = [found]
            return Step(_as_trains(found.state), residual=float(change))

        try:
            ended = qt.fixed_point(
                step,
                _as_trains(start),
                rtol,
                limit,
                mixing=self.mixing,
                memory=_MEMORY,
                cutoff=1e-28,
                scale=1.0,
            )
        except ConvergenceError as failure:
            ended = failure.solution
        return replace(ended, value=last[0])

    def solved(self, level: int, source: Source) -> Solution:
        equations = Equations(self.impurity, self.U, self.grid(level))
        start = equations.sampled(source) if source.U else equations.empty()
        return self._iterated(equations, start, _ITERATION * self.tol, self.max_iterations)

    def has_settled(self, stage: Solution) -> bool:
        return stage.residual <= _ITERATION * self.tol

    def result(self, found: Tabulated, residual: float) -> Solution:
        rest = self.tol - min(residual, GRID * self.tol)
        parts = OnBox(found, self.impurity.box, rest, self.max_bond)
        return Solution(delivered(parts, self.impurity), residual, self.iterations)

    def first_stage(self, level: int, source: Source | None) -> Solution:
        if source is not None:
            stage = self.solved(level, source)
            if self.has_settled(stage) or self.max_iterations < _PATIENCE:
                return stage
        equations = Equations(self.impurity, self.U, self.grid(0))
        start = equations.empty()
        if self.max_iterations >= _PATIENCE:
            start = self._from_weak_coupling(equations, start)
        return self._iterated(equations, start, _ITERATION * self.tol, self.max_iterations)

    def _from_weak_coupling(self, equations: Equations, zero: State) -> State:
        """Each U starts on the straight line through the last two solutions."""
        equations.U = 0.0
        good = equations.step(zero)
        stoner = abs(self.U * good.polarizations[PH, 0]).max()
        way, growth = [(0.0, zero._replace(hartree=good.state.hartree))] * 2, _GROWTH
        share, start = _WEAK / max(stoner, _WEAK), zero
        for _ in (bar := progress(range(_LONGEST_WAY if share < 1 else 0), "raising U")):
            equations.U = share * self.U
            show_figure(bar, "U", equations.U)
            if (stage := self._iterated(equations, start, _ROUGH, _PATIENCE)).residual <= _ROUGH:
                good, way = stage.value, [way[1], (share, stage.value.state)]
            elif good.U and (growth := math.sqrt(growth)) < _LEAST_GROWTH:
                break
            (a, earlier), (b, start) = way
            if b == 1:
                break
            share = min(b * growth, 1.0) if b else share / 2
            if b:
                pairs = zip(arrays_of(earlier), arrays_of(start))
                hartree, dynamic, *tables = (y + (y - x) * (share - b) / (b - a) for x, y in pairs)
                start = State(hartree, dynamic, Tables(*tables))
        if stoner > _WEAK and way[1][0] < 1:
            raise self._divergence(good)
        equations.U = self.U
        return start

    def _divergence(self, good: Tabulated) -> ConvergenceError:
        loops = (BARE * good.U * good.polarizations[:, 0].real).ravel()
        return ConvergenceError(
            f"parquet diverges beyond U = {good.U:.3g}, led by the {NAMES[loops.argmax()]} "
            f"channel, whose Stoner factor is {loops.max():.3g} there. The error's solution holds "
            "that weaker U on a coarse grid; take a weaker U, or lower mixing",
            self.result(good, math.inf),
        )

    @cached_property
    def _points(self) -> np.ndarray:
        return np.unique(ridge_points(self.impurity.axis.size // 2, _TEST_POINTS, 0), axis=1)

    def probes(self, found: Tabulated) -> np.ndarray:
        """Σ and all vertices, on points of the user's box that are the same for each grid."""
        values = [found.hartree + found.dynamic(self._points[0])]
        for kind in PH, PP:
            gamma, phi = (
                found.vertices(kind, self._points, x, not x).ravel() for x in (True, False)
            )
            values += [gamma, phi, gamma + phi]
        return np.concatenate(values)
