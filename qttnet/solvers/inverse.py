"""The inverse of a function, or of a small matrix of functions, at every point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qttnet.functions.function import (
    GridFunction,
    Operand,
    checked_scalar,
    is_scalar,
    require_function,
    require_on_axes,
)
from qttnet.grids.layout import Layout
from qttnet.solvers.pieces import by_entries, by_patches
from qttnet.solvers.pointwise import System, spread_over
from qttnet.solvers.sampled import by_sampling
from qttnet.support.atomic import FilePath, checked_path
from qttnet.support.convergence import check_rtol, converged
from qttnet.support.errors import QTTError, check_accuracy, check_choice, check_integer
from qttnet.trains.qtt import require_train
from qttnet.trains.solution import Solution
from qttnet.trees.qttree import QTTree


def _checked_system(matrix: Any, weight: Any, indices: Sequence[str]) -> Any:
    """The weight."""
    layout = matrix.layout
    orbitals = [layout[name] for name in indices]
    if orbitals and (
        len(set(orbitals)) != 2
        or {(a.kind, a.size) for a in orbitals} != {("discrete", orbitals[0].size)}
    ):
        raise QTTError(f"indices={indices!r} must name two discrete axes of one size")
    if is_scalar(weight):
        return checked_scalar("weight", weight)
    if not {*require_function("weight", weight).layout.names} <= {*layout.names} - {*indices}:
        raise QTTError(
            f"weight has the axes {weight.layout.names}, but may have only the matrix's points"
        )
    return weight


def _system(matrix: Any, weight: Any, indices: Sequence[str]) -> System:
    layout = require_train("matrix", matrix).layout
    weight = _checked_system(matrix, weight, indices)
    if indices:
        rest = ([d for d in site if d.name not in indices] for site in layout.sites)
        matrix = matrix.relayout(Layout(layout.axes, [*indices, *filter(None, rest)]))
    weight = weight if is_scalar(weight) else require_train("weight", weight)
    return System(
        matrix, spread_over(weight, matrix), tuple(layout[name] for name in indices), weight
    )


def _on_a_tree(
    matrix: Any,
    weight: Any,
    indices: Sequence[str],
    rtol: float,
    max_bond: int | None,
    guess: Any,
    seed: int,
) -> Solution:
    require_on_axes("guess", guess, matrix.layout.axes)
    weight = _checked_system(matrix, weight, indices)
    found = by_sampling(matrix, weight, indices, rtol, max_bond, guess, seed)
    return converged(found, rtol, "the inversion", "raise max_bond or rtol")


def _check_guess(guess: Any, system: System) -> None:
    if guess is not None:
        own, wanted = require_train("guess", guess).layout, system.matrix.layout
        if not all(axis.name in wanted and axis._same_grid(wanted[axis.name]) for axis in own.axes):
            raise QTTError(f"guess has the axes {own.axes}, but needs {wanted.axes}")


def invert(
    matrix: GridFunction | Mapping[str, GridFunction],
    weight: Operand | Mapping[str, Operand] = 1.0,
    *,
    indices: Sequence[str] = (),
    method: str = "auto",
    rtol: float = 1e-8,
    guess: Any = None,
    max_bond: int | None = None,
    patch_bond: int | None = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    seed: int = 0,
) -> Solution:
    """G = weight · matrix⁻¹ at each point, until matrix · G − weight is below ``rtol``.

    Parameters
    ----------
    matrix
        A train or a tree. Or a dict of those, for a dict of results; its keys name them in
        messages.
    weight
        A number, or a train on some of the points' axes. Or a dict of those.
    indices
        The two discrete axes that are the rows and columns. Without them this is a division.
    method
        "sweep" or "gmres" as in `solve`, or "cross" for cross interpolation. "auto" is "cross",
        which sweeps finish where a division needs it. A matrix or a tree of up to 2^20 entries is
        inverted at every point, and on a larger one ``residual`` is estimated from a sample, as
        it is for a quotient with a bond of hundreds.
    rtol, guess, max_bond, seed
        As in `solve`.
    patch_bond
        Solve patch by patch, splitting where a bond would exceed this. G is then a `PatchedQTT`.
    executor, checkpoint
        As in `PatchedQTT.from_function`, for the patches or for the entries of a dict.

    Returns
    -------
    Solution
        With G as its value.

    Examples
    --------
    >>> x = qt.coordinate(qt.Axis.interval("x", bits=30))
    >>> round(float(qt.invert(1 + x, rtol=1e-9).value(x=0.25)), 8)
    0.8
    """
    check_choice("method", method, ("auto", "cross", "sweep", "gmres"))
    check_accuracy(None, None, max_bond)
    rtol, seed = check_rtol(rtol), check_integer("seed", seed, 0)
    if patch_bond is not None and (max_bond is not None or guess is not None):
        raise QTTError("patch_bond cannot be combined with max_bond or guess")
    matrices = matrix if isinstance(matrix, Mapping) else {"the matrix": matrix}
    weights = weight if isinstance(weight, Mapping) else dict.fromkeys(matrices, weight)
    if not matrices or weights.keys() != matrices.keys():
        raise QTTError(
            f"matrix has the keys {list(matrices)} and weight {list(weights)}; give the same"
        )
    listed = matrices is matrix
    if any(isinstance(f, QTTree) for f in matrices.values()):
        if method not in ("auto", "cross") or (patch_bond, executor, checkpoint) != (None,) * 3:
            raise QTTError(
                "a tree is inverted by cross interpolation, without patches, executor or checkpoint"
            )
        found = [
            _on_a_tree(f, weights[name], indices, rtol, max_bond, guess, seed)
            for name, f in matrices.items()
        ]
    else:
        systems = {name: _system(f, weights[name], indices) for name, f in matrices.items()}
        for system in systems.values():
            _check_guess(guess, system)
        if patch_bond is not None:
            cap = check_integer("patch_bond", patch_bond, 1)
            folders = [
                checked_path(checkpoint) / f"frequency{n}" if listed and checkpoint else checkpoint
                for n in range(len(systems))
            ]
            found = [
                by_patches(x, method, rtol, cap, seed, executor, folder)
                for x, folder in zip(systems.values(), folders)
            ]
        elif listed or executor is not None or checkpoint is not None:
            found = by_entries(systems, method, rtol, max_bond, guess, seed, executor, checkpoint)
        else:
            found = [x.solve(method, rtol, max_bond, guess, seed) for x in systems.values()]
    if not listed:
        return found[0]
    values = {name: x.value for name, x in zip(matrices, found)}
    return Solution(values, max(x.residual for x in found), max(x.iterations for x in found))
