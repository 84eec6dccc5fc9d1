"""Points of a known network: those that show its features, and random ones drawn from |f|²."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qttnet.kernels.cross.global_pivots import pivots_of
from qttnet.kernels.cross.sweep import Sweeper
from qttnet.kernels.cross.terms import Expression, Network, Position
from qttnet.kernels.cross.tolerance import PeakTolerance
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.rounding import trees
from qttnet.kernels.topology import Children, tree

_FAINTEST_FEATURE = 1e-9
_ENTRIES_PER_BATCH = 2**22


def landmarks(cores: Cores, children: Children, offsets: Sequence[np.ndarray]) -> np.ndarray:
    """Indices (axis, point) at which a network has structure. ``offsets`` are a `Position`'s."""
    network = Network(backend.on_host(cores), tree(children))
    expression = Expression([network], position=Position(offsets))
    caps = [core.shape[-1] for core in cores]
    tolerance, rng = PeakTolerance(_FAINTEST_FEATURE), np.random.default_rng(0)
    sweeper = Sweeper(expression, network.topology, tolerance, caps, rng)
    sweeper.marks_every_pivot = True
    found = sweeper.up(pivots_of(network)).landmarks
    return np.unique(np.vstack([0 * offsets[0][:1], *found]), axis=0).T


def _measured(block: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For [draw, outcome, rest]: an outcome for each draw, and the normalized rest that goes on."""
    weights = (abs(block) ** 2).sum(2).cumsum(1)
    outcomes = (weights < rng.random((len(block), 1)) * weights[:, -1:]).sum(1)
    rest = block[np.arange(len(block)), outcomes]
    return outcomes, rest / np.linalg.norm(rest, axis=1, keepdims=True)


def _amplitudes(cores: Cores, children: Children, top: int, values: np.ndarray) -> np.ndarray:
    """[draw, bond] for the branch below ``top``, which is a run of nodes, up to a factor."""
    vectors: dict[int, np.ndarray] = {}
    first = top
    while children[first]:
        first = children[first][0]
    for n in range(first, top + 1):
        block = np.moveaxis(cores[n], -2, 0)[values[n]]
        block = block if children[n] else block[:, 0]
        for child in children[n]:
            block = np.einsum("pa,pa...->p...", vectors.pop(child), block)
        vectors[n] = block / np.linalg.norm(block, axis=1, keepdims=True)
    return vectors[top]


def _draw_branch(
    cores: Cores,
    children: Children,
    node: int,
    above: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """The branches are isometries, so any of them is traced out by measuring its bond."""
    while True:
        core, count = np.moveaxis(cores[node], -2, 0), len(above)
        block = (above @ core.reshape(-1, core.shape[-1]).T).reshape(count, len(core), -1)
        values[node], above = _measured(block, rng)
        if not children[node]:
            return
        for child in children[node][:-1]:
            block = above.reshape(count, cores[child].shape[-1], -1)
            _draw_branch(
                cores, children, child, _measured(block.transpose(0, 2, 1), rng)[1], values, rng
            )
            above = np.einsum("pa,pab->pb", _amplitudes(cores, children, child, values), block)
        node = children[node][-1]


def drawn(cores: Cores, children: Children, count: int, rng: np.random.Generator) -> np.ndarray:
    """Site values (site, draw), exactly distributed as |f|²."""
    cores = trees.canonical(backend.on_host(cores), children, backend.qr)[0]
    values = np.zeros((len(cores), count), np.int64)
    batch = max(_ENTRIES_PER_BATCH // max(core.size for core in cores), 64)
    for start in range(0, count, batch):
        part = values[:, start : start + batch]
        _draw_branch(cores, children, len(cores) - 1, np.ones((part.shape[1], 1)), part, rng)
    return values
