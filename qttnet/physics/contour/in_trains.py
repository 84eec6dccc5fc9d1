"""G = G₀ + G₀ ∗ Σ ∗ G in trains, with errors of second order in the steps of t and τ.

This is the method of [Shinaoka 2023]. It serves what panels cannot: a self-energy that convolves,
and functions of which only the trains are known.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import qttnet as qt
from qttnet import QTT, Solution
from qttnet.physics.contour.function import ContourFunction
from qttnet.physics.contour.langreth import lesser_source
from qttnet.physics.contour.quadrature import FINE, Branches, resolvent_of, unit_matrix
from qttnet.physics.contour.windows import Progress, Windows, restored
from qttnet.toolkit import (
    Checkpoint,
    converged,
    samples_of,
    warn_accuracy,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

Functional = Callable[[ContourFunction], ContourFunction]

_MAX_MATSUBARA_ITERATIONS = 200
# The first windows last this long, in units of the inverse strength of Σ.
_WINDOW = 4.0
_FINEST_ACCURACY = 1e-13
# The product of the step and the largest energy, from which on errors reach several percent.
_COARSE_STEP = 0.25
# In units of rtol: how far a stored G may miss the present equation and still be kept,
# and from where on it is not even taken as a guess.
_OWN_MISFIT, _FOREIGN = 2, 30


def _matsubara(free: ContourFunction, self_energy: QTT, guess: QTT, rtol: float) -> QTT:
    grid = free._grid
    product = qt.einsum(
        "tau s, s -> tau", grid.matsubara_kernel(free.matsubara), self_energy, cutoff=FINE
    )
    kernel = grid.matsubara_kernel(product)
    op = qt.operators.from_kernel(
        qt.add(unit_matrix(kernel.layout), -kernel, cutoff=FINE), {"tau": "s"}
    )
    return qt.solve(op, free.matsubara, rtol=max(rtol, 1e-11), guess=guess).value


def _real_times(
    free: ContourFunction, self_energy: ContourFunction, matsubara: QTT, cutoff: float
) -> ContourFunction:
    grid, source = free._grid, replace(free, cutoff=cutoff).convolve(self_energy)
    resolvent = resolvent_of(source.retarded * grid.t.step, grid, cutoff)
    weighted = qt.multiply(resolvent, grid.from_start.rename({"t": "tp"}), cutoff=cutoff)

    def solved(bare: QTT, rest: QTT) -> QTT:
        right_side = qt.add(bare, rest, cutoff=cutoff)
        return qt.add(right_side, grid.matmul(weighted, right_side, cutoff), cutoff=cutoff)

    correction = grid.matmul(resolvent, free.retarded * grid.retarded_weights, cutoff)
    green = ContourFunction(
        matsubara,
        qt.add(free.retarded, correction, cutoff=cutoff),
        free.lesser,
        solved(free.left_mixing, grid.times_matsubara(source.left_mixing, matsubara, cutoff)),
        cutoff,
    )
    return replace(green, lesser=solved(free.lesser, lesser_source(source, green, cutoff)))


def _misfit(a: ContourFunction, b: ContourFunction) -> float:
    """The largest root mean square difference of a component, relative to the retarded one."""
    differences = [
        qt.distance(x, y) / math.sqrt(x.layout.size) for x, y in zip(a._components, b._components)
    ]
    return max(differences) * a._grid.t.size / qt.norm(a.retarded)


def checked(name: str, f: ContourFunction, free: ContourFunction) -> ContourFunction:
    free._joint_cutoff(name, f)
    f._require_hermitian(name)
    return f


def _equilibrium(free: ContourFunction, functional: Functional, start: QTT, rtol: float) -> QTT:
    """The imaginary branch knows nothing of real times, so it is converged first, and cheaply."""
    zeros = [qt.constant(0.0, f.layout) for f in free._components[1:]]

    def step(green: QTT) -> QTT:
        self_energy = checked(
            "self_energy(g)", functional(free._with_components([green, *zeros])), free
        )
        return _matsubara(free, self_energy.matsubara, green, rtol / 10)

    # Plain mixing keeps G causal, where Anderson's may land on a root of the wrong sign.
    for _ in range(40):
        if qt.norm((new := step(start)) - start) <= 3e-3 * qt.norm(new):
            break
        start = qt.add(start * 0.5, new * 0.5, cutoff=1e-16)
    try:
        return qt.fixed_point(step, start, rtol, _MAX_MATSUBARA_ITERATIONS, mixing=0.5).value
    except qt.ConvergenceError as error:
        found = replace(error.solution, value=free._with_components([error.solution.value, *zeros]))
    return converged(found, rtol, "contour_dyson on the imaginary branch", "give a better guess")


def _confirmed(
    stored: Progress, free: ContourFunction, functional: Functional, rtol: float, store: Checkpoint
) -> Progress:
    """With the residual that one step of the present equation leaves on the stored times."""
    green, t = stored.green, free._grid.t
    bare = replace(free, cutoff=green.cutoff)
    new = bare + bare.convolve(replace(functional(green), cutoff=green.cutoff)).convolve(green)
    until = qt.shift(qt.constant(1.0, t), {"t": t.size - stored.end}, "open")
    parts = [qt.multiply(f, until, cutoff=FINE) for f in new._components[1:]]
    parts[1] = qt.multiply(parts[1], until.rename({"t": "tp"}), cutoff=FINE)
    misfit = _misfit(green, new._with_components([new.matsubara, *parts]))
    if misfit > _FOREIGN * rtol:
        raise store.foreign(f"its G misses this equation by {misfit:.1g}")
    return replace(stored, residual=misfit) if misfit > _OWN_MISFIT * rtol else stored


def self_consistent(
    free: ContourFunction,
    functional: Functional,
    guess: ContourFunction,
    covered: int,
    rtol: float,
    max_iterations: int,
    path: FilePath | None,
) -> Solution:
    first = checked("self_energy(g)", functional(free), free)
    samples = samples_of([] if path is None else [*free._components, *first._components])
    # Another release rounds G₀ and Σ otherwise. What is stored is tested on the equation below.
    problem = f"contour_dyson on {Branches(free._grid.t, free._grid.tau)}"
    store = Checkpoint(path, problem, samples, max(rtol, 100 * first.cutoff**0.5))
    energy, size = _checked_energy(free, first, rtol), free._grid.t.size
    length = min(
        2 ** max(math.floor(math.log2(_WINDOW / (energy * free._grid.t.step + 1e-300))), 1), size
    )
    if (stored := restored(store, free)) is not None and stored.residual <= rtol:
        stored = _confirmed(stored, free, functional, rtol, store)
    if stored is not None and stored.residual <= rtol and stored.end == size:
        return Solution(stored.green, stored.residual, stored.iterations)
    spent = stored.iterations if stored else 0
    if stored is not None and (stored.residual > rtol or stored.end == size):
        guess, covered, stored = stored.green, stored.end, None
    if stored is None:
        matsubara = _equilibrium(free, functional, guess.matsubara, max(rtol / 30, 1e-10))
        zeros = [0 * f for f in free._components[1:]]
        stored = Progress(
            free._with_components([matsubara, *zeros]), 0, covered or length, 0.0, spent
        )
    solver = Windows(free, functional, guess, covered, rtol, max_iterations, length)
    return solver.extended(stored, store)


def _checked_energy(free: ContourFunction, self_energy: ContourFunction, rtol: float) -> float:
    """The strength of Σ. Warns if the step of t is too long for that, or for the level."""
    t, strength = free._grid.t, math.sqrt(qt.max_abs(self_energy.retarded))
    later, earlier = free.retarded.at(t=[t.size - 1, 1], tp=[t.size - 2, 0])
    energy = (
        strength
        + bool(strength) * max(abs(np.angle(1j * x)) for x in (later, earlier) if x) / t.step
    )
    if energy * t.step > _COARSE_STEP and strength * t.step <= 1:
        bits = math.ceil(math.log2(energy * t.stop / math.sqrt(max(rtol, 1e-6))))
        warn_accuracy(
            f"the step of t is too long for energies of {energy:.2g}, which leaves errors of about "
            f"{(energy * t.step) ** 2:.1g}; give t {bits} bits or more",
            (energy * t.step) ** 2,
        )
    return strength


def padded(guess: ContourFunction, free: ContourFunction) -> tuple[ContourFunction, int]:
    """On the axes of ``free``, and how many times it covers."""
    if (short := guess._grid.t).bits == free._grid.t.bits:
        return guess, short.size
    pairs = zip(guess._components[1:], free._components[1:])
    longer = [qt.substitute(f, {}, layout=like.layout, cutoff=guess.cutoff) for f, like in pairs]
    return guess._with_components([guess.matsubara, *longer]), short.size


def for_fixed_self_energy(
    free: ContourFunction, self_energy: ContourFunction, guess: ContourFunction, rtol: float
) -> Solution:
    t, strength = free._grid.t, _checked_energy(free, self_energy, rtol)
    matsubara = _matsubara(free, self_energy.matsubara, guess.matsubara, rtol / 30)
    accuracy = max(rtol / 100, _FINEST_ACCURACY)
    while True:
        sigma, bare = (replace(f, cutoff=accuracy**2) for f in (self_energy, free))
        green = _real_times(free, sigma, matsubara, accuracy**2)
        residual = _misfit(green, bare + bare.convolve(sigma).convolve(green))
        if residual <= rtol or accuracy <= _FINEST_ACCURACY or strength * t.step > 1:
            break
        # A long window magnifies what is truncated.
        accuracy = max(accuracy * min(rtol / residual / 10, 0.1), _FINEST_ACCURACY)
    advice = "rounding errors, which grow with the window, allow no less; raise rtol"
    if strength * t.step > 1:
        bits = math.ceil(math.log2(10 * strength * t.stop))
        advice = (
            f"the step of t is too long for energies of {strength:.2g}; give t {bits} bits or more"
        )
    return converged(Solution(green, residual, 1), rtol, "contour_dyson", advice)
