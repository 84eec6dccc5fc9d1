"""A list of cores as one array, which is all that compiled code can take or return cheaply."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.compiled import compiled_part


def packed(cores: Cores, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """All numbers, and a row for each core with its start and then its shape."""
    shapes, start = list[int](), 0
    for core in cores:
        shapes += (start, *core.shape)
        start += core.size
    return np.concatenate(cores, None, dtype=dtype), np.array(shapes).reshape(len(cores), -1)


def unpacked(data: np.ndarray, shapes: np.ndarray) -> Cores:
    """Views of one copy, without the room that the sweep left unused."""
    rows = shapes.tolist()
    ends = [start + left * dim * right for start, left, dim, right in rows]
    first = min(rows)[0]
    data = data[first : max(ends)].copy()
    return [data[row[0] - first : end - first].reshape(row[1:]) for row, end in zip(rows, ends)]


@compiled_part
def matrix_at(data: np.ndarray, start: int, height: int, width: int) -> np.ndarray:
    """A view."""
    return data[start : start + height * width].reshape((height, width))


@compiled_part
def rescale(matrix: np.ndarray) -> int:
    """Take a power of two out of a matrix that is far from size 1, and return its exponent."""
    largest = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            largest = max(largest, abs(matrix[i, j].real) + abs(matrix[i, j].imag))
    if 1e-6 < largest < 1e6 or not largest:
        return 0
    exponent = min(max(math.frexp(largest)[1], -1000), 1000)
    factor = math.ldexp(1.0, -exponent)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] *= factor
    return exponent
