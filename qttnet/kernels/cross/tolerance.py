"""How large an error each bond of a sweep may leave at each point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qttnet.kernels.cross import thresholds
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array
from qttnet.kernels.linalg.truncation import Pointwise, Truncation


@dataclass
class PointwiseTolerance:
    """Relative to the value at each point, down to the rounding errors that it already has.

    Whatever lies below ``floor`` is dropped too.
    """

    precision: float = thresholds.PRECISION
    noise: float = thresholds.NOISE
    floor: float = 0.0
    leak: float = 200.0

    def __call__(self, values: np.ndarray, magnitudes: np.ndarray | None) -> np.ndarray | float:
        """The allowed error of each value, which was computed from numbers of ``magnitudes``."""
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
        if partly.sum() > thresholds.LONE_ZEROS or self.floor:
            return np.where(lost & ~partly[:, None], 0, values), allowed
        if values.shape[1] > thresholds.FEW_COLUMNS:
            allowed = np.where(lost & partly[:, None], 0, allowed)
        return np.where(lost, 0, values), allowed

    def excess(self, errors: np.ndarray, allowed: Any) -> float:
        """The largest ratio of an error to its own tolerance."""
        return float((errors / (allowed + 1e-300)).max())

    def note_cap(self, error: float) -> None:
        """What a cap costs at one point excuses no error at another."""
        pass


@dataclass
class PeakTolerance:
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
        return np.maximum(self.threshold * scales, noise + thresholds.SMALLEST_THRESHOLD * sizes)

    def __call__(self, values: np.ndarray, magnitudes: np.ndarray | None) -> np.ndarray | float:
        """The allowed error of these values, which may raise the peak."""
        sizes = abs(values)
        self.peak = max(self.peak, float(sizes.max()))
        if self.reach < math.inf and values.dtype.kind != "c":
            low = int(thresholds.IGNORED_SHARE * sizes.shape[1])
            sizes = np.maximum(sizes, np.partition(sizes, low, axis=1)[:, low, None])
        return self.at(sizes)

    def cleaned(self, values: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nothing changes, since small values promise no digits here."""
        return values, allowed

    def excess(self, errors: np.ndarray, allowed: Any) -> float:
        """Relative to the peak, since early bonds were allowed less before that was known."""
        return float(errors.max()) / (self.peak or 1.0)

    def note_cap(self, error: float) -> None:
        """Learn that a cap has cost this absolute error at some bond."""
        self.cap_error = max(self.cap_error, min(error, self.peak / thresholds.CAP_COST))

    def halve(self) -> None:
        """For errors that have piled up over the bonds. Stays above rounding."""
        self.threshold = max(self.threshold / 2, thresholds.SMALLEST_THRESHOLD)

    @property
    def inevitable(self) -> float:
        """The error that the cap costs, whatever the columns."""
        return thresholds.CAP_COST * self.cap_error


Tolerance = PointwiseTolerance | PeakTolerance


def tolerance_for(truncation: Truncation, like: Array, bond: int) -> PointwiseTolerance:
    """For arrays with the type of ``like``, whose largest bond before rounding is ``bond``."""
    closed_form = bond <= thresholds.CLOSED_FORM_BOND
    precision = thresholds.FINEST_PRECISION if closed_form else thresholds.PRECISION
    rounding = thresholds.NOISE * backend.epsilon(like) / 2.0**-52
    if isinstance(truncation, Pointwise):
        return PointwiseTolerance(max(truncation.precision, precision), rounding, truncation.floor)
    return PointwiseTolerance(precision, rounding)
