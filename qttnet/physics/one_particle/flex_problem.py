"""What a FLEX calculation is asked for, and the basis that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from scipy.optimize import brentq
from scipy.special import expit

from qttnet import Axis, Layout, QTTError
from qttnet.physics.models.tight_binding import TightBinding
from qttnet.physics.orbitals import spin_and_charge
from qttnet.toolkit import check_positive, check_real

Sizes = tuple[int, ...]

_SMALLEST_STIFFNESS = 1e-3
_SAMPLED_ENTRIES = 2**16
_HERMITIAN = 1e-5


def working_layout(momenta: list[Axis], nu: Axis) -> Layout:
    """Between two momenta, the frequency keeps the bonds near the rank of either one alone."""
    first, *others = momenta
    sites = [*Layout.serial(first).sites[::-1], *Layout.serial(nu, *others).sites]
    return Layout([*momenta, nu], sites)


class Nodes:
    """The small matrices between the frequencies and the times of a basis.

    The loop holds Σ at the times, with its constant part as one more row. Each row is weighted,
    so that the plain 2-norm is about that over all frequencies.
    """

    def __init__(self, nu: Axis) -> None:
        basis = self.basis = nu.basis
        self.times = times = np.array(basis.times)
        fermions, bosons = basis.frequencies("fermion"), basis.frequencies("boson")
        self.z, self.static = 1j * fermions, basis.bosons.index(0)
        self.to_time = basis.from_frequencies(basis.in_time(times), "fermion")
        self.to_reversed = basis.from_frequencies(basis.in_time(basis.beta - times), "fermion")
        self.occupation = -basis.from_frequencies(basis.in_time(basis.beta), "fermion")
        self.to_fermions = basis.from_times(basis.in_frequency(fermions, "fermion"))
        self.to_bosons = basis.from_times(basis.in_frequency(bosons, "boson"))
        self.from_bosons = basis.from_frequencies(basis.in_time(times), "boson")
        self.weights = np.sqrt(np.append(np.gradient(times), 2 / basis.beta + basis.w_max / 32))
        self.to_rows = np.eye(len(times) + 1, len(times)) * self.weights[:, None]
        self.from_rows = np.column_stack([self.to_fermions, np.ones(len(fermions))]) / self.weights

    def rows_from(self, nu: Axis) -> np.ndarray:
        """From Σ on another basis. It goes by Matsubara index, so another temperature will do."""
        ratio = nu.basis.beta / self.basis.beta
        terms = ratio * nu.basis.in_time(np.append(self.times * ratio, 0.0))
        terms[-1] = np.eye(terms.shape[1])[-1]
        return self.weights[:, None] * nu.basis.from_frequencies(terms, "fermion")


@dataclass(frozen=True, eq=False)
class Problem:
    """``directions`` has the place in ``momenta`` of each of the model's components of k.

    ``spin`` and ``charge`` are the interaction's tensors. Errors in the filling reach Σ and μ
    magnified by 1/``share``, and ``stiffness`` is the part of that which a gap causes.
    """

    model: TightBinding
    momenta: list[Axis]
    directions: list[int]
    spin: np.ndarray
    charge: np.ndarray
    filling: float
    tol: float
    nu: Axis
    width: float = 0.0
    w_max: float = 0.0
    free_mu: float = 0.0
    stiffness: float = 1.0
    share: float = 1.0

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes(self.nu)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "nodes"}

    @property
    def sizes(self) -> Sizes:
        return tuple(k.size for k in self.momenta)

    @property
    def is_gapped(self) -> bool:
        return self.stiffness <= _SMALLEST_STIFFNESS

    def up_to(self, side: int) -> Sizes:
        return tuple(min(size, side) for size in self.sizes)

    def hamiltonian(self, sizes: Sizes) -> np.ndarray:
        """[k …, a, b] on a zone of these sizes."""
        hoppings, count = self.model.hoppings, self.model.orbitals
        vectors = np.array(list(hoppings))[:, np.argsort(self.directions)]
        in_space = np.zeros((*sizes, count, count), complex)
        values = np.reshape(list(hoppings.values()), (-1, count, count))
        np.add.at(in_space, tuple((vectors % sizes).T), values)
        h = scipy.fft.ifftn(in_space, axes=range(len(sizes)), norm="forward")
        return (h + h.swapaxes(-1, -2).conj()) / 2


def _require_hermitian(model: TightBinding) -> None:
    hoppings = model.hoppings
    if model.orbitals == 1 and not model._is_real:
        raise QTTError(f"model={model!r} must have a real dispersion")
    largest = max(np.abs(t).max() for t in hoppings.values())
    for r, t in hoppings.items():
        if (
            np.abs(np.conj(t).T - hoppings.get(tuple(-x for x in r), 0)).max()
            > _HERMITIAN * largest
        ):
            raise QTTError(f"model is not Hermitian: the hopping at {r} needs t(−r) = t(r)†")


def _frequency(layout: Layout, beta: float | None) -> Axis:
    """The layout's own, or a stand-in that only carries β and a name."""
    given = [axis for axis in layout.axes if axis.kind not in ("momentum", "discrete")]
    if not given and beta is not None:
        return Axis.matsubara("nu", 1, check_positive("beta", beta), "fermion")
    if [(x.kind in ("matsubara", "dlr"), x.statistics) for x in given] != [(True, "fermion")]:
        raise QTTError(
            f"layout has the axes {layout.axes}, but needs momentum axes, and either beta= or one "
            "fermionic Matsubara or DLR axis"
        )
    if beta is not None and not math.isclose(check_positive("beta", beta), given[0].beta or 0):
        raise QTTError(f"beta={beta!r} differs from that of {given[0]!r}; give only one of the two")
    return given[0]


