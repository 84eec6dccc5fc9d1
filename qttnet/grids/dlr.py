"""The discrete Lehmann representation [Kaye 2022].

Any function with a spectrum inside ±w_max is a sum over the same few poles, which a pivoted QR
picks. So its values at as many frequencies, or times, fix it, and every linear map of it is one
small matrix. Two things are added here. A constant is one more term in frequency, so that a
self-energy with its Hartree part is read rightly. And there are a few more nodes than terms, whose
misfit shows a spectrum that passes w_max.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

from qttnet.support.errors import QTTError, check_positive

_POINTS_PER_OCTAVE = 16
# In units of w_max: the spare frequencies, of which the last one shows a constant.
_SPARE_FREQUENCIES = (-8.0, 40.0, -1000.0)
# In units of 1/w_max: how far the spare times are from either end.
_SPARE_TIME = 0.04


def _time_kernel(tau: ArrayLike, poles: np.ndarray, beta: float) -> np.ndarray:
    times, sizes = np.asarray(tau, float)[..., None], abs(poles)
    return -np.exp(-np.where(poles > 0, times, beta - times) * sizes) / (1 + np.exp(-beta * sizes))


def _frequency_kernel(nu: ArrayLike, poles: np.ndarray, beta: float, statistics: str) -> np.ndarray:
    """The transform of `_time_kernel`."""
    weights = np.tanh(beta * poles / 2) if statistics == "boson" else 1.0
    return weights / (1j * np.asarray(nu, float)[..., None] - poles)


def _frequencies(integers: ArrayLike, beta: float, statistics: str) -> np.ndarray:
    return (2 * np.asarray(integers, float) + (statistics == "fermion")) * (math.pi / beta)


def _emphasis(nu: np.ndarray, beta: float, w_max: float) -> np.ndarray:
    """Evens out most of the 1/ν decay. All of it would cost the digits of a flat self-energy."""
    return np.minimum(np.hypot(nu, 1 / beta), 2 * w_max + math.pi / beta) ** 0.75


def _pivots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns in order of independence, and how much each adds."""
    triangle, order = qr(matrix, mode="r", pivoting=True, check_finite=False)
    return order, abs(triangle.diagonal())


@dataclass(frozen=True)
class Basis:
    """Poles and times serve both statistics, so products of any two functions stay on the nodes.

    ``fermions`` and ``bosons`` are the integers n of the frequencies. All four ascend.
    """

    beta: float
    w_max: float
    tol: float
    poles: tuple[float, ...]
    times: tuple[float, ...]
    fermions: tuple[int, ...]
    bosons: tuple[int, ...]

    def check(self) -> None:
        """For one that a file describes."""
        for name in ("beta", "w_max", "tol"):
            check_positive(name, getattr(self, name))
        count, lists = len(self.poles), (self.poles, self.times, self.fermions, self.bosons)
        if not (
            all(np.isfinite(x).all() and (np.diff(x) > 0).all() for x in lists)
            and 0 < count < min(map(len, lists[1:]))
            and 0 <= self.times[0] <= self.times[-1] <= self.beta
        ):
            raise QTTError("the poles and nodes of a DLR axis make no basis")

    def frequencies(self, statistics: str) -> np.ndarray:
        integers = self.fermions if statistics == "fermion" else self.bosons
        return _frequencies(integers, self.beta, statistics)

    def with_poles(self, poles: np.ndarray) -> Basis:
        """For the terms of other poles."""
        return replace(self, poles=tuple(poles.tolist()))

    def in_time(self, tau: ArrayLike) -> np.ndarray:
        """[…, term] at times from 0⁺ to β⁻. The last term is the constant, which is 0 there."""
        kernel = _time_kernel(tau, np.array(self.poles), self.beta)
        return np.concatenate([kernel, 0 * kernel[..., :1]], axis=-1)

    def in_frequency(self, nu: ArrayLike, statistics: str) -> np.ndarray:
        """[…, term] at Matsubara frequencies. The last term is the constant."""
        kernel = _frequency_kernel(nu, np.array(self.poles), self.beta, statistics)
        return np.concatenate([kernel, np.ones_like(kernel[..., :1])], axis=-1)

    def from_frequencies(self, terms: np.ndarray, statistics: str) -> np.ndarray:
        """M such that ``M @ values`` at the frequencies is Σ ``terms`` times their coefficients.

        The coefficients themselves have few digits, so they are never formed.
        """
        return _reader(terms, *_factors(self, statistics))

    def from_times(self, terms: np.ndarray) -> np.ndarray:
        """The same for values at the times, which know of no constant."""
        return _reader(terms[..., :-1], *_factors(self, None))

    def misfit(self, statistics: str | None) -> np.ndarray:
        """Rows that vanish on any function of this basis: at its frequencies, or else its times."""
        triangle, rows = _factors(self, statistics)
        return rows[len(triangle) :]


