"""Rounding that loses digits as floating point does: at each point, relative to the value there.

A norm cannot do that, since on a huge grid most features have no weight in it. So the network is
interpolated on its own features, by a cross sweep that compares values point by point. Where
values of very different sizes are so entangled that the result fails its check, only exact
repetitions are taken out of the bonds. That costs memory, but never accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qttnet.kernels.cross.driver import interpolate
from qttnet.kernels.cross.terms import Network, identity
from qttnet.kernels.cross.thresholds import CLOSED_FORM_BOND, NOISE
from qttnet.kernels.cross.tolerance import PointwiseTolerance
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.graded import cover
from qttnet.kernels.linalg.truncation import Pointwise, Truncation
from qttnet.kernels.topology import Topology

# A bond is only replaced by others that are no larger than a few times itself.
_REPETITION_LEAK = 9.0
# A result without cancellation is worth this many times the numbers of the network as it came.
_WORTH_KEEPING = 1.2
# On so many points, the default cutoff still bounds each error by 1e-9 of the largest value.
_SEEN_BY_A_NORM = 2**20


def without_repetitions(cores: Cores, topology: Topology) -> Cores:
    """Drop the bond values that are mixtures of others within one core, without cancellation."""
    cores = list(cores)
    ups = topology.upward[:-1]
    downs = {step.opposite: step for step in topology.downward}
    pairs = [(up, downs[up.node]) for up in ups] + [(x, ups[x.opposite]) for x in topology.downward]
    for own, other in pairs:
        leg, facing = own.order[-1], other.order[-1]
        slices = np.moveaxis(cores[own.node], leg, 0)
        matrix = slices.reshape(len(slices), -1)
        found = cover(matrix, NOISE * abs(matrix), _REPETITION_LEAK, len(matrix))
        cores[own.node] = cores[own.node].take(found.rows, leg)
        mixed = np.tensordot(cores[other.node], found.basis, (facing, 0))
        terms = np.tensordot(abs(cores[other.node]), abs(found.basis), (facing, 0))
        cores[other.node] = np.moveaxis(mixed * (abs(mixed) > NOISE * terms), -1, facing)
    return cores


def feasible(truncation: Truncation, like: Array, dims: Sequence[int]) -> Truncation:
    """Other libraries' arrays stay on their device while the grid is small enough for a norm."""
    if (
        isinstance(truncation, Pointwise)
        and not backend.is_numpy(like)
        and math.prod(dims) <= _SEEN_BY_A_NORM
    ):
        return truncation.by_a_norm()
    return truncation


def round_pointwise(cores: Cores, topology: Topology, tolerance: PointwiseTolerance) -> Cores:
    """The same function within ``tolerance`` at each point, as a rule with smaller bonds."""
    if not backend.is_numpy(cores[0]):
        # Pivots are chosen by compiled loops, so other libraries' arrays make a round trip.
        rounded = round_pointwise(backend.on_host(cores), topology, tolerance)
        return [backend.convert(core, cores[0]) for core in rounded]
    caps, rng = [x.shape[-1] * 9 // 8 + 6 for x in cores], np.random.default_rng(0)
    expression = identity(Network(cores, topology, perturbed=True))
    fit, miss = interpolate(expression, topology, tolerance, caps, rng, kind="sum", give_up=True)
    pieces = fit.pieces
    before, after = (sum(x.size for x in chain) for chain in (cores, pieces))
    widest = max((core.shape[-1] for core in pieces), default=1)
    if miss > 1 or not pieces or (after > _WORTH_KEEPING * before and widest > CLOSED_FORM_BOND):
        return without_repetitions(cores, topology)
    if not all(core.any() for core in pieces):
        return [np.zeros((*[1] * (c.ndim - 2), c.shape[-2], 1), c.dtype) for c in cores]
    return pieces
