"""The eigenvalues of a second difference, and the real transforms to its eigenvectors.

Mode k sits where the points did, with its digits in reverse order, which keeps the bonds small.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.truncation import TwoNorm
from qttnet.kernels.rounding.driver import round_cores
from qttnet.support.errors import QTTError
from qttnet.trains.operator import QTTOperator
from qttnet.trains.qtt import QTT
from qttnet.trains.terms import Stiff

_NODES = 22


def require_one_boundary(stiff: Stiff) -> None:
    if len({name for name, _ in stiff}) < len(stiff):
        raise QTTError(
            f"the operator has second differences with different boundaries on one axis, "
            f"{list(stiff)}; give each axis one boundary"
        )


def eigenvalues(axis: Axis, boundary: str, k: Any) -> Any:
    """Those of the second difference over step², for k from 0 to size − 1."""
    size = axis.size
    if boundary == "periodic":
        angle = np.minimum(k, size - k) / size
    else:
        angle = (k + 1) / (2 * size + 2) if boundary == "dirichlet" else k / (2 * size)
    return -((2 * np.sin(np.pi * angle) / axis.step) ** 2)


def mode_axis(axis: Axis) -> Axis:
    modes = Axis.lattice(axis.name, size=axis.size)
    order = axis.radices[::-1]
    return modes if modes.radices == order else replace(modes, _order=order)


def ramp(axis: Axis, start: float, slope: float, of_modes: bool) -> QTT:
    """start + slope · index, where the index is that of a point or of a mode."""
    radices = axis.radices
    cores = []
    for n, radix in enumerate(radices):
        place = math.prod(radices[:n] if of_modes else radices[n + 1 :])
        core = np.repeat(np.eye(2)[:, None], radix, axis=1)
        core[0, :, 1] = slope * place * np.arange(radix)
        cores.append(core)
    cores[0] = np.tensordot([1.0, start], cores[0], 1)[None]
    cores[-1] = cores[-1][..., 1:]
    return QTT._of(cores, Layout.serial(axis))


@lru_cache(maxsize=64)
def wave(axis: Axis, boundary: str, eighths: int, cutoff: float) -> QTTOperator:
    """√(2/N) cos(angle − eighths · π/4), with modes k as rows and points i as columns.

    The angle is 2π k i/N if periodic, π k (i + ½)/N for Neumann and π (k + 1)(i + ½)/N for
    Dirichlet. The bond interpolates in the digits of k so far, as in [Chen 2024], and for half
    waves also holds the parity of the digits of i so far.
    """
    periodic = boundary == "periodic"
    turn, parities = (2 * np.pi, 1) if periodic else (np.pi, 2)
    nodes = (1 - np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))) / 2
    weights = (-1.0) ** np.arange(_NODES) * np.r_[0.5, np.ones(_NODES - 2), 0.5]
    cardinal = BarycentricInterpolator(nodes, np.eye(_NODES), wi=weights)
    cores = []
    for radix in axis.radices:
        core = np.zeros((parities, _NODES, radix, radix, parities, _NODES), complex)
        for k in range(radix):
            spread = cardinal(share := (nodes + k) / radix)
            for parity, i in np.ndindex(parities, radix):
                phase = (-1) ** (parity * k) * np.exp(1j * turn * i * share)
                core[parity, :, k, i, (parity * radix + i) % parities] = phase[:, None] * spread
        cores.append(core.reshape(parities * _NODES, radix**2, -1))
    cores[0] = cores[0][_NODES - 1 if boundary == "dirichlet" else 0][None]
    last = np.exp(1j * ((0 if periodic else turn / 2) * nodes - eighths * np.pi / 4))
    cores[-1] = (cores[-1] @ np.tile(last, parities))[..., None] * math.sqrt(2 / axis.size)
    real = [
        np.concatenate([np.dstack([x.real, x.imag]), np.dstack([-x.imag, x.real])])
        for x in round_cores(cores, TwoNorm(1e-29))
    ]
    real[0] = real[0][:1]
    real[-1] = real[-1][..., :1]
    layout = Layout.serial(axis)
    return QTTOperator._of(round_cores(real, TwoNorm(cutoff)), layout, layout)
