"""Sums over a grid of any size, from a sample with known weights.

Uniform points see only the background, and points near features only the features. A mixture
that visits every distance from some anchors sees both, and its density says what each point
stands for.
"""

from __future__ import annotations

import numpy as np

# The shares of the points: uniform, in a cube around an anchor, and axis by axis.
_UNIFORM, _CUBES, _BY_AXIS = 0.15, 0.25, 0.6
# Volumes below 2^−900 of the grid would overflow their weights.
_DEEPEST = 900


def weighted_points(
    shape: tuple[int, ...], anchors: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Indices (axis, point), and weights with which a sum over them estimates the grid's mean."""
    sizes = np.array(shape)[:, None]
    depth = min(int(sizes.max()).bit_length(), _DEEPEST // len(shape))
    # widths[axis, level] is the side of a box around an anchor; level 0 is the whole axis.
    widths = np.maximum(sizes >> np.arange(depth + 1), 1)
    kinds = rng.random(count)
    levels = rng.integers(depth + 1, size=(len(shape), count)) * (
        rng.random((len(shape), count)) < 0.5
    )
    levels = np.where(kinds < _CUBES, rng.integers(depth + 1, size=count), levels) * (
        kinds < 1 - _UNIFORM
    )
    sides = np.take_along_axis(widths, levels, 1)
    origins = anchors[:, rng.integers(anchors.shape[1], size=count)]
    points = (origins + (rng.integers(0, sides) - sides // 2)) % sizes

    gains = sizes / widths
    by_axis = 0.5 + 0.5 * gains.cumsum(1) / (depth + 1)
    in_cubes = gains.prod(0).cumsum() / (depth + 1)
    deepest, product = np.full((anchors.shape[1], count), depth), 1.0
    for axis, size in enumerate(shape):
        ahead = (points[axis] - anchors[axis, :, None]) % size
        # The narrowest box that holds an offset d has the side 2d + 1, or 2|d| if d is negative.
        needed = np.minimum(2.0 * ahead + 1, 2.0 * (size - ahead)).clip(None, size)
        level = np.searchsorted(-widths[axis].astype(float), -needed, "right") - 1
        deepest, product = np.minimum(deepest, level), product * by_axis[axis, level]
    density = _UNIFORM + (_CUBES * in_cubes[deepest] + _BY_AXIS * product).mean(0)
    return points, 1 / (density * count)
