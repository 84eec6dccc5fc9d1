"""The loop of the parquet approximation, on finer grids until two of them agree."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from qttnet import QTT, ConvergenceError, QTTError, Solution
from qttnet.physics.two_particle.boson_exchange import from_record
from qttnet.physics.two_particle.impurity import Impurity
from qttnet.physics.two_particle.parquet_result import (
    OnBox,
    Parquet,
    Source,
    State,
    Tabulated,
)
from qttnet.physics.two_particle.parquet_stages import GRID, Run, arrays_of
from qttnet.physics.two_particle.sparse_grid import SparseGrid
from qttnet.physics.two_particle.tables import Tables
from qttnet.toolkit import (
    Checkpoint,
    check_accuracy,
    check_integer,
    check_positive,
    check_real,
    check_rtol,
    packed,
    samples_of,
    unpacked,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

_RECORD = "tables"
# A stage that ends above this residual is no start for another run.
_ASTRAY = 2.0


def _source_of(guess: Any) -> Source | None:
    if guess is None:
        return None
    if not isinstance(found := getattr(guess, "value", guess), Parquet):
        raise QTTError(f"guess is a {type(found).__name__}, but must be a result of parquet")
    parts = found._parts  # noqa: SLF001
    return parts.found if isinstance(parts, OnBox) else parts


def _resumed(store: Checkpoint, run: Run) -> tuple[Source | None, int, np.ndarray | None]:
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
    store.write(_RECORD, record | packed("state", arrays_of(found.state)))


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
    run = Run(Impurity(green0, U, bits, tol), U, tol, max_bond, *limits)
    problem = f"parquet on {green0.layout.axes}, {U=:.12g}" + (f", {bits=}" if bits else "")
    store = Checkpoint(checkpoint, problem, samples_of([green0]))
    stored, level, before = _resumed(store, run)
    # The guess has shown which grids are too coarse to be worth a stage.
    useful = source.grid.level - 1 if isinstance(source, Tabulated) else 0
    stage = run.first_stage(level, stored or source)
    while True:
        found = stage.value
        if stage.residual < _ASTRAY:
            _keep(store, found, run.iterations, before)
        if not run.has_settled(stage):
            raise ConvergenceError(
                f"parquet left a residual of {stage.residual:.2g}, short of tol={tol:g}; start "
                "from the guess of a weaker U, lower mixing, or raise max_iterations",
                run.result(found, max(stage.residual, 2 * tol)),
            )
        # A stored state that led nowhere has been replaced by one on the first grid.
        probes, before = run.probes(found), before if found.grid.level else None
        error = math.inf if before is None else float(abs(probes - before).max())
        if error <= GRID * tol:
            return run.result(found, max(error, stage.residual))
        try:
            run.require_memory(level := max(found.grid.level + 1, useful))
        except QTTError as refusal:
            message = f"parquet reached {error:.2g}, short of tol={tol:g}: {refusal}"
            raise ConvergenceError(message, run.result(found, error)) from None
        before, stage = probes, run.solved(level, found)
