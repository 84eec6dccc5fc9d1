"""The past of a two-time function in low-rank blocks [Kaye 2021].

┌─┐              Squares on the diagonal are dense. Below them, the rows that came last form
├─┼─┐            strips that reach to column 0. Two strips of one height merge into one, and
├─┴─┼─┐          what lay below the upper one's square becomes a finished block.
│   ├─┼─┐
└───┴─┴─┘
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from qttnet.physics.contour.matrices import adjoint
from qttnet.toolkit import packed, unpacked

# Rows stay dense until there are so many.
LEAF = 64
_PIECE = 512


class _Block(NamedTuple):
    """``left @ right`` from a corner on. A dense block has the identity as its ``left``."""

    row: int
    column: int
    left: np.ndarray | None
    right: np.ndarray
    merges: int = 0

    @property
    def rows(self) -> slice:
        return slice(
            self.row, self.row + (self.right if self.left is None else self.left).shape[-2]
        )

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.right.shape[-1])


def _shared(a: slice, b: slice) -> tuple[slice, slice] | None:
    """Their overlap, counted from the start of each."""
    start, stop = max(a.start, b.start), min(a.stop, b.stop)
    if start >= stop:
        return None
    return slice(start - a.start, stop - a.start), slice(start - b.start, stop - b.start)


class History:
    """Matrices T that are strictly lower triangular by panels, and grow by rows.

    All of a batch share each block's rank. Singular values below ``tol`` are dropped.
    """

    def __init__(self, batch: tuple[int, ...], tol: float) -> None:
        self.batch, self.tol, self.size = batch, tol, 0
        self._finished: list[_Block] = []
        self._strips: list[_Block] = []
        self._open = _Block(0, 0, None, np.zeros((*batch, 0, 0), complex))

    def _reduced(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``left`` is orthonormal, and stays so."""
        if not right.size:
            return left[..., :0], right[..., :0, :]
        # By pieces, since a factorization copies its matrix several times.
        triangle = right[..., :0].swapaxes(-1, -2)
        for start in range(0, right.shape[-1], _PIECE):
            piece = right[..., start : start + _PIECE].swapaxes(-1, -2)
            triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, piece], -2), "r"))
        vectors, values, _ = np.linalg.svd(triangle.swapaxes(-1, -2), full_matrices=False)
        kept = vectors[..., : (values > self.tol).sum(-1).max()]
        return left @ kept, adjoint(kept) @ right

    def append(self, rows: np.ndarray) -> None:
        start, held, count = self._open.row, self._open.right, rows.shape[-2]
        dense = np.zeros((*self.batch, held.shape[-2] + count, self.size), complex)
        dense[..., :-count, : held.shape[-1]], dense[..., -count:, :] = held, rows
        self.size += count
        self._open = _Block(start, 0, None, dense)
        if (height := self.size - start) < LEAF:
            return
        self._finished.append(_Block(start, start, None, dense[..., start:].copy()))
        self._open = _Block(self.size, 0, None, dense[..., :0, :0].copy())
        unit = np.broadcast_to(np.eye(height, dtype=complex), (*self.batch, height, height))
        (left, right), merges = self._reduced(unit, dense[..., :start]), 0
        while self._strips and self._strips[-1].merges == merges:
            upper = self._strips.pop()
            assert upper.left is not None
            self._finished.append(
                _Block(start, upper.row, *self._reduced(left, right[..., upper.row :]))
            )
            (above, rank), (below, more) = upper.left.shape[-2:], left.shape[-2:]
            both = np.zeros((*self.batch, above + below, rank + more), complex)
            both[..., :above, :rank], both[..., above:, rank:] = upper.left, left
            stacked = np.concatenate([upper.right, right[..., : upper.row]], -2)
            (left, right), start, merges = self._reduced(both, stacked), upper.row, merges + 1
        self._strips.append(_Block(start, 0, left, right, merges))

    def _blocks(self, start: int) -> Iterator[_Block]:
        """Those that reach beyond the row ``start``."""
        blocks = *self._finished, *self._strips, self._open
        return (b for b in blocks if b.rows.stop > start and b.right.size)

    def products(self, x: np.ndarray, y: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
        """x T and y T†, where the entries of x and y before ``start`` need not count."""
        shape = *self.batch, x.shape[-2], self.size
        plain, crossed, y = np.zeros(shape, complex), np.zeros(shape, complex), y.conj()
        for block in self._blocks(start):
            rows, columns, left, right = block.rows, block.columns, block.left, block.right
            ahead, back = x[..., rows], y[..., columns] @ right.swapaxes(-1, -2)
            if left is not None:
                ahead, back = ahead @ left, back @ left.swapaxes(-1, -2)
            plain[..., columns] += ahead @ right
            crossed[..., rows] += back
        return plain, crossed.conj()

    def antisymmetrized(self, rows: slice, columns: slice) -> np.ndarray:
        """That part of T − T†."""
        shape = rows.stop - rows.start, columns.stop - columns.start
        found = np.zeros((*self.batch, *shape), complex)
        for block in self._blocks(max(rows.start, columns.start)):
            for mirrored, (a, b) in enumerate([(rows, columns), (columns, rows)]):
                if (i := _shared(a, block.rows)) and (j := _shared(b, block.columns)):
                    part = block.right[..., j[1]]
                    part = (
                        part[..., i[1], :]
                        if block.left is None
                        else block.left[..., i[1], :] @ part
                    )
                    if mirrored:
                        found[..., j[0], i[0]] -= adjoint(part)
                    else:
                        found[..., i[0], j[0]] += part
        return found

    def record(self) -> dict[str, np.ndarray]:
        blocks = [*self._finished, *self._strips, self._open]
        return {
            "counts": np.array([self.size, len(self._finished)]),
            "corners": np.array([(b.row, b.column, b.merges) for b in blocks]),
            **packed("left", [np.zeros(0) if b.left is None else b.left for b in blocks]),
            **packed("right", [b.right for b in blocks]),
        }

    def restore(self, record: Mapping[str, np.ndarray]) -> None:
        parts = record["corners"].tolist(), unpacked("left", record), unpacked("right", record)
        *blocks, self._open = (
            _Block(row, column, left if left.ndim > 1 else None, right, merges)
            for (row, column, merges), left, right in zip(*parts)
        )
        self.size, count = record["counts"].tolist()
        self._finished, self._strips = blocks[:count], blocks[count:]
