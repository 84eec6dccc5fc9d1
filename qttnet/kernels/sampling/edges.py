"""Finding the jumps and kinks of a function to the very grid point.

A misplaced edge is wrong only on a sliver, which random points never hit. But between samples
on a line, a fourth difference is blind to what is smooth and points straight at what is not, so
a search can close in on it. The points on both sides of an edge then become a permanent test.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qttnet.grids.probing import spread

# A function of indices (axis, point).
AtPoints = Callable[[np.ndarray], np.ndarray]

_SAMPLES = 13
# At an edge, the fourth difference stands this far above those further along the line.
_CONTRAST = 12
_LONGEST_TRACE = 2**17


def _on_lines(origins: np.ndarray, axes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Indices (axis, line, sample): each origin moved along its own axis."""
    points = np.repeat(origins[:, :, None], positions.shape[1], axis=2)
    points[axes, np.arange(len(axes))] = positions
    return points


def close_in(
    function: AtPoints,
    shape: tuple[int, ...],
    origins: np.ndarray,
    level: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Points across the edges near ``origins``, and the size of the weakest of those edges.

    Each search runs along one axis, and ends once what it follows is below ``level``.
    """
    found, weakest = [origins[:, :0]], math.inf
    if not (long := [n for n, size in enumerate(shape) if size >= _SAMPLES]):
        return found[0], weakest
    count = origins.shape[1]
    axes = rng.choice(long, count)
    sizes = np.array(shape)[axes]
    widest = (sizes - 1) // (_SAMPLES - 1)
    steps = np.maximum(
        widest >> rng.integers(0, 2, count) * np.minimum(rng.geometric(0.2, count), 62), 1
    )
    starts = origins[axes, np.arange(count)] - rng.integers(0, (_SAMPLES - 1) * steps)
    while len(axes):
        starts = starts.clip(0, sizes - 1 - (_SAMPLES - 1) * steps)
        points = _on_lines(origins, axes, starts[:, None] + steps[:, None] * np.arange(_SAMPLES))
        values = function(points.reshape(len(shape), -1)).reshape(len(axes), -1)
        bends = abs(np.diff(values, 4))
        centres, heights = bends.argmax(1) + 2, bends.max(1)
        sharp = (steps == 1) & (heights > np.maximum(level, _CONTRAST * np.sort(bends)[:, 2]))
        for line in sharp.nonzero()[0]:
            found.append(points[:, line, centres[line] - 2 : centres[line] + 3])
            weakest = min(weakest, heights[line] / 3)
        # At either end of a line, the bend may come from any of the last three intervals.
        lows = np.where(centres == 2, 0, centres - 1)
        lengths = np.where((centres == 2) | (centres == _SAMPLES - 3), 3, 2) * steps
        going = (steps > 1) & (heights > level)
        finer = lengths // (_SAMPLES - 3) + 1
        starts = starts + lows * steps - ((_SAMPLES - 1) * finer - lengths) // 2
        origins = origins[:, going]
        axes, sizes, starts, steps = (x[going] for x in (axes, sizes, starts, finer))
    return np.concatenate(found, axis=1), weakest


def can_trace(shape: tuple[int, ...]) -> bool:
    """Whether an edge across the whole grid has few enough points to visit them all."""
    long = sorted(size for size in shape if size > 1)
    return len(long) > 1 and 8 * math.prod(long[1:]) <= _LONGEST_TRACE


def traced(
    function: AtPoints, shape: tuple[int, ...], known: np.ndarray, level: float
) -> np.ndarray:
    """All points within a step of the edges that run through ``known``, as far as they reach."""
    unit, last = np.eye(len(shape), dtype=np.int64), np.array(shape)[:, None, None] - 1
    moves = np.concatenate([0 * unit[:, :1], unit, -unit], axis=1)[:, :, None]
    frontier = set(np.ravel_multi_index(tuple(known), shape).tolist())
    seen = set(frontier)
    while frontier and len(seen) < _LONGEST_TRACE:
        around = (np.array(np.unravel_index(list(frontier), shape))[:, None] + moves).clip(0, last)
        centre, *beside = function(around.reshape(len(shape), -1)).reshape(moves.shape[1], -1)
        ahead, behind = np.split(np.array(beside) - centre, 2)
        on_edge = abs(ahead + behind).max(0) > level
        frontier = (
            set(np.ravel_multi_index(tuple(around[:, 1:, on_edge]), shape).ravel().tolist()) - seen
        )
        seen |= frontier
    return np.array(np.unravel_index(sorted(seen), shape))


def corners(
    known: np.ndarray, shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points where edges may meet: each coordinate from another edge point, or near it."""
    mixed = np.take_along_axis(known, rng.integers(known.shape[1], size=(len(known), count)), 1)
    moved = np.array([spread(rng, size, count) for size in shape]) * (rng.random(mixed.shape) < 0.2)
    return (mixed + moved) % np.array(shape)[:, None]
