"""Where a network has its features: the points at which each side takes its independent shapes.

They are found from the cores alone, at a cost cubic in the bond, and whatever their size. So no
spike or tail of an operand can escape a sweep that starts from them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import chain

import numpy as np

from qttnet.kernels.cross import states, thresholds
from qttnet.kernels.cross.pivot_sets import PivotSets, picks_of
from qttnet.kernels.cross.terms import Network, Term
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.gauges import interpolating_basis
from qttnet.kernels.linalg.graded import cover
from qttnet.kernels.topology import Topology
from qttnet.support.progress import progress


def _rows(state: np.ndarray) -> list[int]:
    """Points of a state from which all its others can be interpolated."""
    if len(state) == 1:
        return interpolating_basis(state[0])[1]
    bond = state.shape[2]
    found = cover(
        state[0],
        thresholds.NOISE * states.magnitudes(state),
        thresholds.FEATURE_DEPTH,
        bond + bond // 2 + 4,
    )
    if not found.excess:
        return found.rows.tolist()
    # The valleys of some components took all the room, which must not cost another its peak.
    peaks = interpolating_basis(state[0] / (abs(state[0]).max(0) + 1e-300))[1]
    return found.rows.tolist() + peaks


def _selected(
    terms: Sequence[Term],
    topology: Topology,
    choose: Callable[[list[np.ndarray]], Iterable[int]],
) -> PivotSets:
    """``choose`` takes each term's state for all candidates, and gives the rows to keep."""
    sides, pivots = topology.sides([term.start for term in terms]), {}
    for step in progress(topology.to_outsides, "choosing pivots"):
        sources = [sides[side] for side in step.sources]
        found = [term.carry(step, [x[n] for x in sources], None) for n, term in enumerate(terms)]
        chosen = choose([term.unfolded(step.target, x) for term, x in zip(terms, found)])
        # The first and the last point of a cell are where exact zeros and jumps tend to lie.
        rows = np.array(sorted({*chosen, 0, found[0].shape[1] - 1}))
        sides[step.target] = [state[:, rows] for state in found]
        if topology.is_path:
            sides[step.sources[0]] = None
        pivots[step.target] = picks_of(
            rows, (*(x[0].shape[1] for x in sources), terms[0].dims[step.node])
        )
    return pivots


def pivots_of(network: Network) -> PivotSets:
    """If it is perturbed, small and large points count alike, and deep valleys are features."""
    return _selected([network], network.topology, lambda found: _rows(found[0]))


def sketched_pivots(
    product: Term, topology: Topology, width: int, rng: np.random.Generator
) -> PivotSets:
    """The points that span ``width`` random mixtures of a term's components."""

    def choose(found: list[np.ndarray]) -> Iterable[int]:
        (vectors,) = found
        if vectors.shape[2] > width:
            vectors = vectors @ (rng.random((vectors.shape[2], width), vectors.real.dtype) - 0.5)
        return _rows(backend.floating(vectors))

    return _selected([product], topology, choose)


def _most_distinct(found: list[np.ndarray], count: int, rng: np.random.Generator) -> list[int]:
    """The points that span random waves over the states, which no linear relation ties together."""
    parts = []
    for state in found:
        vectors = state[0] / (abs(state[0]).max(0) + 1e-300)
        vectors /= np.sqrt((vectors.conj() * vectors).real.sum(1, keepdims=True)) + 1e-300
        parts += [vectors.real, vectors.imag] if vectors.dtype.kind == "c" else [vectors]
    directions = np.concatenate(parts, axis=1)
    waves = np.cos(
        directions @ rng.standard_normal((directions.shape[1], count)) + np.arange(count)
    )
    return backend.lu(waves)[1][:count]


def joint_pivots(networks: Sequence[Network], rng: np.random.Generator) -> PivotSets:
    """Each network's own points, and those where features meet.

    Where two ridges cross, a sum has nothing new, but a product or any other function has.
    """

    def choose(found: list[np.ndarray]) -> Iterable[int]:
        bonds = sum(state.shape[2] for state in found)
        count = min(2 * bonds, bonds // 2 + thresholds.MEETING_POINTS)
        if found[0].shape[1] <= count:
            return range(found[0].shape[1])
        return chain(*map(_rows, found), _most_distinct(found, count, rng))

    return _selected(networks, networks[0].topology, choose)


def own_pivots(terms: Sequence[Term], rng: np.random.Generator) -> PivotSets:
    """For terms that are all networks: `pivots_of` one, or the `joint_pivots` of several."""
    networks = [term for term in terms if isinstance(term, Network)]
    assert len(networks) == len(terms), "other terms must bring their global pivots"
    return joint_pivots(networks, rng) if len(networks) > 1 else pivots_of(networks[0])
