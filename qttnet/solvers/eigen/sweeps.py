"""Eigenstates of a bounded operator on a chain or a tree, by one-site DMRG on a block of states.

All states share their bases, and the centre alone says which state is meant [Dolgov 2014b].
So degenerate states come out orthogonal, with no penalty to tune.
Before each sweep the bases are widened by the residuals.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, TwoNorm
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.driver import round_cores
from qttnet.solvers.eigen.ritz import chosen, composed, matrices, on_layout, overlap, summed, within
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress, show_figure
from qttnet.trains.solution import Solution
from qttnet.trains.stiffness import row_size
from qttnet.trains.terms import identity_on
from qttnet.verbs.arithmetic import norm

_DENSE_CENTRE, _KRYLOV_STEPS, _PATIENCE = 400, 20, 6


class _Block:
    """The centre has one more dimension, the last, for the states."""

    def __init__(self, matrix: Cores, children: Any, terms: list[Cores], count: int) -> None:
        self.matrix, self.children = matrix, children
        cores = tree.side_by_side(terms, children)
        kind = np.result_type(*matrix, *cores)
        self.cores = tree.canonical([x.astype(kind) for x in cores], children, backend.qr)[0]
        self.cores[-1] = self.cores[-1][..., None, :count]
        # For each node and each of its legs, the operator beyond: [row, bond, column].
        self.sides = [[np.ones((1, 1, 1))] * core.ndim for core in matrix]
        for n, below in enumerate(children):
            for leg, child in enumerate(below):
                self.sides[n][leg] = self._side(child, self.cores[child].ndim - 1)

    def _acted(self, n: int, x: np.ndarray, open_leg: int | None = None) -> np.ndarray:
        """On x [legs …, states]. An open leg stays, and the operator's bond there comes last."""
        site = x.ndim - 3
        legs = [leg for leg in range(x.ndim - 1) if leg not in (site, open_leg)]
        bonds = [*(("bond", leg) for leg in range(site)), site, "column", ("bond", site + 1)]
        factors = [(self.sides[n][leg], [leg, ("bond", leg), "column"], leg) for leg in legs]
        factors.insert(min(1, len(legs)), (self.matrix[n], bonds, site))
        labels: list[Any] = list(range(x.ndim))
        for factor, own, leg in factors:
            labels[labels.index(leg)] = "column"
            shared = [label for label in own if label in labels]
            x = np.tensordot(x, factor, ([*map(labels.index, shared)], [*map(own.index, shared)]))
            labels = [label for label in labels + own if label not in shared]
        order = [*range(site + 3), *([] if open_leg is None else [("bond", open_leg)])]
        return x.transpose([labels.index(label) for label in order])

    def _side(self, n: int, leg: int) -> np.ndarray:
        core = self.cores[n]
        others = [k for k in range(core.ndim) if k != leg]
        image = self._acted(n, core[..., None], leg)[..., 0, :]
        return np.tensordot(core.conj(), image, (others, others)).transpose(0, 2, 1)

    def _optimize(self, n: int, count: int, goal: float) -> None:
        shape = self.cores[n].shape[:-1]
        size = math.prod(shape)

        def act(x: np.ndarray) -> np.ndarray:
            return self._acted(n, x.reshape(*shape, -1)).reshape(size, -1)

        if size <= max(_DENSE_CENTRE, 2 * count * _KRYLOV_STEPS):
            vectors = np.linalg.eigh(act(np.eye(size)))[1][:, :count]
        else:
            work = "the sweep of eigensolve"
            require_memory(64 * size * count * _KRYLOV_STEPS, work, "raise rtol or lower count")
            basis = np.linalg.qr(self.cores[n].reshape(size, -1))[0]
            images = act(basis)
            for _ in range(_KRYLOV_STEPS):
                energies, weights = (
                    x[..., :count] for x in np.linalg.eigh(basis.conj().T @ images)
                )
                vectors = basis @ weights
                new = images @ weights - vectors * energies
                if not (open_ := np.linalg.norm(new, axis=0) > goal).any():
                    break
                new = new[:, open_]
                for _ in range(2):
                    new = np.linalg.qr(new - basis @ (basis.conj().T @ new))[0]
                basis, images = np.hstack([basis, new]), np.hstack([images, act(new)])
        self.cores[n] = vectors.reshape(*shape, -1)

    def _move(self, n: int, leg: int, other: int, other_leg: int, accuracy: float) -> None:
        centre = np.moveaxis(self.cores[n], leg, -2)
        u, s, v = np.linalg.svd(centre.reshape(math.prod(centre.shape[:-2]), -1), False)
        rank = min(max(int((s > accuracy).sum()), 1), DEFAULT_CAP)
        self.cores[n] = np.moveaxis(u[:, :rank].reshape(*centre.shape[:-2], rank), -1, leg)
        carried = (s[:rank, None] * v[:rank]).reshape(rank, *centre.shape[-2:])
        joined = np.tensordot(self.cores[other], carried, (other_leg, 1))
        self.cores[other] = np.moveaxis(joined, -2, other_leg)
        self.sides[other][other_leg] = self._side(n, leg)

    def swept(self, count: int, accuracy: float, goal: float) -> list[Cores]:
        trail = [(len(self.cores) - 1, 0)]
        while trail:
            n, leg = trail.pop()
            self._optimize(n, count, goal)
            if leg < len(self.children[n]):
                child = self.children[n][leg]
                self._move(n, leg, child, self.cores[child].ndim - 1, accuracy)
                trail += [(n, leg + 1), (child, 0)]
            elif trail:
                self._move(n, self.cores[n].ndim - 2, trail[-1][0], trail[-1][1] - 1, accuracy)
        return [[*self.cores[:-1], root] for root in np.moveaxis(self.cores[-1], -1, 0)]


