"""Holding BLAS on one thread, from any number of threads at once."""

from __future__ import annotations

import os
import threading
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  # Its BLAS must be loaded to be found.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# For each library that is held: how many callers hold it, and the count to restore.
_held: dict[str, tuple[int, int]] = {}

if hasattr(os, "register_at_fork"):
    # A forked worker would wait forever for a lock that another thread of its parent had.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class OneThread:
    """The count is global, so the first caller to come lowers it, and the last to go
    restores it.
    """

    def __init__(self, libraries: list[Any]) -> None:
        self.libraries = libraries

    def __enter__(self) -> None:
        with _lock:
            for library in self.libraries:
                callers, count = _held.get(library.filepath) or (0, library.num_threads)
                _held[library.filepath] = callers + 1, count
                if not callers and count > 1:
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with _lock:
            for library in self.libraries:
                callers, count = _held.pop(library.filepath)
                if callers > 1:
                    _held[library.filepath] = callers - 1, count
                elif count > 1:
                    library.set_num_threads(count)


@cache
def thread_pools(api: str) -> ThreadpoolController:
    """The loaded libraries for "blas" or "openmp"."""
    return ThreadpoolController().select(user_api=api)


def blas_libraries() -> list[Any]:
    return thread_pools("blas").lib_controllers