@lru_cache(maxsize=64)
def _factors(basis: Basis, statistics: str | None) -> tuple[np.ndarray, np.ndarray]:
    """R and the whole Q† of the least-squares fit, with the nodes' weights in the latter."""
    if statistics is None:
        kernel, weights = basis.in_time(basis.times)[:, :-1], np.ones(len(basis.times))
    else:
        nu = basis.frequencies(statistics)
        kernel, weights = basis.in_frequency(nu, statistics), _emphasis(nu, basis.beta, basis.w_max)
    q, r = qr(kernel * weights[:, None])
    return r[: kernel.shape[1]], q.conj().T * weights


def _reader(terms: np.ndarray, triangle: np.ndarray, rows: np.ndarray) -> np.ndarray:
    flat = solve_triangular(triangle, terms.reshape(-1, len(triangle)).T, trans="T").T
    return (flat @ rows[: len(triangle)]).reshape(*terms.shape[:-1], -1)


@cache
def _octave() -> np.ndarray:
    return (1 - np.cos(np.pi * (np.arange(_POINTS_PER_OCTAVE) + 0.5) / _POINTS_PER_OCTAVE)) / 2


def _chosen_frequencies(poles: np.ndarray, reach: float, statistics: str) -> tuple[int, ...]:
    """At β = 1. Frequencies are chosen in the measure in which `_factors` fits them."""
    # A small w_max leaves the basis no smaller, so it must not shorten the list of candidates.
    span = max(reach, 2.0 * len(poles)) / math.tau
    count = max(int(24 * math.log(4 * span)), 100)
    positive = np.unique(np.geomspace(1, 4 * span + len(poles), count).astype(np.int64)) - 1
    candidates = np.union1d(positive, -positive - (statistics == "fermion"))
    nu = _frequencies(candidates, 1.0, statistics)
    kernel = np.column_stack(
        [_frequency_kernel(nu, poles, 1.0, statistics), np.ones(len(nu)) / (2 * reach + math.pi)]
    )
    chosen = candidates[_pivots(kernel.conj().T * _emphasis(nu, 1.0, reach))[0][: len(poles) + 1]]
    # The static value of a bosonic function is the one that everybody reads.
    extra = [0, *(round(x * span) for x in _SPARE_FREQUENCIES)]
    return tuple(np.union1d(chosen, extra).tolist())


@lru_cache(maxsize=64)
def basis_for(beta: float, w_max: float, tol: float) -> Basis:
    """It takes a few tenths of a second at β w_max = 1e7."""
    reach = max(beta * w_max, 1.0)
    edges = np.append(0, np.exp2(np.arange(-math.ceil(math.log2(reach)), 1.0)))
    graded = (edges[:-1, None] + np.diff(edges)[:, None] * _octave()).ravel()
    poles, times = (
        reach * np.concatenate([-graded, graded]),
        np.concatenate([graded / 2, 1 - graded / 2]),
    )
    order, gains = _pivots(_time_kernel(times, poles, 1.0))
    poles = np.sort(poles[order[: int((gains > tol * gains[0] / 10).sum())]])
    times = times[_pivots(_time_kernel(times, poles, 1.0).T)[0][: len(poles)]]
    times = np.union1d(times, [_SPARE_TIME / reach, 1 - _SPARE_TIME / reach])
    integers = (_chosen_frequencies(poles, reach, x) for x in ("fermion", "boson"))
    return Basis(
        beta, w_max, tol, tuple((poles / beta).tolist()), tuple((times * beta).tolist()), *integers
    )
