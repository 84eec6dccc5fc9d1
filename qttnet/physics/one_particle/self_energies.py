"""Self-energies that exchange one interaction: Σ(r, τ) = V(r, τ) G(r, τ)."""

from __future__ import annotations

from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import FREQUENCY_KINDS, in_order, network
from qttnet.physics.one_particle import diagrams as lines
from qttnet.physics.one_particle.on_basis import Arrays, fourier, pair
from qttnet.physics.one_particle.sums import Asymptote, summed, weighted
from qttnet.physics.one_particle.whole_zones import fits
from qttnet.physics.orbitals import (
    exchange,
    exchanged,
    interaction_tensor,
    orbitals_first,
    spin_and_charge,
)
from qttnet.toolkit import (
    check_diagram,
    check_spectrum,
    require_same_grid,
    warn_accuracy,
    without_accuracy_warnings,
)

# The error of a self-energy in units of E Δτ², as found against its sum over poles.
_SELF_ENERGY_ERROR = 0.05


class _Exchange:
    """The axes of a self-energy. Here an interaction's frequency has the name of G's."""

    def __init__(self, green: Any, **accuracy: Any) -> None:
        self.listed = network("green", green).layout
        self.green, self.orbitals = orbitals_first(green)
        self.diagrams = lines.diagrams_for(self.green, orbitals=self.orbitals, **accuracy)
        self.momenta, self.nu, self.accuracy = self.diagrams.momenta, self.diagrams.nu, accuracy
        self.count = self.green.layout.shape[0] if self.orbitals else 1
        stem = "_".join(self.listed.names)
        self.legs = [Axis.discrete(f"{stem}_{x}", self.count) for x in "abcd" if self.orbitals]
        self.arrays = Arrays(self.momenta, self.nu)
        self.is_whole = self.nu.kind == "dlr" and fits([*self.legs, *self.momenta, self.nu], green)
        check_spectrum(self.green, self.nu.name)

    def checked(self, interaction: Any) -> Any:
        """As a function of all the legs, all the momenta and the frequency."""
        w = lines.bosonic(self.nu)
        if not hasattr(interaction, "layout"):
            tensor = interaction_tensor("interaction", interaction, self.count)
            interaction = self.local(tensor) if self.legs else qt.constant(tensor.item(), w)
        interaction, legs = orbitals_first(network("interaction", interaction), 4)
        names = {old: new.name for old, new in zip(legs, self.legs)}
        own = interaction.layout.axes[len(legs) :]
        frequencies = [x for x in own if x.kind in FREQUENCY_KINDS][:1]
        known = {x.name for x in (*self.momenta, *frequencies)}
        if any(x.name not in known for x in own) or (
            legs and (not self.legs or interaction.layout.shape[0] != self.count)
        ):
            raise QTTError(
                f"interaction has the axes {interaction.layout.axes}, but may have only green's "
                f"momenta {[x.name for x in self.momenta]}, one bosonic frequency, and four "
                "orbital axes if green has two of that size"
            )
        for axis in own:
            require_same_grid(axis, w if axis in frequencies else self.listed[axis.name])
        for axis in frequencies:
            check_spectrum(interaction, axis.name)
        interaction = interaction.rename(names | {x.name: w.name for x in frequencies})
        if self.legs and not legs:
            interaction = interaction * self.local(interaction_tensor("", 1.0, self.count))
        return interaction

    def local(self, tensor: np.ndarray) -> QTT:
        return qt.from_array(tensor, Layout.serial(*self.legs))

    def _product(self, interaction: Any, green: Any) -> Any:
        """Σ_ab = Σ V_cabd G_cd at each point."""
        cutoff = self.diagrams.cutoff
        if not self.orbitals:
            return qt.multiply(green, interaction, cutoff=cutoff)
        c, a, b, d = (x.name for x in self.legs)
        green = green.rename(dict(zip(self.orbitals, (c, d))))
        kept = [a, b, *(x for x in green.layout.names if x not in (c, d))]
        sides = ", ".join(" ".join(f.layout.names) for f in (green, interaction))
        product = qt.einsum(f"{sides} -> {' '.join(kept)}", green, interaction, cutoff=cutoff)
        return product.rename(dict(zip((a, b), self.orbitals)))

    def _in_space(self, f: Any) -> Any:
        return fourier(f, self.momenta, 1, "mean", self.diagrams.cutoff)

    def _spread(self, f: Any, frequency: Axis) -> Any:
        """A number or a function, on all the momenta and this frequency."""
        layout = self.green.layout.without(*self.orbitals)
        unit = qt.constant(1.0, layout.without(self.nu.name)) if self.momenta else 1.0
        if frequency.size == self.nu.size:
            return qt.constant(1.0, layout.replace({self.nu.name: frequency})) * f
        return unit * f * qt.constant(1.0, frequency)

    def _fock(self, static: Any) -> Any:
        occupied = qt.constant(1.0, self.green.layout) * summed(self.green, self.nu)
        product = self._product(*map(self._in_space, (self._spread(static, self.nu), occupied)))
        return fourier(product, self.momenta, -1, "sum", self.diagrams.cutoff)

    def _in_time(self, interaction: Any, tail: Any) -> Any:
        """V(r, τ) from a box. What came from a plain sum over τ has lost its tail at the edge, and
        only lacks half of its jump at τ = 0.
        """
        w, cutoff = interaction.layout[self.nu.name], self.diagrams.cutoff
        ends = [interaction.slice(**{w.name: n}) for n in (w.size - 1, 1 - w.size % 2)]
        at_edge = (ends[0] - ends[1]) * (0.5j * w.coordinate(w.size - 1))
        with without_accuracy_warnings():
            f = qt.to_imaginary_time(interaction, {w.name: w.name}, at_edge, cutoff=cutoff)
        jump = qt.delta(f.layout[w.name], 0) * ((at_edge - tail) / 2)
        return self._in_space(qt.add(f, jump, cutoff=cutoff))

    def _retarded(self, interaction: Any, tail: Any = None) -> Any:
        same, cutoff = {self.nu.name: self.nu.name}, self.diagrams.cutoff
        if self.nu.kind == "dlr":
            green, factor = (qt.to_imaginary_time(f, same) for f in (self.green, interaction))
            green, factor = self._in_space(green), self._in_space(factor)
        else:
            weight = lines.checked_tail(None, self.green, self.diagrams)
            green = self.diagrams.to_real_space(self.green, weight)
            factor = self._in_time(interaction, tail)
        product = self._product(factor.with_axes({self.nu.name: green.layout[self.nu.name]}), green)
        product = fourier(product, self.momenta, -1, "sum", cutoff)
        if self.nu.kind == "dlr":
            return qt.to_matsubara(product, same)
        return qt.to_matsubara(product, same, "linear", cutoff=cutoff)

    def _finished(self, sigma: Any) -> Any:
        return in_order(sigma, self.listed.axes).relayout(self.listed, **self.accuracy)

    def in_trains(self, interaction: Any) -> Any:
        if self.nu.name not in interaction.layout:
            return self._finished(self._fock(interaction))
        w = interaction.layout[self.nu.name]
        if any(axis.name not in interaction.layout for axis in self.momenta):
            interaction = self._spread(interaction, w)
        if w.kind == "dlr":
            static = weighted(interaction, qt.from_array(self._constant_row(), w, cutoff=0))
            tail = None
        else:
            series = Asymptote(interaction, w)
            static, tail = series.coefficient(0), series.coefficient(1)
            interaction = qt.add(interaction, -static, cutoff=1e-28)
            if series.doubt > (allowed := lines.allowed_by_a_box(**self.accuracy)) * 10:
                warn_accuracy(
                    "the interaction has not settled into its tail where its Matsubara box ends; "
                    "give the frequencies more bits, or use Axis.dlr",
                    series.doubt,
                )
        with without_accuracy_warnings():
            retarded = self._finished(self._retarded(interaction, tail))
        if w.kind != "dlr":
            size = float(qt.max_abs(interaction)) * self.nu.step / np.pi
            check_diagram(self.green, self.nu, retarded, _SELF_ENERGY_ERROR * size, 1, allowed)
        # In a 2-norm the constant would outweigh the rest, so each is truncated by itself.
        fock = self._finished(self._fock(static))
        return qt.add(retarded, fock, max_bond=self.accuracy["max_bond"]).relayout(self.listed)

    def _constant_row(self) -> np.ndarray:
        basis = self.nu.basis
        return basis.from_frequencies(np.eye(len(basis.poles) + 1)[-1], "boson")

    def _from_arrays(self, in_time: np.ndarray, static: Any = 0.0) -> Any:
        sigma = np.tensordot(self.arrays.to_frequencies("fermion"), in_time, 1) + static
        sigma = self.arrays.to_momenta(sigma if self.orbitals else sigma[..., 0, 0])
        return lines.from_whole(
            sigma, self.arrays.names(self.orbitals), self.listed, **self.accuracy
        )

    def in_arrays(self, interaction: Any) -> Any:
        arrays, basis = self.arrays, self.nu.basis
        green = arrays.to_real_space(arrays.of(self.green, self.orbitals, 2))
        factor = arrays.to_real_space(arrays.of(interaction, [x.name for x in self.legs], 4))
        factor = np.broadcast_to(factor, (len(basis.bosons), *factor.shape[1:]))
        occupied = -arrays.at_times(green, basis.beta, "fermion")
        return self._from_arrays(
            exchange(
                arrays.at_times(factor, basis.times, "boson"),
                arrays.at_times(green, basis.times, "fermion"),
            ),
            exchange(np.tensordot(self._constant_row(), factor, 1), occupied),
        )

    def second_order(self, spin: np.ndarray, charge: np.ndarray) -> Any:
        if self.is_whole:
            green = self.arrays.of(self.green, self.orbitals, 2)
            forward, backward = self.arrays.lines(green, green)
            interaction: Any = exchanged(pair(forward, backward), spin, charge, ladders=False)
            return self._from_arrays(exchange(interaction, forward))
        cutoff, nu = self.diagrams.cutoff, self.nu
        strength = abs(exchanged(np.ones_like(spin), spin, charge, ladders=False)).max()
        with without_accuracy_warnings():
            if self.orbitals:
                chi = lines.bare_bubble(self.green, None, None, self.diagrams, cutoff=cutoff)
                interaction = self._between(chi, spin, charge)
            elif nu.kind == "dlr":
                chi = lines.bare_bubble(self.green, None, None, self.diagrams, cutoff=cutoff)
                interaction = chi * exchanged(np.ones_like(spin), spin, charge, False).item()
            if nu.kind == "dlr":
                return self._finished(self._retarded(interaction))
            if self.orbitals:
                tail = Asymptote(interaction, interaction.layout[nu.name]).coefficient(1)
                sigma = self._retarded(interaction, tail)
            else:
                tail = lines.checked_tail(None, self.green, self.diagrams)
                in_time = self.diagrams.to_real_space(self.green, tail)
                sigma = self.diagrams.self_energy(in_time, self.diagrams.bubble(in_time, tail))
                sigma = sigma * exchanged(np.ones_like(spin), spin, charge, False).item()
        allowed = lines.allowed_by_a_box(**self.accuracy)
        error = _SELF_ENERGY_ERROR * strength / self.count**2
        check_diagram(self.green, nu, sigma, error, 3, allowed)
        return self._finished(sigma)

    def _between(self, chi: Any, spin: np.ndarray, charge: np.ndarray) -> Any:
        """The second order of V, which is a linear map of χ₀'s orbitals."""
        shape = (self.count,) * 4
        units = np.eye(spin.size).reshape(*shape, *shape)
        axes = [*(chi.layout[x] for x in "abcd"), *self.legs]
        sites = [[x.name, y.name] for x, y in zip(axes[:4], self.legs)]
        linear = qt.from_array(exchanged(units, spin, charge, False), Layout(axes, sites))
        kept = [*(x.name for x in self.legs), *chi.layout.names[4:]]
        sides = ", ".join(" ".join(f.layout.names) for f in (chi, linear))
        return qt.einsum(f"{sides} -> {' '.join(kept)}", chi, linear, cutoff=self.diagrams.cutoff)


