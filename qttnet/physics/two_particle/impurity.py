"""G₀ of an impurity at all frequencies, from the part of it that the user gives."""

from __future__ import annotations

import math

import numpy as np

from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import check_box
from qttnet.physics.two_particle.sparse_grid import doublings, summation
from qttnet.toolkit import MAX_BITS, check_integer, check_type, warn_accuracy

# A hybridization below this share of the frequency is lost in the errors of G₀.
_VISIBLE = 2e-4
# The box should reach this many times the width of the band.
_REACH = 4
# A DLR axis is read up to so many times its w_max.
_DLR_REACH = 1000


def _result_axis(own: Axis, bits: int | None) -> Axis:
    if bits is not None:
        check_integer("bits", bits, 2, MAX_BITS - 2)
        return Axis.matsubara(own.name, bits, own.beta, "fermion")
    if own.kind == "dlr":
        raise QTTError(f"green0 is on the DLR axis {own.name}, so give bits= for the vertices' box")
    if set(own.radices) != {2} or own.bits < 2:
        raise QTTError(f"green0 is on {own!r}, but needs an axis of two bits or more, or bits=")
    return own


class Impurity:
    """1/G₀ = iν − h(ν). Beyond the given box, h goes on as a level in a band would."""

    def __init__(self, green0: QTT, U: float, bits: int | None, tol: float) -> None:
        own, *others = check_type("green0", green0, QTT).layout.axes
        if others or (own.kind, own.statistics) != ("dlr", "fermion"):
            check_box("green0", green0.layout, ("fermion",))
        self.green0, self.own, self.axis = green0.to_backend("numpy"), own, _result_axis(own, bits)
        self.beta: float = own.beta
        self.count = own.size // 2
        if own.kind == "dlr":
            self.count = 16 + round(_DLR_REACH * self.beta * own.basis.w_max / (2 * np.pi))
        nu, w = self.axis.renamed("nu"), Axis.matsubara("w", self.axis.bits, self.beta, "boson")
        self.box = Layout.interleaved(nu, nu.renamed("nup"), w)

        n = np.array([self.count - 1, max(self.count // 2 - 1, 0), 0])
        self._ends, values = self.frequencies(n), self._given(n)
        self._levels = 1j * self._ends - 1 / np.where(values == 0, 1e-300, values)
        self._require_a_particle(tol)
        self.energy = max(abs(U), abs(self._levels[2]))
        self.band = self._band()
        self._check_the_box(U, tol)

    def frequencies(self, n: np.ndarray) -> np.ndarray:
        return (2 * n + 1) * np.pi / self.beta

    def _given(self, n: np.ndarray) -> np.ndarray:
        if self.own.kind == "dlr":
            return self.green0(**{self.own.name: self.frequencies(n)})
        return self.green0.at(**{self.own.name: n + self.count})

    def _require_a_particle(self, tol: float) -> None:
        (top, *_), (edge, inner, _) = self._ends, self._levels
        if abs(edge) > max(1.5 * abs(inner), 0.01 * top) or abs(edge) > 1e6 * top:
            raise QTTError(
                f"green0 must fall as 1/(iν), but iν G₀ is {1j * top / (1j * top - edge):.3g} at "
                "the end of its axis"
            )
        n = np.union1d(np.arange(64), doublings(self.count)).clip(max=self.count - 1)
        values = self._given(n)
        size, defect = abs(values).max(), abs(self._given(-n - 1) - values.conj()).max()
        if defect > max(tol, 1e-6) * size:
            raise QTTError(f"green0 must obey G₀(−iν) = G₀(iν)*, but misses that by {defect:.2g}")
        self.is_symmetric = abs(values.real).max() <= min(1e-7, tol / 100) * size

    def _band(self) -> float:
        """A hybridization a / (ν + W) belongs to a band of about the width W."""
        (top, middle, _), (edge, inner, _) = self._ends, -self._levels.imag
        if edge <= _VISIBLE * top:
            return 0.0
        return max((top * edge - middle * inner) / max(inner - edge, 1e-9 * edge), 0.0)

    def _beyond(self, n: np.ndarray, fitted: bool = True) -> np.ndarray:
        """Re h = a + b/ν² and Im h = c/√(ν² + d²). Unless ``fitted``, b and d are 0."""
        (top, middle, _), (edge, inner, _), nu = self._ends, self._levels, self.frequencies(n)
        level, flat = edge.real + 0 * nu, 0.0
        if fitted and middle < top:
            level += (inner.real - edge.real) * (nu**-2 - top**-2) / (middle**-2 - top**-2)
            ratio = (edge.imag / inner.imag) ** 2 if abs(inner.imag) > abs(edge.imag) else 1.0
            flat = max(ratio - (middle / top) ** 2, 0) / (1 - (middle / top) ** 2)
        return 1 / (1j * nu - level - 1j * edge.imag / np.sqrt(flat + (1 - flat) * (nu / top) ** 2))

    def _check_the_box(self, U: float, tol: float) -> None:
        """What the two continuations differ by, in the density and in a line of a diagram."""
        if self.own.kind == "dlr":
            return
        n, weights = summation(self.count + doublings(2**20 * min(self.count, 2**40)), 4)
        change, top = self._beyond(n) - self._beyond(n, False), self._ends[0]
        error = max(2 * weights @ abs(change.real) / self.beta, abs(U) * abs(change).max())
        if (short := max(_REACH * self.band / top, (error / tol) ** (1 / 3))) > 1:
            bits = math.ceil(math.log2(self.own.size * short))
            warn_accuracy(
                f"green0 ends at ν = {top:.3g}, too close to its band, of a width near "
                f"{self.band:.2g}; give it {bits} bits or more, or a DLR axis",
                max(error, tol),
            )

    def bare(self, n: np.ndarray) -> np.ndarray:
        """G₀ at indices n ≥ 0."""
        found, inside = self._beyond(n.clip(self.count - 1)), n < self.count
        found[inside] = self._given(n[inside])
        return 1j * found.imag if self.is_symmetric else found
