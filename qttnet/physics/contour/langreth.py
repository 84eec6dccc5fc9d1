"""Products of scalar contour functions, on their trains."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

import qttnet as qt
from qttnet import QTT
from qttnet.physics.contour.formulas import BEFORE
from qttnet.physics.contour.quadrature import FINE, dagger, unit_matrix

if TYPE_CHECKING:
    from qttnet.physics.contour.function import ContourFunction


def _right_mixing(g: ContourFunction) -> QTT:
    """G^⌈(τ, t), with its axes as (t, τ)."""
    return g._grid.mirrored(g.left_mixing).conj()


def lesser_source(a: ContourFunction, b: ContourFunction, cutoff: float) -> QTT:
    """A^< B^A − i A^⌉ B^⌈: the terms of (A ∗ B)^< that do not hold B^<."""
    grid = a._grid
    advanced = dagger(qt.multiply(b.retarded, grid.running_weights, cutoff=cutoff))
    mixing = grid.over_tau(a.left_mixing, _right_mixing(b), cutoff)
    return qt.add(grid.matmul(a.lesser, advanced, cutoff), -1j * mixing, cutoff=cutoff)


def convolution(a: ContourFunction, b: ContourFunction, cutoff: float, name: str) -> QTT:
    """One component of A ∗ B, by the Langreth rules and the trapezoid rule."""
    grid = a._grid
    if name == "matsubara":
        kernel = grid.matsubara_kernel(a.matsubara)
        return qt.einsum("tau s, s -> tau", kernel, b.matsubara, cutoff=FINE)
    if name == "retarded":
        first, second = (
            qt.multiply(f.retarded, grid.retarded_weights, cutoff=cutoff) for f in (a, b)
        )
        # At t = t′ the integral is empty, which half weights on both factors do not give.
        diagonals = (qt.einsum("t t -> t", f, cutoff=cutoff) for f in (first, second))
        excess = qt.multiply(
            unit_matrix(grid.times), qt.multiply(*diagonals, cutoff=cutoff), cutoff=0
        )
        return qt.add(grid.matmul(first, second, cutoff), -excess, cutoff=cutoff) * grid.t.step
    running = qt.multiply(a.retarded, grid.running_weights, cutoff=cutoff)
    if name == "lesser":
        rest = lesser_source(a, b, cutoff)
    else:
        rest = grid.times_matsubara(a.left_mixing, b.matsubara, cutoff)
    return qt.add(grid.matmul(running, getattr(b, name), cutoff), rest, cutoff=cutoff)


def pointwise(g: ContourFunction, function: Callable[..., Any], timed: bool, name: str) -> QTT:
    """One component of function(G(z, z′), G(z′, z), t, t′). Unless ``timed``, it gets no times."""
    grid = g._grid
    accuracy: Any = {"tol": min(max(g.cutoff**0.5, 1e-12) * 10, 0.1), "thorough": False}
    times = [qt.coordinate(x) for x in grid.times.axes if timed]

    def called(forth: np.ndarray, back: np.ndarray, *times: np.ndarray) -> np.ndarray:
        missing = [np.full(forth.shape, BEFORE)] * (2 - len(times)) if timed else []
        arguments = (x.reshape(-1, 1) for x in (forth, back, *(t.real for t in times), *missing))
        return np.reshape(function(*arguments), forth.shape)

    def retarded(step: np.ndarray, lesser: np.ndarray, *times: np.ndarray) -> np.ndarray:
        greater = step + lesser
        return called(greater, -lesser.conj(), *times) - called(lesser, -greater.conj(), *times)

    if name == "matsubara":
        sides = 1j * g.matsubara, -1j * grid.mirrored(g.matsubara)
        return qt.compress(qt.map(called, *sides, tol=1e-12).imag, cutoff=FINE)
    if name == "retarded":
        causal = qt.multiply(g.lesser, qt.heaviside(grid.times), cutoff=g.cutoff)
        found = qt.map(retarded, g.retarded, causal, *times, **accuracy)
    elif name == "lesser":
        found = qt.map(called, g.lesser, -g.greater.conj(), *times, **accuracy)
    else:
        found = qt.map(called, g.left_mixing, _right_mixing(g), *times[:1], **accuracy)
    return qt.compress(found, cutoff=g.cutoff)
