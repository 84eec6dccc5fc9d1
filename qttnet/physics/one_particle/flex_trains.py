"""The equations of one orbital's FLEX on trains, with one site for the frequencies or times."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.one_particle.flex_dense import Iterate, exchanged, paired, waves
from qttnet.physics.one_particle.flex_problem import Problem, working_layout


def split(matrix: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """Two factors, of which the second has orthonormal rows."""
    u, s, v = np.linalg.svd(matrix, full_matrices=False)
    rank = max(int((s > accuracy * s[0]).sum()), 1)
    return u[:, :rank] * s[:rank], v[:rank]


def _in_digits(
    core: np.ndarray, vectors: np.ndarray, k: Axis, accuracy: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Σ_r core[left, r, right] exp(ikr), as a matrix and a core for each digit of k.

    The waves hardly differ on the finest digits, so starting there keeps the bonds small.
    """
    cores: list[np.ndarray] = []
    period = k.size
    for radix in k.radices[::-1]:
        phases = np.exp(2j * np.pi * np.outer(vectors, np.arange(radix)) / period)
        spread = core[:, :, None, :] * phases[:, :, None]
        rest, rows = split(spread.reshape(-1, radix * core.shape[2]), accuracy)
        cores.insert(0, rows.reshape(len(rows), radix, -1))
        core, period = rest.reshape(len(core), len(vectors), -1), period // radix
    return core.sum(1), cores


