"""Trains of piecewise polynomials, made from strips of their values without the whole square.

The coarse bits of the times select a *cell*. All cells are expanded in one basis that grows as
strips arrive, and four cells make one of the next coarser scale in the same way. The fine bits
follow from the polynomials. A cell in which a panel ends is of a *kind* of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.linalg import svd

from qttnet.physics.contour.panels import Panels, rule
from qttnet.toolkit import progress

# Where panels end inside a cell, from 0 to 1.
Cuts = tuple[float, ...]
# The cuts of each axis, and whether all above the diagonal counts as zero.
Kind = tuple[tuple[Cuts, ...], bool]
Expansion = tuple[np.ndarray, list[np.ndarray]]
# A matrix as a product, with orthonormal rows on the right. Most kinds have a rank of a few.
Factors = tuple[np.ndarray, np.ndarray]

# Cuts are rounded to so many bits, so that one that is meant to be a point of the grid is one.
_CUT_BITS = 42


@lru_cache(maxsize=256)
def _reading(cuts: Cuts, size: int, half: int | None) -> tuple[Cuts, np.ndarray]:
    """The cuts of one half of a cell, and the matrix to its nodes. None is for the cell's start."""
    inner = tuple(2 * x - (half or 0) for x in cuts if 0 < 2 * x - (half or 0) < 1)
    points = np.zeros(1) if half is None else (half + _cell(inner, size).nodes) / 2
    n, x = _cell(cuts, size).located(points)
    matrix = np.zeros((len(points), len(cuts) + 1, size))
    matrix[np.arange(len(points)), n] = rule(size).at(x)
    return inner, matrix.reshape(len(points), -1)


def _cell(cuts: Cuts, size: int) -> Panels:
    return Panels.uniform(np.array([0, *cuts, 1]), size)


