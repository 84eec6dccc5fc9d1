"""(T + shift)⁻¹ for second differences T. It is bounded, however fine the grid."""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from qttnet.differential.modes import eigenvalues
from qttnet.differential.spectral import SpectralMap, within
from qttnet.functions.algebra import algebra_of
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, as_layout
from qttnet.support.errors import QTTError
from qttnet.trains.operator import QTTOperator
from qttnet.trains.stiffness import peak
from qttnet.trains.terms import Stiff, identity_on


class _Decaying:
    """The solutions exp(−a i) and exp(−a (n − 1 − i)) on a block of n points."""

    def __init__(self, a: complex) -> None:
        self.a, self.at_a_point = a, np.ones(2)

    def narrowing(self, digit: int, radix: int, part: int) -> np.ndarray:
        """The solutions on a block, in terms of those on one of its parts."""
        return np.diag(np.exp(-self.a * part * np.array([digit, radix - 1 - digit])))

    def free(self, apart: int, part: int) -> np.ndarray:
        """The kernel of the endless line, for a row that is ``apart`` parts after the column."""
        return np.array([[0, cmath.exp(-self.a * ((apart - 1) * part + 1))], [0, 0]]) * self.own

    @property
    def own(self) -> complex:
        return 0.5 / cmath.sinh(self.a)

    def walls(self, boundary: str, size: int) -> np.ndarray:
        """The sum over all mirror images."""
        q, across = cmath.exp(-self.a), cmath.exp(-self.a * (size - 1))
        if boundary == "periodic":
            return self.own * q / (1 - q * across) * np.array([[0, 1], [1, 0]])
        echo = q if boundary == "neumann" else -q * q
        both = echo * across
        return self.own * echo / (1 - both**2) * np.array([[1, both], [both, 1]])


class _Standing:
    """cosh(a x) and sinh(a x) about a block's centre, where exponentials would cancel."""

    own = 0.0

    def __init__(self, a: complex) -> None:
        self.a, self.at_a_point = a, np.array([1.0, 0.0])

    def _sinh(self, x: float) -> complex:
        return cmath.sinh(self.a * x) / self.a if self.a else x

    def _unit(self, length: int) -> float:
        return length / max(1.0, abs(self.a) * length)

    def narrowing(self, digit: int, radix: int, part: int) -> np.ndarray:
        x = (digit - (radix - 1) / 2) * part
        even, odd = cmath.cosh(self.a * x), self._sinh(x)
        moved = np.array([[even, self.a**2 * odd], [odd, even]])
        return moved * [1, self._unit(part)] / [[1], [self._unit(radix * part)]]

    def free(self, apart: int, part: int) -> np.ndarray:
        even, odd, unit = (
            cmath.cosh(self.a * apart * part),
            self._sinh(apart * part),
            self._unit(part),
        )
        kernel = [[odd, -even * unit], [even * unit, -odd * (self.a * unit) ** 2]]
        return np.array(kernel) / (-2 * self._sinh(1))

    def walls(self, boundary: str, size: int) -> np.ndarray:
        wall = (size + (boundary == "dirichlet")) / 2
        ratio = self._sinh(wall) / cmath.cosh(self.a * wall)
        # Without a shift the constant is left out, which serves a source that adds up to zero.
        even = ratio if boundary == "dirichlet" else 1 / (self.a**2 * ratio) if self.a else 0.0
        odd = self.a**2 * ratio if boundary == "neumann" else 1 / ratio
        return np.diag([even, -odd * self._unit(size) ** 2]) / (2 * self._sinh(1))


