"""The lowest eigenstates of a Hermitian operator, or those nearest to an energy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.function import GridFunction, require_on_axes
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import FINEST
from qttnet.solvers.eigen.ritz import chosen, on_layout
from qttnet.solvers.eigen.stiff import by_resolvent
from qttnet.solvers.eigen.sweeps import by_sweeps
from qttnet.support.convergence import check_rtol, converged
from qttnet.support.errors import (
    QTTError,
    check_integer,
    check_real,
    warn_accuracy,
    without_accuracy_warnings,
)
from qttnet.trains.operator import Operator, require_any_operator
from qttnet.trains.qtt import QTT
from qttnet.trains.solution import Solution
from qttnet.trains.terms import Terms, identity_on, plain, terms_of
from qttnet.trees.operator import kernel_of
from qttnet.trees.qttree import QTTree
from qttnet.verbs.arithmetic import max_abs, norm

_DENSE_POINTS, _MOST_SWEPT_POINTS = 512, 2**16
_SKEW = 1e-9
# A wall that moves an energy by less than this share of the kinetic energy is never reported.
_HARMLESS_WALL = 1e-6


def _require_hermitian(terms: Terms) -> None:
    skews = {"the coefficient of its laplacian": 0.0}
    for value in terms.stiff.values():
        skews["the coefficient of its laplacian"] += abs(value.imag) / abs(value)
    if terms.shift:
        skews["its multiple of the identity"] = abs(terms.shift.imag) / abs(terms.shift)
    halves = {}
    if terms.potential is not None and backend.is_complex(terms.potential._arrays()[0]):
        halves["its diagonal term"] = terms.potential, terms.potential.conj()
    if terms.rest is not None:
        halves["its matrix"] = kernel_of(terms.rest), kernel_of(terms.rest.adjoint())
    for name, (f, mirrored) in halves.items():
        skews[name] = algebra_of(f).summit(f, mirrored)[0] / (max_abs(f) or 1.0)
    for name, skew in skews.items():
        if skew > _SKEW:
            raise QTTError(
                f"H is not Hermitian: {name} differs from the adjoint by {skew:.1g} of its size. "
                "eigensolve needs a Hermitian operator, such as (H + H.adjoint()) / 2"
            )


def _checked_guesses(guess: Any, layout: Any) -> list:
    listed = [] if guess is None else list(guess) if isinstance(guess, list | tuple) else [guess]
    for f in listed:
        if not isinstance(require_on_axes("guess", f, layout.axes), QTT | QTTree):
            raise QTTError(f"guess is a {type(f).__name__}, but must be a train or a tree")
        backend.require_numpy(f._arrays()[0], "eigensolve")
        if not norm(f):
            raise QTTError("guess is zero everywhere; leave it out")
    return [on_layout(f, layout) / norm(f) for f in listed]


def _densely(H: Any, layout: Any, count: int, near: float | None) -> Solution:
    if H.layout.names != layout.names:
        H = identity_on(layout) @ H
    matrix = H.to_matrix()
    energies, vectors = np.linalg.eigh(matrix.astype(np.result_type(matrix, float)))
    places, algebra = chosen(energies, count, near), network_algebra(layout)
    states = [
        algebra.from_array(vectors[:, n].reshape(layout.shape), layout, FINEST, None)
        for n in places
    ]
    noise = np.finfo(float).eps * abs(energies).max()
    levels = abs(energies)[abs(energies) > len(energies) * noise]
    scale = max(abs(energies[places]).max(), levels.min()) if len(levels) else 1.0
    return Solution((energies[places], states), float(noise / scale), 1)


def _warn_of_walls(terms: Terms, energies: np.ndarray, states: list, rtol: float) -> None:
    """A state is meant to die away where V is above its energy. Elsewhere the wall is meant."""
    if (V := terms.potential) is None:
        return
    for (name, boundary), value in terms.stiff.items():
        axis = V.layout[name]
        if boundary == "periodic" or axis._is_countable or value.real > 0 or axis.size < 16:
            continue
        inset = axis.size // 64
        for index, inner in ((0, inset), (axis.size - 1, axis.size - 1 - inset)):
            wall = V.slice(**{name: index})
            for energy, state in zip(energies - terms.shift.real, states):
                edge = state.slice(**{name: inner})
                if not (weight := _size(edge) ** 2):
                    continue
                height = _mean(wall, edge) - energy
                if height <= 0:
                    continue
                # The tail ends as sinh or cosh, and moves the energy by 2 |c| κ A² for A e^(−κx).
                decay = np.sqrt(height / -value.real)
                depth = min(decay * axis.step * inset, 300.0)
                depth += min(decay * axis.step * (1 if boundary == "dirichlet" else 0.5), 30.0)
                form = np.sinh(depth) if boundary == "dirichlet" else np.cosh(depth)
                share = weight / axis.step / (2 * form) ** 2 * 2 / decay
                if share > max(rtol, _HARMLESS_WALL) and not _is_flat(V, name):
                    warn_accuracy(
                        f"the state of energy {energy + terms.shift.real:.6g} reaches the wall of "
                        f"its box at {name}={axis.coordinate(index):g}, which moves that energy by "
                        f"about {share * height:.1g}; widen the axis, unless the wall is meant",
                        share,
                    )
                    return


def _is_flat(V: Any, name: str) -> bool:
    """Whether V depends on other axes alone."""
    if V.layout.size == (size := V.layout[name].size):
        return False
    return norm(V.sum(name)) ** 2 / size >= (1 - 1e-12) * norm(V) ** 2


def _size(f: Any) -> float:
    return norm(f) if isinstance(f, GridFunction) else float(abs(f))


def _mean(V: Any, f: Any) -> float:
    """Of V, weighted by |f|²."""
    if not isinstance(f, GridFunction):
        return float(V.real)
    points = algebra_of(f).sample(f, 32, np.random.default_rng(0))
    return float(V._evaluate(points).real.mean())


def eigensolve(
    H: Operator,
    count: int = 1,
    rtol: float = 1e-8,
    guess: QTT | QTTree | Sequence[QTT | QTTree] | None = None,
    near: float | None = None,
) -> Solution:
    """The lowest eigenstates of a Hermitian operator, or a `ConvergenceError`.

    A sum with `operators.laplacian` is solved through the Laplacian's resolvent, and stays right
    on any number of bits. Other operators are solved by DMRG sweeps, and those on at most 512
    points densely. An `AccuracyWarning` says if a state that a potential binds reaches a wall.

    Parameters
    ----------
    H
        A Hermitian operator on a chain or a tree, real or complex.
    count
        How many states to find. Each state of a degenerate level counts.
    rtol
        The residual ‖H f − E f‖ to reach, relative to the energies. With a Laplacian, short waves
        in the residual are damped as in the error of f, and it is relative to the kinetic energy
        or to the distance to the next level, whichever is larger.
    guess
        One function or several that join the start.
    near
        Find the states that are nearest to this energy instead.

    Returns
    -------
    Solution
        Its value is ``(energies, states)``: a rising array, and a list of orthogonal functions
        with Σ|f|² = 1.

    Examples
    --------
    >>> x, O = qt.Axis.interval("x", 30, -10.0, 10.0), qt.operators
    >>> H = -0.5 * O.laplacian(x) + O.diagonal(0.5 * qt.coordinate(x) * qt.coordinate(x))
    >>> qt.eigensolve(H, count=2).value[0].round(8)
    array([0.5, 1.5])
    """
    layout = require_any_operator("H", H).input_layout
    if sorted(H.layout.names) != sorted(layout.names):
        raise QTTError(f"H is not Hermitian: it maps {layout!r} to other axes, {H.layout!r}")
    H.layout._require_axes(layout.axes)
    count, rtol = check_integer("count", count, 1, layout.size), check_rtol(rtol)
    near = None if near is None else check_real("near", near)
    backend.require_numpy(H._arrays()[0], "eigensolve")
    guesses, terms = _checked_guesses(guess, layout), terms_of(H)
    _require_hermitian(terms)
    signs = {value.real < 0 for value in terms.stiff.values()}
    with without_accuracy_warnings():
        if layout.size <= _DENSE_POINTS:
            found = _densely(H, layout, count, near)
        elif signs == {True} or (signs == {False} and near is not None and _is_fine(terms)):
            found = _of_stiff(terms, layout, count, rtol, guesses, near)
        else:
            _require_long_waves_lowest(terms)
            found = by_sweeps(plain(H, "eigensolve"), layout, count, rtol, guesses, near)
    advice = "raise rtol, or give a guess"
    if not terms.stiff:
        advice += (
            ". If the entries of H are far larger than these energies, rounding hides them: build "
            "second differences with qt.operators.laplacian, or if the energies are truly zero, "
            "add a multiple of the identity"
        )
    converged(found, rtol, "eigensolve", advice)
    energies, states = found.value
    _warn_of_walls(terms, energies, states, rtol)
    return found


def _require_long_waves_lowest(terms: Terms) -> None:
    for (name, _), value in terms.stiff.items():
        axis = terms.layout[name]
        if value.real > 0 and not axis._is_countable and axis.size > _MOST_SWEPT_POINTS:
            raise QTTError(
                f"the laplacian along {name!r} has a positive coefficient, so the lowest states of "
                "H change sign from point to point; a kinetic energy is -0.5 * laplacian"
            )


def _is_fine(terms: Terms) -> bool:
    return not all(terms.layout[name]._is_countable for name, _ in terms.stiff)


def _of_stiff(
    terms: Terms, layout: Any, count: int, rtol: float, guesses: list, near: float | None
) -> Solution:
    """With the sign that makes the kinetic energy positive."""
    sign = 1 if next(iter(terms.stiff.values())).real < 0 else -1
    shift, terms = terms.shift.real, terms if sign > 0 else terms.scaled(-1.0)
    V = None if terms.potential is None else on_layout(terms.potential.real, layout)
    terms = replace(terms, stiff={key: c.real for key, c in terms.stiff.items()}, potential=V)
    target = None if near is None else sign * (near - shift)
    found = by_resolvent(terms, layout, count, rtol, guesses, target)
    energies, states = found.value
    return replace(found, value=(sign * energies[::sign] + shift, states[::sign]))
