"""numba's compiler, for the few loops that BLAS and LAPACK lack."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered for SIMD, but infinities and tiny numbers keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "nnan"},
    "nogil": True,
    "error_model": "numpy",
}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the machine code on disk if there is a folder for it."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
