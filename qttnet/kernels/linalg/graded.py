"""Interpolating the rows of a matrix when each entry has its own allowed error.

We want ``matrix ≈ W @ matrix[rows]`` within ``allowed``, entry by entry, where ``allowed`` may
span any number of orders and hold zeros. A small residual is not enough. The chosen rows get
errors of their own later, up to their allowance, and W passes those on. So a row may only lean
on rows that are small wherever it is small:

    |W| @ allowed[rows] ≤ leak · allowed

If ``allowed`` is a column times a row, scaling makes it flat, and LU with full pivoting does it
all. That is the first round. Rows that it fails have *holes*, entries far below that scaling.
Each further round takes the row with the deepest holes, scales the columns by its allowance, and
serves the rows that are flat in that scaling, from the rows already chosen where it can.
"""

from __future__ import annotations

import numpy as np

from qttnet.kernels.linalg.compiled import compiled
from qttnet.kernels.linalg.rrlu import Skeleton

# A pivot this far below its scaled allowance would make large multipliers.
_SMALLEST_PIVOT = 1 / 64
# An entry this far below its allowance is left alone, which keeps zeros of W exact.
_NEGLIGIBLE = 1 / 16
# How much smaller than the best pivot one in a row that is already chosen may be.
_REUSE = 32.0
# Once the later rounds have cost this many first rounds, the remaining rows are kept as they are.
_EFFORT = 12
_ZERO_DEPTH = 200
# Computed afresh, a residual may be this many times its allowance by rounding alone.
_ROUNDING_ROOM = 4.0
# In octaves: rows whose depths differ by less than this cannot leak much, even over many bonds.
_SHALLOW = 1.0


@compiled
def _size(x: complex) -> float:
    return abs(x.real) + abs(x.imag)


@compiled
def _column_weights(allowed: np.ndarray) -> np.ndarray:
    """One over each column's geometric mean, once the rows' are 1. Zeros do not count."""
    height, width = allowed.shape
    octaves, weights, counts = allowed.view(np.int64), np.zeros(width), np.zeros(width)
    for i in range(height):
        total = count = 0
        for j in range(width):
            total += octaves[i, j] >> 52
            count += allowed[i, j] > 0
        mean = total / max(count, 1)
        for j in range(width):
            present = allowed[i, j] > 0
            weights[j] += present * (mean - (octaves[i, j] >> 52))
            counts[j] += present
    for j in range(width):
        weights[j] = 2.0 ** min(weights[j] / counts[j], 900) if counts[j] else 0.0
    return weights


