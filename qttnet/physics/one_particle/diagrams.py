"""The simplest diagrams on a lattice: products in real space and imaginary time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import in_order, network
from qttnet.physics.one_particle.small_zones import is_small, small_bubble
from qttnet.physics.one_particle.tails import tail_of
from qttnet.physics.orbitals import orbitals_first, require_hermitian, unit_matrix
from qttnet.toolkit import (
    check_accuracy,
    check_diagram,
    check_number,
    check_real,
    without_accuracy_warnings,
)

# Each of a dozen transforms and products gets this share of the error, which later ones add up.
_STEP_SHARE = 1 / 100
# The errors of the two diagrams in units of E Δτ², as found against their sums over poles.
_BUBBLE_ERROR, _SELF_ENERGY_ERROR = 0.13, 0.05
# The relative error of its box from which a diagram warns.
_ALLOWED = 2e-3


def split_axes(name: str, layout: Layout) -> tuple[list[Axis], Axis]:
    """The momenta and the frequency of a one-orbital function."""
    momenta = [axis for axis in layout.axes if axis.kind == "momentum"]
    others = [axis for axis in layout.axes if axis.kind != "momentum"]
    if [(axis.kind, axis.statistics) for axis in others] != [("matsubara", "fermion")]:
        raise QTTError(
            f"{name} has the axes {layout.axes}, but needs momentum axes and one fermionic "
            "Matsubara axis"
        )
    return momenta, others[0]


def bosonic(axis: Axis) -> Axis:
    build = getattr(Axis, axis.kind)
    return build(axis.name, None, axis.beta, "boson", size=axis.size)


@dataclass(frozen=True)
class Diagrams:
    """Axes keep their names in real space and imaginary time.

    ``hermitian`` promises G(k, −iν) = G(k, iν)*, which makes G(−r, τ) the conjugate of G(r, τ).
    """

    momenta: list[Axis]
    nu: Axis
    cutoff: float
    hermitian: bool = False
    orbitals: tuple[str, ...] = ()

    def _line(self, f: Any, indices: str) -> Any:
        return f.rename(dict(zip(self.orbitals, indices))) if self.orbitals else f

    def _fourier(self, f: Any, sign: int, norm: str) -> QTT:
        for axis in self.momenta:
            f = qt.fourier(f, axis.name, sign, norm, cutoff=self.cutoff)
        return f

    def to_real_space(self, f: QTT, tail: Any = 0.0, plus: float = 0.0) -> QTT:
        """``plus`` is a constant in τ and k."""
        # The box is judged by its error in the whole diagram.
        with without_accuracy_warnings():
            f = qt.to_imaginary_time(f, {self.nu.name: self.nu.name}, tail, cutoff=self.cutoff)
        return self._fourier(qt.add(f, plus, cutoff=self.cutoff) if plus else f, 1, "mean")

    def _to_momentum(self, f: QTT, rule: str) -> QTT:
        f = self._fourier(f, -1, "sum")
        with without_accuracy_warnings():
            return qt.to_matsubara(f, {self.nu.name: self.nu.name}, rule, cutoff=self.cutoff)

    def bubble(self, green: QTT, tail: Any = 1.0) -> QTT:
        """χ₀(q, iω) from G(r, τ), as the transform of G_bc(r, τ) G_da(−r, β − τ)."""
        tau = green.layout[self.nu.name]
        backward = qt.reverse(green, tau.name, "antiperiodic", cutoff=self.cutoff)
        if self.hermitian:
            backward = backward.conj()
        for axis in () if self.hermitian else self.momenta:
            backward = qt.reverse(backward, axis.name, cutoff=self.cutoff)
        green, backward = self._line(green, "bc"), self._line(backward, "da")
        product = qt.multiply(green, backward, cutoff=self.cutoff).with_axes(
            {tau.name: bosonic(tau)}
        )
        # At τ = 0 the reversal gave −G(0⁺) for G(β⁻) = −tail − G(0⁺). The mean of both ends is
        # wanted.
        if isinstance(tail, QTT | qt.QTTree):
            here = there = self._fourier(tail, 1, "mean")
            for axis in self.momenta:
                there = qt.reverse(there, axis.name) if axis.name in there.layout else there
            start = {tau.name: 0}
            ends = (
                (green.slice(**start), self._line(there, "da")),
                (self._line(here, "bc"), -backward.slice(**start)),
            )
            both = qt.add(*(qt.multiply(*x, cutoff=self.cutoff) for x in ends), cutoff=self.cutoff)
            missed = self._fourier(both, -1, "sum") * (-tau.step / 2)
        else:
            missed = -green.at(**dict.fromkeys(green.layout.names, 0)) * (tail * tau.step)
        return qt.add(self._to_momentum(product, "sum"), missed, cutoff=self.cutoff)

    def self_energy(self, green: QTT, interaction: QTT) -> QTT:
        """Σ(k, iν) from G(r, τ) and V(q, iω), as the transform of V(r, τ) G(r, τ)."""
        factor = self.to_real_space(interaction).with_axes(
            {self.nu.name: green.layout[self.nu.name]}
        )
        return self._to_momentum(qt.multiply(green, factor, cutoff=self.cutoff), "linear")


def _diagrams(
    green: QTT,
    cutoff: float | None,
    tol: float | None,
    max_bond: int | None,
    orbitals: tuple[str, ...] = (),
) -> Diagrams:
    check_accuracy(cutoff, tol, max_bond)
    momenta, nu = split_axes("green", network("green", green).layout.without(*orbitals))
    share = max((tol or (cutoff or 0) ** 0.5) * _STEP_SHARE, 1e-12)
    return Diagrams(momenta, nu, share**2, orbitals=orbitals)


def _allowed(cutoff: float | None, tol: float | None) -> float:
    return max(_ALLOWED, tol or (cutoff or 0) ** 0.5)


def _checked_tail(tail: Any, green: QTT, diagrams: Diagrams) -> Any:
    """With orbitals, a tail that lacks them stands for a multiple of the unit matrix."""
    orbitals, nu = diagrams.orbitals, diagrams.nu
    if tail is None:
        diagonal = range(green.layout.shape[0] if orbitals else 0)
        weights = [tail_of(green.slice(**dict.fromkeys(orbitals, n)), nu) for n in diagonal]
        usual = weights and all(isinstance(x, float) and x == 1 for x in weights)
        tail = 1.0 if usual else tail_of(green, nu)
    if orbitals and not hasattr(tail, "layout") and np.ndim(tail):
        tail = qt.from_array(tail, Layout.serial(*green.layout.axes[:2]))
    if not isinstance(tail, QTT | qt.QTTree):
        tail = check_number("tail", tail)
    if orbitals and orbitals[0] not in getattr(tail, "layout", ()):
        tail = unit_matrix(*green.layout.axes[:2]) * tail
    if isinstance(tail, QTT | qt.QTTree) and diagrams.momenta:
        return qt.constant(1.0, green.layout.without(nu.name)) * tail
    return tail


def _bubble_layout(green: QTT, diagrams: Diagrams) -> Layout:
    """The frequency first, so that its few dozen functions are not multiplied by the orbitals."""
    w, count = bosonic(diagrams.nu), green.layout.shape[0]
    orbitals = [Axis.discrete(name, count) for name in "abcd" if diagrams.orbitals]
    sites = (
        [d for d in site if green.layout[d.name].kind == "momentum"] for site in green.layout.sites
    )
    front = [*Layout.serial(w).sites, *(axis.name for axis in orbitals)]
    return Layout([*orbitals, *diagrams.momenta, w], [*front, *filter(None, sites)])


def with_bosonic_name(chi: QTT, nu: Axis) -> QTT:
    return chi if "w" in chi.layout else chi.rename({nu.name: "w"})


def bubble(
    green: QTT,
    tail: complex | QTT | None = None,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """χ₀(q, iω) = −(T/N) Σ G(k, iν) G(k + q, iν + iω), for one spin.

    With orbital axes (a, b) it is χ₀_abcd, from G_da(k, iν) G_bc(k + q, iν + iω).

    ``green`` has any momentum axes and a fermionic frequency, which becomes the bosonic ``w``.
    Its part ``tail``/(iν) is summed beyond the box; the error falls as the square of the box's
    size, and an `AccuracyWarning` names the bits needed if it is large.

    Parameters
    ----------
    green
        G(k, iν).
    tail
        A number, a matrix over the orbitals, or a train on the other axes.
        By default it is read from ``green``.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    QTT
        On the layout of ``green``, or with orbitals on (a, b, c, d, momenta …, w).

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=12, beta=2.0, statistics="fermion")
    >>> round(float(qt.physics.bubble(qt.physics.poles(nu, 0.0))(w=0.0).real), 5)  # β/4
    0.5
    """
    green, orbitals = orbitals_first(network("green", green))
    diagrams = _diagrams(green, cutoff, tol, max_bond, orbitals)
    if orbitals:
        require_hermitian("green", green)
    tail, nu = _checked_tail(tail, green, diagrams), diagrams.nu
    layout: Any = _bubble_layout(green, diagrams)
    if small := is_small(green, nu, orbitals):
        half = (tol or (cutoff or 0) ** 0.5 or 1e-11) / 2
        chi = small_bubble(green, nu, tail, layout, diagrams.cutoff, half)
    else:
        chi = diagrams.bubble(diagrams.to_real_space(green, tail), tail)
    if not orbitals:
        layout = green.layout.replace({nu.name: bosonic(nu)})
    elif not isinstance(green, QTT):
        layout = (chi := in_order(chi, layout.axes)).layout
    if not (small and chi.layout == layout and cutoff is None and max_bond is None):
        chi = chi.relayout(layout, cutoff=cutoff, tol=tol, max_bond=max_bond)
    check_diagram(green, nu, chi, _BUBBLE_ERROR, 2, _allowed(cutoff, tol))
    return with_bosonic_name(chi, nu)


def second_order_self_energy(
    green: QTT,
    U: float,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """Σ(k, iν) = U² (T/N) Σ χ₀(q, iω) G(k − q, iν − iω), with χ₀ the `bubble` of ``green``.

    Parameters
    ----------
    green
        G(k, iν) of one orbital, on any momentum axes and a fermionic frequency.
    U
        The local interaction.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    QTT
        On the layout of ``green``.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=12, beta=np.pi, statistics="fermion")
    >>> sigma = qt.physics.second_order_self_energy(qt.physics.poles(nu, 0.0), U=2.0)
    >>> round(float(sigma(nu=1.0).imag), 4)  # U² / 4iν
    -1.0
    """
    diagrams = _diagrams(green, cutoff, tol, max_bond)
    U = check_real("U", U)
    tail = _checked_tail(None, green, diagrams)
    in_time = diagrams.to_real_space(green, tail)
    sigma = diagrams.self_energy(in_time, diagrams.bubble(in_time, tail)) * U**2
    check_diagram(green, diagrams.nu, sigma, _SELF_ENERGY_ERROR * U**2, 3, _allowed(cutoff, tol))
    return sigma.relayout(green.layout, cutoff=cutoff, tol=tol, max_bond=max_bond)
