"""One patch, and moving its train to a smaller or a larger box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Truncation,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.patches import boxes
from qttnet.patches.boxes import Box
from qttnet.trains.qtt import QTT


@dataclass(frozen=True, eq=False, repr=False)
class Patch:
    """A box of grid indices, ``ranges``, and the ``train`` that holds the function there."""

    _layout: Layout
    _box: Box
    _cores: Cores

    @property
    def ranges(self) -> tuple[range, ...]:
        """The indices that it covers along each axis."""
        return boxes.ranges(self._layout, self._box)

    @property
    def _local(self) -> Layout:
        return boxes.local_layout(self._layout, self._box)

    @property
    def train(self) -> QTT:
        """The function on lattice axes that count from the patch's corner."""
        return QTT._of(self._cores, self._local)

    def bond_sizes(self) -> list[int]:
        """The bond dimensions of its train."""
        return exact.bonds(self._cores)

    def max_bond(self) -> int:
        """The largest of them."""
        return max(self.bond_sizes(), default=1)

    def _restricted(self, box: Box) -> Patch:
        if box == self._box:
            return self
        chain = Chain(self._cores, self._local.sites, self._local._radices)
        return Patch(
            self._layout,
            box,
            chain.reduced(boxes.bits_between(self._layout.axes, self._box, box)).cores,
        )

    def _extended(self, box: Box) -> Patch:
        """Zero in the rest of a larger box. The bonds stay as they are."""
        outer = boxes.local_layout(self._layout, box)
        fixed = boxes.bits_between(self._layout.axes, box, self._box)
        source, bond, cores = iter(self._cores), 1, []
        for site in outer.sites:
            core = (
                next(source)
                if any(d not in fixed for d in site)
                else backend.eye(bond, self._cores[0])
            )
            left, bond, radices = core.shape[0], core.shape[-1], [outer._radices[d] for d in site]
            spread = backend.zeros((left, *radices, bond), core)
            where = (slice(None), *(fixed.get(d, slice(None)) for d in site))
            spread[where] = core.reshape(spread[where].shape)
            cores.append(spread.reshape(left, -1, bond))
        return Patch(self._layout, box, cores)

    def __repr__(self) -> str:
        return f"Patch({boxes.describe(self._layout, self._box)}, max_bond={self.max_bond()})"


def rounded(
    cores: Cores, truncation: Truncation, peak: float, own_peak: float | None = None
) -> Cores:
    """`round_cores`, with ``tol`` relative to a ``peak`` that may lie in another patch."""
    if not isinstance(truncation, LargestError):
        return rounding.round_cores(cores, truncation)
    own_peak = rounding.find_peak(cores)[0] if own_peak is None else own_peak
    if own_peak <= 0.7 * truncation.tol * peak:
        return exact.zero_like(cores)
    return rounding.round_cores(cores, relative_to(truncation, peak / own_peak))


def relative_to(truncation: Truncation, ratio: float) -> Truncation:
    """For a patch whose largest value is ``ratio`` times below the function's."""
    if not isinstance(truncation, LargestError):
        return truncation
    tol = min(truncation.tol * max(ratio, 1), 0.9)
    return replace(
        truncation,
        tol=tol,
        promised=truncation.promised and truncation.promised * tol / truncation.tol,
    )


def _pairwise_sum(terms: list[Any], truncation: Truncation) -> Cores:
    inner = truncation.widened(2).tighter(3 * math.log2(2 * len(terms)))
    while len(terms) > 2:
        terms = [
            rounding.round_sum(terms[n : n + 2], replace(inner, promised=None))
            for n in range(0, len(terms), 2)
        ]
    return rounding.round_sum(terms, truncation)


def _z_order(box: Box) -> list[int]:
    """Sorts neighbours together, whose sums have the lowest bonds."""
    depth = max(depth for depth, _ in box)
    return [
        prefix << (depth - own) >> shift & 1 for shift in range(depth)[::-1] for own, prefix in box
    ]


def accumulated(
    layout: Layout, terms: Sequence[Patch], truncation: Truncation, joined: Sequence[str] = ()
) -> list[Patch]:
    """The sum of patches that may overlap, as a tiling. Along ``joined`` it has no cuts."""
    terms = sorted(terms, key=lambda patch: _z_order(patch._box))
    if joined:
        outer = [
            tuple((0, 0) if name in joined else span for name, span in zip(layout.names, t._box))
            for t in terms
        ]
        terms = [term._extended(box) for term, box in zip(terms, outer)]
    tiles = []
    for box, covering in boxes.overlay(layout.axes, [term._box for term in terms]):
        parts = [terms[k]._restricted(box)._cores for k in covering]
        tiles.append(
            Patch(layout, box, parts[0] if len(parts) == 1 else _pairwise_sum(parts, truncation))
        )
    return tiles


def evaluate(layout: Layout, patches: Sequence[Patch], points: np.ndarray) -> np.ndarray:
    order = np.argsort(points[0], kind="stable")
    points, values = points[:, order], np.zeros(len(order), patches[0]._cores[0].dtype)
    for patch in patches:
        low, high = np.array([(span.start, span.stop) for span in patch.ranges]).T[:, :, None]
        first, last = np.searchsorted(points[0], [low[0, 0], high[0, 0]])
        near = points[:, first:last]
        if (inside := np.flatnonzero(((near >= low) & (near < high)).all(0))).size:
            values[order[first + inside]] = exact.evaluate(
                patch._cores, patch._local._encode(near[:, inside] - low)
            )
    return values
