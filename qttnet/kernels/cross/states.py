"""A network's partial products at chosen points, and how much rounding they have suffered.

A *state* is an array [layer, point, bond]: for some choices of the sites on one side of an edge,
the product of that side's cores. The value at a pair of choices is the dot product of two states.

Layer 0 is the network itself. Where rounding errors matter, layer 1 is its perturbed copy, in
which every number is nudged a little at random. How far the two drift apart says how strongly the
network magnifies errors there. That follows cancellations through any number of sites, whereas a
bound by absolute values would grow exponentially.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.topology import Topology

NUDGE = 2.0**-26
# One large matrix product beats sorting the points by value, up to this many times the work.
_WASTE = 4
_ENTRIES_PER_BATCH = 2**22

# For each source of a step a row of its state, and last the site's value: an array (legs, point).
Picks = np.ndarray


@cache
def nudges() -> np.ndarray:
    """A fixed pool of factors near 1, so that results can be repeated."""
    rng = np.random.default_rng(0)
    return 1 + NUDGE * rng.choice([-1, 1], 65521) * rng.uniform(0.5, 1.5, 65521)


def nudged(array: np.ndarray, salt: int) -> np.ndarray:
    """Each entry changed by about `NUDGE` of itself. Another ``salt`` gives other changes."""
    pool = nudges()
    start = salt * 7919 % len(pool)
    factors = pool[start : start + array.size]
    if len(factors) < array.size:
        factors = np.resize(np.roll(pool, -start), array.size)
    return array * factors.reshape(array.shape)


def layered(cores: Cores, perturbed: bool, salt: int = 0) -> Cores:
    """Each core with a leading dimension for the layers."""
    if not perturbed:
        return [core[None] for core in cores]
    return [np.array([core, nudged(core, salt + n)]) for n, core in enumerate(cores)]


def oriented(core: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """A layered core with its legs in the order of a step."""
    return core if not order[0] else core.transpose(0, *(leg + 1 for leg in order))


def carry_all(core: np.ndarray, states: Sequence[np.ndarray]) -> np.ndarray:
    """The state for every combination of the sources' points and the site's value, in C order."""
    layers, bond = len(core), core.shape[-1]
    block = states[0] @ core.reshape(layers, core.shape[1], -1)
    for leg, state in enumerate(states[1:], 2):
        block = state[:, None] @ block.reshape(
            layers, -1, core.shape[leg], math.prod(core.shape[leg + 1 :])
        )
    return block.reshape(layers, -1, bond)


def _picked(core: Array, vectors: Sequence[Array], values: np.ndarray) -> Array:
    """Row p is the core at ``values[p]``, contracted with row p of each source's ``vectors``."""
    if len(vectors) > 1:
        # The site goes first, so that only its own matrices are touched at each point.
        core = backend.permute(core, (0, core.ndim - 2, *range(1, core.ndim - 2), core.ndim - 1))
    block = exact.advance_points(vectors[0], core.reshape(*core.shape[:2], -1), values)
    for other in vectors[1:]:
        bond = other.shape[1]
        block = (other[:, None] @ block.reshape(len(values), bond, block.shape[1] // bond))[:, 0]
    return block


def carry_picked(core: np.ndarray, states: Sequence[np.ndarray], picks: Picks) -> np.ndarray:
    """The state for the picked combinations alone."""
    if len(states) == 1 and picks.shape[1] * _WASTE >= states[0].shape[1] * core.shape[2]:
        return carry_all(core, states).take(picks[0] * core.shape[2] + picks[1], axis=1)
    layers = [
        _picked(tensor, [state[n, rows] for state, rows in zip(states, picks)], picks[-1])
        for n, tensor in enumerate(core)
    ]
    return np.array(layers)


def evaluate(cores: Cores, topology: Topology, values: np.ndarray) -> Array:
    """The network at site values of shape (site, point)."""
    if topology.is_path:
        return exact.evaluate(cores, values)
    batch = max(_ENTRIES_PER_BATCH // max(math.prod(core.shape[1:]) for core in cores), 1)
    parts = []
    for first in range(0, max(values.shape[1], 1), batch):
        vectors: dict[int, Array] = {}
        for n, (core, row) in enumerate(zip(cores, values[:, first : first + batch])):
            if below := topology.children[n]:
                vectors[n] = _picked(core, [vectors.pop(child) for child in below], row)
            else:
                vectors[n] = core[0][backend.convert(row, core)]
        parts.append(vectors[len(cores) - 1][:, 0])
    return backend.namespace(cores[0]).concatenate(parts)


def magnitudes(state: np.ndarray) -> np.ndarray:
    """[point, bond]: the size of the numbers from which each component was computed."""
    return abs(state[0]) + abs(state[1] - state[0]) / NUDGE


def magnitudes_between(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The same for the values ``near[0] @ far[0].T``. Rounding errors are ε times this."""
    drift = abs(far[1] - far[0]) / NUDGE
    return magnitudes(near) @ abs(far[0]).T + abs(near[0]) @ drift.T
