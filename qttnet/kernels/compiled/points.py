"""A small train's values at many points."""

from __future__ import annotations

import numpy as np

from qttnet.kernels.compiled.blas import A_TRANSPOSED, gemm
from qttnet.kernels.compiled.packing import matrix_at
from qttnet.kernels.linalg.compiled import compiled

# So many points at a time stay in the cache.
_BATCH = 256
# The product of two numbers within these bounds is in range.
_SMALLEST, _LARGEST = 1e-150, 1e150


@compiled
def walk(data: np.ndarray, shapes: np.ndarray, values: np.ndarray, result: np.ndarray) -> bool:
    """Fill ``result`` with the packed train at site values of shape (site, point).

    False if a partial product came near the end of the range.
    """
    widest, outside = 1, False
    for n in range(len(shapes)):
        widest = max(widest, shapes[n, 1] * shapes[n, 2])
    for x in range(len(data)):
        size = abs(data[x].real) + abs(data[x].imag)
        outside |= (size > 0) & (size < _SMALLEST)
    # Each has a column per point. ``masked`` is zero but in the rows of that point's site value.
    vectors = np.empty((widest, _BATCH + 8), data.dtype)
    masked = np.empty((widest, _BATCH + 8), data.dtype)
    for first in range(0, len(result), _BATCH):
        count = min(_BATCH, len(result) - first)
        for p in range(count):
            vectors[0, p] = 1
        for n in range(len(shapes)):
            left, dim, right, own = shapes[n, 1], shapes[n, 2], shapes[n, 3], values[n, first:]
            for x in range(left):
                for p in range(count):
                    size = abs(vectors[x, p].real) + abs(vectors[x, p].imag)
                    outside |= (size > 0) & (size < _SMALLEST) | (size > _LARGEST)
                for value in range(dim):
                    for p in range(count):
                        masked[x * dim + value, p] = vectors[x, p] if own[p] == value else 0
            core = matrix_at(data, shapes[n, 0], left * dim, right)
            gemm(core, masked[: left * dim, :count], vectors[:right, :count], A_TRANSPOSED)
        for p in range(count):
            result[first + p] = vectors[0, p]
    return not outside
