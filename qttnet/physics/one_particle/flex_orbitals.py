"""FLEX with several orbitals, on arrays: G[n, k …, a, b] and χ₀[n, q …, a, b, c, d]."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from qttnet import QTT
from qttnet.physics.one_particle.flex_dense import DenseZone, Iterate, along
from qttnet.physics.one_particle.flex_problem import Problem, Sizes
from qttnet.physics.orbitals import (
    between,
    exchange,
    exchanged,
    hartree_fock,
    ladder,
    stoner_factors,
)


class OrbitalZone(DenseZone):
    """Σ's constant row holds the Hartree-Fock term."""

    def __init__(self, problem: Problem, sizes: Sizes) -> None:
        super().__init__(problem, sizes)
        self.h = problem.hamiltonian(sizes)

    def _green(self, sigma: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = (self.nodes.z + mu).reshape(-1, *[1] * self.h.ndim)
        green = np.linalg.inv(z * np.eye(self.h.shape[-1]) - self.h - sigma)
        flat = green.reshape(len(z), math.prod(self.sizes), *self.h.shape[-2:])
        return green, np.einsum("nkaa->n", flat), np.einsum("nkab,nkba->n", flat, flat)

    def _to_space(self, matrix: np.ndarray, f: np.ndarray) -> np.ndarray:
        return scipy.fft.ifftn(along(matrix, f), axes=self.space, overwrite_x=True)

    def _to_momenta(self, f: np.ndarray) -> np.ndarray:
        return scipy.fft.fftn(f, axes=self.space, overwrite_x=True)

    def _bubble(self, green: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        nodes = self.nodes
        g, back = (self._to_space(x, green) for x in (nodes.to_time, nodes.to_reversed))
        # G_da(−r, τ) is the conjugate of G_ad(r, τ).
        product = g[..., None, :, :, None] * back.conj()[..., :, None, None, :]
        chi = along(nodes.to_bosons, self._to_momenta(product))
        return g, chi, self._stoner(chi[nodes.static])

    def _stoner(self, static: np.ndarray) -> float:
        channels = self.problem.spin, self.problem.charge
        return float(max(stoner_factors(static, U).max() for U in channels))

    def _in_time(self, interaction: Callable[[np.ndarray], np.ndarray], chi: Any) -> np.ndarray:
        # One frequency at a time keeps the temporary arrays small.
        V = np.empty_like(chi)
        for n, bare in enumerate(chi):
            V[n] = interaction(bare)
        return self._to_space(self.nodes.from_bosons, V)

    def self_energy(self, x: Iterate, strength: float, accuracy: float) -> QTT:
        spin, charge = strength * self.problem.spin, strength * self.problem.charge

        V = self._in_time(lambda chi: exchanged(chi, spin, charge), x.chi)
        rows = along(self.nodes.to_rows, self._to_momenta(exchange(V, x.in_time)))
        rows[-1] = self.nodes.weights[-1] * hartree_fock(self._local(x.green), spin, charge)
        return self.held(rows)

    def pairing(self, green: Any, chi: Any, spin: str, accuracy: float) -> Callable[[Any], Any]:
        """Δ_ac ↦ −(T/N) Σ V_badc [G(k) Δ G(−k)ᵀ]_bd."""
        weight = 1.5 if spin == "singlet" else -0.5
        channels = (weight, self.problem.spin), (-0.5, self.problem.charge)
        V = self._in_time(
            lambda x: np.add(*(w * between(U, ladder(x, U)) for w, U in channels)), chi
        )
        bare, partner = sum(w / 2 * U for w, U in channels), self._reflected(green).conj()

        def kernel(gap: np.ndarray) -> np.ndarray:
            pair = green @ gap @ partner
            dynamic = self._convolved(lambda f: np.einsum("...badc,...bd->...ac", V, f), pair)
            return -dynamic - np.einsum("badc,bd->ac", bare, self._local(pair))

        return kernel


def dense_zone(problem: Problem, sizes: Sizes) -> DenseZone:
    return (OrbitalZone if problem.model.orbitals > 1 else DenseZone)(problem, sizes)
