"""Derivatives, and moving a function to a finer or a coarser axis."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.function import Function, require_function
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis, Digit
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    LargestError,
    Truncation,
    truncation_of,
)
from qttnet.support.errors import QTTError, check_integer, warn_accuracy, without_accuracy_warnings
from qttnet.transforms import lehmann
from qttnet.transforms.affine import Row, change_indices
from qttnet.transforms.stencils import stencil, weights
from qttnet.verbs.sampling import from_function

# The points of a stencil for the first derivative. One with two fewer estimates its error.
_STENCIL = 9
# Differences below this share of the function are its rounding errors.
_ROUNDING = 3e-15
# With a relative error above this, a stride has not resolved the function.
_RESOLVED = 0.02
_USELESS = 0.3
# The errors of f can put the derivative this much further off than two stencils differ.
_UNSEEN = 1000
_PAST_THE_VALLEY = 30
# Two neighbouring strides share most of their error.
_MARGIN = 4
_FINEST_TOL = 1e-13
_INTERPOLATION_POINTS = 8
# An adder that takes every n-th point has up to n carries.
_LONGEST_STRIDE = 128


def _peak(pieces: list[Any], minus: list[Any] | None = None) -> float:
    pairs = zip(pieces, minus or [None] * len(pieces))
    return max(algebra_of(f).summit(f, other)[0] for f, other in pairs)


class _Strides:
    """Differences of f at each stride, numbered from the finest up. Too short a one magnifies
    f's errors, and a long one blurs. ``pieces`` are the parts of f that span the whole axis.
    """

    def __init__(self, pieces: list[Any], axis: Axis, order: int) -> None:
        self.pieces, self.axis, self.order = pieces, axis, order
        self.count = min(_STENCIL + 2 * ((order - 1) // 2), axis.size)
        gain = abs(
            weights(0 if axis.kind != "momentum" else -(self.count // 2), self.count, order)
        ).sum()
        self.floor = _ROUNDING * gain * _peak(pieces)
        self.places = [x for x in axis._places[::-1] if axis.size // x >= self.count]
        self.errors: dict[int, float] = {}
        self.found: dict[int, tuple[list[Any], float]] = {}

    def difference(self, f: Any, n: int, count: int, tol: float = _FINEST_TOL) -> Any:
        op = stencil(self.axis, self.axis.bits - n, count, self.order)
        with without_accuracy_warnings():
            return network_algebra(f.layout).apply_chain(
                op, [self.axis.name], f, f.layout.axes, Options(LargestError(tol), "exact")
            )

    def error(self, n: int) -> float:
        """How far a rougher stencil differs, relative to the largest value.

        It is infinite if the difference is all rounding.
        """
        if n not in self.errors:
            fine = [self.difference(f, n, self.count) for f in self.pieces]
            self.errors[n], self.found[n] = math.inf, (fine, peak := _peak(fine))
            if peak > self.floor:
                fewer = max(self.count - 2, self.order + 1)
                change = _peak(fine, [self.difference(f, n, fewer) for f in self.pieces])
                self.errors[n] = max(change, self.floor / 10) / peak
        return self.errors[n]

    def gap(self, n: int, other: int) -> float:
        """How far the derivative at another stride differs."""
        self.error(other)
        (fine, peak), scale = self.found[n], (self.places[n] / self.places[other]) ** self.order
        return _peak(fine, [f * scale for f in self.found[other][0]]) / peak

    def estimate(self, n: int) -> float:
        """Two stencils magnify the errors of f nearly alike, but two strides do not."""
        beside = [self.gap(n, other) for other in (n - 1, n + 1) if 0 <= other < len(self.places)]
        return max(self.error(n), min(_MARGIN * min(beside, default=0), _UNSEEN * self.error(n)))

    def _downhill(self, n: int) -> int:
        for step in (1, -1):
            while 0 <= n + step < len(self.places) and self.error(n + step) < self.error(n):
                n += step
        return n

    def best(self) -> tuple[int, float]:
        """A stride and its error.

        The first to resolve f may only have resolved its errors, which look smooth from close by.
        So longer ones get their turn, while they blur no more than such errors could be.
        """
        tried = (*range(0, len(self.places), 2), len(self.places) - 1)
        if (first := next((n for n in tried if self.error(n) < _RESOLVED), None)) is None:
            least = min(self.errors.values())
            n = min(n for n, error in self.errors.items() if error <= 2 * least)
            return n, self.error(n)
        best = longest = first = self._downhill(first)
        doubt = self.estimate(first)
        allowed = max(min(_UNSEEN * self.error(first), _RESOLVED), _MARGIN * doubt)
        for n in (n for n in tried if n > first):
            if self.error(n) > max(_PAST_THE_VALLEY * self.error(best), doubt * (best == first)):
                break
            if self.error(n) < self.error(best) / 2:
                if self.gap(first, n) > allowed:
                    break
                best = n
            longest = n
        if best != first and self.gap(first, best := self._downhill(best)) > allowed:
            return first, doubt
        apart = self.gap(best, longest) if longest > best else 0.0
        return best, max(self.estimate(best), min(apart, _UNSEEN * self.error(best)))


def _differentiated(f: Any, truncation: Truncation, axis: Axis, order: int) -> Any:
    algebra, pieces = algebra_of(f), [f]
    if hasattr(f, "patches"):
        # All patches share one stride, and are judged by the largest derivative anywhere.
        f = algebra.along(f, [axis.name], lambda g, _: g, POINTWISE)
        pieces = [patch.train for patch in f.patches]
    strides = _Strides(pieces, axis, order)
    n, estimate = strides.best()
    if (error := strides.error(n)) == math.inf:
        return 0 * f
    if error >= _RESOLVED or estimate >= _USELESS:
        warn_accuracy(
            f"f is not smooth along {axis.name} at any stride, so its derivative is a plain finite "
            "difference; f has a jump or a kink, or needs more bits or a finer tol",
            estimate,
        )
    tol = min(max(error / 1000, _FINEST_TOL), 1e-7)
    with without_accuracy_warnings():
        g = algebra.along(
            f,
            [axis.name],
            lambda piece, _: strides.difference(piece, n, strides.count, tol),
            LargestError(tol),
        )
    g = g if truncation.is_lossless else algebra.combine([1], [g], Options(truncation))
    g = g / (axis.step * strides.places[n]) ** order
    g.error_estimate = max(estimate, tol) if truncation.is_lossless else None
    return g


def derivative(
    f: Function,
    name: str,
    order: int = 1,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """∂ⁿf/∂xⁿ, accurate at any number of bits.

    On a fine grid, neighbouring values differ by less than their errors. So the differences, of
    about eighth order, are taken over the stride at which they are most accurate. They are
    periodic on a momentum axis, and one-sided at the ends of any other. The times of a DLR axis
    are differentiated through their basis.

    Parameters
    ----------
    f
        A smooth function of any kind. If no stride resolves it, an `AccuracyWarning` says so.
    name, order
        The axis of x, and n.
    cutoff, tol, max_bond
        As in `compress`. By default the result keeps the digits that the differences have.

    Returns
    -------
    same kind as f
        By default, its ``error_estimate`` is how far a rougher stencil or the next stride differs.

    Examples
    --------
    >>> wave = qt.exponential(3j, qt.Axis.interval("x", bits=30)).imag
    >>> round(float(qt.derivative(wave, "x")(x=0.0)), 8)
    3.0
    """
    axis, order = require_function("f", f).layout[name], check_integer("order", order, 1, 8)
    if axis.kind == "dlr_time":
        return lehmann.differentiated(f, axis, order, truncation_of(cutoff, tol, max_bond))
    if axis._is_countable:
        raise QTTError(
            f"{axis!r} has no values between its points, so f has no derivative along {name}"
        )
    if axis.size < order + 2:
        raise QTTError(
            f"order={order} needs {order + 2} points along {name}, but it has {axis.size}"
        )
    return _differentiated(f, truncation_of(cutoff, tol, max_bond), axis, order)


def _positions(source: Axis, target: Axis, indices: np.ndarray) -> np.ndarray:
    """Where points of ``target`` lie on ``source``, in its steps from its anchor."""
    return (target._coordinates(indices) - source._anchor[1]) / source.step


def _landing(source: Axis, target: Axis) -> tuple[int, int] | None:
    """(stride, first), if each point i of ``target`` is the point first + stride · i of source."""
    ratio, origin = target.step / source.step, target._anchor[0]
    anchor, stride = float(_positions(source, target, np.array(origin))), round(ratio)
    if (
        not target.bits
        or abs(ratio - stride) >= 1e-14 * ratio
        or abs(anchor - round(anchor)) > 1e-9
    ):
        return None
    first = round(anchor) + source._anchor[0] - stride * origin
    inside = first >= 0 and first + stride * (target.size - 1) < source.size
    return (stride, first) if inside or source.kind == "momentum" else None


def _check_range(source: Axis, target: Axis) -> None:
    if (
        not isinstance(target, Axis)
        or not source.bits
        or (target.statistics or source.statistics) != (source.statistics or target.statistics)
    ):
        raise QTTError(f"{source!r} cannot be resampled onto {target!r}")
    x = target.coordinate(np.arange(target.size) if target._nodes else [0, target.size - 1])
    end = source.stop - source.step if source._is_countable else source.stop
    slack = 1e-9 * source.step + 1e-15 * abs(x).max()
    if source.kind != "momentum" and (x.min() < source.start - slack or x.max() > end + slack):
        raise QTTError(
            f"{target!r} reaches beyond {source!r}; for zeros out there, use qt.substitute with "
            "a layout"
        )
    if source._is_countable and not _landing(source, target):
        raise QTTError(f"{source!r} has no values between its points, which {target!r} asks for")


def _thinned(f: Any, source: Axis, depth: int, index: int) -> Any:
    """With the digits after the first ``depth`` fixed to ``index``. Exact."""
    name, layout = source.name, f.layout
    coarse, fine = (
        replace(Axis.lattice(own, size=math.prod(radices)), _order=radices)
        for own, radices in [
            (name, source.radices[:depth]),
            ("_".join(["fine", *layout.names]), source.radices[depth:]),
        ]
    )
    moved = {d: Digit(fine.name, d.level - depth) for d in source._digits[depth:]}
    axes = [coarse if axis.name == name else axis for axis in layout.axes]
    sites = [tuple(moved.get(d, d) for d in site) for site in layout.sites]
    return f._on(layout._with_parts([*axes, fine], sites)).slice(**{fine.name: index})


def _picked(
    f: Any, source: Axis, target: Axis, stride: int, first: int, truncation: Truncation
) -> Any:
    """g[i] = f[first + stride · i]."""
    layout, n = f.layout._resized({source.name: target}), f.layout.names.index(source.name)
    depth, place = next(x for x in enumerate(source._places, 1) if stride % x[1] == 0)
    if stride // place > _LONGEST_STRIDE:

        def on_indices(*indices: np.ndarray) -> np.ndarray:
            points = np.array(indices)
            points[n] = (first + stride * points[n]) % source.size
            return f._evaluate(points)

        return _learned(on_indices, f, source, target, truncation)
    f = _thinned(f, source, depth, first % place) if place > 1 else f
    row = Row(
        f.layout[source.name],
        {source.name: Fraction(stride // place)},
        Fraction(first // place),
        "periodic" if source.kind == "momentum" else "open",
    )
    return change_indices(f, [row], layout, truncation)


def _interpolated(f: Any, source: Axis, target: Axis, truncation: Truncation) -> Any:
    """Lagrange's polynomial through the nearest points."""
    n = f.layout.names.index(source.name)
    count, origin = min(_INTERPOLATION_POINTS, source.size), source._anchor[0]

    def on_indices(*indices: np.ndarray) -> np.ndarray:
        points = np.repeat(np.array(indices)[:, :, None], count, axis=2)
        positions = _positions(source, target, points[n, :, 0])
        first = np.floor(positions).astype(np.int64) + origin - (count - 1) // 2
        first = first if source.kind == "momentum" else first.clip(0, source.size - count)
        apart = (positions - (first - origin))[:, None] - np.arange(count)
        points[n] = (first[:, None] + np.arange(count)) % source.size
        values = f._evaluate(points.reshape(len(points), -1)).reshape(-1, count)
        others = (np.delete(np.arange(count), k) for k in range(count))
        return sum(
            values[:, k] * (apart[:, rest] / (k - rest)).prod(1) for k, rest in enumerate(others)
        )  # type: ignore[return-value]

    return _learned(on_indices, f, source, target, truncation)


