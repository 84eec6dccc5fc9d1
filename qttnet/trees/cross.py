"""Cross interpolation on a tree, with the chain's search for errors and its stopping rule.

Each edge keeps pivots for both its sides. A pivot is what its bits add to the axis indices.
"""

from __future__ import annotations

import numpy as np

from qttnet.kernels.cross.old import Cross, Pivots, Search
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.rrlu import Skeleton, skeleton
from qttnet.kernels.rounding import trees as tree
from qttnet.support.progress import progress
from qttnet.trees.layout import TreeLayout

_SPARE_COLUMNS = 20


class TreeCross(Cross):
    def __init__(self, search: Search, layout: TreeLayout, seed: int) -> None:
        super().__init__(search)
        self.layout, self.rng = layout, np.random.default_rng(seed)
        self.inside = [self.oracle.start] * self.length
        self.outside = [self.oracle.start] * self.length

    def approximation(self, cores: Cores, points: np.ndarray) -> np.ndarray:
        return tree.evaluate(cores, self.layout._children, points)

    def _candidates(self, node: int, edge: int, limit: int | None = None) -> np.ndarray:
        """What lies on a node's side of one of its edges: all combinations, or a random few."""
        factors = [self.inside[child] for child in self.layout._children[node] if child != edge]
        factors += [
            self.layout._site_offsets[node],
            *([] if edge == node else [self.outside[node]]),
        ]
        shape = [len(factor) for factor in factors]
        count = int(np.prod(shape))
        chosen = (
            np.arange(count)
            if limit is None or count <= limit
            else self.rng.choice(count, limit, replace=False)
        )
        return sum(factor[rows] for factor, rows in zip(factors, np.unravel_index(chosen, shape)))  # type: ignore[return-value]

    def _values(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._block(Pivots(rows[:, :0], rows), Pivots(columns[:, :0], columns), 0)

    def _skeleton(
        self, rows: np.ndarray, columns: np.ndarray, threshold: float, cap: int
    ) -> Skeleton:
        return skeleton(self._values(rows, columns), self.search.peak, threshold, cap)

    def _sweep(self, threshold: float, cap: int, give_up: bool) -> tuple[Cores, bool]:
        """Down from the root for the outer pivots, then up for the inner ones and the cores."""
        layout, parents = self.layout, self.layout._parents
        extra: list[np.ndarray] = []
        for table, values, below in zip(layout._site_offsets, self.extra, layout._children):
            extra.append(table[values] + sum(extra[child] for child in below))
        for n in range(self.length - 1)[::-1]:
            spare = len(self.inside[n]) + _SPARE_COLUMNS
            rows = np.unique(
                np.vstack(
                    [
                        self._candidates(parents[n], n, 100 * spare),
                        self.outside[n],
                        extra[-1] - extra[n],
                    ]
                ),
                axis=0,
            )
            columns = np.unique(
                np.vstack([self.inside[n], self._candidates(n, n, 2 * spare), extra[n]]), axis=0
            )
            self.outside[n] = rows[self._skeleton(rows, columns, threshold, cap).rows]
        cores, capped, landmarks = [], False, []
        for n, below in enumerate(progress(layout._children, "interpolating")):
            rows = self._candidates(n, n)
            shape = [*(len(self.inside[child]) for child in below), layout.dims[n]]
            if n == self.length - 1:
                cores.append(self._values(rows, self.oracle.start).reshape(*shape, 1))
                break
            spare = 2 * len(self.outside[n]) + _SPARE_COLUMNS
            columns = np.unique(
                np.vstack(
                    [self.outside[n], self._candidates(parents[n], n, spare), extra[-1] - extra[n]]
                ),
                axis=0,
            )
            found = self._skeleton(rows, columns, threshold, cap)
            self.inside[n], capped = rows[found.rows], capped or found.error > threshold
            cores.append(found.basis.reshape(*shape, -1))
            landmarks.append(
                (self.inside[n] + columns[found.columns])[:: max(len(found.rows) // 4, 1)]
            )
        if landmarks:
            self.near = layout._encode(np.vstack(landmarks).T)
        self.sweeps += 1
        return backend.common_type(cores), capped
