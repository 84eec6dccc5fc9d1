"""Exact operations on a list of cores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate

import numpy as np

from qttnet.kernels.compiled.packing import packed
from qttnet.kernels.compiled.points import walk
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.threads import quiet_scipy, threads_for

_POINTS_PER_BATCH = 2**11
_SHORT_TRAIN = 200
_FEW_NUMBERS, _SMALL_CORE = 2**14, 2**10


def mirror(cores: Cores) -> Cores:
    """The same train read from the other end, so that sweeps need only one direction."""
    return [backend.permute(c, (c.ndim - 1, *range(1, c.ndim - 1), 0)) for c in reversed(cores)]


def bonds(cores: Cores) -> list[int]:
    return [core.shape[-1] for core in cores[:-1]]


def times_left(matrix: Array, core: Array) -> Array:
    return (matrix @ core.reshape(core.shape[0], -1)).reshape(-1, *core.shape[1:])


def times_right(core: Array, matrix: Array) -> Array:
    return (core.reshape(-1, core.shape[-1]) @ matrix).reshape(*core.shape[:-1], -1)


def trivial_split(matrix: Array) -> tuple[Array, Array]:
    """A product with an identity, which unlike a factorization has a stable derivative."""
    if matrix.shape[0] <= matrix.shape[1]:
        return backend.eye(matrix.shape[0], matrix), matrix
    return matrix, backend.eye(matrix.shape[1], matrix)


def balanced(cores: Cores) -> tuple[Cores, int]:
    """Cores of moderate size, and the power of two that was taken out of them."""
    counts = [core.size if type(core) is np.ndarray else _FEW_NUMBERS for core in cores]
    moderate = [False] * len(cores)
    if sum(counts) < _FEW_NUMBERS:
        # One look at all small cores together spares a call for each.
        sizes = np.maximum.reduceat(abs(np.concatenate(cores, None)), [0, *accumulate(counts[:-1])])
        moderate = ((sizes > 2.0**-20) & (sizes < 2.0**20)).tolist()
    if all(moderate):
        return list(cores), 0
    parts = [(core, 0) if fine else backend.balance(core) for core, fine in zip(cores, moderate)]
    return [core for core, _ in parts], sum(exponent for _, exponent in parts)


def with_exponent(cores: Cores, exponent: int, centre: int = 0) -> Cores:
    """Multiply by 2^exponent: at the centre, or spread out where one core might overflow."""
    cores = list(cores)
    if abs(exponent) < (300 if backend.epsilon(cores[0]) < 1e-10 else 30):
        cores[centre] = backend.times_power_of_two(cores[centre], exponent)
        return cores
    share, extra = divmod(exponent, len(cores))
    return [backend.times_power_of_two(core, share + (n < extra)) for n, core in enumerate(cores)]


def scaled(cores: Cores, factor: Array) -> Cores:
    first, exponent = backend.balance(cores[0])
    return backend.common_type(with_exponent([first * factor, *cores[1:]], exponent))


def zero_like(cores: Cores) -> Cores:
    return [backend.zeros((1, core.shape[1], 1), core) for core in cores]


def side_by_side(terms: Sequence[Cores]) -> Cores:
    """Several trains as one, whose open last bond says which of them is meant."""
    kinds = {(type(core), core.dtype): core for cores in terms for core in cores}
    stacked, like = [], backend.common_type(list(kinds.values()))[0]
    for n, group in enumerate(zip(*terms)):
        heights, dims, widths = zip(*[part.shape for part in group])
        core = backend.zeros((sum(heights) if n else 1, dims[0], sum(widths)), like)
        top = left = 0
        for part, height, width in zip(group, heights, widths):
            core[top : top + height, :, left : left + width] = part
            top, left = top + (height if n else 0), left + width
        stacked.append(core)
    return stacked


def summed(terms: Sequence[Cores]) -> Cores:
    *body, last = side_by_side(terms)
    return [*body, last.sum(2)[:, :, None]]


def real_part(cores: Cores) -> Cores:
    """Real cores of twice the bond: x + iy acts as the matrix [[x, y], [−y, x]]."""
    join = backend.namespace(cores[0]).concatenate
    doubled = [
        join([join([c.real, c.imag], axis=2), join([-c.imag, c.real], axis=2)], axis=0)
        for c in cores
    ]
    doubled[0] = doubled[0][:1]
    doubled[-1] = doubled[-1][:, :, :1]
    return doubled


def difference(a: Cores, b: Cores) -> Cores:
    return summed([a, [-b[0], *b[1:]]])


def inner(a: Cores, b: Cores) -> Array:
    """Σ conj(a) b."""
    overlap, total = None, 0
    (a, first), (b, second) = balanced(a), balanced(b)
    total += first + second
    for pair in zip(a, b):
        x, y = backend.common_type(pair)
        y = y if overlap is None else times_left(overlap, y)
        overlap = backend.dagger(x.reshape(-1, x.shape[2])) @ y.reshape(-1, y.shape[2])
        overlap, exponent = backend.balance(overlap)
        total += exponent
    assert overlap is not None
    return backend.times_power_of_two(overlap[0, 0], total)


def advance_points(vectors: Array, core: Array, values: np.ndarray) -> Array:
    """Row p of ``vectors`` times the matrix that ``core`` holds for ``values[p]``."""
    left, dim, right = core.shape
    # Multiplying for every value wastes work, but sorting the points by value has its own cost.
    if left * dim * right <= 2048 or len(values) * left * right <= 2**19 // dim:
        products = (vectors @ core.reshape(left, -1)).reshape(-1, right)
        return products[backend.convert(np.arange(len(values)) * dim + values, core)]
    result = backend.zeros((len(values), right), core)
    for value in np.unique(values).tolist():
        chosen = backend.convert(np.flatnonzero(values == value), core)
        result[chosen] = vectors[chosen] @ core[:, value]
    return result


def _tabulated(cores: Cores, values: np.ndarray) -> tuple[Array, np.ndarray, int]:
    """The first cores as one table, no longer than the batch; each point's row; how many cores."""
    limit, rows, count = min(values.shape[1], _POINTS_PER_BATCH), values[0].astype(np.int64), 1
    size = cores[0].shape[1]
    while count < len(cores) and size * (dim := cores[count].shape[1]) <= limit:
        size, rows, count = size * dim, rows * dim + values[count], count + 1
    return fuse(cores[:count])[0], rows, count


