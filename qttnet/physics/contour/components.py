"""The trains of a formula, on the user's axes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.contour.assembly import Expansion, expanded
from qttnet.physics.contour.collocation import Solved
from qttnet.physics.contour.drives import SHORTEST, Scanner, probed, roundest, summary
from qttnet.physics.contour.formulas import Formula, Times, Unknown
from qttnet.physics.contour.imaginary import ImaginaryBranch
from qttnet.physics.contour.levels import Level
from qttnet.physics.contour.matrices import adjoint, along, at_equal_times, joined, split
from qttnet.physics.contour.panels import Panels, inner_nodes, rule
from qttnet.toolkit import warn_accuracy

# More nodes than its operands have, for a product.
_EXTRA_NODES = 4


class Sampler:
    """Panels and a basis in τ on which ``formulas`` are right to ``tol`` times their size."""

    def __init__(self, tol: float, *formulas: Formula) -> None:
        self.tol, self.formulas, self.space = tol, formulas, formulas[0].space
        parts = [x for formula in formulas for x in formula.parts() if not x.operands]
        self._leaves = [x.free if isinstance(x, Unknown) else x for x in parts]
        self._is_plain = len(formulas) == 1 and not formulas[0].operands

    @cached_property
    def _scales(self) -> list[float]:
        times = np.linspace(0, self.space.t.stop, 257, endpoint=False)
        if self._is_plain:
            return [1.0]
        return [float(abs(probed(f, times)).max()) or 1.0 for f in self.formulas]

    @cached_property
    def panels(self) -> Panels:
        span, given = self.space.t.stop, [x.panels for x in self._leaves if x.panels is not None]
        edges = np.unique(np.concatenate([[span], *(x.edges for x in given)]))
        size = max(x.sizes.max(initial=2) for x in given)
        if self._is_plain:
            return Panels.uniform(edges, size)
        size, first = size + _EXTRA_NODES, inner_nodes(0, edges[1], 8)

        def signal(times: np.ndarray) -> np.ndarray:
            pairs = zip(self.formulas, self._scales)
            return np.concatenate([summary(probed(f, times)) / scale for f, scale in pairs], 1)

        def is_resolved(start: float, end: float) -> bool:
            nodes = inner_nodes(start, end, size)
            blocks = Times("real", nodes, first), Times("real", nodes, nodes)
            return all(
                rule(size).tail(np.moveaxis(f(x), -4, -2)) <= 30 * self.tol * scale
                for f, scale in zip(self.formulas, self._scales)
                for x in blocks
            )

        scanner = Scanner(signal, span, self.tol * float(np.median(np.diff(edges))) / 10)
        done, waiting = [0.0], list(scanner.edges(edges, size)[:0:-1])
        while waiting:
            start, end = done[-1], waiting[-1]
            if end - start < 16 * SHORTEST * span or is_resolved(start, end):
                done.append(waiting.pop())
            elif len(done) > 32 * len(edges) + 256:
                warn_accuracy(f"this contour function is not smooth beyond t = {start:g}", 1.0)
                done += waiting[::-1]
                break
            else:
                waiting.append(roundest(start, end, span))
        return Panels.uniform(np.array(done), size)

    @cached_property
    def branch(self) -> ImaginaryBranch:
        if self._is_plain and isinstance(self._leaves[0], Solved):
            return self._leaves[0].branch
        beta = self.space.tau.stop
        reaches = [
            x.branch.w_max if isinstance(x, Solved) else x.energy
            for x in self._leaves
            if isinstance(x, Solved | Level)
        ]
        w_max = max(*reaches, 4 / beta) * (1.1 if self._is_plain else 3.3)
        for _ in range(6):
            branch = ImaginaryBranch(beta, w_max)
            tau, count = np.append(branch.nodes, branch.panels.nodes[::5]), len(branch.nodes)
            values = [f(Times.imaginary(tau))[0] for f in self.formulas]
            missed = [abs(along(branch.at(tau), x[..., :count, :, :]) - x).max() for x in values]
            if all(x <= self.tol * scale for x, scale in zip(missed, self._scales)):
                return branch
            w_max *= 4
        warn_accuracy("this contour function is no sum of exponentials in τ", max(missed))
        return branch

    def _joined(self, name: str, expansion: Expansion, before: list[np.ndarray]) -> QTT:
        """The expansion's batch is (the last bond of ``before``, momenta, orbitals)."""
        (top, cores), space = expansion, self.space
        left, right = before[-1].shape[-1] if before else 1, top.shape[-1]
        if space.is_scalar:
            middle, cores = [], [np.tensordot(top, cores[0], 1), *cores[1:]]
        else:
            bonds = Axis.discrete("t", max(left, 2)), Axis.discrete("tp", max(right, 2))
            ends = [Layout.serial(x).sites[0] for x in bonds]
            layout = Layout(
                [bonds[0], *space.extra_axes, bonds[1]], [ends[0], *space.extra_sites, ends[1]]
            )
            padded = np.zeros(layout.shape, complex)
            padded[:left, ..., :right] = top.reshape(left, *layout.shape[1:-1], right)
            first, *middle, last = qt.from_array(padded, layout, cutoff=1e-26).cores()
            middle[0] = np.tensordot(first[0, :left], middle[0], 1)
            middle[-1] = middle[-1] @ last[:, :right, 0]
        f = qt.from_cores([*before, *middle, *cores], space.layouts[name])
        return qt.compress(
            f,
            tol=self.tol
            if name in ("retarded", "lesser", "left_mixing")
            else max(self.tol / 20, 1e-13),
        )

    def _batched(self, values: np.ndarray, times: int) -> np.ndarray:
        """[…, *times, a, b] as [batch, *times]."""
        moved = np.moveaxis(values, (-2, -1), (-2 - times, -1 - times))
        return moved.reshape(-1, *moved.shape[-times:])

    def of_one_time(self, values: Callable[[np.ndarray], np.ndarray]) -> QTT:
        """From a function that gives [*momenta, t, a, b]."""
        tol = self.tol * float(np.prod(self._scales)) / 10
        expansion = expanded(
            lambda t, _: self._batched(values(t), 1), self.panels, self.space.t.bits, tol
        )
        return self._joined("density", expansion, [])

    def train(self, name: str) -> QTT:
        (f,), space, tol = self.formulas, self.space, self.tol * self._scales[0]
        if name == "density":
            return self.of_one_time(lambda t: -1j * at_equal_times(f(Times("real", t, t))[0]))
        if name in ("retarded", "lesser"):

            def values(t: np.ndarray, tp: np.ndarray) -> np.ndarray:
                lesser, greater = f(Times("real", t, tp))
                return self._batched(lesser if name == "lesser" else greater - lesser, 2)

            found = expanded(values, self.panels, space.t.bits, 2 * tol, 2, name == "retarded")
            return self._joined(name, found, [])
        branch = self.branch
        basis, cores = expanded(
            lambda tau, _: branch.at(tau).T, branch.panels, space.tau.bits, self.tol / 100
        )
        if name == "matsubara":
            values_in_tau = self._batched(-1j * f(Times.imaginary(branch.nodes))[0], 1 + 1)[:, 0]
            g = self._joined(name, (values_in_tau @ basis, cores), [])
            return g if space.orbitals else g.real

        def mixing(t: np.ndarray, _: np.ndarray) -> np.ndarray:
            found = self._batched(f(Times("mixed", t, branch.nodes))[0], 2) @ basis
            return np.moveaxis(found, -1, 0).reshape(-1, len(t))

        before = [core.transpose(2, 1, 0) for core in reversed(cores)]
        return self._joined(name, expanded(mixing, self.panels, space.t.bits, tol / 10), before)

    def convolved_density(self) -> QTT:
        """−i (A ∗ B)^<(t, t), by the panels' own quadrature."""
        (first, second), branch, d = self.formulas, self.branch, self.space.dimension

        def values(t: np.ndarray) -> np.ndarray:
            weights = self.panels.until(t)[:, :, None, None]
            real = Times("real", t, self.panels.nodes[: weights.shape[1]])
            mixed = Times("mixed", t, branch.nodes)
            a, back = first(real) * weights, real.back(second(real))
            found = np.einsum("...tsab,...tsbc->...tac", a[1], back[1])
            found -= np.einsum("...tsab,...tsbc->...tac", a[0], back[0])
            thermal = joined(first(mixed)[0]) @ np.kron(branch.crossed_overlap, np.eye(d))
            found -= 1j * at_equal_times(split(thermal @ adjoint(joined(second(mixed)[0])), d))
            return -1j * found

        return self.of_one_time(values)
