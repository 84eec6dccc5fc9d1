"""The equations of FLEX on arrays [frequency or time, k …], with any orbitals last."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

import qttnet as qt
from qttnet import QTT, Axis
from qttnet.physics.one_particle.flex_problem import Problem, Sizes

_NEWTON_STEPS = 80


@dataclass(frozen=True)
class Iterate:
    """An input of the loop, and what follows from it before the interaction enters.

    ``sigma``, ``green`` and ``chi`` (χ₀) are at the frequencies, and ``in_time`` is G(r, τ).
    ``stoner`` is the largest eigenvalue of the static U χ₀.
    """

    sigma: Any
    mu: float
    green: Any
    in_time: Any
    chi: Any
    stoner: float
    mu_change: float = 0.0
    mu_misfit: float = 0.0


def along(matrix: np.ndarray, f: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(matrix) and not np.iscomplexobj(f):
        return np.tensordot(matrix.real, f, 1) + 1j * np.tensordot(matrix.imag, f, 1)
    return np.tensordot(matrix, f, 1)


def waves(f: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The shortest vectors r, and c_r along ``axis``, with f(k) = Σ c_r exp(ikr)."""
    size = f.shape[axis]
    vectors = np.arange(-(size // 2), size // 2 + 1)
    # On an even zone, the two longest vectors are the same one.
    shares = np.where(2 * abs(vectors) == size, 0.5, 1.0).reshape(-1, *[1] * (f.ndim - axis - 1))
    return vectors, scipy.fft.fft(f, axis=axis, norm="forward").take(vectors, axis) * shares


def interpolated(f: np.ndarray, sizes: Sizes) -> np.ndarray:
    """[row, k …] on a zone that is no smaller, by Fourier interpolation."""
    for axis, size in enumerate(sizes, 1):
        if f.shape[axis] < size:
            vectors, amplitudes = waves(f, axis)
            f = np.zeros((*f.shape[:axis], size, *f.shape[axis + 1 :]), complex)
            f.swapaxes(0, axis)[vectors] = amplitudes.swapaxes(0, axis)
            f = scipy.fft.ifft(f, axis=axis, norm="forward", overwrite_x=True)
    return f


def exchanged(U: float, chi: Any) -> Any:
    """V of one orbital."""
    x = U * chi
    return U * x * (1.5 / (1 - x) + 0.5 / (1 + x) - 1)


def paired(U: float, chi: Any, spin: str) -> Any:
    """The part of one orbital's pairing interaction that depends on q and ω."""
    x = U * chi
    return U * x * ((1.5 if spin == "singlet" else -0.5) / (1 - x) - 0.5 / (1 + x))


class DenseZone:
    """One orbital. G(k, τ) is real then, which halves the transforms."""

    def __init__(self, problem: Problem, sizes: Sizes) -> None:
        self.problem, self.sizes, self.nodes = problem, sizes, problem.nodes
        self.space = tuple(range(1, len(sizes) + 1))
        self.h = problem.hamiltonian(sizes)[..., 0, 0].real

    def held(self, rows: np.ndarray) -> QTT:
        """Σ's rows as a train of one site, which `fixed_point` can mix."""
        rows = rows.real if self.h.ndim == len(self.sizes) else rows
        return qt.from_cores([rows.reshape(1, -1, 1)], Axis.discrete("entry", rows.size))

    def rows(self, held: QTT) -> np.ndarray:
        return held.cores()[0].reshape(-1, *self.h.shape)

    def zero(self) -> np.ndarray:
        return np.zeros((len(self.nodes.weights), *self.h.shape), self.h.dtype)

    def lifted(self, coarse: np.ndarray) -> np.ndarray:
        return interpolated(coarse, self.sizes)

    def change(self, new: QTT, old: QTT) -> float:
        rows = self.rows(new)
        return float(np.linalg.norm(rows - self.rows(old)) / (np.linalg.norm(rows) or 1.0))

    def _green(self, sigma: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """G, and the traces of G and G² at each frequency."""
        green = (self.nodes.z + mu).reshape(-1, *[1] * self.h.ndim) - sigma
        green -= self.h
        flat = np.reciprocal(green, out=green).reshape(len(green), -1)
        return green, flat.sum(1), np.einsum("nk,nk->n", flat, flat)

    def _filled(self, sigma: np.ndarray, mu: float) -> tuple[float, np.ndarray]:
        """μ and G at the filling, by Newton's method within the bracket that it has found."""
        problem, row = self.problem, 2 * self.nodes.occupation / math.prod(self.sizes)
        low, high, following = -math.inf, math.inf, mu
        for _ in range(_NEWTON_STEPS):
            green, trace, square = self._green(sigma, mu := following)
            lacking, slope = problem.filling - (row @ trace).real, -(row @ square).real
            if abs(lacking) < problem.tol * problem.share / 100 or high - low < 1e-14 * abs(mu):
                break
            low, high = (mu, high) if lacking > 0 else (low, mu)
            following = mu + lacking / max(slope, 4 * abs(lacking) / problem.width)
            following = following if low < following < high else (low + high) / 2
        return float(mu), green

    def iterate(self, held: QTT, mu: float, accuracy: float, last: Iterate | None) -> Iterate:
        """Exact, and with μ solved for, so it needs no ``accuracy``."""
        sigma = along(self.nodes.from_rows, self.rows(held))
        mu, green = self._filled(sigma, last.mu if last else mu)
        return Iterate(sigma, mu, green, *self._bubble(green))

    def _to_space(self, matrix: np.ndarray, f: np.ndarray) -> np.ndarray:
        return scipy.fft.rfftn(along(matrix, f).real, axes=self.space, norm="forward")

    def _to_momenta(self, f: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(f, self.sizes, self.space, norm="forward")

    def _bubble(self, green: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        nodes = self.nodes
        g, back = (self._to_space(x, green) for x in (nodes.to_time, nodes.to_reversed))
        chi = along(nodes.to_bosons, self._to_momenta(g * back.conj()))
        return g, chi, float(abs(self.problem.spin.item()) * chi[nodes.static].real.max())

    def self_energy(self, x: Iterate, strength: float, accuracy: float) -> QTT:
        """With the interaction scaled by ``strength``."""
        V = exchanged(strength * self.problem.spin.item().real, x.chi)
        product = self._to_space(self.nodes.from_bosons, V) * x.in_time
        return self.held(along(self.nodes.to_rows, self._to_momenta(product)))

    def _reflected(self, f: np.ndarray) -> np.ndarray:
        return np.roll(np.flip(f, self.space), 1, self.space)

    def _convolved(self, product: Callable[[np.ndarray], np.ndarray], pair: np.ndarray) -> Any:
        in_space = scipy.fft.ifftn(along(self.nodes.to_time, pair), axes=self.space)
        return along(self.nodes.to_fermions, scipy.fft.fftn(product(in_space), axes=self.space))

    def _local(self, f: np.ndarray) -> np.ndarray:
        """(T/N) Σ f."""
        return along(self.nodes.occupation, f.mean(self.space))

    def pairing(self, green: Any, chi: Any, spin: str, accuracy: float) -> Callable[[Any], Any]:
        """Δ ↦ −(T/N) Σ V G(k) G(−k) Δ."""
        U, both = self.problem.spin.item().real, green * self._reflected(green).conj()
        V = scipy.fft.ifftn(along(self.nodes.from_bosons, paired(U, chi, spin)), axes=self.space)

        def kernel(gap: np.ndarray) -> np.ndarray:
            pair = both * gap
            bare = U * self._local(pair) if spin == "singlet" else 0.0
            return -self._convolved(lambda f: V * f, pair) - bare

        return kernel

    def inner(self, a: Any, b: Any) -> complex:
        return complex(np.vdot(a, b))

    def combined(self, weights: Sequence[Any], terms: Sequence[Any], accuracy: float) -> Any:
        return sum(weight * term for weight, term in zip(weights, terms))