def posed(
    model: TightBinding, layout: Layout, U: Any, filling: float, tol: float, beta: float | None
) -> Problem:
    """Checks the input, and finds the scales of the problem from the free gas."""
    count, given = model.orbitals, _frequency(layout, beta)
    if not 0 < check_real("filling", filling) < 2 * count:
        raise QTTError(f"filling={filling!r} must lie between 0 and {2 * count} electrons per cell")
    momenta = [axis for axis in layout.axes if axis.kind == "momentum"]
    if not momenta:
        raise QTTError(f"layout has the axes {layout.axes}, but needs momentum axes")
    zone = layout.without(given.name) if given in layout.axes else layout
    orbitals, components = model._split(zone, "momentum")  # noqa: SLF001
    if orbitals and count == 1:
        raise QTTError(f"the model has one orbital, so leave {orbitals} out of the layout")
    _require_hermitian(model)
    spin, charge = spin_and_charge(U, count)
    if count == 1 and not np.allclose(spin, -np.conj(charge)):
        raise QTTError(
            "with one orbital the charge interaction is minus that of spin; give a number"
        )
    directions = [momenta.index(k) for k in components]
    problem = Problem(model, momenta, directions, spin, charge, filling, tol, given)
    side = max(int((_SAMPLED_ENTRIES / count**2) ** (1 / len(momenta))), 2)
    levels, beta = np.linalg.eigvalsh(problem.hamiltonian(problem.up_to(side))), given.beta or 0.0
    coupling = max(abs(spin).max(), abs(charge).max()) * math.sqrt(count)
    width = abs(levels - levels.mean()).max() + coupling + 2 * math.pi / beta
    mu = brentq(
        lambda mu: 2 * count * expit(beta * (mu - levels)).mean() - filling,
        *(levels.mean() + sign * (width + 750 / beta) for sign in (-1, 1)),
    )
    occupied = expit(beta * (mu - levels))
    carriers = min(4 * filling, 4 * (2 * count - filling), 1.0)
    stiffness = 2 * count * beta * (occupied * (1 - occupied)).mean() * width / carriers
    stiffness = min(max(stiffness, _SMALLEST_STIFFNESS), 1.0)
    # Σ reaches a bandwidth beyond the bands, and further with each collective mode.
    w_max = float(f"{abs(levels - mu).max() + 1.5 * np.ptp(levels) + 2 * coupling + 1 / beta:.2g}")
    precision = max(min(tol * carriers * stiffness / 1e4, 1e-8), 1e-13)
    nu = given if given.kind == "dlr" else Axis.dlr(given.name, beta, w_max, "fermion", precision)
    scales = {"width": width, "w_max": w_max, "free_mu": mu, "stiffness": stiffness}
    return replace(problem, nu=nu, share=carriers * stiffness, **scales)
