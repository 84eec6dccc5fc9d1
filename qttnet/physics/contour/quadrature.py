"""The trapezoid rule on the contour's branches, as products of trains.

Every function here takes trains on the layouts of `Branches`, and is of second order in the steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout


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
    return 2 * f.slice(tau=last) - f.slice(tau=last - 1)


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

    def mirrored(self, f: QTT) -> QTT:
        """f(β − τ)."""
        return qt.reverse(f, "tau", "open") + qt.delta(self.tau, 0) * at_beta(f)

    def over_tau(self, a: QTT, b: QTT, cutoff: float) -> QTT:
        """∫ dτ a(t, τ) b(t′, τ)."""
        product = qt.einsum("t s, tp s -> t tp", a * self.tau_weights, b, cutoff=cutoff)
        return product.relayout(self.times)

    def _differences(self, f: QTT, sign: int) -> QTT:
        """f(sign (τ − s)) times the weights of s, with f(0⁺) on the diagonal."""
        square = Layout.fused(self.tau, self.tau.renamed("s"))
        matrix = qt.affine(f, [[sign, -sign]], boundary="antiperiodic", layout=square)
        return matrix * self.tau_weights.rename({"tau": "s"})

    def matsubara_kernel(self, f: QTT) -> QTT:
        """K with Σ_s K(τ, s) g(s) = ∫ ds f(τ − s) g(s). The diagonal makes up for f's jump."""
        matrix, jump = self._differences(f, 1), f.at(tau=0) + at_beta(f)
        repair = (1 + qt.delta(self.tau, self.tau.size - 1)) * (-jump * self.tau.step / 2)
        return matrix + unit_matrix(matrix.layout) * repair

    def times_matsubara(self, a: QTT, f: QTT, cutoff: float) -> QTT:
        """∫ ds a(t, s) f(s − τ)."""
        jump = f.at(tau=0) + at_beta(f)
        repair = (1 - qt.delta(self.tau, 0)) * (-jump * self.tau.step / 2)
        smooth = qt.einsum("t s, tau s -> t tau", a, self._differences(f, -1), cutoff=cutoff)
        return qt.add(smooth.relayout(self.mixed), qt.multiply(a, repair), cutoff=cutoff)
