"""The exceptions and warnings of the library, and checks of plain numbers."""

from __future__ import annotations

import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
WARNINGS_ARE_OFF = ContextVar("WARNINGS_ARE_OFF", default=False)


class QTTError(ValueError):
    """Bad input. The message names the argument, its value and what would do."""


class NotFiniteError(QTTError):
    """A sampled function gave NaN or infinity."""


class ConvergenceError(RuntimeError):
    """An iterative solver missed its tolerance. ``solution`` is the best it found."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for. ``error`` is the figure reached."""

    def __init__(self, message: str, error: float = math.nan) -> None:
        super().__init__(message)
        self.error = error


def warn_accuracy(message: str, error: float) -> None:
    """Issue an AccuracyWarning that points at the user's line, however deep we are."""
    if WARNINGS_ARE_OFF.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(AccuracyWarning(message, error), stacklevel=level)


def check_integer(name: str, value: Any, low: int | None = None, high: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or (low is not None and value < low) or (high is not None and value > high):
        wanted = "" if low is None else f" of at least {low}"
        if high is not None:
            wanted = f" from {low} to {high}"
        raise QTTError(f"{name}={value!r} must be an integer{wanted}")
    return int(value)


def check_real(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise QTTError(f"{name}={value!r} must be a finite real number")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if check_real(name, value) <= 0:
        raise QTTError(f"{name}={value!r} must be positive")
    return float(value)


def check_number(name: str, value: Any) -> complex:
    """A finite number, as a float where its type is real."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex) or not math.isfinite(abs(value)):
        raise QTTError(f"{name}={value!r} must be a finite number")
    return float(value) if isinstance(value, numbers.Real) else complex(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | numbers.Real | None) or value not in choices:
        raise QTTError(f"{name}={value!r} must be one of {', '.join(map(repr, choices))}")


def check_type(name: str, value: Any, *kinds: type) -> Any:
    if not isinstance(value, kinds):
        wanted = " or ".join(f"qt.{kind.__name__}" for kind in kinds)
        raise QTTError(f"{name} is a {type(value).__name__}, but must be a {wanted}")
    return value


def check_accuracy(cutoff: Any, tol: Any, max_bond: Any) -> None:
    if cutoff is not None and tol is not None:
        raise QTTError(f"give cutoff={cutoff!r} or tol={tol!r}, not both")
    if max_bond is not None:
        check_integer("max_bond", max_bond, 1)
    if tol is not None and not (0 < check_real("tol", tol) < 1 or (tol == 0 and max_bond)):
        raise QTTError(f"tol={tol!r} must lie between 0 and 1, such as 1e-8; 0 needs a max_bond")
    if cutoff is not None and not 0 <= check_real("cutoff", cutoff) < 1:
        raise QTTError(f"cutoff={cutoff!r} must be at least 0 and below 1, such as 1e-10")


@contextmanager
def without_accuracy_warnings() -> Iterator[None]:
    """For the steps of a solver, whose residual says what they have achieved.

    ``tol`` is then an aim, and no work is spent on proving that a cap forbids it.
    """
    token = WARNINGS_ARE_OFF.set(True)
    try:
        yield
    finally:
        WARNINGS_ARE_OFF.reset(token)
