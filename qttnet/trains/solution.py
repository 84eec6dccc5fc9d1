"""What iterative solvers return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from qttnet.support.errors import ConvergenceError, QTTError, check_real


@dataclass(frozen=True)
class Solution:
    """``value``, its true relative ``residual``, and the ``iterations`` that it took."""

    value: Any
    residual: float
    iterations: int


def check_rtol(rtol: float, name: str = "rtol") -> float:
    if not 0 < check_real(name, rtol) < 1:
        raise QTTError(f"{name}={rtol!r} must lie between 0 and 1, such as 1e-8")
    return float(rtol)


def converged(solution: Solution, rtol: float, solver: str, advice: str) -> Solution:
    if not solution.residual <= rtol:
        raise ConvergenceError(
            f"{solver} stopped at residual {solution.residual:.2g} after {solution.iterations} "
            f"iterations, short of {rtol:g}; {advice}. The error's .solution is the best result",
            solution,
        )
    return solution
