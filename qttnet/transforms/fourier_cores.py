"""The cores (left, k, r, right) of the matrix exp(sign 2πi k r / N).

Site n holds bit n of r, counted from the most significant, and bit n of k, counted from the
least. With x_n = (x_(n−1) + k_n) / 2 the phase is Σ_n r_n x_n turns, so all that the rest of the
chain needs to know is one number in [0, 1), on which it depends smoothly.
"""

from __future__ import annotations

from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from qttnet.grids.phases import phase
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.rounding.chains import round_cores

_NODES = 26


def _rounded(cores: Cores, cutoff: float) -> Cores:
    flat = round_cores([core.reshape(core.shape[0], 4, -1) for core in cores], Truncation(cutoff))
    return [core.reshape(core.shape[0], 2, 2, -1) for core in flat]


def _closed_form(bits: int, sign: int) -> Cores:
    """Chebyshev interpolation in x (Chen and Lindsey, arXiv:2404.03182)."""
    nodes = (1 - np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))) / 2
    weights = (-1.0) ** np.arange(_NODES)
    weights[[0, -1]] /= 2
    x = (nodes[:, None] + np.arange(2)) / 2
    lagrange = BarycentricInterpolator(nodes, np.eye(_NODES), wi=weights)(x)
    core = (
        np.exp(sign * 2j * np.pi * x[:, :, None] * np.arange(2))[..., None] * lagrange[:, :, None]
    )
    cores = [core] * bits
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1].sum(3, keepdims=True)
    return cores


def _circuit(bits: int, sign: int) -> Cores:
    """Layer n is a Hadamard gate on site n, which then controls a phase on every later site."""
    cores = [np.eye(2, dtype=complex)[None, :, :, None]] * bits
    hadamard, control = np.array([[1, 1], [1, -1]]), np.eye(2)
    for n in range(bits):
        cores[n] = np.einsum("kj,ajrb,kc->akrbc", hadamard, cores[n], control).reshape(
            len(cores[n]), 2, 2, -1
        )
        for m in range(n + 1, bits):
            gate = np.array([[1, 1], [1, phase(Fraction(sign, 2 ** (m - n + 1)))]])
            layer = np.einsum("cj,ajrb,cd->acjrbd", gate, cores[m], control)
            cores[m] = layer.reshape(2 * len(cores[m]), 2, 2, -1)
        cores[-1] = cores[-1].sum(3, keepdims=True)
        cores = _rounded(cores, 1e-29)
    return cores


CONSTRUCTIONS = {"closed_form": _closed_form, "circuit": _circuit}


@lru_cache(maxsize=64)
def _plain_cores(bits: int, sign: int, cutoff: float, method: str) -> Cores:
    return _rounded(CONSTRUCTIONS[method](bits, sign), cutoff)


@lru_cache(maxsize=128)
def fourier_cores(
    bits: int,
    sign: int,
    cutoff: float,
    origins: tuple[Fraction, Fraction],
    method: str = "closed_form",
) -> Cores:
    """For exp(sign 2πi (k + k₀)(r + r₀) / N), with ``origins`` = (r₀, k₀). Shared, so read-only."""
    (r0, k0), cores = origins, []
    for n, core in enumerate(_plain_cores(bits, sign, cutoff, method)):
        of_k = np.array([1, phase(sign * r0 / 2 ** (bits - n))])
        of_r = np.array([1, phase(sign * k0 / 2 ** (n + 1))])
        cores.append(
            core * np.outer(of_k, of_r)[:, :, None] * (1 if n else phase(sign * r0 * k0 / 2**bits))
        )
        cores[-1].flags.writeable = False
    return cores
