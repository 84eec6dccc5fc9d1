"""The linearized Eliashberg equation, on top of a FLEX solution."""

# FlexState keeps its working data from users, but not from the solvers.
# ruff: noqa: SLF001

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, QTTError, Solution
from qttnet.physics.one_particle.flex_orbitals import dense_zone
from qttnet.physics.one_particle.flex_problem import Problem, Sizes
from qttnet.physics.one_particle.flex_state import FlexState, sampled
from qttnet.physics.one_particle.flex_trains import TrainZone
from qttnet.toolkit import check_choice, check_rtol, converged, progress, show_figure

_MOST_STEPS = 80
# Rounding errors seed the solutions of other symmetries. They stay below this share of the start.
_LEAST_SHARE = 1e-3
_SYMMETRIC = 1e-6
# After so many steps, a symmetry whose attraction is below this share of its repulsion has none.
_PATIENCE, _LEAST_ATTRACTION = 30, 1e-3


def _on_zone(start: Callable[..., Any], problem: Problem, sizes: Sizes, spin: str) -> np.ndarray:
    """[k …] or [k …, a, b], checked against the Pauli principle."""
    grids = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in sizes), indexing="ij")
    count, space = problem.model.orbitals, tuple(range(len(sizes)))
    gap = np.asarray(start(*(grids[n] for n in problem.directions)))
    if count > 1 and gap.shape in ((), sizes):
        gap = gap[..., None, None] * np.eye(count)
    matrix = (count, count) if count > 1 else ()
    shape = (*sizes, *matrix)
    if (
        gap.shape not in (shape, matrix)
        or gap.dtype.kind not in "biufc"
        or not np.isfinite(gap).all()
    ):
        raise QTTError(
            f"start must return finite numbers of the shape {shape}, but gave the shape {gap.shape}"
        )
    gap = np.broadcast_to(gap, shape).astype(complex)
    exchanged = np.roll(np.flip(gap, space), 1, space)
    exchanged = exchanged.swapaxes(-1, -2) if matrix else exchanged
    sign, parity = (1, "even") if spin == "singlet" else (-1, "odd")
    if not gap.any():
        raise QTTError(f"start is zero on all {sizes} momenta, so it sets no symmetry")
    if abs(gap - sign * exchanged).max() > _SYMMETRIC * abs(gap).max():
        raise QTTError(
            f"a {spin} gap is {parity} under k → −k{' with its orbitals swapped' * bool(matrix)}, "
            "but start is not, or is not periodic; change start or spin"
        )
    return gap


def _leading(zone: Any, kernel: Callable[[Any], Any], start: Any, rtol: float) -> Solution:
    """The largest eigenvalue among those that ``start`` has a share in, by Arnoldi's method."""
    accuracy = _accuracy(rtol)
    vectors = [start / math.sqrt(zone.inner(start, start).real)]
    matrix = np.zeros((_MOST_STEPS + 1, _MOST_STEPS), complex)
    for n in (steps := progress(range(1, _MOST_STEPS + 1), "pairing")):
        new = kernel(vectors[-1])
        for _ in range(2):
            overlaps = np.array([zone.inner(x, new) for x in vectors])
            new = zone.combined([1.0, *-overlaps], [new, *vectors], accuracy)
            matrix[:n, n - 1] += overlaps
        matrix[n, n - 1] = size = math.sqrt(abs(zone.inner(new, new)))
        values, modes = np.linalg.eig(matrix[:n, :n])
        shares = np.linalg.solve(modes, np.eye(n)[0])
        present = np.flatnonzero(abs(shares) > _LEAST_SHARE)
        best = present[values[present].real.argmax()]
        # Without any attraction, the eigenvalues only pile up below 0.
        lowest = present[values[present].real.argmin()]
        if n >= _PATIENCE and values[best].real < -_LEAST_ATTRACTION * values[lowest].real:
            best = lowest
        residual = size * abs(modes[-1, best]) / (abs(values[best]) or 1.0)
        show_figure(steps, "residual", residual)
        if residual <= rtol:
            break
        vectors.append(new / size)
    # With this phase, the gap has the sign of the start.
    weights = modes[:, best] * shares[best] / abs(shares[best])
    gap = zone.combined(weights, vectors[:n], accuracy)
    return Solution((float(values[best].real), gap), float(residual), n)


def _accuracy(rtol: float) -> float:
    return max(rtol / 30, 1e-13)


def eliashberg(
    state: FlexState, start: Callable[..., Any], spin: str = "singlet", rtol: float = 1e-5
) -> Solution:
    """The leading solution of λ Δ(k) = −(T/N) Σ V(k − k′) G(k′) Δ(k′) G(−k′) of one symmetry.

        V = U + U² (3χ_s − χ_c)/2 for singlets,   V = −U² (χ_s + χ_c)/2 for triplets

    The system superconducts where λ reaches 1. The gap is even in frequency. If the symmetry has
    no attractive solution, the result is the most repulsive one, with λ < 0.

    Parameters
    ----------
    state
        The ``value`` of a solution of `flex`.
    start
        Takes one array per component of k, and returns a gap of the wanted symmetry. With orbitals
        it may return matrices [..., a, b]; numbers stand for multiples of the unit matrix.
    spin
        "singlet", for which Δ(k) = Δ(−k)ᵀ, or "triplet", for which Δ(k) = −Δ(−k)ᵀ.
    rtol
        For the relative residual of the equation.

    Returns
    -------
    Solution
        Its value is λ, and Δ(k, iν) in the layout of ``state.green`` with a largest value of 1.

    Examples
    --------
    >>> model = qt.physics.TightBinding.square()
    >>> state = qt.physics.flex(model, model.layout(3), U=3.0, filling=0.85, beta=4.0).value
    >>> 0 < qt.physics.eliashberg(state, lambda kx, ky: np.cos(kx) - np.cos(ky)).value[0] < 1
    True
    """
    if not isinstance(state, FlexState):
        raise QTTError(f"state is a {type(state).__name__}, but must be a flex solution's value")
    if not callable(start):
        raise QTTError(f"start={start!r} must be a function of the components of k")
    check_choice("spin", spin, ("singlet", "triplet"))
    accuracy, problem = _accuracy(rtol := check_rtol(rtol)), state._problem
    if problem is None:
        raise QTTError("state is from a release that kept no model; pass it to flex as guess first")
    sizes, is_train = state._coarse, isinstance(state._green, QTT)
    gap: Any = np.repeat(_on_zone(start, problem, sizes, spin)[None], problem.nu.size, 0)
    zone: Any = dense_zone(problem, sizes)
    green, chi = state._on_coarse or (sampled(f, sizes) for f in (state._green, state._chi))
    found = _leading(zone, zone.pairing(green, chi, spin, accuracy), gap, rtol)
    if is_train:
        zone, first = TrainZone(problem), found
        kernel = zone.pairing(state._green, state._chi, spin, accuracy)
        found = _leading(zone, kernel, zone.lifted(first.value[1]), rtol)
        found = Solution(found.value, found.residual, first.iterations + found.iterations)
    gap = state._delivered(found.value[1], state._layout)
    solution = Solution((found.value[0], gap / qt.max_abs(gap)), found.residual, found.iterations)
    advice = "raise rtol, or give a start nearer to the gap"
    return converged(solution, rtol, "eliashberg", advice)
