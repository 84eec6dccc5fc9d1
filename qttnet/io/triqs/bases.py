"""The discrete Lehmann representation and Legendre polynomials, on Matsubara frequencies.

The conventions are those of cppdlr [Kaye 2024] and of [Boehnke 2011].
"""

from __future__ import annotations

import numpy as np
from scipy.special import spherical_jn

from qttnet.grids.axis import Axis
from qttnet.io.triqs.meshes import Mesh


def _poles(mesh: Mesh, nu: np.ndarray) -> np.ndarray:
    gaps = 1j * nu[:, None] - mesh.energies
    if mesh.statistics != "boson":
        return 1 / gaps
    # A pole at 0 is the constant −½ in τ, which only ν = 0 sees.
    limit = np.full(gaps.shape, -mesh.beta / 2, complex)
    return np.divide(np.tanh(mesh.beta * mesh.energies / 2), gaps, out=limit, where=gaps != 0)


def _legendre(mesh: Mesh, nu: np.ndarray) -> np.ndarray:
    """√(2l + 1) i^l exp(ix) j_l(x) at x = νβ/2."""
    x, orders = nu * mesh.beta / 2, np.arange(mesh.length)
    near, values = abs(x) <= mesh.length, np.empty((len(x), mesh.length), complex)
    bessel = spherical_jn(orders, abs(x[near, None])) * np.where(x[near, None] < 0, -1, 1) ** orders
    values[near] = np.exp(1j * x[near, None]) * bessel
    # Far out the phase would lose its digits, but there exp(2ix) = ±1 starts a stable recurrence.
    x, turn = x[~near], 1 if mesh.statistics == "boson" else -1
    before, now = (turn + 1) / (2 * x) + 0j, (turn - 1) / (2j * x)
    for order in orders:
        values[~near, order] = now
        before, now = now, (2 * order + 1) / x * now - before
    return values * np.sqrt(2 * orders + 1) * 1j ** (orders % 4)


def basis_functions(mesh: Mesh, nu: np.ndarray) -> np.ndarray:
    """[frequency, coefficient]."""
    return (_legendre if mesh.kind == "Legendre" else _poles)(mesh, nu)


def on_nodes(mesh: Mesh, weights: np.ndarray, n: int, axis: Axis) -> np.ndarray:
    """From a DLR mesh's coefficients along dimension n, the values on one of our DLR axes."""
    x = np.array(axis._nodes[0])
    in_time = axis.basis.with_poles(mesh.energies).in_time
    kernel = _poles(mesh, x) if axis.kind == "dlr" else in_time(x)[:, :-1]
    return np.moveaxis(np.tensordot(kernel, weights, (1, n)), 0, n)


def coefficients(mesh: Mesh, data: np.ndarray, n: int) -> np.ndarray:
    """From values at the nodes along dimension n, if that is what the mesh holds."""
    if mesh.kind == "DLRImFreq":
        kernel = _poles(mesh, (2 * mesh.nodes + (mesh.statistics == "fermion")) * np.pi / mesh.beta)
    elif mesh.kind == "DLRImTime":
        # A negative time counts from β, which keeps its digits.
        times, rates = mesh.nodes[:, None], mesh.beta * mesh.energies
        distances = np.where((times < 0) == (rates < 0), abs(times), 1 - abs(times))
        kernel = -np.exp(-distances * abs(rates)) / (1 + np.exp(-abs(rates)))
    else:
        return data
    values = np.moveaxis(data, n, 0)
    flat = values.reshape(len(values), -1)
    square = len(kernel) == kernel.shape[1]
    found = np.linalg.solve(kernel, flat) if square else np.linalg.lstsq(kernel, flat, 1e-16)[0]
    return np.moveaxis(found.reshape(-1, *values.shape[1:]), 0, n)
