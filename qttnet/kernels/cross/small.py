"""Packing the cores for `compiled_sweep`, and deciding whether they suit it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import small
from qttnet.kernels.compiled.packing import packed, unpacked
from qttnet.kernels.cross import compiled_sweep
from qttnet.kernels.cross.states import nudges
from qttnet.kernels.linalg.backend import Cores

# Beyond this sum of two factors' bonds, the elimination is all of the time, here as elsewhere.
_FACTOR_BONDS = 40


def rounded_pointwise(
    factors: Sequence[Cores], caps: Sequence[int], precision: float, noise: float, floor: float
) -> Cores | None:
    """One chain, or the pointwise product of two, with the digits of every value.

    Each bond may add ``precision`` of a value, ``noise`` of the numbers that it was computed from,
    and ``floor``. None if that needs more than the ``caps``.
    """
    dims = [core.shape[1] for core in factors[0]]
    dtype = small.dtype_for([core for cores in factors for core in cores], dims)
    widest = sum(max(core.shape[2] for core in cores) for cores in factors)
    if dtype is None or widest > (small.ROUNDED_BOND if len(factors) == 1 else _FACTOR_BONDS):
        return None
    cores = factors[0]
    if len(factors) > 1:
        # Behind a first site of their own, both keep their left bonds apart.
        cores = exact.side_by_side([[np.ones((1, 1, 1)), *x] for x in factors])[1:]
    data, own = packed(cores, dtype)
    if not math.isfinite(abs(data.sum())):
        return None
    shapes, found = np.empty((2, len(dims), 5), np.int64)
    shapes[:, :4], shapes[:, 4], found[:, 4] = own, [x.shape[2] for x in factors[0]], caps
    result, seed = small.room_for(dims, [*caps[:-1], 1], dtype), np.ones(1, np.int64)
    with small.one_thread(result):
        done = compiled_sweep.interpolated(
            data, shapes, nudges(), precision, noise, float(floor), seed, result, found
        )
    return unpacked(result, found[:, :4]) if done and compiled_sweep.tame(result, found) else None
