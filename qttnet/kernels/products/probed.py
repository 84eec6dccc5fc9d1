"""A pointwise product whose sites also offer their sums (see `sums`), as a term of a cross sweep.

At a plain point its state is just the operands' own two vectors, which are cheap to carry. Only
a point with a summed digit behind it needs a matrix E[a, b] over both bonds. So a state is an
array [layer, point] of objects: the pair (u, v) for E = u ⊗ v, or else E itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qttnet.kernels.cross.states import Picks
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.topology import Step

_ROWS_PER_BATCH = 192


def _is_plain(points: np.ndarray) -> np.ndarray:
    """Which points have no summed digit behind them."""
    return np.array([isinstance(x, tuple) for x in points], bool)


def _factors(points: np.ndarray) -> list[np.ndarray]:
    """Both operands' vectors [point, bond] at plain points."""
    return [np.array(x) for x in zip(*points)]


def _flat(points: np.ndarray) -> np.ndarray:
    """E at each point, as [point, a · b]."""
    return np.array([np.outer(*x) if isinstance(x, tuple) else x for x in points]).reshape(
        len(points), -1
    )


def _parted(points: np.ndarray, plain: np.ndarray) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The points that need matrices, flattened, and the factors of the plain ones."""
    return None if plain.all() else _flat(points[~plain]), _factors(points[plain])


def _moved(vectors: np.ndarray, core: np.ndarray | None, pair: Pair, lacking: int) -> np.ndarray:
    """[point, value, bond] for one operand, which does not depend on the digit ``lacking``."""
    moved = vectors[:, None, None] if core is None else np.tensordot(vectors, core[:, :, :, 0], 1)
    spread = np.broadcast_to(
        np.expand_dims(moved, lacking), (len(vectors), *pair.shape, moved.shape[-1])
    )
    return spread.reshape(len(vectors), math.prod(pair.shape), -1)


def _against_plain(matrices: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """uᵀ E v at [matrix, pair of vectors], for flattened matrices."""
    blocks = []
    for top in range(0, len(u), _ROWS_PER_BATCH):
        batch = slice(top, top + _ROWS_PER_BATCH)
        outer = u[batch, :, None] * v[batch, None]
        blocks.append(matrices @ outer.reshape(len(outer), -1).T)
    return np.hstack(blocks)


class ProbedProduct:
    """A `Term` for pairs that all emit, and sum over nothing but their probes."""

    def __init__(self, pairs: Sequence[Pair]) -> None:
        self.pairs, self._dtype = pairs, pairs[0].like.dtype
        self.dims = [pair.dim for pair in pairs]
        self.start = np.empty((1, 1), object)
        self.start[0, 0] = (np.ones(1, self._dtype),) * 2

    def carry(self, step: Step, sources: Sequence[np.ndarray], picks: Picks | None) -> np.ndarray:
        """A plain point stays plain until it takes a value that stands for a sum."""
        pair = self.pairs[step.node].mirrored() if step.order[0] else self.pairs[step.node]
        state = sources[0][0]
        rows, values = np.indices((len(state), pair.dim)).reshape(2, -1) if picks is None else picks
        probe = np.eye(pair.dim) if pair.probe is None else pair.probe
        terms, unprobed = [row.nonzero()[0].tolist() for row in probe], replace(pair, probe=None)
        result, plain = np.empty(len(rows), object), _is_plain(state)[rows]
        if len(points := (~plain).nonzero()[0]):
            parents, places = np.unique(rows[points], return_inverse=True)
            moved = unprobed.advance(np.array(state[parents].tolist()))
            for n, place in zip(points, places):
                first, *others = terms[values[n]]
                result[n] = sum((moved[place, x] for x in others), moved[place, first])
                # A view would keep all candidates alive.
                result[n] = result[n] if others or picks is None else result[n].copy()
        if len(points := plain.nonzero()[0]):
            parents, places = np.unique(rows[points], return_inverse=True)
            u, v = _factors(state[parents])
            u, v = _moved(u, pair.a, pair, 3), _moved(v, pair.b, pair, 2)
            for n, place in zip(points, places):
                if len(summed := terms[values[n]]) == 1:
                    result[n] = u[place, summed[0]], v[place, summed[0]]
                else:
                    result[n] = u[place, summed].T @ v[place, summed]
        return result[None]

    def unfolded(self, side: int, state: np.ndarray) -> np.ndarray:
        """Every point's E, written out."""
        return _flat(state[0])[None]

    def values(self, step: Step, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """At [near point, far point]. Between plain points no matrix is formed."""
        (near,), (far,) = near, far
        result = np.empty((len(near), len(far)), self._dtype)
        plain_rows, plain_columns = _is_plain(near), _is_plain(far)
        rows, columns = _parted(near, plain_rows), _parted(far, plain_columns)
        if rows[1] and columns[1]:
            (u, v), (x, y) = rows[1], columns[1]
            result[np.ix_(plain_rows, plain_columns)] = (u @ x.T) * (v @ y.T)
        if rows[0] is not None and columns[1]:
            result[np.ix_(~plain_rows, plain_columns)] = _against_plain(rows[0], *columns[1])
        if rows[1] and columns[0] is not None:
            result[np.ix_(plain_rows, ~plain_columns)] = _against_plain(columns[0], *rows[1]).T
        if rows[0] is not None and columns[0] is not None:
            result[np.ix_(~plain_rows, ~plain_columns)] = rows[0] @ columns[0].T
        return result
