"""FLEX on dense momentum arrays, with sparse sampling in the IR basis [Witt 2021].

G(k, τ) is real and even in k, so only real transforms and positive frequencies are needed.
"""

import numpy as np
import study
from scipy import fft

sparse_ir = study.require("sparse_ir")


class Sampling:
    """Matrices between a basis's positive Matsubara points and given times."""

    def __init__(self, basis, taus):
        n = sparse_ir.MatsubaraSampling(basis, positive_only=True).sampling_points
        self.frequencies = np.pi * n[:, None, None] / basis.beta
        at_frequencies, at_times = basis.uhat(n).T, basis.u(taus).T
        stacked = np.vstack([at_frequencies.real, at_frequencies.imag])
        fit = np.linalg.pinv(stacked, rcond=1e-13)
        self.forward = stacked @ np.linalg.pinv(at_times, rcond=1e-13)
        self.backward, self.at_zero = at_times @ fit, basis.u(0.0) @ fit

    def to_real_space(self, values):
        in_time = np.tensordot(self.backward, np.concatenate([values.real, values.imag]), 1)
        return fft.irfft2(in_time, workers=-1)

    def to_momentum(self, values):
        real, imag = np.split(np.tensordot(self.forward, fft.rfft2(values, workers=-1).real, 1), 2)
        return real + 1j * imag

    def at_time_zero(self, values):
        return self.at_zero @ np.concatenate([values.real, values.imag])


def solve(points, beta, U, filling, tol=1e-4):
    """μ, and G(k, iπ/β) and χ_s(q, 0) on the square lattice."""
    bases = [sparse_ir.FiniteTempBasis(kind, beta, 12.0, eps=tol / 1000) for kind in "FB"]
    half = np.sort(abs(sparse_ir.TauSampling(bases[0]).sampling_points))
    half = np.minimum(half, beta - half)
    half = np.sort(half)[::2]
    half = np.sort(np.concatenate([half, np.convolve(half, [0.5, 0.5], "valid")[-2:]]))
    fermions, bosons = (Sampling(x, np.concatenate([half, beta - half[::-1]])) for x in bases)
    k = 2 * np.pi * np.arange(points) / points
    eps = -2 * np.cos(k)[:, None] - 2 * np.cos(k[: points // 2 + 1])
    weights = np.r_[1, np.full(points // 2 - 1, 2), 1] / points**2
    sigma, mu, strength, gap, residual, history = 0j * eps, 0.0, 0.0, 0.2, 0.0, []
    for _ in range(200):
        step = 1.0
        while abs(step) > tol / 10:
            green = 1 / (1j * fermions.frequencies + mu - eps - sigma)
            density, slope = (fermions.at_time_zero(x.sum(1) @ weights) for x in (green, green**2))
            mu += (step := np.clip((1 + density - filling / 2) / slope, -0.5, 0.5))
        in_time = fermions.to_real_space(green)
        chi = bosons.to_momentum(in_time * in_time[::-1]).real
        allowed = (1 - gap / 2) / chi[0].max()
        if strength > allowed or (strength < U and residual < 0.1):
            strength, history = min(U, allowed), []
        gap, x = 1 - strength * chi[0].max(), strength * chi
        interaction = strength * x * (1.5 / (1 - x) + 0.5 / (1 + x) - 1)
        new = fermions.to_momentum(bosons.to_real_space(interaction) * in_time)
        change = new - sigma
        residual = np.linalg.norm(change) / np.linalg.norm(new)
        if strength == U and residual < tol:
            mirror = np.r_[: points // 2 + 1, points // 2 - 1 : 0 : -1]
            return mu, green[0][:, mirror], (chi[0] / (1 - x[0]))[:, mirror]
        history = [*history[-3:], (sigma + change / 2, change)]
        gram = [[np.vdot(a, b).real for _, a in history] for _, b in history]
        mix = np.linalg.solve(gram, np.ones(len(history)))
        sigma = sum(w * target for w, (target, _) in zip(mix / mix.sum(), history))
    raise RuntimeError("FLEX did not converge")
