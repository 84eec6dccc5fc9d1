"""The default rounding of a small chain, or of the pointwise product of two, by cross sweeps.

These are the steps of `cross.sweep`, with its allowed errors and its final check, for the one case
that self-consistent loops meet all the time. If the check fails, the general sweep takes over.

Two factors lie side by side in one chain, whose two end bonds have a value for each. A row of
``shapes`` ends with the first factor's part of the right bond. A *state* is a matrix with a row
for each point, and below those as many for its perturbed copy (see `cross.states`).
"""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels.compiled.blas import ADDED, B_TRANSPOSED, PLAIN, gemm
from qttnet.kernels.compiled.packing import matrix_at
from qttnet.kernels.cross.states import NUDGE
from qttnet.kernels.cross.thresholds import (
    FEATURE_DEPTH,
    FEW_COLUMNS,
    LONE_ZEROS,
    MEETING_POINTS,
    NOISE,
    SATURATED,
    SLACK,
    TEST_POINTS,
)
from qttnet.kernels.cross.tolerance import PointwiseTolerance
from qttnet.kernels.linalg.compiled import compiled, compiled_part
from qttnet.kernels.linalg.graded import cover_rows

# The general driver takes over after so many sweeps. Each tries this many points beyond its pivots.
_MAX_SWEEPS, _MARGIN = 3, 12
_LEAK = PointwiseTolerance.leak


@compiled_part
def _below(limit: int, seed: np.ndarray) -> int:
    """A random integer, by Knuth's linear congruence."""
    seed[0] = seed[0] * 6364136223846793005 + 1442695040888963407
    return ((seed[0] >> 33) & 0x7FFFFFFF) % limit


