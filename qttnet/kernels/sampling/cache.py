"""Remembering a function's values, so that no point is asked for twice.

A compiled hash table keeps that cheaper than even a simple formula. A point's key is two
independent 64-bit hashes of its indices.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from qttnet.kernels.linalg.compiled import compiled

# Then the table starts afresh, which bounds it to about 600 MB.
_MOST_POINTS = 2**23
_FIRST_SIZE = 2**12


class BudgetSpent(Exception):
    """More points were asked for than the budget has left."""


@compiled
def _mixed(x: np.uint64) -> np.uint64:
    """The finalizer of SplitMix64 [Steele 2014], which is a bijection."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@compiled
def _absorb(hashes: np.ndarray, indices: np.ndarray) -> None:
    """Mix one axis's indices into both hashes of each point, in place."""
    for n in range(len(indices)):
        hashes[n, 0] = _mixed(hashes[n, 0] + np.uint64(indices[n]))
        hashes[n, 1] = _mixed((hashes[n, 1] ^ np.uint64(indices[n])) + hashes[n, 0])


@compiled
def _find(
    table: np.ndarray, keys: np.ndarray, count: int, hashes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's row in ``keys``, and which points have been given a new one."""
    rows, new, mask = (
        np.empty(len(hashes), np.int64),
        np.empty(len(hashes), np.int64),
        len(table) - 1,
    )
    first = count
    for n in range(len(hashes)):
        place = np.int64(hashes[n, 0] >> np.uint64(1)) & mask
        row = table[place]
        while row >= 0 and (keys[row, 0] != hashes[n, 0] or keys[row, 1] != hashes[n, 1]):
            place = (place + 1) & mask
            row = table[place]
        if row < 0:
            row = table[place] = count
            keys[row, 0], keys[row, 1], new[count - first] = hashes[n, 0], hashes[n, 1], n
            count += 1
        rows[n] = row
    return rows, new[: count - first]


class Cache:
    """``function`` takes one array of indices per axis, and gives a number or an array for each."""

    def __init__(
        self, function: Callable[[list[np.ndarray]], np.ndarray], budget: int | None
    ) -> None:
        self.function, self.budget, self.evaluations = function, budget, 0
        self._count, self._keys = 0, np.empty((0, 2), np.uint64)
        self._values: np.ndarray | None = None
        self._make_room(_FIRST_SIZE)

    def _make_room(self, points: int) -> None:
        """Build a table for so many points, which holds those that have a value."""
        size, old = 1 << (points - 1).bit_length(), self._keys[: self._count]
        self._table, self._keys = np.full(2 * size, -1, np.int32), np.empty((size, 2), np.uint64)
        _find(self._table, self._keys, 0, old)

    def _store(self, values: np.ndarray) -> None:
        """Append the values of the newest keys, in a type that holds old and new."""
        known, end = self._values, self._count + len(values)
        dtype = values.dtype if known is None else np.result_type(known, values)
        if known is None or len(known) < end or known.dtype != dtype:
            self._values = np.empty((len(self._keys), *values.shape[1:]), dtype)
            if known is not None:
                self._values[: self._count] = known[: self._count]
        assert self._values is not None
        self._values[self._count : end], self._count = values, end

    def __call__(self, indices: Sequence[np.ndarray], *components: np.ndarray) -> np.ndarray:
        """The values at these points, or of their arrays just these components."""
        hashes = np.full((len(indices[0]), 2), 0x9E3779B97F4A7C15, np.uint64)
        for row in indices:
            _absorb(hashes, np.ascontiguousarray(row, np.int64))
        if self._count + len(hashes) > len(self._keys):
            self._count *= self._count < _MOST_POINTS
            self._make_room(max(self._count + len(hashes), min(4 * self._count, _MOST_POINTS)))
        rows, new = _find(self._table, self._keys, self._count, hashes)
        if self.budget is not None and self.evaluations + len(new) > self.budget:
            self._make_room(len(self._keys))
            raise BudgetSpent
        if len(new):
            self._store(self.function([row[new] for row in indices]))
            self.evaluations += len(new)
        return np.zeros(0) if self._values is None else self._values[(rows, *components)]
