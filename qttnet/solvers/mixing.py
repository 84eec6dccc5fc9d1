"""Anderson mixing, also known as DIIS (Walker and Ni, SIAM J. Numer. Anal. 49, 1715 (2011)).

Of the last few steps x ↦ y it takes the mixture whose change y − x is smallest. That change is
compared on sampled points, spread evenly over all length scales: on a huge grid, an exact inner
product would see only the background.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from qttnet.functions.function import GridFunction
from qttnet.grids.probing import probe_points
from qttnet.kernels.linalg import backend
from qttnet.verbs.arithmetic import combine

# Functions and numbers.
State = tuple[Any, ...]

_POINTS, _POINTS_NEAR_A_MISS = 3000, 1000
# The typical error of a truncated function, as a share of the largest that is allowed.
_TYPICAL_ERROR = 0.03
_EVEN_WEIGHT = 0.01


@dataclass
class _Step:
    """``changes`` and ``values`` are y − x and y at the points. ``target`` is the damped y."""

    x: State
    y: State
    accuracy: float
    changes: list[np.ndarray]
    values: list[np.ndarray]
    target: State | None = None


def _first_points(f: Any, rng: np.random.Generator) -> np.ndarray | None:
    if not isinstance(f, GridFunction):
        return None
    if f.layout.size <= _POINTS:
        return np.indices(f.layout.shape).reshape(len(f.layout.axes), -1)
    return probe_points(f.layout, rng, _POINTS, np.zeros((len(f.layout.axes), 0), np.int64))


def _sampled(entry: Any, points: np.ndarray | None) -> np.ndarray:
    return np.array([entry]) if points is None else backend.to_numpy(entry._evaluate(points))


class Anderson:
    def __init__(self, start: State, mixing: float, memory: int, max_bond: int | None) -> None:
        self.mixing, self.max_bond = mixing, max_bond
        self.steps = deque[_Step](maxlen=memory)
        self._has_looked_closer = False
        self._rng = np.random.default_rng(0)
        self._points = [_first_points(entry, self._rng) for entry in start]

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
        self._points[entry] = np.hstack([self._points[entry], more])  # type: ignore[list-item]
        for step in self.steps:
            old, new = (_sampled(state[entry], more) for state in (step.x, step.y))
            step.changes[entry] = np.concatenate([step.changes[entry], new - old])
            step.values[entry] = np.concatenate([step.values[entry], new])

    def _weights(self, scales: list[float]) -> np.ndarray:
        """Real, since a step may conjugate, and of sum 1."""
        rows = np.array(
            [
                np.concatenate(
                    [x / (scale * len(x) ** 0.5) for x, scale in zip(step.changes, scales)]
                )
                for step in self.steps
            ]
        )
        # Weighing the points at which the last change is large aims at the largest error.
        emphasis = abs(rows[-1]) / (abs(rows[-1]).max() or 1.0) + _EVEN_WEIGHT
        gram = ((rows.conj() * (emphasis / emphasis.mean())) @ rows.T).real
        # The weights must not chase truncation errors, which they would magnify.
        noise = np.array([_TYPICAL_ERROR * step.accuracy for step in self.steps])
        gram += np.diag(noise**2 + 1e-12 * gram.diagonal())
        sizes = np.sqrt(gram.diagonal())
        weights = np.linalg.solve(gram / np.outer(sizes, sizes), 1 / sizes) / sizes
        return weights / weights.sum()

    def _mixed(self, weights: list[float], states: list[State], accuracy: float) -> State:
        if len(states) == 1:
            return states[0]
        return tuple(
            combine(weights, terms, tol=accuracy, max_bond=self.max_bond, guess=terms[-1])
            if isinstance(terms[-1], GridFunction)
            else sum(weight * term for weight, term in zip(weights, terms))
            for terms in zip(*states)
        )

    def propose(self, scales: list[float], accuracy: float) -> State:
        """The next input. ``scales`` are the sizes against which each entry's change counts."""
        last = self.steps[-1]
        last.target = last.y
        if self.mixing != 1:
            last.target = self._mixed([1 - self.mixing, self.mixing], [last.x, last.y], accuracy)
        kept, weights = [], []
        for step, weight in zip(list(self.steps)[:-1], self._weights(scales).tolist()):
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
        return self._mixed([*weights, 1 - sum(weights)], [*kept, last.target], accuracy)  # type: ignore[list-item]
