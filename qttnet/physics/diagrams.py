"""The simplest diagrams on a lattice: products in real space and imaginary time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.physics.tails import tail_of
from qttnet.support.errors import QTTError, check_number, check_real
from qttnet.trains.arithmetic import add, multiply
from qttnet.trains.constructors import constant
from qttnet.trains.qtt import QTT, require_train
from qttnet.transforms.affine import reverse
from qttnet.transforms.fourier import fourier
from qttnet.transforms.matsubara import to_imaginary_time, to_matsubara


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
    return build(axis.name, axis.bits, axis.beta, "boson")


def _on_axis(f: QTT, axis: Axis) -> QTT:
    """A product of two functions has other statistics than its factors."""
    return QTT._of(f._cores(), f.layout.replace({axis.name: axis}))


@dataclass(frozen=True)
class Diagrams:
    """Axes keep their names in real space and imaginary time.

    ``hermitian`` promises G(k, −iν) = G(k, iν)*, which makes G(−r, τ) the conjugate of G(r, τ).
    """

    momenta: list[Axis]
    nu: Axis
    cutoff: float
    hermitian: bool = False

    def _fourier(self, f: QTT, sign: int, norm: str) -> QTT:
        for axis in self.momenta:
            f = fourier(f, axis.name, sign, norm, cutoff=self.cutoff)
        return f

    def to_real_space(self, f: QTT, tail: Any = 0.0) -> QTT:
        f = to_imaginary_time(f, {self.nu.name: self.nu.name}, tail, cutoff=self.cutoff)
        return self._fourier(f, 1, "mean")

    def _to_momentum(self, f: QTT, rule: str) -> QTT:
        f = self._fourier(f, -1, "sum")
        return to_matsubara(f, {self.nu.name: self.nu.name}, rule, cutoff=self.cutoff)

    def bubble(self, green: QTT, tail: Any = 1.0) -> QTT:
        """χ₀(q, iω) from G(r, τ), as the transform of G(r, τ) G(−r, β − τ)."""
        tau = green.layout[self.nu.name]
        backward = reverse(green, tau.name, "antiperiodic", cutoff=self.cutoff)
        if self.hermitian:
            backward = backward.conj()
        for axis in () if self.hermitian else self.momenta:
            backward = reverse(backward, axis.name, cutoff=self.cutoff)
        product = _on_axis(multiply(green, backward, cutoff=self.cutoff), bosonic(tau))
        # At τ = 0 the reversal gave −G(0⁺), where G(β⁻) is −tail − G(0⁺).
        if isinstance(tail, QTT):
            jump = self._fourier(tail, 1, "mean")
            for axis in self.momenta:
                jump = reverse(jump, axis.name) if axis.name in jump.layout else jump
            missed = self._fourier(green.slice(**{tau.name: 0}) * jump, -1, "sum") * -tau.step
        else:
            missed = -green.at(**dict.fromkeys(green.layout.names, 0)) * (tail * tau.step)
        return add(self._to_momentum(product, "sum"), missed, cutoff=self.cutoff)

    def self_energy(self, green: QTT, interaction: QTT) -> QTT:
        """Σ(k, iν) from G(r, τ) and V(q, iω), as the transform of V(r, τ) G(r, τ)."""
        factor = _on_axis(self.to_real_space(interaction), green.layout[self.nu.name])
        return self._to_momentum(multiply(green, factor, cutoff=self.cutoff), "linear")


def _diagrams(green: QTT, truncation: Truncation) -> Diagrams:
    momenta, nu = split_axes("green", require_train("green", green).layout)
    return Diagrams(momenta, nu, max(truncation.amplitude / 100, 1e-12) ** 2)


def _checked_tail(tail: Any, green: QTT, diagrams: Diagrams) -> Any:
    tail = tail_of(green, diagrams.nu) if tail is None else tail
    if not isinstance(tail, QTT):
        return check_number("tail", tail)
    return (
        tail * constant(1.0, green.layout.without(diagrams.nu.name)) if diagrams.momenta else tail
    )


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
    """χ₀(q, iω) = −(T/N) Σ G(k, iν) G(k + q, iν + iω), for one orbital and one spin.

    ``green`` has any momentum axes and a fermionic frequency, which becomes the bosonic ``w``.
    Its part ``tail``/(iν) is summed beyond the box; the error falls as the square of the box's
    size. ``tail`` is a number or a train on the momenta, and by default is read from ``green``.
    """
    diagrams = _diagrams(green, Truncation.of(cutoff, tol, max_bond))
    tail = _checked_tail(tail, green, diagrams)
    chi = diagrams.bubble(diagrams.to_real_space(green, tail), tail)
    layout = green.layout.replace({diagrams.nu.name: bosonic(diagrams.nu)})
    chi = chi.relayout(layout, cutoff=cutoff, tol=tol, max_bond=max_bond)
    return with_bosonic_name(chi, diagrams.nu)


def second_order_self_energy(
    green: QTT,
    U: float,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """Σ(k, iν) = U² (T/N) Σ χ₀(q, iω) G(k − q, iν − iω), with χ₀ the `bubble` of ``green``."""
    diagrams = _diagrams(green, Truncation.of(cutoff, tol, max_bond))
    U = check_real("U", U)
    tail = _checked_tail(None, green, diagrams)
    in_time = diagrams.to_real_space(green, tail)
    sigma = diagrams.self_energy(in_time, diagrams.bubble(in_time, tail)) * U**2
    return sigma.relayout(green.layout, cutoff=cutoff, tol=tol, max_bond=max_bond)
