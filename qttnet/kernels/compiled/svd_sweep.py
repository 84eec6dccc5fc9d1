"""Rounding in the 2-norm (Oseledets, 2011), of a train or of a product that is never formed.

The first sweep makes the cores orthonormal, and the second truncates them. Columns that depend on
the others to within rounding errors are left out in the first already, so it never holds a
product's full bond. See `products.pairs` for the indices.
"""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels.compiled.blas import (
    A_TRANSPOSED,
    ADDED,
    B_ADJOINT,
    B_TRANSPOSED,
    PLAIN,
    gemm,
    orthogonalize,
    project_out,
    svd,
)
from qttnet.kernels.compiled.packing import matrix_at, rescale
from qttnet.kernels.linalg.compiled import compiled, compiled_part

_SMALLEST_WEIGHT = 1e-260


@compiled_part
def _weight(vectors: np.ndarray, n: int) -> float:
    weight = 0.0
    for x in range(vectors.shape[1]):
        weight += vectors[n, x].real * vectors[n, x].real + vectors[n, x].imag * vectors[n, x].imag
    return weight


@compiled_part
def _pivoted_qr(
    vectors: np.ndarray, scales: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """vectors[n] ≈ Σ_k r[k, n] q[k], with k below the rank and orthonormal q[k]. By Gram-Schmidt.

    At most ``share`` of the weight is left out, in which vector n counts ``scales[n]`` times. A
    negative scale makes it count as much as any other, and the rank is 0 if it is then too small
    to be squared. This destroys both arrays.
    """
    count, length = vectors.shape
    most, rank, allowed = min(count, length), np.int64(0), 0.0
    q, r = np.empty((most, length), vectors.dtype), np.empty((most, count), vectors.dtype)
    weights, measured, work = (
        np.empty(count, np.float64),
        np.empty(count, np.float64),
        np.empty(length, vectors.dtype),
    )
    for n in range(count):
        weights[n] = measured[n] = _weight(vectors, n)
        for x in range(length if weights[n] < _SMALLEST_WEIGHT and scales[n] < 0 else 0):
            if vectors[n, x] != 0:
                return q, r, 0
        if scales[n] < 0:
            scales[n] = 1 / weights[n] if weights[n] else 0.0
        allowed, r[0, n] = allowed + share * weights[n] * scales[n], 0
    for x in range(length):
        q[0, x] = x == 0
    while rank < most:
        best, left, largest = np.int64(0), 0.0, 0.0
        for n in range(count):
            left += weights[n] * scales[n]
            if weights[n] * scales[n] > largest:
                best, largest = n, weights[n] * scales[n]
        if left <= allowed:
            break
        # Twice is enough for orthogonality (Giraud et al., 2005), unless little is left.
        orthogonalize(vectors[best], q, rank, work)
        for k in range(rank):
            r[k, best] += work[k]
        before, weights[best] = weights[best], _weight(vectors, best)
        if weights[best] <= 0.25 * before:
            continue
        inverse = 1 / math.sqrt(weights[best])
        for x in range(length):
            q[rank, x] = vectors[best, x] * inverse
        project_out(vectors, q, r, rank, work)
        for n in range(count):
            weights[n] -= r[rank, n].real * r[rank, n].real + r[rank, n].imag * r[rank, n].imag
            # A difference of weights loses its digits, as in LAPACK's geqp3.
            if weights[n] < 1e-10 * measured[n]:
                weights[n] = measured[n] = _weight(vectors, n)
        scales[best], rank = 0.0, rank + 1
    return q, r, max(rank, 1)


@compiled
def right_weights(data: np.ndarray, shapes: np.ndarray, weights: np.ndarray) -> None:
    """Row n gets the squared norms of the functions right of bond n, up to a common factor."""
    gram = np.empty((1, 1), data.dtype)
    gram[0, 0] = 1
    for n in range(len(shapes) - 1, 0, -1):
        left, dim, right = shapes[n, 1], shapes[n, 2] * shapes[n, 3] * shapes[n, 4], shapes[n, 5]
        half = np.empty((left * dim, right), data.dtype)
        gemm(matrix_at(data, shapes[n, 0], left * dim, right), gram, half, PLAIN)
        core, gram = (
            matrix_at(data, shapes[n, 0], left, dim * right),
            np.empty((left, left), data.dtype),
        )
        gemm(half.reshape((left, dim * right)), core, gram, B_ADJOINT)
        rescale(gram)
        for x in range(left):
            weights[n - 1, x] = abs(gram[x, x].real)


@compiled
def orthogonalized(
    a: np.ndarray,
    a_shapes: np.ndarray,
    b: np.ndarray,
    b_shapes: np.ndarray,
    weights: np.ndarray,
    share: float,
    data: np.ndarray,
    shapes: np.ndarray,
) -> tuple[int, bool]:
    """Pack the product into ``data`` as orthonormal cores and a last one, and return the power of
    two that was taken out, and whether all numbers were large enough to be squared.

    A site at which every digit is summed gets a core of dimension 1.

    Operands' cores are [left, p, i, c, right]. The last right bond may be open. Each bond may
    lose ``share`` of its weight: by the operands' `right_weights`, or else of each column's.
    """
    # The environment is [a, k, b].
    environment, k, end, exponent = np.empty((1, 1), a.dtype), np.int64(1), np.int64(0), 0
    environment[0, 0] = 1
    for n in range(len(shapes)):
        al, p, i, c, ar = (
            a_shapes[n, 1],
            a_shapes[n, 2],
            a_shapes[n, 3],
            a_shapes[n, 4],
            a_shapes[n, 5],
        )
        bl, j, br = b_shapes[n, 1], b_shapes[n, 3], b_shapes[n, 5]
        first, second = (
            matrix_at(a, a_shapes[n, 0], al, p * i * c * ar),
            matrix_at(b, b_shapes[n, 0], bl, p * j * c * br),
        )
        exponent += rescale(first) + rescale(second)
        dim = p * i * j
        half, whole = np.empty((al * k, br), a.dtype), np.empty((i * ar, k * br), a.dtype)
        vectors, wide = np.empty((ar * br, k * dim), a.dtype), half.reshape((al, k * br))
        for pj in range(p * j):
            for s in range(c):
                gemm(environment, second[:, (pj * c + s) * br :][:, :br], half, PLAIN)
                for u in range(i):
                    core = first[:, ((pj // j * i + u) * c + s) * ar :][:, :ar]
                    gemm(core, wide, whole[u * ar : (u + 1) * ar], A_TRANSPOSED + ADDED * (s > 0))
            for u in range(i):
                value = (pj // j * i + u) * j + pj % j
                for x in range(ar):
                    for row in range(k):
                        for y in range(br):
                            vectors[x * br + y, row * dim + value] = whole[u * ar + x, row * br + y]
        exponent += rescale(vectors)
        q, r, rank = vectors, vectors, ar * br
        if n < len(shapes) - 1:
            scales = np.empty(ar * br, np.float64)
            for x in range(ar * br):
                scales[x] = weights[0, n, x // br] * weights[1, n, x % br] if weights.size else -1.0
            q, r, rank = _pivoted_qr(vectors, scales, share)
            if not rank:
                return 0, False
            environment = np.empty((ar * rank, br), a.dtype)
            for x in range(ar):
                for row in range(rank):
                    for y in range(br):
                        environment[x * rank + row, y] = r[row, x * br + y]
        for row in range(k * dim):
            for x in range(rank):
                data[end + row * rank + x] = q[x, row]
        shapes[n, 0], shapes[n, 1], shapes[n, 2], shapes[n, 3] = end, k, dim, rank
        end, k = end + k * dim * rank, rank
    return exponent, True


@compiled
def truncate(
    data: np.ndarray,
    shapes: np.ndarray,
    cutoff: float,
    floor: float,
    least: int,
    cap: int,
    optimal: bool,
) -> float:
    """Truncate what `orthogonalized` left, in place, and move the centre to the first core.

    Each bond drops at most the share ``cutoff`` of the weight, or the weight ``floor``. Without
    ``optimal`` that goes by pivots, which is faster, and may keep a bond value or two more than
    singular values do. Returns the largest share that the cap cost, or −1 if LAPACK failed.
    """
    lost, end = 0.0, shapes[-1, 0] + shapes[-1, 1] * shapes[-1, 2] * shapes[-1, 3]
    centre = matrix_at(data, shapes[-1, 0], shapes[-1, 1], shapes[-1, 2] * shapes[-1, 3])
    for n in range(len(shapes) - 1, -1, -1):
        height, width = centre.shape
        weight, rest, basis, rank, scales = (
            0.0,
            centre,
            centre,
            height,
            np.empty(height, np.float64),
        )
        for x in range(height):
            weight, scales[x] = weight + _weight(centre, x), 1.0
        # Behind a site without values lies the bond that has just been truncated.
        allowed = max(cutoff * weight, floor) if shapes[n, 2] > 1 else 0.0
        if n and optimal:
            rest, s, basis, found = svd(centre)
            if not found:
                return -1.0
            rank, dropped = len(s), 0.0
            while rank > cap or (rank > least and dropped + s[rank - 1] ** 2 <= allowed):
                rank, dropped = rank - 1, dropped + s[rank - 1] ** 2
            lost = max(lost, dropped / weight if dropped > allowed else 0.0)
            for x in range(height):
                for y in range(rank):
                    rest[x, y] *= s[y]
        elif n:
            basis, rest, rank = _pivoted_qr(centre, scales, allowed / weight)
        end -= rank * width
        for x in range(rank - 1, -1, -1):
            for y in range(width - 1, -1, -1):
                data[end + x * width + y] = basis[x, y]
        shapes[n, 0], shapes[n, 1] = end, rank
        if n:
            left, dim = shapes[n - 1, 1], shapes[n - 1, 2]
            moved = np.empty((left * dim, rank), data.dtype)
            gemm(
                matrix_at(data, shapes[n - 1, 0], left * dim, height),
                rest,
                moved,
                PLAIN if optimal else B_TRANSPOSED,
            )
            centre, shapes[n - 1, 3] = moved.reshape((left, dim * rank)), rank
    return lost
