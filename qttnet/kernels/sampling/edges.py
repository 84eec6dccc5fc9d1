"""Finding the jumps and kinks of a function to the very grid point.

A misplaced edge is wrong only on a sliver, which random points never hit. But between samples
on a line, a fourth difference is blind to what is smooth and points straight at what is not, so
a search can close in on it. The points on both sides of an edge then become a permanent test.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

# A function of indices (axis, point).
AtPoints = Callable[[np.ndarray], np.ndarray]

# On each line that closes in: enough for nine fourth differences, of which an edge spoils four.
_SAMPLES = 13
# At an edge, the fourth difference stands this far above those further along the line.
_CONTRAST = 12
# In one step of the search, a kink fades by less than this, and a smooth bend by more.
_KINK_DECAY = 40
# An edge is reported as so many points in a row.
_RUN = 5
# The points in each of the `surroundings`.
_CELL = 64
# Samples on a whole line: one of several, or the only one.
_SCAN, _LONE_SCAN = 128, 2048
# Noise stands out everywhere, so these two bound the work.
_MOST_LINES = 200
_LONGEST_TRACE = 2**17


def _on_lines(origins: np.ndarray, axes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Indices (axis, line, sample): each origin moved along its own axis."""
    points = np.repeat(origins[:, :, None], positions.shape[1], axis=2)
    points[axes, np.arange(len(axes))] = positions
    return points


class Lines(NamedTuple):
    """Each runs through its origin along one axis, from the index ``starts`` in ``steps``."""

    origins: np.ndarray
    axes: np.ndarray
    starts: np.ndarray
    steps: np.ndarray


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    """Those with room for a line of samples."""
    return [axis for axis, size in enumerate(shape) if size >= _SAMPLES]


