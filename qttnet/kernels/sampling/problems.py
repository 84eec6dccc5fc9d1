"""The functions that are learned from samples: callbacks, and functions of known networks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from qttnet.grids.grid import Grid
from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.cross.global_pivots import joint_pivots, pivots_of
from qttnet.kernels.cross.terms import (
    Callback,
    Expression,
    Network,
    Position,
    Values,
    summed_offsets,
)
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.sampling import thresholds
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
    expression: Expression, search: Search, start: Start, operands: Sequence[Network], run: int = 1
) -> Learner:
    """With the pivots of the guesses and operands. Each node holds a ``run`` of sites."""
    shape, dims = topology.tree(search.grid._children), search.grid.dims
    features = [pivots_of(_network(cores, shape, run)) for cores in start.guesses]
    features += [joint_pivots(operands, start.rng)] if operands else []
    parts = _runs(dims, run) if run > 1 else None
    return Learner(expression, search, shape, features, start.mean, start.smooth, parts)


def _runs(items: Sequence[Any], run: int) -> list[Any]:
    """Neighbours in groups of ``run``."""
    return [items[n : n + run] for n in range(0, len(items), run)]


def _network(cores: Cores, shape: topology.Topology, run: int) -> Network:
    """On a path, each ``run`` of sites becomes one node."""
    if run == 1:
        return Network(cores, shape)
    nodes = [*map(exact.fuse, _runs(cores, run))]
    return Network(nodes, topology.path(len(nodes)))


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
    shape = topology.tree(grid._children)
    networks = [Network(cores, shape) for cores in operands]

    def at(points: np.ndarray) -> np.ndarray:
        values = grid._encode(points)
        return function([network.at(values) for network in networks])

    def on_blocks(blocks: list[np.ndarray]) -> np.ndarray:
        return function([block.ravel() for block in blocks]).reshape(blocks[0].shape)

    bond = sum(max(core.shape[-1] for core in cores) for cores in operands)
    bits_of_one_axis = shape.is_path and len(grid.axes) == 1 and max(grid.dims) == 2
    run = thresholds.FUSED_BITS if bits_of_one_axis and bond <= thresholds.BOUND_BY_PYTHON else 1
    terms = [_network(cores, shape, run) for cores in operands]
    offsets = [reduce(summed_offsets, tables) for tables in _runs(grid._site_offsets, run)]
    expression = Expression(terms, on_blocks, None, Position(offsets))
    return _learner(
        expression, Search(at, grid, start.seeds, start.rng, start.peak), start, terms, run
    )
