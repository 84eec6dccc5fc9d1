"""The cores (left, k, r, right) of the matrix exp(sign 2πi k r / N).

Site n holds digit n of r, counted from the most significant, and digit n of k, counted from the
least. With x_n = (x_(n−1) + k_n) / radix the phase is Σ_n r_n x_n turns, so all that the rest of
the chain needs to know is one number in [0, 1), on which it depends smoothly. Where the radices
are no palindrome, the digits in the middle are transformed as one and then parted.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from qttnet.grids.phases import phase
from qttnet.grids.radices import good_sizes
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    TwoNorm,
)
from qttnet.kernels.rounding.driver import round_cores
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory

_NODES = 26


Radices = tuple[int, ...]


def _rounded(cores: Cores, cutoff: float) -> Cores:
    flat = [core.reshape(core.shape[0], -1, core.shape[3]) for core in cores]
    return [
        new.reshape(len(new), *old.shape[1:3], -1)
        for new, old in zip(round_cores(flat, TwoNorm(cutoff)), cores)
    ]


def _nodes(count: int) -> np.ndarray:
    """Where an x that takes so many values is known: at all of them, or at Chebyshev points."""
    if count <= _NODES:
        return np.arange(count) / count
    return (1 - np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))) / 2


def _interpolation(x: np.ndarray, count: int) -> np.ndarray:
    if count <= _NODES:
        return np.eye(count)[np.rint(x * count).astype(int)]
    weights = (-1.0) ** np.arange(_NODES)
    weights[[0, -1]] /= 2
    return BarycentricInterpolator(_nodes(count), np.eye(_NODES), wi=weights)(x)


def _parted(core: np.ndarray, radices: Radices) -> Cores:
    """A core for several digits at once, as one core for each."""
    cores, rest = [], core
    for row, column in zip(radices[:0:-1], radices):
        left, rows, columns, right = rest.shape
        block = rest.reshape(left, rows // row, row, column, columns // column, right)
        basis, rest = exact.trivial_split(
            block.transpose(0, 2, 3, 1, 4, 5).reshape(left * row * column, -1)
        )
        cores.append(basis.reshape(left, row, column, -1))
        rest = rest.reshape(-1, rows // row, columns // column, right)
    return [*cores, rest]


def _closed_form(radices: Radices, sign: int) -> Cores:
    """Chebyshev interpolation in x [Chen 2024]."""
    half = len(radices) // 2
    outer = next((n for n in range(half) if radices[n] != radices[-1 - n]), half)
    groups = [radices[n : n + 1] for n in range(outer)]
    groups = [*groups, *filter(None, [radices[outer : len(radices) - outer]]), *groups[::-1]]
    cores: Cores = []
    count, carried = (size := math.prod(radices)), None
    for group in groups[::-1]:
        radix = math.prod(group)
        x = (_nodes(count // radix)[:, None] + np.arange(radix)) / radix
        onwards = np.ones((*x.shape, 1)) if carried is None else _interpolation(x, count) @ carried
        work = f"a Fourier transform of {size} points, whose digit of {radix} values is one matrix,"
        require_memory(80 * onwards.size * radix, work, good_sizes(size))
        # The whole turns of k r / radix are taken off exactly.
        values = np.arange(radix)
        turns = x[:, :1, None] * values + np.outer(values, values) % radix / radix
        core = np.exp(sign * 2j * np.pi * turns)[..., None] * onwards[:, :, None]
        basis, carried = (part.T for part in exact.trivial_split(core.reshape(len(core), -1).T))
        cores[:0], count = _parted(basis.reshape(-1, *core.shape[1:]), group), count // radix
    return [exact.times_left(carried, cores[0]), *cores[1:]]


def _circuit(radices: Radices, sign: int) -> Cores:
    """Layer n is a Hadamard gate on site n, which then controls a phase on every later site."""
    if set(radices) != {2}:
        raise QTTError("method='circuit' is for axes of bits; use method='closed_form'")
    bits = len(radices)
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
def _plain_cores(radices: Radices, sign: int, cutoff: float, method: str) -> Cores:
    return _rounded(CONSTRUCTIONS[method](radices, sign), cutoff)


@lru_cache(maxsize=128)
def fourier_cores(
    radices: Radices,
    sign: int,
    cutoff: float,
    origins: tuple[Fraction, Fraction],
    method: str = "closed_form",
) -> Cores:
    """For exp(sign 2πi (k + k₀)(r + r₀) / N), with ``origins`` = (r₀, k₀). Shared, so read-only."""
    (r0, k0), size, cores = origins, math.prod(radices), []
    for n, core in enumerate(_plain_cores(radices, sign, cutoff, method)):
        k_turns = sign * r0 / math.prod(radices[: len(radices) - n])
        r_turns = sign * k0 / math.prod(radices[: n + 1])
        of_k, of_r = (
            [phase(x * v) for v in range(dim)]
            for x, dim in zip((k_turns, r_turns), core.shape[1:3])
        )
        cores.append(
            core * np.outer(of_k, of_r)[:, :, None] * (1 if n else phase(sign * r0 * k0 / size))
        )
        cores[-1].flags.writeable = False
    return cores
