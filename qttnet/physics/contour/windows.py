"""Causal extension [Inayoshi 2025], [Środa 2025].

   t′ →
  ┌────────┐          What is done stays fixed. The new rows are predicted by moving the last
  │ done   │          ones along the diagonal, and are then corrected until they are
  ├────────┴───┐      self-consistent. Only they are computed, and G^< above them follows by
t │ new rows   │      symmetry.
  └────────────┘
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import qttnet as qt
from qttnet import QTT, Solution
from qttnet.physics.contour.function import COMPONENTS, ContourFunction
from qttnet.physics.contour.quadrature import dagger, resolvent_of, unit_matrix
from qttnet.toolkit import Checkpoint, converged, packed, progress, show_figure, unpacked

# The shares of rtol and of the last change that a truncation may use.
_FINEST_SHARE, _CHANGE_SHARE, _COARSEST = 1 / 50, 1 / 600, 1e-3
# The inverse only steers the corrections, so this cutoff serves it and them.
_ROUGH = 1e-5
# Far from the solution a cubic Σ would explode, so a step moves by this share of G₀ at most.
_FAR, _LONGEST_STEP = 0.1, 0.6
_PARTS = 64
# After so few iterations a window doubles, and after so many, or such growth, it is halved.
_EASY, _HARD, _GROWTH = 5, 25, 30


@dataclass(frozen=True)
class Progress:
    """``green`` is zero from the index ``end`` on. ``length`` is that of the next window."""

    green: ContourFunction
    end: int
    length: int
    residual: float = 0.0
    iterations: int = 0
    # How far off the last prediction was.
    first_change: float = 1.0


def restored(store: Checkpoint, free: ContourFunction) -> Progress | None:
    """The first release kept an "iterate" of the whole window."""
    if (record := store.read("windows") or store.read("iterate")) is None:
        return None
    layouts = zip(COMPONENTS, (f.layout for f in free._components))
    green = free._with_components([qt.from_cores(unpacked(name, record), x) for name, x in layouts])
    residual, iterations, cutoff, *place = map(float, unpacked("numbers", record))
    end, length = map(int, place or [free._grid.t.size] * 2)
    return Progress(replace(green, cutoff=cutoff), end, length, residual, int(iterations))


def _store(store: Checkpoint, done: Progress) -> None:
    numbers = [done.residual, done.iterations, done.green.cutoff, done.end, done.length]
    record = packed("numbers", numbers)
    for name, f in zip(COMPONENTS, done.green._components):
        record |= packed(name, f.cores())
    store.write("windows", record)


class _Window:
    """The rows of the next window, whose length is a power of two that divides its start."""

    def __init__(self, done: Progress) -> None:
        self.done, self.grid, t = done, done.green._grid, done.green._grid.t
        ones = qt.constant(1.0, t)
        before, until = (
            qt.shift(ones, {"t": t.size - n}, "open") for n in (done.end, done.end + done.length)
        )
        self.inside = qt.add(until, -before, cutoff=1e-20)
        self.columns, self.square = until.rename({"t": "tp"}), self.inside.rename({"t": "tp"})
        # Its own square is both a row and a column, and counts half for each.
        self.shares = qt.add(self.columns, -self.square / 2, cutoff=1e-20)

    def until_its_end(self, rows: list[QTT], cutoff: float) -> list[QTT]:
        return [rows[0], qt.multiply(rows[1], self.columns, cutoff=cutoff), rows[2]]

    def rows_of(self, components: list[QTT], cutoff: float) -> list[QTT]:
        return [qt.multiply(f, self.inside, cutoff=cutoff) for f in components]

    def own(self, new: list[QTT], cutoff: float) -> list[QTT]:
        """Undoes `mirrored`."""
        return [new[0], *self.rows_of([new[1]], cutoff), new[2]]

    def mirrored(self, rows: list[QTT], cutoff: float) -> list[QTT]:
        """With the columns of G^< that belong to these rows."""
        half = qt.multiply(rows[1], self.shares, cutoff=cutoff)
        return [rows[0], qt.add(half, -dagger(half), cutoff=cutoff), rows[2]]

    def predicted(self, cutoff: float) -> list[QTT]:
        back, green = -self.done.length, self.done.green
        moved = [
            qt.shift(f, {"t": back, "tp": back}, "open", cutoff=cutoff)
            for f in (green.retarded, green.lesser)
        ]
        return [*moved, 0 * green.left_mixing]

    def joined(self, new: list[QTT], cutoff: float) -> ContourFunction:
        matsubara, *old = self.done.green._components
        parts = (qt.add(a, b, cutoff=cutoff) for a, b in zip(old, new))
        return replace(self.done.green._with_components([matsubara, *parts]), cutoff=cutoff)


def _sizes(rows: list[QTT]) -> list[float]:
    """Norms, with a sum over τ counting like one over all t′."""
    return [qt.norm(f) * math.sqrt(rows[0].layout.size / f.layout.size) for f in rows]


def _corrected(rows: list[QTT], steps: list[QTT], cutoff: float) -> list[QTT]:
    """``cutoff`` is relative to the first component, so that a decayed G^⌉ keeps no noise."""
    sizes = np.maximum(_sizes(rows), _sizes(steps)) + 1e-150
    cutoffs = np.clip(cutoff * (sizes[0] / sizes) ** 2, cutoff, 1e-2)
    return [qt.add(a, b, cutoff=x) for a, b, x in zip(rows, steps, cutoffs)]


@dataclass(frozen=True)
class Windows:
    """``guess`` predicts the first window, and any other within the ``covered`` times."""

    free: ContourFunction
    functional: Callable[[ContourFunction], ContourFunction]
    guess: ContourFunction
    covered: int
    rtol: float
    max_iterations: int
    usual_length: int

    def _iterated(self, done: Progress) -> tuple[Progress, int]:
        """With one more window, and how many iterations that took. It may not have converged."""
        window, finest = _Window(done), max(_FINEST_SHARE * self.rtol, 1e-12) ** 2
        grid, end = window.grid, done.end + done.length
        parts = window.rows_of(self.free._components[1:], finest)
        free = self.free._with_components([self.free.matsubara, *parts])
        bare = window.until_its_end(parts, finest)
        guessed = end <= self.covered or not done.end
        rows = window.rows_of(
            self.guess._components[1:] if guessed else window.predicted(finest), finest
        )
        new = window.mirrored(window.until_its_end(rows, finest), finest)
        change = self.rtol if end <= self.covered else 10 * done.residual + done.first_change
        inverse, least, first, height = None, math.inf, 1.0, qt.max_abs(bare[0]) or 1.0
        for count in range(1, self.max_iterations + 1):
            cutoff = max(min(_CHANGE_SHARE * change, _COARSEST) ** 2, finest)
            green = window.joined(new, cutoff)
            kernel = replace(free, cutoff=cutoff).convolve(
                replace(self.functional(green), cutoff=cutoff)
            )
            dressed = window.until_its_end(kernel.convolve(green)._components[1:], cutoff)
            # Truncations may leak out of the window, where nothing would correct them.
            rows = window.own(new, finest)
            defects = [qt.combine([1, 1, -1], x, cutoff=_ROUGH) for x in zip(bare, dressed, rows)]
            if inverse is None or change > _FAR:
                inverse = resolvent_of(
                    qt.multiply(kernel.retarded, window.square * grid.t.step, cutoff=_ROUGH),
                    grid,
                    _ROUGH / 100,
                )
                inverse = qt.add(unit_matrix(grid.times), inverse, cutoff=0)
            steps = [grid.matmul(inverse, f, _ROUGH) for f in defects]
            reach = max(map(qt.max_abs, steps)) / height if change > _FAR else 0.0
            damping = max(reach / _LONGEST_STEP, 1.0)
            rows = _corrected(rows, [f / damping for f in steps], cutoff)
            previous, new = new, window.mirrored(rows, cutoff)
            # Only the Hermitian part of a step of G^< is taken.
            sizes = _sizes(steps)
            sizes[1] = damping * qt.distance(new[1], previous[1])
            # No change is resolved below the accuracy at which it was found.
            change = max(max(sizes) / (qt.norm(new[0]) or 1.0), 10 * cutoff**0.5)
            first = change if count == 1 else first
            least = min(least, change)
            if change <= self.rtol or not change < _GROWTH * least or count == _HARD:
                break
        return Progress(
            window.joined(new, finest),
            end,
            done.length,
            change,
            done.iterations + count,
            first,
        ), count

    def extended(self, done: Progress, store: Checkpoint) -> Solution:
        size = self.free._grid.t.size
        for part in (bar := progress(range(1, _PARTS + 1), "extending the window")):
            while done.end * _PARTS < part * size:
                longer, count = self._iterated(done)
                show_figure(bar, "residual", longer.residual)
                if longer.residual > self.rtol:
                    if count < self.max_iterations and done.length > max(self.usual_length // 8, 1):
                        done = replace(
                            done,
                            length=min(done.length // 2, self.usual_length),
                            iterations=longer.iterations,
                        )
                        continue
                    if not done.end:
                        _store(store, longer)
                    failure = Solution(longer.green, longer.residual, longer.iterations)
                    reached = done.end * self.free._grid.t.step
                    advice = (
                        f"it holds up to t = {reached:g}; raise max_iterations, rtol or the bits"
                    )
                    return converged(failure, self.rtol, "contour_dyson", advice)
                length = longer.length * (2 if count <= _EASY else 1)
                length = self.usual_length if longer.end == self.covered else length
                length = min(length, longer.end & -longer.end)
                done = replace(longer, length=length, residual=max(done.residual, longer.residual))
                _store(store, done)
        return Solution(done.green, done.residual, done.iterations)
