"""The functions that are learned from samples: callbacks, and functions of known networks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qttnet.grids.grid import Grid
from qttnet.kernels import topology
from qttnet.kernels.cross.global_pivots import joint_pivots, pivots_of
from qttnet.kernels.cross.terms import Callback, Expression, Network, Position, Values
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.sampling.learner import Learner
from qttnet.kernels.sampling.search import Search


@dataclass(frozen=True)
class Start:
    """What is known at first. `Search` explains ``seeds``, ``peak`` and ``budget``."""

    seeds: np.ndarray
    rng: np.random.Generator
    guesses: Sequence[Cores] = ()
    peak: float = 0.0
    mean: float = 0.0
    smooth: bool = False
    budget: float = math.inf


def _learner(
    expression: Expression, search: Search, start: Start, global_pivots: Sequence[Network]
) -> Learner:
    shape = topology.tree(search.grid._children)
    columns = [pivots_of(Network(cores, shape)) for cores in start.guesses]
    columns += [joint_pivots(global_pivots, start.rng)] if global_pivots else []
    return Learner(expression, search, shape, columns, start.mean, start.smooth)


def of_indices(function: Values, grid: Grid, start: Start) -> Learner:
    """``function`` takes a list with one array of grid indices per axis."""
    search = Search(
        lambda points: function(list(points)),
        grid,
        start.seeds,
        start.rng,
        start.peak,
        start.budget,
    )
    return _learner(Callback(function, Position(grid._site_offsets)), search, start, [])


def of_networks(function: Values, operands: Sequence[Cores], grid: Grid, start: Start) -> Learner:
    """``function`` takes a list with one array of values per operand."""
    networks = [Network(cores, topology.tree(grid._children)) for cores in operands]

    def at(points: np.ndarray) -> np.ndarray:
        values = grid._encode(points)
        return function([network.at(values) for network in networks])

    def on_blocks(blocks: list[np.ndarray]) -> np.ndarray:
        return function([block.ravel() for block in blocks]).reshape(blocks[0].shape)

    expression = Expression(networks, on_blocks, None, Position(grid._site_offsets))
    return _learner(
        expression, Search(at, grid, start.seeds, start.rng, start.peak), start, networks
    )
