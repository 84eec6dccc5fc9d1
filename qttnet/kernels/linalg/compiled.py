"""numba's compiler, for the loops that BLAS and LAPACK lack, and for sweeps over small cores.

Compiled code is written as plain loops. numba compiles an array expression, a slice assignment or
`np.linalg` for a second or more each, and a new user would wait for that.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered for SIMD, but infinities and tiny numbers keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "nnan"},
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def _dependencies(function: Callable[..., Any]) -> int:
    """A checksum of the numbers in a function's module, and of the files whose code it may call."""
    names = function.__globals__.values()
    called = (getattr(x, "py_func", None) or getattr(x, "_defn", None) for x in names)
    files = sorted({x.__code__.co_filename for x in called if x is not None})
    changes = [os.path.getmtime(x) for x in files if os.path.exists(x)]
    return zlib.crc32(repr([*changes, *(x for x in names if isinstance(x, int | float))]).encode())


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the machine code on disk if there is a folder for it."""
    # numba notices a change of the function's own file only.
    function.__qualname__ += f"_{_dependencies(function):x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def compiled_part(function: Callable[..., Any]) -> Any:
    """For what only compiled code calls. That spares the wrapper for Python."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
