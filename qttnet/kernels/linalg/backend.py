"""Array operations, through autoray, that keep an array's library, dtype and device."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache
from typing import Any

import autoray as ar
import numpy as np
import scipy.linalg

from qttnet.kernels.linalg.threads import quiet_scipy
from qttnet.support.errors import QTTError

Array = Any
Cores = list[Array]

_NUMPY_TYPES = (np.ndarray, np.generic)
_SAFE_NORMS = (2.0**-20, 2.0**20)


def is_numpy(x: Array) -> bool:
    """Whether ``x`` is a NumPy array or scalar."""
    return isinstance(x, _NUMPY_TYPES)


def namespace(x: Array) -> Any:
    """NumPy's functions for the library of ``x``."""
    return np if is_numpy(x) else ar.get_namespace(x)


def is_complex(x: Array) -> bool:
    """Whether its type is complex, whatever its values."""
    return "complex" in str(x.dtype) if not is_numpy(x) else x.dtype.kind == "c"


def epsilon(x: Array) -> float:
    """The spacing of its type's numbers at 1."""
    if is_numpy(x):
        return 2.0**-23 if x.dtype.char in "fF" else 2.0**-52
    return float(np.finfo(ar.get_dtype_name(x)).eps)


def tracks_gradient(arrays: Iterable[Array]) -> bool:
    """Whether automatic differentiation follows any of them."""
    return any(getattr(x, "requires_grad", False) for x in arrays)


def require_numpy(x: Array, feature: str) -> None:
    """Refuse another library's array, in the name of ``feature``."""
    if not is_numpy(x):
        raise QTTError(
            f"{feature} works on NumPy arrays only, not on {ar.infer_backend(x)}; "
            "convert with f.to_backend('numpy')"
        )


def floating(x: Array) -> Array:
    """NumPy data in double precision; other libraries keep their floating-point type."""
    if is_numpy(x):
        return np.asarray(x, dtype=complex if x.dtype.kind == "c" else float)
    return x if ar.get_dtype_name(x).startswith(("float", "complex")) else ar.astype(x, "float64")


def single(x: np.ndarray) -> np.ndarray:
    """A copy in single precision."""
    return x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)


def convert(constant: np.ndarray, like: Array) -> Array:
    """A NumPy constant in the library, precision and device of ``like``."""
    if is_numpy(like):
        narrow = like.dtype.char in "fF" and constant.dtype.kind in "fc"
        return single(constant) if narrow else constant
    if constant.dtype.kind in "fc":
        dtype = ar.get_dtype_name(like)
        constant = constant.astype(np.result_type(dtype, 1j) if is_complex(constant) else dtype)
    return ar.do("asarray", constant.copy(), device=like.device, like=ar.infer_backend(like))


def cast(constant: np.ndarray, like: Array) -> Array:
    """Like `convert` for a real constant, but complex if ``like`` is."""
    if is_numpy(like):
        return constant.astype(like.dtype)
    return common_type([convert(constant, like), like])[0]


def common_type(arrays: Sequence[Array]) -> list[Array]:
    """The arrays in one dtype. Mixing libraries is an error."""
    first = arrays[0]
    if all(type(x) is type(first) and x.dtype == first.dtype for x in arrays):
        return list(arrays)
    if all(type(x) is np.ndarray for x in arrays):
        joint = np.result_type(*{x.dtype for x in arrays})
        return [x.astype(joint, copy=False) for x in arrays]
    if len(libraries := {ar.infer_backend(x) for x in arrays}) > 1:
        raise QTTError(
            f"the operands mix the backends {' and '.join(sorted(libraries))}; "
            "bring them to one with f.to_backend(...)"
        )
    dtype = np.result_type(*{ar.get_dtype_name(x) for x in arrays}).name
    return [x if ar.get_dtype_name(x) == dtype else ar.astype(x, dtype) for x in arrays]


def permute(x: Array, order: Sequence[int]) -> Array:
    """The transpose with this order of dimensions, as a view."""
    return x.transpose(order) if is_numpy(x) else ar.do("transpose", x, tuple(order))


def contiguous(x: Array) -> Array:
    """In C order, copied only if need be."""
    return np.ascontiguousarray(x) if is_numpy(x) else x.reshape(-1).reshape(x.shape)


def dagger(matrix: Array) -> Array:
    """The conjugate transpose."""
    return matrix.conj().T if is_complex(matrix) else matrix.T


def eye(size: int, like: Array) -> Array:
    """An identity in the library, precision and device of ``like``."""
    return convert(np.eye(size, dtype=like.dtype if is_numpy(like) else float), like)


def zeros(shape: Sequence[int], like: Array) -> Array:
    """Zeros in the library, precision and device of ``like``."""
    return np.zeros(shape, like.dtype) if is_numpy(like) else convert(np.zeros(shape), like)


def to_numpy(x: Array) -> np.ndarray:
    """The same numbers on the host, without their gradient."""
    return x if is_numpy(x) else x.detach().cpu().resolve_conj().numpy()


def on_host(arrays: Sequence[Array]) -> list[np.ndarray]:
    """As NumPy arrays in double precision."""
    return [floating(to_numpy(x)) for x in arrays]


def to_float(x: Array) -> float:
    """A real scalar of any library, without its gradient."""
    return float(x.detach() if hasattr(x, "detach") else x)