def lines_around(origins: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> Lines:
    """Of every length, in random directions."""
    count = origins.shape[1] if _long_axes(shape) else 0
    axes = rng.choice(_long_axes(shape) or [0], count)
    widest = (np.array(shape)[axes] - 1) // (_SAMPLES - 1)
    steps = np.maximum(widest >> (rng.random(count) * np.log2(widest + 1.0)).astype(np.int64), 1)
    starts = origins[axes, np.arange(count)] - rng.integers(0, (_SAMPLES - 1) * steps)
    return Lines(origins[:, :count], axes, starts, steps)


def scanned(function: AtPoints, origins: np.ndarray, shape: tuple[int, ...], level: float) -> Lines:
    """Short lines across all that stands out on whole lines through ``origins``."""
    found = [Lines(origins[:, :0], *np.zeros((3, 0), np.int64))]
    long = _long_axes(shape)
    for axis, some in zip(long, np.array_split(origins, max(len(long), 1), axis=1)):
        size, count = shape[axis], some.shape[1]
        step = -(-size // (_SCAN if len(long) > 1 else _LONE_SCAN))
        positions = some[axis, :, None] % step + step * np.arange(size // step)
        points = _on_lines(some, np.full(count, axis), positions)
        values = (
            function(points.reshape(len(shape), -1)).reshape(positions.shape)
            if count
            else positions
        )
        bends = abs(np.diff(values, 4))
        # Only a top above the level can stand out, so only there is the background looked up.
        padded, width = np.hstack([bends[:, 5:0:-1], bends, bends[:, -2:-7:-1]]), bends.shape[1]
        tops = reduce(np.maximum, (padded[:, n : n + width] for n in range(3, 8)))
        lines, centres = ((bends > level) & (bends >= tops)).nonzero()
        around = np.sort(padded[lines[:, None], centres[:, None] + np.arange(11)])
        high = bends[lines, centres] > _CONTRAST * around[:, 3]
        lines, centres = lines[high], centres[high]
        strongest = np.argsort(-bends[lines, centres])[:_MOST_LINES]
        lines, centres, finer = lines[strongest], centres[strongest], step // 2 + 1
        starts = positions[lines, centres + 2] - _SAMPLES // 2 * finer
        found.append(
            Lines(
                some[:, lines],
                0 * lines + axis,
                starts,
                0 * lines + min(finer, (size - 1) // (_SAMPLES - 1)),
            )
        )
    return joined(found)


def joined(lines: list[Lines]) -> Lines:
    """All these lines as one batch."""
    return Lines(*(np.concatenate(parts, axis=-1) for parts in zip(*lines)))


def close_in(
    function: AtPoints, shape: tuple[int, ...], lines: Lines, level: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """Points across the edges on these lines, the size of the weakest, and where all lines ended.

    A search ends once what it follows is below ``level``.
    """
    (origins, axes, starts, steps), count = lines, len(lines.axes)
    found, ends, weakest, sizes = (
        [origins[:, :0]],
        [origins[:, :0]],
        math.inf,
        np.array(shape)[axes],
    )
    before = np.full(count, np.inf)
    while len(axes):
        starts = starts.clip(0, sizes - 1 - (_SAMPLES - 1) * steps)
        points = _on_lines(origins, axes, starts[:, None] + steps[:, None] * np.arange(_SAMPLES))
        values = function(points.reshape(len(shape), -1)).reshape(len(axes), -1)
        bends = abs(np.diff(values, 4))
        centres, heights = bends.argmax(1) + 2, bends.max(1)
        stands_out = heights > _CONTRAST * np.sort(bends)[:, 2]
        going = (steps > 1) & (heights > level)
        # A jump stays to the last step. A kink fades with the step, and no faster than that.
        fading = (heights <= level) & (heights > before / _KINK_DECAY)
        for line in (stands_out & ~going & ((heights > level) | fading)).nonzero()[0]:
            found.append(points[:, line, centres[line] - _RUN // 2 + np.arange(_RUN)])
            weakest = min(weakest, heights[line])
        ends.append(points[:, ~going, centres[~going]])
        # At either end of a line, the bend may come from any of the last three intervals.
        lows = np.where(centres == 2, 0, centres - 1)
        lengths = np.where((centres == 2) | (centres == _SAMPLES - 3), 3, 2) * steps
        finer = lengths // (_SAMPLES - 3) + 1
        starts = starts + lows * steps - ((_SAMPLES - 1) * finer - lengths) // 2
        origins = origins[:, going]
        axes, sizes, starts, steps, before = (
            x[going] for x in (axes, sizes, starts, finer, heights)
        )
    return np.concatenate(found, axis=1), weakest, np.concatenate(ends, axis=1)


def can_trace(shape: tuple[int, ...]) -> bool:
    """Whether an edge across the whole grid has few enough points to visit them all."""
    long = sorted(size for size in shape if size > 1)
    return len(long) > 1 and 8 * math.prod(long[1:]) <= _LONGEST_TRACE


def traced(
    function: AtPoints, shape: tuple[int, ...], known: np.ndarray, level: float
) -> np.ndarray:
    """All points within a step of the edges that run through ``known``, as far as they reach."""
    long = [axis for axis, size in enumerate(shape) if size >= 5]
    unit, last = np.eye(len(shape), dtype=np.int64), np.array(shape)[:, None, None] - 1
    moves = np.concatenate([unit, -unit], axis=1)[:, :, None]
    frontier = set(np.ravel_multi_index(tuple(known), shape).tolist())
    seen = set(frontier)
    while frontier and len(seen) < _LONGEST_TRACE:
        points = np.array(np.unravel_index(list(frontier), shape))
        lines = [
            _on_lines(
                points,
                np.full(len(frontier), n),
                points[n, :, None].clip(2, shape[n] - 3) + np.arange(-2, 3),
            )
            for n in long
        ]
        values = function(np.hstack(lines).reshape(len(shape), -1)).reshape(len(long), -1, 5)
        on_edge = points[:, abs(np.diff(values, 4)).max((0, 2)) > level]
        around = (on_edge[:, None] + moves).clip(0, last)
        frontier = set(np.ravel_multi_index(tuple(around), shape).ravel().tolist()) - seen
        seen |= frontier
    return np.array(np.unravel_index(sorted(seen), shape))


def surroundings(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The small cells at and beside these points. The tip of a wedge breaks up into lone points."""
    side = round(_CELL ** (1 / len(shape)))
    cells = np.zeros([-(-size // side) for size in shape], bool)
    cells[tuple(points // side)] = True
    corners = side * np.array(ndimage.binary_dilation(cells).nonzero())
    found = (
        corners[:, :, None] + np.indices([side] * len(shape)).reshape(len(shape), 1, -1)
    ).reshape(len(shape), -1)
    return found[:, (found < np.array(shape)[:, None]).all(0)]


def continued(
    known: np.ndarray, shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Where edges that are too long to trace may go on, or meet."""
    sizes = np.array(shape)[:, None]
    a, b, c = (known[:, rng.integers(known.shape[1], size=count)] for _ in range(3))
    runs = known.reshape(len(shape), -1, _RUN)
    # A corner has, along each axis, an index at which a line along that axis met an edge.
    crossings = [
        np.unique(row[np.ptp(row, axis=1) > 0] if np.ptp(row, axis=1).any() else row)
        for row in runs
    ]
    corners = [rng.choice(indices, count) for indices in crossings]
    return np.unique(np.hstack([(a + (b - c)) % sizes, corners]), axis=1)


def in_array(values: np.ndarray, level: float) -> np.ndarray:
    """The points of a dense array at which it has an edge."""
    marked = np.zeros(values.shape, bool)
    for axis in _long_axes(values.shape):
        inner = (slice(None),) * axis + (slice(2, -2),)
        marked[inner] |= abs(np.diff(values, 4, axis)) > level
    return np.array(marked.nonzero())[:, :_LONGEST_TRACE]
