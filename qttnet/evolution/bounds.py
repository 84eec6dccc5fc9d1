"""Whether an operator is Hermitian, and an interval that holds its spectrum."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.support.errors import QTTError, without_accuracy_warnings
from qttnet.trains.operator import require_any_operator
from qttnet.trains.terms import identity_on, terms_of
from qttnet.trees.operator import kernel_of
from qttnet.verbs.arithmetic import add, distance, max_abs, norm
from qttnet.verbs.products import apply

_DENSE_SIZE = 256
# An error in the m-th power moves the bound by an m-th of itself, so the powers may be crude.
_POWER_TOL, _POWER_BOND, _POWER_MARGIN = 1e-4, 32, 1.02
_LOOSENESS = 1.05


def require_square(name: str, op: Any) -> Any:
    if sorted(require_any_operator(name, op).layout.names) != sorted(op.input_layout.names):
        raise QTTError(f"{name} takes {op.input_layout!r} to {op.layout!r}, but must keep its axes")
    return op


def is_hermitian(op: Any, tol: float) -> bool:
    """In the 2-norm, which sees a wide and faint fault, and entry by entry, for a lone one."""
    terms = terms_of(op)
    if any(abs(complex(x).imag) > 1e-14 * abs(x) for x in terms.stiff.values()):
        return False
    if (bounded := terms.bounded()) is None or not (size := norm(bounded)):
        return True
    adjoint, tol = bounded.adjoint(), max(tol, 1e-13)
    if (gap := distance(bounded, adjoint)) > tol * size:
        return False
    if gap <= tol * size / math.sqrt(op.layout.size):
        return True
    kernel = kernel_of(bounded)
    summit = algebra_of(kernel).summit
    return summit(kernel, kernel_of(adjoint))[0] <= tol * summit(kernel)[0]


def stiff_range(op: Any) -> tuple[float, float]:
    """A second difference lies between −4/step² and 0."""
    ends = [
        -4 * complex(weight).real / op.layout[name].step ** 2
        for (name, _), weight in terms_of(op).stiff.items()
    ]
    return sum(min(x, 0.0) for x in ends), sum(max(x, 0.0) for x in ends)


def _norm_bound(op: Any) -> float:
    """‖A‖ ≤ ‖(A†A)^m‖_F^(1/2m), which is too large by at most N^(1/4m) on N points."""
    if not (size := norm(op)):
        return 0.0
    power, logarithm, exponent = op / size, math.log(size), 1
    with without_accuracy_warnings():
        while exponent < 4 or math.log(op.layout.size) / (2 * exponent) > math.log(_LOOSENESS):
            power = apply(power.adjoint(), power, tol=_POWER_TOL, max_bond=_POWER_BOND)
            size, exponent = norm(power), 2 * exponent
            power, logarithm = power / size, logarithm + math.log(size) / exponent
    return _POWER_MARGIN * math.exp(logarithm)


def _bounded_range(op: Any, each_end: bool) -> tuple[float, float]:
    """The norm of op + s bounds the top of the spectrum, and that of op − s its bottom."""
    radius, one = _norm_bound(op), identity_on(op.layout)._scaled(1.0)
    if not each_end:
        return -radius, radius
    shift = radius / 2
    bottom, top = (_norm_bound(op + x * one) - shift for x in (-shift, shift))
    return -min(bottom, radius), min(top, radius)


def spectral_interval(op: Any, each_end: bool = False) -> tuple[float, float]:
    """For a Hermitian operator. The intervals of its terms add, by Weyl's inequality.

    ``each_end`` is sharper for a lopsided spectrum, and takes three times as long.
    """
    if op.layout.size <= _DENSE_SIZE:
        low, high = np.linalg.eigvalsh(np.asarray(op.to_matrix()))[[0, -1]]
    else:
        terms = terms_of(op)
        low, high = (x + complex(terms.shift).real for x in stiff_range(op))
        if terms.potential is not None:
            size = 1.01 * max_abs(values := terms.potential.real)
            top, bottom = (max_abs(add(values, x)) - size for x in (size, -size))
            # The search for the extremes may stop a little short of them.
            margin = 0.01 * (top + bottom)
            low, high = low - bottom - margin, high + top + margin
        if terms.rest is not None:
            bottom, top = _bounded_range(terms.rest, each_end)
            low, high = low + bottom, high + top
    margin = 1e-9 * max(abs(low), abs(high)) or 1e-9
    return float(low - margin), float(high + margin)
