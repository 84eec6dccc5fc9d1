"""The one-particle side of an impurity problem: G₀ beyond its box, G, and the pair bubbles."""

from __future__ import annotations

import math

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import check_box
from qttnet.toolkit import check_type, warn_accuracy

# A level or a hybridization below this share of the frequency is lost in the errors of G₀.
_VISIBLE = 2e-4
# The box should reach this many times the largest energy.
_REACH = 4
_FINE = 1e-9


class Impurity:
    """1/G₀ = iν − h(ν). Beyond the box the real part of h stays, and the rest falls as 1/ν."""

    def __init__(self, green0: QTT, U: float) -> None:
        self.beta = check_box("green0", check_type("green0", green0, QTT).layout, ("fermion",))
        (self.axis,) = green0.layout.axes
        if set(self.axis.radices) != {2} or self.axis.bits < 2:
            raise QTTError(f"green0 is on {self.axis!r}, but needs an axis of two bits or more")
        self.green0, self.nu, size = (
            green0.rename({self.axis.name: "nu"}),
            self.axis.renamed("nu"),
            self.axis.size,
        )
        w = Axis.matsubara("w", self.nu.bits, self.beta, "boson")
        self.box = Layout.interleaved(self.nu, self.nu.renamed("nup"), w)
        self.wide = Axis.matsubara("nu", self.nu.bits + 1, self.beta, "fermion")
        points = np.array([size - 1, 3 * size // 4 - 1, 0])
        frequencies, values = self.nu.coordinate(points), self.green0.at(nu=points)
        self.edges = 1j * frequencies - 1 / np.where(values == 0, 1e-300, values)
        self._check_tail(frequencies, U)
        low = self.green0.at(nu=size // 2)
        self.is_symmetric = qt.max_abs(self.green0.real) <= 1e-7 * abs(low)

    def _check_tail(self, frequencies: np.ndarray, U: float) -> None:
        (top, middle, _), (edge, inner, _) = frequencies, self.edges
        if abs(edge) > max(1.5 * abs(inner), 0.01 * top) or abs(edge) > 1e6 * top:
            weight = 1j * top / (1j * top - edge)
            raise QTTError(
                f"green0 must fall as 1/(iν), but iν G₀ is {weight:.3g} at the end of its axis"
            )
        energy = max(abs(U), abs(edge.real) * (abs(edge.real) > _VISIBLE * top))
        if (width := -edge.imag) > _VISIBLE * top:
            # A hybridization a / (ν + W) belongs to a band of about the width W.
            band = (top * width + middle * inner.imag) / max(-inner.imag - width, 1e-9 * width)
            energy = max(energy, band, math.sqrt(width * top))
        if top < _REACH * energy:
            bits = self.nu.bits + math.ceil(math.log2(_REACH * energy / top))
            warn_accuracy(
                f"the box ends at ν = {top:.3g}, too close to energies of {energy:.2g}; give "
                f"green0 {bits} bits or more",
                energy / top,
            )

    def green(self, self_energy: QTT, hartree: float) -> QTT:
        """G on an axis of twice the size. Beyond the box, Σ is ``hartree``."""
        size, top = self.nu.size, self.nu.coordinate(self.nu.size - 1)

        def dressed(frequency: np.ndarray) -> np.ndarray:
            index = self.wide.index(frequency) - size // 2
            inside, edge = (
                index.clip(0, size - 1),
                np.where(index > 0, self.edges[0], self.edges[2]),
            )
            bare, level = (
                self.green0.at(nu=inside),
                edge.real + 1j * edge.imag * top / abs(frequency),
            )
            values = np.where(
                index == inside,
                bare / (1 - bare * self_energy.at(nu=inside)),
                1 / (1j * frequency - level - hartree),
            )
            return values.imag if self.is_symmetric else values

        ends = [[size // 2 - 1], [size // 2], [size], [3 * size // 2 - 1], [3 * size // 2]]
        green = qt.from_function(dressed, self.wide, tol=_FINE, pivots=ends, thorough=True)
        return 1j * green if self.is_symmetric else green

    def line(self, green: QTT, argument: str) -> QTT:
        """G at a formula of ν and ω, as a function of those."""
        return qt.substitute(green, {"nu": argument}, layout=self.box.without("nup"))

    def pair(self, green: QTT, argument: str, cutoff: float) -> tuple[QTT, QTT]:
        """T G(ν) G(argument), and its sum over ν, which is not that of the truncated product."""
        imaginary = self.is_symmetric and "complex" in green.dtype
        lines = [self.line(green.imag if imaginary else green, x) for x in ("nu", argument)]
        factor = (-1 if imaginary else 1) / self.beta
        bubble = qt.einsum("nu w, nu w -> w", *lines, cutoff=_FINE**2)
        return factor * qt.multiply(*lines, cutoff=cutoff), factor * bubble
