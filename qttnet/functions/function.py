"""The methods that every compressed function has, be it a train, a tree or patched."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from qttnet.functions.algebra import added, algebra_of, multiplied, network_algebra
from qttnet.functions.array_functions import apply_array_function
from qttnet.functions.options import Options
from qttnet.functions.quadrature import end_corrections
from qttnet.functions.spectrum import check_spectrum, read_between_nodes
from qttnet.functions.ufuncs import apply_ufunc
from qttnet.grids.axis import Axis
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
)
from qttnet.support.errors import QTTError, check_number, warn_accuracy
from qttnet.support.memory import format_bytes, require_memory

# A frequency typed with a few digits is still that frequency.
_OFF_A_WHOLE_NUMBER = 0.05
_HARMLESS_MOVE = _NODE_PRECISION = 1e-6


def is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex) or (
        getattr(value, "ndim", None) == 0 and not isinstance(value, GridFunction)
    )


def checked_scalar(name: str, value: Any) -> Any:
    """A finite number. One from another array library is kept, for its gradient."""
    if is_scalar(value) and hasattr(value, "detach"):
        check_number(name, value.detach())
        return value
    return check_number(name, value)


class GridFunction:
    """A function on the grid of its ``layout``."""

    layout: Any

    # After `from_function`: at how many points the function was called.
    evaluations: int | None = None

    def _evaluate(self, points: np.ndarray) -> Array:
        """Values at checked indices of shape (axis, point)."""
        raise NotImplementedError

    def _reduced(self, indices: dict[str, int | None]) -> Any:
        """Fix the named axes to an index, or sum them where it is None."""
        raise NotImplementedError

    def _scaled(self, factor: Any) -> Any:
        raise NotImplementedError

    def _on(self, layout: Any) -> Self:
        """The same numbers, on a layout that differs only in the names and coordinates of axes."""
        raise NotImplementedError

    def _arrays(self) -> list[Array]:
        raise NotImplementedError

    def _acted(self: Any, matrix: np.ndarray, target: Axis) -> Any:
        """``matrix`` applied along an undivided axis, which becomes ``target``. Exact."""
        layout, cores, (digit,) = self.layout, list(self._cores()), target._digits
        n, site = next((n, site) for n, site in enumerate(layout.sites) if digit in site)
        after = math.prod(layout._radices[d] for d in site[site.index(digit) + 1 :])
        *bonds, _, last = cores[n].shape
        factor, *cores = backend.common_type([backend.convert(matrix, cores[n]), *cores])
        product = factor @ cores[n].reshape(-1, matrix.shape[1], after * last)
        cores[n] = product.reshape(*bonds, -1, last)
        return self._of(cores, layout._with_site_axis(target))

    def _fingerprint(self) -> int:
        checksum = zlib.crc32(repr(getattr(self, "exponent", 0.0)).encode())
        for array in self._arrays():
            checksum = zlib.crc32(backend.to_numpy(array).tobytes(), checksum)
        return checksum

    @property
    def error_estimate(self) -> float | None:
        """After cross interpolation: the largest relative error found on points not fitted.

        None for any other function, and once the tensors have been changed in place.
        """
        # Pickles of the first release hold the bare number.
        if (stored := self.__dict__.pop("error_estimate", None)) is not None:
            self.error_estimate = stored
        estimate, fingerprint = self.__dict__.get("_estimate", (None, None))
        return estimate if estimate is not None and fingerprint == self._fingerprint() else None

    @error_estimate.setter
    def error_estimate(self, estimate: float | None) -> None:
        self.__dict__["_estimate"] = estimate, self._fingerprint()

    def _require_dense_memory(self) -> None:
        itemsize = max((array.itemsize for array in self._arrays()), default=0)
        advice = "read single points with at(), or a part with slice()"
        work = f"a dense array of 2^{math.log2(self.layout.size):.0f} points"
        require_memory(2 * self.layout.size * itemsize, work, advice)

    @property
    def compression_rate(self) -> float:
        """Grid points per stored number."""
        stored = sum(math.prod(array.shape) for array in self._arrays())
        return self.layout.size / stored if self.layout.size // stored < 2**1023 else math.inf

    def at(self, /, **indices: Any) -> Any:
        """Values at grid indices, as in ``f.at(x=3, y=np.arange(8))``. Arrays broadcast."""
        points, shape = self.layout._points(indices)
        values = self._evaluate(points).reshape(shape)
        return values[()] if backend.is_numpy(values) else values

    def __call__(self, /, **coordinates: Any) -> Any:
        """Values at the grid points nearest to coordinates, as in ``f(x=0.25, y=ys)``.

        An `AccuracyWarning` says if that is another number than the coordinate asks for: between
        integers or Matsubara frequencies, or past the last point, as at τ = β. On a DLR axis
        the value comes from the basis, at any Matsubara frequency or any time from 0 to β.
        """
        for name in coordinates:
            if self.layout[name]._basis:
                return read_between_nodes(self, coordinates, self.layout[name])
        indices = {name: self.layout[name].index(x) for name, x in coordinates.items()}
        values = self.at(**indices)
        for name, x in coordinates.items():
            self._warn_if_moved(self.layout[name], np.asarray(x), indices, values)
        return values

    def _warn_if_moved(
        self, axis: Axis, x: np.ndarray, indices: dict[str, Any], values: Any
    ) -> None:
        if axis.kind == "momentum" or (axis.size == 1 and axis.bits) or not x.size:
            return
        nearest = axis._coordinates(np.asarray(indices[axis.name]))
        spacing = (
            _NODE_PRECISION * max(map(abs, axis._nodes[0])) + 1e-300 if axis._nodes else axis.step
        )
        steps = (abs(x - nearest) - 4e-16 * abs(x)) / spacing
        moved = steps > (_OFF_A_WHOLE_NUMBER if axis._is_countable else 0.5 + 1e-6)
        if not moved.any():
            return
        change = 1.0
        if not axis._is_countable:
            inwards = np.where(indices[axis.name] > 0, indices[axis.name] - 1, 1)
            found, beside = map(
                backend.to_numpy, (values, self.at(**indices | {axis.name: inwards}))
            )
            change = float(
                (moved * steps * abs(found - beside) / (abs(found) + abs(beside) + 1e-300)).max()
            )
        if change > _HARMLESS_MOVE:
            advice = (
                ""
                if axis._is_countable
                else f", which may differ by {2 * change:.1g} of itself; use more bits"
            )
            warn_accuracy(
                f"{axis.name}={x[moved].flat[0]:g} is not on {axis!r}, so this is the value at "
                f"{np.asarray(nearest)[moved].flat[0]:g}{advice}",
                change,
            )

    def slice(self, /, **indices: int) -> Any:
        """The function of the other axes, with these fixed to grid indices. Exact."""
        fixed: dict[str, int | None] = {}
        for name, index in indices.items():
            checked = self.layout[name]._checked(index)
            if checked.ndim:
                raise QTTError(f"slice takes one index per axis, not {name}={index!r}; use at()")
            fixed[name] = int(checked)
        return self._reduced(fixed)

    def sum(self, *names: str) -> Any:
        """The plain sum over the named axes, or over all. A number once no axis is left.

        On a DLR axis that is the sum over its nodes, and not over all frequencies or times.
        """
        return self._reduced(dict.fromkeys(self._axis_names(names)))

    def integrate(self, *names: str, order: int = 1) -> Any:
        """∫ dx over the named axes, or over all, with an error that falls as step^order.

        Order 1 is the rectangle rule, `sum` times the step, which leaves out an end point. Higher
        orders add Gregory's end corrections. An axis of nodes has its own weights. No other factor
        is implied: on a Matsubara axis the step is 2π/β, so this is 2π T Σ. The times of a DLR
        axis are integrated through their basis, and its frequencies are refused.
        """
        axes = [self.layout[name] for name in self._axis_names(names)]
        corrections = {axis.name: end_corrections(axis, order) for axis in axes}
        f: Any = self
        for axis in axes:
            if axis._basis:
                check_spectrum(self, axis.name)
                f = f._acted(np.array(axis._nodes[1:]), Axis.discrete(axis.name, 1))
            elif axis._nodes:
                weights = [np.array(axis._nodes[1])[None, :, None]]
                weights[0] = backend.convert(weights[0], backend.floating(self._arrays()[0]))
                f = f * network_algebra(axis).from_cores(weights, axis)
        if plain := [name for name, ends in corrections.items() if not ends]:
            f = f._times([self.layout[name].step for name in plain]).sum(*plain)
        for name, ends in corrections.items():
            if ends:
                terms = [f.sum(name), *(f.slice(**{name: index}) for index in ends)]
                factors = [self.layout[name].step * x for x in (1, *ends.values())]
                f = algebra_of(*terms).combine(factors, terms, Options(POINTWISE))
        return f

    def _times(self, factors: Sequence[float]) -> Any:
        """By positive numbers, whose product may be out of range: the cores share the scale."""
        f, pending = self, 1.0
        safe = 1e130 if backend.epsilon(self._arrays()[0]) < 1e-10 else 1e20
        for factor in factors:
            if not 1 / safe < pending * factor < safe:
                f, pending = f._scaled(pending), 1.0
            pending *= factor
        return f._scaled(pending)

    def _axis_names(self, names: tuple[Any, ...]) -> list[str]:
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        elif not names:
            names = self.layout.names
        found = [self.layout[name].name for name in names]
        if len(set(found)) < len(found):
            raise QTTError(f"the axes {found} name one axis twice")
        return found

    def with_axes(self, axes: Mapping[str, Axis]) -> Self:
        """The same values on other axes of the same sizes, as in ``{"tau": bosonic_tau}``."""
        if not isinstance(axes, Mapping):
            raise QTTError(f"axes={axes!r} must map names to new axes, as in {{'x': axis}}")
        for name, new in axes.items():
            old = self.layout[name]
            if old._basis and getattr(new, "_basis", None) and old._nodes != new._nodes:
                raise QTTError(
                    f"{new!r} has other nodes than {old!r}; qt.resample changes the basis, and "
                    "the statistics can only change in time, after qt.to_imaginary_time"
                )
        f = self._on(self.layout.replace(axes))
        if (estimate := self.error_estimate) is not None:
            f.error_estimate = estimate
        return f

    def rename(self, names: Mapping[str, str]) -> Self:
        """The same function with axes renamed, as in ``{"nu": "s"}``."""
        return self._on(self.layout.rename(names))

    def _html_rows(self) -> dict[str, Any]:
        estimate = self.error_estimate
        return {
            **{axis.name: axis for axis in self.layout.axes},
            "layout": self.layout,
            "memory": format_bytes(sum(array.nbytes for array in self._arrays())),
            "compression rate": f"{self.compression_rate:.3g}",
            "error estimate": "none" if estimate is None else f"{estimate:.2g}",
        }

    def to_array(self) -> Array:
        """The dense array, with one dimension per axis."""
        raise NotImplementedError

    def to_xarray(self) -> Any:
        """The dense values as an ``xarray.DataArray``, with the axes' names and coordinates."""
        try:
            import xarray  # noqa: PLC0415
        except ImportError:
            raise QTTError("xarray is not installed; pip install 'qttnet[xarray]'") from None
        values = np.asarray(self)
        points = {a.name: a.coordinate(np.arange(a.size)) for a in self.layout.axes}
        return xarray.DataArray(values, points, self.layout.names)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise QTTError("a compressed function holds no array, so copy=False cannot be met")
        return np.asarray(backend.to_numpy(self.to_array()), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, args: tuple, keywords: dict) -> Any:
        return apply_array_function(function, args, keywords)

    def __pow__(self, exponent: Operand) -> Self:
        return apply_ufunc(np.power, "__call__", (self, exponent), {})

    def __rpow__(self, base: Operand) -> Self:
        return apply_ufunc(np.power, "__call__", (base, self), {})

    def __abs__(self) -> Self:
        return apply_ufunc(np.absolute, "__call__", (self,), {})

    def __float__(self) -> float:
        raise QTTError("a function is no single number; read one with at(), sum() or integrate()")

    def __add__(self, other: Operand) -> Self:
        return added(self, other, POINTWISE)

    def __sub__(self, other: Operand) -> Self:
        return self + (-other if isinstance(other, GridFunction) else -checked_scalar("b", other))

    def __rsub__(self, other: Operand) -> Self:
        return -self + other

    def __neg__(self) -> Self:
        return self._scaled(-1.0)

    def __pos__(self) -> Self:
        return self._scaled(1.0)

    def __mul__(self, other: Operand) -> Self:
        return multiplied(self, other, POINTWISE)

    def __truediv__(self, other: Operand) -> Self:
        if isinstance(other, GridFunction):
            return algebra_of(self, other).quotient(self, other)
        if checked_scalar("divisor", other) == 0:
            raise QTTError("divisor=0 would make the function infinite")
        return self * (1 / other)

    def __rtruediv__(self, other: Operand) -> Self:
        return algebra_of(self, other).quotient(other, self)

    __radd__ = __iadd__ = __add__
    __rmul__ = __imul__ = __mul__
    __isub__ = __sub__
    __itruediv__ = __truediv__


Operand: TypeAlias = "GridFunction | complex"
# Any one kind of function: a verb returns the kind that it was given.
Function = TypeVar("Function", bound=GridFunction)


def require_function(name: str, value: Any) -> Any:
    if not isinstance(value, GridFunction):
        advice = "qt.from_mps" if hasattr(value, "tensor_map") else "qt.from_array"
        raise QTTError(f"{name} is a {type(value).__name__}, but must be a qt.QTT; see {advice}")
    return value


def require_on_axes(name: str, f: Any, axes: Sequence[Axis]) -> Any:
    """None, or a function of just these axes, in any order."""
    if f is not None:
        own = {axis.name: axis for axis in require_function(name, f).layout.axes}
        if len(own) != len(axes) or not all(
            axis.name in own and axis._same_grid(own[axis.name]) for axis in axes
        ):
            raise QTTError(f"{name} has the axes {f.layout.axes}, but needs {tuple(axes)}")
    return f


def operand_names(count: int) -> list[str]:
    return [f"operand {n + 1}" for n in range(count)]
