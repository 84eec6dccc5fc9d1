"""Functions of second differences, by a transform to their eigenvectors and back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qttnet.differential.modes import ramp, require_one_boundary, wave
from qttnet.differential.multiplier import Multiplier
from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels.linalg.truncation import TwoNorm
from qttnet.trains.qtt import QTT
from qttnet.trains.terms import Stiff
from qttnet.verbs.arithmetic import norm

FINEST_TOL = 1e-13
_TAYLOR_TERMS = 24


def within(tol: float, layout: Any) -> Options:
    """For a step whose relative error in the 2-norm is about ``tol``."""
    return Options(TwoNorm(max(tol**2 / len(layout.sites), 1e-29)))


class SpectralMap:
    """f ↦ fn(T) f, with an error of about ``tol`` max|fn| ‖f‖."""

    def __init__(self, fn: Callable[[Any], Any], stiff: Stiff, layout: Any, tol: float) -> None:
        require_one_boundary(stiff)
        layout = as_layout(layout) if isinstance(layout, Axis) else layout
        self._tol = max(tol, FINEST_TOL)
        self._walls = [(layout[name], boundary) for name, boundary in stiff]
        self._options = within(self._tol / 3, layout)
        self.multiplier = Multiplier(fn, stiff, layout, self._tol)

    def __call__(self, f: Any) -> Any:
        for axis, boundary in self._walls:
            f = self._transformed(f, axis, boundary, back=False)
        f = self._product(f, self.multiplier.function)
        for axis, boundary in self._walls:
            f = self._transformed(f, axis, boundary, back=True)
        return f

    def _product(self, f: Any, factor: Any) -> Any:
        return algebra_of(f, factor).multiply(f, factor, self._options)

    def _waved(self, f: Any, axis: Axis, boundary: str, eighths: int, back: bool) -> Any:
        cutoff = max(10.0 ** math.floor(2 * math.log10(self._tol) - 4), 1e-29)
        op = wave(axis, boundary, eighths, cutoff)
        return algebra_of(f).apply(op.adjoint() if back else op, f, f.layout.axes, self._options)

    def _transformed(self, f: Any, axis: Axis, boundary: str, back: bool) -> Any:
        if boundary == "dirichlet":
            return self._sine_transformed(f, axis, back)
        if boundary == "periodic":
            return self._waved(f, axis, boundary, 1, back)
        if back:
            # The constant mode has twice the weight of the other cosines.
            first = [np.eye(radix)[0].reshape(1, -1, 1) for radix in axis.radices]
            f = self._product(f, 1 - 0.5 * QTT._of(first, Layout.serial(axis)))
        return self._waved(f, axis, boundary, 0, back)

    def _sine_transformed(self, f: Any, axis: Axis, back: bool) -> Any:
        """The modes have the period 2N + 2, which does not split into the axis's digits.

        Their angle is that of the period 2N less π κ x, with κ = (k + 1)/N and |x| < ½.
        Of the series in κ x, a smooth function on a fine grid needs one or two terms.
        """
        size, scale = axis.size, norm(f)
        x = ramp(axis, 2 / (size + 1) - 1, 2 / (size + 1), of_modes=False)
        kappa = ramp(axis, 1 / size, 1 / size, of_modes=True)
        before, after = (kappa, x) if back else (x, kappa)
        weights, terms = (
            [math.sqrt(size / (size + 1))],
            [self._waved(f, axis, "dirichlet", 2, back)],
        )
        power = after
        for order in range(1, _TAYLOR_TERMS):
            weight = abs(weights[-1]) * math.pi / 2 / order
            if not back and weight * self.multiplier.damping(axis, order) <= self._tol:
                break
            f = self._product(f, before)
            if weight * norm(f) <= self._tol * scale:
                break
            # sin(angle − order · π/2) runs through sin, −cos, −sin and cos.
            image = self._waved(f, axis, "dirichlet", 0 if order % 2 else 2, back)
            terms.append(self._product(image, power))
            weights.append(-weight if order % 4 in (1, 2) else weight)
            # The cosines miss the last mode, so only the sines can show that the rest is small.
            if order % 2 == 0 and weight * norm(terms[-1]) <= self._tol * scale:
                break
            power = power * after
        if len(terms) == 1:
            return weights[0] * terms[0]
        return algebra_of(f).combine(weights, terms, self._options)
