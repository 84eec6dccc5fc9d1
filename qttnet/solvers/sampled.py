"""An inverse at each point, learned from one small inversion per sampled point.

This serves trees, and matrices over orbitals. It needs nothing but the verbs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.function import is_scalar
from qttnet.functions.options import Options
from qttnet.grids.probing import spread
from qttnet.kernels.linalg.truncation import (
    DEFAULT_CAP,
    LargestError,
)
from qttnet.support.errors import ConvergenceError, without_accuracy_warnings
from qttnet.trains.qtt import QTT
from qttnet.trains.solution import Solution
from qttnet.verbs.components import ALL_ENTRIES, frequency_to_split, map_components

_CHECKED_POINTS = 1000
_ROUNDS, _FINEST_TOL = 3, 1e-13


class _Check:
    """The matrix at all points, or at a sample, half of it spread over the octaves of a
    frequency.
    """

    def __init__(self, matrix: Any, indices: Sequence[str], seed: int) -> None:
        layout, rng = matrix.layout, np.random.default_rng(seed)
        self.size, self.indices = layout[indices[0]].size if indices else 1, indices
        self.points, count = {}, _CHECKED_POINTS // self.size
        if layout.size > ALL_ENTRIES:
            self.points = {x.name: rng.integers(x.size, size=(count, 1, 1)) for x in layout.axes}
            for x in (x for x in layout.axes if x.kind == "matsubara" and x.size > 3):
                self.points[x.name][::2, 0, 0] = x.size // 2 + spread(
                    rng, x.size // 2, (count + 1) // 2
                )
            self.points |= dict(zip(indices, np.indices((self.size, self.size))))
        self.matrices = self._values(matrix)

    def _values(self, f: Any) -> np.ndarray:
        own = [f.layout.names.index(name) for name in self.indices]
        values = (
            f.at(**self.points)
            if self.points
            else np.moveaxis(f.to_array(), own, range(-len(own), 0))
        )
        return values.reshape(-1, self.size, self.size)

    def condition(self) -> float:
        return float(abs(self.matrices).max() * abs(np.linalg.inv(self.matrices)).max())

    def residual(self, inverse: Any, weight: Any) -> float:
        """The largest entry of matrix · inverse / weight − 1."""
        product = self.matrices @ self._values(inverse)
        if weight is not None:
            product /= weight.at(**{name: self.points[name] for name in weight.layout.names})
        return float(abs(product - np.eye(self.size)).max())


def by_sampling(
    matrix: Any,
    weight: Any,
    indices: Sequence[str],
    rtol: float,
    max_bond: int | None,
    guess: Any,
    seed: int,
) -> Solution:
    invert: Any = np.linalg.inv if indices else np.reciprocal
    axis = frequency_to_split(matrix, Options(LargestError(rtol, max_bond=max_bond)))
    early = weight if isinstance(weight, QTT) and weight.layout.axes == (axis,) else None
    inverse: Any = guess if is_scalar(weight) else None
    rounds = 0
    try:
        check = _Check(matrix, indices, seed)
        tol = rtol / max(check.condition(), 2.0)
        while (rounds := rounds + 1) <= _ROUNDS:
            truncation = LargestError(max(tol, _FINEST_TOL), max_bond=max_bond)
            options = Options(truncation, seed=seed, guess=inverse, thorough=False)
            with without_accuracy_warnings():
                inverse = map_components(invert, matrix, indices, options, early)
            capped = (inverse.max_bond() or 1) >= (max_bond or DEFAULT_CAP)
            if (residual := check.residual(inverse, early)) <= rtol or tol < _FINEST_TOL or capped:
                break
            tol *= rtol / residual / 3
    except np.linalg.LinAlgError:
        failure = Solution(0 * matrix, 1.0, 0)
        raise ConvergenceError(
            "the matrix is singular at some point, so it has no inverse there", failure
        ) from None
    if is_scalar(weight):
        inverse = inverse._scaled(weight)
    elif early is None:
        # A weight that falls off must leave each value its own digits.
        allowed = LargestError(30 * rtol).for_operands()
        inverse = algebra_of(inverse).multiply(inverse, weight, Options(allowed))
    return Solution(inverse, residual, min(rounds, _ROUNDS))
