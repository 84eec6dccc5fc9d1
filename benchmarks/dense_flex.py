"""FLEX on the square lattice with plain arrays on DLR nodes, started cold: the rival of `flex`."""

import numpy as np
from scipy import fft
from scipy.optimize import newton

import qttnet as qt


def solve(side, beta, U, filling, tol=1e-5):
    """μ and the largest static χ_s. Σ(k, τ) is real, and real transforms serve throughout."""
    basis = qt.Axis.dlr("nu", beta, 20.0, "fermion", tol=1e-8).basis
    tau, nu, w = np.array(basis.times), basis.frequencies("fermion"), basis.frequencies("boson")
    forward, backward, end = (
        basis.from_frequencies(basis.in_time(x), "fermion") for x in (tau, beta - tau, beta)
    )
    to_nu = basis.from_times(basis.in_frequency(nu, "fermion"))
    to_w = basis.from_times(basis.in_frequency(w, "boson")).real
    from_w = basis.from_frequencies(basis.in_time(tau), "boson").real
    band = -2 * np.cos(2 * np.pi * np.arange(side) / side)
    free = 1j * nu[:, None] - (band[:, None] + band).ravel()

    def to_space(f):
        return fft.rfft2(f.real.reshape(-1, side, side), norm="forward").real

    def to_momenta(f):
        return fft.irfft2(f, (side, side), norm="forward").reshape(len(f), -1)

    def excess(mu, inverse):
        return -2 * (end @ (1 / (inverse + mu)).mean(1)).real - filling

    sigma, mu, ceiling, history = np.zeros((len(tau), side**2)), 0.0, 0.9, []
    for _ in range(500):
        inverse = free - to_nu @ sigma
        mu = newton(excess, mu, args=(inverse,), x1=mu - 0.01, tol=tol / 10)
        green = 1 / (inverse + mu)
        g = to_space(forward @ green)
        chi = to_w @ to_momenta(g * to_space(backward @ green))
        u = min(U, ceiling / chi.max())
        x = u * chi
        change = to_momenta(g * to_space(from_w @ (u * x * (1.5 / (1 - x) + 0.5 / (1 + x) - 1))))
        change -= sigma
        residual = np.linalg.norm(change) / np.linalg.norm(sigma + change)
        if u == U and residual < tol:
            return mu, (chi / (1 - x)).max()
        if u < U and residual < 3e-3:
            ceiling, history = (1 + ceiling) / 2, []
        history = [*history[-6:], (sigma + 0.4 * change, change)]
        gram = [[np.vdot(a, b) for _, a in history] for _, b in history]
        weights = np.linalg.lstsq(gram, np.ones(len(history)), 1e-13)[0]
        sigma = sum(w * target for w, (target, _) in zip(weights / weights.sum(), history))
    raise RuntimeError("FLEX did not converge")
