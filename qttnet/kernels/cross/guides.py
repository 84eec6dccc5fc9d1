"""Where a network has its features: the points at which each side takes its independent shapes.

They are found from the cores alone, at a cost cubic in the bond, and whatever their size. So no
spike or tail of an operand can escape a sweep that starts from them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from qttnet.kernels.cross import states
from qttnet.kernels.cross.allowance import NOISE
from qttnet.kernels.cross.columns import Columns, picks_of
from qttnet.kernels.cross.terms import Network, Term
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.gauges import interpolating_basis
from qttnet.kernels.linalg.graded import cover
from qttnet.kernels.topology import Topology
from qttnet.support.progress import progress

# A point whose component is this far below the other points' is a feature of its own.
_DEPTH = 1e4
_MEETING_POINTS = 24


def _rows(state: np.ndarray) -> np.ndarray:
    if len(state) == 1:
        return np.array(interpolating_basis(state[0])[1])
    bond = state.shape[2]
    found = cover(state[0], NOISE * states.magnitudes(state), _DEPTH, bond + bond // 2 + 4)
    if not found.excess:
        return found.rows
    # The valleys of some components took all the room, which must not cost another its peak.
    peaks = interpolating_basis(state[0] / (abs(state[0]).max(0) + 1e-300))[1]
    return np.union1d(found.rows, peaks)


def _scouted(
    terms: Sequence[Term],
    topology: Topology,
    dims: Sequence[int],
    choose: Callable[[list[np.ndarray]], np.ndarray],
) -> Columns:
    """``choose`` takes each term's state for all candidates, and gives the rows to keep."""
    sides, columns = topology.sides([term.start for term in terms]), {}
    for step in progress(topology.to_outsides, "scouting"):
        sources = [sides[side] for side in step.sources]
        found = [term.carry(step, [x[n] for x in sources], None) for n, term in enumerate(terms)]
        rows = choose([term.unfolded(step.target, x) for term, x in zip(terms, found)])
        # The first and the last point of a cell are where exact zeros and jumps tend to lie.
        rows = np.union1d(rows, [0, found[0].shape[1] - 1])
        sides[step.target] = [state[:, rows] for state in found]
        if topology.is_path:
            sides[step.sources[0]] = None
        columns[step.target] = picks_of(rows, (*(x[0].shape[1] for x in sources), dims[step.node]))
    return columns


def _dims(network: Network) -> list[int]:
    return [core.shape[-2] for core in network.cores]


def columns_of(network: Network) -> Columns:
    """With a twin, small and large points count alike, and deep valleys count as features."""
    return _scouted([network], network.topology, _dims(network), lambda found: _rows(found[0]))


def columns_of_product(
    product: Term, topology: Topology, dims: Sequence[int], width: int, rng: np.random.Generator
) -> Columns:
    """The points that span ``width`` random mixtures of a term's components."""

    def choose(found: list[np.ndarray]) -> np.ndarray:
        (vectors,) = found
        if vectors.shape[2] > width:
            vectors = vectors @ (rng.random((vectors.shape[2], width), vectors.real.dtype) - 0.5)
        return _rows(backend.floating(vectors))

    return _scouted([product], topology, dims, choose)


def _most_distinct(found: list[np.ndarray], count: int, rng: np.random.Generator) -> np.ndarray:
    """The points that span random waves over the states, which no linear relation ties together."""
    parts = []
    for state in found:
        vectors = state[0] / (abs(state[0]).max(0) + 1e-300)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300
        parts += [vectors.real, vectors.imag] if vectors.dtype.kind == "c" else [vectors]
    directions = np.concatenate(parts, axis=1)
    waves = np.cos(
        directions @ rng.standard_normal((directions.shape[1], count)) + np.arange(count)
    )
    return np.array(backend.lu(waves)[1][:count])


def joint_columns(networks: Sequence[Network], rng: np.random.Generator) -> Columns:
    """Each network's own points, and those where features meet.

    Where two ridges cross, a sum has nothing new, but a product or any other function has.
    """

    def choose(found: list[np.ndarray]) -> np.ndarray:
        bonds = sum(state.shape[2] for state in found)
        count = min(2 * bonds, bonds // 2 + _MEETING_POINTS)
        if found[0].shape[1] <= count:
            return np.arange(found[0].shape[1])
        return np.unique(np.concatenate([*map(_rows, found), _most_distinct(found, count, rng)]))

    return _scouted(networks, networks[0].topology, _dims(networks[0]), choose)
