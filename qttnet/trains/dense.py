"""A train from a dense array."""

from __future__ import annotations

from typing import Any

from qttnet.functions.arrays import checked_array
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels.linalg.backend import Array
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.rounding.ttsvd import tt_svd
from qttnet.trains.qtt import QTT


def decompose(array: Array, layout: Layout, peak: float, truncation: Truncation) -> QTT:
    digits = list(layout._radices)
    sites = [[digits.index(digit) for digit in site] for site in layout.sites]
    tensor = array.reshape(tuple(layout._radices.values()))
    return QTT._of(tt_svd(tensor, sites, peak, truncation), layout)


def from_array(array: Any, layout: Any, truncation: Truncation, pad: str | None) -> QTT:
    array, peak = checked_array(array, layout := as_layout(layout), pad)
    return decompose(array, layout, peak, truncation)
