"""Restarted, flexible GMRES on vectors whose arithmetic is only approximate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qttnet.support.progress import progress


@dataclass
class Space:
    """``apply`` and ``combine`` take the relative accuracy that their result needs.

    ``residual(x)`` returns b − A x and the figure that is to fall below the tolerance.
    """

    apply: Callable[[Any, float], Any]
    combine: Callable[[Sequence[complex], Sequence[Any], float], Any]
    dot: Callable[[Any, Any], complex]
    residual: Callable[[Any], tuple[Any, float]]
    precondition: Callable[[Any], Any] = lambda vector: vector


def _cycle(space: Space, residual: Any, reduction: float, steps: int) -> tuple[list, np.ndarray]:
    """Directions and their weights, in a correction that shrinks the residual by ``reduction``."""
    size = abs(space.dot(residual, residual)) ** 0.5
    basis, directions = [space.combine([1 / size], [residual], reduction / 10)], []
    gram, hessenberg = np.ones((1, 1)), np.zeros((1, 0))
    left = 1.0
    for step in progress(range(steps), "GMRES"):
        # Late directions get small weights, so they may be coarse [Simoncini 2003].
        accuracy = min(reduction / left / 10, 1e-3)
        directions.append(space.precondition(basis[-1]))
        image = space.apply(directions[-1], accuracy)
        # Truncation spoils orthogonality, so the basis's true Gram matrix is used throughout.
        overlaps = np.linalg.lstsq(
            gram, np.array([space.dot(v, image) for v in basis]), rcond=1e-12
        )[0]
        new = space.combine([1.0, *-overlaps], [image, *basis], accuracy)
        length = abs(space.dot(new, new)) ** 0.5
        if exhausted := length <= 1e-13 * np.linalg.norm(overlaps):
            column = np.zeros(len(basis))
        else:
            new = space.combine([1 / length], [new], 0.0)
            column = np.array([space.dot(v, new) for v in basis])
        basis.append(new)
        gram = np.block([[gram, column[:, None]], [column.conj(), 1.0]])
        hessenberg = np.block([[hessenberg, overlaps[:, None]], [np.zeros(step), length]])
        values, vectors = np.linalg.eigh(gram)
        metric = np.sqrt(values.clip(0))[:, None] * vectors.conj().T
        weights = np.linalg.lstsq(metric @ hessenberg, metric[:, 0], rcond=1e-14)[0]
        left = float(np.linalg.norm(metric @ hessenberg @ weights - metric[:, 0]))
        if left <= reduction or exhausted or (step >= 3 and left > 0.9999):
            break
    return directions, size * weights


def gmres(
    space: Space, guess: Any, rtol: float, accuracy: float, restart: int, max_iterations: int
) -> tuple[Any, float, int]:
    """The best solution found, its residual figure and the iterations used.

    ``accuracy`` is that to which the solution is kept at first.
    """
    best, (residual, best_figure) = guess, space.residual(guess)
    iterations = stalls = 0
    while best_figure > rtol and iterations < max_iterations and stalls < 2:
        steps = min(restart, max_iterations - iterations)
        directions, weights = _cycle(space, residual, max(0.3 * rtol / best_figure, 1e-6), steps)
        iterations += len(directions)
        trial = space.combine([1.0, *weights], [best, *directions], accuracy)
        trial_residual, figure = space.residual(trial)
        stalls = stalls + 1 if figure > 0.9 * best_figure else 0
        if figure > 0.3 * best_figure:
            accuracy /= 1000 if stalls else 30
        if figure < best_figure:
            best, residual, best_figure = trial, trial_residual, figure
    return best, best_figure, iterations
