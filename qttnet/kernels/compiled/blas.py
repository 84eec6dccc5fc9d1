"""SciPy's BLAS and LAPACK as compiled code can call them, for doubles and complex doubles."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.binding import add_symbol
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from qttnet.kernels.linalg.compiled import compiled_part

_N, _T, _C, _S = np.frombuffer(b"NTCS", np.uint8)
# The options of `gemm`.
PLAIN, A_TRANSPOSED, B_TRANSPOSED, B_ADJOINT, ADDED = 0, 1, 2, 4, 8


def _by_reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array's data, a letter, a 32-bit integer, or a float as a complex number."""
    if isinstance(kind, types.Array):
        address = context.make_array(kind)(context, builder, value).data
    else:
        passed = (
            types.complex128
            if kind == types.float64
            else kind
            if kind == types.uint8
            else types.int32
        )
        address = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, passed))
    return builder.bitcast(address, cgutils.voidptr_t)


def _routine(library: str, name: str, complex_name: str = "") -> Any:
    """It takes a tuple of Fortran's arguments, whose first array says if they are complex."""
    # By a symbol, since code that holds an address cannot be cached.
    for letter, spelled in (("d", name), ("z", complex_name or name)):
        address = get_cython_function_address(f"scipy.linalg.{library}", letter + spelled)
        add_symbol(f"qttnet_{letter}{name}", address)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds, values = signature.args[0], cgutils.unpack_tuple(builder, arguments[0])
        dtype = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))
        pointers = [_by_reference(context, builder, *x) for x in zip(kinds, values)]
        if dtype != types.complex128 and name == "gesdd":
            del pointers[-3]  # Only the complex routine has real work space besides.
        routine = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers)),
            f"qttnet_{'z' if dtype == types.complex128 else 'd'}{name}",
        )
        builder.call(routine, pointers)
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (types.void(arguments), emit))


_gemm, _gesdd = _routine("cython_blas", "gemm"), _routine("cython_lapack", "gesdd")
_gemv, _ger = _routine("cython_blas", "gemv"), _routine("cython_blas", "ger", "geru")


def _in_fortran_order(a: np.ndarray, b: np.ndarray, out: np.ndarray, options: int) -> None:
    first = _T if options & B_TRANSPOSED else _C if options & B_ADJOINT else _N
    second = _T if options & A_TRANSPOSED else _N
    inner, kept = a.shape[0 if options & A_TRANSPOSED else 1], 1.0 if options & ADDED else 0.0
    (m, n), size = out.shape, out.itemsize
    lda, ldb, ldc = a.strides[0] // size, b.strides[0] // size, out.strides[0] // size
    _gemm((first, second, n, m, inner, 1.0, b, ldb, a, lda, kept, out, ldc))


@intrinsic
def gemm(_: Any, a: Any, b: Any, out: Any, options: Any) -> Any:
    """out = a @ b, for matrices or blocks of matrices in C order. One compilation serves all."""
    matrix = types.Array(out.dtype, 2, "A")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.compile_internal(builder, _in_fortran_order, signature, arguments)

    return types.void(matrix, matrix, matrix, types.int64), emit


@compiled_part
def project_out(
    vectors: np.ndarray, q: np.ndarray, r: np.ndarray, k: int, work: np.ndarray
) -> None:
    """r[k, n] = ⟨q[k], vectors[n]⟩, and that part leaves each vector. ``work`` is a spare one."""
    count, length = vectors.shape
    for x in range(length):
        work[x] = q[k, x].conjugate()
    _gemv((_T, length, count, 1.0, vectors, length, work, 1, 0.0, r[k], 1))
    _ger((length, count, -1.0, q[k], 1, r[k], 1, vectors, length))


@compiled_part
def orthogonalize(vector: np.ndarray, q: np.ndarray, count: int, overlaps: np.ndarray) -> None:
    """Take its parts along the first rows of q out of a vector, and note them in ``overlaps``."""
    length = len(vector)
    _gemv((_C, length, count, 1.0, q, length, vector, 1, 0.0, overlaps, 1))
    _gemv((_N, length, count, -1.0, q, length, overlaps, 1, 1.0, vector, 1))


@compiled_part
def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """The thin factors, and whether LAPACK found them. This destroys the matrix."""
    height, width = matrix.shape
    rank, longest = min(height, width), max(height, width)
    u, vh = np.empty((height, rank), matrix.dtype), np.empty((rank, width), matrix.dtype)
    room = 5 * rank * rank + 2 * rank * longest + 80 * longest
    s, work, counts = (
        np.empty(rank, np.float64),
        np.empty(2 * room, np.float64),
        np.empty(4 * rank, np.int64),
    )
    real, status = np.empty(room, np.float64), np.empty(1, np.int64)
    status[0] = 0
    _gesdd(
        (_S, width, height, matrix, width, s, vh, width, u, rank, work, room, real, counts, status)
    )
    return u, s, vh, status[0] == 0