@compiled_part
def _carried(
    state: np.ndarray, core: np.ndarray, dim: int, nudges: np.ndarray, seed: np.ndarray
) -> np.ndarray:
    """The state for each point and each value of the site. ``core`` is [left, (site, right)]."""
    count, (left, width) = len(state) // 2, core.shape
    perturbed, result = (
        np.empty((left, width), core.dtype),
        np.empty((2 * count, width), core.dtype),
    )
    start = _below(len(nudges) - width, seed)
    for x in range(left):
        for y in range(width):
            perturbed[x, y] = core[x, y] * nudges[start + y]
        start = (start + width) % (len(nudges) - width)
    gemm(state[:count], core, result[:count], PLAIN)
    gemm(state[count:], perturbed, result[count:], PLAIN)
    return result.reshape((2 * count * dim, width // dim))


@compiled_part
def _taken(state: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    taken, points = np.empty((2 * count, state.shape[1]), state.dtype), len(state) // 2
    for n in range(2 * count):
        row = rows[n] if n < count else points + rows[n - count]
        for x in range(state.shape[1]):
            taken[n, x] = state[row, x]
    return taken


@compiled_part
def _modulus(x: complex) -> float:
    square = x.real * x.real + x.imag * x.imag
    return math.sqrt(square) if x.imag and 1e-290 < square < 1e290 else abs(x.real) + abs(x.imag)


@compiled_part
def _sizes(state: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At the first points, each component's magnitude, and its copy's drift in nudges."""
    copies, bond = len(state) // 2, state.shape[1]
    sizes, drifts = np.empty((count, bond), np.float64), np.empty((count, bond), np.float64)
    for n in range(count):
        for x in range(bond):
            sizes[n, x] = _modulus(state[n, x])
            drifts[n, x] = _modulus(state[copies + n, x] - state[n, x]) * (1 / NUDGE)
    return sizes, drifts


@compiled_part
def _between(
    near: np.ndarray,
    height: int,
    far: np.ndarray,
    first: int,
    precision: float,
    noise: float,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The values between the first near points and all far ones, and the errors allowed."""
    width, bond = len(far) // 2, near.shape[1]
    (sizes, drifts), (far_sizes, far_drifts) = _sizes(near, height), _sizes(far, width)
    for n in range(height):
        for x in range(bond):
            drifts[n, x] += sizes[n, x]
    values, rounding = (
        np.empty((2 * height, width), near.dtype),
        np.empty((2 * height, width), np.float64),
    )
    for factor in range(1 + (first < bond)):
        part, rows = (
            slice(first * factor, bond if factor else first),
            slice(factor * height, (factor + 1) * height),
        )
        gemm(near[:height, part], far[:width, part], values[rows], B_TRANSPOSED)
        gemm(drifts[:, part], far_sizes[:, part], rounding[rows], B_TRANSPOSED)
        gemm(sizes[:, part], far_drifts[:, part], rounding[rows], B_TRANSPOSED + ADDED)
    for n in range(height):
        for x in range(width if first < bond else 0):
            a, b = values[n, x], values[height + n, x]
            values[n, x] = a * b
            rounding[n, x] = _modulus(a) * rounding[height + n, x] + _modulus(b) * rounding[n, x]
        for x in range(width):
            rounding[n, x] = precision * _modulus(values[n, x]) + noise * rounding[n, x] + floor
    return values[:height], rounding[:height]


@compiled_part
def _cleaned(
    values: np.ndarray, allowed: np.ndarray, width: int, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """`PointwiseTolerance.cleaned` for a copy of the first columns."""
    height, partly = len(values), 0
    block, bounds = np.empty((height, width), values.dtype), np.empty((height, width), np.float64)
    lost = np.empty(height, np.int64)
    for n in range(height):
        count = 0
        for x in range(width):
            block[n, x], bounds[n, x] = values[n, x], allowed[n, x]
            count += _modulus(values[n, x]) <= allowed[n, x]
        lost[n], partly = count, partly + (0 < count < width)
    for n in range(height):
        if lost[n] == width or (lost[n] and partly <= LONE_ZEROS and not floor):
            for x in range(width):
                if _modulus(block[n, x]) <= bounds[n, x]:
                    block[n, x] = 0
                    bounds[n, x] *= lost[n] == width or width <= FEW_COLUMNS
    return block, bounds


@compiled_part
def _listed(
    rows: np.ndarray, count: int, total: int, extra: int, seed: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """These rows, each once, and then up to ``extra`` others below ``total``. Also how many the
    first are, and all.
    """
    listed, places = np.empty(total + TEST_POINTS, np.int64), np.empty(total, np.int64)
    for n in range(total):
        listed[n] = places[n] = n
    distinct = filled = 0
    for n in range(count + extra):
        if filled < total:
            place = places[rows[n]] if n < count else filled + _below(total - filled, seed)
            if place >= filled:
                row, other = listed[place], listed[filled]
                listed[filled], listed[place], places[row], places[other] = (
                    row,
                    other,
                    filled,
                    place,
                )
                filled, distinct = filled + 1, distinct + (n < count)
    return listed, distinct, filled


@compiled_part
def _where_features_meet(
    state: np.ndarray,
    total: int,
    first: int,
    rows: np.ndarray,
    end: int,
    count: int,
    seed: np.ndarray,
) -> None:
    """Append the points that span ``count`` random waves over both factors' directions."""
    bond = state.shape[1]
    tops, waves = np.empty(bond, np.float64), np.empty((total, count), np.float64)
    directions, rates = (
        np.empty((total, 2 * bond), np.float64),
        np.empty((count, 2 * bond), np.float64),
    )
    for x in range(bond):
        tops[x] = 1e-300
        for n in range(total):
            tops[x] = max(tops[x], _modulus(state[n, x]))
    for n in range(total):
        for start, stop in ((0, first), (first, bond)):
            weight = 1e-300
            for x in range(start, stop):
                directions[n, x], directions[n, bond + x] = (
                    state[n, x].real / tops[x],
                    state[n, x].imag / tops[x],
                )
                weight += directions[n, x] ** 2 + directions[n, bond + x] ** 2
            for x in range(start, stop):
                directions[n, x] /= math.sqrt(weight)
                directions[n, bond + x] /= math.sqrt(weight)
    for k in range(count):
        for x in range(2 * bond):
            rates[k, x] = _below(3465, seed) / 1000 - 1.732
    gemm(directions, rates, waves, B_TRANSPOSED)
    for n in range(total):
        for k in range(count):
            # A wave of cubic arcs, which unlike a cosine is computed several at a time.
            turns = (waves[n, k] + k) * (1 / math.tau)
            turns -= np.floor(turns)
            waves[n, k] = turns * (turns - 0.5) * (turns - 1)
    # LU with partial pivoting.
    for k in range(count):
        best = 0
        for n in range(total):
            best = n if abs(waves[n, k]) > abs(waves[best, k]) else best
        rows[end + k], pivot = best, waves[best, k]
        for n in range(total if pivot else 0):
            factor = waves[n, k] / pivot * (n != best)
            for x in range(k + 1, count):
                waves[n, x] -= factor * waves[best, x]
        for x in range(count):
            waves[best, x] = 0.0


@compiled_part
def _mirrored(data: np.ndarray, shapes: np.ndarray, n: int) -> np.ndarray:
    """Core n as [right, (site, left)]."""
    start, left, dim, right = shapes[n, 0], shapes[n, 1], shapes[n, 2], shapes[n, 3]
    core = np.empty((right, dim * left), data.dtype)
    for x in range(left):
        for value in range(dim):
            for y in range(right):
                core[y, value * left + x] = data[start + (x * dim + value) * right + y]
    return core


@compiled_part
def _own_pivots_problem(
    state: np.ndarray, total: int, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """One factor's components at the first points, and their rounding errors."""
    block, bounds = (
        np.empty((total, stop - start), state.dtype),
        np.empty((total, stop - start), np.float64),
    )
    for n in range(total):
        for x in range(start, stop):
            drift = _modulus(state[len(state) // 2 + n, x] - state[n, x]) * (1 / NUDGE)
            block[n, x - start], bounds[n, x - start] = (
                state[n, x],
                NOISE * (_modulus(state[n, x]) + drift),
            )
    return block, bounds


@compiled_part
def _passes(
    result: np.ndarray,
    found: np.ndarray,
    picks: list,
    blocks: list,
    allowed: list,
    noise: float,
    nudges: np.ndarray,
    seed: np.ndarray,
) -> bool:
    """Whether the new cores are right on all rows and columns, with their own rounding errors."""
    far = np.empty((2, 1), result.dtype)
    far[0, 0] = far[1, 0] = 1
    for n in range(len(found) - 2, -1, -1):
        values, bounds = blocks[n], allowed[n]
        (height, width), rank = values.shape, found[n, 3]
        far = _taken(
            _carried(far, _mirrored(result, found, n + 1), found[n + 1, 2], nudges, seed),
            picks[n],
            width,
        )
        basis, (sizes, drifts) = matrix_at(result, found[n, 0], height, rank), _sizes(far, width)
        fitted, rounding = (
            np.empty((height, width), result.dtype),
            np.empty((height, width), np.float64),
        )
        moduli = np.empty((height, rank), np.float64)
        for k in range(rank):
            for x in range(width):
                drifts[x, k] += sizes[x, k]
            for x in range(height):
                moduli[x, k] = _modulus(basis[x, k])
        gemm(basis, far[:width], fitted, B_TRANSPOSED)
        gemm(moduli, drifts, rounding, B_TRANSPOSED)
        wrong = False
        for row in range(height):
            for x in range(width):
                error = _modulus(fitted[row, x] - values[row, x]) + noise * rounding[row, x]
                wrong |= error > SLACK * (bounds[row, x] + 1e-300)
        if wrong:
            return False
    return True


@compiled
def tame(data: np.ndarray, shapes: np.ndarray) -> bool:
    """`scales.tamed`, in place. False if the partial products come near the end of the range."""
    scales = np.empty(1, np.float64)
    scales[0] = 1.0
    for n in range(len(shapes)):
        dim, right = shapes[n, 2], shapes[n, 3]
        core, following = (
            matrix_at(data, shapes[n, 0], shapes[n, 1] * dim, right),
            np.empty(right, np.float64),
        )
        for y in range(right):
            largest = 0.0
            for x in range(len(core)):
                core[x, y] *= scales[x // dim]
                largest = max(largest, _modulus(core[x, y]))
            if largest > 1e280 or 0 < largest < 1e-280:
                return False
            following[y] = math.ldexp(0.5, math.frexp(largest)[1]) if n < len(shapes) - 1 else 1.0
            for x in range(len(core)):
                core[x, y] *= 1 / following[y]
        scales = following
    return True


@compiled
def interpolated(
    data: np.ndarray,
    shapes: np.ndarray,
    nudges: np.ndarray,
    precision: float,
    noise: float,
    floor: float,
    seed: np.ndarray,
    result: np.ndarray,
    found: np.ndarray,
) -> bool:
    """Pack the rounded chain into ``result``, and say whether it has passed the check.

    The last column of ``found`` comes with a cap for each bond. ``seed`` is changed.
    """
    sites, factors = len(shapes), shapes[0, 1]
    start = np.empty((2, factors), data.dtype)
    for x in range(2 * factors):
        start[x // factors, x % factors] = 1
    # For each bond: the states of the far side, which of the candidates those are, and how many
    # the fit may see; the states of the near side; the values, and their allowed errors.
    far, picks, seen = [start] * sites, [seed] * sites, np.empty(sites, np.int64)
    near, blocks, allowed = [start] * sites, [start] * sites, [np.empty((1, 1), np.float64)] * sites
    for sweep in range(_MAX_SWEEPS):
        # Down: the pivots of each factor, of both together, and of the last way up.
        kept, last, seen[-1] = np.int64(1), 0, 1
        for n in range(sites - 1, 0, -1):
            left, dim, first = shapes[n, 1], shapes[n, 2], shapes[n - 1, 4]
            state, total = (
                _carried(far[n], _mirrored(data, shapes, n), dim, nudges, seed),
                kept * dim,
            )
            meeting = min(2 * left, left // 2 + MEETING_POINTS) * (factors > 1 and not sweep)
            rows, count, margin = np.empty(4 * total + 2, np.int64), np.int64(2), 2**30
            # The first and the last point of a cell are where exact zeros and jumps tend to lie.
            rows[0], rows[1] = 0, last * dim + dim - 1
            for problem in range(factors + (sweep > 0) if total > meeting else 0):
                if problem < factors:
                    block, bounds = _own_pivots_problem(
                        state, total, first * problem, left if problem else first
                    )
                    leak, cap = FEATURE_DEPTH, block.shape[1] * 3 // 2 + 4
                else:
                    block, bounds = _between(
                        state, total, near[n - 1], first, precision, noise, floor
                    )
                    leak, cap = _LEAK, found[n - 1, 4]
                _, pivots, rank, enough, _ = cover_rows(block, bounds, leak, cap)
                if not enough and problem < factors:
                    return False
                for k in range(rank):
                    rows[count + k] = pivots[k]
                count, margin = count + rank, rank + _MARGIN if problem == factors else margin
            if 0 < meeting < total:
                _where_features_meet(state, total, first, rows, count, meeting, seed)
                count += meeting
            picks[n - 1], kept, seen[n - 1] = _listed(
                rows,
                count,
                total,
                min(margin, 3 * max(count, total * (total <= meeting)) + _MARGIN),
                seed,
            )
            kept, last = total if total <= meeting else kept, int(total > 1)
            # Half of the test points are random at every site, and the rest at this one.
            points = len(far[n]) // 2
            for k in range(TEST_POINTS):
                onwards = k < TEST_POINTS // 2 and n < sites - 1
                parent = points - TEST_POINTS + k if onwards else _below(points, seed)
                picks[n - 1][seen[n - 1] + k] = parent * dim + _below(dim, seed)
            far[n - 1] = _taken(state, picks[n - 1], seen[n - 1] + TEST_POINTS)
        # Up: the cores.
        state, end, doubtful = start, np.int64(0), False
        for n in range(sites):
            left, dim, right = shapes[n, 1], shapes[n, 2], shapes[n, 3]
            state = _carried(
                state, matrix_at(data, shapes[n, 0], left, dim * right), dim, nudges, seed
            )
            blocks[n], allowed[n] = _between(
                state, len(state) // 2, far[n], shapes[n, 4], precision, noise, floor
            )
            (basis, bounds), rank = _cleaned(blocks[n], allowed[n], seen[n], floor), np.int64(1)
            height = len(basis)
            if n < sites - 1:
                basis, pivots, rank, enough, graded = cover_rows(basis, bounds, _LEAK, found[n, 4])
                if not enough:
                    return False
                doubtful |= graded or (factors > 1 and SATURATED * seen[n] < rank < height)
                tried, _, count = _listed(pivots, rank, height, rank + _MARGIN, seed)
                near[n], state = _taken(state, tried, count), _taken(state, pivots, rank)
            for x in range(height):
                for y in range(rank):
                    result[end + x * rank + y] = basis[x, y]
            found[n, 0], found[n, 1], found[n, 2], found[n, 3] = end, height // dim, dim, rank
            end += height * rank
        # A chain's own pivots span all that it can do. Only a product's values show its valleys.
        if factors == 1 and not doubtful:
            return True
        if (sweep or factors == 1 or not doubtful) and _passes(
            result, found, picks, blocks, allowed, noise, nudges, seed
        ):
            return True
    return False
