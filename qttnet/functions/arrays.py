"""Checking users' dense arrays: in memory, memory-mapped or in HDF5 files."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array
from qttnet.support.errors import QTTError, check_choice
from qttnet.support.memory import available_bytes, require_memory

_SLAB_ENTRIES = 2**18


def _slabs(shape: tuple[int, ...], entries: int) -> Iterator[tuple[Any, ...]]:
    """Index expressions that cover an array in pieces of about that many entries."""
    split = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= entries)
    step = max(entries // math.prod(shape[split + 1 :]), 1)
    for outer in np.ndindex(shape[:split]):
        for start in range(0, shape[split], step):
            yield (*outer, slice(start, start + step))


def _loaded(dataset: Any) -> np.ndarray:
    """A dataset in memory, or where it is too large for that, in a temporary memory map."""
    if dataset.size * dataset.dtype.itemsize < available_bytes() // 2:
        return dataset[...]
    with tempfile.TemporaryFile() as file:
        copy = np.memmap(file, dtype=dataset.dtype, shape=dataset.shape)
    for slab in _slabs(dataset.shape, 64 * _SLAB_ENTRIES):
        copy[slab] = dataset[slab]
    return copy


def _peak(array: Array) -> float:
    peak = 0.0
    for slab in _slabs(tuple(array.shape), _SLAB_ENTRIES):
        values = backend.floating(array[slab])
        largest = backend.largest(values)
        if not math.isfinite(largest):
            inner = np.argwhere(~np.isfinite(np.array(abs(values).tolist())))[0].tolist()
            index = (*slab[:-1], slab[-1].start + inner[0], *inner[1:])
            raise QTTError(
                f"array{list(index)} is {array[index]}; NaN and infinity cannot be compressed"
            )
        peak = max(peak, largest)
    return peak


def _padded(array: Array, layout: Grid, pad: str) -> Array:
    require_memory(layout.size * array.itemsize, "padding this array", "use fewer bits")
    padded = array
    for n, (axis, length) in enumerate(zip(layout.axes, array.shape)):
        # On a Matsubara axis, entry length // 2 is the first frequency that is not negative.
        centred = axis.kind == "matsubara"
        source = np.arange(axis.size) - (axis.size // 2 - length // 2 if centred else 0)
        before = (slice(None),) * n
        if length < axis.size:
            padded = padded[(*before, backend.convert(source.clip(0, length - 1), array))]
            if pad == "zero":
                padded[(*before, backend.convert((source < 0) | (source >= length), array))] = 0
    return padded


def _real_coordinates(given: np.ndarray, axis: Axis) -> np.ndarray:
    """Matsubara frequencies may be written as iν."""
    rounding = 1e-12 * abs(given).max()
    if (abs(given.imag) <= rounding).all():
        return given.real
    if axis.kind == "matsubara" and (abs(given.real) <= rounding).all():
        return given.imag
    raise QTTError(
        f"array has the complex {axis.name}={given[abs(given.imag).argmax()]:g}, which is no point "
        f"of {axis!r}; give iν a Matsubara axis, or assign real coordinates"
    )


def _by_name(array: Any, layout: Grid) -> Array:
    """The values of an xarray, whose dimensions and coordinates must be those of the axes."""
    if odd := set(array.dims) ^ set(layout.names):
        raise QTTError(
            f"the axis {min(map(str, odd))} has no partner: array has the dimensions {array.dims}, "
            f"and the layout has {layout.names}"
        )
    for axis in layout.axes:
        if (size := array.sizes[axis.name]) != axis.size:
            raise QTTError(
                f"array has {size} points along {axis.name}, but {axis!r} has {axis.size}"
            )
        if (
            axis.name not in array.coords
            or (given := array[axis.name].values).dtype.kind not in "iufc"
        ):
            continue
        given = _real_coordinates(given, axis)
        wanted = axis.coordinate(np.arange(size))
        apart = abs(given - wanted)
        if axis.kind == "momentum":
            apart = abs((apart + np.pi) % (2 * np.pi) - np.pi)
        if (
            off := ~(apart <= (1e-9 if axis._nodes else 1e-3) * axis.step + 2e-7 * abs(wanted))
        ).any():
            raise QTTError(
                f"array has {axis.name}={given[off][0]:g} where {axis!r} has {wanted[off][0]:g}; "
                "build the axis to match, or sort or interpolate the array"
            )
    return array.transpose(*layout.names).values


def checked_array(array: Any, layout: Grid, pad: str | None) -> tuple[Array, float]:
    """A finite array of the layout's shape, and its largest magnitude."""
    check_choice("pad", pad, (None, "zero", "edge"))
    if hasattr(array, "dims") and hasattr(array, "coords"):
        array = _by_name(array, layout)
    if np.ma.is_masked(array):
        raise QTTError("array has masked entries; give them values with array.filled(...)")
    foreign = hasattr(array, "detach")
    if not foreign and not hasattr(array, "read_direct"):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise QTTError(f"array is not rectangular: {error}") from None
    if not foreign and array.dtype.kind not in "biufc":
        raise QTTError(f"array has dtype {array.dtype}, but must hold real or complex numbers")
    shape = tuple(array.shape)
    smaller = len(shape) == len(layout.shape) and all(
        0 < n <= m for n, m in zip(shape, layout.shape)
    )
    if shape != layout.shape and not (smaller and pad):
        advice = "; pad='zero' or pad='edge' fills it out" if smaller else ""
        raise QTTError(f"array has shape {shape}, but {layout!r} has shape {layout.shape}{advice}")
    if hasattr(array, "read_direct"):
        array = np.asarray(_loaded(array))
    peak = _peak(array)
    return (_padded(array, layout, pad) if pad and shape != layout.shape else array), peak
