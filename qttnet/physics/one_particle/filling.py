"""The chemical potential for a given filling."""

from __future__ import annotations

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, zeta

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import FREQUENCY_KINDS, check_box, network
from qttnet.physics.one_particle.dyson import beside, dyson, with_orbitals_of
from qttnet.physics.one_particle.sums import summed
from qttnet.physics.orbitals import require_hermitian, unit_matrix
from qttnet.toolkit import (
    Box,
    check_number,
    check_positive,
    check_real,
    check_spectrum,
    check_type,
    orbital_names,
    require_same_grid,
    warn_accuracy,
    warn_if_coarse,
    without_accuracy_warnings,
)

# The sum beyond a box that ends at ν errs by about this times (E/ν)^5 for each level at E.
_FIFTH_ORDER = 0.2
# The error of the filling that a self-energy's own box may cause in silence, unless tol is coarser.
_ALLOWED_BY_A_BOX = 1e-4
# A Hamiltonian of up to this many entries is diagonalized at every momentum.
_ALL_ENTRIES = 2**22


def occupation(local: Any) -> float:
    """½ + T Σ Re G(iν) of a function of one frequency. Beyond the box, Re G is a/ν² + b/ν⁴."""
    (nu,) = local.layout.axes
    if nu.kind == "dlr":
        return float(summed(local, nu).real)
    box, first = Box(local, nu), nu.size // 2 + 0.5
    outer = box.even[0, -1] * box.frequencies[-1] ** 2
    a = box.limit(box.even * box.frequencies**2)[0] if nu.size >= 4 else outer
    b = (outer - a) * box.frequencies[-1] ** 2
    # An odd number of frequencies has one more above zero than below.
    sums = [(zeta(n, first) + zeta(n, first + nu.size % 2)) / nu.step**n for n in (2, 4)]
    return float(0.5 + (local.sum() + a * sums[0] + b * sums[1]).real / nu.beta)


