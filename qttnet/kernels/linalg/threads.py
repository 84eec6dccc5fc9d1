"""Keeping BLAS on one thread where more would cost time."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from qttnet.support.threads import OneThread, blas_libraries

# OpenBLAS shares out a triangular solve from this many real numbers on, and the rest later.
_WAKES_THREADS = 1024


def threads_for(bond: int) -> AbstractContextManager[Any]:
    """At small bonds, waking a second thread costs more than it saves."""
    return OneThread(blas_libraries()) if bond <= 128 else nullcontext()


@cache
def _scipy_on_one_thread() -> OneThread:
    return OneThread([library for library in blas_libraries() if "scipy.libs" in library.filepath])


def quiet_scipy(matrix: Any) -> AbstractContextManager[Any]:
    """Keep SciPy's own BLAS threads asleep: once woken they spin against NumPy's."""
    numbers = matrix.size * (2 if matrix.dtype.kind == "c" else 1)
    return nullcontext() if numbers < _WAKES_THREADS else _scipy_on_one_thread()
