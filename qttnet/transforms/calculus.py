"""Derivatives, and moving a function to a finer or a coarser axis."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.function import Function, require_function
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.support.errors import QTTError, check_integer, warn_accuracy, without_accuracy_warnings
from qttnet.transforms.stencils import stencil, weights
from qttnet.transforms.substitute import substitute
from qttnet.verbs.sampling import from_function

# The points of a stencil for the first derivative. One with two fewer estimates its error.
_STENCIL = 9
# Differences below this share of the function are its rounding errors.
_ROUNDING = 3e-15
# With a relative error above this, a stride has not resolved the function.
_RESOLVED = 0.02
_FINEST_TOL = 1e-13
_INTERPOLATION_POINTS = 8


class _Strides:
    """Differences of f at each stride. Too short a one magnifies f's errors, and a long
    one blurs.
    """

    def __init__(self, f: Any, axis: Axis, order: int) -> None:
        self.f, self.axis, self.order, self.algebra = f, axis, order, network_algebra(f.layout)
        self.count = min(_STENCIL + 2 * ((order - 1) // 2), axis.size)
        gain = abs(
            weights(0 if axis.kind != "momentum" else -(self.count // 2), self.count, order)
        ).sum()
        self.floor = _ROUNDING * gain * self.algebra.summit(f)[0]
        self.depths = [n + 1 for n, x in enumerate(axis._places) if axis.size // x >= self.count][
            ::-1
        ]
        self.errors: dict[int, float] = {}

    def difference(self, depth: int, count: int, tol: float = _FINEST_TOL) -> Any:
        op, f = stencil(self.axis, depth, count, self.order), self.f
        with without_accuracy_warnings():
            options = Options(Truncation(tol=tol), "exact")
            return self.algebra.apply_chain(op, [self.axis.name], f, f.layout.axes, options)

    def error(self, depth: int) -> float:
        """Relative to the largest value; infinite if the difference is all rounding."""
        if depth not in self.errors:
            fine, self.errors[depth] = self.difference(depth, self.count), math.inf
            if (peak := self.algebra.summit(fine)[0]) > self.floor:
                rough = self.difference(depth, max(self.count - 2, self.order + 1))
                change = self.algebra.summit(fine, rough)[0]
                self.errors[depth] = max(change, self.floor / 10) / peak
        return self.errors[depth]

    def best(self) -> int:
        """From the finest stride up, the first that is better than its neighbours."""
        for n in (*range(0, len(self.depths), 2), len(self.depths) - 1):
            if self.error(self.depths[n]) < _RESOLVED:
                for direction in (1, -1):
                    while 0 <= n + direction < len(self.depths) and self.error(
                        self.depths[n + direction]
                    ) < self.error(self.depths[n]):
                        n += direction
                return self.depths[n]
        least = min(self.errors.values())
        return max(depth for depth, error in self.errors.items() if error <= 2 * least)


def _differentiated(f: Any, truncation: Truncation, axis: Axis, order: int) -> Any:
    strides = _Strides(f, axis, order)
    if (error := strides.error(depth := strides.best())) == math.inf:
        return 0 * f
    if error >= _RESOLVED:
        warn_accuracy(
            f"f is not smooth along {axis.name} at any stride, so its derivative is a plain finite "
            "difference; f has a jump or a kink, or needs more bits or a finer tol",
            error,
        )
    g = strides.difference(depth, strides.count, min(max(error / 1000, _FINEST_TOL), 1e-7))
    g = g if truncation.is_lossless else strides.algebra.combine([1], [g], Options(truncation))
    g = g / (axis.step * axis._places[depth - 1]) ** order
    g.error_estimate = error if truncation.is_lossless else None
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
    periodic on a momentum axis, and one-sided at the ends of any other.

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
        By default, its ``error_estimate`` is how far a rougher stencil differs, which is cautious.

    Examples
    --------
    >>> wave = qt.exponential(3j, qt.Axis.interval("x", bits=30)).imag
    >>> round(float(qt.derivative(wave, "x")(x=0.0)), 8)
    3.0
    """
    axis, order = require_function("f", f).layout[name], check_integer("order", order, 1, 8)
    if axis._is_countable:
        raise QTTError(
            f"{axis!r} has no values between its points, so f has no derivative along {name}"
        )
    if axis.size < order + 2:
        raise QTTError(
            f"order={order} needs {order + 2} points along {name}, but it has {axis.size}"
        )
    truncation = Truncation.of(cutoff, tol, max_bond)
    return algebra_of(f).along(
        f, [name], lambda g, allowed: _differentiated(g, allowed, axis, order), truncation
    )


