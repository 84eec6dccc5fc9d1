"""Sums of terms that are each a product over sites, as poles and plane waves are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Layout

_TERMS_PER_BATCH = 100


def _side_by_side(factors: Sequence[np.ndarray], layout: Layout) -> QTT:
    cores = [factor[:, :, None] * np.eye(len(factor))[:, None] for factor in factors]
    cores[0] = cores[0].sum(0, keepdims=True)
    cores[-1] = cores[-1].sum(2, keepdims=True)
    return qt.from_cores(cores, layout)


def sum_of_products(factors: Sequence[np.ndarray], layout: Layout, **accuracy: Any) -> QTT:
    """Σ_t Π_n factors[n][t, value of site n], truncated as by `compress`."""
    batches = [
        _side_by_side([factor[start : start + _TERMS_PER_BATCH] for factor in factors], layout)
        for start in range(0, len(factors[0]), _TERMS_PER_BATCH)
    ]
    if len(batches) > 1:
        # The batches may cancel, so they lose only what the final measure cannot see.
        lossless: Any = {} if accuracy.get("cutoff") is None else {"cutoff": 1e-29}
        batches = [qt.compress(batch, **lossless) for batch in batches]
    return qt.combine([1] * len(batches), batches, **accuracy)
