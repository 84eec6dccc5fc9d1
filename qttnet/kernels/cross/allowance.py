"""How large an error each bond of a sweep may leave at each point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

# The error that one bond may add, relative to the value at a point. The errors of all bonds, and
# the terms that cancel in the result, may magnify it some hundred times. That still keeps the
# promised 1e-9, and as a rule 1e-11.
PRECISION = 5e-13
# What rounding may have done to a number, relative to those it was computed from: some 20 ε,
# because the twin's estimate of them scatters.
NOISE = 4e-15
# No pivot below this share of the largest value is more than rounding.
SMALLEST_THRESHOLD = 2e-15
# A row's lowest values are taken for zero crossings, which hold none of its sum.
_IGNORED_SHARE = 0.12
_LONE_ZEROS = 3
# The error of a capped result, as a multiple of its worst bond's.
_CAP_COST = 14.0
# So few columns are interpolated exactly anyway.
_FEW_COLUMNS = 4


@dataclass
class Floating:
    """Relative to the value at each point, down to the rounding errors that it already has.

    Whatever lies below ``floor`` is dropped too.
    """

    precision: float = PRECISION
    noise: float = NOISE
    floor: float = 0.0
    leak: float = 200.0

    def __call__(self, values: np.ndarray, magnitudes: np.ndarray | None) -> np.ndarray | float:
        sizes = abs(values)
        rounding = self.noise * (sizes if magnitudes is None else magnitudes)
        return self.precision * sizes + (rounding + self.floor if self.floor else rounding)

    def cleaned(self, values: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What has cancelled down to noise becomes zero, since later it would pass for exact.

        A few lone zeros are then kept to the letter, so that a division can find them.
        """
        lost = abs(values) <= allowed
        if not lost.any():
            return values, allowed
        partly = np.asarray(lost.any(1) & ~lost.all(1))
        if partly.sum() > _LONE_ZEROS or self.floor:
            return np.where(lost & ~partly[:, None], 0, values), allowed
        if values.shape[1] > _FEW_COLUMNS:
            allowed = np.where(lost & partly[:, None], 0, allowed)
        return np.where(lost, 0, values), allowed

    def excess(self, errors: np.ndarray, allowed: Any) -> float:
        return float((errors / (allowed + 1e-300)).max())

    def note_cap(self, error: float) -> None:
        pass


@dataclass
class Largest:
    """``threshold`` times the ``peak``, which is the largest magnitude seen so far.

    Where that would spoil sums, values count as ``reach`` times their size instead, but no more
    than the peak and no less than the ``mean``. The function's own noise is ``roughness``, or
    ``relative_roughness`` times the value if that is less, and nothing below it is fitted.
    """

    threshold: float
    peak: float = 0.0
    reach: float = math.inf
    mean: float = 0.0
    roughness: float = 0.0
    relative_roughness: float = 0.0
    # Once a cap has cost this error at one bond, no other bond needs to be more accurate.
    cap_error: float = 0.0
    # A coarser threshold for a sweep that only serves to find points.
    for_now: float = 0.0
    leak: float = 30.0

    def at(self, sizes: np.ndarray) -> np.ndarray | float:
        """For values of these magnitudes."""
        if self.reach == math.inf:
            share = max(self.threshold, self.for_now)
            return max(share * self.peak, self.roughness, self.cap_error)
        scales = np.minimum(self.reach * np.maximum(sizes, self.mean), self.peak)
        noise = np.minimum(self.relative_roughness * sizes, self.roughness)
        return np.maximum(self.threshold * scales, noise + SMALLEST_THRESHOLD * sizes)

    def __call__(self, values: np.ndarray, magnitudes: np.ndarray | None) -> np.ndarray | float:
        sizes = abs(values)
        self.peak = max(self.peak, float(sizes.max()))
        if self.reach < math.inf and values.dtype.kind != "c":
            low = int(_IGNORED_SHARE * sizes.shape[1])
            sizes = np.maximum(sizes, np.partition(sizes, low, axis=1)[:, low, None])
        return self.at(sizes)

    def cleaned(self, values: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values, allowed

    def excess(self, errors: np.ndarray, allowed: Any) -> float:
        """Relative to the peak, since early bonds were allowed less before that was known."""
        return float(errors.max()) / (self.peak or 1.0)

    def note_cap(self, error: float) -> None:
        self.cap_error = max(self.cap_error, min(error, self.peak / _CAP_COST))

    @property
    def inevitable(self) -> float:
        """The error that the cap costs, whatever the columns."""
        return _CAP_COST * self.cap_error


Allowance = Floating | Largest
