"""Keeping BLAS on one thread where more would cost time."""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  # Its BLAS must be loaded to be found.
from threadpoolctl import ThreadpoolController

# OpenBLAS shares out a triangular solve from this many real numbers on, and the rest later.
_WAKES_THREADS = 1024
_lock = threading.Lock()
# For each library that is held: how many callers hold it, and the count to restore.
_held: dict[Any, tuple[int, int]] = {}


class _OneThread:
    """The count is global, so the first caller to come lowers it, and the last to go
    restores it.
    """

    def __init__(self, libraries: list[Any]) -> None:
        self.libraries = libraries

    def __enter__(self) -> None:
        with _lock:
            for library in self.libraries:
                callers, count = _held.get(library) or (0, library.num_threads)
                _held[library] = callers + 1, count
                if not callers and count > 1:
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with _lock:
            for library in self.libraries:
                callers, count = _held.pop(library)
                if callers > 1:
                    _held[library] = callers - 1, count
                elif count > 1:
                    library.set_num_threads(count)


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def threads_for(bond: int) -> AbstractContextManager[Any]:
    """At small bonds, waking a second thread costs more than it saves."""
    return _OneThread(_blas()) if bond <= 128 else nullcontext()


@cache
def _scipy_on_one_thread() -> _OneThread:
    return _OneThread([library for library in _blas() if "scipy.libs" in library.filepath])


def quiet_scipy(matrix: Any) -> AbstractContextManager[Any]:
    """Keep SciPy's own BLAS threads asleep: once woken they spin against NumPy's."""
    numbers = matrix.size * (2 if matrix.dtype.kind == "c" else 1)
    return nullcontext() if numbers < _WAKES_THREADS else _scipy_on_one_thread()