def _random(layout: Any, rng: np.random.Generator) -> Cores:
    children, last = layout._children, len(layout.sites) - 1
    cores = [
        rng.normal(size=(*([2] * len(below) or [1]), dim, 1 if n == last else 2))
        for n, (below, dim) in enumerate(zip(children, layout.dims))
    ]
    return tree.canonical(cores, children, backend.qr)[0]


def _lowest_points(matrix: Cores, one: Any, count: int) -> list[Cores]:
    """Unit vectors at the lowest diagonal entries, to which no sweep would find its way."""
    layout, found = one.layout, []
    diagonal = one._of([np.einsum("...iij->...ij", x) for x in matrix], layout).real
    algebra = algebra_of(diagonal)
    depth = 2 * (algebra.summit(diagonal)[0] or 1.0) - diagonal
    for _ in range(min(count, layout.size)):
        height, point = algebra.summit(depth)
        values = layout._encode(point[:, None])[:, 0]
        found.append(
            [
                np.eye(dim)[value].reshape(*[1] * (len(below) or 1), dim, 1)
                for value, dim, below in zip(values, layout.dims, layout._children)
            ]
        )
        depth = depth - height * one._of(found[-1], layout)
    return found


def by_sweeps(
    op: Any,
    layout: Any,
    count: int,
    rtol: float,
    guesses: list,
    near: float | None,
    most_sweeps: int = 60,
) -> Solution:
    """The residual is relative to the largest energy, the next one beyond those wanted included."""
    children, rng = layout._children, np.random.default_rng(0)
    one = network_algebra(layout).constant(1.0, layout)
    size, lowered = row_size(op) or 1.0, op
    if near is not None:
        # The lowest states of (H − near)² are the nearest of H.
        shifted = summed([1, -near], [op, identity_on(layout)], 0.0)
        lowered = composed(shifted, shifted, layout)
    matrix = matrices(lowered, layout)
    block = min(count + (1 if near is None else count + 1), layout.size)
    terms = [f._cores() for f in guesses] + [_random(layout, rng) for _ in range(block)]
    terms += _lowest_points(matrix, one, block + 2)
    best, accuracy, tightening, progressed = Solution(None, math.inf, 0), 1e-3, 1.0, (math.inf, 0)
    scale, before = size, np.full(count, np.inf)

    def applied(operator: Any, f: Any) -> Any:
        options = within(rtol / 100, layout)
        return on_layout(algebra_of(operator, f).apply(operator, f, layout.axes, options), layout)

    def projected(states: list, images: list) -> np.ndarray:
        left, right = ([f._cores() for f in fs] for fs in (states, images))
        return np.array([[overlap(a, b, children) for b in right] for a in left])

    for sweep in (steps := progress(range(1, most_sweeps + 1), "finding eigenstates")):
        goal = accuracy * (scale if near is None else scale**2)
        terms = _Block(matrix, children, terms, block).swept(block, accuracy, goal)
        states = [one._of(cores, layout) for cores in terms]
        images = [applied(op, f) for f in states]
        energies, weights = np.linalg.eigh(projected(states, images))
        distances = energies
        if near is not None:
            # A mixture of states on both sides of `near` has a near energy, but is far.
            squares = np.diag(weights.conj().T @ projected(images, images) @ weights).real
            distances = squares - 2 * near * energies
            roots = np.stack([cores[-1] for cores in terms], -1) @ weights
            states = [one._of([*terms[0][:-1], x], layout) for x in np.moveaxis(roots, -1, 0)]
            images = [applied(op, f) for f in states]
        wanted = chosen(distances, count, None)
        wanted = wanted[np.argsort(energies[wanted])]
        scale = max(abs(energies).max(), 1e-16 * size)
        rests = [summed([1, -e], [hf, f], 1e-3) for e, hf, f in zip(energies, images, states)]
        # Rounding in H changes the energies, and yet may leave no residual.
        floor = backend.epsilon(matrix[0]) * row_size(op)
        residual = max(floor, *(norm(rests[n]) for n in wanted)) / scale
        show_figure(steps, "residual", residual)
        # A first sweep may have stopped at an excited state.
        settled = abs(energies[wanted] - before).max() <= math.sqrt(rtol) * scale
        before = energies[wanted]
        if residual <= max(best.residual, rtol):
            best = Solution((before, [states[n] for n in wanted]), residual, sweep)
        if residual < 0.7 * progressed[0]:
            progressed = residual, sweep
        else:
            tightening /= 10
        if (residual <= rtol and settled) or sweep - progressed[1] > _PATIENCE:
            break
        accuracy = min(accuracy, max(residual * 1e-4, rtol / 30) * tightening)
        accuracy = max(accuracy, 1e-15)
        if near is not None:
            rests += [applied(op, f) for f in rests]
        width = TwoNorm(1e-6, max_bond=max(4, states[0].max_bond() // len(rests)))
        terms += [round_cores((f / norm(f))._cores(), width, children) for f in rests if norm(f)]
        terms.append(_random(layout, rng))
    energies, states = best.value
    states = [summed([1], [f], rtol / 100 * min(1.0, scale / size)) for f in states]
    return Solution((energies, [f / norm(f) for f in states]), best.residual, sweep)
