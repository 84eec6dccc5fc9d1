"""What cross interpolation may ask of a function.

The sites on one side of a bond are summed up in a *state*, one row per choice of their values.
Side 0 holds the first sites and side 1 the last. Two states give a matrix of function values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg.backend import Cores

Values = Callable[[list[np.ndarray]], np.ndarray]


class Oracle(Protocol):
    dims: list[int]
    start: np.ndarray

    def extend(self, states: np.ndarray, side: int, depth: int) -> np.ndarray:
        """Each state with each value of the site at ``depth`` from that side's end."""

    def combine(self, first: np.ndarray, second: np.ndarray, side: int, depth: int) -> np.ndarray:
        """Values for states ``first`` of ``depth`` sites on ``side``, and those of the rest."""

    def at(self, points: np.ndarray) -> np.ndarray:
        """Values at site values of shape (site, point)."""


class IndexOracle:
    """A function of integers to which each site adds ``offsets[site][value]``."""

    def __init__(self, function: Values, offsets: Sequence[np.ndarray]) -> None:
        self.function, self.offsets = function, offsets
        self.dims = [len(table) for table in offsets]
        self.start = np.zeros((1, offsets[0].shape[1]), dtype=np.int64)

    def extend(self, states: np.ndarray, side: int, depth: int) -> np.ndarray:
        return (states[:, None] + self.offsets[~depth if side else depth]).reshape(
            -1, states.shape[1]
        )

    def combine(self, first: np.ndarray, second: np.ndarray, side: int, depth: int) -> np.ndarray:
        indices = [np.add.outer(x, y).ravel() for x, y in zip(first.T, second.T.copy())]
        return self.function(indices).reshape(len(first), len(second))

    def at(self, points: np.ndarray) -> np.ndarray:
        parts = [table.take(row, axis=0) for table, row in zip(self.offsets, points)]
        return self.function(list(np.add.reduce(parts).T))


class TrainOracle:
    """A function of the values of trains. A state lists their partial products side by side."""

    def __init__(self, function: Values, trains: Sequence[Cores]) -> None:
        self.function, self.trains = function, trains
        self.sides = (trains, [[np.ascontiguousarray(c) for c in exact.mirror(t)] for t in trains])
        self.dims = [core.shape[1] for core in trains[0]]
        self.start = np.ones((1, len(trains)))

    def _parts(self, states: np.ndarray, side: int, depth: int) -> list[np.ndarray]:
        parts, start = [], 0
        for train in self.sides[side]:
            width = train[depth].shape[0] if depth < len(train) else 1
            part = states[:, start : start + width]
            parts.append(part if train[0].dtype.kind == "c" else part.real)
            start += width
        return parts

    def extend(self, states: np.ndarray, side: int, depth: int) -> np.ndarray:
        parts = zip(self._parts(states, side, depth), self.sides[side])
        return np.hstack(
            [exact.times_left(x, t[depth]).reshape(-1, t[depth].shape[2]) for x, t in parts]
        )

    def combine(self, first: np.ndarray, second: np.ndarray, side: int, depth: int) -> np.ndarray:
        parts = zip(
            self._parts(first, side, depth), self._parts(second, 1 - side, len(self.dims) - depth)
        )
        return self.function([(x @ y.T).ravel() for x, y in parts]).reshape(len(first), len(second))

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.function([exact.evaluate(train, points) for train in self.trains])
