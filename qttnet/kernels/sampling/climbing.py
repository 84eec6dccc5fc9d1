"""Walking uphill on a grid, in steps of every length at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

_MAX_STEPS = 200
_WORTH_A_STEP = 1e-13


def climbed(
    function: Callable[[np.ndarray], Any], shape: tuple[int, ...], starts: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest |function| that is reached from any of ``starts`` (axis, point), and where."""
    unit, sizes = np.eye(len(shape), dtype=np.int64), np.array(shape)[:, None]
    moves = np.hstack(
        [0 * unit[:, :1]]
        + [
            np.outer(unit[axis], sign << np.arange(size.bit_length() - 1))
            for axis, size in enumerate(shape)
            for sign in (1, -1)
        ]
    )
    best, summit = -1.0, starts[:, 0]
    for start in np.unique(starts, axis=1).T:
        point, height, trail = start, -1.0, [start] * len(shape)
        for _ in range(_MAX_STEPS):
            # Going on in the direction of the last steps follows a ridge that no axis is along.
            onwards = np.outer(point - trail[-len(shape)], [1, 2, 4]).clip(-sizes // 2, sizes // 2)
            points = (point[:, None] + np.hstack([moves, onwards])) % sizes
            heights = abs(function(points))
            top = int(heights.argmax())
            if (reached := float(heights.tolist()[top])) <= height * (1 + _WORTH_A_STEP):
                break
            trail.append(point)
            point, height = points[:, top], reached
        if height > best:
            best, summit = height, point
    return best, summit
