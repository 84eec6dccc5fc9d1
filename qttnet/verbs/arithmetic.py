"""Sums, products point by point, rounding and distances."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, Unpack, overload

from qttnet.functions.algebra import algebra_of
from qttnet.functions.equations import joint_axes
from qttnet.functions.function import (
    GridFunction,
    Operand,
    checked_scalar,
    require_function,
    require_on_axes,
)
from qttnet.functions.inherited import QuimbNetwork
from qttnet.functions.options import Options
from qttnet.kernels.linalg.truncation import (
    truncation_of,
)
from qttnet.support.errors import QTTError
from qttnet.trains.operator import Operator
from qttnet.verbs.keywords import Network, ProductKeywords, SumKeywords

if TYPE_CHECKING:
    from qttnet.patches.patched import PatchedQTT

Compressible = TypeVar("Compressible", bound=GridFunction | Operator)


def checked_guess(guess: Any, operands: Iterable[Any]) -> Any:
    """For a result on the operands' joint axes."""
    if guess is None:
        return None
    layouts = [f.layout for f in operands if isinstance(f, GridFunction)]
    return require_on_axes("guess", guess, joint_axes(layouts))


def compress(
    f: Compressible,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Compressible:
    """A copy of f with the smallest bonds that the accuracy allows.

    With no accuracy named, every value keeps its digits as in floating point.

    Parameters
    ----------
    f
        A function of any kind, or an operator.
    cutoff
        The weight that each bond may discard, relative and squared, as in ITensor.
    tol
        Instead of ``cutoff``: the largest error at any point, relative to the largest value.
        ``tol=0`` makes that error as small as ``max_bond`` allows, and never warns.
    max_bond
        A cap on the bonds. If it stops a given ``cutoff`` or ``tol`` from being met, an
        `AccuracyWarning` says by how much. Alone, it is spent on the 2-norm.

    Returns
    -------
    same kind as f
        The rounded copy.

    Examples
    --------
    >>> x = qt.Axis.interval("x", bits=30)
    >>> qt.compress(qt.exponential(1.0, x) + 1e-9 * qt.exponential(5j, x), tol=1e-6).max_bond()
    1
    """
    if not isinstance(f, Operator):
        require_function("f", f)
    return algebra_of(f).combine([1], [f], Options(truncation_of(cutoff, tol, max_bond)))


@overload
def add(a: Network, b: QuimbNetwork | complex, **keywords: Unpack[SumKeywords]) -> Network: ...
@overload
def add(a: complex, b: Network, **keywords: Unpack[SumKeywords]) -> Network: ...
@overload
def add(a: Operand, b: Operand, **keywords: Unpack[SumKeywords]) -> PatchedQTT: ...
def add(
    a: Any,
    b: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    guess: GridFunction | None = None,
) -> Any:
    """a + b, point by point.

    Parameters
    ----------
    a, b
        Functions, whose axes match and broadcast by name, or numbers. Or two operators.
    cutoff, tol, max_bond
        As in `compress`.
    guess
        As in `einsum`.

    Returns
    -------
    same kind as the operands
        The truncated sum. It is patched if either operand is.

    Examples
    --------
    >>> x, y = qt.Axis.interval("x", 30), qt.Axis.interval("y", 30)
    >>> float(qt.add(qt.coordinate(x), qt.coordinate(y), tol=1e-9)(x=0.5, y=0.25).round(8))
    0.75
    """
    options = Options(truncation_of(cutoff, tol, max_bond), guess=checked_guess(guess, (a, b)))
    return algebra_of(a, b).combine([1, 1], [a, b], options)


def combine(
    weights: Iterable[complex],
    terms: Iterable[Compressible],
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    guess: GridFunction | None = None,
) -> Compressible:
    """Σ_n weights[n] · terms[n], truncated once, so that terms may cancel without harm.

    Parameters
    ----------
    weights
        One number per term.
    terms
        Functions, whose axes match and broadcast by name, and numbers. Or operators.
    cutoff, tol, max_bond
        As in `compress`, and relative to the sum.
    guess
        As in `einsum`. It speeds up sums of many wide trains.

    Returns
    -------
    same kind as the terms
        The truncated sum.

    Examples
    --------
    >>> f = qt.exponential(1.0, qt.Axis.interval("x", bits=30))
    >>> round(float(qt.combine([2.0, -1.0], [f, f * f], tol=1e-9)(x=0.0)), 8)
    1.0
    """
    if (
        not isinstance(weights, Iterable)
        or not isinstance(terms, Iterable)
        or isinstance(terms, GridFunction)
    ):
        raise QTTError("weights and terms must be lists, as in combine([2.0, -1.0], [f, g])")
    factors, listed = [checked_scalar("a weight", weight) for weight in weights], list(terms)
    if len(factors) != len(listed) or not listed:
        raise QTTError(
            f"there are {len(factors)} weights and {len(listed)} terms, "
            "but they need the same number, one or more"
        )
    options = Options(truncation_of(cutoff, tol, max_bond), guess=checked_guess(guess, listed))
    return algebra_of(*listed).combine(factors, listed, options)


@overload
def multiply(
    a: Network, b: QuimbNetwork | complex, **keywords: Unpack[ProductKeywords]
) -> Network: ...
@overload
def multiply(a: complex, b: Network, **keywords: Unpack[ProductKeywords]) -> Network: ...
@overload
def multiply(a: Operand, b: Operand, **keywords: Unpack[ProductKeywords]) -> PatchedQTT: ...
def multiply(
    a: Any,
    b: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
    guess: GridFunction | None = None,
    summed: str | Sequence[str] = (),
) -> Any:
    """a · b, point by point.

    Parameters
    ----------
    a, b
        Functions, whose axes match and broadcast by name, or numbers.
    cutoff, tol, max_bond, method, seed, guess
        As in `einsum`.
    summed
        Axes that the product will be summed over. ``tol`` then holds for those sums too, where
        otherwise the errors of 2^40 points could add up to anything.

    Returns
    -------
    same kind as the operands
        The truncated product. It is patched if either operand is.

    Examples
    --------
    >>> f = qt.coordinate(qt.Axis.interval("x", bits=30))
    >>> float(qt.multiply(f, f, tol=1e-9)(x=0.5).round(8))
    0.25
    """
    names = (summed,) if isinstance(summed, str) else tuple(summed)
    guess, truncation = checked_guess(guess, (a, b)), truncation_of(cutoff, tol, max_bond)
    return algebra_of(a, b).multiply(a, b, Options(truncation, method, seed, guess, summed=names))


def distance(a: Operand | Operator, b: Operand | Operator) -> float:
    """‖a − b‖ = √Σ|a − b|² over the grid points, accurate down to rounding.

    Parameters
    ----------
    a, b
        Functions, whose axes match and broadcast by name, or numbers. Or two operators.

    Returns
    -------
    float
        The distance, without a measure.

    Examples
    --------
    >>> round(qt.distance(qt.constant(3.0, qt.Axis.lattice("r", bits=20)), 1.0))
    2048
    """
    return algebra_of(a, b).distance(a, b)


def norm(f: GridFunction | Operator) -> float:
    """‖f‖ = √Σ|f|² over the grid points.

    Parameters
    ----------
    f
        A function of any kind, or an operator.

    Returns
    -------
    float
        The norm, without a measure.

    Examples
    --------
    >>> round(qt.norm(qt.constant(1.0, qt.Axis.lattice("r", bits=20))))
    1024
    """
    return algebra_of(f).norm(f)


def max_abs(f: GridFunction) -> float:
    """max |f|, by a search through the tensors.

    Parameters
    ----------
    f
        A function of any kind.

    Returns
    -------
    float
        A value that |f| takes: a lower bound, which is nearly always tight.

    Examples
    --------
    >>> round(qt.max_abs(qt.coordinate(qt.Axis.interval("x", 40, -3.0, 1.0))), 9)
    3.0
    """
    return algebra_of(f).summit(f)[0]
