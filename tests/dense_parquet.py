"""The parquet approximation on a dense box, with arrays [ν, ν′, ω], for the tests and
benchmarks.
"""

import numpy as np
from scipy.optimize import anderson
from scipy.special import polygamma


def solve(green0, U, beta, size, tol=1e-7):
    """Σ, F_d, F_m and the density. ``green0`` takes real frequencies."""
    half = size // 2
    bare = green0(np.pi / beta * (2 * np.arange(-size, size) + 1))
    n, p, m = np.ix_(*[np.arange(-half, half)] * 3)
    found = []

    def at(f, second, third):
        inside = (np.minimum(second, third) >= -half) & (np.maximum(second, third) < half)
        return inside * f[n + half, (second + half) % size, (third + half) % size]

    def change(vector):
        x = vector.view(complex)
        (d, mag, s, t), sigma = x[: -2 * size].reshape(4, size, size, size), x[-2 * size :]
        g = bare / (1 - bare * sigma)
        gammas = [
            U + at(s + 3 * t, p, m + n + p + 1) / 2 - at(d + 3 * mag, n + m, p - n) / 2,
            -U + at(t - s, p, m + n + p + 1) / 2 + at(mag - d, n + m, p - n) / 2,
            2 * U + (at(d - 3 * mag, p, m - n - p - 1) + at(d - 3 * mag, m - p - 1, p - n)) / 2,
            (at(d + mag, p, m - n - p - 1) - at(d + mag, m - p - 1, p - n)) / 2,
        ]
        ph, pp = (g[p + size] * g[other + size] / beta for other in (p + m, m - p - 1))
        fulls = [gamma + phi for gamma, phi in zip(gammas, (d, mag, s, t))]
        new = [
            np.einsum("nsw,spw->npw", gamma * weight, full, optimize=True)
            for gamma, weight, full in zip(gammas, (ph, ph, -pp / 2, pp / 2), fulls)
        ]
        beyond = (g[0] + g[-1]) * (size - 0.5) ** 2 * polygamma(1, size + 0.5)
        density = 0.5 + (g.sum() + beyond).real / beta
        energy = np.full(2 * size, U * (density - 0.5), complex)
        energy[half:-half] -= (
            U / beta * ((fulls[0] - fulls[1]) / 2 * ph * g[n + m + size]).sum((1, 2))
        )
        found[:] = energy[half:-half], *fulls[:2], density
        return (np.concatenate([np.ravel(new), energy]) - x).view(float)

    anderson(change, np.zeros(8 * size**3 + 4 * size), alpha=0.8, f_tol=tol, line_search=None)
    return found
