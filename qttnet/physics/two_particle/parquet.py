"""The loop of the parquet approximation, on finer grids until two of them agree."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import qttnet as qt
from qttnet import QTT, ConvergenceError, QTTError, Solution
from qttnet.physics.two_particle.boson_exchange import from_record
from qttnet.physics.two_particle.impurity import Impurity
from qttnet.physics.two_particle.parquet_equations import Equations
from qttnet.physics.two_particle.parquet_result import (
    NAMES,
    OnBox,
    Parquet,
    Source,
    State,
    Tabulated,
    delivered,
    ridge_points,
)
from qttnet.physics.two_particle.sparse_grid import SparseGrid
from qttnet.physics.two_particle.tables import BARE, PH, PP, Tables
from qttnet.toolkit import (
    Checkpoint,
    Step,
    check_accuracy,
    check_integer,
    check_positive,
    check_real,
    check_rtol,
    packed,
    require_memory,
    samples_of,
    unpacked,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

# The shares of tol for the last change of a stage's loop, and for the error of its grid.
_ITERATION, _GRID = 1 / 20, 0.6
_TEST_POINTS, _MEMORY = 20_000, 5
# A first stage that ends above this residual, after so many steps, is tried from a weaker U.
_ASTRAY, _PATIENCE = 1e-2, 10
# That search ends once its steps are below this share of U.
_SHORTEST_RAMP = 1 / 20
_RECORD = "tables"


def _as_trains(state: State) -> tuple[QTT, ...]:
    """`fixed_point` mixes functions, and an array is a function on one site."""
    small = [np.ravel(x).view(float) for x in (state.hartree, state.dynamic, state.tables.boson)]
    parts = np.concatenate(small), *(x.ravel().view(float) for x in state.tables[1:])
    return tuple(
        qt.from_cores([x.reshape(1, -1, 1)], qt.Axis.discrete("entry", x.size)) for x in parts
    )


def _as_state(trains: tuple[QTT, ...], like: State) -> State:
    small, *large = (np.ascontiguousarray(f.cores()[0]).ravel() for f in trains)
    hartree, dynamic, boson = np.split(small, [1, 1 + 2 * like.dynamic.size])
    tables = (x.view(y.dtype).reshape(y.shape) for x, y in zip([boson, *large], like.tables))
    return State(hartree, dynamic.view(complex), Tables(*tables))


def _arrays(state: State) -> list[np.ndarray]:
    return [state.hartree, state.dynamic, *state.tables]


@dataclass
class _Run:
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

    def solved(self, level: int, source: Source | None, U: float) -> Solution:
        """Its value is the last finite `Tabulated`, also if it has not converged."""
        equations = Equations(self.impurity, U, self.grid(level))
        start = equations.sampled(source) if source and source.U else equations.empty()
        last: list[Tabulated] = []

        def step(trains: tuple[QTT, ...]) -> Step:
            self.iterations += 1
            with np.errstate(all="ignore"):
                found = equations.step(old := _as_state(trains, start))
                change = np.max(
                    [abs(x - y).max() for x, y in zip(*map(_arrays, (old, found.state)))]
                )
            if not change < 1e3 and last:
                return Step(trains, residual=math.inf)
            last[:] = [found]
            return Step(_as_trains(found.state), residual=float(change))

        try:
            ended = qt.fixed_point(
                step,
                _as_trains(start),
                _ITERATION * self.tol,
                self.max_iterations,
                mixing=self.mixing,
                memory=_MEMORY,
                cutoff=1e-28,
                scale=1.0,
            )
        except ConvergenceError as failure:
            ended = failure.solution
        return replace(ended, value=last[0])

    def has_settled(self, stage: Solution) -> bool:
        return stage.residual <= _ITERATION * self.tol

    def result(self, found: Tabulated, residual: float) -> Solution:
        rest = self.tol - min(residual, _GRID * self.tol)
        parts = OnBox(found, self.impurity.box, rest, self.max_bond)
        return Solution(delivered(parts, self.impurity), residual, self.iterations)

    def first_stage(self, level: int, source: Source | None) -> Solution:
        """If the loop goes astray, U is raised in steps from a weak one."""
        stage = self.solved(level, source, self.U)
        hopeless = stage.residual > _ASTRAY and stage.iterations >= _PATIENCE
        if self.has_settled(stage) or not (hopeless or stage.residual == math.inf):
            return stage
        good, reached, ramp = None, 0.0, 0.5
        while ramp > _SHORTEST_RAMP or (good is None and ramp > 1e-6):
            share = min(reached + ramp, 1.0)
            if not self.has_settled(stage := self.solved(0, good, share * self.U)):
                ramp = (share - reached) / 2
            elif share == 1:
                return stage
            else:
                good, reached = stage.value, share
        if good is None:
            return stage
        loops = (BARE * good.U * good.polarizations[:, 0].real).ravel()
        raise ConvergenceError(
            f"parquet diverges beyond U = {good.U:.3g}, first in the {NAMES[loops.argmax()]} "
            f"channel, whose Stoner factor is {loops.max():.3g} there. The error's solution holds "
            "that weaker U on a coarse grid; take a weaker U, or lower mixing",
            self.result(good, math.inf),
        )

    def probes(self, found: Tabulated) -> np.ndarray:
        """Σ and all vertices, on points of the user's box that are the same for each grid."""
        points = ridge_points(self.impurity.axis.size // 2, _TEST_POINTS, 0)
        values = [found.hartree + found.dynamic(abs(points[0]))]
        for kind in PH, PP:
            gamma, phi = (found.vertices(kind, points, x, not x).ravel() for x in (True, False))
            values += [gamma, phi, gamma + phi]
        return np.concatenate(values)


def _source_of(guess: Any) -> Source | None:
    if guess is None:
        return None
    if not isinstance(found := getattr(guess, "value", guess), Parquet):
        raise QTTError(f"guess is a {type(found).__name__}, but must be a result of parquet")
    parts = found._parts  # noqa: SLF001
    return parts.found if isinstance(parts, OnBox) else parts


def _resumed(store: Checkpoint, run: _Run) -> tuple[Source | None, int, np.ndarray | None]:
    """The stored state, its level, and the probes of the level before it."""
    if (record := store.read(_RECORD)) is None:
        earlier = store.read("stage")
        return earlier and from_record(earlier, run.U, run.impurity.box) or None, 0, None
    hartree, dynamic, *tables = unpacked("state", record)
    level, run.iterations = record["counts"].tolist()
    state, grid = State(hartree, dynamic, Tables(*tables)), SparseGrid(level, *record["scales"])
    found = Tabulated(run.U, run.impurity.beta, grid, state, record["green"], np.zeros(0))
    return found, level, record["probes"] if record["probes"].size else None


def _keep(store: Checkpoint, found: Tabulated, iterations: int, probes: Any) -> None:
    record = {
        "counts": [found.grid.level, iterations],
        "scales": [found.grid.scale, found.grid.band],
        "green": found.green,
        "probes": np.zeros(0) if probes is None else probes,
    }
    store.write(_RECORD, record | packed("state", _arrays(found.state)))


def parquet(
    green0: QTT,
    U: float,
    tol: float = 1e-4,
    max_bond: int | None = None,
    guess: Any = None,
    checkpoint: FilePath | None = None,
    *,
    mixing: float = 1.0,
    max_iterations: int = 40,
    bits: int | None = None,
) -> Solution:
    """Solve the parquet approximation for H = H₀ + U (n↑ − ½)(n↓ − ½), at any filling.

    Parameters
    ----------
    green0, U
        G₀(iν) on a fermionic Matsubara or DLR axis, and the interaction.
    tol
        For the largest error of Σ and of the vertices relative to U, against an infinite box.
    max_bond
        A cap on the bonds of the vertices.
    guess
        An earlier result, such as that of a nearby U or temperature.
    checkpoint
        A folder in which each finished stage is kept, and from which the same call resumes.
    mixing, max_iterations
        As in `fixed_point`, for each stage.
    bits
        The size of the results' axes, by default that of ``green0``. A DLR axis needs it.

    Returns
    -------
    Solution
        Its value has ``green``, ``self_energy``, ``density``, and for each channel
        ``full_vertex``, ``irreducible_vertex`` and ``susceptibility``. Its ``residual``
        estimates that error by the largest difference between the last two stages. The trains
        of the vertices may lose the rest of ``tol``.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=2, beta=1.0, statistics="fermion")
    >>> found = qt.physics.parquet(-1j / qt.coordinate(nu), U=0.1, tol=1e-3).value
    >>> round(found.density, 3)
    0.5
    """
    check_accuracy(None, None, max_bond)
    U, tol, source = check_real("U", U), check_rtol(tol, "tol"), _source_of(guess)
    limits = check_positive("mixing", mixing), check_integer("max_iterations", max_iterations, 1)
    run = _Run(Impurity(green0, U, bits, tol), U, tol, max_bond, *limits)
    problem = f"parquet on {green0.layout.axes}, {U=:.12g}" + (f", {bits=}" if bits else "")
    store = Checkpoint(checkpoint, problem, samples_of([green0]))
    stored, level, before = _resumed(store, run)
    # The guess has shown which grids are too coarse to be worth a stage.
    useful = source.grid.level - 1 if isinstance(source, Tabulated) else 0
    stage = run.first_stage(level, stored or source)
    while True:
        found = stage.value
        if stage.residual < _ASTRAY or not run.iterations >= _PATIENCE:
            _keep(store, found, run.iterations, before)
        if not run.has_settled(stage):
            raise ConvergenceError(
                f"parquet left a residual of {stage.residual:.2g}, short of tol={tol:g}; start "
                "from the guess of a weaker U, lower mixing, or raise max_iterations",
                run.result(found, max(stage.residual, 2 * tol)),
            )
        probes = run.probes(found)
        error = math.inf if before is None else float(abs(probes - before).max())
        if error <= _GRID * tol:
            return run.result(found, max(error, stage.residual))
        try:
            run.require_memory(level := max(found.grid.level + 1, useful))
        except QTTError as refusal:
            message = f"parquet reached {error:.2g}, short of tol={tol:g}: {refusal}"
            raise ConvergenceError(message, run.result(found, error)) from None
        before, stage = probes, run.solved(level, found, U)
