"""Calling users' functions, and checking what they return."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qttnet.functions.integers import Integers, intact
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid
from qttnet.kernels.sampling.cache import Cache
from qttnet.support.errors import NotFiniteError, QTTError, warn_accuracy

# What NumPy and the standard library say when they get an array in place of a number.
_SCALAR_ONLY_SIGNS = (
    "truth value of an array",
    "converted to Python scalars",
    "scalar index",
    "unhashable type",
    "define __round__",
)
# So many points of the first batch are asked for again alone, and one of those may be repeated.
_ASKED_ALONE = 3
# Relative to the largest value: above the first, a dependence on the batch is more than rounding
# or an adaptive integrator's error, and above the second it is another function.
_SUSPICIOUS, _NOT_POINTWISE = 1e-6, 1e-3


def warn_of_swapped_names(function: Callable[..., Any], names: Sequence[str]) -> None:
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return
    given = [x.name for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    if any(own != name and own in names for own, name in zip(given, names)):
        warn_accuracy(
            f"fn names its arguments ({', '.join(given)}), but gets the axes by position, as "
            f"({', '.join(names)}); put its arguments in that order",
            math.nan,
        )


class Checked:
    """``function`` on equally long arrays named ``names``, returning doubles.

    One that takes only numbers is called point by point. Each value has this ``shape``.
    It gets copies, which it may change. ``repeated`` counts the points spent on making sure that
    a value does not depend on the rest of its batch.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        finite: bool = True,
        shape: tuple[int, ...] = (),
    ) -> None:
        if not callable(function):
            raise QTTError(f"fn={function!r} must be a function")
        # np.vectorize would give all values the type of the first, such as that of an integer 0.
        self.by_points = isinstance(function, np.vectorize) and not (
            function.otypes or function.signature or function.excluded
        )
        self.function = function.pyfunc if self.by_points else function  # type: ignore[attr-defined]
        self.shape = shape
        self.names, self.finite, self.is_constant = names, finite, False
        self.repeated, self.is_trusted = 0, False

    def _point_by_point(self, arguments: list[np.ndarray]) -> np.ndarray:
        values = []
        for n, point in enumerate(zip(*(x.tolist() for x in arguments))):
            try:
                values.append(self.function(*point))
            except Exception as error:
                error.add_note(f"fn was called {self._place(arguments, n)}")
                raise
        # Python's integers may be too large for NumPy's.
        return np.array([float(x) if isinstance(x, int) else x for x in values])

    def _called(self, arguments: list[np.ndarray]) -> np.ndarray:
        if not self.by_points:
            try:
                guarded = (x.view(Integers) if x.dtype == np.int64 else x for x in arguments)
                return np.array(intact(self.function(*(x.copy() for x in guarded))))
            except (TypeError, ValueError) as error:
                if not any(sign in str(error) for sign in _SCALAR_ONLY_SIGNS):
                    raise
            self.by_points = True
        return self._point_by_point(arguments)

    def __call__(self, arguments: list[np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self._called(arguments)
        if values.dtype.kind not in "biufc":
            raise QTTError(
                f"fn returned {values.dtype} values {self._place(arguments, 0)}; "
                "it must return numbers"
            )
        if values.ndim == 0 and not self.shape:
            values = self._constant(values, arguments)
        if values.shape != (*arguments[0].shape, *self.shape):
            raise QTTError(
                f"fn returned shape {values.shape} for arguments of shape {arguments[0].shape}, "
                f"the first of them {self._place(arguments, 0)}; "
                + (
                    f"return shape (points, {str(self.shape)[1:-1].rstrip(',')})"
                    if self.shape
                    else "return one value per point"
                )
            )
        if self.finite and not np.isfinite(values).all():
            bad = int(np.isfinite(values).reshape(len(values), -1).all(1).argmin())
            raise NotFiniteError(
                f"fn returned {values[bad]} {self._place(arguments, bad)}; "
                "it must be finite on the grid"
            )
        narrow = values.dtype.char in "efF"
        values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
        if not (self.is_trusted or self.by_points) and len(values) > 1 and values.any():
            self.is_trusted = True
            self._require_pointwise(arguments, values, _NOT_POINTWISE if narrow else _SUSPICIOUS)
        return values

    def _alone(self, arguments: list[np.ndarray], n: int, batched: np.ndarray) -> np.ndarray:
        # A function that squeezes its arguments may fail on one point, but not on it twice.
        for count in (1, 2):
            self.repeated += count
            with suppress(Exception), np.errstate(all="ignore"):
                found = self._called([x[[n] * count] for x in arguments])
                return found.reshape(count, *self.shape)[0]
        return batched

    def _require_pointwise(
        self, arguments: list[np.ndarray], values: np.ndarray, harmless: float
    ) -> None:
        sizes = np.nan_to_num(abs(values), posinf=0).reshape(len(values), -1).max(1)
        for n in dict.fromkeys((len(values) - 1, len(values) // 3, int(sizes.argmax()))):
            alone = self._alone(arguments, n, values[n])
            if not np.isfinite(values[n]).all() or not sizes.any():
                continue
            apart = np.nan_to_num(abs(alone - values[n]), nan=sizes.max()).max() / sizes.max()
            if apart <= harmless:
                continue
            if not np.array_equal(self._alone(arguments, n, values[n]), alone, equal_nan=True):
                return  # It is random, which the search for noise deals with.
            message = (
                f"fn is not pointwise: {self._place(arguments, n)} it gives {alone} alone, but "
                f"{values[n]} among other points. It gets whole arrays, which norm, max, sum and "
                "the like reduce; give those an axis, or pass np.vectorize(fn)"
            )
            if apart > _NOT_POINTWISE:
                raise QTTError(message)
            warn_accuracy(message, apart)
            return

    def _constant(self, value: np.ndarray, arguments: list[np.ndarray]) -> np.ndarray:
        """One number is a constant function, unless it came from reducing the arguments."""
        with np.errstate(all="ignore"):
            again = [self._called([x[[n]] for x in arguments]) for n in (0, -1)]
        same = all(np.array_equal(x, value, equal_nan=True) for x in again)
        self.is_constant = self.is_trusted = same
        return np.full(arguments[0].shape, value) if same else value

    def _place(self, arguments: list[np.ndarray], n: int) -> str:
        return "at " + ", ".join(
            f"{name}={x[n].item()!r}" for name, x in zip(self.names, arguments)
        )


def on_arrays(name: str, function: Callable[..., Any], *names: str) -> Callable[..., np.ndarray]:
    """A user's function of the flat arrays ``names``, with the checks of `from_function`."""
    checked = Checked(function, names, finite=False)

    def called(*arguments: np.ndarray) -> np.ndarray:
        if not len(arguments[0]):
            return np.zeros(0)
        try:
            return checked(list(arguments))
        except QTTError as error:
            raise QTTError(f"{name}: {error}") from None

    return called


class OnIndices:
    """A function of coordinates as one of grid indices, counted from ``corner``.

    Only values that will be ``fitted`` are worth the test for a function that is not pointwise.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        axes: Sequence[Axis],
        corner: Sequence[int] | None = None,
        shape: tuple[int, ...] = (),
        fitted: bool = False,
    ) -> None:
        self.checked, self.axes = Checked(function, [axis.name for axis in axes], shape=shape), axes
        self.checked.is_trusted = not fitted
        self.corner = corner or [0] * len(axes)

    def __call__(self, indices: list[np.ndarray]) -> np.ndarray:
        return self.checked(
            [a._coordinates(i, start) for a, i, start in zip(self.axes, indices, self.corner)]
        )


class Remembered:
    """A user's function on the indices of all axes, with the keywords of `from_function`."""

    def __init__(self, function: Callable[..., Any], layout: Grid, options: Options) -> None:
        self._inner = [layout.names.index(layout[name].name) for name in options.components]
        self._outer = [n for n in range(len(layout.axes)) if n not in self._inner]
        if not self._outer or len(set(self._inner)) < len(self._inner):
            raise QTTError(
                f"components={options.components} must name some of {layout.names}, each once"
            )
        axes, shape = (
            [layout.axes[n] for n in self._outer],
            tuple(layout.shape[n] for n in self._inner),
        )
        self._function = OnIndices(function, axes, shape=shape, fitted=True)
        warn_of_swapped_names(function, [axis.name for axis in axes])
        self.checked, self._uncached = self._function.checked, 0
        caches = options.cache or self._inner or options.max_evaluations
        budget = options.max_evaluations and options.max_evaluations - _ASKED_ALONE - 1
        self._cache = Cache(self._function, budget) if caches else None

    @property
    def evaluations(self) -> int:
        distinct = self._uncached if self._cache is None else self._cache.evaluations
        return distinct + self.checked.repeated

    def __call__(self, indices: list[np.ndarray]) -> np.ndarray:
        if self._cache is None:
            self._uncached += len(indices[0])
            return self._function(indices)
        return self._cache([indices[n] for n in self._outer], *(indices[n] for n in self._inner))


def checked_pivots(pivots: Any, layout: Grid) -> np.ndarray:
    """Index tuples as an array (axis, point)."""
    count = len(layout.axes)
    try:
        array = np.asarray([] if pivots is None else pivots)
    except ValueError:
        array = np.zeros((1, 0, 0))
    if array.size == 0 and array.ndim < 3:
        return np.zeros((count, 0), dtype=np.int64)
    if array.ndim == 1 and count == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != count:
        raise QTTError(
            f"pivots={pivots!r} must be a list of index tuples, "
            f"one index for each of {layout.names}"
        )
    return np.stack([axis._checked(column) for axis, column in zip(layout.axes, array.T)])
