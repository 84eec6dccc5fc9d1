"""Arrays of small orbital matrices, as the solver on panels holds them."""

from __future__ import annotations

import numpy as np


def adjoint(x: np.ndarray) -> np.ndarray:
    return x.swapaxes(-1, -2).conj()


def joined(x: np.ndarray) -> np.ndarray:
    """[…, t, t′, a, b] as matrices […, (t, a), (t′, b)]."""
    rows, columns, d = x.shape[-4:-1]
    return x.swapaxes(-3, -2).reshape(*x.shape[:-4], rows * d, columns * d)


def split(x: np.ndarray, d: int) -> np.ndarray:
    """Undoes `joined`."""
    return x.reshape(*x.shape[:-2], x.shape[-2] // d, d, x.shape[-1] // d, d).swapaxes(-3, -2)


def along(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``matrix`` applied to the time of […, time, a, b]."""
    found = matrix @ x.reshape(*x.shape[:-2], -1)
    return found.reshape(*found.shape[:-1], *x.shape[-2:])


def at_equal_times(x: np.ndarray) -> np.ndarray:
    """[…, t, a, b] of […, t, t′, a, b]."""
    return np.moveaxis(np.diagonal(x, axis1=-4, axis2=-3), -1, -3)
