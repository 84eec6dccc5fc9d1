"""The loop of the parquet approximation, in stages of falling truncation errors."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import qttnet as qt
from qttnet import QTT, Solution
from qttnet.physics.two_particle.parquet_equations import Equations, State, from_guess
from qttnet.toolkit import (
    Checkpoint,
    check_accuracy,
    check_integer,
    check_real,
    check_rtol,
    packed,
    samples_of,
    unpacked,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

# The truncations of the last stage use this share of tol, and each stage before it is coarser.
_LAST_SHARE, _STAGE_FACTOR, _COARSEST_STAGE = 0.5, 5, 0.015
# An early stage ends at so many times its truncation, since the next moves the iterate by more.
_STAGE_RESIDUAL = 4
# Rounding a mixture of steps moves single points by far more than its cutoff.
_MIXING_SHARE = 1 / 100


def _stages(tol: float, coarsest: float) -> list[tuple[float, float]]:
    """The truncation and the residual of each. Only steps that truncate alike come to rest."""
    stages = [(_LAST_SHARE * tol, tol)]
    while (error := _STAGE_FACTOR * stages[0][0]) < coarsest:
        stages.insert(0, (error, _STAGE_RESIDUAL * error))
    return stages


def _keep(store: Checkpoint, state: State, error: float, spent: int) -> None:
    record: dict[str, Any] = {"error": error, "iterations": spent}
    for n, f in enumerate(state):
        record |= packed(f"part{n}", f.cores())
    store.write("stage", record)


def _resumed(store: Checkpoint, start: State) -> tuple[State, float, int]:
    """The result of the last finished stage, its truncation, and the iterations so far."""
    if (record := store.read("stage")) is None:
        return start, math.inf, 0
    parts = (qt.from_cores(unpacked(f"part{n}", record), f.layout) for n, f in enumerate(start))
    return tuple(parts), float(record["error"]), int(record["iterations"])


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
) -> Solution:
    """Solve the parquet approximation for H = H₀ + U (n↑ − ½)(n↓ − ½), at any filling.

    Parameters
    ----------
    green0, U
        G₀(iν) on a fermionic Matsubara axis, which sets β and the box, and the interaction.
    tol
        For the truncations and the last step's change, relative to U.
    max_bond
        A cap on the bonds of the vertices.
    guess
        An earlier result on the same axis, such as that of a nearby U.
    checkpoint, mixing, max_iterations
        As in `fixed_point`.

    Returns
    -------
    Solution
        Its value has ``green``, ``self_energy``, ``density``, and for each channel
        ``full_vertex``, ``irreducible_vertex`` and ``susceptibility``.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=2, beta=1.0, statistics="fermion")
    >>> found = qt.physics.parquet(-1j / qt.coordinate(nu), U=0.1, tol=1e-3).value
    >>> round(found.density, 3)
    0.5
    """
    check_accuracy(None, None, max_bond)
    equations, tol = Equations(green0, check_real("U", U), max_bond), check_rtol(tol, "tol")
    check_integer("max_iterations", max_iterations, 1)
    coarsest = _COARSEST_STAGE
    if guess is None:
        state = equations.start()
    else:
        state, ratio = from_guess(guess, equations)
        coarsest *= min(abs(ratio - 1), 1)
    store = Checkpoint(
        checkpoint, f"parquet on {green0.layout.axes}, {U=:.12g}", samples_of([green0])
    )
    state, reached, spent = _resumed(store, state)
    plan = _stages(tol, min(coarsest, reached / 2))

    def stage(n: int, start: State) -> dict[str, Any]:
        (error, residual), before = plan[n], plan[n - 1][0] if n else reached
        return {
            "step": partial(equations.step, error),
            "start": start,
            "rtol": residual,
            "cutoff": (_MIXING_SHARE * error) ** 2,
            "checkpoint": store.folder and store.folder / f"from_{before:g}_to_{error:g}",
        }

    def finer(done: list[Solution]) -> dict[str, Any] | None:
        if (n := len(done)) == len(plan):
            return None
        renewed = done[-1].side[0]
        _keep(store, renewed, plan[n - 1][0], spent + done[-1].iterations)
        return stage(n, renewed)

    def delivered(found: Solution) -> Solution:
        return Solution(equations.result(found.side), found.residual, spent + found.iterations)

    try:
        found = qt.fixed_point(
            **stage(0, state),
            max_iterations=max(max_iterations - spent, 1),
            mixing=mixing,
            memory=1,
            max_bond=max_bond,
            scale=1.0,
            stages=finer,
        )
    except qt.ConvergenceError as failure:
        last = delivered(failure.solution)
        raise qt.ConvergenceError(
            f"parquet left a residual of {last.residual:.2g}, short of tol={tol:g}; start from "
            "the guess of a weaker U, lower mixing, or raise max_bond or max_iterations",
            last,
        ) from None
    return delivered(found)
