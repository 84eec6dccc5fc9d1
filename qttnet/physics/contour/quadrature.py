"""The trapezoid rule on the contour's branches, as products of trains.

Every function here takes trains on the layouts of `Branches`, and is of second order in the steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.toolkit import progress

# For steps that are meant to lose nothing. A contour has no narrow features that this would miss.
FINE = 1e-26
_LOWER_LEFT = [[0, 0], [1, 0]]


def _remembered(method: Callable[..., QTT]) -> Callable[..., QTT]:
    """For a matrix made of G^M, which every iteration of the real times asks for again."""
    results: dict[Any, QTT] = {}

    @wraps(method)
    def remembering(grid: Any, f: QTT, *arguments: Any) -> QTT:
        key = (grid, *arguments, *(core.tobytes() for core in f.cores()))
        if key not in results:
            if len(results) > 8:
                results.clear()
            results[key] = method(grid, f, *arguments)
        return results[key]

    return remembering


def from_blocks(layout: Layout, blocks: list[Any]) -> QTT:
    """The Kronecker product of 2 x 2 matrices, coarsest first, on a fused layout of two axes."""
    return qt.from_cores([np.reshape(block, (1, 4, 1)) for block in blocks], layout)


def unit_matrix(layout: Layout) -> QTT:
    return from_blocks(layout, [np.eye(2)] * len(layout.dims))


def dagger(matrix: QTT) -> QTT:
    first, second = matrix.layout.names
    return matrix.conj().rename({first: second, second: first}).relayout(matrix.layout)


def at_beta(f: QTT) -> Any:
    """β is not on the grid, so the last segment is continued to it."""
    last = f.layout["tau"].size - 1
    return f.at(tau=[last, last - 1]) @ [2, -1]


@dataclass(frozen=True)
class Branches:
    """The axes ``t`` and ``tau`` of a contour."""

    t: Axis
    tau: Axis

    @cached_property
    def times(self) -> Layout:
        return Layout.fused(self.t, self.t.renamed("tp"))

    @cached_property
    def mixed(self) -> Layout:
        """The coarse bits of both axes meet in the middle, as they do on the contour."""
        return Layout(
            [self.t, self.tau], [*Layout.serial(self.tau).sites[::-1], *Layout.serial(self.t).sites]
        )

    @cached_property
    def retarded_weights(self) -> QTT:
        return qt.heaviside(self.times, at_zero=0.5)

    @cached_property
    def from_start(self) -> QTT:
        """On t: the weights of an integral from 0, apart from its upper end."""
        return 1 - qt.delta(self.t, 0) / 2

    @cached_property
    def running_weights(self) -> QTT:
        """w(t, t′) for the integral over t′ from 0 to t."""
        return (self.retarded_weights + (self.from_start - 1).rename({"t": "tp"})) * self.t.step

    @cached_property
    def tau_weights(self) -> QTT:
        ends = qt.delta(self.tau, self.tau.size - 1) - qt.delta(self.tau, 0)
        return (1 + ends / 2) * self.tau.step

    def matmul(self, a: QTT, b: QTT, cutoff: float) -> QTT:
        """Σ_s a(t, s) b(s, x), in the layout of b."""
        other = b.layout.names[1]
        return qt.einsum(f"t s, s {other} -> t {other}", a, b, cutoff=cutoff).relayout(b.layout)

    @cached_property
    def _mirror(self) -> list[qt.QTTOperator]:
        """τ ↦ β − τ, with the digits in the order of G^M and in that of G^⌉."""
        tau, s = self.tau, self.tau.renamed("s")
        square, last = Layout.fused(tau, s), tau.size - 1
        matrix = qt.reverse(unit_matrix(square), "s", "open")
        matrix = matrix + qt.delta(tau, 0) * (2 * qt.delta(s, last) - qt.delta(s, last - 1))
        return [qt.operators.from_kernel(f, {"tau": "s"}) for f in (matrix, matrix.flip())]

    def mirrored(self, f: QTT) -> QTT:
        """f(β − τ)."""
        return qt.apply(self._mirror[len(f.layout.axes) > 1], f, cutoff=FINE)

    def over_tau(self, a: QTT, b: QTT, cutoff: float) -> QTT:
        """∫ dτ a(t, τ) b(t′, τ)."""
        a = qt.multiply(a, self.tau_weights, cutoff=cutoff)
        return qt.einsum("t s, tp s -> t tp", a, b, cutoff=cutoff).relayout(
            self.times, cutoff=cutoff
        )

    @_remembered
    def matsubara_kernel(self, f: QTT, sign: int = 1) -> QTT:
        """K with Σ_s K(τ, s) g(s) = ∫ ds f(sign (τ − s)) g(s). The diagonal mends f's jump."""
        square = Layout.fused(self.tau, self.tau.renamed("s"))
        matrix = qt.affine(f, [[sign, -sign]], boundary="antiperiodic", layout=square, cutoff=FINE)
        matrix = qt.multiply(matrix, self.tau_weights.rename({"tau": "s"}), cutoff=FINE)
        end = qt.delta(self.tau, self.tau.size - 1) if sign == 1 else -qt.delta(self.tau, 0)
        repair = qt.add(1, end, cutoff=0) * (-(f.at(tau=0) + at_beta(f)) * self.tau.step / 2)
        return qt.add(matrix, qt.multiply(unit_matrix(square), repair, cutoff=0), cutoff=FINE)

    def times_matsubara(self, a: QTT, f: QTT, cutoff: float) -> QTT:
        """∫ ds a(t, s) f(s − τ)."""
        kernel = self.matsubara_kernel(f, -1)
        return qt.einsum("t s, tau s -> t tau", a, kernel, cutoff=cutoff).relayout(self.mixed)


def resolvent_of(kernel: QTT, grid: Branches, cutoff: float) -> QTT:
    """H with 1 + H = 1 / (1 − K), for a strictly lower triangular K.

    The inverse of [[A, 0], [−B, C]] has the new block C⁻¹ B A⁻¹. A train treats all diagonal
    blocks of one size at once, so doubling their size takes two products, and nothing iterates.
    """
    bits, size, one = grid.t.bits, qt.norm(kernel), unit_matrix(grid.times)

    def part(level: int, block: object) -> QTT:
        finer = [np.ones((2, 2))] * (bits - level - 1)
        mask = from_blocks(grid.times, [*[np.eye(2)] * level, block, *finer])
        return qt.multiply(kernel, mask, cutoff=0)

    # On blocks this small, K² is below the error allowed.
    for level in range(bits):
        resolvent = part(level, np.ones((2, 2)))
        if qt.norm(resolvent) ** 2 <= min(size, 1.0) * math.sqrt(cutoff * 2**level):
            break
    for coarser in progress(range(level)[::-1], "inverting"):
        block, inverse = part(coarser, _LOWER_LEFT), qt.add(one, resolvent, cutoff=0)
        if weight := qt.norm(block):
            enough = min(math.sqrt(cutoff) * max(qt.norm(resolvent) / weight, 1.0), 1e-2) ** 2
            block = grid.matmul(inverse, qt.compress(block, cutoff=enough), enough)
            resolvent = qt.add(resolvent, grid.matmul(block, inverse, enough), cutoff=cutoff)
    return resolvent
