"""The points that stand for the far side of each edge: the columns of a sweep's matrices.

A `PivotSets` is pure index data, so it can be merged and replayed on any term. For each
step of ``topology.to_outsides`` it holds picks: every point of the step's target is one point of
each source and one value of the site. Sharing their ends is what makes the points cheap to reach.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qttnet.kernels.cross.states import Picks
from qttnet.kernels.topology import NOTHING, Step, Topology

# By the side that they reach.
PivotSets = dict[int, Picks]


def counts(pivots: PivotSets, sides: Sequence[int]) -> list[int]:
    """How many points each of these sides has."""
    return [1 if side == NOTHING else pivots[side].shape[1] for side in sides]


def picks_of(rows: np.ndarray, shape: Sequence[int]) -> Picks:
    """Rows of the list of all candidates, whose ``shape`` is the sources' sizes and the site's."""
    return np.array(np.unravel_index(rows, shape))


def through_points(values: np.ndarray, topology: Topology) -> PivotSets:
    """The ends of whole points, which are given as site values (site, point)."""
    own, only = np.arange(values.shape[1]), np.zeros(values.shape[1], np.int64)
    return {
        step.target: np.array(
            [*(only if side == NOTHING else own for side in step.sources), values[step.node]]
        )
        for step in topology.to_outsides
    }


def merged(choices: Sequence[PivotSets], topology: Topology, dims: Sequence[int]) -> PivotSets:
    """The points of all the choices, each once."""
    if len(choices) == 1:
        return choices[0]
    result: PivotSets = {}
    # For each side, where each choice's points have gone.
    places = {NOTHING: [np.zeros(1, np.int64)] * len(choices)}
    for step in topology.to_outsides:
        shape, keys = (*counts(result, step.sources), dims[step.node]), []
        for n, choice in enumerate(choices):
            picks = choice[step.target]
            rows = [places[side][n][row] for side, row in zip(step.sources, picks)]
            keys.append(np.ravel_multi_index((*rows, picks[-1]), shape))
        distinct = np.array(sorted({*np.concatenate(keys).tolist()}), np.int64)
        result[step.target] = picks_of(distinct, shape)
        places[step.target] = [distinct.searchsorted(own) for own in keys]
    return result


def others(rows: np.ndarray, total: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to ``count`` numbers below ``total`` that are not among ``rows``."""
    if total > 50 * (count + len(rows)):
        return np.setdiff1d(rng.integers(total, size=count), rows)
    free = np.ones(total, bool)
    free[rows] = False
    found = free.nonzero()[0]
    return found if len(found) <= count else rng.permutation(found)[:count]


def widened(
    pivots: PivotSets,
    topology: Topology,
    dims: Sequence[int],
    extra: Sequence[int],
    rng: np.random.Generator,
) -> PivotSets:
    """With up to ``extra[edge]`` more points, which differ from known ones only at the last site.

    Taking all of them is what makes a sweep *two-site*.
    """
    result = dict(pivots)
    for step in topology.downward:
        picks, shape = pivots[step.target], (*counts(pivots, step.sources), dims[step.node])
        known = np.ravel_multi_index(tuple(picks), shape)
        more = others(known, math.prod(shape), extra[step.opposite], rng)
        result[step.target] = np.concatenate([picks, picks_of(more, shape)], axis=1)
    return result


def _random_picks(step: Step, sizes: list[int], dim: int, draws: np.ndarray) -> Picks:
    """The first half continue the test points of the sources, and the rest any point."""
    count = draws.shape[1]
    picks = (draws[: len(sizes) + 1] * np.array([*sizes, dim])[:, None]).astype(np.int64)
    for row, side, size in zip(picks, step.sources, sizes):
        if side != NOTHING:
            row[: count // 2] = np.arange(size - count, size - count + count // 2)
    return picks


def with_test_points(
    pivots: PivotSets, topology: Topology, dims: Sequence[int], count: int, rng: np.random.Generator
) -> PivotSets:
    """With ``count`` random points at the end: some wholly so, some only in their last sites."""
    result: PivotSets = {}
    legs = max((len(step.sources) for step in topology.to_outsides), default=0) + 1
    draws = rng.random((len(topology.to_outsides), legs, count))
    for step, draw in zip(topology.to_outsides, draws):
        test_points = _random_picks(step, counts(result, step.sources), dims[step.node], draw)
        result[step.target] = np.concatenate([pivots[step.target], test_points], axis=1)
    return result