def self_energy(
    green: QTT,
    interaction: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """Σ(k, iν) = (T/N) Σ V(q, iω) G(k − q, iν − iω). With orbitals, Σ_ab sums V_cabd G_cd.

    V = U²χ₀ gives second order, and V = −W gives GW. A static part of V gives its Fock term.

    Parameters
    ----------
    green
        G on a fermionic Matsubara or DLR axis, with any momenta and orbitals.
    interaction
        A function of any of green's momenta, the bosonic frequency of the same box or basis, and
        four orbital axes, indexed as in `rpa`. Or a number or an array. Without orbital axes it
        acts within each orbital.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as green
        On its layout.

    Examples
    --------
    >>> nu = qt.Axis.dlr("nu", beta=2.0, w_max=5.0, statistics="fermion")
    >>> fock = qt.physics.self_energy(qt.physics.poles(nu, 0.0), -3.0)
    >>> round(float(fock.at(nu=0).real), 5)
    -1.5
    """
    diagram = _Exchange(green, cutoff=cutoff, tol=tol, max_bond=max_bond)
    interaction = diagram.checked(interaction)
    sigma = (diagram.in_arrays if diagram.is_whole else diagram.in_trains)(interaction)
    check_spectrum(sigma, diagram.nu.name)
    return sigma


def second_order_self_energy(
    green: QTT,
    U: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """Σ(k, iν) = U² (T/N) Σ χ₀(q, iω) G(k − q, iν − iω), with χ₀ the `bubble` of ``green``.

    With orbitals, (3/4) U_s χ₀ U_s + (1/4) U_c χ₀ U_c takes the place of U² χ₀. The first order is
    left out.

    Parameters
    ----------
    green
        G on a fermionic Matsubara or DLR axis, with any momenta and orbitals.
    U
        The local interaction: a number, which acts within each orbital, or the pair of
        `kanamori`'s arrays for spin and charge.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as green
        On its layout.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=12, beta=np.pi, statistics="fermion")
    >>> sigma = qt.physics.second_order_self_energy(qt.physics.poles(nu, 0.0), U=2.0)
    >>> round(float(sigma(nu=1.0).imag), 4)  # U² / 4iν
    -1.0
    """
    diagram = _Exchange(green, cutoff=cutoff, tol=tol, max_bond=max_bond)
    sigma = diagram.second_order(*spin_and_charge(U, diagram.count))
    check_spectrum(sigma, diagram.nu.name)
    return sigma
