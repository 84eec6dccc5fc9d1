"""The compiled sweeps as other kernels call them. Each gives None for work that is not its own.

That is work on other libraries' arrays, on large cores, and the rare case in which the sweep
cannot vouch for its result. The general route then does the same.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.compiled import peak, svd_sweep
from qttnet.kernels.compiled.packing import packed, unpacked
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.threads import quiet_scipy
from qttnet.kernels.linalg.truncation import DEFAULT_CUTOFF, TwoNorm

# Beyond these bonds, LAPACK's blocked routines and large matrix products repay Python's overhead.
ROUNDED_BOND, _PRODUCT_BOND = 48, 160
_LARGEST_SITE = 16
# The squared relative error to which a column counts as dependent. The first is what a QR
# factorization commits anyway, and the second lies below the error of a Fourier operator.
_ROUNDING, _TRANSFORM_ERROR = 1e-31, 2e-26
_ONE = np.ones(1)


def dtype_for(arrays: Sequence[Any], dims: Sequence[int]) -> Any:
    """The type to compute in, or None if these arrays are not for compiled code."""
    if max(dims) > _LARGEST_SITE or any(type(x) is not np.ndarray for x in arrays):
        return None
    kinds = {x.dtype.char for x in arrays}
    return None if kinds - {"d", "D"} else complex if "D" in kinds else float


def one_thread(data: np.ndarray) -> AbstractContextManager[Any]:
    """For a sweep over so many numbers, of which one matrix has a small part."""
    return quiet_scipy(data[: len(data) // 64])


def room_for(dims: Sequence[int], bonds: Sequence[int], dtype: Any) -> np.ndarray:
    """An empty array for packed cores of up to these right bonds."""
    return np.empty(sum(a * dim * b for a, dim, b in zip([1, *bonds], dims, bonds)), dtype)


def _orthogonalized(
    a: tuple[np.ndarray, np.ndarray], b: tuple[np.ndarray, np.ndarray], weighted: bool
) -> tuple[np.ndarray, np.ndarray, int] | None:
    """For packed operands [left, p, i, c, right], which are changed."""
    if not math.isfinite(abs(a[0].sum() + b[0].sum())):
        return None
    first, second = a[1].T, b[1].T
    dims, bonds = (first[2] * first[3] * second[3]).tolist(), (first[5] * second[5]).tolist()
    data, shapes = room_for(dims, bonds, a[0].dtype), np.empty((len(dims), 4), np.int64)
    weights = np.empty((2, len(dims), max(bonds) * weighted))
    with one_thread(data):
        for operand, row in zip((a, b) if weighted else (), weights):
            svd_sweep.right_weights(*operand, row)
        share = _TRANSFORM_ERROR if weighted else _ROUNDING
        exponent, safe = svd_sweep.orthogonalized(*a, *b, weights, share, data, shapes)
    return (data, shapes, exponent) if safe else None


def _orthogonalized_train(cores: Cores) -> tuple[np.ndarray, np.ndarray, int] | None:
    dtype = dtype_for(cores, [core.shape[1] for core in cores])
    if dtype is None or max(core.shape[2] for core in cores) > ROUNDED_BOND:
        return None
    data, own = packed(cores, dtype)
    shapes, ones = np.ones((2, len(cores), 6), np.int64)
    shapes[:, [0, 1, 3, 5]], ones[:, 0] = own, 0
    return _orthogonalized((data, shapes), (_ONE.astype(dtype), ones), False)


def _last_core(data: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    start, left, dim, right = shapes[-1].tolist()
    return data[start : start + left * dim * right].reshape(left * dim, right)


def _truncated(
    data: np.ndarray, shapes: np.ndarray, exponent: int, truncation: TwoNorm, floor: float
) -> Cores | None:
    if np.linalg.norm(_last_core(data, shapes)) <= 2 * floor:
        return [np.zeros((1, dim, 1), data.dtype) for dim in shapes[:, 2].tolist()]
    # Only a transform's own default need not have the very bonds that ITensor would find.
    optimal = not (truncation.transformed and truncation.is_lossless)
    optimal |= truncation.cutoff > DEFAULT_CUTOFF
    least, cap = truncation.min_bond, truncation.max_bond or 2**30
    with one_thread(data):
        lost = svd_sweep.truncate(
            data, shapes, float(truncation.cutoff), floor**2, int(least), int(cap), optimal
        )
    if lost < 0:
        return None
    truncation.report(lost)
    return exact.with_exponent(unpacked(data, shapes), exponent)


def norm(cores: Cores) -> float | None:
    """The 2-norm, by orthogonalization."""
    if (found := _orthogonalized_train(cores)) is None or abs(found[2]) > 900:
        return None
    return math.ldexp(np.linalg.norm(_last_core(*found[:2])), found[2])


def rounded_in_norm(cores: Cores, truncation: TwoNorm) -> Cores | None:
    """A train, or the sum of those that its open last bond tells apart, orthonormal from the right.

    What cancels in such a sum down to rounding noise is dropped.
    """
    if (found := _orthogonalized_train(cores)) is None:
        return None
    (data, shapes, exponent), floor = found, 0.0
    if (last := _last_core(data, shapes)).shape[1] > 1:
        floor = 2.0**-52 * (2 + math.sqrt(len(cores))) * float(np.linalg.norm(last))
        last.reshape(-1)[: len(last)], shapes[-1, 3] = last.sum(1), 1
    return _truncated(data, shapes, exponent, truncation, floor)


def product_in_norm(a: Cores, b: Cores, emits: Sequence[bool], truncation: TwoNorm) -> Cores | None:
    """The exact product of cores [left, p, i, c, right], rounded, on the sites that emit."""
    dtype = dtype_for([*a, *b], [x.shape[1] * x.shape[2] * y.shape[2] for x, y in zip(a, b)])
    if dtype is None or max(x.shape[4] * y.shape[4] for x, y in zip(a, b)) > _PRODUCT_BOND:
        return None
    # Norms tell what matters in a unitary map, but not in a product, whose factors may not meet.
    weighted = bool(truncation.transformed) and truncation.cutoff >= DEFAULT_CUTOFF
    found = _orthogonalized(packed(a, dtype), packed(b, dtype), weighted)
    if found is None or (cores := _truncated(*found, truncation, 0.0)) is None:
        return None
    for n in range(len(cores) - 1, -1, -1):
        if not emits[n] and n:
            cores[n - 1 : n + 1] = [exact.times_right(cores[n - 1], cores[n][:, 0])]
    return cores if emits[0] else [exact.times_left(cores[0][:, 0], cores[1]), *cores[2:]]


def find_peak(cores: Cores, width: int) -> tuple[float, np.ndarray] | None:
    """The largest magnitude that a beam of this width finds, and its site values."""
    dtype = dtype_for(cores, [core.shape[1] for core in cores])
    if dtype is None or max(core.shape[2] for core in cores) > ROUNDED_BOND:
        return None
    (data, shapes), point = packed(cores, dtype), np.empty(len(cores), np.int64)
    if not math.isfinite(abs(data.sum())):
        return None
    with one_thread(data):
        value, exponent = peak.search(data, shapes, width, point)
    return (math.ldexp(value, exponent), point) if value > 1e-100 and abs(exponent) < 900 else None
