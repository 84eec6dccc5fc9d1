"""Points at which to test a function. Uniform ones alone would see only its background."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.grids.grid import Grid


def spread(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """Integers of either sign and below ``size``, with as many in each octave as in any other."""
    octaves = rng.integers(0, max(size.bit_length(), 2), count)
    magnitudes = rng.integers((1 << octaves) >> 1, 1 << octaves)
    return np.where(rng.random(count) < 0.5, magnitudes, -magnitudes)


def probe_points(
    layout: Grid, rng: np.random.Generator, count: int, near: np.ndarray
) -> np.ndarray:
    """Indices (axis, point): uniform, at all distances from the centre, the edges and the points
    ``near``, and on diagonals."""
    sizes = np.array(layout.shape)[:, None]
    uniform = rng.integers(0, sizes, (len(sizes), count))
    origins = rng.integers(0, 2, uniform.shape) * (sizes // 2)
    centred = np.array([axis._anchor[0] > 0 for axis in layout.axes])
    origins[centred, : count // 2] = sizes[centred] // 2
    kinds = rng.integers(0, 4, count)
    if near.size:
        beside = near[:, rng.integers(0, near.shape[1], count)]
        origins = np.where(rng.random(count) < 0.5, beside, origins)
    points = (origins + [spread(rng, size, count) for size in layout.shape]) % sizes
    points = np.where((kinds == 0) | (rng.random(uniform.shape) < 0.1), uniform, points)
    # One variable becomes a signed sum of the others, give or take a step.
    chosen = np.flatnonzero(rng.random(count) < 0.3)
    if len(sizes) > 1:
        anchors = np.array([[axis._anchor[0]] for axis in layout.axes])
        target = rng.integers(0, len(sizes), len(chosen))
        signs = rng.integers(-1, 2, (len(sizes), len(chosen)))
        signs[target, np.arange(len(chosen))] = 0
        total = (signs * (points[:, chosen] - anchors)).sum(0) + rng.choice(
            [-1, 0, 0, 1], len(chosen)
        )
        points[target, chosen] = (total + anchors[target, 0]) % sizes[target, 0]
    return points


def samples_of(functions: Sequence[Any]) -> np.ndarray:
    """Values at fixed points, by which a checkpoint knows its input again."""
    samples = [np.zeros(0)]
    for f in functions:
        nowhere = np.zeros((len(f.layout.axes), 0), np.int64)
        samples.append(f._evaluate(probe_points(f.layout, np.random.default_rng(0), 500, nowhere)))
    return np.concatenate(samples)
