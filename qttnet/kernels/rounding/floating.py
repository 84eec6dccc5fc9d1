"""Rounding that loses digits as floating point does: at each point, relative to the value there.

A norm cannot do that, since on a huge grid most features have no weight in it. So the network is
interpolated on its own features, by a cross sweep that compares values point by point. Where
values of very different sizes are so entangled that the result fails its check, only exact
repetitions are taken out of the bonds. That costs memory, but never accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from qttnet.kernels.cross.allowance import NOISE, PRECISION, Floating
from qttnet.kernels.cross.guides import columns_of
from qttnet.kernels.cross.known import like_floating_point
from qttnet.kernels.cross.sweep import Cross
from qttnet.kernels.cross.terms import Network, weighted_sum
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.graded import cover
from qttnet.kernels.linalg.truncation import (
    Pointwise,
    Truncation,
)
from qttnet.kernels.small import sweeps as small
from qttnet.kernels.topology import Topology

# A bond is only replaced by others that are no larger than a few times itself.
_REPETITION_LEAK = 9.0
# A result without cancellation is worth this many times the numbers of the network as it came.
_WORTH_KEEPING = 1.2
# On so many points, the default cutoff still bounds each error by 1e-9 of the largest value.
_SEEN_BY_A_NORM = 2**20
# Waves, polynomials and exponentials can keep all their digits at next to no cost, so that a
# difference which should be zero is.
_CLOSED_FORM_BOND, _FINEST_PRECISION = 16, 5e-15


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


def on_numpy(work: Callable[[Cores], Cores], cores: Cores) -> Cores:
    """Pivots are chosen by compiled loops, so other libraries' arrays make a round trip."""
    if backend.is_numpy(cores[0]):
        return work(cores)
    results = work(backend.on_host(cores))
    return [backend.convert(core, cores[0]) for core in results]


def allowance_for(truncation: Truncation, like: Array, bond: int) -> Floating:
    """``bond`` is the largest one before rounding."""
    precision = _FINEST_PRECISION if bond <= _CLOSED_FORM_BOND else PRECISION
    rounding = NOISE * backend.epsilon(like) / 2.0**-52
    if not isinstance(truncation, Pointwise):
        return Floating(precision, rounding)
    return Floating(max(truncation.precision, precision), rounding, truncation.floor)


def round_floating(cores: Cores, topology: Topology, allowance: Floating) -> Cores:
    return on_numpy(lambda arrays: _rounded(arrays, topology, allowance), cores)


def _rounded(cores: Cores, topology: Topology, allowance: Floating) -> Cores:
    caps, errors = (
        [x.shape[-1] * 9 // 8 + 6 for x in cores],
        (allowance.precision, allowance.noise, allowance.floor),
    )
    pieces, miss = topology.is_path and small.rounded_pointwise([cores], caps, *errors), 0.0
    if not pieces:
        network, dims = Network(cores, topology, twin=True), [core.shape[-2] for core in cores]
        expression = weighted_sum([1.0], [network], twins=True)
        cross = Cross(expression, topology, dims, allowance, caps, np.random.default_rng(0))
        fit, miss = like_floating_point(cross, [columns_of(network)], "sum", give_up=True)
        pieces = fit.pieces
    before, after = (sum(x.size for x in chain) for chain in (cores, pieces))
    widest = max((core.shape[-1] for core in pieces), default=1)
    if miss > 1 or not pieces or (after > _WORTH_KEEPING * before and widest > _CLOSED_FORM_BOND):
        return without_repetitions(cores, topology)
    if not all(core.any() for core in pieces):
        return [np.zeros((*[1] * (c.ndim - 2), c.shape[-2], 1), c.dtype) for c in cores]
    return pieces