def _green_function(axis: Axis, boundary: str, c: Any, shift: Any) -> QTTOperator:
    """The exact inverse, of bond 5: the digits agree so far, or it is a product of solutions."""
    scale = -(axis.step**2) / c
    a = 2 * cmath.asinh(cmath.sqrt(shift * scale) / 2)
    basis = (_Decaying if a.real * axis.size > 1 else _Standing)(a)
    cores = []
    for radix, part in zip(axis.radices, axis._places):
        core = np.zeros((5, radix, radix, 5), complex)
        steps = [basis.narrowing(digit, radix, part) for digit in range(radix)]
        for i, j in np.ndindex(radix, radix):
            core[1:, i, j, 1:] = np.kron(steps[i], steps[j])
            if i == j:
                core[0, i, j, 0] = 1
            else:
                free = basis.free(abs(i - j), part)
                core[0, i, j, 1:] = (free if i > j else free.T).ravel()
        cores.append(core)
    start = scale * np.r_[1, basis.walls(boundary, axis.size).ravel()]
    cores[0] = np.tensordot(start, cores[0], 1)[None]
    end = np.r_[basis.own, np.kron(basis.at_a_point, basis.at_a_point)]
    cores[-1] = (cores[-1] @ end)[..., None]
    if not (complex(c).imag or complex(shift).imag):
        cores = [core.real.copy() for core in cores]
    return QTTOperator._of(cores, layout := Layout.serial(axis), layout)


def _gap(axis: Axis, boundary: str, c: Any, shift: Any, skip_constant: bool) -> float:
    """The least |eigenvalue| of c · second difference + shift."""
    sine = math.sqrt(min(max(complex(shift / c).real, 0.0) * axis.step**2 / 4, 1.0))
    nearest = round(math.asin(sine) / math.pi * axis.size * (1 if boundary == "periodic" else 2))
    k = np.clip(nearest + np.arange(-3.0, 4.0), float(skip_constant), axis.size - 1)
    return float(abs(c * eigenvalues(axis, boundary, k) + shift).min())


class Resolvent:
    """f ↦ (T + shift)⁻¹ f. ``norm`` is its largest gain.

    With one stiff axis, ``operator`` is the exact inverse, and otherwise None. If it is
    ``floating``, constants are its null space, and both f and the result are taken without them.
    """

    def __init__(self, stiff: Stiff, shift: Any, layout: Any, tol: float) -> None:
        layout = as_layout(layout) if isinstance(layout, Axis) else layout
        self.floating = not shift and all(boundary != "dirichlet" for _, boundary in stiff)
        self.names, self._options = [name for name, _ in stiff], within(tol, layout)
        self.operator: Any = None
        if len(stiff) > 1:
            self._map = SpectralMap(lambda x: self._inverse(x + shift), stiff, layout, tol)
            self.norm = max(self._map.multiplier.largest, peak(self._map.multiplier.function))
            return
        (((name, boundary), c),) = stiff.items()
        gap = _gap(layout[name], boundary, c, shift, self.floating)
        self.norm = float(self._inverse(np.array(gap)))
        self.operator = self._green = _green_function(layout[name], boundary, c, shift)
        if layout != self._green.layout:
            unit = identity_on(layout)
            self.operator = algebra_of(unit).stacked(unit, [(1.0, self._green)])  # type: ignore[attr-defined]

    def _inverse(self, values: np.ndarray) -> np.ndarray:
        if not (self.floating or values.all()):
            raise QTTError("the operator is singular: the shift cancels an eigenvalue; change it")
        return (values != 0) / np.where(values == 0, 1, values)

    def _centred(self, f: Any) -> Any:
        if not self.floating:
            return f
        return f - f.sum(*self.names) / math.prod(float(f.layout[x].size) for x in self.names)

    def __call__(self, f: Any) -> Any:
        if self.operator is None:
            return self._map(f)
        image = algebra_of(f).apply(self._green, self._centred(f), f.layout.axes, self._options)
        return self._centred(image)


def resolvent(stiff: Stiff, shift: Any, layout: Any, tol: float) -> Resolvent:
    """f ↦ (T + shift)⁻¹ f for T = Σ coefficient · second difference."""
    return Resolvent(stiff, shift, layout, tol)
