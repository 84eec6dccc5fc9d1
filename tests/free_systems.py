"""Exact contour functions of free systems, by dense propagation."""

from itertools import pairwise

import numpy as np
from references import points
from scipy.integrate import solve_ivp
from scipy.special import expit

import qttnet as qt


def axes(bits=4, t_max=3.0, beta=2.0, tau_bits=3):
    tau = qt.Axis.imaginary_time("tau", tau_bits, beta, "fermion")
    return qt.Axis.real_time("t", bits, t_max), tau


def propagators(h, times, cuts=()):
    """[t, a, b]. The integration starts anew at each time and at each of ``cuts``."""
    found = {0.0: np.eye(len(h(0.0)), dtype=complex)}
    for start, end in pairwise(np.unique([0.0, *times, *cuts])):
        u, margin = found[start], 1e-13 * end

        def slope(t, y):
            inside = np.clip(t, start + margin, end - margin)  # noqa: B023
            return (-1j * np.asarray(h(inside)) @ y.reshape(u.shape)).ravel()  # noqa: B023

        steps = solve_ivp(slope, (start, end), u.ravel(), "DOP853", rtol=1e-11, atol=1e-12)
        found[end] = steps.y[:, -1].reshape(u.shape)
    return np.array([found[t] for t in times])


def exact(t, tau, h, initial=None, kept=None, cuts=()):
    """All components and the density, for the first ``kept`` sites. 0 keeps one, without axes."""
    u, s, beta = propagators(h, points(t), cuts), points(tau)[:, None], tau.stop
    levels, vectors = np.linalg.eigh(h(0.0) if initial is None else initial)

    def matrix(weights):
        return (vectors * weights[..., None, :]) @ vectors.conj().T

    def between(middle):
        return np.einsum("tac,cd,sbd->tsab", u, middle, u.conj())

    norm, causal = np.logaddexp(0, -beta * levels), np.tri(t.size)[:, :, None, None]
    lesser = 1j * between(matrix(expit(-beta * levels)))
    greater = -1j * between(matrix(expit(beta * levels)))
    parts = {
        "matsubara": -matrix(np.exp(-levels * s - norm)),
        "retarded": causal * (greater - lesser),
        "advanced": causal.swapaxes(0, 1) * (lesser - greater),
        "lesser": lesser,
        "greater": greater,
        "left_mixing": 1j * u[:, None] @ matrix(np.exp(-levels * (beta - s) - norm)),
        "density": -1j * np.einsum("ttab->tab", lesser),
    }
    return {n: x[..., 0, 0] if kept == 0 else x[..., :kept, :kept] for n, x in parts.items()}


def on_the_zone(momenta, exact_at):
    """Stacks ``exact_at(kx, …)`` between the times and the orbitals."""
    zone = [points(x) for x in momenta]
    each = [exact_at(*k) for k in zip(*(x.ravel() for x in np.meshgrid(*zone, indexing="ij")))]
    found = {}
    for name, first in each[0].items():
        n = 1 if name in ("matsubara", "density") else 2
        shape = first.shape[:n] + tuple(map(len, zone)) + first.shape[n:]
        found[name] = np.stack([x[name] for x in each], n).reshape(shape)
    return found


def dense(g, name):
    return (g.density() if name == "density" else getattr(g, name)).to_array()


def distance(g, expected, names=None):
    """The largest error of any component. ``expected`` may be another function."""
    errors = []
    for name in names or ("matsubara", "retarded", "lesser", "left_mixing", "density"):
        found = dense(g, name)
        other = expected[name] if isinstance(expected, dict) else dense(expected, name)
        assert found.shape == other.shape
        errors.append(abs(found - other).max())
    return max(errors)
