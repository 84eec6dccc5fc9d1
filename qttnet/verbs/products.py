"""Products with sums over axes: `einsum`, `matmul` and `apply`."""

from __future__ import annotations

from typing import Any

from qttnet.functions.algebra import algebra_of
from qttnet.functions.equations import Equation, parse
from qttnet.functions.function import (
    Function,
    GridFunction,
    Operand,
    checked_scalar,
    is_scalar,
    operand_names,
    require_function,
    require_on_axes,
)
from qttnet.functions.options import Options
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.truncation import (
    truncation_of,
)
from qttnet.support.errors import QTTError
from qttnet.trains.operator import Operator, require_any_operator
from qttnet.verbs.arithmetic import Compressible
from qttnet.verbs.construction import constant


def _checked_addend(plus: Any, equation: Equation) -> Any:
    """A function of just the result's axes."""
    axes = equation.result_axes
    if plus is None or not axes:
        return plus
    if is_scalar(plus):
        return constant(checked_scalar("plus", plus), Layout.serial(*axes))
    return require_on_axes("plus", plus, axes)


def einsum(
    equation: str,
    *operands: Function,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
    guess: GridFunction | None = None,
    plus: Operand | None = None,
) -> Function:
    """Multiply functions, and sum over the labels that the result lacks. No measure is implied.

    Parameters
    ----------
    equation
        Such as ``"nu s w, s nup w -> nu nup w"``. Labels stand for each operand's axes by
        position, and name the result's axes. Single letters need no spaces: ``"ik,kj->ij"``.
    operands
        One function for each list of labels.
    cutoff, tol, max_bond
        As in `compress`. With three or more operands they also apply to partial products.
    method
        "exact" forms the full product and rounds it. "sketch" projects it on the span of random
        samples, "fit" refines that variationally, and "auto" picks by the bonds. With ``tol``
        or no truncation, a cross starts from the sketch or the fit.
    seed
        For the random samples.
    guess
        A function on the result's axes that resembles it, such as the last iterate of a loop.
        Its pivots are tried first. That changes the time, and never the accuracy promised.
    plus
        A number, or a function on the result's axes, to add before anything is truncated.

    Returns
    -------
    same kind as the operands
        The truncated result, or a number if it has no axes.

    Examples
    --------
    >>> x = qt.Axis.lattice("x", bits=20)
    >>> ones = qt.constant(1.0, x)
    >>> float(qt.einsum("i, i ->", ones, ones))
    1048576.0
    """
    truncation = truncation_of(cutoff, tol, max_bond)
    functions = list(map(require_function, operand_names(len(operands)), operands))
    parsed = parse(equation, [f.layout for f in functions])
    guess, addend = (
        require_on_axes("guess", guess, parsed.result_axes),
        _checked_addend(plus, parsed),
    )
    if not parsed.output:
        number = algebra_of(*functions).einsum(parsed, functions, Options(truncation, method, seed))
        return number if plus is None else number + checked_scalar("plus", plus)
    options = Options(truncation, method, seed, guess, addend)
    return algebra_of(*functions, addend).einsum(parsed, functions, options)


def matmul(
    a: Function,
    b: Function,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
    guess: GridFunction | None = None,
) -> Function:
    """Σ_s a(i, s, …) b(s, j, …).

    Parameters
    ----------
    a, b
        Matrices in their first two axes. Further axes are batched, and match by name. A ``b``
        with one axis is a vector.
    cutoff, tol, max_bond, method, seed, guess
        As in `einsum`.

    Returns
    -------
    same kind as the operands
        On a's first axis, b's second and the batched ones. If the first two have one name, the
        second takes that of a's second axis.

    Examples
    --------
    >>> i, j = qt.Axis.lattice("i", 20), qt.Axis.lattice("j", 20)
    >>> theta = qt.heaviside(qt.Layout.fused(i, j))
    >>> round(float(qt.matmul(theta, theta).at(i=9, j=5)))
    5
    """
    for name, f, needed in (("a", a, 2), ("b", b, 1)):
        if not isinstance(f, GridFunction) or len(f.layout.axes) < needed:
            raise QTTError(f"{name}={f!r} must be a function of at least {needed} axes")
    (row, inner, *a_batch), (_, *column_and_batch) = a.layout.names, b.layout.names
    column, b_batch = column_and_batch[:1], column_and_batch[1:]
    column = [inner] if column == [row] else column
    output = [row, *column, *dict.fromkeys(a_batch + b_batch)]
    if len(set(output)) < len(output):
        raise QTTError(f"the result would have the axes {output}; rename one, or use qt.einsum")
    summed = "_".join(["sum", *output])
    equation = Equation([[row, summed, *a_batch], [summed, *column, *b_batch]], output, {})
    return einsum(
        str(equation),
        a,
        b,
        cutoff=cutoff,
        tol=tol,
        max_bond=max_bond,
        method=method,
        seed=seed,
        guess=guess,
    )


def apply(
    op: Operator,
    f: Compressible,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
    guess: GridFunction | None = None,
) -> Compressible:
    """g(x) = Σ_y op(x, y) f(y), which ``op @ f`` also gives.

    Parameters
    ----------
    op
        An operator. Its axes match f's by name, and those that it lacks are left alone.
    f
        A function on any layout, or an operator that acts first.
    cutoff, tol, max_bond, method, seed, guess
        As in `einsum`.

    Returns
    -------
    same kind as f
        The truncated result.

    Examples
    --------
    >>> r = qt.Axis.lattice("r", bits=30)
    >>> forward = qt.operators.affine(r, [[1]], [1])
    >>> round(float(qt.apply(forward, qt.coordinate(r)).at(r=7)))
    8
    """
    truncation, axes = (
        truncation_of(cutoff, tol, max_bond),
        require_any_operator("op", op)._result_axes(f),
    )
    guess = None if isinstance(guess, Operator) else require_on_axes("guess", guess, axes)
    return op._apply(f, axes, Options(truncation, method, seed, guess))