def _learned(on_indices: Any, f: Any, source: Axis, target: Axis, truncation: Truncation) -> Any:
    """A function of the indices with ``target`` for ``source``, from the features of f."""
    layout, n = f.layout._resized({source.name: target}), f.layout.names.index(source.name)
    pivots = algebra_of(f).landmarks(f)
    x, ends = source._coordinates(pivots[n]), target.coordinate([0, target.size - 1])
    pivots[n] = target.index(x if target._nodes else x.clip(*ends))
    counted = layout.replace(
        {
            a.name: Axis.lattice(a.name, size=a.size) if a.bits else Axis.discrete(a.name, a.size)
            for a in layout.axes
            if not a._order
        }
    )
    keywords: Any = truncation.keywords or {
        "tol": np.clip(getattr(truncation, "precision", 0) or 1, _FINEST_TOL, 1e-10)
    }
    g = from_function(
        on_indices,
        counted,
        pivots=pivots.T,
        max_bond=truncation.max_bond,
        thorough=False,
        **keywords,
    )
    return g._on(layout)


def resample(
    f: Function,
    axes: Mapping[str, Axis],
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """The same function of the coordinates, on finer or coarser axes.

    Points that f has are taken as they are, and others from a polynomial through the nearest
    eight, periodically on a momentum axis. A DLR axis is read through its basis, and is fitted
    to an axis of bits by least squares.

    Parameters
    ----------
    f
        A function of any kind.
    axes
        Maps names of f's axes to new axes of any size, within the same range.
    cutoff, tol, max_bond
        As in `compress`. Where values are interpolated, or picked at a long stride that does not
        fit the digits of the axis, the default is ``tol=1e-10``.

    Returns
    -------
    same kind as f
        In the same style of layout.

    Examples
    --------
    >>> coarse = qt.from_function(np.cos, qt.Axis.momentum("k", size=60))
    >>> round(float(qt.resample(coarse, {"k": qt.Axis.momentum("k", bits=30)})(k=1.0)), 7)
    0.5403023
    """
    layout, truncation = require_function("f", f).layout, truncation_of(cutoff, tol, max_bond)
    if not isinstance(axes, Mapping) or not axes:
        raise QTTError(f"axes={axes!r} must map names to new axes, as in {{'x': finer_x}}")
    names = {name: getattr(target, "name", name) for name, target in axes.items()}
    small = [x for x in axes if isinstance(axes[x], Axis) and (layout[x]._basis or axes[x]._basis)]
    for name, target in axes.items():
        (lehmann.check_pair if name in small else _check_range)(layout[name], target)
    for n, name in enumerate(small, 1):
        allowed = truncation if n == len(axes) else truncation.for_operands()
        f = lehmann.resampled(f, axes[name].renamed(name), allowed)
    if not (axes := {name: target for name, target in axes.items() if name not in small}):
        return f.rename(names)

    def one_by_one(g: Any, allowed: Truncation) -> Any:
        # Picking may leave only small values, so it comes first and keeps their digits.
        steps = sorted(axes.items(), key=lambda step: not _landing(layout[step[0]], step[1]))
        for n, (name, target) in enumerate(steps, 1):
            source, target = layout[name], target.renamed(name)
            target = target._following(source) if target.kind == source.kind else target
            last = n == len(steps)
            if landing := _landing(source, target):
                g = _picked(
                    g, source, target, *landing, allowed if last else allowed.for_operands()
                )
            else:
                g = _interpolated(g, source, target, allowed if last else allowed.before_a_sum())
        return g

    resampled = algebra_of(f).along(f, list(axes), one_by_one, truncation)
    return resampled.rename(names)
