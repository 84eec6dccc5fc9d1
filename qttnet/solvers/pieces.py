"""Inversion as independent pieces of work: patches of the grid, or the entries of a list."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from qttnet.grids.axis import Axis
from qttnet.grids.probing import samples_of
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.patches import boxes
from qttnet.patches.adaptive import Outcome, Splitter, Task
from qttnet.patches.patch import Patch
from qttnet.patches.patched import PatchedQTT, as_patched
from qttnet.solvers.pointwise import System
from qttnet.support.atomic import FilePath
from qttnet.support.checkpoint import Checkpoint
from qttnet.support.errors import ConvergenceError
from qttnet.support.progress import progress
from qttnet.support.workers import Workers
from qttnet.trains.qtt import QTT
from qttnet.trains.solution import Solution


def _checkpoint(path: FilePath | None, systems: Sequence[System], settings: str) -> Checkpoint:
    layout = systems[0].matrix.layout
    samples = samples_of([system.matrix for system in systems if path is not None])
    # Version 1 of the format fixes this text, and the records' names "frequency0", ….
    return Checkpoint(path, f"dyson on {layout.axes}, {layout!r}, {settings}", samples)


def _one_patch(
    sides: list[Patch], orbitals: tuple[Axis, ...], method: str, rtol: float, cap: int, seed: int
) -> Outcome:
    matrix, weight = (QTT._of(rounding.round_cores(x._cores, POINTWISE), x._local) for x in sides)
    system, solution = System(matrix, weight, orbitals), None
    if (
        system.divides(method)
        and (solution := system.by_cross(rtol, cap, seed, give_up=True)) is None
    ):
        return Outcome([])
    if solution is None or solution.residual > rtol:
        try:
            solution = system.solve(
                "gmres" if method == "gmres" else "sweep",
                rtol,
                cap,
                solution.value if solution else None,
                seed,
            )
        except ConvergenceError as error:
            if error.solution.value.max_bond() < cap:
                raise
            return Outcome([])
    return Outcome(
        solution.value._cores(),
        solution.residual,
        rounding.norm(system.source._cores()),
        iterations=solution.iterations,
    )


def by_patches(
    system: System,
    method: str,
    rtol: float,
    cap: int,
    seed: int,
    executor: Any,
    checkpoint: FilePath | None,
) -> Solution:
    layout = system.matrix.layout
    sides = [as_patched("eps", f).patches[0] for f in (system.matrix, system.weight)]

    def attempt(task: Task) -> Callable[[], Outcome]:
        return partial(
            _one_patch,
            [side._restricted(task.box) for side in sides],
            system.orbitals,
            method,
            rtol,
            cap,
            task.seed(seed),
        )

    def confirms(task: Task, stored: Outcome) -> bool:
        matrix, weight = (side._restricted(task.box).train for side in sides)
        green = QTT._of(stored.cores, matrix.layout)
        return System(matrix, weight, system.orbitals).is_solved_by(green, rtol)

    store = _checkpoint(checkpoint, [system], f"{method=}, {rtol=}, patch_bond={cap}, {seed=}")
    outcomes = Splitter(
        layout, attempt, f"patch_bond={cap}", executor=executor, checkpoint=store, confirms=confirms
    ).run([boxes.whole(layout)])
    # Here ``peak`` is the norm of a patch's right-hand side.
    residual = math.hypot(*(x.error * x.peak for x in outcomes.values())) / math.hypot(
        *(x.peak for x in outcomes.values())
    )
    return Solution(
        PatchedQTT._of_outcomes(layout, outcomes),
        residual,
        max(x.iterations for x in outcomes.values()),
    )


def _one_entry(system: System, *settings: Any) -> Outcome:
    solution = system.solve(*settings)
    return Outcome(solution.value._cores(), solution.residual, iterations=solution.iterations)


def by_entries(
    systems: dict[str, System],
    method: str,
    rtol: float,
    max_bond: int | None,
    guess: QTT | None,
    seed: int,
    executor: Any,
    checkpoint: FilePath | None,
) -> list[Solution]:
    """The keys of ``systems`` name them in messages."""
    store = _checkpoint(
        checkpoint, list(systems.values()), f"{method=}, {rtol=}, {max_bond=}, {seed=}"
    )
    workers, outcomes = Workers(executor), {}
    for n, (name, system) in enumerate(systems.items()):
        if (record := store.read(f"frequency{n}")) is not None:
            outcomes[n] = Outcome.of(record)
            if not system.is_solved_by(QTT._of(outcomes[n].cores, system.matrix.layout), rtol):
                raise store.foreign(f"its result for {name} does not solve this one")
        else:
            workers.add(n, name, partial(_one_entry, system, method, rtol, max_bond, guess, seed))
    for n, outcome in progress(workers, "inverting", len(systems) - len(outcomes)):
        store.write(f"frequency{n}", outcome.record())
        outcomes[n] = outcome
    return [
        Solution(
            QTT._of(outcomes[n].cores, system.matrix.layout),
            outcomes[n].error,
            outcomes[n].iterations,
        )
        for n, system in enumerate(systems.values())
    ]
