"""Linear systems on trees: widen the bases by the residual, sweep, and truncate."""

from __future__ import annotations

import math
from typing import Any

from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import (
    TwoNorm,
)
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.driver import norm, round_cores
from qttnet.kernels.trees.galerkin import swept
from qttnet.support.progress import progress, show_figure
from qttnet.trains.operator import Operator
from qttnet.trains.solution import Solution
from qttnet.trees.matching import cores_on
from qttnet.trees.operator import matrices_on
from qttnet.trees.qttree import QTTree

_SMALLEST_WIDENING = 4
_PATIENCE = 5
# The residual itself is only needed to this share of rtol.
_MEASURING_SHARE = 1 / 100


def solve_on_a_tree(
    op: Operator, b: QTTree, guess: Any, rtol: float, cap: int, max_iterations: int
) -> tuple[Solution, float]:
    """The best solution, and its largest residual relative to b's largest value."""
    backend.require_numpy(b._arrays()[0], "solving on a tree")
    layout, children, algebra = b.layout, b.layout._children, algebra_of(b)
    if not (size := algebra.norm(b)):
        return Solution(0 * b, 0.0, 0), 0.0
    matrix, rhs, peak = matrices_on(op, layout), b._cores(), algebra.summit(b)[0]
    x = (
        cores_on(guess, layout)
        if guess is not None
        else round_cores(rhs, TwoNorm(max_bond=2), children)
    )
    fine = Options(TwoNorm(max(_MEASURING_SHARE * rtol / len(x), 1e-14) ** 2))
    best, largest, accuracy = Solution(b, math.inf, 0), math.inf, rtol / len(x)
    for iteration in (steps := progress(range(1, max_iterations + 1), "solving")):
        flat = backend.common_type([*matrix, *rhs, *x])
        x = swept(*(flat[n : n + len(x)] for n in range(0, len(flat), len(x))), children, rtol / 30)  # type: ignore[call-arg, arg-type]
        x = round_cores(x, TwoNorm(max(accuracy, 1e-15) ** 2, max_bond=cap), children)
        image = algebra_of(op, b).apply(op, value := QTTree._of(x, layout), layout.axes, fine)
        left_over = tree.difference(rhs, cores_on(image, layout), children)
        show_figure(steps, "residual", residual := norm(left_over, children) / size)
        if residual < 0.7 * best.residual or residual <= rtol:
            best = Solution(value, residual, iteration)
        else:
            accuracy /= 30
        if residual <= rtol:
            largest = algebra.summit(b, image)[0] / peak
            if largest <= rtol or accuracy < 1e-15:
                break
            accuracy /= 30
        elif iteration - best.iterations > _PATIENCE:
            break
        width = max(max(exact.bonds(x), default=1) // 2, _SMALLEST_WIDENING)
        direction = round_cores(left_over, TwoNorm(1e-6, max_bond=width), children)
        x = tree.difference(x, exact.scaled(direction, 1e-3 * norm(x, children) / size), children)
    return best, largest
