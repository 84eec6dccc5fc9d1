"""Interpolating the rows of a matrix when each entry has its own allowed error.

We want ``matrix ≈ W @ matrix[rows]`` within ``allowed``, entry by entry, where ``allowed`` may
span any number of orders and hold zeros. A small residual is not enough. The chosen rows get
errors of their own later, up to their tolerance, and W passes those on. So a row may only lean
on rows that are small wherever it is small:

    |W| @ allowed[rows] ≤ leak · allowed

If ``allowed`` is a column times a row, scaling makes it flat, and LU with full pivoting does it
all. That is the first round. Rows that it fails have *holes*, entries far below that scaling.
Each further round takes the row with the deepest holes, scales the columns by its tolerance, and
serves the rows that are flat in that scaling, from the rows already chosen where it can.
"""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels.linalg.compiled import compiled, compiled_part
from qttnet.kernels.linalg.rrlu import Skeleton

# A pivot this far below its scaled tolerance would make large multipliers.
_SMALLEST_PIVOT = 1 / 64
# An entry this far below its tolerance is left alone, which keeps zeros of W exact.
_NEGLIGIBLE = 1 / 16
# How much smaller than the best pivot one in a row that is already chosen may be.
_REUSE = 32.0
# Once the later rounds have cost this many first rounds, the remaining rows are kept as they are.
_EFFORT = 12
_ZERO_DEPTH = 200.0
# Computed afresh, a residual may be this many times its tolerance by rounding alone.
_ROUNDING_ROOM = 4.0
# In octaves: rows whose depths differ by less than this cannot leak much, even over many bonds.
_SHALLOW = 1.0


@compiled_part
def size_of(x: complex) -> float:
    """Within √2 of the magnitude, and far cheaper."""
    return abs(x.real) + abs(x.imag)


@compiled_part
def _column_weights(allowed: np.ndarray) -> np.ndarray:
    """One over each column's geometric mean, once the rows' are 1. Zeros do not count."""
    height, width = allowed.shape
    weights, counts = np.empty(width, np.float64), np.empty(width, np.float64)
    for j in range(width):
        weights[j] = counts[j] = 0.0
    for i in range(height):
        total = count = 0
        for j in range(width):
            total += np.float64(allowed[i, j]).view(np.int64) >> 52
            count += allowed[i, j] > 0
        mean = total / max(count, 1)
        for j in range(width):
            present = allowed[i, j] > 0
            weights[j] += present * (mean - (np.float64(allowed[i, j]).view(np.int64) >> 52))
            counts[j] += present
    for j in range(width):
        weights[j] = 2.0 ** min(weights[j] / counts[j], 900.0) if counts[j] else 0.0
    return weights


