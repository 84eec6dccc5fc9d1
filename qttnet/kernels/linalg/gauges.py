"""The two ways to split a matrix off a network, one for each measure of error.

Both write a matrix as ``basis @ rest``. Once every other tensor is such a basis, an error in
the remaining one, the centre, is an error of about the same size in the whole function:

* orthonormal bases make that true of the 2-norm, which ``cutoff`` bounds;
* interpolating bases, which hold the identity on some rows and small numbers on the others,
  make it true of the largest error, which ``tol`` bounds. The centre then holds function values.
"""

from __future__ import annotations

import bisect
from dataclasses import dataclass

import numpy as np

from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array
from qttnet.kernels.linalg.rrlu import Skeleton, skeleton
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Truncation,
    TwoNorm,
)

# Below this relative weight the eigenvalues of a Gram matrix are rounding noise.
GRAM_RESOLUTION = 1e-12
_LARGEST_COEFFICIENT = 1.2
# A discarded singular vector is spread out, so its largest entry is well below its length.
_SINGULAR_VALUE_PER_ENTRY = 3.0
# Once a cap has cost an error at one bond, the others may each add this share of it.
_EVENNESS = 0.1


def interpolating_basis(matrix: Array) -> tuple[Array, list[int]]:
    """W and rows with ``matrix = W @ matrix[rows]`` and no entry of W much above 1."""
    height, width = matrix.shape
    if height <= width:
        return backend.eye(height, matrix), list(range(height))
    basis, rows = backend.lu_basis(matrix)
    for _ in range(width):
        row, column = divmod(int(abs(basis).argmax()), width)
        pivot = basis[row, column]
        if abs(pivot) <= _LARGEST_COEFFICIENT:
            break
        # The exchange step of the maximum-volume algorithm (Goreinov et al., 2010).
        update = basis[row] / pivot
        update[column] -= 1 / pivot
        basis = basis - basis[:, column, None] * update
        rows[column] = row
    return basis, rows


def _weights(values: Array, power: int) -> np.ndarray:
    return np.asarray(values if backend.is_numpy(values) else values.tolist()) ** power


@dataclass
class OrthogonalGauge:
    """``floor`` is the size of rounding noise, and ``lost`` the most the cap has cost."""

    truncation: TwoNorm
    floor: float = 0.0
    lost: float = 0.0

    size = staticmethod(backend.norm)
    split = staticmethod(backend.qr)

    def truncate(self, matrix: Array) -> tuple[Array, Array]:
        if min(matrix.shape) > 14 and (basis := self._gram_basis(matrix)) is not None:
            return basis, backend.dagger(basis) @ matrix
        u, s, vh = backend.svd(matrix)
        noise = self.floor
        if not backend.is_numpy(s):
            noise = max(noise, 4 * backend.epsilon(s) * self.size(s))
        rank, lost = self.truncation.rank(_weights(s, 2), noise**2)
        self.lost = max(self.lost, lost)
        return u[:, :rank], s[:rank, None] * vh[:rank]

    def _gram_basis(self, matrix: Array) -> Array | None:
        """The basis from an eigendecomposition, if it loses enough for that to resolve."""
        cap, cutoff = self.truncation.max_bond, self.truncation.cutoff
        capped = cap is not None and cap < min(matrix.shape)
        if not backend.is_numpy(matrix) or not (capped or cutoff >= GRAM_RESOLUTION):
            return None
        wide = matrix.shape[0] <= matrix.shape[1]
        adjoint = backend.dagger(matrix)
        weights, vectors = np.linalg.eigh(matrix @ adjoint if wide else adjoint @ matrix)
        rank, lost = self.truncation.rank(np.maximum(weights[::-1], 0), self.floor**2)
        if max(lost, cutoff) < GRAM_RESOLUTION:
            return None
        self.lost = max(self.lost, lost)
        kept = np.ascontiguousarray(vectors[:, : -rank - 1 : -1])
        return kept if wide else backend.qr(matrix @ kept)[0]


