"""The tensor-train SVD of a dense array, in passes over cache-sized blocks.

A pass takes several sites at once, as a short and very wide matrix A. Only A A† matters for
their bases, so a square factor L with L L† = A A† is gathered block by block and decomposed in
place of A. Projecting A on the result leaves a much smaller array for the next pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import GRAM_RESOLUTION, OrthogonalGauge
from qttnet.kernels.linalg.truncation import (
    Pointwise,
    Truncation,
    TwoNorm,
)
from qttnet.kernels.rounding.driver import keeps_everything, round_cores
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_BLOCK_ENTRIES = 2**20
_ROWS_PER_PASS = 256
_DIRECT_ENTRIES = 2**15

Blocks = Callable[[], Iterator[Array]]


def _blocks(tensor: Array, row_dims: int, exponent: int) -> Blocks:
    """The matrix whose rows are the first ``row_dims`` dimensions, in blocks of columns."""
    rows, end = math.prod(tensor.shape[:row_dims]), row_dims
    while end < tensor.ndim and math.prod(tensor.shape[end + 1 :]) >= max(
        _BLOCK_ENTRIES // rows, 2 * rows
    ):
        end += 1
    outer = tuple(tensor.shape[row_dims:end])

    def generate() -> Iterator[Array]:
        for index in progress(np.ndindex(outer), "compressing", math.prod(outer)):
            block = backend.floating(tensor[(slice(None),) * row_dims + index].reshape(rows, -1))
            yield backend.times_power_of_two(backend.contiguous(block), -exponent)

    return generate


def _gram(blocks: Iterator[Array]) -> Array:
    return sum(block @ backend.dagger(block) for block in blocks)


def _square_factor(blocks: Blocks, precise: bool) -> Array:
    gram = _gram(blocks())
    xp = backend.namespace(gram)
    weights, vectors = xp.linalg.eigh(gram)
    if not precise:
        return vectors * (weights * (weights > 0)) ** 0.5
    # One Gram matrix resolves half the digits. In its eigenbasis the rows are graded by size,
    # so a second one, scaled to a unit diagonal, resolves the other half.
    rotation = backend.dagger(vectors)
    gram = _gram(rotation @ block for block in blocks())
    sizes = abs(gram.diagonal()) ** 0.5
    sizes = sizes + backend.epsilon(gram) ** 2 * backend.largest(sizes)
    weights, inner = xp.linalg.eigh(gram / sizes / sizes[:, None])
    return (vectors * sizes) @ (inner * (weights * (weights > 0)) ** 0.5)


def split_wide(matrix: Array, gauge: OrthogonalGauge) -> tuple[Array, Array]:
    """``gauge.truncate``, without the long singular vectors of a wide matrix."""
    if matrix.shape[1] <= 1.2 * matrix.shape[0] or (
        gauge.truncation.cutoff >= GRAM_RESOLUTION and len(matrix) > 32
    ):
        return gauge.truncate(matrix)
    basis = gauge.truncate(backend.triangle(matrix.T).T)[0]
    return basis, backend.dagger(basis) @ matrix


def _peel(matrix: Array, bond: int, dims: Sequence[int], gauge: OrthogonalGauge) -> tuple:
    """Split cores of the given dimensions off the rows of a matrix."""
    cores = []
    for dim in dims:
        basis, matrix = split_wide(matrix.reshape(bond * dim, -1), gauge)
        cores.append(basis.reshape(bond, dim, -1))
        bond = basis.shape[1]
    return cores, matrix


def _uncompressed(vector: Array, dims: list[int]) -> Cores:
    """The data in the middle core, between identities."""
    middle = len(dims) // 2
    cores = []
    for n, dim in enumerate(dims):
        before, after = math.prod(dims[:n]), math.prod(dims[n + 1 :])
        if n == middle:
            cores.append(vector.reshape(before, dim, after))
        else:
            bond = before if n < middle else after
            shape = (bond, dim, -1) if n < middle else (-1, dim, bond)
            cores.append(backend.eye(bond * dim, vector).reshape(shape))
    return cores


def _decompose(
    tensor: Array, sites: list[list[int]], exponent: int, gauge: OrthogonalGauge
) -> Cores:
    radices = tuple(tensor.shape)
    dims = [math.prod(radices[digit] for digit in site) for site in sites]
    waiting, tensor = list(range(len(radices))), tensor[None]
    cores: Cores = []
    while True:
        bond, done, entries = tensor.shape[0], len(cores), math.prod(tensor.shape)
        count = 1
        while done + count < len(dims) and (
            bond * math.prod(dims[done : done + count + 1]) <= max(_ROWS_PER_PASS, 4 * bond)
        ):
            count += 1
        rows = bond * math.prod(dims[done : done + count])
        if direct := entries <= max(_DIRECT_ENTRIES, 2 * rows * rows):
            count = len(dims) - done
        front = [digit for site in sites[done : done + count] for digit in site]
        rest = [digit for digit in waiting if digit not in front]
        tensor = backend.permute(tensor, [0, *(1 + waiting.index(d) for d in front + rest)])
        if direct:
            require_memory(64 * entries, "compressing this array", "raise cutoff or set max_bond")
            matrix = backend.times_power_of_two(backend.floating(tensor.reshape(-1)), -exponent)
            peeled, last = _peel(matrix, bond, dims[done:-1], gauge)
            return [*cores, *peeled, last.reshape(-1, dims[-1], 1) * 1]
        blocks = _blocks(tensor, 1 + len(front), exponent)
        precise = gauge.truncation.cutoff < 1e4 * backend.epsilon(backend.floating(tensor[..., :0]))
        peeled, _ = _peel(_square_factor(blocks, precise), bond, dims[done : done + count], gauge)
        cores += peeled
        tensor = _project(blocks, exact.fuse(peeled).reshape(rows, -1), entries // rows)
        tensor, waiting, exponent = tensor.reshape(-1, *(radices[d] for d in rest)), rest, 0


def _project(blocks: Blocks, basis: Array, columns: int) -> Array:
    require_memory(
        basis.shape[1] * columns * basis.itemsize,
        f"compressing this array, which still has bond {basis.shape[1]},",
        "raise cutoff or set max_bond",
    )
    projected, start = backend.zeros((basis.shape[1], columns), basis), 0
    for block in blocks():
        projected[:, start : start + block.shape[1]] = backend.dagger(basis) @ block
        start += block.shape[1]
    return projected


def tt_svd(tensor: Array, sites: list[list[int]], peak: float, truncation: Truncation) -> Cores:
    """``sites`` lists the tensor's dimensions on each site; ``peak`` is its largest magnitude."""
    dims = [math.prod(tensor.shape[digit] for digit in site) for site in sites]
    if keeps_everything([tensor], truncation):
        order = [digit for site in sites for digit in site]
        return _uncompressed(backend.permute(tensor, order).reshape(-1), dims)
    if peak == 0:
        return [backend.zeros((1, dim, 1), backend.floating(tensor[..., :0])) for dim in dims]
    exponent = math.frexp(peak)[1] if not 1e-6 < peak < 1e6 else 0
    if isinstance(truncation, TwoNorm | Pointwise):
        gauge = OrthogonalGauge(truncation.by_a_norm())
        cores = _decompose(tensor, sites, exponent, gauge)
        truncation.report(gauge.lost)
        return exact.with_exponent(cores, exponent, centre=-1)
    # A 2-norm bounds every entry, so this first stage uses a known, small share of tol.
    share = 0.1 * truncation.tol * math.ldexp(peak, -exponent) / math.sqrt(len(sites))
    gauge = OrthogonalGauge(TwoNorm(1e-30), share)
    cores = round_cores(_decompose(tensor, sites, exponent, gauge), truncation.tighter(1.12))
    return exact.with_exponent(cores, exponent)
