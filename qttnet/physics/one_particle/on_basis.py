"""Diagrams on a DLR axis: products in real space, at the few times of the basis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.one_particle.whole_zones import as_array, on_site


@dataclass(frozen=True)
class Arrays:
    """Functions as arrays (frequency or time, momenta …, orbitals …)."""

    momenta: Sequence[Axis]
    nu: Axis

    def names(self, orbitals: Sequence[str]) -> list[str]:
        return [self.nu.name, *(axis.name for axis in self.momenta), *orbitals]

    def of(self, f: Any, orbitals: Sequence[str], rank: int) -> np.ndarray:
        """With ``rank`` orbital dimensions, even if there is one orbital."""
        array = as_array(f, self.names(orbitals))
        return array if orbitals else array.reshape(*array.shape, *[1] * rank)

    def _fourier(self, transform: Callable, array: np.ndarray, norm: str = "backward") -> Any:
        axes = range(1, 1 + len(self.momenta))
        return transform(array, axes=axes, norm=norm) if self.momenta else array

    def to_real_space(self, array: np.ndarray) -> np.ndarray:
        sizes = [len(array), *(x.size for x in self.momenta)]
        whole = np.broadcast_to(array, (*sizes, *array.shape[len(sizes) :]))
        return self._fourier(scipy.fft.ifftn, whole)

    def to_momenta(self, array: np.ndarray) -> np.ndarray:
        return self._fourier(scipy.fft.fftn, array)

    def at_times(self, array: np.ndarray, times: Any, statistics: str) -> np.ndarray:
        basis = self.nu.basis
        return np.tensordot(basis.from_frequencies(basis.in_time(times), statistics), array, 1)

    def to_frequencies(self, statistics: str) -> np.ndarray:
        basis = self.nu.basis
        return basis.from_times(basis.in_frequency(basis.frequencies(statistics), statistics))

    def lines(self, green: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``other`` at (r, τ), and ``green`` at (−r, β − τ)."""
        times = np.array(self.nu.basis.times)
        backward = self.at_times(green, self.nu.basis.beta - times, "fermion")
        return (
            self.to_real_space(self.at_times(other, times, "fermion")),
            self._fourier(scipy.fft.fftn, backward, "forward"),
        )


def pair(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """χ₀_abcd = G_bc G_da, from `Arrays.lines`."""
    return forward[..., None, :, :, None] * backward.swapaxes(-1, -2)[..., :, None, None, :]


def orbital_bubble(arrays: Arrays, lines: Sequence[np.ndarray], layout: Layout, tol: float) -> QTT:
    """χ₀ on a layout that starts with the frequency and the orbitals.

    Those sites are split off in real space and imaginary time, where a model with real hoppings
    has real numbers. Only the few functions of r that remain are transformed.
    """
    if is_real := all(np.linalg.norm(x.imag) <= tol / 30 * np.linalg.norm(x) for x in lines):
        lines = [x.real for x in lines]
    count, sizes = layout.shape[0], [axis.size for axis in arrays.momenta]
    forward, backward = (
        np.ascontiguousarray(x.reshape(len(x), -1, count, count).transpose(0, 2, 3, 1))
        for x in lines
    )
    chi = forward[:, None, :, :, None] * backward.swapaxes(1, 2)[:, :, None, None]
    matrix, w = arrays.to_frequencies("boson"), layout[arrays.nu.name]
    static = np.tensordot(matrix[w.index(0.0)].real, chi, 1).reshape(-1, *sizes)
    peak = abs(arrays.to_momenta(static)).max()
    q, r = np.linalg.qr(np.vstack([matrix.real, matrix.imag]) if is_real else matrix)
    chi = np.tensordot(r, chi, 1)
    share = tol * peak / (np.linalg.norm(chi) * chi.shape[-1] ** 0.5 or 1.0)
    cutoff = max(share, 1e-15) ** 2 / 2
    front = Layout.serial(*(Axis.discrete(f"site{n}", x) for n, x in enumerate(chi.shape)))
    first, *legs, rest = qt.from_array(chi, front, cutoff=cutoff).cores()
    link, zone = Axis.discrete("_".join(layout.names), len(rest)), layout.without(w.name, *"abcd")
    linked = Layout([link, *zone.axes], [link.name, *zone.sites])
    joint, *tail = qt.from_array(
        arrays.to_momenta(rest.reshape(linked.shape)), linked, cutoff=cutoff
    ).cores()
    q = q[: w.size] + 1j * q[w.size :] if is_real else q
    return qt.from_cores([q @ first, *legs[:-1], legs[-1] @ joint[0], *tail], layout)


def fourier(f: Any, momenta: Sequence[Axis], sign: int, norm: str, cutoff: float) -> Any:
    """Axes keep their names."""
    for axis in momenta:
        f = qt.fourier(f, axis.name, sign, norm, cutoff=cutoff)
    return f


def in_trains(
    green: Any,
    other: Any,
    momenta: Sequence[Axis],
    nu: Axis,
    orbitals: Sequence[str],
    cutoff: float,
) -> Any:
    """The bubble of a zone of any size, with its frequency still under the name of ``nu``."""
    same, basis = {nu.name: nu.name}, nu.basis
    forward, backward = (qt.to_imaginary_time(f, same) for f in (other, green))
    mirror = basis.from_times(basis.in_time(basis.beta - np.array(basis.times)))
    forward = fourier(forward, momenta, 1, "mean", cutoff).rename(dict(zip(orbitals, "bc")))
    backward = fourier(on_site(backward, nu.name, mirror), momenta, -1, "mean", cutoff)
    product = qt.multiply(forward, backward.rename(dict(zip(orbitals, "da"))), cutoff=cutoff)
    product = product.with_axes({nu.name: nu.on_basis("dlr_time", "boson")})
    return qt.to_matsubara(fourier(product, momenta, -1, "sum", cutoff), same)
