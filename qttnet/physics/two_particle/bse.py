"""The Bethe-Salpeter equation in the particle-hole notation:

F(ν, ν′, ω) = Γ(ν, ν′, ω) + (1/β) Σ_s Γ(ν, s, ω) G(s) G(s + ω) F(s, ν′, ω)
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, QTTError, Solution
from qttnet.physics.frequencies import (
    ALLOWED_IN_LADDERS,
    check_box,
    check_vertex_box,
    fermions_first,
    vertex_accuracy,
)
from qttnet.toolkit import (
    Step,
    check_accuracy,
    check_integer,
    check_ladder,
    check_rtol,
    converged,
    same_grid,
    without_accuracy_warnings,
)

# The kernel's share of rtol: the solution magnifies its error by the size of F.
_KERNEL_SHARE = 1 / 10
# The largest residual may exceed rtol by this factor, as a cap bounds it less well than the norm.
_LARGEST_RESIDUAL, _FIRST_AIM = 10, 2
_REMEMBERED_STEPS, _FINEST_AIM = 20, 1e-11
# A vertex on a box is defined as this very sum, so it warns of a short box later than a ladder.
_ALLOWED_IN_RUNGS = 3e-2


def _checked_beta(bubble: QTT, **vertices: QTT | None) -> float:
    beta = check_box(
        "bubble", (box := fermions_first("bubble", bubble).layout), ("fermion", "boson")
    )
    nu, w = box.axes
    for name, vertex in vertices.items():
        if vertex is not None or name != "guess":
            check_vertex_box(name, (layout := fermions_first(name, vertex).layout))
            for axis, expected in zip(layout.axes, (nu, nu, w)):
                if not same_grid(axis, expected):
                    raise QTTError(
                        f"{name} is on {axis!r}, but must be on the same grid as {expected!r}"
                    )
    return beta


def _named(f: QTT, names: Sequence[str] = ("nu", "nup", "w")) -> QTT:
    f = fermions_first("f", f)
    return f.rename(dict(zip(f.layout.names, names)))


def _placed_like(f: QTT, like: QTT, **accuracy: Any) -> QTT:
    f = _named(f, fermions_first("like", like).layout.names)
    return f.relayout(like.layout, **({} if f.layout.sites == like.layout.sites else accuracy))


def _entries(vertex: QTT, nu: Any, nup: Any) -> np.ndarray:
    """Magnitudes at ω = 0."""
    values = _named(vertex).at(nu=nu, nup=nup, w=_named(vertex).layout["w"].size // 2)
    return abs(np.array(values.tolist()))


def _check_rung(gamma: QTT, bubble: QTT, full: QTT) -> None:
    """Beyond the box, Γ and F keep the values that they have at its edge."""
    size = (bubble := _named(bubble, ("nu", "w"))).layout["nu"].size
    low, lower = size // 2, max(size // 2 - 1, 0)
    left = _entries(gamma, [low, lower], [size - 1, 0])
    values = _entries(full, [size - 1, 0, low, low, size - 1], [low, lower, low, lower, size - 1])
    factor = left.max() * values[:2].max() / (values.max() or 1.0)
    check_ladder(bubble, factor, "the vertex", _ALLOWED_IN_RUNGS)


def bse_rhs(
    gamma: QTT,
    bubble: QTT,
    full: QTT,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
    guess: QTT | None = None,
) -> QTT:
    """The right-hand side Γ + (1/β) Σ_s Γ(ν, s, ω) bubble(s, ω) F(s, ν′, ω).

    Parameters
    ----------
    gamma, bubble, full
        On (ν, ν′, ω) and (ν, ω), under any names. The bosonic axis may stand anywhere.
    cutoff, tol, max_bond, method, seed
        As in `einsum`. With ``max_bond`` alone, boxes above 2^18 points are truncated by the
        largest error, because the 2-norm would see only their background.
    guess
        A vertex that resembles the result. By default that is ``full``.

    Returns
    -------
    QTT
        On the layout of ``gamma``.

    Examples
    --------
    >>> atom = qt.physics.HubbardAtom(U=1.0, beta=1.0)
    >>> box = atom.layout(bits=4)
    >>> gamma, full = atom.irreducible_vertex("density", box), atom.full_vertex("density", box)
    >>> rhs = qt.physics.bse_rhs(gamma, atom.bubble(box), full, tol=1e-6)
    >>> qt.distance(rhs, full) < 0.02 * qt.norm(full)
    True
    """
    beta = _checked_beta(bubble, gamma=gamma, full=full, guess=guess)
    accuracy = vertex_accuracy(gamma.layout, cutoff, tol, max_bond)
    rhs = qt.einsum(
        "nu s w, s w, s nup w -> nu nup w",
        _named(gamma),
        _named(bubble) / beta,
        _named(full),
        plus=_named(gamma),
        guess=_named(full if guess is None else guess),
        method=method,
        seed=seed,
        **accuracy,
    )
    _check_rung(gamma, bubble, full)
    return _placed_like(rhs, gamma, **accuracy)


def solve_bse(
    gamma: QTT,
    bubble: QTT,
    *,
    max_bond: int | None = None,
    rtol: float = 1e-4,
    guess: QTT | None = None,
    max_iterations: int = 100,
    seed: int = 0,
) -> Solution:
    """The full vertex F = Γ + Γ · bubble · F / β, by `fixed_point`.

    Parameters
    ----------
    gamma, bubble
        As in `bse_rhs`.
    max_bond
        A cap on the bonds of F.
    rtol
        For the residual ‖Γ + Γ · bubble · F / β − F‖ / ‖Γ‖. That norm hardly sees low frequencies,
        so the largest entry is driven towards ``rtol`` too, and must end below ten times that.
    guess
        Where to start, such as the F of a nearby interaction. By default that is Γ.
    max_iterations, seed
        A limit on the steps, and their randomness.

    Returns
    -------
    Solution
        With F as its value. If ``rtol`` is missed, a `ConvergenceError` carries the last F.

    Examples
    --------
    >>> atom = qt.physics.HubbardAtom(U=1.0, beta=1.0)
    >>> box = atom.layout(bits=4)
    >>> found = qt.physics.solve_bse(atom.irreducible_vertex("magnetic", box), atom.bubble(box))
    >>> round(float(found.value(nu=np.pi, nup=np.pi, w=0.0)), 1)
    -1.3
    """
    beta, rtol = _checked_beta(bubble, gamma=gamma, guess=guess), check_rtol(rtol)
    check_accuracy(None, None, max_bond)
    limit = check_integer("max_iterations", max_iterations, 1) + 1
    if not (size := qt.norm(gamma)):
        return Solution(0 * gamma, 0.0, 0)
    source, peak = _named(gamma), qt.max_abs(gamma)
    with without_accuracy_warnings():
        kernel = qt.multiply(
            source,
            _named(bubble, ("nup", "w")) / beta,
            tol=_KERNEL_SHARE * rtol,
            max_bond=max_bond,
            summed="nup",
            seed=seed,
        )

    def right_hand_side(aim: float, full: QTT, tol: float) -> Step:
        options: Any = {"tol": tol, "max_bond": max_bond, "seed": seed}
        rhs = qt.einsum(
            "nu s w, s nup w -> nu nup w", kernel, full, plus=source, guess=full, **options
        )
        rhs = _placed_like(rhs, source, tol=tol)
        return Step(rhs, side=(rhs, aim))

    def misfits(found: Solution) -> tuple[float, float, float]:
        """Relative to Γ: the residual in the 2-norm and at its largest, and both over rtol."""
        residual = qt.distance(found.side[0], found.value) / size
        largest = found.residual * qt.max_abs(found.value) / peak
        return residual, largest, max(residual, largest / _LARGEST_RESIDUAL) / rtol

    def stage(aim: float) -> dict[str, Any]:
        return {"step": partial(right_hand_side, aim), "rtol": aim}

    def finer(done: list[Solution]) -> dict[str, Any] | None:
        """The loop measures its change against F. Near an instability, F is far larger than Γ."""
        found = done[-1]
        if found.iterations == limit or found.side[1] < _FINEST_AIM:
            return None
        miss = misfits(found)[2]
        return None if miss <= 1 else stage(found.residual / (2 * miss))

    try:
        found = qt.fixed_point(
            **stage(_FIRST_AIM * rtol),
            start=source if guess is None else _placed_like(guess, source),
            max_iterations=limit,
            mixing=1,
            memory=_REMEMBERED_STEPS,
            max_bond=max_bond,
            stages=finer,
        )
    except qt.ConvergenceError as error:
        found = error.solution
    full, (residual, largest, miss) = found.value, misfits(found)
    solution = Solution(_placed_like(full, gamma), residual, found.iterations - 1)
    advice = "raise max_bond or rtol, or move away from a divergence"
    if miss > 1 and residual <= rtol:
        message = f"solve_bse left a largest relative residual of {largest:.2g} at rtol={rtol:g}"
        raise qt.ConvergenceError(f"{message}; {advice}", solution)
    converged(solution, rtol, "solve_bse", advice)
    _check_rung(gamma, bubble, full)
    return solution


def susceptibility(full: QTT, bubble: QTT, *, tol: float = 1e-7) -> QTT:
    """χ(ω) = −(1/β) Σ_ν X(ν, ω) − (1/β²) Σ_νν′ X(ν, ω) F(ν, ν′, ω) X(ν′, ω), with X the bubble.

    That is χ↑↑ + χ↑↓ for the density vertex and χ↑↑ − χ↑↓ for the magnetic one.
    The sums stop at the box, which leaves an error of about β / (π² 2^bits). An `AccuracyWarning`
    names the bits needed if that is above 1% of χ.

    Parameters
    ----------
    full, bubble
        As in `bse_rhs`.
    tol
        The largest error of each of the two sums.

    Returns
    -------
    QTT
        On the bosonic axis of ``full``.

    Examples
    --------
    >>> atom = qt.physics.HubbardAtom(U=0.0, beta=1.0)
    >>> box = atom.layout(bits=10)
    >>> chi = qt.physics.susceptibility(atom.full_vertex("density", box), atom.bubble(box))
    >>> round(float(chi(w=0.0)), 3)
    0.25
    """
    beta = _checked_beta(bubble, full=full)
    weights = _named(bubble) / beta
    full = fermions_first("full", full)
    three_legs = qt.einsum("nu w, nu nup w -> nup w", weights, full, plus=1.0, tol=tol)
    chi = -qt.einsum("nup w, nup w -> w", weights, three_legs, tol=tol)
    size, static = three_legs.layout.shape[0], chi.layout["w"].size // 2
    leg, value = (
        abs(f.tolist()) for f in (three_legs.at(nup=size - 1, w=static), chi.at(w=static))
    )
    check_ladder(
        _named(bubble, ("nu", "w")), leg**2 / (value or 1.0), "χ", max(tol, ALLOWED_IN_LADDERS)
    )
    return _named(chi, full.layout.names[2:])
