"""GMRES on plain arrays of any backend, for the local systems of a sweep."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array


def krylov_correction(
    apply: Callable[[Array], Array], residual: Array, target: float, steps: int
) -> Array:
    """The vector x of the Krylov space that brings ‖residual − apply(x)‖ to ``target``."""
    size = backend.norm(residual)
    basis = backend.zeros((steps + 1, len(residual)), residual)
    basis[0] = residual / size
    hessenberg = np.zeros((steps + 1, steps), complex if backend.is_complex(residual) else float)
    # The left null vector of the Hessenberg matrix gives the residual without solving anything.
    null = np.ones(1, hessenberg.dtype)
    for step in range(steps):
        vector, known = apply(basis[step]), basis[: step + 1]
        for _ in range(2):
            overlaps = (known @ vector.conj()).conj()
            vector = vector - overlaps @ known
            hessenberg[: step + 1, step] += overlaps.tolist()
        hessenberg[step + 1, step] = length = backend.norm(vector)
        if length <= 10 * backend.epsilon(vector) * backend.norm(hessenberg[:, step]):
            break
        basis[step + 1] = vector / length
        null = np.append(null, -(null @ hessenberg[: step + 1, step]) / length)
        if size <= target * math.sqrt(np.vdot(null, null).real):
            break
    weights = np.linalg.lstsq(
        hessenberg[: step + 2, : step + 1], size * np.eye(step + 2)[0], rcond=None
    )[0]
    return backend.convert(weights, residual) @ basis[: step + 1]