class _Filling:
    """The electrons per cell as a function of μ."""

    def __init__(self, eps: QTT, nu: Axis, self_energy: Any, tol: float) -> None:
        self.eps, self.nu, self.sigma, self.tol = eps, nu, self_energy, tol
        self.orbitals, self.spacing = orbital_names(eps.layout), math.tau / (nu.beta or 1.0)
        self.count = eps.layout[self.orbitals[0]].size if self.orbitals else 1
        self.known: dict[float, float] = {}
        self.local: dict[float, Any] = {}
        self.is_static = nu.name not in getattr(self_energy, "layout", ())
        self.centre = float(np.real(self._mean_trace(eps)))
        unit = beside(qt.constant(1.0, eps.layout), eps)
        if self.orbitals:
            unit = unit * beside(unit_matrix(*(eps.layout[name] for name in self.orbitals)), eps)
        self.width = math.sqrt(self.count) * qt.max_abs(eps - self.centre * unit)
        if self_energy is not None:
            shift = qt.max_abs(self_energy) if hasattr(self_energy, "layout") else abs(self_energy)
            self.width += float(shift)
        self.levels = self._levels(unit) if self.is_static else None

    def _levels(self, unit: QTT) -> np.ndarray | None:
        """The eigenvalues of ε + Σ, if they are few and real."""
        h, sigma = self.eps, self.sigma
        if h.layout.size > _ALL_ENTRIES:
            return None
        if sigma is not None:
            is_matrix = any(name in getattr(sigma, "layout", ()) for name in self.orbitals)
            h = h + (sigma if is_matrix else unit * sigma)
        if h.layout.size > _ALL_ENTRIES or orbital_names(h.layout, strict=False) != self.orbitals:
            return None
        own = [h.layout.names.index(name) for name in self.orbitals]
        matrices = np.moveaxis(np.asarray(h), own, range(-len(own), 0))
        matrices = matrices.reshape(-1, self.count, self.count)
        adjoints = matrices.conj().swapaxes(1, 2)
        if abs(matrices - adjoints).max() > 1e-6 * abs(matrices).max():
            return None
        return np.linalg.eigvalsh((matrices + adjoints) / 2)

    def _mean_trace(self, f: Any, kept: str = "") -> Any:
        labels = [self.orbitals[0] if x in self.orbitals else x for x in f.layout.names]
        points = f.layout.size // self.count**2 // (f.layout[kept].size if kept else 1)
        return qt.einsum(f"{' '.join(labels)} -> {kept}", f) / (points * self.count)

    def _box(self, mu: float) -> Axis:
        """Without Σ(iν), nothing ties the sum to the caller's box."""
        if self.nu.kind == "dlr":
            basis, extent = self.nu.basis, self.width + abs(mu - self.centre)
            if not self.is_static or (extent <= basis.w_max and basis.tol <= self.tol / 10):
                return self.nu
            w_max, tol = 2.0 ** math.frexp(extent)[1], min(max(self.tol / 100, 1e-14), 1e-6)
            return Axis.dlr(self.nu.name, basis.beta, w_max, "fermion", tol)
        reach = (self.width + abs(mu - self.centre)) * (self.count / self.tol) ** 0.2
        size = 2 * reach / self.spacing
        if not self.is_static or self.nu.size >= max(size, 16):
            return self.nu
        bits = math.ceil(math.log2(max(size, 16)))
        return Axis.matsubara(self.nu.name, bits, self.nu.beta, "fermion")

    def __call__(self, mu: float) -> float:
        if mu not in self.known and self.levels is not None:
            occupied = expit((mu - self.levels) * self.nu.beta)
            self.known[mu] = 2 * self.count * float(occupied.mean())
        elif mu not in self.known:
            # Only the μ that is found must fit the basis.
            on_basis = self.nu.kind == "dlr"
            rtol = max(self.tol / 10, 1e-12) if on_basis else self.tol
            with without_accuracy_warnings() if on_basis else nullcontext():
                green = dyson(self.eps, self._box(mu), self.sigma, mu, rtol=rtol).value
            self.local[mu] = self._mean_trace(green, self.nu.name)
            self.known[mu] = 2 * self.count * occupation(self.local[mu])
        return self.known[mu]

    def solve(self, filling: float, mu: float) -> float:
        """From this μ outwards, until the filling is within ``tol``."""

        def excess(mu: float) -> float:
            return 0.0 if abs(found := self(mu) - filling) < self.tol else found

        step = max(self.spacing / math.pi, self.width / 50)
        while excess(mu) and excess(mu) * excess(further := mu - np.sign(excess(mu)) * step) > 0:
            mu, step = further, 2 * step
            if step > 8 * self.width + 30 * self.spacing:
                if self.nu.kind == "dlr":
                    raise QTTError(
                        f"{self.nu!r} ends within the bands, so no μ was found; give it "
                        f"and the self-energy w_max={2 * self.width:.3g} or more"
                    )
                bits = math.ceil(math.log2(32 * (self.width / self.spacing + 1)))
                raise QTTError(
                    f"{self.nu!r} ends within the bands, so no μ was found; give it and the "
                    f"self-energy {max(bits, self.nu.size.bit_length())} bits or more"
                )
        return float(brentq(excess, mu, further, xtol=1e-12) if excess(mu) else mu)

    def is_flat(self, filling: float, mu: float) -> bool:
        """Whether the filling stays the same on a side of μ, as no metal's does."""
        distance = max(self.spacing / (2 * math.pi), self.width * max(0.02, 200 * self.tol))

        def moves(side: int) -> bool:
            near = [n for x, n in self.known.items() if 0 < side * (x - mu) <= distance]
            return any(abs(n - filling) > 10 * self.tol for n in near) or (
                abs(self(mu + side * distance) - filling) > 10 * self.tol
            )

        return not (moves(1) and moves(-1))

    def check_box(self, mu: float) -> None:
        if self.is_static:
            return
        if self.nu.kind == "dlr":
            check_spectrum(self.local[mu], self.nu.name)
            return
        box = Box(self.local[mu], self.nu)

        def error(times: float) -> float:
            ratio = 2 * box.energy / (times * box.top)
            return 2 * self.count * _FIFTH_ORDER * min(ratio**5 / (1 + ratio**4), 2.0) / 4

        warn_if_coarse(
            self.nu,
            lambda times: error(times) / self.known[mu],
            max(self.tol, _ALLOWED_BY_A_BOX),
            of="the filling",
            energy=box.energy,
        )


