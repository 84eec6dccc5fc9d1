"""Linear changes of a function's physical arguments, written as formulas."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from fractions import Fraction

from qttnet.functions.function import Function, require_function
from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.truncation import (
    truncation_of,
)
from qttnet.support.errors import QTTError, check_real
from qttnet.transforms.affine import Boundary, Row, boundaries, change_indices, result_layout

# Coefficients by name; the constant term has the empty name.
Linear = dict[str, Fraction]

_LONGEST_EXPRESSION = 400


def _linear(node: ast.expr, symbols: Mapping[str, Linear]) -> Linear:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            check_real("constant", value)
            return {"": Fraction(repr(value))}
        case ast.Name(name):
            if name not in symbols:
                raise QTTError(f"it uses {name!r}, which is none of {', '.join(symbols)}")
            return symbols[name]
        case ast.UnaryOp(ast.UAdd() | ast.USub() as op, operand):
            return {
                k: -v if isinstance(op, ast.USub) else v
                for k, v in _linear(operand, symbols).items()
            }
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            a = _linear(left, symbols)
            b = _linear(right, symbols)
            sign = -1 if isinstance(op, ast.Sub) else 1
            return {k: a.get(k, Fraction(0)) + sign * b.get(k, 0) for k in a | b}
        case ast.BinOp(left, ast.Mult() | ast.Div() as op, right):
            a, b = _linear(left, symbols), _linear(right, symbols)
            if isinstance(op, ast.Mult) and set(a) == {""}:
                a, b = b, a
            if set(b) == {""} and (b[""] or isinstance(op, ast.Mult)):
                return {
                    k: v * b[""] if isinstance(op, ast.Mult) else v / b[""] for k, v in a.items()
                }
    raise QTTError(f"{ast.unparse(node)!r} is not linear; only sums of multiples of axes will do")


def _parsed(expression: str, slot: Axis, layout: Layout) -> Linear:
    if not isinstance(expression, str) or len(expression) > _LONGEST_EXPRESSION:
        raise QTTError("it must be a short string, such as 'nu + w'")
    symbols = {"pi": {"": Fraction(math.pi)}} | (
        {"beta": {"": Fraction(slot.beta)}} if slot.beta else {}
    )
    symbols |= {name: {name: Fraction(1)} for name in layout.names}
    try:
        tree = ast.parse(expression.strip().replace("−", "-"), mode="eval")
    except (SyntaxError, ValueError):
        raise QTTError("it is not a formula like 'nu + w' or '2 * x - 0.5'") from None
    return _linear(tree.body, symbols)


def _simple_ratio(value: Fraction) -> Fraction | None:
    """The simple fraction that a ratio of floating-point steps stands for."""
    large = max(abs(value), 1 / abs(value))
    simple = large.limit_denominator(1024)
    if abs(simple - large) > large / 10**13:
        return None
    return (simple if abs(value) >= 1 else 1 / simple) * (1 if value > 0 else -1)


def _row(slot: Axis, terms: Linear, layout: Layout, boundary: str) -> Row:
    """Turn a formula for a coordinate into one for its index."""
    step, (origin, at_origin) = Fraction(slot.step), slot._anchor
    coefficients, offset = {}, Fraction(origin)
    constants = [terms.get("", Fraction(0)), -Fraction(at_origin)]
    for name, factor in terms.items():
        if not name or not factor:
            continue
        axis = layout[name]
        if (axis._nodes or slot._nodes) and (terms != {name: 1} or not axis._same_grid(slot)):
            raise QTTError("an axis of nodes has no steps, so it can only stand for itself")
        if (ratio := _simple_ratio(factor * Fraction(axis.step) / step)) is None:
            raise QTTError(f"the steps of {axis!r} do not fit those of {slot!r}")
        coefficients[name] = ratio
        offset -= ratio * axis._anchor[0]
        constants.append(factor * Fraction(axis._anchor[1]))
    scale = math.lcm(*(ratio.denominator for ratio in coefficients.values()))
    steps = scale * sum(constants) / step
    if abs(steps - round(steps)) > 1e-9 + 4e-16 * scale * max(map(abs, constants)) / step:
        if slot.kind == "matsubara":
            raise QTTError(f"it is not a {slot.statistics}ic frequency, which {slot.name} must be")
        raise QTTError(f"it never lands on the grid of {slot.name}, whose step is {slot.step!r}")
    return Row(slot, coefficients, offset + Fraction(round(steps), scale), boundary)


def substitute(
    f: Function,
    expressions: Mapping[str, str],
    boundary: Boundary = "open",
    *,
    layout: Grid | Axis | None = None,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """Put linear formulas of the result's coordinates into the arguments of f.

    ``substitute(f, {"nup": "nu + w", "w": "nup - nu"})`` is g(ν, ν′, ω) = f(ν, ν + ω, ν′ − ν).
    Formulas may use numbers, ``pi`` and, for a thermal axis, ``beta``. Nothing is interpolated:
    g is 0 where an argument falls between grid points. ``boundary`` and ``layout`` are `affine`'s.

    Parameters
    ----------
    f
        A function of any kind.
    expressions
        Maps axes of f to their formulas. The others keep their coordinates.
    boundary, layout
        As in `affine`.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as f
        On ``layout``.

    Examples
    --------
    >>> f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", bits=2))
    >>> qt.substitute(f, {"r": "3 - r"}).to_array().round(9)
    array([4., 3., 2., 1.])
    """
    source = require_function("f", f).layout
    truncation = truncation_of(cutoff, tol, max_bond)
    result = result_layout(f, layout)
    if not isinstance(expressions, Mapping):
        raise QTTError(
            f"expressions={expressions!r} must map axes to formulas, as in {{'x': '-x'}}"
        )
    formulas = {name: name for name in source.names} | {
        source[k].name: v for k, v in expressions.items()
    }
    listed = isinstance(boundary, list | tuple) and len(boundary) == len(expressions) < len(
        formulas
    )
    kinds = boundaries(
        dict(zip(expressions, boundary)) if listed else boundary, source, source.names, "open"
    )
    rows = []
    for slot, kind in zip(source.axes, kinds):
        try:
            rows.append(_row(slot, _parsed(formulas[slot.name], slot, result), result, kind))
        except QTTError as error:
            raise QTTError(
                f"cannot substitute {slot.name} = {formulas[slot.name]!r}: {error}"
            ) from None
    return change_indices(f, rows, result, truncation)