def _leading(matrix: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition above ``tol``, of a matrix that may be tall."""
    u, values, v = svd(matrix, full_matrices=False, check_finite=False, lapack_driver="gesvd")
    rank = max(int((values > tol).sum()), 1)
    return u[:, :rank], values[:rank], v[:rank]


class _Basis:
    """Orthonormal rows that come within ``tol`` of every vector that they have seen."""

    def __init__(self, tol: float) -> None:
        self.tol, self.rows = tol, np.zeros((0, 0), complex)

    def coefficients(self, vectors: np.ndarray) -> np.ndarray:
        if not len(self.rows):
            self.rows = np.zeros((0, vectors.shape[1]), complex)
        found = np.zeros((len(vectors), len(self.rows)), complex)
        large = np.flatnonzero(_norms(vectors) > self.tol)
        rest = vectors[large]
        found[large] = rest @ self.rows.conj().T
        rest -= found[large] @ self.rows
        while len(missed := np.flatnonzero((norms := _norms(rest)) > self.tol)):
            worst = missed[np.argsort(-norms[missed])]
            chosen = rest[worst[:: math.ceil(len(worst) / 96)]]
            new = _leading(chosen, max(self.tol / 2, 1e-6 * norms.max()))[2]
            for _ in range(2):
                new = np.linalg.qr((new - new @ self.rows.conj().T @ self.rows).T)[0].T
            self.rows = np.concatenate([self.rows, new])
            more = np.zeros((len(vectors), len(new)), complex)
            more[large] = rest @ new.conj().T
            rest -= more[large] @ new
            found = np.concatenate([found, more], 1)
            if len(self.rows) >= vectors.shape[1]:
                break
        return found


def _norms(vectors: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(vectors).view(float)
    return np.sqrt(np.einsum("ij,ij->i", parts, parts))


def _widened(x: np.ndarray, width: int) -> np.ndarray:
    if x.shape[-1] == width:
        return x
    return np.concatenate([x, np.zeros((*x.shape[:-1], width - x.shape[-1]))], -1)


class _Cells:
    """The bases of all kinds of cell. Each vector of them has a slot, in the order of arrival."""

    def __init__(self, tol: float) -> None:
        self.tol, self.peaks = tol, np.zeros(0)
        self.kinds: dict[Kind, tuple[_Basis, list[int]]] = {}

    def strip(
        self, parts: dict[Kind, tuple[list[int], np.ndarray]], shape: tuple[int, int]
    ) -> np.ndarray:
        """[batch, cell, slot] from each kind's cells and their values [batch, cell, node]."""
        found, count = {}, len(self.peaks)
        for kind, (_, values) in parts.items():
            basis, slots = self.kinds.setdefault(kind, (_Basis(self.tol), []))
            found[kind] = basis.coefficients(values.reshape(-1, values.shape[-1]))
            added = len(basis.rows) - len(slots)
            slots += range(count, count := count + added)
        strip = np.zeros((*shape, count), complex)
        for kind, (cells, _) in parts.items():
            slots = self.kinds[kind][1]
            place = np.array(cells)[:, None], np.array(slots, int)
            strip[:, place[0], place[1]] = found[kind].reshape(shape[0], len(cells), len(slots))
        self.peaks = np.maximum(_widened(self.peaks, count), abs(strip).max((0, 1)))
        return strip

    def cores(self, size: int, levels: int) -> list[np.ndarray]:
        """The fine bits. A slot is weighed by its largest coefficient, for absolute errors."""
        state, peaks = {}, np.maximum(self.peaks, self.tol)
        for kind, (basis, slots) in self.kinds.items():
            if slots:
                left = np.zeros((len(peaks), len(slots)), complex)
                left[slots, range(len(slots))] = peaks[slots]
                state[kind] = left, basis.rows
        cores = []
        for _ in range(levels):
            halves = _halved(state, size, self.tol / 16)
            lefts, rights = zip(*halves.values())
            u, values, v = _leading(np.concatenate(lefts, 1), self.tol / 4)
            ends = np.cumsum([len(x) for x in rights])
            rank = len(next(iter(state.values()))[0])
            state = dict(zip(halves, zip(np.split(values[:, None] * v, ends[:-1], 1), rights)))
            cores.append(u.reshape(rank, -1, len(values)))
        corner = sum(
            left @ _read(right, cuts, size, [None] * len(cuts))[1]
            for (cuts, _), (left, right) in state.items()
        )
        cores = [*cores[:-1], cores[-1] @ corner]
        return [cores[0] / peaks[:, None, None], *cores[1:]]


def _read(
    values: np.ndarray, cuts: tuple[Cuts, ...], size: int, halves: list | tuple
) -> tuple[tuple[Cuts, ...], np.ndarray]:
    inner, matrices = zip(*(_reading(x, size, half) for x, half in zip(cuts, halves)))
    values = values.reshape(len(values), *(x.shape[1] for x in matrices)) @ matrices[-1].T
    return inner, (matrices[0] @ values if len(cuts) == 2 else values).reshape(len(values), -1)


def _halved(state: dict[Kind, Factors], size: int, tol: float) -> dict[Kind, Factors]:
    """For each kind of half cell, a matrix [(bond, digits), node]."""
    found: dict[Kind, list[Factors]] = {}
    for (cuts, causal), (left, values) in state.items():
        digits = list(product((0, 1), repeat=len(cuts)))
        for n, halves in enumerate(digits):
            if causal and halves == (0, 1):
                continue
            inner, part = _read(values, cuts, size, halves)
            kind = inner, causal and halves[0] == halves[1]
            placed = np.zeros((len(left), len(digits), len(part)), complex)
            placed[:, n] = left
            found.setdefault(kind, []).append((placed.reshape(-1, len(part)), part))
    return {kind: _summed(terms, tol) for kind, terms in found.items()}


def _summed(terms: list[Factors], tol: float) -> Factors:
    lefts, rights = zip(*terms)
    frame, triangle = np.linalg.qr(np.concatenate(lefts, 1))
    matrix = triangle @ np.concatenate(rights)
    # The norm doubles with each fine bit, so that rounding errors outgrow any fixed tolerance.
    u, values, v = _leading(matrix, max(tol, 1e-14 * float(np.linalg.norm(matrix))))
    return frame @ (u * values), v


def _on_cells(panels: Panels, bits: int) -> tuple[int, list[Cuts], Panels]:
    """The number of coarse bits, each cell's cuts, and the pieces of all cells."""
    span, lengths = panels.edges[-1], np.diff(panels.edges)
    # Most of the time lies in panels no shorter than a cell, so that few cells are cut.
    order = np.argsort(lengths)
    usual = lengths[order][np.searchsorted(np.cumsum(lengths[order]), span / 4)]
    coarse = math.ceil(math.log2(span / usual) - 1e-6)
    rounded = np.round(panels.edges / span * 2.0**_CUT_BITS) / 2.0 ** (_CUT_BITS - coarse)
    edges = np.union1d(rounded, np.arange(2**coarse + 1))
    cuts: list[Cuts] = [()] * 2**coarse
    for edge in edges[edges % 1 > 0].tolist():
        cuts[int(edge)] += (edge % 1,)
    return coarse, cuts, Panels.uniform(edges * span / 2**coarse, panels.sizes.max())


def expanded(
    values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    panels: Panels,
    bits: int,
    tol: float,
    times: int = 1,
    causal: bool = False,
) -> Expansion:
    """[batch, bond], and the cores that follow it on ``bits`` bits of one time or two fused ones.

    ``values`` gives [batch, t, t′] for two arrays of times, or [batch, t] for one time. Its error
    is about ``tol``. A ``causal`` function is zero for t < t′.
    """
    coarse, cuts, pieces = _on_cells(panels, bits)
    size, cells = int(pieces.sizes[0]), _Cells(tol)
    starts = size * np.cumsum([0, *(len(x) + 1 for x in cuts)])
    groups = {x: np.flatnonzero([y == x for y in cuts]) for x in set(cuts)}
    # A ridge along the diagonal grows with the root of a cell's width, and noise with the width.
    bases = [_Basis(tol * 2 ** (level * (times - 1) / 2)) for level in range(1, coarse + 1)]
    waiting: list[np.ndarray | None] = [None] * (coarse + 1)
    for row in progress(range(len(cuts)), "making a train"):
        found = values(pieces.nodes[starts[row] : starts[row + 1]], pieces.nodes)
        parts: dict[Kind, tuple[list[int], np.ndarray]] = {}
        if times == 1:
            parts[(cuts[row],), False] = [0], found[:, None] + 0j
        for other, members in groups.items() if times == 2 else ():
            sides = [(members[members < row], False), (members[members == row], True)]
            for chosen, diagonal in sides if causal else [(members, False)]:
                if len(chosen):
                    nodes = starts[chosen, None] + np.arange(size * (len(other) + 1))
                    squares = found[:, :, nodes].swapaxes(1, 2).reshape(len(found), len(chosen), -1)
                    parts[(cuts[row], other), diagonal] = chosen.tolist(), squares
        strip, level = cells.strip(parts, (len(found), len(cuts) ** (times - 1))), 0
        while (upper := waiting[level]) is not None:
            waiting[level], width = None, max(strip.shape[-1], 1)
            shape = len(strip), strip.shape[1] // times, times, width
            pair = np.stack([_widened(x, width).reshape(shape) for x in (upper, strip)], 2)
            # The finer basis may have grown, which adds zeros to this one's vectors.
            basis, digits = bases[level], 2**times
            known = basis.rows.reshape(len(basis.rows), digits, basis.rows.shape[1] // digits)
            basis.rows = _widened(known, width).reshape(-1, digits * width)
            strip = basis.coefficients(pair.reshape(-1, digits * width))
            strip, level = strip.reshape(*shape[:2], len(basis.rows)), level + 1
        waiting[level] = strip
    if not strip.size:
        return np.zeros((len(strip), 1), complex), [np.zeros((1, 2**times, 1), complex)] * bits
    cores = [x.rows.reshape(len(x.rows), 2**times, -1) for x in reversed(bases)]
    cores += cells.cores(size, max(bits - coarse, 1))
    # An axis with few bits has only the cells' starts.
    while len(cores) > bits:
        last = cores.pop()
        cores[-1] = cores[-1] @ last[:, 0]
    return strip[:, 0], cores
