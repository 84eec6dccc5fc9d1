"""``qttnet compress``: a file's data as a train, with its measured error."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from qttnet.cli.info import summary
from qttnet.cli.output import SOURCE_SHAPE, check_output
from qttnet.cli.sources import Expansion, layout_for, on_axis, read_source
from qttnet.functions.algebra import algebra_of
from qttnet.functions.arrays import checked_array
from qttnet.grids.radices import MAX_BITS
from qttnet.io import hdf5
from qttnet.io.samples import Interpolant
from qttnet.io.storage import write_object
from qttnet.io.triqs.archives import SPOILT
from qttnet.io.triqs.binary import Gridded
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Truncation,
    truncation_of,
)
from qttnet.support.errors import QTTError, check_integer, warn_accuracy
from qttnet.support.progress import progress
from qttnet.trains.dense import decompose
from qttnet.trains.qtt import QTT
from qttnet.verbs.arithmetic import compress, distance, norm

# The default error is this share of the data's variation, and no less than the second of its size.
_DEFAULT_SHARE, _FINEST_DEFAULT = 1e-5, 1e-9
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


def _truncation(arguments: Namespace, values: np.ndarray) -> Truncation:
    """By default the variation counts, so that a small part is kept beside a large constant."""
    if arguments.cutoff is not None or arguments.tol is not None:
        return truncation_of(arguments.cutoff, arguments.tol, arguments.max_bond)
    # A stride through a huge array is enough to see its range.
    flat = values.reshape(-1)[:: values.size // _POINTS_AT_ONCE + 1] * 1.0
    peak = float(abs(flat).max()) or 1.0
    spreads = [float(np.ptp(part)) / peak for part in (flat.real, flat.imag)]
    share = min([1.0, *(x for x in spreads if x > _FINEST_DEFAULT)])
    return LargestError(max(_DEFAULT_SHARE * share, _FINEST_DEFAULT), max_bond=arguments.max_bond)


def _report(
    compression: dict[str, float], at_samples: dict[str, float], advice: str
) -> dict[str, Any]:
    if (largest := at_samples["largest_error"]) > max(SPOILT, 3 * compression["largest_error"]):
        warn_accuracy(
            f"resampling changes the samples by up to {largest:.2g} of the largest; {advice}",
            largest,
        )
    return at_samples | {
        "error_measured_on": "the file's own samples",
        "compression_error": compression["error"],
    }


def _compress_samples(
    source: Interpolant, x: np.ndarray, y: np.ndarray, arguments: Namespace
) -> tuple[QTT, dict[str, Any]]:
    truncation = _truncation(arguments, y)
    if arguments.cutoff is None and arguments.tol is None:
        truncation = source.within_noise(arguments.max_bond) or truncation
    f, axis, peak = source.compressed(truncation), source.axis, float(abs(y).max())
    inside = on_axis(x, axis)
    nearest = axis.index(x[inside].clip(axis.start, axis.coordinate(axis.size - 1)))
    at_samples = _errors(iter([(f.at(**{axis.name: nearest}), y[inside])]), peak)
    advice = "raise --bits" + ", or lower --noise" * bool(source.noise)
    report = _report(_errors(_on_axis(f, source), peak), at_samples, advice)
    return f, report | {"largest_error_at_samples": report["largest_error"]}


def _compress_array(source: Gridded, arguments: Namespace) -> tuple[QTT, dict[str, Any]]:
    array, peak = checked_array(source.array, source.layout, arguments.pad or "zero")
    truncation = _truncation(arguments, source.array if source.samples is None else source.samples)
    f = decompose(array, source.layout, peak, truncation)
    at_samples = compression = _errors(_by_slices(f, array), peak)
    if source.samples is not None:
        at_samples = _errors(iter([(f.to_array()[np.ix_(*source.nearest)], source.samples)]), peak)
    return f, _report(compression, at_samples, "--native keeps the file's own mesh")


def _compress_expansion(whole: QTT, arguments: Namespace) -> tuple[QTT, dict[str, Any]]:
    named = arguments.cutoff is not None or arguments.tol is not None
    tol = arguments.tol if named else _FINEST_DEFAULT
    f = compress(whole, cutoff=arguments.cutoff, tol=tol, max_bond=arguments.max_bond)
    largest, peak = algebra_of(f).summit(f, whole)[0], algebra_of(f).summit(whole)[0]
    return f, {
        "error": distance(f, whole) / (norm(whole) or 1),
        "largest_error": largest / (peak or 1),
        "error_measured_on": "the sum of the file's basis functions",
    }


def run(arguments: Namespace) -> dict[str, Any]:
    truncation_of(arguments.cutoff, arguments.tol, arguments.max_bond)
    if arguments.bits is not None:
        check_integer("--bits", arguments.bits, 1, MAX_BITS)
    check_output(arguments)
    notes: list[str] = []
    source, shape = read_source(arguments, notes), None
    try:
        if isinstance(source, tuple):
            f, errors = _compress_samples(source[0], source[1], source[2], arguments)
        elif isinstance(source, Expansion):
            f, errors = _compress_expansion(source.train, arguments)
        else:
            if not isinstance(source, Gridded):
                layout = layout_for(shape := source.shape, arguments.bits, arguments.native)
                padding = f"padded from {shape} to {layout.shape}, which --native avoids"
                source = Gridded(source, layout, [padding] * (shape != layout.shape))
            (f, errors), notes = _compress_array(source, arguments), notes + source.notes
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