def _positions(source: Axis, target: Axis, indices: np.ndarray) -> np.ndarray:
    """Where points of ``target`` lie on ``source``, in its steps from its anchor."""
    return (target._coordinates(indices) - source._anchor[1]) / source.step


def _lands_on_points(source: Axis, target: Axis) -> bool:
    ratio, first = (
        target.step / source.step,
        _positions(source, target, np.array(target._anchor[0])),
    )
    whole = abs(ratio - round(ratio)) < 1e-14 * ratio and abs(first - np.rint(first)) < 1e-9
    return bool(target.bits and whole)


def _check_range(source: Axis, target: Axis) -> None:
    if (
        not isinstance(target, Axis)
        or not source.bits
        or (target.statistics or source.statistics) != (source.statistics or target.statistics)
    ):
        raise QTTError(f"{source!r} cannot be resampled onto {target!r}")
    if source._is_countable and not _lands_on_points(source, target):
        raise QTTError(f"{source!r} has no values between its points, which {target!r} asks for")
    x = target.coordinate(np.arange(target.size) if target._nodes else [0, target.size - 1])
    end = source.stop - source.step if source._is_countable else source.stop
    slack = 1e-9 * source.step + 1e-15 * abs(x).max()
    if source.kind != "momentum" and (x.min() < source.start - slack or x.max() > end + slack):
        raise QTTError(
            f"{target!r} reaches beyond {source!r}; for zeros out there, use qt.substitute with "
            "a layout"
        )


def _interpolated(f: Any, source: Axis, target: Axis, truncation: Truncation) -> Any:
    """Lagrange's polynomial through the nearest points, learned from the features of f."""
    layout, n = f.layout._resized({source.name: target}), f.layout.names.index(source.name)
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
    keywords: Any = truncation.keywords or {"tol": 1e-10}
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
    eight, periodically on a momentum axis.

    Parameters
    ----------
    f
        A function of any kind.
    axes
        Maps names of f's axes to new axes of any size, within the same range.
    cutoff, tol, max_bond
        As in `compress`. Where values are interpolated, the default is ``tol=1e-10``.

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
    layout, truncation = require_function("f", f).layout, Truncation.of(cutoff, tol, max_bond)
    if not isinstance(axes, Mapping) or not axes:
        raise QTTError(f"axes={axes!r} must map names to new axes, as in {{'x': finer_x}}")
    for name, target in axes.items():
        _check_range(layout[name], target)

    def one_by_one(g: Any, allowed: Truncation) -> Any:
        for n, (name, target) in enumerate(axes.items(), 1):
            target, own = (
                target.renamed(name),
                allowed if n == len(axes) else allowed.before_a_sum(),
            )
            if _lands_on_points(layout[name], target):
                boundary = "periodic" if layout[name].kind == "momentum" else "open"
                resized = g.layout._resized({name: target})
                g = substitute(
                    g, {}, boundary, layout=resized, max_bond=own.max_bond, **own.keywords
                )
            else:
                g = _interpolated(g, layout[name], target, own)
        return g

    resampled = algebra_of(f).along(f, list(axes), one_by_one, truncation)
    return resampled.rename({name: target.name for name, target in axes.items()})