def largest(x: Array) -> float:
    """The largest magnitude."""
    return to_float(abs(x).max())


def norm(x: Array) -> float:
    """The Frobenius norm, whose square must be in range. See `balance`."""
    if is_numpy(x):
        flat = x.ravel("K")
        return math.sqrt(np.vdot(flat, flat).real)
    return to_float(ar.do("linalg.norm", x.reshape(-1)))


def times_power_of_two(x: Array, exponent: int) -> Array:
    """x · 2^exponent, exactly."""
    # In two factors, because 2^exponent alone may not be a float.
    return x * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2) if exponent else x


def balance(x: Array) -> tuple[Array, int]:
    """``x`` as y · 2^exponent with y of moderate size. Exact, and free for most arrays."""
    if _SAFE_NORMS[0] < norm(x) < _SAFE_NORMS[1]:
        return x, 0
    exponent = math.frexp(largest(x))[1]
    return times_power_of_two(x, -exponent), exponent


@cache
def _lapack(name: str, dtype: np.dtype) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin Q and R. Q is orthonormal even where the matrix lacks rank."""
    if not is_numpy(matrix):
        return ar.do("linalg.qr", matrix)
    rank = min(matrix.shape)
    if rank < 48:
        # The bare routines: on small matrices NumPy's wrapper costs more than they do.
        with quiet_scipy(matrix):
            packed, tau, _, _ = _lapack("geqrf", matrix.dtype)(matrix)
            q = _lapack("orgqr", matrix.dtype)(packed[:, :rank], tau)[0]
        return q, packed[:rank] * _upper_triangle(rank, matrix.shape[1])
    with quiet_scipy(matrix):
        # The recursive variant works in matrix products, and takes half the time of geqrf.
        packed, blocks, _ = _lapack("geqrt", matrix.dtype)(32, matrix)
        identity = np.eye(len(matrix), rank, dtype=matrix.dtype, order="F")
        q = _lapack("gemqrt", matrix.dtype)(packed[:, :rank], blocks, identity, overwrite_c=1)[0]
    return q, np.triu(packed[:rank])


def cholesky_qr(matrix: np.ndarray) -> tuple[Array, Array]:
    """A faster `qr` for columns that are far from dependent. Q is orthonormal to about 1e-6."""
    if not 48 <= matrix.shape[1] <= matrix.shape[0]:
        return qr(matrix)
    gram = dagger(matrix) @ matrix
    with quiet_scipy(matrix):
        upper, failed = _lapack("potrf", gram.dtype)(gram)
        if not failed and _lapack("pocon", gram.dtype)(upper, abs(gram).sum(0).max())[0] > 1e-10:
            solve = scipy.linalg.get_blas_funcs("trsm", dtype=gram.dtype)
            return solve(1.0, upper, matrix.T, trans_a=1).T, upper
    return qr(matrix)


def triangle(matrix: Array) -> Array:
    """The R of `qr` alone, at half its cost."""
    if not is_numpy(matrix) or min(matrix.shape) < 48:
        return qr(matrix)[1]
    with quiet_scipy(matrix) if min(matrix.shape) < 400 else nullcontext():
        packed = _lapack("geqrt", matrix.dtype)(min(96, min(matrix.shape)), matrix)[0]
    return np.triu(packed[: min(matrix.shape)])


@lru_cache(maxsize=512)
def _upper_triangle(rows: int, columns: int) -> np.ndarray:
    return np.arange(rows)[:, None] <= np.arange(columns)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin U, the descending singular values, and V†."""
    if not is_numpy(matrix):
        return ar.do("linalg.svd", matrix)
    with quiet_scipy(matrix):
        if min(matrix.shape) < 400:
            u, s, vh, failed = _lapack("gesdd", matrix.dtype)(matrix, full_matrices=0)
            if not failed:
                return u, s, vh
        try:
            return np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:
            return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def lu(matrix: Array) -> tuple[Array, list[int]]:
    """L and U in one matrix, by partial pivoting, and the order in which they hold the rows."""
    if is_numpy(matrix):
        with quiet_scipy(matrix):
            packed, swaps, _ = _lapack("getrf", matrix.dtype)(matrix)
    else:
        packed, swaps, _ = ar.do("linalg.lu_factor_ex", matrix)
        swaps = swaps - 1
    order = list(range(len(matrix)))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    return packed, order


def lu_basis(matrix: Array) -> tuple[Array, list[int]]:
    """For a tall matrix, W and rows with ``matrix = W @ matrix[rows]``."""
    (height, rank), (packed, order) = matrix.shape, lu(matrix)
    if is_numpy(matrix):
        with quiet_scipy(matrix):
            solve = scipy.linalg.blas.ztrsm if is_complex(matrix) else scipy.linalg.blas.dtrsm
            rest = solve(1.0, packed[:rank], packed[rank:], side=1, lower=1, diag=1)
    else:
        options = {"upper": False, "left": False, "unitriangular": True}
        rest = ar.do("linalg.solve_triangular", packed[:rank], packed[rank:], **options)
    basis = zeros((height, rank), matrix)
    basis[order[:rank]] = eye(rank, matrix)
    basis[order[rank:]] = rest
    return basis, order[:rank]
