"""Calling users' functions, and checking what they return."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qttnet.functions.integers import Integers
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
                return np.asarray(self.function(*guarded))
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
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)

    def _constant(self, value: np.ndarray, arguments: list[np.ndarray]) -> np.ndarray:
        """One number is a constant function, unless it came from reducing the arguments."""
        with np.errstate(all="ignore"):
            again = [
                self.function(*(x[part] for x in arguments)) for part in (slice(1), slice(-1, None))
            ]
        same = all(np.array_equal(x, value, equal_nan=True) for x in again)
        self.is_constant = same
        return np.full(arguments[0].shape, value) if same else value

    def _place(self, arguments: list[np.ndarray], n: int) -> str:
        return "at " + ", ".join(
            f"{name}={x[n].item()!r}" for name, x in zip(self.names, arguments)
        )


class OnIndices:
    """A function of coordinates as one of grid indices, counted from ``corner``."""

    def __init__(
        self,
        function: Callable[..., Any],
        axes: Sequence[Axis],
        corner: Sequence[int] | None = None,
        shape: tuple[int, ...] = (),
    ) -> None:
        self.checked, self.axes = Checked(function, [axis.name for axis in axes], shape=shape), axes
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
        self._function = OnIndices(function, axes, shape=shape)
        warn_of_swapped_names(function, [axis.name for axis in axes])
        self.checked, self.evaluations = self._function.checked, 0
        caches = options.cache or self._inner or options.max_evaluations
        self._cache = Cache(self._function, options.max_evaluations) if caches else None

    def __call__(self, indices: list[np.ndarray]) -> np.ndarray:
        if self._cache is None:
            self.evaluations += len(indices[0])
            return self._function(indices)
        values = self._cache([indices[n] for n in self._outer], *(indices[n] for n in self._inner))
        self.evaluations = self._cache.evaluations
        return values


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