def _on_axis(self_energy: Any, nu: Axis) -> Any:
    """With its frequency under the name of ``nu``."""
    if not hasattr(self_energy, "layout"):
        return self_energy if self_energy is None else check_number("self_energy", self_energy)
    own = [x for x in network("self_energy", self_energy).layout.axes if x.kind in FREQUENCY_KINDS]
    if len(own) > 1:
        raise QTTError(f"self_energy has the frequencies {own}, but may have only one")
    for axis in own:
        require_same_grid(axis, nu)
    return self_energy.rename({axis.name: nu.name for axis in own})


def chemical_potential(
    eps: QTT, nu: Axis, filling: float, self_energy: Any = None, *, tol: float = 1e-6
) -> float:
    """The μ at which G = 1 / (iν + μ − ε − Σ) holds ``filling`` electrons per cell, of both spins.

    Parameters
    ----------
    eps, self_energy
        As in `dyson`.
    nu
        A fermionic Matsubara or DLR axis, which sets β. The sum takes the frequencies that ``tol``
        needs. Only a self-energy on this axis ties it to the box, with a warning if that is short.
    filling, tol
        Between 0 and twice the number of orbitals, and the error allowed in it.

    Returns
    -------
    float
        For the ``mu`` of `dyson`. In a gap it is the μ with as many thermal electrons as holes. A
        warning names the gap if the filling is no whole number of bands, or Σ depends on ν.

    Examples
    --------
    >>> eps = qt.physics.TightBinding.square(dimension=1).dispersion(qt.Axis.momentum("k", 3))
    >>> nu = qt.Axis.matsubara("nu", bits=12, beta=2.0, statistics="fermion")
    >>> round(qt.physics.chemical_potential(eps + 0.5, nu, filling=1.0), 4)
    0.5
    """
    if check_type("nu", nu, Axis).kind != "dlr":
        check_box("nu", Layout.serial(nu), ("fermion",))
    elif nu.statistics != "fermion":
        raise QTTError(f"nu={nu!r} must be fermionic")
    require_hermitian("eps", network("eps", eps))
    self_energy = _on_axis(self_energy, nu)
    filled = _Filling(
        with_orbitals_of(eps, self_energy), nu, self_energy, check_positive("tol", tol)
    )
    if not 0 < check_real("filling", filling) < 2 * filled.count:
        raise QTTError(f"filling={filling!r} must lie between 0 and {2 * filled.count}")
    carriers = min(filling, 2 * filled.count - filling)
    # Sums over known levels are exact, and cost next to nothing.
    filled.tol = min(tol, max(carriers / 1000, 1e-11), tol if filled.levels is None else 1e-9)
    mu = filled.solve(filling, filled.centre)
    filled.check_box(mu)
    if not filled.is_flat(filling, mu):
        return mu
    # Both tails are exponential in μ, so they balance midway between two equal small dopings.
    doping = min(max(300 * filled.tol, 1e-5), 0.03, carriers / 2)
    low, high = (filled.solve(filling + x, mu) for x in (-doping, doping))
    if abs(filled(middle := (low + high) / 2) - filling) > 2 * filled.tol:
        return mu
    if filling % 2 or not filled.is_static:
        warn_accuracy(
            f"filling={filling:g} puts μ in a gap from about {low:.4g} to {high:.4g}, where the "
            f"filling hardly fixes it; μ = {middle:.4g} is the middle",
            (high - low) / 2,
        )
    return middle
