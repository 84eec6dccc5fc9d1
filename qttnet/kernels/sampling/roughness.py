"""Measuring the noise in a function, after [Moré 2011].

High differences of a smooth function fall steeply with the stride, and those of noise do not
depend on it. A function that is computed on a coarser mesh than the grid, as in single precision,
shows its noise only from some stride on, so all strides are tried.
"""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels.sampling.edges import AtPoints

_ORDER, _STRIDE_RATIO = 6, 8
# Short runs raise the suspicion. In long ones, a few ridges or a steep flank cannot pass for noise.
_SHORT_RUN, _LONG_RUN = 13, 45
_DEVIATIONS_PER_MEDIAN = 1.5 / math.sqrt(math.comb(2 * _ORDER, _ORDER))
# An edge looks like noise at a few points. Rounding errors form a sawtooth, which shows at only
# about half of them.
_NOISY_SHARE = 1 / 4
# A plateau is two strides in a row whose levels agree within this factor.
_FLAT = 4.0
_SUDDEN = 0.25 / _STRIDE_RATIO**_ORDER
# Anything rougher than this share of the values is the function's shape, not its noise.
_LOUDEST = 3e-3


def noise_levels(
    function: AtPoints, shape: tuple[int, ...], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each point the standard deviation of the noise, or 0, and the size of the values."""
    for run in (_SHORT_RUN, _LONG_RUN):
        levels, sizes = _levels(function, shape, points, run)
        if np.count_nonzero(levels) <= _NOISY_SHARE * len(levels):
            return 0 * levels, sizes
    return levels, sizes


def _levels(
    function: AtPoints, shape: tuple[int, ...], points: np.ndarray, run: int
) -> tuple[np.ndarray, np.ndarray]:
    """`noise_levels` from runs of ``run`` samples, along every axis and at every stride."""
    count = points.shape[1]
    levels, sizes = np.zeros(count), np.zeros(count)
    for axis, size in enumerate(shape):
        strides = [_STRIDE_RATIO**n | 1 for n in range(21) if run * (_STRIDE_RATIO**n | 1) < size]
        if len(strides) < 2:
            continue
        offsets = np.outer(strides, np.arange(run))
        starts = np.minimum(points[axis, :, None], size - 1 - offsets[:, -1])
        runs = np.repeat(points[:, :, None], offsets.size, axis=2)
        runs[axis] = (starts[:, :, None] + offsets).reshape(count, -1)
        values = function(runs.reshape(len(shape), -1)).reshape(count, *offsets.shape)
        differences = np.diff(values, _ORDER)
        found = np.median(abs(differences), axis=2) * _DEVIATIONS_PER_MEDIAN
        # The differences of noise mostly alternate in sign.
        turns = ((differences[..., 1:] * differences[..., :-1].conj()).real < 0).mean(2) > 0.5
        typical = abs(values).max(2)[:, :-1]
        low, high = np.minimum(found[:, :-1], found[:, 1:]), np.maximum(found[:, :-1], found[:, 1:])
        # Large strides also make a plateau of any small wave, but that one is approached smoothly.
        sudden = np.hstack([np.zeros((count, 1)), found[:, :-2]]) <= _SUDDEN * low
        plateaus = high * (
            sudden & turns[:, :-1] & (high <= _FLAT * low) & (high <= _LOUDEST * typical)
        )
        best = np.arange(count), plateaus.argmax(1)
        sizes = np.where(plateaus[best] > levels, typical[best], sizes)
        levels = np.maximum(levels, plateaus[best])
    return levels, sizes
