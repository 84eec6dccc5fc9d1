"""Evolution in real and imaginary time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from qttnet.evolution.bounds import is_hermitian, require_square, spectral_interval, stiff_range
from qttnet.evolution.expectation import require_network
from qttnet.evolution.polynomial import (
    MOST_PRODUCTS,
    chebyshev_step,
    cutoff_for,
    pieces_for,
    taylor_step,
)
from qttnet.evolution.splitting import Splitting
from qttnet.support.errors import (
    ConvergenceError,
    QTTError,
    check_accuracy,
    check_choice,
    check_positive,
    check_real,
    warn_accuracy,
)
from qttnet.support.progress import progress
from qttnet.trains.operator import Operator
from qttnet.trains.terms import Terms, terms_of
from qttnet.verbs.arithmetic import compress, distance, norm

Steps = Callable[[float, float, Any], Iterator[tuple[float, Any, float]]]

_MOST_STEPS, _PRODUCTS_PER_STEP = 20_000, 30
# The phase, width of the spectrum times time, of one polynomial.
_CHEBYSHEV_PHASE, _TAYLOR_PHASE = 100.0, 6.0
_WALL_LAYER, _TICKS = 64, 100


class _Run:
    """One evolution, which knows its operator and watches the walls."""

    def __init__(self, H: Any, f: Any, times: list[float], imaginary: bool) -> None:
        self._H, self._f, self._times = H, f, times
        self._rate: complex = -1.0 if imaginary else -1j
        self._driven = not isinstance(H, Operator)
        self._span = max(*times, 0.0) - min(*times, 0.0)
        self._walls: set[str] = set()
        self.real = imaginary and "complex" not in str(f.dtype)
        self.at_wall: dict[str, float] = {}
        self._terms = lru_cache(32)(self._checked_terms)
        self._terms(0.0)

    def _checked_terms(self, time: float) -> Terms:
        op = self._H(time) if self._driven else self._H
        require_square(f"H({time:.6g})" if self._driven else "H", op)._result_axes(self._f)
        self.real &= "complex" not in str(op.dtype)
        terms = terms_of(op)
        self._walls |= {name for name, boundary in terms.stiff if boundary == "dirichlet"}
        return terms

    def _watch_walls(self, f: Any) -> None:
        """Notes the amplitude just inside each wall, relative to its root mean square."""
        for name in self._walls:
            size = f.layout[name].size
            for index in (size // _WALL_LAYER, size - 1 - size // _WALL_LAYER):
                layer = f.slice(**{name: index})
                height = norm(layer) if hasattr(layer, "layout") else float(abs(layer))
                self.at_wall[name] = max(self.at_wall.get(name, 0.0), height * math.sqrt(size))

    def _polynomial_steps(self, tol: float) -> tuple[Steps, float]:
        """With the number of products that they need."""
        H = self._H
        hermitian = is_hermitian(H, min(1e-12, tol))
        interval = spectral_interval(H if hermitian else (H + H.adjoint()) / 2)
        unitary, width = hermitian and self._rate == -1j, interval[1] - interval[0]
        if not unitary:
            width = 2 * max(map(abs, interval))
        # Without its record, a Laplacian is applied as it stands, and is not filtered.
        op = H._scaled(1.0)

        def steps(start: float, stop: float, f: Any) -> Iterator[tuple[float, Any, float]]:
            nonlocal interval
            count = pieces_for(
                width * (stop - start), _CHEBYSHEV_PHASE if unitary else _TAYLOR_PHASE
            )
            step = (stop - start) / count
            error = tol * abs(step) / self._span / 2
            for _ in range(count):
                if unitary:
                    while (moved := chebyshev_step(op, interval, step, f, error)) is None:
                        extra = (interval[1] - interval[0]) / 4
                        interval = interval[0] - extra, interval[1] + extra
                else:
                    moved = taylor_step(op, self._rate * step, f, error)
                f = moved / (size := norm(moved))
                yield abs(step), f, math.log(size)

        return steps, width * self._span * (0.75 if unitary else 3.0)

    def _walk(self, steps: Steps, tol: float) -> dict[float, Any]:
        """Outwards from t = 0, in both directions."""
        size, states = norm(self._f), {0.0: self._f.copy()}
        ticks, elapsed, shown = iter(progress(range(_TICKS), "evolving")), 0.0, 0
        for sign in (1, -1):
            now, f, logarithm = 0.0, self._f / size, math.log(size)
            for time in sorted({t for t in self._times if sign * t > 0}, key=abs):
                for step, state, growth in steps(now, time, f):
                    f, logarithm, elapsed = state, logarithm + growth, elapsed + step
                    self._watch_walls(f)
                    while shown < _TICKS * elapsed / self._span:
                        shown = next(ticks, _TICKS) + 1
                if abs(logarithm) > 690:
                    raise QTTError(
                        f"at t={time:.6g} the norm is exp({logarithm:.0f}), which no float holds; "
                        "subtract the lowest energy times operators.identity from H"
                    )
                state = compress(f.real if self.real else f, cutoff=cutoff_for(f, tol / 1000))
                now, states[time] = time, state * math.exp(logarithm)
        return states

    def states(self, tol: float) -> tuple[dict[float, Any], float]:
        """By splitting, unless a polynomial needs fewer products. With the estimated error."""
        terms, products = self._terms(0.0), math.inf
        if not self._driven and np.ptp(stiff_range(self._H)) * self._span < MOST_PRODUCTS:
            polynomial, products = self._polynomial_steps(tol)
        splits = self._driven or bool(terms.stiff) or terms.rest is None
        if splits and products > 16 * _PRODUCTS_PER_STEP:
            terms_at = self._terms if self._driven else lambda _: terms
            most = min(_MOST_STEPS, products / _PRODUCTS_PER_STEP)
            method = Splitting(
                terms_at, self._f.layout, self._rate, tol, self._span, self._driven, most
            )
            try:
                return self._walk(method.steps, tol), method.error
            except ConvergenceError:
                if products > MOST_PRODUCTS:
                    raise
        if products > MOST_PRODUCTS:
            raise QTTError(
                f"this evolution needs about {products:.1g} products with H, and the limit is "
                f"{MOST_PRODUCTS}; use a shorter time, or operators.laplacian for a stiff term"
            )
        return self._walk(polynomial, tol), 1e-14 * products


def evolve(H: Any, f: Any, times: Any, tol: float = 1e-6, imaginary: bool = False) -> Any:
    """exp(−iHt) f, or the time-ordered evolution of a driven H, from t = 0.

    A state that reaches a Dirichlet wall gets an `AccuracyWarning`, as does a missed ``tol``.

    Parameters
    ----------
    H
        An operator, or a function from t to an operator. It need not be Hermitian.
    f
        The state at t = 0: a train or a tree.
    times
        A number, or a list of them in any order. Steps end at each, so list the times at which
        a drive jumps or has a short pulse.
    tol
        The error in the 2-norm, relative to the norm of the result.
    imaginary
        True gives exp(−Ht) f, which is not normalized.

    Returns
    -------
    same kind as f, or a list
        The state at each time.

    Examples
    --------
    >>> r = qt.Axis.lattice("r", bits=1)
    >>> H = qt.operators.from_matrix([[0, 1], [1, 0]], r)
    >>> abs(qt.evolve(H, qt.delta(r, 0), np.pi / 3).to_array()).round(4)
    array([0.5  , 0.866])
    """
    if not isinstance(H, Operator) and (not callable(H) or hasattr(H, "layout")):
        raise QTTError(
            f"H is a {type(H).__name__}, but must be an operator or a function from t to one; "
            "see qt.operators"
        )
    check_accuracy(None, check_positive("tol", tol), None)
    check_choice("imaginary", imaginary, (False, True))
    listed = [check_real("a time", t) for t in np.array(times, object).ravel().tolist()]
    if np.ndim(times) > 1:
        raise QTTError("times must be a number or a flat list of numbers")
    run = _Run(H, require_network(f, "evolve"), listed or [0.0], imaginary)
    if not norm(f) or not any(listed):
        return [f.copy() for _ in listed] if np.ndim(times) else f.copy()
    states, error = run.states(tol)
    cause = "rounding limits it; raise tol"
    if imaginary or min(map(norm, states.values())) < norm(f) / 10:
        # An error can outgrow the state, if it decays more slowly. Only a second run shows that.
        rough, (states, error) = states, run.states(tol / 10)
        gap = max(distance(states[t], rough[t]) / norm(states[t]) for t in listed)
        if gap > max(error, 2 * tol):
            error, cause = gap, "errors that decay slowly outgrow f; lower tol, or shorten the time"
    if error > tol:
        warn_accuracy(f"the evolution reached about {error:.1g}, not tol={tol:g}: {cause}", error)
    for name, height in run.at_wall.items():
        if height**2 > tol:
            warn_accuracy(
                f"the state reaches a wall of the axis {name!r}, with {height:.1g} of its mean "
                "amplitude, and is reflected there; widen the box, unless the wall is meant",
                height,
            )
    return [states[t] for t in listed] if np.ndim(times) else states[listed[0]]
