"""The simplest diagrams on a lattice: products in real space and imaginary time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import FREQUENCY_KINDS, in_order, network
from qttnet.physics.one_particle.on_basis import Arrays, fourier, in_trains, orbital_bubble, pair
from qttnet.physics.one_particle.small_zones import is_small, small_bubble
from qttnet.physics.one_particle.tails import tail_of
from qttnet.physics.one_particle.whole_zones import compressed, fits
from qttnet.physics.orbitals import orbitals_first, require_hermitian, unit_matrix
from qttnet.toolkit import (
    check_accuracy,
    check_diagram,
    check_number,
    check_spectrum,
    require_same_grid,
    without_accuracy_warnings,
)

# Each of a dozen transforms and products gets this share of the error, which later ones add up.
_STEP_SHARE = 1 / 100
# The error of the bubble in units of E Δτ², as found against its sum over poles.
_BUBBLE_ERROR = 0.13
# The relative error of its box from which a diagram warns.
_ALLOWED = 2e-3


def split_axes(name: str, layout: Layout) -> tuple[list[Axis], Axis]:
    """The momenta and the frequency of a one-orbital function."""
    momenta = [axis for axis in layout.axes if axis.kind == "momentum"]
    others = [axis for axis in layout.axes if axis.kind != "momentum"]
    if [(x.kind in FREQUENCY_KINDS, x.statistics) for x in others] != [(True, "fermion")]:
        raise QTTError(
            f"{name} has the axes {layout.axes}, but needs momentum axes and one fermionic "
            "Matsubara axis or DLR axis"
        )
    return momenta, others[0]


def bosonic(axis: Axis) -> Axis:
    if axis.kind in ("dlr", "dlr_time"):
        return axis.on_basis(axis.kind, "boson")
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
        return fourier(f, self.momenta, sign, norm, self.cutoff)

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

    def bubble(self, green: QTT, tail: Any = 1.0, other: tuple[QTT, Any] | None = None) -> QTT:
        """χ₀(q, iω) from G(r, τ), as the transform of G_bc(r, τ) G_da(−r, β − τ).

        ``other`` is a function with its tail, to stand for G_bc.
        """
        forward, forward_tail = other or (green, tail)
        tau = green.layout[self.nu.name]
        backward = qt.reverse(green, tau.name, "antiperiodic", cutoff=self.cutoff)
        if self.hermitian:
            backward = backward.conj()
        for axis in () if self.hermitian else self.momenta:
            backward = qt.reverse(backward, axis.name, cutoff=self.cutoff)
        green, backward = self._line(forward, "bc"), self._line(backward, "da")
        product = qt.multiply(green, backward, cutoff=self.cutoff).with_axes(
            {tau.name: bosonic(tau)}
        )
        # At τ = 0 the reversal gave −G(0⁺) for G(β⁻) = −tail − G(0⁺). The mean of both ends is
        # wanted.
        if isinstance(tail, QTT | qt.QTTree):
            there = self._fourier(tail, 1, "mean")
            here = self._fourier(forward_tail, 1, "mean") if other else there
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
            origin = dict.fromkeys(green.layout.names, 0)
            start_of_backward = -backward.at(**origin) if other else green.at(**origin)
            missed = (green.at(**origin) * tail + start_of_backward * forward_tail) * -tau.step / 2
        return qt.add(self._to_momentum(product, "sum"), missed, cutoff=self.cutoff)

    def self_energy(self, green: QTT, interaction: QTT) -> QTT:
        """Σ(k, iν) from G(r, τ) and V(q, iω), as the transform of V(r, τ) G(r, τ)."""
        factor = self.to_real_space(interaction).with_axes(
            {self.nu.name: green.layout[self.nu.name]}
        )
        return self._to_momentum(qt.multiply(green, factor, cutoff=self.cutoff), "linear")


def diagrams_for(
    green: QTT,
    cutoff: float | None,
    tol: float | None,
    max_bond: int | None,
    orbitals: tuple[str, ...] = (),
) -> Diagrams:
    check_accuracy(cutoff, tol, max_bond)
    momenta, nu = split_axes("green", network("green", green).layout.without(*orbitals))
    share = max((tol or (cutoff or 0) ** 0.5) * _STEP_SHARE, 1e-12)
    share = max(share, nu.basis.tol / 10) if nu.kind == "dlr" else share
    return Diagrams(momenta, nu, share**2, orbitals=orbitals)


def allowed_by_a_box(cutoff: float | None, tol: float | None, max_bond: int | None = None) -> float:
    return max(_ALLOWED, tol or (cutoff or 0) ** 0.5)


def checked_tail(tail: Any, green: QTT, diagrams: Diagrams) -> Any:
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


def from_whole(array: np.ndarray, names: list[str], layout: Any, **accuracy: Any) -> Any:
    """The result of a zone that was taken as arrays."""
    if accuracy.get("cutoff") is None and accuracy.get("max_bond") is None:
        basis = next(axis for axis in layout.axes if axis.kind == "dlr").basis
        return compressed(array, names, layout, accuracy.get("tol") or basis.tol / 10)
    return qt.from_array(
        array.transpose([names.index(x) for x in layout.names]), layout, **accuracy
    )


def _on_basis(green: Any, other: Any, diagrams: Diagrams, **accuracy: Any) -> Any:
    momenta, nu, orbitals = diagrams.momenta, diagrams.nu, diagrams.orbitals
    layout: Any = _bubble_layout(green, diagrams)
    if not fits(layout.axes, green, other):
        with without_accuracy_warnings():
            chi = in_trains(green, other, momenta, nu, orbitals, diagrams.cutoff)
        if not orbitals:
            layout = _with_frequency(green.layout, bosonic(nu))
        elif not isinstance(green, QTT):
            layout = (chi := in_order(chi, layout.axes)).layout
        return chi.relayout(layout, **accuracy)
    if not orbitals:
        layout = _with_frequency(green.layout, bosonic(nu))
    elif not isinstance(green, QTT):
        legs, rest = layout.axes[:4], green.layout.without(*orbitals)
        unit = qt.constant(1.0, _with_frequency(rest, bosonic(nu)))
        layout = in_order(unit * qt.constant(1.0, Layout.serial(*legs)), layout.axes).layout
    arrays = Arrays(momenta, nu)
    first = arrays.of(green, orbitals, 2)
    lines = arrays.lines(first, first if other is green else arrays.of(other, orbitals, 2))
    by_tol = accuracy.get("cutoff") is None and accuracy.get("max_bond") is None
    if orbitals and momenta and by_tol and isinstance(layout, Layout):
        return orbital_bubble(arrays, lines, layout, accuracy.get("tol") or nu.basis.tol / 10)
    chi = pair(*lines)
    chi = np.tensordot(arrays.to_frequencies("boson"), chi if orbitals else chi[..., 0, 0, 0, 0], 1)
    names = arrays.names("abcd" if orbitals else "")
    return from_whole(arrays.to_momenta(chi), names, layout, **accuracy)


def _with_frequency(layout: Any, w: Axis) -> Any:
    """The same sites, although a basis may have more bosonic than fermionic frequencies."""
    axes = [w if axis.name == w.name else axis for axis in layout.axes]
    if isinstance(layout, Layout):
        return Layout(axes, layout.sites)
    return qt.TreeLayout(layout.graph, axes)


def bare_bubble(green: Any, other: Any, tail: Any, diagrams: Diagrams, **accuracy: Any) -> Any:
    """`bubble`, for checked functions with their orbitals first. The frequency keeps its name."""
    nu, orbitals = diagrams.nu, diagrams.orbitals
    layout: Any = _bubble_layout(green, diagrams)
    if nu.kind == "dlr":
        return _on_basis(green, green if other is None else other, diagrams, **accuracy)
    cutoff, tol = accuracy.get("cutoff"), accuracy.get("tol")
    own = checked_tail(tail, green, diagrams)
    if small := other is None and is_small(green, nu, orbitals):
        half = (tol or (cutoff or 0) ** 0.5 or 1e-11) / 2
        chi = small_bubble(green, nu, own, layout, diagrams.cutoff, half)
    elif other is None:
        chi = diagrams.bubble(diagrams.to_real_space(green, own), own)
    else:
        tails = [own, checked_tail(tail, other, diagrams)]
        if any(hasattr(x, "layout") for x in tails):
            tails = [qt.constant(1.0, green.layout.without(nu.name)) * x for x in tails]
        first, second = map(diagrams.to_real_space, (green, other), tails)
        chi = diagrams.bubble(first, tails[0], (second, tails[1]))
    if not orbitals:
        layout = green.layout.replace({nu.name: bosonic(nu)})
    elif not isinstance(green, QTT):
        layout = (chi := in_order(chi, layout.axes)).layout
    if small and chi.layout == layout and cutoff is None and accuracy.get("max_bond") is None:
        return chi
    return chi.relayout(layout, **accuracy)


def _checked_other(other: Any, green: Any, diagrams: Diagrams) -> Any:
    """On the layout of ``green``."""
    other, orbitals = orbitals_first(network("other", other))
    nu = split_axes("other", other.layout.without(*orbitals))[1]
    other = other.rename({nu.name: diagrams.nu.name, **dict(zip(orbitals, diagrams.orbitals))})
    if set(other.layout.names) != set(green.layout.names):
        raise QTTError(f"other has the axes {other.layout.axes}, but needs {green.layout.axes}")
    for axis in green.layout.axes:
        require_same_grid(axis, other.layout[axis.name])
    return in_order(other, green.layout.axes).relayout(green.layout)


def bubble(
    green: QTT,
    tail: complex | QTT | None = None,
    *,
    other: QTT | None = None,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """χ₀(q, iω) = −(T/N) Σ G(k, iν) G(k + q, iν + iω), for one spin.

    With orbital axes (a, b) it is χ₀_abcd, from G_da(k, iν) G_bc(k + q, iν + iω).

    ``green`` has any momentum axes and a fermionic frequency, which becomes the bosonic ``w``.
    Its part ``tail``/(iν) is summed beyond the box; the error falls as the square of the box's
    size, and an `AccuracyWarning` names the bits needed if it is large. A DLR axis needs no
    tail, and is exact to its own ``tol``.

    Parameters
    ----------
    green
        G(k, iν).
    tail
        A number, a matrix over the orbitals, or a train on the other axes.
        By default it is read from ``green``, and from ``other``.
    other
        A second function on the same axes, which stands at (k + q, iν + iω).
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
    diagrams = diagrams_for(green, cutoff, tol, max_bond, orbitals)
    nu, functions = diagrams.nu, [green]
    if other is not None:
        functions.append(other := _checked_other(other, green, diagrams))
    for f in functions:
        check_spectrum(f, nu.name)
    if orbitals and other is None:
        require_hermitian("green", green)
    chi = bare_bubble(green, other, tail, diagrams, cutoff=cutoff, tol=tol, max_bond=max_bond)
    if nu.kind == "dlr":
        check_spectrum(chi, nu.name)
    for f in functions if nu.kind == "matsubara" else ():
        check_diagram(f, nu, chi, _BUBBLE_ERROR, 2, allowed_by_a_box(cutoff, tol))
    return with_bosonic_name(chi, nu)
