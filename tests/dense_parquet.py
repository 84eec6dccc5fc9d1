"""The parquet approximation on a dense box, with arrays [ν, ν′, ω], for the tests and benchmarks.

Each fermionic axis has one more point, at infinity, which stands for all beyond the box.
"""

import numpy as np
from scipy.optimize import anderson
from scipy.special import polygamma


def solve(green0, U, beta, size, tol=1e-7):
    """Σ, F_d, F_m and the density. ``green0`` takes real frequencies."""
    half = size // 2
    bare = green0(np.pi / beta * (2 * np.arange(-size, size) + 1))
    fermions = np.append(np.arange(-half, half), 10**6)
    n, p, m = np.ix_(fermions, fermions + (fermions > half) * 10**7, np.arange(-half, half))
    found = []

    def at(f, second, third):
        first, second = (np.where((x >= -half) & (x < half), x + half, size) for x in (n, second))
        return ((third >= -half) & (third < half)) * f[first, second, (third + half) % size]

    def change(vector):
        x = vector.view(complex)
        (d, mag, s, t), sigma = x[: -2 * size].reshape(4, size + 1, -1, size), x[-2 * size :]
        g = bare / (1 - bare * sigma)
        gammas = [
            U + at(s + 3 * t, p, m + n + p + 1) / 2 - at(d + 3 * mag, n + m, p - n) / 2,
            -U + at(t - s, p, m + n + p + 1) / 2 + at(mag - d, n + m, p - n) / 2,
            2 * U + (at(d - 3 * mag, p, m - n - p - 1) + at(d - 3 * mag, m - p - 1, p - n)) / 2,
            (at(d + mag, p, m - n - p - 1) - at(d + mag, m - p - 1, p - n)) / 2,
        ]
        line = np.append(g, 0)
        ph, pp, leg = (
            line[np.where(abs(x) > size, -1, x + size)] for x in (p + m, m - p - 1, n + m)
        )
        ph, pp = (x * line[np.where(p > size, -1, p + size)] / beta for x in (ph, pp))
        fulls = [gamma + phi for gamma, phi in zip(gammas, (d, mag, s, t))]
        new = [
            np.einsum("nsw,spw->npw", gamma * weight, full, optimize=True)
            for gamma, weight, full in zip(gammas, (ph, ph, -pp / 2, pp / 2), fulls)
        ]
        beyond = (g[0] + g[-1]) * (size - 0.5) ** 2 * polygamma(1, size + 0.5)
        density = 0.5 + (g.sum() + beyond).real / beta
        energy = np.full(2 * size, U * (density - 0.5), complex)
        energy[half:-half] -= U / beta * ((fulls[0] - fulls[1]) / 2 * ph * leg)[:-1].sum((1, 2))
        found[:] = energy[half:-half], *(full[:-1, :-1] for full in fulls[:2]), density
        return (np.concatenate([np.ravel(new), energy]) - x).view(float)

    anderson(
        change,
        np.zeros(8 * size * (size + 1) ** 2 + 4 * size),
        alpha=0.8,
        f_tol=tol,
        line_search=None,
    )
    return found
