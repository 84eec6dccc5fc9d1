"""Making a solution right at every point, after a solver has made it right in the 2-norm.

On a huge grid, a defect on a few points has no weight in the norm. But what is left of the
residual once its harmless background is dropped is that defect alone, and it can be solved for.
"""

from __future__ import annotations

from collections.abc import Callable

from qttnet.kernels import cores as exact
from qttnet.kernels.cross.tolerance import PointwiseTolerance
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    SMALLEST_TOL,
    LargestError,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.rounding.pointwise import round_pointwise
from qttnet.kernels.solvers.sweeps import applied, is_large
from qttnet.kernels.topology import path

# Takes a right-hand side, the relative residual to reach, and a guess or None.
Solver = Callable[[Cores, float, Cores | None], Cores]

_MAX_ROUNDS = 8
# Up to this factor, the largest residual is that of a solver that simply stopped too early.
_ORDINARY_RATIO = 100.0
# The shares of the allowed residual: for the dropped background, the correction and the rounding.
_BACKGROUND, _CORRECTION, _ROUNDING = 1 / 30, 1 / 5, 1 / 5
# No residual is known to fewer than this many ε of the terms that cancel in it.
_NOISE = 100


def _peak(cores: Cores) -> float:
    return rounding.find_peak(cores)[0]


def refined(
    op: Cores, x: Cores, b: Cores, rtol: float, cap: int, solver: Solver
) -> tuple[Cores, float]:
    """The better x, and its largest residual relative to b's: 0 if that is as low as can be."""
    size, gain = _peak(b), _peak([core.reshape(len(core), -1, core.shape[3]) for core in op])
    best, least = x, float("inf")
    for attempt in range(_MAX_ROUNDS):
        terms = gain * _peak(x)
        allowed = max(rtol * size, _NOISE * backend.epsilon(b[0]) * terms)
        accuracy = LargestError(max(_BACKGROUND * rtol, SMALLEST_TOL)) if is_large(op, x) else None
        residual = exact.difference(b, applied(op, x, accuracy))
        if (largest := _peak(residual)) <= allowed:
            return x, 0.0
        if largest > least / 2 and attempt > 2:
            break
        best, least = (x, largest) if largest < least else (best, least)
        if not attempt and largest < _ORDINARY_RATIO * allowed:
            reached = rounding.norm(residual) / rounding.norm(b)
            x = solver(b, reached * allowed / largest / 3, x)
            continue
        defect = round_pointwise(
            residual, path(len(b)), PointwiseTolerance(floor=_BACKGROUND * allowed)
        )
        if not (weight := rounding.norm(defect)):
            break
        # The 2-norm bounds every entry, but a wide defect may need several rounds to get there.
        correction = solver(defect, min(max(_CORRECTION * allowed / weight, 1e-9), 0.01), None)
        terms = max(terms, gain * _peak(correction))
        x = rounding.round_sum(
            [x, correction], LargestError(_ROUNDING * allowed / terms, max_bond=cap)
        )
    return best, least / size
