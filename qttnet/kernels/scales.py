"""Keeping the numbers of a network in range when its bonds span many orders."""

from __future__ import annotations

import math
import operator

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.topology import NOTHING, Topology

_SAFE_POWERS = range(-100, 100)


def tamed(cores: Cores, topology: Topology) -> Cores:
    """With entries of at most 1 up to the root, by powers of two on the bonds.

    A tiny pivot has huge coefficients, and other code takes a core's norm for its scale.
    """
    cores = list(cores)
    scales: dict[int, np.ndarray] = {}
    shifts: dict[int, int] = {}
    for step in topology.upward:
        core, shift = cores[step.node], sum(shifts.get(side, 0) for side in step.sources)
        for leg, side in enumerate(step.sources):
            if side != NOTHING:
                core = core * scales[side].reshape(-1, *[1] * (core.ndim - leg - 1))
        if step.node < topology.size - 1:
            largest = abs(core).reshape(-1, core.shape[-1]).max(0)
            scales[step.node] = np.ldexp(0.5, np.frexp(largest)[1])
            core = core / scales[step.node]
            # The partial products themselves may leave the range on their way to the root.
            if (power := math.frexp(scales[step.node].max())[1]) not in _SAFE_POWERS:
                scales[step.node], shift = np.ldexp(scales[step.node], -power), shift + power
            if shift:
                shifts[step.node] = shift
        elif shift:
            core = core * np.ldexp(1.0, shift // 2) * np.ldexp(1.0, shift - shift // 2)
        cores[step.node] = core
    return cores


def rescaled(cores: Cores, topology: Topology) -> tuple[Cores, int]:
    """Cores and partial products of moderate size, and the power of two that was taken out."""
    balanced, exponent = exact.balanced(cores)
    if sum(map(operator.is_not, balanced, cores)) <= 1 or not backend.is_numpy(cores[0]):
        return balanced, exponent
    with np.errstate(all="ignore"):
        tame = tamed(cores, topology)
    # The values themselves may be out of range, and then only the cores can be mended.
    in_range = all(1e-290 < backend.largest(core) < np.inf for core in tame)
    return exact.balanced(tame) if in_range else (balanced, exponent)
