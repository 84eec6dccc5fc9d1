"""Vectors that carry their images under H, and the best states in their span.

A truncated function is rough on the finest scales, where a stiff H is 1e16 times too large. So H
is never applied to one: each vector is made in a way that tells its image.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.linalg.truncation import TwoNorm
from qttnet.kernels.rounding.trees import times_leg
from qttnet.trains.operator import QTTOperator
from qttnet.trees.layout import TreeLayout
from qttnet.trees.operator import TreeOperator, _doubled, matrices_on
from qttnet.trees.qttree import QTTree


def within(accuracy: float, layout: Any) -> Options:
    """For a relative error in the 2-norm, to which all bonds add."""
    return Options(TwoNorm(max(accuracy / math.sqrt(len(layout.sites)), 1e-15) ** 2))


def summed(weights: Sequence[Any], terms: Sequence[Any], accuracy: float) -> Any:
    factors = [np.asarray(weight).item() for weight in weights]
    return algebra_of(*terms).combine(factors, terms, within(accuracy, terms[0].layout))


def on_layout(f: Any, layout: Any) -> Any:
    """A train or a tree, as the kind and in the order of ``layout``."""
    if type(f.layout) is not type(layout):
        if not hasattr(f, "to_chain"):
            return algebra_of(layout).from_chain(f, layout, within(0, layout).truncation)  # type: ignore[attr-defined]
        f = f.to_chain(layout)
    return f if f.layout == layout else f.relayout(layout)


def matrices(op: Any, layout: Any) -> Cores:
    """Cores [child bonds …, row, column, parent bond], on a chain or a tree."""
    return matrices_on(op, TreeLayout.path(layout) if isinstance(layout, Layout) else layout)


def composed(a: Any, b: Any, layout: Any) -> Any:
    """The operator a b, right in the 2-norm."""
    cores = []
    for x, y in zip(matrices(a, layout), matrices(b, layout)):
        n = x.ndim - 3
        left, right = list(range(0, 2 * n, 2)), list(range(1, 2 * n, 2))
        row, column, top, other_top, inner = range(2 * n, 2 * n + 5)
        labels = [*left, row, inner, top], [*right, inner, column, other_top]
        product = np.einsum(x, labels[0], y, labels[1], list(range(inner)), optimize=True)
        bonds = [p * q for p, q in zip(x.shape[:n], y.shape[:n])]
        cores.append(product.reshape(*bonds, x.shape[n] ** 2, -1))
    if isinstance(layout, Layout):
        return summed([1], [QTTOperator._of(cores, layout, layout)], 1e-14)
    return summed([1], [TreeOperator(QTTree._of(cores, _doubled(layout)))], 1e-14)


def overlap(a: Cores, b: Cores, children: Sequence[Sequence[int]]) -> Any:
    """Σ conj(a) b."""
    sides: list[Any] = []
    for x, y, below in zip(a, b, children):
        for leg, child in enumerate(below):
            y = times_leg(y, leg, sides[child])
        sides.append(x.reshape(-1, x.shape[-1]).conj().T @ y.reshape(-1, y.shape[-1]))
    return sides[-1][0, 0]


def mean(V: Any, f: Any) -> float:
    """Of V, weighted by |f|², in one pass that never forms V f."""
    sides: list[np.ndarray] = []
    f = f / algebra_of(f).norm(f)
    for v, x, below in zip(V._cores(), f._cores(), f.layout._children):
        incoming = [sides[child] for child in below] or [np.ones((1, 1, 1))]
        terms: list = [(side, [(layer, n) for layer in "fVg"]) for n, side in enumerate(incoming)]
        for layer, core in zip("fVg", (x.conj(), v, x)):
            terms.append((core, [*((layer, n) for n in range(len(incoming))), "site", layer]))
        sides.append(contracted(terms, list("fVg")))
    return float(sides[-1].real.item())


@dataclass(frozen=True)
class Pair:
    """A function, and what H makes of it."""

    vector: Any
    image: Any

    @cached_property
    def cores(self) -> tuple[Cores, Cores]:
        return self.vector._cores(), self.image._cores()

    @cached_property
    def norm(self) -> float:
        return algebra_of(self.vector).norm(self.vector)

    @cached_property
    def energy(self) -> float:
        return float(overlap(*self.cores, self.vector.layout._children).real) / self.norm**2


def mixed(weights: Any, pairs: Sequence[Pair], accuracy: float) -> Pair:
    """Σ weight · pair, without the terms that are too small to matter."""
    sizes = [abs(weight) * pair.norm for weight, pair in zip(weights, pairs)]
    kept = [n for n, size in enumerate(sizes) if size >= accuracy * max(sizes) / len(sizes) / 10]
    factors = [weights[n] for n in kept]
    return Pair(
        summed(factors, [pairs[n].vector for n in kept], accuracy),
        summed(factors, [pairs[n].image for n in kept], accuracy),
    )


def rayleigh_ritz(
    pairs: Sequence[Pair], errors: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Energies, the weights of their states, and the overlaps of those states with the pairs.

    ``errors`` are the relative errors of the images. A pair that adds less than that to the span
    of those before it is left out, since its error would pass for a low energy.
    """
    children, count = pairs[0].vector.layout._children, len(pairs)
    kind = np.result_type(*(cores[0] for pair in pairs for cores in pair.cores))
    gram, matrix = np.zeros((2, count, count), kind)
    for i, j in combinations_with_replacement(range(count), 2):
        gram[i, j] = overlap(pairs[i].cores[0], pairs[j].cores[0], children)
        # A state comes before the corrections, and has the more accurate image.
        matrix[i, j] = overlap(pairs[i].cores[1], pairs[j].cores[0], children)
        gram[j, i], matrix[j, i] = gram[i, j].conj(), matrix[i, j].conj()
    basis = np.zeros((count, 0), kind)
    for n, (pair, error) in enumerate(zip(pairs, errors)):
        column = np.eye(count, dtype=kind)[n] / (pair.norm or 1.0)
        for _ in range(2):
            column = column - basis @ (basis.conj().T @ (gram @ column))
        if (size := (column.conj() @ gram @ column).real) > max(1e-8, min(30 * error, 0.1) ** 2):
            basis = np.column_stack([basis, column / math.sqrt(size)])
    energies, states = np.linalg.eigh(basis.conj().T @ matrix @ basis)
    return energies, basis @ states, gram @ basis @ states


def chosen(energies: np.ndarray, count: int, near: float | None) -> np.ndarray:
    """The places of the lowest or the nearest, in rising order of energy."""
    best = np.argsort(energies if near is None else abs(energies - near), kind="stable")[:count]
    return best[np.argsort(energies[best], kind="stable")]
