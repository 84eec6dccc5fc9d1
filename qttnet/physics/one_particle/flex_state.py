"""The result of a FLEX calculation."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.one_particle.diagrams import bosonic, split_axes, with_bosonic_name


def working_layout(momenta: list[Axis], nu: Axis) -> Layout:
    """Between two momenta, the frequency keeps the bonds near the rank of either one alone."""
    first, *others = momenta
    sites = [*Layout.serial(first).sites[::-1], *Layout.serial(nu, *others).sites]
    return Layout([*momenta, nu], sites)


@dataclass(frozen=True, eq=False)
class FlexState:
    """The functions at the chemical potential ``mu`` and the interaction ``U`` that was reached.

    Each is brought to the layout that was asked for when it is first read.
    """

    mu: float
    U: float
    _green: QTT = field(repr=False)
    _sigma: QTT = field(repr=False)
    _chi: QTT = field(repr=False)
    _layout: Layout = field(repr=False)
    _tol: float = field(repr=False)

    def _delivered(self, f: QTT, layout: Layout) -> QTT:
        *momenta, nu = f.layout.axes
        cutoff = (self._tol / 20) ** 2
        cropped = qt.substitute(
            f, {}, layout=working_layout(momenta, layout[nu.name]), cutoff=cutoff
        )
        return cropped.relayout(layout, cutoff=cutoff)

    def _susceptibility(self, u: float) -> QTT:
        nu = split_axes("layout", self._layout)[1]
        chi = qt.map(lambda x: x / (1 - u * x), self._chi, tol=max(self._tol / 100, 1e-13))
        layout = self._layout.replace({nu.name: bosonic(nu)})
        return with_bosonic_name(self._delivered(chi, layout), nu)

    @cached_property
    def green(self) -> QTT:
        """G(k, iν)."""
        return self._delivered(self._green, self._layout)

    @cached_property
    def self_energy(self) -> QTT:
        """Σ(k, iν), without the Hartree term."""
        return self._delivered(self._sigma, self._layout)

    @cached_property
    def chi_spin(self) -> QTT:
        """χ₀ / (1 − U χ₀), with the bosonic frequency ``w``."""
        return self._susceptibility(self.U)

    @cached_property
    def chi_charge(self) -> QTT:
        """χ₀ / (1 + U χ₀), with the bosonic frequency ``w``."""
        return self._susceptibility(-self.U)
