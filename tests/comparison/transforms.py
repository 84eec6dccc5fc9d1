"""Entries for changes of argument, transforms and calculus."""

import math
import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
from references import points
from scipy.integrate import cumulative_trapezoid

import qttnet as qt
from comparison.dense import (
    SIGNS,
    along,
    spread,
    swapped,
    taken,
    top,
    twins,
    verb,
)
from comparison.operands import FUNCTIONS, MOST_POINTS, SIZES, Expected, kind_of, needs


@verb
def shift(draw, f, a):
    axes, boundary, keywords = draw.some(f.layout.axes), draw.one(SIGNS), draw.accuracy()
    needs(not any(axis._basis for axis in axes))
    steps, values = {x.name: draw.integer(-x.size - 1, x.size + 2) for x in axes}, a
    for axis in axes:
        indices = np.arange(axis.size) + steps[axis.name]
        values = taken(values, f.layout.names.index(axis.name), indices, boundary)
    expected = Expected(values, f.layout.axes, top(a), **keywords)
    draw.note((steps, boundary))
    return lambda: qt.shift(f, steps, boundary, **keywords), expected


@verb
def reverse(draw, f, a):
    (axis, n), boundary = draw.axis(f, lambda axis: not axis._basis), draw.note(draw.one(SIGNS))
    x = points(axis)
    mirrored = -x if axis.kind == "matsubara" else axis.start + axis.stop - x
    indices = np.rint((mirrored - x[0]) / axis.step).astype(int)
    values = np.flip(a, n) if axis._nodes else taken(a, n, indices, boundary)
    return lambda: qt.reverse(f, axis.name, boundary), Expected(values, f.layout.axes, top(a))


@verb
def affine(draw, f, a):
    needs(not any(axis._basis for axis in f.layout.axes))
    count, boundary, keywords = a.ndim, draw.one(SIGNS), draw.accuracy()
    matrix, offset = np.eye(count, dtype=int), draw.rng.integers(-3, 4, count)
    for _ in range(2):
        matrix[draw.integer(0, count), draw.integer(0, count)] = draw.integer(-2, 3)
    indices = matrix @ np.indices(a.shape).reshape(count, -1) + offset[:, None]
    turns, inside = np.divmod(indices, np.array(a.shape)[:, None])
    values = a[tuple(inside)] * np.where(turns == 0, 1, SIGNS[boundary] ** abs(turns)).prod(0)
    arguments = draw.note((matrix.tolist(), offset.tolist(), boundary))
    expected = Expected(values.reshape(a.shape), f.layout.axes, top(a), **keywords)
    return lambda: qt.affine(f, *arguments, **keywords), expected


@verb
def substitute(draw, f, a):
    x, y = twins(draw, f)
    values = a.swapaxes(*(f.layout.names.index(axis.name) for axis in (x, y)))
    formulas = {x.name: y.name, y.name: x.name}
    return lambda: qt.substitute(f, formulas), Expected(values, f.layout.axes)


@verb
def cumsum(draw, f, a):
    (axis, n), inclusive, keywords = draw.axis(f), bool(draw.integer(0, 2)), draw.accuracy()
    values = along(np.tri(axis.size, k=inclusive - 1), a, n)
    expected = Expected(values, f.layout.axes, top(a) * axis.size, **keywords)
    return lambda: qt.cumsum(f, axis.name, inclusive=inclusive, **keywords), expected


@verb
def cumulative_integral(draw, f, a):
    (axis, n), keywords = draw.axis(f, lambda axis: not axis._nodes), draw.accuracy()
    values = cumulative_trapezoid(a, dx=axis.step, axis=n, initial=0)
    expected = Expected(values, f.layout.axes, top(a) * axis.size * axis.step, **keywords)
    return lambda: qt.cumulative_integral(f, axis.name, **keywords), expected


def _is_plain(axis):
    return axis.bits and not axis.statistics