def _sorted_walk(vectors: np.ndarray, cores: Cores, values: np.ndarray) -> np.ndarray:
    """`advance_points` across many wide cores. The rows stay shuffled, which halves the copying."""
    order = np.arange(len(vectors))
    for core, row in zip(cores, values):
        shuffle = row[order].argsort(kind="stable")
        source, order = vectors.take(shuffle, axis=0), order[shuffle]
        vectors = np.empty((len(order), core.shape[2]), np.result_type(source, core))
        ends = np.bincount(row).cumsum().tolist()
        for value, (start, end) in enumerate(zip([0, *ends], ends)):
            if end > start:
                np.matmul(
                    source[start:end], backend.contiguous(core[:, value]), out=vectors[start:end]
                )
    return vectors[order.argsort()]


def _evaluate_with_exponents(cores: Cores, values: np.ndarray) -> Array:
    """Each point keeps its own power of two apart."""
    cores, shared = balanced(cores)
    vectors = backend.cast(np.ones((values.shape[1], 1)), cores[0])
    exponents = np.full(values.shape[1], shared)

    def times(x: Array, powers: np.ndarray) -> Array:
        first, second = (np.ldexp(1.0, p.clip(-1000, 1000)) for p in (powers // 2, -(-powers // 2)))
        return x * backend.convert(first[:, None], x) * backend.convert(second[:, None], x)

    for core, row in zip(cores, values):
        vectors = advance_points(vectors, core, row)
        powers = np.frexp(abs(backend.to_numpy(vectors)).max(1))[1]
        vectors, exponents = times(vectors, -powers), exponents + powers
    return times(vectors, exponents)[:, 0]


def _evaluate_small(cores: Cores, values: np.ndarray) -> np.ndarray | None:
    if any(type(x) is not np.ndarray or x.size > _SMALL_CORE for x in cores):
        return None
    if (kinds := {core.dtype.char for core in cores}) - {"d", "D"}:
        return None
    data, shapes = packed(cores, complex if "D" in kinds else float)
    result = np.empty(values.shape[1], data.dtype)
    with quiet_scipy(data):
        in_range = walk(data, shapes, np.ascontiguousarray(values, np.int64), result)
    return result if in_range and np.isfinite(result).all() else None


def evaluate(cores: Cores, values: np.ndarray) -> Array:
    """The train at site values of shape (site, point), even if partial products leave the range."""
    if (found := _evaluate_small(cores, values)) is not None:
        return found
    # Only NumPy's own thread tells of an underflow.
    if len(cores) <= _SHORT_TRAIN or (backend.is_numpy(cores[0]) and max(bonds(cores)) <= 32):
        with suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
            return _evaluate_plainly(cores, values)
    starts = range(0, max(values.shape[1], 1), _POINTS_PER_BATCH)
    return backend.namespace(cores[0]).concatenate(
        [_evaluate_with_exponents(cores, values[:, n : n + _POINTS_PER_BATCH]) for n in starts]
    )


def _evaluate_plainly(cores: Cores, values: np.ndarray) -> Array:
    batches = []
    bond = max(core.shape[0] for core in cores)
    wide = bond > 32 and values.shape[1] > 200 and backend.is_numpy(cores[0])
    with threads_for(bond):
        table, rows, done = _tabulated(cores, values)
        for start in range(0, max(values.shape[1], 1), _POINTS_PER_BATCH):
            batch = slice(start, start + _POINTS_PER_BATCH)
            vectors = table[backend.convert(rows[batch], table)]
            if wide:
                vectors = _sorted_walk(vectors, cores[done:], values[done:, batch])
            else:
                for core, row in zip(cores[done:], values[done:, batch]):
                    vectors = advance_points(vectors, core, row)
            batches.append(vectors[:, 0])
    return backend.namespace(cores[0]).concatenate(batches)


def fuse(cores: Cores) -> Array:
    """Neighbouring cores as one."""
    block = cores[0]
    for core in cores[1:]:
        block = times_right(block, core.reshape(core.shape[0], -1))
        block = block.reshape(block.shape[0], -1, core.shape[2])
    return block


def to_vector(cores: Cores) -> Array:
    """All values in chain order. The halves meet in the middle, so nothing outgrows the result."""
    sizes = np.cumsum([math.log2(core.shape[1]) for core in cores])
    middle = min(int(np.searchsorted(sizes, sizes[-1] / 2)) + 1, len(cores) - 1)
    halves = [fuse(cores[:middle]), mirror([fuse(cores[middle:])])[0]] if middle else None
    if halves is None:
        return cores[0].reshape(-1)
    return (halves[0][0] @ halves[1][0].T).reshape(-1)
