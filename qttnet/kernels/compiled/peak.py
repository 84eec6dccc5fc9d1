"""The search for a small train's largest value: `rounding.driver.find_peak` as one call."""

from __future__ import annotations

import numpy as np

from qttnet.kernels.compiled.blas import B_TRANSPOSED, PLAIN, gemm
from qttnet.kernels.compiled.packing import matrix_at, rescale
from qttnet.kernels.linalg.compiled import compiled, compiled_part
from qttnet.kernels.linalg.graded import size_of

_BISECTIONS = 12


@compiled_part
def _interpolating(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W and some rows with matrix = W @ rows, by Gauss-Jordan elimination with full pivoting."""
    (height, width), rank = matrix.shape, 0
    work = np.empty((width, height), matrix.dtype)
    rows, columns = np.empty(width, np.int64), np.empty(width, np.int64)
    for y in range(width):
        columns[y], rows[y] = y, 0
        for x in range(height):
            work[y, x] = matrix[x, y]
    while rank < min(height, width):
        largest, best = 0.0, rank
        for k in range(rank, width):
            for x in range(height):
                if size_of(work[columns[k], x]) > largest:
                    largest, best, rows[rank] = size_of(work[columns[k], x]), k, x
        if largest < 1e-300:
            break
        columns[rank], columns[best] = columns[best], columns[rank]
        own, row = columns[rank], rows[rank]
        inverse = 1 / work[own, row]
        for x in range(height):
            work[own, x] *= inverse
        for y in range(width):
            factor = work[y, row] * (y != own)
            for x in range(height):
                work[y, x] -= factor * work[own, x]
            work[y, row] = y == own
        rank += 1
    rank = max(rank, 1)
    basis, rest = np.empty((height, rank), matrix.dtype), np.empty((rank, width), matrix.dtype)
    for k in range(rank):
        for x in range(height):
            basis[x, k] = work[columns[k], x]
        for y in range(width):
            rest[k, y] = matrix[rows[k], y]
    return basis, rest


@compiled
def search(
    data: np.ndarray, shapes: np.ndarray, width: int, point: np.ndarray
) -> tuple[float, int]:
    """The largest magnitude as a number and a power of two. ``point`` gets its site values.

    ``width`` is that of the beam, and ``data`` is destroyed.
    """
    sites, exponent, rest = len(shapes), 0, np.empty((1, 1), data.dtype)
    rest[0, 0] = 1
    for n in range(sites):
        start, dim, right = shapes[n, 0], shapes[n, 2], shapes[n, 3]
        core, basis = (
            matrix_at(data, start, shapes[n, 1], dim * right),
            np.empty((len(rest), dim * right), data.dtype),
        )
        exponent += rescale(core) + rescale(rest)
        gemm(rest, core, basis, PLAIN)
        shapes[n, 1], basis = len(rest), basis.reshape((len(rest) * dim, right))
        if n < sites - 1:
            basis, rest = _interpolating(basis)
        shapes[n, 3] = basis.shape[1]
        for x in range(len(basis)):
            for y in range(basis.shape[1]):
                data[start + x * basis.shape[1] + y] = basis[x, y]
    vectors, count = np.empty((1, 1), data.dtype), 1
    vectors[0, 0], choices = 1, np.empty((sites, width), np.int64)
    for n in range(sites - 1, -1, -1):
        left, dim = shapes[n, 1], shapes[n, 2]
        moved, scores = np.empty((count, left * dim), data.dtype), np.empty(count * dim, np.float64)
        gemm(
            vectors[:count],
            matrix_at(data, shapes[n, 0], left * dim, shapes[n, 3]),
            moved,
            B_TRANSPOSED,
        )
        low, high = 0.0, 0.0
        for k in range(count):
            for value in range(dim):
                score = 0.0
                for x in range(left):
                    entry = moved[k, x * dim + value]
                    score = max(score, entry.real * entry.real + entry.imag * entry.imag)
                scores[k * dim + value], high = score, max(high, score)
        # Close in on the score that the beam has room for. What lies between fills it up.
        room = width if n else 1
        for _ in range(_BISECTIONS if n and len(scores) > room else 0):
            middle, above = (low + high) / 2, 0
            for k in range(len(scores)):
                above += scores[k] > middle
            low, high = (middle, high) if above > room else (low, middle)
        low, count = low if n else high, 0
        vectors = np.empty((min(room, len(scores)), left), data.dtype)
        for filling in range(2):
            for k in range(len(scores)):
                if count < room and (low <= scores[k] <= high if filling else scores[k] > high):
                    for x in range(left):
                        vectors[count, x] = moved[k // dim, x * dim + k % dim]
                    choices[n, count], count = k, count + 1
    row = 0
    for n in range(sites):
        row, point[n] = choices[n, row] // shapes[n, 2], choices[n, row] % shapes[n, 2]
    return abs(vectors[0, 0]), exponent
