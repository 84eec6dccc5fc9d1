"""What every iterative solver checks: its tolerance first, and its residual last."""

from __future__ import annotations

from typing import Any

from qttnet.support.errors import ConvergenceError, QTTError, check_real


def check_rtol(rtol: float, name: str = "rtol") -> float:
    if not 0 < check_real(name, rtol) < 1:
        raise QTTError(f"{name}={rtol!r} must lie between 0 and 1, such as 1e-8")
    return float(rtol)


def converged(solution: Any, rtol: float, solver: str, advice: str) -> Any:
    if not solution.residual <= rtol:
        raise ConvergenceError(
            f"{solver} stopped at residual {solution.residual:.2g} after {solution.iterations} "
            f"iterations, short of {rtol:g}; {advice}. The error's .solution is the last iterate",
            solution,
        )
    return solution
