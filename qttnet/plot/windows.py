"""Where to look: windows and samples that show a function's features.

A *range* is a first and a last index. On a periodic axis it may leave the grid, and wraps around.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.grids.axis import Axis
from qttnet.kernels.linalg import backend
from qttnet.support.errors import QTTError

Range = tuple[int, int]

# A value is visible if it differs from the background by this share of the largest difference.
_VISIBLE = 0.02
# Features that take up more of an axis than this are shown with all of it.
_WORTH_A_ZOOM = 0.25
_MARGIN, _SMALLEST_WINDOW = 0.15, 16
_LADDERS, _BACKGROUND_POINTS = 30, 2000
# Ridges that are one point wide stay visible in so many points per side.
_RIDGE_WINDOW, _FILLED = 64, 0.1


def _wraps(axis: Axis) -> bool:
    return axis.kind in ("lattice", "momentum")


def values_at(f: Any, points: np.ndarray) -> np.ndarray:
    return backend.to_numpy(f._evaluate(points % np.array(f.layout.shape)[:, None]))


def given_range(axis: Axis, window: tuple[float, float]) -> Range:
    low, high = window
    if not low < high:
        raise QTTError(f"window of {axis.name} is {window}, but must be (low, high)")
    if axis.kind == "momentum" or (_wraps(axis) and -axis.size <= low < 0 and high < axis.size):
        return round(low / axis.step), round(high / axis.step)
    first, last = sorted(int(i) for i in axis.index([low, high]))
    return first, last


def evenly(span: Range, count: int) -> np.ndarray:
    """Symmetric about the middle, so that two axes' samples meet on an antidiagonal too."""
    (first, last), count = span, min(count, span[1] - span[0] + 1)
    steps = [n * (last - first) // max(count - 1, 1) for n in range(count)]
    return np.array(
        [first + x if 2 * n < count else last - steps[count - 1 - n] for n, x in enumerate(steps)]
    )


class Features:
    """``points`` (axis, point) are where f stands out from its background, the most
    visible first.
    """

    def __init__(self, f: Any) -> None:
        self.f, shape = f, np.array(f.layout.shape)[:, None]
        uniform = np.random.default_rng(0).integers(0, shape, (len(shape), _BACKGROUND_POINTS))
        values = values_at(f, uniform)
        self.background = np.median(values.real) + 1j * np.median(values.imag)
        self.points, self.height = uniform, 0.0
        if hasattr(f, "max_bond"):
            self._keep_visible(
                np.hstack([algebra_of(f).landmarks(f), algebra_of(f).summit(f)[1][:, None]])
            )
            ladders = self._ladders(self.points[:, :_LADDERS])
            self._keep_visible(np.hstack([self.points, ladders, uniform]))

    def _keep_visible(self, points: np.ndarray) -> None:
        points = np.unique(points, axis=1)
        values = values_at(self.f, points)
        heights = abs(values - self.background)
        self.height = float(heights.max())
        # What differs only by rounding is no feature.
        visible = int((heights > max(_VISIBLE * self.height, 1e-10 * abs(values).max())).sum())
        self.points = points[:, np.argsort(-heights)[:visible]]

    def _ladders(self, origins: np.ndarray) -> np.ndarray:
        """Points at all distances from these, along each axis."""
        found = [origins]
        for n, axis in enumerate(self.f.layout.axes):
            steps = np.unique(
                (2.0 ** np.arange(0, axis.size.bit_length() - 1.5, 0.25)).astype(np.int64)
            )
            moved = np.repeat(origins[:, :, None], 2 * len(steps), axis=2)
            moved[n] += np.concatenate([steps, -steps])
            moved[n] = moved[n] % axis.size if _wraps(axis) else moved[n].clip(0, axis.size - 1)
            found.append(moved.reshape(len(origins), -1))
        return np.hstack(found)

    def _extent(self, n: int) -> Range:
        """The shortest range that holds all visible points, if that is a small part of the axis."""
        axis, indices = self.f.layout.axes[n], np.unique(self.points[n]).tolist()
        if not indices or not axis.bits or axis.size <= _SMALLEST_WINDOW:
            return 0, axis.size - 1
        first, last = indices[0], indices[-1]
        gaps = np.diff(indices)
        if _wraps(axis) and len(gaps) and gaps.max() > axis.size - (last - first):
            first, last = indices[gaps.argmax() + 1] - axis.size, indices[gaps.argmax()]
        if last - first > _WORTH_A_ZOOM * axis.size:
            return 0, axis.size - 1
        margin = max(int(_MARGIN * (last - first)), (_SMALLEST_WINDOW - last + first) // 2)
        if _wraps(axis):
            return first - margin, last + margin
        return max(first - margin, 0), min(last + margin, axis.size - 1)

    def _low_frequencies(self) -> list[Range]:
        """For ridges that run to the edge of a box: the widest window that is not mostly empty."""
        axes, centres = self.f.layout.axes, [axis.size // 2 for axis in self.f.layout.axes]
        half = max(axis.size for axis in axes) // 2
        while True:
            spans = [(max(c - half, 0), min(c + half, a.size) - 1) for a, c in zip(axes, centres)]
            points = np.array(np.meshgrid(*(evenly(span, 2 * _RIDGE_WINDOW) for span in spans)))
            heights = abs(values_at(self.f, points.reshape(len(axes), -1)) - self.background)
            if 2 * half <= _RIDGE_WINDOW or (heights > _VISIBLE * self.height).mean() > _FILLED:
                return spans
            half //= 2

    def ranges(self) -> list[Range]:
        axes = self.f.layout.axes
        spans = [self._extent(n) for n in range(len(axes))]
        whole = any(span == (0, axis.size - 1) for span, axis in zip(spans, axes))
        if whole and self.points.size and [axis.kind for axis in axes] == ["matsubara"] * 2:
            return self._low_frequencies()
        return spans

    def within(self, span: Range) -> np.ndarray:
        """For one axis: indices that draw each feature up to its top."""
        size, indices = (
            self.f.layout.size,
            np.hstack([self.points, self._ladders(self.points[:, :_LADDERS])])[0],
        )
        indices = span[0] + (indices - span[0]) % size
        return indices[indices <= span[1]]