@verb
def fourier(draw, f, a):
    axes = draw.some(list(filter(_is_plain, f.layout.axes)))
    sign, keywords, new, values = draw.one([-1, 1]), draw.accuracy(), list(f.layout.axes), a
    for axis in axes:
        n, turn = f.layout.names.index(axis.name), 2 * np.pi / axis.step
        values = np.fft.fft(values, axis=n) if sign < 0 else np.fft.ifft(values, None, n, "forward")
        kind = {"lattice": qt.Axis.momentum, "momentum": qt.Axis.lattice}.get(axis.kind)
        frequencies = qt.Axis.interval(axis.name, size=axis.size, stop=turn)
        new[n] = kind(axis.name, size=axis.size) if kind else frequencies
    names = draw.note([axis.name for axis in axes])
    expected = Expected(values, new, np.linalg.norm(values.ravel()), **keywords)
    return lambda: qt.fourier(f, names, sign, **keywords), expected


@verb
def convolve(draw, f, a):
    (axis, n), keywords = draw.axis(f, _is_plain), draw.accuracy()
    zero = -axis.start / axis.step
    by = draw.note(draw.one(["index", *["coordinate"] * (abs(zero - round(zero)) < 1e-9)]))
    wraps = by == "index" or axis.kind == "momentum"
    g, b = draw.partner(f, draw.shuffled(list(dict.fromkeys([axis, *draw.some(f.layout.axes)]))))
    b, i = spread(b, g.layout.axes, f.layout.axes), np.arange(axis.size)
    values = sum(
        a.take([j], n)
        * taken(b, n, *((i - j, "periodic") if wraps else (i - j + round(zero), "open")))
        for j in i
    )
    expected = Expected(values, f.layout.axes, top(a, b) * axis.size, **keywords)
    if draw.integer(0, 2):
        values, own = (
            expected.values,
            g.layout.axes if len(g.layout.axes) == a.ndim else f.layout.axes,
        )
        expected = replace(expected, values=spread(values, f.layout.axes, own), axes=own)
        expected.ordered, f, g = own is g.layout.axes, g, f
        draw.note("first")
    return lambda: qt.convolve(f, g, axis.name, by=by, **keywords), expected


def _polynomial(draw, f, a, axis):
    """f's first slice times a parabola along the axis, for which stencils are exact.

    Returns the function, and its array for the parabola's values at any points.
    """
    n = f.layout.names.index(axis.name)

    def times(values):
        return along(values[:, None], a.take([0], n), n)

    kinds = [name for name, kind in FUNCTIONS.items() if kind is kind_of(f)]
    x = points(axis)
    return draw.construction(f.layout.axes, kinds, times(1 + x + x * x))[0](), times


def _is_continuous(axis):
    return not (axis._is_countable or axis._basis) and axis.kind != "momentum" and axis.size > 4


@verb
def derivative(draw, f, a):
    axis, _ = draw.axis(f, _is_continuous)
    g, times = _polynomial(draw, f, a, axis)
    expected = Expected(times(1 + 2 * points(axis)), f.layout.axes, tol=1e-7)
    return lambda: qt.derivative(g, axis.name), expected


