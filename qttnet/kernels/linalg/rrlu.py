"""Rank-revealing LU with full pivoting, which BLAS and LAPACK lack."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qttnet.kernels.linalg.compiled import compiled
from qttnet.kernels.linalg.threads import quiet_scipy


@compiled
def _subtract_real(row: np.ndarray, pivot_row: np.ndarray, factor: float) -> float:
    largest = 0.0
    for j in range(len(row)):
        value = row[j] - factor * pivot_row[j]
        row[j] = value
        largest = max(largest, value * value)
    return largest


@compiled
def _subtract_complex(
    real: np.ndarray,
    imag: np.ndarray,
    pivot_real: np.ndarray,
    pivot_imag: np.ndarray,
    factor: complex,
) -> float:
    largest = 0.0
    for j in range(len(real)):
        x = real[j] - factor.real * pivot_real[j] + factor.imag * pivot_imag[j]
        y = imag[j] - factor.real * pivot_imag[j] - factor.imag * pivot_real[j]
        real[j], imag[j] = x, y
        largest = max(largest, x * x + y * y)
    return largest


@compiled
def _eliminate(
    planes: np.ndarray, rows: np.ndarray, columns: np.ndarray, threshold: float, max_rank: int
) -> tuple[int, float]:
    """Overwrite ``planes[rows]`` with L and U. Real and imaginary parts lie apart, for SIMD."""
    count, height, width = planes.shape
    real, imag = planes[0], planes[count - 1]
    largest, best = 0.0, 0
    for i in range(height):
        size = (
            _subtract_complex(real[i], imag[i], real[i], imag[i], 0j)
            if count == 2
            else _subtract_real(real[i], real[i], 0.0)
        )
        if size > largest:
            largest, best = size, i
    for k in range(min(height, width)):
        if largest <= threshold * threshold or k == max_rank:
            return k, math.sqrt(largest)
        rows[k], rows[best] = rows[best], rows[k]
        top, column, largest = rows[k], k, 0.0
        for j in range(k, width):
            size = real[top, j] ** 2 + (imag[top, j] ** 2 if count == 2 else 0.0)
            if size > largest:
                largest, column = size, j
        columns[k], columns[column] = columns[column], columns[k]
        for plane in range(count):
            for i in range(height):
                planes[plane, i, k], planes[plane, i, column] = (
                    planes[plane, i, column],
                    planes[plane, i, k],
                )
        largest, rest = 0.0, k + 1
        for n in range(rest, height):
            i = rows[n]
            if count == 2:
                factor = complex(real[i, k], imag[i, k]) / complex(real[top, k], imag[top, k])
                real[i, k], imag[i, k] = factor.real, factor.imag
                size = _subtract_complex(
                    real[i, rest:], imag[i, rest:], real[top, rest:], imag[top, rest:], factor
                )
            else:
                real[i, k] /= real[top, k]
                size = _subtract_real(real[i, rest:], real[top, rest:], real[i, k])
            if size > largest:
                largest, best = size, n
    return min(height, width), 0.0


class Skeleton(NamedTuple):
    """``matrix ≈ basis @ matrix[rows]``.

    ``excess`` is 0, or if the cap on the rank decided, the error over the allowed one.
    ``graded`` says that rows of very different shapes met, whose errors may pile up over bonds.
    """

    basis: np.ndarray
    rows: np.ndarray
    excess: float
    graded: bool = False


def skeleton(matrix: np.ndarray, allowed: float, max_rank: int) -> Skeleton:
    """No entry's error is above ``allowed``."""
    height, width = matrix.shape
    parts = (matrix.real, matrix.imag) if matrix.dtype.kind == "c" else (matrix,)
    planes = np.empty((len(parts), height, width))
    for plane, part in zip(planes, parts):
        np.divide(part, allowed or 1.0, out=plane)
    rows, columns = np.arange(height), np.arange(width)
    rank, error = _eliminate(planes, rows, columns, 1.0, max_rank)
    basis = np.zeros((height, max(rank, 1)), matrix.dtype)
    if rank:
        lower = (
            planes[0, rows, :rank] + 1j * planes[1, rows, :rank]
            if len(parts) == 2
            else planes[0, rows, :rank]
        )
        solve = scipy.linalg.blas.ztrsm if len(parts) == 2 else scipy.linalg.blas.dtrsm
        with quiet_scipy(lower):
            basis[rows[rank:]] = solve(1.0, lower[:rank].T, lower[rank:].T, diag=1).T
    rank = max(rank, 1)
    basis[rows[:rank], np.arange(rank)] = 1
    return Skeleton(basis, rows[:rank], error if error > 1 else 0.0)