@compiled
def _depths(matrix: np.ndarray, allowed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By how many octaves each row's entries lie, on average, below the most accurate ones."""
    height, width = matrix.shape
    depths, sizes = np.zeros(height), np.empty(width)
    octaves = sizes.view(np.int64)
    for i in range(height):
        top = 1e-300
        for j in range(width):
            top = max(top, allowed[i, j] * weights[j])
        for j in range(width):
            sizes[j] = (_size(matrix[i, j]) + allowed[i, j]) * weights[j] / top
        total = 0.0
        for j in range(width):
            # The exponent and the mantissa together are a piecewise linear logarithm.
            total += min(1023 - octaves[j] * 2.0**-52, _ZERO_DEPTH) if weights[j] else 0.0
        depths[i] = total / width
    return depths - depths.min()


@compiled
def _subtract(row: np.ndarray, other: np.ndarray, factor: complex, bounds: np.ndarray) -> float:
    """row −= factor · other. Returns the largest entry that is still above its bound."""
    worst = 0.0
    for j in range(len(row)):
        value = row[j] - factor * other[j]
        row[j] = value
        size = _size(value)
        worst = max(worst, size if size > bounds[j] else 0.0)
    return worst


@compiled
def _eliminate(
    residual: np.ndarray, bounds: np.ndarray, bonus: np.ndarray, known: int, room: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients of all rows on the pivot rows, those rows, and what each row still misses.

    The first ``known`` rows need not be fitted, and at most ``room`` others become pivots.
    """
    height, width = residual.shape
    lower = np.zeros((height, min(height, width)), residual.dtype)
    pivots, active = np.empty(lower.shape[1], np.int64), np.ones(height, np.bool_)
    worst, rank = np.empty(height), 0
    for i in range(height):
        worst[i] = _subtract(residual[i], residual[i], lower[0, 0], bounds[i])
    while rank < len(pivots):
        top, best, needed = 0, 0.0, False
        for i in range(height):
            if worst[i] > _SMALLEST_PIVOT:
                needed |= i >= known
                if worst[i] * bonus[i] > best and (room > 0 or i < known):
                    top, best = i, worst[i] * bonus[i]
        if not needed or not best:
            break
        column, best = 0, 0.0
        for j in range(width):
            if _size(residual[top, j]) > max(best, bounds[top, j]):
                column, best = j, _size(residual[top, j])
        pivots[rank], active[top], worst[top] = top, False, 0.0
        room -= top >= known
        inverse = 1 / residual[top, column]
        for i in range(height):
            size = _size(residual[i, column])
            if not active[i] or size <= _NEGLIGIBLE * bounds[i, column]:
                continue
            if worst[i] or size <= best:
                lower[i, rank] = residual[i, column] * inverse
                worst[i] = _subtract(residual[i], residual[top], lower[i, rank], bounds[i])
        rank += 1
    for i in range(height):
        for k in range(rank - 1, 0, -1):
            factor = lower[i, k]
            if active[i] and factor != 0:
                row, other = lower[i], lower[pivots[k]]
                for j in range(k):
                    row[j] -= factor * other[j]
    return lower, pivots[:rank], worst


@compiled
def _fails(
    coefficients: np.ndarray,
    row: int,
    scaled: np.ndarray,
    bounds: np.ndarray,
    pivots: np.ndarray,
    leak: float,
) -> bool:
    """Whether a row leaks, or has lost the digits of a hole to cancellation on the way."""
    total, lowest, own = 0.0, np.inf, bounds[row]
    for k in range(len(pivots)):
        total += _size(coefficients[k])
    for j in range(len(own)):
        lowest = min(lowest, own[j])
    if max(total, 2.0) <= leak * lowest:
        return False
    passed, residual = np.zeros(len(own)), scaled[row].copy()
    for k in range(len(pivots)):
        size, other, values = _size(coefficients[k]), bounds[pivots[k]], scaled[pivots[k]]
        if size:
            for j in range(len(own)):
                passed[j] += size * other[j]
                residual[j] -= coefficients[k] * values[j]
    failed = False
    for j in range(len(own)):
        failed |= passed[j] > leak * own[j] or _size(residual[j]) > _ROUNDING_ROOM * own[j]
    return failed


@compiled
def _top(bounds: np.ndarray, weights: np.ndarray, flatness: float) -> float:
    """A row's largest weighted bound. 0 if it fills a hole, or is less flat than asked."""
    high, low = 0.0, np.inf
    for j in range(len(bounds)):
        if weights[j]:
            high, low = max(high, bounds[j] * weights[j]), min(low, bounds[j] * weights[j])
        elif bounds[j]:
            return 0.0
    return high if low >= flatness * high and high < np.inf else 0.0


@compiled
def _can_help(bounds: np.ndarray, weights: np.ndarray, top: float) -> bool:
    """A row with a peak of its own is next to zero elsewhere, once it is scaled."""
    broad = 0
    for j in range(len(bounds)):
        broad += bounds[j] * weights[j] >= _SMALLEST_PIVOT * top
    return top > 0 and 5 * broad >= int(np.count_nonzero(weights))


@compiled
def _cover(
    matrix: np.ndarray, allowed: np.ndarray, leak: float, max_rank: int
) -> tuple[np.ndarray, np.ndarray, bool, bool]:
    height, width = matrix.shape
    basis = np.zeros((height, min(height, max_rank)), matrix.dtype)
    chosen, place = np.empty(basis.shape[1], np.int64), np.full(height, -1)
    waiting, rank = np.zeros(height, np.bool_), 0
    for i in range(height):
        for j in range(width):
            waiting[i] |= _size(matrix[i, j]) > allowed[i, j]
    weights = _column_weights(allowed)
    depths = _depths(matrix, allowed, weights)
    rows, scales = np.empty(height, np.int64), np.empty(height)
    leader, effort, graded = -1, 0, depths.max() > _SHALLOW
    while waiting.any() and rank < len(chosen):
        count = 0
        for i in chosen[:rank]:
            rows[count], scales[count] = i, _top(allowed[i], weights, 0.0)
            count += _can_help(allowed[i], weights, scales[count])
        known = count
        for i in range(height):
            if waiting[i]:
                flatness = 0.0 if leader < 0 else 8 / leak
                rows[count], scales[count] = i, _top(allowed[i], weights, flatness)
                count += scales[count] > 0
        if count > known and effort < _EFFORT * (height + 32):
            effort += count
            scaled, bounds = np.empty((count, width), matrix.dtype), np.empty((count, width))
            bonus = np.full(count, _REUSE)
            for n in range(count):
                i, inverse = rows[n], 1 / scales[n]
                for j in range(width):
                    scaled[n, j] = matrix[i, j] * weights[j] * inverse
                    bounds[n, j] = allowed[i, j] * weights[j] * inverse
                if n >= known:
                    bonus[n] = np.sqrt(1 + min(depths[i], 63))
            lower, pivots, worst = _eliminate(
                scaled.copy(), bounds, bonus, known, len(chosen) - rank
            )
            for n in pivots:
                if n >= known:
                    chosen[rank], place[rows[n]], waiting[rows[n]] = rows[n], rank, False
                    rank += 1
            for n in range(known, count):
                i = rows[n]
                if waiting[i]:
                    waiting[i] = worst[n] > 0 or _fails(lower[n], n, scaled, bounds, pivots, leak)
                    if leader < 0 or not waiting[i]:
                        basis[i] = 0
                        for k, p in enumerate(pivots):
                            basis[i, place[rows[p]]] = lower[n, k] * (scales[n] / scales[p])
        graded |= leader >= 0
        if leader >= 0 and waiting[leader] and rank < len(chosen):
            chosen[rank], waiting[leader] = leader, False
            rank += 1
            place[leader] = rank - 1
        leader = int(np.where(waiting, depths, -1.0).argmax())
        for j in range(width):
            weights[j] = 1 / max(allowed[leader, j], 1e-300) if allowed[leader, j] else 0.0
    for k in range(rank):
        basis[chosen[k]] = 0
        basis[chosen[k], k] = 1
    if not rank:
        chosen[0], rank = 0, 1
    return np.ascontiguousarray(basis[:, :rank]), chosen[:rank], not waiting.any(), graded


def cover(matrix: np.ndarray, allowed: np.ndarray, leak: float, max_rank: int) -> Skeleton:
    """A row that is within its allowance of zero becomes exactly zero."""
    matrix, allowed = np.ascontiguousarray(matrix), np.ascontiguousarray(allowed)
    basis, rows, enough, graded = _cover(matrix, allowed, leak, max_rank)
    if enough:
        return Skeleton(basis, rows, 0.0, graded)
    excess = (abs(matrix - basis @ matrix[rows]) / (allowed + 1e-300)).max()
    return Skeleton(basis, rows, max(float(excess), 1.0), True)