@dataclass
class InterpolatingGauge:
    """``peak`` is the function's largest value, as far as it has been seen."""

    truncation: Truncation
    floor: float = 0.0
    lost: float = 0.0
    peak: float = 0.0

    size = staticmethod(backend.largest)

    @staticmethod
    def split(matrix: Array) -> tuple[Array, Array]:
        basis, rows = interpolating_basis(matrix)
        return basis, matrix[rows]

    def truncate(self, matrix: Array) -> tuple[Array, Array]:
        self.peak = max(self.peak, backend.largest(matrix))
        u, s, vh = backend.svd(matrix)
        noise = 8 * backend.epsilon(matrix) * backend.to_float(s[0])
        share = max(self.truncation.amplitude, _EVENNESS * self.lost)
        allowed = max(share * self.peak, self.floor, noise)

        def error(rank: int) -> float:
            return backend.largest((u[:, rank:] * s[rank:]) @ vh[rank:]) if rank < len(s) else 0.0

        # The largest entry of the remainder lies between its root mean square and its 2-norm.
        weights = _weights(s, 2)
        entries = matrix.shape[0] * matrix.shape[1]
        low = max(int((weights > allowed**2 * entries).sum()), 1)
        high = max(int((weights > allowed**2).sum()), 1)
        rank = low + bisect.bisect_left(range(low, high), True, key=lambda r: error(r) <= allowed)
        if self.truncation.max_bond is not None and rank > self.truncation.max_bond:
            rank = self.truncation.max_bond
            self.lost = max(self.lost, error(rank) / self.peak)
        # Not u itself: rows that are tiny in the matrix must stay tiny, with their own digits.
        kept = matrix @ backend.dagger(vh[:rank])
        basis, rows = interpolating_basis(kept)
        return basis, kept[rows] @ vh[:rank]


Gauge = OrthogonalGauge | InterpolatingGauge


def gauge_for(truncation: Truncation) -> Gauge:
    """A fresh gauge in which a local truncation has the error that this accuracy bounds."""
    if isinstance(truncation, LargestError):
        return InterpolatingGauge(truncation)
    return OrthogonalGauge(truncation.by_a_norm())


def _leading_directions(matrix: np.ndarray, cut: float, most: int) -> tuple[np.ndarray, float]:
    """Right singular vectors of the values above ``cut``, and the next value, faster than an SVD.

    A Gram matrix resolves six orders of magnitude, so what lies below them gets one of its own.
    """
    wide = matrix.shape[0] <= matrix.shape[1]
    rest = matrix if wide else backend.dagger(matrix)
    frame, found = np.eye(len(rest), dtype=rest.dtype), list[np.ndarray]()
    while True:
        weights, vectors = np.linalg.eigh(rest @ backend.dagger(rest))
        sizes, vectors = np.sqrt(weights[::-1].clip(0)), vectors[:, ::-1].copy()
        resolved = GRAM_RESOLUTION**0.5 * sizes[0]
        count = min(max(int((sizes > max(cut, resolved)).sum()), not found), most)
        rest = backend.dagger(vectors) @ rest
        frame = frame if wide else frame @ vectors
        found.append(backend.dagger(rest[:count]) / sizes[:count] if wide else frame[:, :count])
        following, most = sizes[count:].max(initial=0.0), most - count
        if resolved <= max(cut, following) or count == len(rest):
            return np.hstack(found), following if following > cut else 0.0
        rest, frame = rest[count:], frame[:, count:]


def spectral_skeleton(matrix: np.ndarray, allowed: float, max_rank: int) -> Skeleton:
    """`rrlu.skeleton` through singular vectors, which average over all columns.

    Pivots magnify whatever noise they reach into. This costs more, and leaves a third of the error.
    """
    if (peak := backend.largest(matrix)) <= allowed:
        return skeleton(matrix, allowed, max_rank)
    matrix, cut = matrix / peak, _SINGULAR_VALUE_PER_ENTRY * allowed / peak
    cut = max(cut, _SINGULAR_VALUE_PER_ENTRY * backend.epsilon(matrix) * backend.norm(matrix))
    directions, following = _leading_directions(matrix, cut, max_rank)
    # A change of the columns leaves tiny rows tiny, with their own digits.
    basis, rows = interpolating_basis(matrix @ directions)
    return Skeleton(basis, np.array(rows), following / cut)
