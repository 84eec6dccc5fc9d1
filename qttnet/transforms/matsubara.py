"""Between imaginary time and Matsubara frequency."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from qttnet.functions.algebra import added, multiplied
from qttnet.functions.function import (
    Function,
    GridFunction,
    checked_scalar,
    is_scalar,
    require_function,
)
from qttnet.grids.axis import Axis
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import FLOATING, Truncation
from qttnet.support.errors import QTTError, check_choice
from qttnet.trains.constructors import coordinate, delta
from qttnet.trains.qtt import QTT
from qttnet.transforms.fourier import AxisTransform, renaming, run_transforms
from qttnet.transforms.substitute import substitute
from qttnet.verbs.sampling import from_function

_HALF_HAT_SERIES = [1 / math.factorial(k + 2) for k in range(30)]


def _lowest_frequency(axis: Axis) -> Fraction:
    return Fraction(axis.statistics == "fermion", 2) - axis.size // 2


@lru_cache(maxsize=32)
def _half_hat(nu: Axis, digits: int) -> tuple[QTT, QTT]:
    """h = ∫₀¹ (1 − u) exp(−iθu) du at θ = ν Δτ, and the whole hat's transform 2 Re h."""

    def half(frequency: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(
            -2j * np.pi * frequency / (nu.step * nu.size), _HALF_HAT_SERIES
        )

    tol = 10.0**-digits
    return from_function(half, nu, tol=tol), from_function(lambda x: 2 * half(x).real, nu, tol=tol)


@lru_cache(maxsize=32)
def inverse_frequency(nu: Axis) -> QTT:
    """1/(iν), and 0 at ν = 0."""
    if nu.statistics == "fermion":
        return -1j / coordinate(nu)
    zero = delta(nu, nu.size // 2)
    return (1 - zero) / (coordinate(nu) + zero) * -1j


@lru_cache(maxsize=32)
def _sawtooth(tau: Axis) -> QTT:
    return coordinate(tau) / tau.stop - 0.5


def _lossless(truncation: Truncation) -> Truncation:
    """As fine as the caller's own measure resolves."""
    return Truncation(1e-28) if truncation.promised and truncation.tol is None else FLOATING


def _like(constant: QTT, f: QTT) -> QTT:
    like = backend.floating(f._arrays()[0])
    return QTT._of([backend.convert(core, like) for core in constant._cores()], constant.layout)


@dataclass(frozen=True)
class _ToFrequency:
    source: Axis
    target: Axis
    rule: str

    def __call__(self, g: QTT, truncation: Truncation) -> QTT:
        tau, nu, at_beta = self.source, self.target, None
        if tau.endpoint:
            at_beta = g.slice(**{tau.name: tau.size - 1})
            tau = Axis.imaginary_time(tau.name, None, tau.beta, tau.statistics, size=nu.size)
            g = substitute(g, {}, layout=g.layout._resized({tau.name: tau}))
        plain_sum = AxisTransform(tau, nu, 1, tau.step, (Fraction(0), _lowest_frequency(nu)))
        if self.rule == "sum":
            return plain_sum(g, truncation)
        # The interpolant is a sum of hat functions, less half a hat at 0, plus half a hat at β.
        # Where G(β) is not on the grid, the last segment continues the one before it.
        inner = truncation.before_a_sum()
        first, before_last, last = (
            g.slice(**{tau.name: i}) for i in (0, tau.size - 2, tau.size - 1)
        )
        sign = -1 if tau.statistics == "fermion" else 1
        if at_beta is None:
            at_beta = added(2 * last, -before_last, _lossless(truncation))
        jump = added(sign * at_beta, -first, truncation.for_operands())
        digits = 13 if inner.floating else math.ceil(-math.log10(inner.amplitude / 10 + 1e-13))
        half, whole = (_like(weight, g) for weight in _half_hat(nu, digits))
        hats = multiplied(plain_sum(g, inner), whole, inner)
        return added(hats, multiplied(jump * tau.step, half, inner), truncation)


@dataclass(frozen=True)
class _ToTime:
    source: Axis
    target: Axis
    tail: Any

    def __call__(self, g: QTT, truncation: Truncation) -> QTT:
        nu, tau = self.source, self.target
        plain_sum = AxisTransform(nu, tau, -1, 1 / tau.stop, (_lowest_frequency(nu), Fraction(0)))
        if is_scalar(self.tail) and self.tail == 0:
            return plain_sum(g, truncation)
        # The sum over frequencies adds up their errors, so the subtraction must lose nothing.
        finest = _lossless(truncation)
        regular = added(g, multiplied(-self.tail, _like(inverse_frequency(nu), g), finest), finest)
        image = -0.5 if tau.statistics == "fermion" else _like(_sawtooth(tau), g)
        in_time = plain_sum(regular, truncation.before_a_sum())
        return added(in_time, multiplied(self.tail, image, finest), truncation)


def _paired_axes(g: Any, names: Any, kind: str, conjugate: Any) -> list[tuple[Axis, Axis]]:
    pairs = []
    for axis, name in renaming(require_function("g", g).layout, names).items():
        if axis.kind != kind:
            raise QTTError(f"{axis!r} is of the wrong kind; this transform needs an Axis.{kind}")
        pairs.append(
            (
                axis,
                conjugate(name, None, axis.beta, axis.statistics, size=axis.size - axis.endpoint),
            )
        )
    return pairs


def to_matsubara(
    g: Function,
    names: Mapping[str, str],
    rule: str = "sum",
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """G(iν) = ∫₀^β exp(iντ) G(τ) dτ, as in ``to_matsubara(g, {"tau": "nu"})``.

    ``rule="sum"`` is the plain sum over the grid, with an error of first order in the step.
    ``rule="linear"`` integrates the piecewise linear interpolant exactly: its error is of second
    order, and it has the right 1/(iν) tail.

    Parameters
    ----------
    g
        A function of any kind.
    names
        Maps each imaginary-time axis to the name of its frequency.
    rule
        "sum" or "linear".
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as g
        With as many frequencies as there were times below β.

    Examples
    --------
    >>> tau = qt.Axis.imaginary_time("tau", bits=20, beta=np.pi, statistics="fermion")
    >>> g = qt.to_matsubara(qt.constant(-0.5, tau), {"tau": "nu"}, rule="linear")
    >>> round(float(g(nu=1.0).imag), 6)
    -1.0
    """
    check_choice("rule", rule, ("sum", "linear"))
    steps = [
        _ToFrequency(*pair, rule)
        for pair in _paired_axes(g, names, "imaginary_time", Axis.matsubara)
    ]
    return run_transforms(g, steps, Truncation.of(cutoff, tol, max_bond))


def to_imaginary_time(
    g: Function,
    names: Mapping[str, str],
    tail: complex | GridFunction = 0.0,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """G(τ) = (1/β) Σ_ν exp(−iντ) G(iν): the inverse of `to_matsubara`'s plain sum.

    ``tail`` is the c in G(iν) → c/(iν): a number, or a train on the other axes. That part is
    transformed analytically. Without it, G(τ = 0) comes out as the middle of the jump.

    Parameters
    ----------
    g
        A function of any kind.
    names
        Maps each Matsubara axis to the name of its time.
    tail
        The weight c.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as g
        With as many times as there were frequencies.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=20, beta=1.0, statistics="fermion")
    >>> g = qt.to_imaginary_time(-1j / qt.coordinate(nu), {"nu": "tau"}, tail=1.0)
    >>> round(float(g(tau=0.0).real), 6)
    -0.5
    """
    pairs = _paired_axes(g, names, "matsubara", Axis.imaginary_time)
    if not isinstance(tail, GridFunction):
        tail = checked_scalar("tail", tail)
    elif not set(tail.layout.names) <= set(g.layout.names) - {pairs[0][0].name}:
        raise QTTError(f"tail has the axes {tail.layout.names}, but may have only g's other axes")
    elif hasattr(g, "patches"):
        raise QTTError("a patched function takes only a number as its tail; use merge() first")
    if len(pairs) > 1 and (isinstance(tail, GridFunction) or tail != 0):
        raise QTTError("tail belongs to one frequency; transform the axes one at a time")
    return run_transforms(
        g, [_ToTime(*pair, tail) for pair in pairs], Truncation.of(cutoff, tol, max_bond)
    )