class TrainZone:
    """Axes keep their names in real space and imaginary time."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.nodes, self.sizes = problem, problem.nodes, problem.sizes
        self.name, self.names = problem.nu.name, [k.name for k in problem.momenta]
        self.U = problem.spin.item().real
        self.eps = problem.model.dispersion(self.layout(1).without(self.name))
        self.interaction: QTT | None = None

    def layout(self, rows: int) -> Layout:
        return working_layout(self.problem.momenta, Axis.discrete(self.name, rows))

    def along(self, matrix: np.ndarray, f: QTT) -> QTT:
        """The matrix, applied to the site of the frequencies or times."""
        cores, old = f.cores(), f.layout
        site = [x[0].name for x in old.sites].index(self.name)
        cores[site] = matrix @ cores[site]
        axes = [Axis.discrete(x.name, len(matrix)) if x.name == self.name else x for x in old.axes]
        return qt.from_cores(cores, Layout(axes, old.sites))

    def held(self, rows: QTT) -> QTT:
        return rows

    def lifted(self, coarse: np.ndarray) -> QTT:
        """[row, k …] of a small zone, by Fourier interpolation."""
        first, *others = self.problem.momenta
        accuracy = max(self.problem.tol * self.problem.share / 1e4, 1e-13)
        vectors, rest = {}, coarse
        tail: list[np.ndarray] = []
        for axis, k in enumerate(self.problem.momenta, 1):
            vectors[k.name], rest = waves(rest, axis)
        rest = rest.swapaxes(0, 1)[..., None]
        for k in others[::-1]:
            left, rows = split(rest.reshape(-1, math.prod(rest.shape[-2:])), accuracy)
            core = (rows * np.linalg.norm(left, axis=0)[:, None]).reshape(-1, *rest.shape[-2:])
            matrix, cores = _in_digits(core, vectors[k.name], k, accuracy)
            left = left / np.maximum(np.linalg.norm(left, axis=0), 1e-300)
            rest, tail = (left @ matrix).reshape(*rest.shape[:-2], -1), [*cores, *tail]
        weights, centre = split(rest.reshape(len(rest), -1), accuracy)
        matrix, head = _in_digits(weights.T[:, :, None], vectors[first.name], first, accuracy)
        middle = (matrix.T @ centre).reshape(-1, *rest.shape[1:])
        f = qt.from_cores([*(x.T for x in head[::-1]), middle, *tail], self.layout(len(coarse)))
        return qt.compress(f, cutoff=(10 * accuracy) ** 2)

    def change(self, new: QTT, old: QTT) -> float:
        return float(qt.distance(new, old) / (qt.norm(new) or 1.0))

    def _to_space(self, f: QTT, accuracy: float) -> QTT:
        return qt.fourier(f, {x: x for x in self.names}, norm="mean", cutoff=accuracy**2)

    def _product(self, matrix: np.ndarray, a: QTT, b: QTT, accuracy: float) -> QTT:
        """Of two functions of r and τ, in momentum space, and with ``matrix`` on the times."""
        product = self.along(matrix, qt.multiply(a, b, cutoff=accuracy**2))
        f = qt.fourier(product, {x: x for x in self.names}, -1, cutoff=accuracy**2)
        return f.relayout(self.layout(len(matrix)), cutoff=accuracy**2)

    def _local(self, *factors: QTT) -> complex:
        """(T/N) Σ of their product."""
        labels = ", ".join(" ".join(f.layout.names) for f in factors)
        sums = qt.einsum(f"{labels} -> {self.name}", *factors).to_array()
        return complex(self.nodes.occupation @ sums / math.prod(self.sizes))

    def iterate(self, held: QTT, mu: float, accuracy: float, last: Iterate | None) -> Iterate:
        problem, nodes = self.problem, self.nodes
        sigma = self.along(nodes.from_rows, held)
        z = qt.from_array(nodes.z + mu, sigma.layout[self.name])
        guess = last.green if last and isinstance(last.green, QTT) else None
        # A sampled function must ask for less than its operands hold, or it learns their noise.
        green = qt.map(
            lambda s, e, z: 1 / (z - e - s), sigma, self.eps, z, tol=10 * accuracy, guess=guess
        ).relayout(sigma.layout)
        in_space = self._to_space(green, accuracy)
        g, back = (self.along(x, in_space) for x in (nodes.to_time, nodes.to_reversed))
        chi = self._product(nodes.to_bosons, g, back.conj(), accuracy)
        stoner = abs(self.U) * qt.max_abs(chi.slice(**{self.name: nodes.static}))
        lacking = problem.filling - 2 * self._local(green).real
        slope = max(-2 * self._local(green, green).real, problem.share / problem.width)
        step = float(np.clip(lacking / slope, -problem.width / 8, problem.width / 8))
        misfit = max(abs(lacking) / problem.share, abs(step) / problem.width * 8)
        return Iterate(sigma, mu, green, g, chi, float(stoner), step, misfit)

    def _in_time(self, V: QTT, accuracy: float) -> QTT:
        return self.along(self.nodes.from_bosons, self._to_space(V, accuracy))

    def self_energy(self, x: Iterate, strength: float, accuracy: float) -> QTT:
        """With the interaction scaled by ``strength``."""
        of_chi = partial(exchanged, strength * self.U)
        V = qt.map(of_chi, x.chi, tol=30 * accuracy, guess=self.interaction, thorough=False)
        self.interaction = V
        return self._product(self.nodes.to_rows, self._in_time(V, accuracy), x.in_time, accuracy)

    def pairing(self, green: Any, chi: Any, spin: str, accuracy: float) -> Callable[[Any], Any]:
        """Δ ↦ −(T/N) Σ V G(k) G(−k) Δ."""
        cutoff, partner = accuracy**2, green.conj()
        if any(np.imag(t) for t in self.problem.model.hoppings.values()):
            for name in self.names:
                partner = qt.reverse(partner, name, "periodic", cutoff=cutoff)
        both = qt.multiply(green, partner, cutoff=cutoff)
        V = qt.map(lambda x: -paired(self.U, x, spin), chi, tol=10 * accuracy, thorough=False)
        V = self._in_time(V, accuracy)

        def kernel(gap: QTT) -> QTT:
            pair = qt.multiply(both, gap, cutoff=cutoff)
            in_time = self.along(self.nodes.to_time, self._to_space(pair, accuracy))
            new = self._product(self.nodes.to_fermions, V, in_time, accuracy)
            bare = self.U * self._local(pair) if spin == "singlet" else 0.0
            return qt.add(new, -bare, cutoff=cutoff)

        return kernel

    def inner(self, a: Any, b: Any) -> complex:
        labels = " ".join(a.layout.names)
        return complex(qt.einsum(f"{labels}, {labels} ->", a.conj(), b))

    def combined(self, weights: Sequence[Any], terms: Sequence[Any], accuracy: float) -> Any:
        return qt.combine(list(weights), list(terms), cutoff=accuracy**2)
