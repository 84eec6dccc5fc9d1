"""Affine changes of a function's indices."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.function import Function, require_function
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.truncation import (
    Truncation,
    truncation_of,
)
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.operator import QTTOperator, labelled_sites
from qttnet.trains.qtt import QTT
from qttnet.transforms import lehmann
from qttnet.transforms.adder import Equation, adder
from qttnet.transforms.fourier import exact_number

Boundary = str | Sequence[str] | Mapping[str, str]

_SIGNS = {"periodic": 1, "antiperiodic": -1, "open": 0}
_STATES_IN_PLACE = 64
MAX_STATES = 3000
_SMALL_ADDER, _REMEMBERED_ADDERS = 2**15, 128
_ADDERS: dict[tuple, Chain] = {}


@dataclass(frozen=True)
class Row:
    """The index along ``axis`` of f is Σ coefficients[name] · (g's index) + offset."""

    axis: Axis
    coefficients: Mapping[str, Fraction]
    offset: Fraction
    boundary: str

    def equation(self, result: Layout) -> Equation:
        scale = math.lcm(
            self.offset.denominator, *(c.denominator for c in self.coefficients.values())
        )
        weights: dict[Any, int] = {
            ("row", digit): int(scale * coefficient) * result._place_value(digit)
            for name, coefficient in self.coefficients.items()
            for digit in result[name]._digits
        }
        weights |= {
            ("column", d): -scale * place for d, place in zip(self.axis._digits, self.axis._places)
        }
        sign = _SIGNS[self.boundary]
        return Equation(weights, int(scale * self.offset), abs(sign) * scale * self.axis.size, sign)


def boundaries(boundary: Boundary, layout: Any, names: Sequence[str], default: str) -> list[str]:
    """One checked boundary for each of ``names``."""
    if isinstance(boundary, Mapping):
        given = {layout[name].name: kind for name, kind in boundary.items()}
        kinds = [given.get(name, default) for name in names]
    else:
        kinds = list(boundary) if isinstance(boundary, list | tuple) else [boundary] * len(names)  # type: ignore[list-item]
    if len(kinds) != len(names):
        raise QTTError(f"boundary={boundary!r} must have one entry for each of {tuple(names)}")
    for kind in kinds:
        check_choice("boundary", kind, _SIGNS)
    return kinds


def _fraction(name: str, value: Any) -> Fraction:
    fraction = exact_number(name, value)
    if isinstance(value, float | np.floating) and fraction.denominator > 2**20:
        raise QTTError(f"{name} holds {value!r}; write such ratios exactly, as Fraction(1, 3)")
    return fraction


def _rows(
    source: Layout, result: Layout, matrix: Any, offset: Any, boundary: Boundary
) -> list[Row]:
    entries = np.array(matrix, dtype=object)
    sides = [list(source.axes), list(result.axes)]
    with_bits = [[axis for axis in side if axis.bits] for side in sides]
    passive = []
    if entries.shape == tuple(map(len, with_bits)) != tuple(map(len, sides)):
        passive = [
            Row(a, {result[a.name].name: Fraction(1)}, Fraction(0), "open")
            for a in source.axes
            if not a.bits
        ]
        sides = with_bits
    if entries.shape != (shape := tuple(map(len, sides))):
        raise QTTError(
            f"matrix has shape {entries.shape}, but the axes {source.names} need {shape}"
        )
    offsets = np.array([0] * shape[0] if offset is None else offset, dtype=object).reshape(-1)
    if len(offsets) != shape[0]:
        raise QTTError(f"offset={offset!r} must have {shape[0]} entries, one per row of the matrix")
    kinds = boundaries(boundary, source, [axis.name for axis in sides[0]], "periodic")
    return passive + [
        Row(
            axis,
            {a.name: _fraction("matrix", x) for a, x in zip(sides[1], line) if x != 0},
            _fraction("offset", constant),
            kind,
        )
        for axis, line, constant, kind in zip(sides[0], entries, offsets, kinds)
    ]


def _adder(
    rows: list[Row], source: Layout, result: Layout, sites: list, max_states: int
) -> Chain | None:
    """Loops move their functions in the same few ways, so small adders are remembered."""
    key: tuple = tuple((x.axis, *x.coefficients.items(), x.offset, x.boundary) for x in rows)
    key += (source, result, *sites, max_states)
    if (op := _ADDERS.get(key)) is None:
        radices: dict[Any, int] = {("row", d): r for d, r in result._radices.items()}
        radices |= {("column", d): r for d, r in source._radices.items()}
        op = adder([row.equation(result) for row in rows], sites, radices, max_states)
        if op is None or sum(core.size for core in op.cores) > _SMALL_ADDER:
            return op
        if len(_ADDERS) >= _REMEMBERED_ADDERS:
            _ADDERS.clear()
        _ADDERS[key] = op
    return op.with_cores([core.copy() for core in op.cores])


def _sites_by_size(source: Layout, result: Layout) -> list:
    """Digits of equal place value side by side, the order in which carries stay few."""
    sites: dict[tuple, list] = {}
    for side, layout in (("row", result), ("column", source)):
        for position, axis in enumerate(layout.axes):
            for digit in axis._digits:
                sites.setdefault((axis.bits > 0, -layout._place_value(digit), position), []).append(
                    (side, digit)
                )
    return [tuple(sites[key]) for key in sorted(sites)]


def too_many_carries(layout: Layout) -> QTTError:
    return QTTError(
        f"this map needs a bond above {MAX_STATES} on {layout!r}; use smaller coefficients, "
        "and an interleaved or fused layout with align='fine'"
    )


def change_indices(f: Any, rows: list[Row], layout: Any, truncation: Truncation) -> Any:
    """g on ``layout``. An axis of f without a row keeps its index."""
    for row in rows:
        used = {name: factor for name, factor in row.coefficients.items() if factor}
        for axis in (x for x in (row.axis, *(layout[name] for name in used)) if x._basis):
            if row.offset or [*used.values()] != [1] or not row.axis._same_grid(layout[[*used][0]]):
                raise QTTError(
                    f"the nodes of {axis!r} are not evenly spaced, so its index cannot be shifted "
                    "or mixed; qt.reverse mirrors it, and qt.resample gives it bits"
                )
    if layout != f.layout:
        return algebra_of(f).along(
            f, f.layout.names, lambda g, allowed: _mapped(g, rows, layout, allowed), truncation
        )
    names = list(dict.fromkeys(x for row in rows for x in (row.axis.name, *row.coefficients)))

    def in_place(g: Any, allowed: Truncation) -> Any:
        mixed = any(set(row.coefficients) != {row.axis.name} for row in rows)
        if isinstance(g, QTT) or mixed or len(rows) < 2:
            return _mapped(g, rows, g.layout, allowed)
        # On a tree, the carries of several axes would have to cross from branch to branch.
        for row in rows[:-1]:
            g = _mapped(g, [row], g.layout, allowed.for_operands())
        return _mapped(g, rows[-1:], g.layout, allowed)

    return algebra_of(f).along(f, names, in_place, truncation)


def result_layout(f: Any, layout: Any) -> Any:
    """The ``layout`` keyword, as the kind of layout that f has."""
    if layout is None or not isinstance(f.layout, Layout):
        return (
            f.layout
            if layout is None
            else layout
            if isinstance(layout, type(f.layout))
            else f.layout.path(layout)
        )
    return as_layout(layout)


def _mapped(f: Any, rows: list[Row], layout: Any, truncation: Truncation) -> Any:
    named = {row.axis.name for row in rows}
    rows = rows + [
        Row(a, {a.name: Fraction(1)}, Fraction(0), "open")
        for a in f.layout.axes
        if a.name not in named
    ]
    idle = [
        row.axis.name
        for row in rows
        if (row.coefficients, row.offset) == ({row.axis.name: 1}, 0)
        and layout[row.axis.name].radices == row.axis.radices
        and sum(row.axis.name in other.coefficients for other in rows) == 1
    ]
    idle = idle[: min(len(rows), len(layout.axes)) - 1]
    rows = [row for row in rows if row.axis.name not in idle]
    source, result = f.layout.without(*idle), layout.without(*idle)
    op = None
    if isinstance(f, QTT) and source.sites == result.sites:
        op = _adder(rows, source, result, labelled_sites(result, source), _STATES_IN_PLACE)
    if not (op := op or _adder(rows, source, result, _sites_by_size(source, result), MAX_STATES)):
        raise too_many_carries(source)
    return network_algebra(layout).applied_onto(op, source.names, f, layout, Options(truncation))


def affine_operator(
    layout: Layout | Axis, matrix: Any, offset: Any = None, boundary: Boundary = "periodic"
) -> QTTOperator:
    """The exact operator of `qt.affine`. Its bond counts the carries of a binary addition.

    Parameters
    ----------
    layout
        That of the functions which it acts on.
    matrix, offset, boundary
        As in `qt.affine`.

    Returns
    -------
    QTTOperator
        It maps the layout to itself.

    Examples
    --------
    >>> qt.operators.affine(qt.Axis.lattice("r", bits=1), [[1]], [1]).to_matrix()
    array([[0., 1.],
           [1., 0.]])
    """
    layout = as_layout(layout)
    rows = _rows(layout, layout, matrix, offset, boundary)
    if not (op := _adder(rows, layout, layout, labelled_sites(layout, layout), MAX_STATES)):
        raise too_many_carries(layout)
    return QTTOperator._of(op.cores, layout, layout)


def affine(
    f: Function,
    matrix: Any,
    offset: Any = None,
    boundary: Boundary = "periodic",
    *,
    layout: Grid | Axis | None = None,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """g[i] = f[matrix · i + offset] on grid indices, and 0 where that is not whole.

    Parameters
    ----------
    f
        A function of any kind.
    cutoff, tol, max_bond
        As in `compress`.
    matrix, offset
        Integers or Fractions, with one row per axis of f. Discrete axes may be left out.
    boundary
        "periodic", "antiperiodic" or "open" (zero outside): one for all axes of f, a list, or a
        dict by name.
    layout
        The result's, if it is not f's. The matrix has one column per axis of it.

    Returns
    -------
    same kind as f
        On ``layout``.

    Examples
    --------
    >>> f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", bits=2))
    >>> qt.affine(f, [[2]], [1]).to_array().round(9)
    array([2., 4., 2., 4.])
    """
    source = require_function("f", f).layout
    truncation = truncation_of(cutoff, tol, max_bond)
    result = result_layout(f, layout)
    return change_indices(f, _rows(source, result, matrix, offset, boundary), result, truncation)


def shift_rows(layout: Any, shifts: Mapping[str, int], boundary: Boundary) -> list[Row]:
    if not isinstance(shifts, Mapping):
        raise QTTError(f"shifts={shifts!r} must map axes to integers, as in {{'x': 3}}")
    kinds = boundaries(boundary, layout, list(shifts), "periodic")
    return [
        Row(
            layout[name],
            {name: Fraction(1)},
            Fraction(check_integer(f"shift of {name}", steps)),
            kind,
        )
        for (name, steps), kind in zip(shifts.items(), kinds)
    ]


def shift(
    f: Function,
    shifts: Mapping[str, int],
    boundary: Boundary = "periodic",
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """g[i] = f[i + s] along each axis of ``shifts``, with `affine`'s boundaries.

    Parameters
    ----------
    f
        A function of any kind.
    shifts
        Maps axes to whole numbers of steps.
    boundary
        As in `affine`.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as f
        On the layout of f.

    Examples
    --------
    >>> f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", bits=2))
    >>> qt.shift(f, {"r": 1}, boundary="antiperiodic").to_array().round(9)
    array([ 2.,  3.,  4., -1.])
    """
    rows = shift_rows(require_function("f", f).layout, shifts, boundary)
    return change_indices(f, rows, f.layout, truncation_of(cutoff, tol, max_bond))


def reverse(
    f: Function,
    name: str,
    boundary: str = "periodic",
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """f(start + stop − x), such as G(β − τ) or ε(−k); on a Matsubara axis, f(−ν).

    Where the first point maps to one step past the grid, ``boundary`` decides. A DLR axis is
    mirrored through its basis, and has no such point.

    Parameters
    ----------
    f
        A function of any kind.
    name, boundary
        The axis to reverse, and a boundary as in `affine`.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as f
        On the layout of f.

    Examples
    --------
    >>> f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", bits=2))
    >>> qt.reverse(f, "r").to_array().round(9)
    array([1., 4., 3., 2.])
    """
    axis = require_function("f", f).layout[name]
    if axis._basis:
        boundaries(boundary, f.layout, [name], "periodic")
        return lehmann.mirrored(f, axis, truncation_of(cutoff, tol, max_bond))
    mirror = axis.size - (axis.endpoint or axis.kind == "nodes")
    if axis.kind == "matsubara":
        mirror = 2 * (axis.size // 2) - (axis.statistics == "fermion")
    if axis._nodes and np.ptp(np.add(axis._nodes[0], axis._nodes[0][::-1])) > 1e-12 * np.ptp(
        axis._nodes[0]
    ):
        raise QTTError(f"the points of {axis!r} are not symmetric, so it cannot be reversed")
    row = Row(
        axis,
        {name: Fraction(-1)},
        Fraction(mirror),
        *boundaries(boundary, f.layout, [name], "periodic"),
    )
    return change_indices(f, [row], f.layout, truncation_of(cutoff, tol, max_bond))
