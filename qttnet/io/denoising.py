"""Telling the noise in samples from their signal."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import splev, splrep

_DEGREE = 3
_MAX_REFINEMENTS = 100
_EXAMINED_RUNS = 4096
# The median of |x| for a normal x of unit variance.
_MEDIAN = 0.6745


def _scatter(x: np.ndarray, y: np.ndarray, order: int) -> float:
    """The typical divided difference, scaled so that white noise gives its standard deviation."""
    stride = len(x) // _EXAMINED_RUNS + 1
    mesh, values = (sliding_window_view(z, order + 1)[::stride] for z in (x, y))
    gaps = (mesh[:, :, None] - mesh[:, None]) / (mesh[:, -1] - mesh[:, 0])[:, None, None]
    weights = 1 / (gaps + np.eye(order + 1)).prod(2)
    differences = (weights * values).sum(1) / np.linalg.norm(weights, axis=1)
    return float(max(np.median(abs(differences.real)), np.median(abs(differences.imag))) / _MEDIAN)


def white_noise(x: np.ndarray, y: np.ndarray) -> float:
    """Its standard deviation, or 0 if the samples bend more than they scatter.

    Higher differences of a smooth function shrink, while those of noise keep their size.
    """
    low, high = _scatter(x, y, 2), _scatter(x, y, 6)
    return high if low < 3 * high else 0.0


def _misfits(residuals: np.ndarray) -> np.ndarray:
    """The middles of the shortest runs whose sum is too large for noise of unit variance."""
    limit = math.sqrt(2 * math.log(len(residuals))) + 0.7
    sums, found = np.append(0, residuals.cumsum()), np.zeros(len(residuals), bool)
    for width in 2 ** np.arange(len(residuals).bit_length()):
        counts = np.append(0, found.cumsum())
        failed = abs(sums[width:] - sums[:-width]) > limit * math.sqrt(width)
        found[np.flatnonzero(failed & (counts[width:] == counts[:-width])) + width // 2] = True
    return np.flatnonzero(found)


def denoised(x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The values of a least-squares spline that gains knots wherever it misses more than noise.

    Runs of every length are judged, as by [Davies 2001]. One χ² for
    all samples would let a narrow peak go.
    """
    if np.iscomplexobj(y):
        return denoised(x, y.real, noise) + 1j * denoised(x, y.imag, noise)
    if len(x) <= _DEGREE + 1 or not (peak := abs(y).max()):
        return y
    values, weights = y / peak, 1 / np.maximum(noise / peak, 1e-12)

    def fit(knots: np.ndarray) -> np.ndarray:
        return splev(x, splrep(x, values, weights, k=_DEGREE, task=-1, t=x[knots]))

    def middles(knots: np.ndarray) -> np.ndarray:
        edges = np.concatenate([[0], knots, [len(x) - 1]])
        return ((edges[1:] + edges[:-1]) // 2).clip(2, len(x) - 3)

    # With every sample but the outer two on each side as a knot, the spline interpolates.
    knots, candidates = np.zeros(0, int), np.arange(2, len(x) - 2)
    for _ in range(_MAX_REFINEMENTS):
        if not len(misfits := _misfits((fit(knots) - values) * weights)):
            # A fit that only just passes is still biased. Halving each piece removes most of that.
            return peak * fit(np.union1d(knots, middles(knots)))
        if not len(free := np.setdiff1d(candidates, knots)):
            break
        halves = middles(knots)[knots.searchsorted(misfits)]
        stuck = free.searchsorted(misfits[np.isin(halves, knots)])
        nearest = free[np.append(stuck - 1, stuck).clip(0, len(free) - 1)]
        knots = np.unique(np.concatenate([knots, halves, nearest]))
    return y