@verb
def resample(draw, f, a):
    axis, _ = draw.axis(f, _is_continuous)
    target = replace(axis, size=draw.one(SIZES) + 1, endpoint=bool(draw.integer(0, 2)), _order=())
    needs(f.layout.size // axis.size * target.size <= MOST_POINTS)
    (g, times), x = _polynomial(draw, f, a, axis), points(draw.note(target))
    expected = Expected(times(1 + x + x * x), swapped(f, axis, target), tol=1e-8)
    return lambda: qt.resample(g, {axis.name: target}), expected


@verb
def thin_out(draw, f, a):
    axis, n = draw.axis(f, lambda axis: not (axis._is_countable or axis.endpoint or axis._basis))
    stride = draw.note(draw.one(x for x in range(1, axis.size + 1) if axis.size % x == 0))
    target = replace(axis, size=axis.size // stride, _order=())
    expected = Expected(a.take(range(0, axis.size, stride), n), swapped(f, axis, target), top(a))
    return lambda: qt.resample(f, {axis.name: target}), expected


@verb
def affine_onto_other_axes(draw, f, a):
    new, boundary = [draw.new_axis(name) for name in "pq"[: draw.integer(1, 3)]], draw.one(SIGNS)
    needs(math.prod(shape := [axis.size for axis in new]) <= MOST_POINTS)
    needs(not any(axis._basis for axis in (*f.layout.axes, *new)))
    kind = FUNCTIONS["tree" if isinstance(f, qt.QTTree) else "train"]
    layout, twice = draw.layout(kind, draw.note(new)), draw.rng.integers(-2, 3, (a.ndim, len(new)))
    indices, odd = np.divmod(twice @ np.indices(shape).reshape(len(new), -1), 2)
    turns, inside = np.divmod(indices, np.array(a.shape)[:, None])
    values = a[tuple(inside)] * (
        np.where(turns == 0, 1, SIGNS[boundary] ** abs(turns)) * (1 - odd)
    ).prod(0)
    matrix = [[Fraction(x, 2) for x in row] for row in draw.note(twice.tolist())]
    expected = Expected(values.reshape(shape), new, top(a))
    return lambda: qt.affine(f, matrix, boundary=boundary, layout=layout), expected


@verb
def matsubara(draw, f, a):
    axis, n = draw.axis(
        f, lambda axis: axis.statistics and axis.bits and axis.size > 1 and not axis.endpoint
    )
    tau, nu = (
        build(axis.name, None, axis.beta, axis.statistics, size=axis.size)
        for build in (qt.Axis.imaginary_time, qt.Axis.matsubara)
    )
    phases = np.exp(1j * np.outer(points(nu), points(tau)))
    work, matrix, target = (
        (qt.to_matsubara, phases * tau.step, nu)
        if axis == tau
        else (qt.to_imaginary_time, phases.conj().T / axis.beta, tau)
    )

    def plain_sum():
        # These values are no Green's function, which the checks of the box may well say.
        with warnings.catch_warnings(action="ignore", category=qt.AccuracyWarning):
            return work(f, {axis.name: axis.name})

    values = along(matrix, a, n)
    return plain_sum, Expected(values, swapped(f, axis, target), np.linalg.norm(values.ravel()))


@verb
def through_a_basis(draw, f, a):
    """Arbitrary values have no spectrum inside w_max, so f's first slice is given one pole."""
    (axis, n), energy = draw.axis(f, lambda axis: axis._basis), draw.note(draw.one([-1.5, 0.7]))
    sign = 1 if axis.statistics == "fermion" else -1

    def pole(on, mirrored=False):
        x = points(on)
        if on.kind == "dlr":
            values = 1 / (1j * (-x if mirrored else x) - energy)
        else:
            values = -np.exp(-energy * (on.beta - x if mirrored else x))
            values /= 1 + sign * np.exp(-on.beta * energy)
        return along(values[:, None], a.take([0], n), n)

    kinds = [name for name, kind in FUNCTIONS.items() if kind is kind_of(f)]
    g = draw.construction(f.layout.axes, kinds, pole(axis))[0]()
    if draw.note(draw.one(["reverse", "transform"])) == "reverse":
        expected = Expected(pole(axis, mirrored=True), f.layout.axes, tol=1e-7)
        return lambda: qt.reverse(g, axis.name), expected
    work, kind = (
        (qt.to_imaginary_time, "dlr_time") if axis.kind == "dlr" else (qt.to_matsubara, "dlr")
    )
    target = axis.on_basis(kind)
    expected = Expected(pole(target), swapped(f, axis, target), tol=1e-7)
    return lambda: work(g, {axis.name: axis.name}), expected
