"""Anderson mixing, also known as DIIS [Walker 2011].

Of the last few steps x ↦ y it takes the mixture whose change y − x is smallest. That change is
compared on sampled points, spread evenly over all length scales: on a huge grid, an exact inner
product would see only the background.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.function import GridFunction
from qttnet.functions.options import Options
from qttnet.grids.probing import probe_points
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.sampling.weighted import weighted_points

# Functions and numbers.
State = tuple[Any, ...]

_POINTS, _POINTS_NEAR_A_MISS = 3000, 1000
# The typical error of a truncated function, as a share of the largest that is allowed.
_TYPICAL_ERROR = 0.03
_EVEN_WEIGHT = 0.01
# Numbers such as a chemical potential act far from linearly, so they move by this share at most.
_LONGEST_LEAP = 0.25


@dataclass
class _Step:
    """``changes`` and ``values`` are y − x and y at the points. ``target`` is the damped y."""

    x: State
    y: State
    accuracy: float
    changes: list[np.ndarray]
    values: list[np.ndarray]
    target: State | None = None


def _first_points(f: Any, rng: np.random.Generator, in_norm: bool) -> tuple[Any, np.ndarray]:
    """Points, or None for a number, and the weight of each in the 2-norm."""
    if not isinstance(f, GridFunction):
        return None, np.ones(1)
    layout = f.layout
    if layout.size <= _POINTS:
        return np.indices(layout.shape).reshape(len(layout.axes), -1), np.ones(layout.size)
    if in_norm:
        origin = np.array([[axis._anchor[0]] for axis in layout.axes])
        return weighted_points(layout.shape, origin, 3 * _POINTS, rng)
    return probe_points(layout, rng, _POINTS, np.zeros((len(layout.axes), 0), np.int64)), np.ones(
        _POINTS
    )


def _sampled(entry: Any, points: np.ndarray | None) -> np.ndarray:
    return np.array([entry]) if points is None else backend.to_numpy(entry._evaluate(points))


class Anderson:
    def __init__(self, start: State, mixing: float, memory: int, in_norm: bool) -> None:
        self.mixing, self.in_norm = mixing, in_norm
        self.steps = deque[_Step](maxlen=memory)
        self._has_looked_closer = False
        self._rng = np.random.default_rng(0)
        samples = [_first_points(entry, self._rng, in_norm) for entry in start]
        self._points, self._measures = ([x[k] for x in samples] for k in (0, 1))

    def record(self, x: State, y: State, accuracy: float) -> None:
        values = list(map(_sampled, y, self._points))
        changes = [new - _sampled(old, at) for new, old, at in zip(values, x, self._points)]
        self.steps.append(_Step(x, y, accuracy, changes, values))
        if len(self.steps) == 2 and not self._has_looked_closer:
            # Where the change is largest, the slowest modes live.
            self._has_looked_closer = True
            for n, points in enumerate(self._points):
                if points is not None and y[n].layout.size > _POINTS:
                    self.also_watch(n, points[:, abs(changes[n]).argmax()])

    def also_watch(self, entry: int, point: np.ndarray) -> None:
        """From now on, sample a function around this point too."""
        near = point[:, None]
        around = probe_points(self.steps[-1].x[entry].layout, self._rng, _POINTS_NEAR_A_MISS, near)
        more = np.hstack([near, around])
        self._points[entry] = np.hstack([self._points[entry], more])
        self._measures[entry] = np.pad(self._measures[entry], (0, more.shape[1]))
        for step in self.steps:
            old, new = (_sampled(state[entry], more) for state in (step.x, step.y))
            step.changes[entry] = np.concatenate([step.changes[entry], new - old])
            step.values[entry] = np.concatenate([step.values[entry], new])

    def _weights(self, scales: list[float]) -> np.ndarray:
        """Real, since a step may conjugate, and of sum 1."""
        blocks = []
        for n, (scale, values) in enumerate(zip(scales, self.steps[-1].values)):
            changes = np.array([step.changes[n] for step in self.steps])
            sizes = abs(values) / (abs(values).max() or 1.0)
            # Weighing the points at which the last change is large aims at the largest error.
            emphasis = abs(changes[-1]) / (abs(changes[-1]).max() or 1.0) + _EVEN_WEIGHT
            emphasis = self._measures[n] if self.in_norm else emphasis
            total = emphasis @ sizes**2 if len(values) > 1 and self.in_norm else emphasis.sum()
            blocks.append(changes / scale * np.sqrt(emphasis / (total or 1.0)))
        rows = np.hstack(blocks)
        gram = (rows.conj() @ rows.T).real
        # The weights must not chase truncation errors, which they would magnify.
        noise = np.array([_TYPICAL_ERROR * step.accuracy for step in self.steps])
        gram += np.diag(noise**2 + 1e-12 * gram.diagonal())
        sizes = np.sqrt(gram.diagonal())
        weights = np.linalg.solve(gram / np.outer(sizes, sizes), 1 / sizes) / sizes
        return weights / weights.sum()

    def _restrained(self, weights: np.ndarray, scales: list[float]) -> list[float]:
        """Shortened towards the last step, so that no number leaps."""
        leap, last = 0.0, self.steps[-1].y
        for n, scale in enumerate(scales):
            if self._points[n] is None:
                moves = [step.y[n] - last[n] for step in self.steps]
                leap = max(leap, abs(weights @ moves) / (_LONGEST_LEAP * scale))
        return (weights / max(leap, 1.0)).tolist()

    def _mixed(self, weights: list[float], states: list[State], allowed: list[Truncation]) -> State:
        if len(states) == 1:
            return states[0]
        return tuple(
            algebra_of(*terms).combine(weights, terms, Options(truncation, guess=terms[-1]))
            if isinstance(terms[-1], GridFunction)
            else sum(weight * term for weight, term in zip(weights, terms))
            for truncation, terms in zip(allowed, zip(*states))
        )

    def propose(
        self, scales: list[float], ranges: list[float], accuracy: float, allowed: list[Truncation]
    ) -> State:
        """The next input. Changes count against ``scales``, and leaps against ``ranges``."""
        last = self.steps[-1]
        last.target = last.y
        if self.mixing != 1:
            last.target = self._mixed([1 - self.mixing, self.mixing], [last.x, last.y], allowed)
        kept, weights = [], []
        for step, weight in zip(
            list(self.steps)[:-1], self._restrained(self._weights(scales), ranges)
        ):
            apart = max(
                (abs(a - b).max() + abs(c - d).max()) / scale
                for a, b, c, d, scale in zip(
                    step.values, last.values, step.changes, last.changes, scales
                )
            )
            # A term that moves the mixture by less than its truncation does is left out.
            if abs(weight) * apart > accuracy / 4:
                kept.append(step.target)
                weights.append(weight)
        return self._mixed([*weights, 1 - sum(weights)], [*kept, last.target], allowed)  # type: ignore[list-item]