@compiled_part
def _depths(matrix: np.ndarray, allowed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By how many octaves each row's entries lie, on average, below the most accurate ones."""
    height, width = matrix.shape
    depths, least = np.empty(height, np.float64), np.inf
    for i in range(height):
        top, total = 1e-300, 0.0
        for j in range(width):
            top = max(top, allowed[i, j] * weights[j])
        for j in range(width):
            size = np.float64((size_of(matrix[i, j]) + allowed[i, j]) * weights[j] / top)
            # The exponent and the mantissa together are a piecewise linear logarithm.
            total += min(1023 - size.view(np.int64) * 2.0**-52, _ZERO_DEPTH) if weights[j] else 0.0
        depths[i] = total / width
        least = min(least, depths[i])
    for i in range(height):
        depths[i] -= least
    return depths


@compiled_part
def _subtract(rows: np.ndarray, i: int, other: int, factor: complex, bounds: np.ndarray) -> float:
    """Row i −= factor · the other. Returns its largest entry that is still above its bound."""
    worst = 0.0
    for j in range(rows.shape[1]):
        value = rows[i, j] - factor * rows[other, j]
        rows[i, j] = value
        size = size_of(value)
        worst = max(worst, size if size > bounds[i, j] else 0.0)
    return worst


@compiled_part
def _eliminate(
    scaled: np.ndarray, bounds: np.ndarray, bonus: np.ndarray, known: int, room: int
) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
    """The coefficients of all rows on the pivot rows, those, their count, and each row's miss.

    The first ``known`` rows need not be fitted, and at most ``room`` others become pivots.
    """
    height, width = scaled.shape
    residual = np.empty((height, width), scaled.dtype)
    lower = np.empty((height, min(height, width)), scaled.dtype)
    pivots, active = np.empty(lower.shape[1], np.int64), np.empty(height, np.int64)
    worst, rank = np.empty(height, np.float64), 0
    for i in range(height):
        for j in range(width):
            residual[i, j] = scaled[i, j]
        for k in range(len(pivots)):
            lower[i, k] = 0
        worst[i], active[i] = _subtract(residual, i, i, lower[0, 0], bounds), 1
    while rank < len(pivots):
        top, best, needed = np.int64(0), 0.0, False
        for i in range(height):
            if worst[i] > _SMALLEST_PIVOT:
                needed |= i >= known
                if worst[i] * bonus[i] > best and (room > 0 or i < known):
                    top, best = i, worst[i] * bonus[i]
        if not needed or not best:
            break
        column, best = 0, 0.0
        for j in range(width):
            if size_of(residual[top, j]) > max(best, bounds[top, j]):
                column, best = j, size_of(residual[top, j])
        pivots[rank], active[top], worst[top] = top, 0, 0.0
        room -= top >= known
        inverse = 1 / residual[top, column]
        for i in range(height):
            size = size_of(residual[i, column])
            if not active[i] or size <= _NEGLIGIBLE * bounds[i, column]:
                continue
            if worst[i] or size <= best:
                lower[i, rank] = residual[i, column] * inverse
                worst[i] = _subtract(residual, i, top, lower[i, rank], bounds)
        rank += 1
    for i in range(height):
        for k in range(rank - 1, 0, -1):
            factor = lower[i, k]
            if active[i] and factor != 0:
                other = pivots[k]
                for j in range(k):
                    lower[i, j] -= factor * lower[other, j]
    return lower, pivots, rank, worst


@compiled_part
def _fails(
    lower: np.ndarray,
    i: int,
    scaled: np.ndarray,
    bounds: np.ndarray,
    pivots: np.ndarray,
    rank: int,
    leak: float,
) -> bool:
    """Whether row i leaks, or has lost the digits of a hole to cancellation on the way."""
    total, lowest, width = 0.0, np.inf, bounds.shape[1]
    for k in range(rank):
        total += size_of(lower[i, k])
    for j in range(width):
        lowest = min(lowest, bounds[i, j])
    if max(total, 2.0) <= leak * lowest:
        return False
    passed, residual = np.empty(width, np.float64), np.empty(width, scaled.dtype)
    for j in range(width):
        passed[j], residual[j] = 0.0, scaled[i, j]
    for k in range(rank):
        factor, other = lower[i, k], pivots[k]
        size = size_of(factor)
        if size:
            for j in range(width):
                passed[j] += size * bounds[other, j]
                residual[j] -= factor * scaled[other, j]
    failed = False
    for j in range(width):
        failed |= passed[j] > leak * bounds[i, j]
        failed |= size_of(residual[j]) > _ROUNDING_ROOM * bounds[i, j]
    return failed


@compiled_part
def _top(bounds: np.ndarray, i: int, weights: np.ndarray, flatness: float, chosen: bool) -> float:
    """Row i's largest weighted bound. 0 if it fills a hole, or is less flat than asked.

    Also 0 for a ``chosen`` row with a peak of its own, which cannot help: once it is scaled, it
    is next to zero elsewhere.
    """
    high, low, columns, broad = 0.0, np.inf, 0, 0
    for j in range(len(weights)):
        if weights[j]:
            high, low = max(high, bounds[i, j] * weights[j]), min(low, bounds[i, j] * weights[j])
        elif bounds[i, j]:
            return 0.0
    for j in range(len(weights) if chosen else 0):
        columns += weights[j] != 0
        broad += bounds[i, j] * weights[j] >= _SMALLEST_PIVOT * high
    return high if low >= flatness * high and high < np.inf and 5 * broad >= columns else 0.0


@compiled
def cover_rows(
    matrix: np.ndarray, allowed: np.ndarray, leak: float, max_rank: int
) -> tuple[np.ndarray, np.ndarray, int, bool, bool]:
    """W and its rows, the rank up to which both count, whether that was enough, and `graded`."""
    height, width = matrix.shape
    basis = np.empty((height, min(height, max_rank)), matrix.dtype)
    chosen, place = np.empty(basis.shape[1], np.int64), np.empty(height, np.int64)
    waiting, rows = np.empty(height, np.int64), np.empty(height, np.int64)
    scales, bonus = np.empty(height, np.float64), np.empty(height, np.float64)
    weights = _column_weights(allowed)
    depths = _depths(matrix, allowed, weights)
    leader, effort, rank, graded, unfinished = -1, 0, np.int64(0), False, False
    for i in range(height):
        above = False
        for j in range(width):
            above |= size_of(matrix[i, j]) > allowed[i, j]
        for k in range(len(chosen)):
            basis[i, k] = 0
        waiting[i], graded, unfinished = above, graded | (depths[i] > _SHALLOW), unfinished | above
    while unfinished and rank < len(chosen):
        count = known = np.int64(0)
        for n in range(rank + height):
            i, flatness = (chosen[n], 0.0) if n < rank else (n - rank, (leader >= 0) * 8 / leak)
            top = _top(allowed, i, weights, flatness, n < rank) if n < rank or waiting[i] else 0.0
            if top:
                rows[count], scales[count] = i, top
                bonus[count] = _REUSE if n < rank else math.sqrt(1 + min(depths[i], 63.0))
                count, known = count + 1, known + (n < rank)
        if count > known and effort < _EFFORT * (height + 32):
            effort += count
            scaled = np.empty((count, width), matrix.dtype)
            bounds = np.empty((count, width), np.float64)
            for n in range(count):
                i, inverse = rows[n], 1 / scales[n]
                for j in range(width):
                    scaled[n, j] = matrix[i, j] * weights[j] * inverse
                    bounds[n, j] = allowed[i, j] * weights[j] * inverse
            lower, pivots, found, worst = _eliminate(
                scaled, bounds, bonus, known, len(chosen) - rank
            )
            for k in range(found):
                n = pivots[k]
                if n >= known:
                    chosen[rank], place[rows[n]], waiting[rows[n]] = rows[n], rank, 0
                    rank += 1
            for n in range(known, count):
                i = rows[n]
                if waiting[i]:
                    waiting[i] = worst[n] > 0 or _fails(
                        lower, n, scaled, bounds, pivots, found, leak
                    )
                    if leader < 0 or not waiting[i]:
                        for k in range(rank):
                            basis[i, k] = 0
                        for k in range(found):
                            p = pivots[k]
                            basis[i, place[rows[p]]] = lower[n, k] * (scales[n] / scales[p])
        graded |= leader >= 0
        if leader >= 0 and waiting[leader] and rank < len(chosen):
            chosen[rank], waiting[leader], place[leader] = leader, 0, rank
            rank += 1
        leader = -1
        for i in range(height):
            if waiting[i] and (leader < 0 or depths[i] > depths[leader]):
                leader = i
        unfinished = leader >= 0
        for j in range(width):
            weights[j] = 1 / max(allowed[leader, j], 1e-300) if allowed[leader, j] else 0.0
    for k in range(rank):
        for j in range(rank):
            basis[chosen[k], j] = j == k
    if not rank:
        chosen[0], rank = 0, 1
    return basis, chosen, rank, not unfinished, graded


def cover(matrix: np.ndarray, allowed: np.ndarray, leak: float, max_rank: int) -> Skeleton:
    """A row that is within its tolerance of zero becomes exactly zero."""
    matrix, allowed = np.ascontiguousarray(matrix), np.ascontiguousarray(allowed)
    basis, rows, rank, enough, graded = cover_rows(matrix, allowed, leak, max_rank)
    basis, rows = np.ascontiguousarray(basis[:, :rank]), rows[:rank]
    if enough:
        return Skeleton(basis, rows, 0.0, graded)
    excess = (abs(matrix - basis @ matrix[rows]) / (allowed + 1e-300)).max()
    return Skeleton(basis, rows, max(float(excess), 1.0), True)
