"""Transforms of a DLR axis. Each is one small matrix on that site."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.kernels.linalg.truncation import Truncation


def truncated(f: Any, truncation: Truncation) -> Any:
    return f if truncation.is_lossless else algebra_of(f).combine([1], [f], Options(truncation))


@lru_cache(maxsize=64)
def _conjugate(axis: Axis) -> tuple[np.ndarray, Axis]:
    basis, statistics = axis.basis, str(axis.statistics)
    if axis.kind == "dlr":
        matrix = basis.from_frequencies(basis.in_time(basis.times), statistics)
        return matrix, axis.on_basis("dlr_time")
    terms = basis.in_frequency(basis.frequencies(statistics), statistics)
    return basis.from_times(terms), axis.on_basis("dlr")


def conjugated(f: Any, axis: Axis) -> Any:
    """From frequencies to times or back, under the same name."""
    matrix, target = _conjugate(axis)
    return f._acted(matrix, target._following(axis))
