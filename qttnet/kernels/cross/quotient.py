"""Division point by point, with every value's digits kept."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qttnet.kernels.cross import thresholds
from qttnet.kernels.cross.driver import interpolate
from qttnet.kernels.cross.global_pivots import joint_pivots, pivots_of
from qttnet.kernels.cross.states import magnitudes_between
from qttnet.kernels.cross.sweep import Fit
from qttnet.kernels.cross.terms import Expression, Network, Position, Side
from qttnet.kernels.cross.tolerance import PointwiseTolerance
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.topology import Step, Topology

# A divisor below this share of the numbers that it is computed from has no digit left.
_ZERO = 4e-15
# Rounding a sum can hide part of a cancellation. From this share on, the divisor's peak judges too.
_CANCELLED = 1e-10


class ZeroDivisor(ArithmeticError):
    """``point`` holds the grid indices at which the divisor has the ``value``."""

    def __init__(self, point: np.ndarray, value: complex) -> None:
        super().__init__(point, value)
        self.point, self.value = point, value


class _Quotient(Expression):
    """The first of two perturbed networks over the second."""

    peak = 0.0

    def between(self, step: Step, near: Side, far: Side) -> tuple[np.ndarray, np.ndarray]:
        """Raises `ZeroDivisor` where the divisor has no digit left."""
        a, b = (x[0] @ y[0].T for x, y in zip(near[:2], far[:2]))
        a_terms, b_terms = (magnitudes_between(x, y) for x, y in zip(near[:2], far[:2]))
        with np.errstate(all="ignore"):
            values = a / b
        self.peak = max(self.peak, float(abs(b).max()))
        noise = np.maximum(_ZERO * b_terms, np.minimum(_CANCELLED * b_terms, _ZERO * self.peak))
        if (zero := (abs(b) <= noise) | ~np.isfinite(values)).any():
            row, column = np.unravel_index(zero.argmax(), zero.shape)
            raise ZeroDivisor(near[2][0, row] + far[2][0, column], b[row, column].item())
        return values, a_terms / abs(b) + abs(values) * (b_terms / abs(b))


def quotient(
    a: Cores,
    b: Cores,
    topology: Topology,
    offsets: Sequence[np.ndarray],
    tolerance: PointwiseTolerance,
    cap: int,
    rng: np.random.Generator,
    slack: float = thresholds.SLACK,
    guesses: Sequence[Cores] = (),
    give_up: bool = False,
) -> tuple[Fit, float]:
    """a / b, as `interpolate` returns it. ``offsets`` are a `Position`'s."""
    terms = [Network(cores, topology, True, salt) for salt, cores in enumerate((a, b))]
    expression = _Quotient(terms, position=Position(offsets))
    pivots = [joint_pivots(terms, rng), *(pivots_of(Network(x, topology)) for x in guesses)]
    return interpolate(
        expression,
        topology,
        tolerance,
        cap,
        rng,
        pivots,
        kind="quotient",
        slack=slack,
        give_up=give_up,
    )
