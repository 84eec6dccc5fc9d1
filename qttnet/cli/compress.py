"""``qttnet compress``: a file's data as a train, with its measured error."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from qttnet.cli.info import summary
from qttnet.cli.output import SOURCE_SHAPE, check_output
from qttnet.cli.sources import layout_for, read_source
from qttnet.functions.arrays import checked_array
from qttnet.grids.radices import MAX_BITS
from qttnet.io import hdf5
from qttnet.io.samples import Interpolant
from qttnet.io.storage import write_object
from qttnet.io.triqs import Gridded
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.support.errors import QTTError, check_integer
from qttnet.support.progress import progress
from qttnet.trains.dense import decompose
from qttnet.trains.qtt import QTT

_DEFAULT_CUTOFF = 1e-8
_POINTS_AT_ONCE = 2**24
_SAMPLES = 2**17

Comparisons = Iterator[tuple[np.ndarray, np.ndarray]]


def _by_slices(f: QTT, array: np.ndarray) -> Comparisons:
    count = 0
    while count < array.ndim - 1 and array[(0,) * count].size > _POINTS_AT_ONCE:
        count += 1
    for index in progress(list(product(*map(range, array.shape[:count]))), "checking"):
        yield f.slice(**dict(zip(f.layout.names, index))).to_array(), array[index]


def _on_axis(f: QTT, exact: Callable[[np.ndarray], np.ndarray]) -> Comparisons:
    (axis,) = f.layout.axes
    if axis.size <= _POINTS_AT_ONCE:
        yield f.to_array(), exact(np.arange(axis.size))
    else:
        indices = np.random.default_rng(0).integers(axis.size, size=_SAMPLES)
        yield f.at(**{axis.name: indices}), exact(indices)


def _errors(comparisons: Comparisons, peak: float) -> dict[str, float]:
    missed = weight = largest = 0.0
    for values, exact in comparisons:
        values, exact = values / (peak or 1), exact / np.float64(peak or 1)
        missed += float(np.linalg.norm(values - exact)) ** 2
        weight += float(np.linalg.norm(exact)) ** 2
        largest = max(largest, float(abs(values - exact).max()))
    return {"error": (missed / (weight or 1)) ** 0.5, "largest_error": largest}


def _compress_samples(source: Interpolant, truncation: Truncation) -> tuple[QTT, dict[str, Any]]:
    f = source.compressed(truncation)
    axis = source.axis
    peak = float(abs(source.y).max())
    inside = (source.x >= axis.start) & (source.x <= axis.coordinate(axis.size - 1))
    missed = abs(f(**{axis.name: source.x[inside]}) - source.y[inside]).max(initial=0)
    return f, {
        **_errors(_on_axis(f, source), peak),
        "error_measured_on": "every point"
        if axis.size <= _POINTS_AT_ONCE
        else f"{_SAMPLES} random points",
        "largest_error_at_samples": float(missed / (peak or 1)),
    }


def run(arguments: Namespace) -> dict[str, Any]:
    cutoff = (
        _DEFAULT_CUTOFF if arguments.cutoff is None and arguments.tol is None else arguments.cutoff
    )
    truncation, notes, shape = Truncation.of(cutoff, arguments.tol, arguments.max_bond), [], None  # type: ignore[var-annotated]
    if arguments.bits is not None:
        check_integer("--bits", arguments.bits, 1, MAX_BITS)
    check_output(arguments)
    source = read_source(arguments, notes)
    try:
        if isinstance(source, Interpolant):
            f, errors = _compress_samples(source, truncation)
        else:
            if not isinstance(source, Gridded):
                layout = layout_for(shape := source.shape, arguments.bits)
                source = Gridded(
                    source,
                    layout,
                    [f"padded with zeros from {shape} to {layout.shape}"] * (shape != layout.shape),
                )
            array, peak = checked_array(source.array, source.layout, "zero")
            f, notes = decompose(array, source.layout, peak, truncation), notes + source.notes
            errors = {**_errors(_by_slices(f, array), peak), "error_measured_on": "every point"}
    except QTTError as error:
        raise QTTError(f"{arguments.file}: {error}") from None
    if arguments.output is not None:
        with hdf5.updating(arguments.output, keep=False) as file:
            group = write_object(file, "f", f)
            if shape is not None:
                group.attrs[SOURCE_SHAPE] = np.array(shape, np.int64)
    return {
        **summary(f),
        **errors,
        "notes": notes,
        "output": arguments.output or "none; give -o to save",
    }
