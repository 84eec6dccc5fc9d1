"""Eigenstates of T + B, where T is a sum of second differences and B is bounded.

This is Knyazev's LOBPCG. Each correction is w = (T + s)⁻¹ z, so that T w = z − s w is known
without cancellation. With one stiff axis z is chosen to make w a step of inverse iteration.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qttnet.differential.resolvent import resolvent
from qttnet.functions.algebra import algebra_of
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg import backend
from qttnet.kernels.solvers.sweeps import solve_by_sweeps
from qttnet.solvers.eigen import starts
from qttnet.solvers.eigen.ritz import (
    Pair,
    chosen,
    composed,
    mean,
    mixed,
    on_layout,
    overlap,
    rayleigh_ritz,
    summed,
    within,
)
from qttnet.solvers.eigen.sweeps import by_sweeps
from qttnet.solvers.on_trees import solve_on_a_tree
from qttnet.support.errors import QTTError
from qttnet.support.progress import progress, show_figure
from qttnet.trains.solution import Solution
from qttnet.trains.terms import identity_on
from qttnet.verbs.arithmetic import compress, norm

_MOST_STEPS, _PATIENCE = 400, 25
# Truncation gets this share of rtol, with one stiff axis and with several, where bonds are dear.
_SHARES = 1 / 100, 1 / 30
_ROUGH, _ROUGH_BOND, _SMALL_BOND = 1e-3, 24, 16
# With several axes, a residual may lose this share before it is smoothed.
_CUT = 0.6
# In space, a product at a tree's hub costs the fourth power of the residual's bond.
_MOST_HUB_BOND = 32
# With several axes, the start is polished among so many times more waves per axis.
_FINER = 3
# So many states below `near` are found along with those that are wanted.
_MOST_BELOW = 40


class _Problem:
    """T + B − ``origin``. The origin lies among the energies, so that images stay small."""

    def __init__(self, terms: Any, layout: Any, origin: float, accuracy: float, scale: float):
        self.stiff, self.layout, self.origin, self.accuracy = terms.stiff, layout, origin, accuracy
        self.potential, self.rest, self.scale = terms.potential, terms.rest, scale
        self._rounded: dict[int, Any] = {}

    def _potential_for(self, w: Any, accuracy: float) -> Any:
        """V with no more digits than V w needs, since ‖δV w‖ ≤ ‖δV‖ max|w|."""
        V = self.potential
        if V.max_bond() <= _SMALL_BOND or not (size := norm(w)):
            return V
        allowed = accuracy * self.scale * size / algebra_of(w).summit(w)[0] / norm(V)
        digits = max(math.ceil(-2 * math.log10(allowed)), 4)
        if digits not in self._rounded:
            self._rounded[digits] = summed([1], [V], 10 ** (-digits / 2))
        return self._rounded[digits]

    def energy(self, w: Any) -> float:
        """⟨B⟩ − origin, to a few digits."""
        total = -self.origin + (
            0.0 if self.potential is None else mean(self._potential_for(w, _ROUGH), w)
        )
        if self.rest is None:
            return total
        image = algebra_of(self.rest, w).apply(
            self.rest, w, w.layout.axes, within(_ROUGH, w.layout)
        )
        return total + Pair(w, on_layout(image, self.layout)).energy

    def prepare(self, shift: float) -> None:
        self.shift = shift
        # An error of a correction lands also where V is highest, and costs that much energy.
        self.rough = _ROUGH * min(max(30 * self.scale / shift, 1e-4), 1.0)
        self._resolvents: dict[float, Any] = {}
        self._parts = None
        if len(self.stiff) == 1:
            G = resolvent(self.stiff, shift, self.layout, self.accuracy).operator
            one = identity_on(self.layout)
            parts = [] if self.rest is None else [self.rest]
            if self.potential is not None:
                parts.append(algebra_of(self.layout).diagonal(self.potential))  # type: ignore[attr-defined]
            parts = [composed(x, G, self.layout) for x in parts]
            self._parts = [one, G, *parts]

    def completed(self, w: Any, weights: list, terms: list, accuracy: float) -> Pair:
        """The pair of w, whose image under T is Σ weight · term."""
        options, bounded = within(accuracy, self.layout), []
        if self.potential is not None:
            bounded.append(algebra_of(w).multiply(w, self._potential_for(w, accuracy), options))
        if self.rest is not None:
            bounded.append(algebra_of(self.rest, w).apply(self.rest, w, w.layout.axes, options))
        bounded = [on_layout(f, self.layout) for f in bounded]
        weights = [*weights, -self.origin, *[1] * len(bounded)]
        return Pair(w, summed(weights, [*terms, w, *bounded], accuracy))

    def trimmed(self, state: Pair) -> Pair:
        """Near the origin an image is small, and its last digits are noise of a high rank."""
        share = norm(state.image) / (self.scale * state.norm)
        if not 0 < share < 0.3:
            return state
        return Pair(state.vector, summed([1], [state.image], min(self.accuracy / share, 0.1)))

    def shortened(self, residual: Any, share: float) -> tuple[Any, float]:
        """With smaller bonds, and a bound on what was lost, after damping."""
        capped = len(self.stiff) > 2 and not isinstance(self.layout, Layout)
        cutoff = share**2 / len(self.layout.sites)
        z = compress(residual, cutoff=cutoff, max_bond=_MOST_HUB_BOND if capped else None)
        if not (size := norm(lost := summed([1, -1], [residual, z], 0.1))):
            return z, 0.0
        # One axis damps less than all together, and its resolvent is cheap.
        line = dict([next(iter(self.stiff.items()))])
        w = on_layout(resolvent(line, self.shift, self.layout, 0.1)(lost), self.layout)
        weight = overlap(lost._cores(), w._cores(), self.layout._children)
        return z, min(size, math.sqrt(self.shift * abs(weight)))

    def smoothed(self, z: Any, accuracy: float) -> Any:
        """(T + s)⁻¹ z. With several axes each digit is dear, and a small z needs few."""
        tol = self.accuracy
        if self._parts is None:
            tol = max(10.0 ** math.floor(math.log10(accuracy) + 0.01), tol)
        if tol not in self._resolvents:
            self._resolvents[tol] = resolvent(self.stiff, self.shift, self.layout, tol)
        return on_layout(self._resolvents[tol](z), self.layout)

    def pair(self, z: Any, accuracy: float, w: Any = None) -> Pair:
        """That of w = (T + s)⁻¹ z."""
        w = self.smoothed(z, accuracy) if w is None else w
        w = summed([1], [w], accuracy if self._parts is None else accuracy / 10)
        return self.completed(w, [1, -self.shift], [z, w], accuracy)

    def inverted(self, residual: Any, energy: float) -> Any:
        """Roughly the z with (H − energy)(T + s)⁻¹ z = residual, or None if that is too dear."""
        if self._parts is None:
            return None
        weights = [1, -(self.shift + self.origin + energy), *[1] * (len(self._parts) - 2)]
        system, b = summed(weights, self._parts, 1e-13), residual / norm(residual)
        if not isinstance(self.layout, Layout):
            return solve_on_a_tree(system, b, b, self.rough, _ROUGH_BOND, 3)[0].value
        flat, length = backend.common_type([*system._cores(), *b._cores()]), len(b.layout.sites)
        cores = solve_by_sweeps(
            flat[:length], flat[length:], flat[length:], self.rough, _ROUGH_BOND, 3, 0
        )[0]
        return b._of(cores, self.layout)


def _coarse_states(
    terms: Any, layout: Any, count: int, near: float | None
) -> tuple[starts.CoarseProblem, np.ndarray, np.ndarray, int]:
    """Its energies and states up to a few past the wanted ones, and how many are below those."""
    for finer in (1, 8) if sum(axis.size > 12 for axis in layout.axes) == 1 else (1,):
        coarse = starts.CoarseProblem(terms.stiff, terms.potential, layout, finer)
        size = math.prod(coarse.shape)
        energies, vectors = coarse.lowest(count + 8 if near is None else size)
        places = chosen(energies, count, near)
        if len(places) == count and (places[-1] < size / 3 or size == layout.size):
            return coarse, energies, vectors, int(places[0])
    raise QTTError(
        f"count={count} with near={near} asks for states beyond the lowest {size // 3}, which is "
        "as far as eigensolve reaches with a laplacian on this grid; ask for lower ones"
    )


def _bumps(
    problem: _Problem, coarse: starts.CoarseProblem, ceiling: float, count: int
) -> list[Pair]:
    """Trial states in the wells that the coarse problem does not resolve."""
    if (V := problem.potential) is None:
        return []
    layout, rng, found = problem.layout, np.random.default_rng(0), []

    def trial(point: np.ndarray, energy: float, offsets: np.ndarray, accuracy: float) -> Pair:
        bump = starts.bump(problem.stiff, layout, point, energy, offsets, accuracy / 10)
        return problem.completed(bump.vector, [1], [bump.image], accuracy)

    for point in starts.narrow_wells(coarse, V, ceiling, count + 2):
        levels: dict[float, float] = {}
        for energy in starts.widths(coarse, ceiling - V._evaluate(point[:, None]).real[0]):
            bump, kinetic = starts.rough_bump(problem.stiff, layout, point, energy)
            levels[energy] = kinetic + mean(V, bump) - problem.origin
        best = min(levels, key=levels.__getitem__)
        found.append(trial(point, best, 0 * point, problem.accuracy))
        if levels[best] + problem.origin < ceiling:
            # Off the centre, lest symmetry hide the well's other states.
            for n in range(1, count + (count > 1)):
                offsets = rng.normal(size=len(point))
                found.append(trial(point, best / 4 ** (n % 3), offsets, problem.accuracy))
    return found


def by_resolvent(
    terms: Any, layout: Any, count: int, rtol: float, guesses: list, near: float | None
) -> Solution:
    """The energies, like ``near``, are without the multiple of the identity."""
    coarse, levels, vectors, below = _coarse_states(terms, layout, count, near)
    top = min(below + count, len(levels) - 1)
    kinetic = np.einsum("ik,ik->k", vectors[:, : top + 1], coarse.kinetic(vectors[:, : top + 1]))
    scale = max(kinetic.max(), coarse.lowest_step)
    accuracy = max(_SHARES[len(terms.stiff) > 1] * rtol, 1e-13)
    problem = _Problem(terms, layout, float(levels[below]), accuracy, scale)
    bumps = _bumps(problem, coarse, levels[top], count + below if below <= _MOST_BELOW else 1)
    height = max(coarse.potential.max() - levels[0], scale)
    problem.prepare(max([math.sqrt(scale * height), *(-pair.energy for pair in bumps)]))

    # Inverse iteration can follow a window of states, if the coarse problem has them all.
    window = below > 2 and problem._parts is not None and not bumps and terms.rest is None
    if below > _MOST_BELOW and not window:
        raise QTTError(
            f"about {below} states lie below near, but for this operator eigensolve must find "
            f"them all, and takes at most {_MOST_BELOW}; choose a lower near"
        )
    first, last = below - 2 if window else 0, top + 1 + window
    if terms.rest is not None:
        # The coarse problem lacks this term, which may bring down any state.
        guesses = [*guesses, *by_sweeps(terms.rest, layout, count, 0.1, [], None, 3).value[1]]
        last += count + 2
    pairs, fine = [], coarse
    if problem._parts is None:
        fine = starts.CoarseProblem(terms.stiff, terms.potential, layout, _FINER)
        if fine.shape != coarse.shape:
            vectors = fine.polished(coarse, vectors[:, : last + 2], problem.shift)
    for vector in vectors.T[first:last]:
        if problem._parts is None:
            waves = fine.pair(vector, accuracy)
            pairs.append(problem.completed(waves.vector, [1], [waves.image], accuracy))
            continue
        source = coarse.refined(coarse.kinetic(vector) + problem.shift * vector, 10 * accuracy)
        pairs.append(problem.pair(source, accuracy))
    pairs += bumps + [problem.pair(f / norm(f), accuracy) for f in guesses]
    target = None if near is None else near - problem.origin
    block = last - first if window else None
    found = _iterated(problem, pairs, count, rtol, target, block, coarse.lowest_step)
    energies, states = found.value
    return Solution((energies + problem.origin, states), found.residual, found.iterations)


def _iterated(
    problem: _Problem,
    pairs: list[Pair],
    count: int,
    rtol: float,
    near: float | None,
    window: int | None,
    least_scale: float,
) -> Solution:
    accuracy, children = problem.accuracy, problem.layout._children
    errors, known = [accuracy] * len(pairs), window or len(pairs)
    best, progressed = Solution(None, math.inf, 0), (math.inf, 0)
    damped: dict[int, float] = {}
    for step in (steps := progress(range(1, _MOST_STEPS + 1), "finding eigenstates")):
        energies, weights, overlaps = rayleigh_ritz(pairs, errors)
        if window:
            shares = (abs(overlaps[:known]) ** 2).T @ [pair.norm**-2 for pair in pairs[:known]]
            kept = np.sort(np.argsort(-shares)[:window])
        else:
            spare = 2 + count * (problem.rest is not None)
            kept = np.arange(min(chosen(energies, count, near).max() + 1 + spare, len(energies)))
        energies, weights = energies[kept], weights[:, kept]
        wanted = chosen(energies, count, near)
        states = [problem.trimmed(mixed(column, pairs, accuracy)) for column in weights.T]
        # The gap and the kinetic energy set the scale, since the zero of energy is arbitrary.
        gap = np.ptp(energies[: wanted[-1] + 2])
        scale = max(gap, least_scale, *(_kinetic(problem, states[n]) for n in wanted))

        corrections, new_errors, worst, active = [], [], 0.0, []
        for n, (energy, state) in enumerate(zip(energies, states)):
            if n > wanted[-1] + 1 and problem.rest is None:
                break
            residual = summed([1, -energy], [state.image, state.vector], problem.rough / 10)
            size = norm(residual)
            # A spare state is followed while it may yet become a wanted one.
            margin = abs(energy - energies[wanted[-1 if n > wanted[-1] else 0]])
            needed = n in wanted or (n < wanted[0] and not window)
            goal = rtol * scale if needed else max(margin / 2, math.sqrt(rtol) * scale)
            if size > goal:
                # Any z makes a sound pair, and with several axes its bonds set the cost.
                cut = 0.0
                if problem._parts is None:
                    cut = min(max(goal / 2, _CUT / 3 * damped.get(n, size)), _CUT * size)
                    residual, cut = problem.shortened(residual, cut / size)
                w = problem.smoothed(residual, min(max(accuracy * scale / size, accuracy), _ROUGH))
                weight = overlap(residual._cores(), w._cores(), children)
                size = damped[n] = min(size, math.sqrt(problem.shift * abs(weight)) + cut)
            worst = max(worst, rtol * size / goal)
            if size > goal:
                active.append((n, residual, w, size))
        show_figure(steps, "residual", worst)
        if worst <= best.residual:
            found = [states[n].vector / states[n].norm for n in wanted]
            best = Solution((energies[wanted], found), worst, step)
        if worst < 0.7 * progressed[0]:
            progressed = worst, step
        if not active or step - progressed[1] > _PATIENCE:
            break

        for n, residual, w, size in active:
            loosest = problem.rough / (1 if problem._parts is None else 10)
            error = max(min(accuracy * scale / size, loosest), accuracy)
            level = energies[n] - max(size, 1e-3 * gap, 1e-5 * scale)
            if (z := problem.inverted(residual, level)) is not None:
                corrections.append(problem.pair(summed([1], [z], problem.rough), error))
                new_errors.append(error)
            # Far from a state, only the plain correction is sure to lead downhill.
            if z is None or step > progressed[1] or size > 0.05 * scale:
                corrections.append(problem.pair(residual, error, w))
                new_errors.append(error)
            if (z is None or step > progressed[1]) and weights[known:, n].any():
                corrections.append(mixed(weights[known:, n], pairs[known:], error))
                new_errors.append(error)
        known, pairs = len(states), states + corrections
        errors = [accuracy] * known + new_errors
    return Solution(best.value, max(best.residual, accuracy), step)


def _kinetic(problem: _Problem, state: Pair) -> float:
    """⟨T⟩, to a few digits."""
    return state.energy - problem.energy(summed([1], [state.vector], _ROUGH))
