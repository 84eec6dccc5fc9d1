"""Sums over all Matsubara frequencies, and what a function tends to beyond them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import zeta

import qttnet as qt
from qttnet import Axis, QTTError
from qttnet.physics.frequencies import FREQUENCY_KINDS, network
from qttnet.physics.orbitals import orbitals_first
from qttnet.toolkit import check_spectrum, warn_accuracy

_SAMPLED_POINTS, _ORDER = 32, 4
# The relative error of its box from which a sum warns.
_ALLOWED = 2e-3
_ROUNDING = 1e-28


def frequency_of(name: str, f: Any) -> Axis:
    found = [axis for axis in network(name, f).layout.axes if axis.kind in FREQUENCY_KINDS]
    if len(found) != 1:
        raise QTTError(
            f"{name} has the axes {f.layout.axes}, but needs exactly one Matsubara or DLR axis"
        )
    return found[0]


def weighted(f: Any, weights: Any) -> Any:
    """Summed over the one axis of ``weights``."""
    (name,), names = weights.layout.names, f.layout.names
    kept = " ".join(x for x in names if x != name)
    return qt.einsum(f"{' '.join(names)}, {name} -> {kept}", f, weights, cutoff=_ROUNDING)


def _below(axis: Axis, bound: int) -> Any:
    """1 at the indices below ``bound``. The bond says whether the digits so far equal its own."""
    if bound >= axis.size:
        return qt.constant(1.0, axis)
    cores, place = [], axis.size
    for radix in axis.radices:
        place //= radix
        core, digit = np.zeros((2, radix, 2)), bound // place % radix
        core[0, digit, 0] = core[0, :digit, 1] = core[1, :, 1] = 1
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return qt.from_cores(cores, axis)


class Asymptote:
    """f → Σ c_p / (iν)^p on a Matsubara axis, from a few pairs of frequencies ±ν.

    They are taken at the height where the series is most stable: lower down f has its own
    structure, and higher up its errors. ``doubt`` is what that leaves open of a sum, relative to f.
    """

    def __init__(self, f: Any, nu: Axis) -> None:
        self.f, self.nu = f, nu
        half, fermion = nu.size // 2, int(nu.statistics == "fermion")
        last = min(nu.size - 1 - half, half - fermion)
        if last < 3:
            raise QTTError(f"{nu!r} is too short to show how the function ends; give it more bits")
        steps = (last * 0.7 ** np.arange(2 * nu.size.bit_length())).astype(np.int64)
        steps = np.unique(np.r_[last, steps].clip(1, last))[::-1]
        rng, order = np.random.default_rng(0), min(_ORDER, len(steps) - 1)
        points = {
            x.name: rng.integers(x.size, size=(_SAMPLED_POINTS, 1))
            for x in f.layout.axes
            if x.name != nu.name
        }
        pairs = np.stack([half + steps, half - fermion - steps], axis=1)
        values = np.array(f.at(**points, **{nu.name: np.r_[pairs.ravel(), half]}).tolist())
        values = values.reshape(-1, pairs.size + 1)
        windows = [slice(2 * n, 2 * (n + order)) for n in range(len(steps) - order + 1)]
        indices = [pairs.ravel()[x] for x in windows]
        tops = np.array([nu.coordinate(x[0]) for x in indices])
        fits = [
            np.linalg.inv(np.vander(top / (1j * nu.coordinate(x)), increasing=True))
            for top, x in zip(tops, indices)
        ]
        # Coefficients of (top/iν)^p, as [window, line, p].
        found = np.array([values[:, x] @ fit.T for x, fit in zip(windows, fits)])[..., :3]
        scaled = found[1:] * (tops[1:] / tops[:-1])[:, None, None] ** np.arange(found.shape[-1])
        changes = abs(found[:-1] - scaled).max((1, 2)) * tops[:-1]
        best = int(changes.argmin())
        self.indices, self.top, self.fit = indices[best], tops[best], fits[best]
        size = (abs(values[:, :-1] - found[best, :, :1]) * abs(nu.coordinate(pairs.ravel()))).max()
        size = max(size, abs(values).max() * nu.step / math.tau, 1e-300)
        self.doubt = changes[best] / size / 10

    def _combination(self, weights: np.ndarray) -> Any:
        slices = [self.f.slice(**{self.nu.name: int(n)}) for n in self.indices]
        if len(self.f.layout.axes) == 1:
            return sum(complex(w) * x for w, x in zip(weights, slices))
        return qt.combine(list(weights), slices, cutoff=_ROUNDING)

    def coefficient(self, power: int) -> Any:
        """A number, or a function of the other axes."""
        return self._combination(self.fit[power] * self.top**power)

    def total(self) -> Any:
        """The values up to the height of the fit, and the series beyond."""
        nu, (high, low) = self.nu, map(int, self.indices[:2])
        temperature, height = nu.step / math.tau, self.top / nu.step
        weights = self.fit[1] * self.top / 2 - self.fit[0] * (high - low + 1) * temperature
        for power in range(2, len(self.fit), 2):
            beyond = 2 * (-1) ** (power // 2) * zeta(power, height + 1) * height**power
            weights = weights + self.fit[power] * beyond * temperature
        inside = weighted(self.f, _below(nu, high + 1)) - weighted(self.f, _below(nu, low))
        return inside * temperature + self._combination(weights)


def summed(f: Any, nu: Axis) -> Any:
    """`matsubara_sum`, for checked arguments."""
    if nu.kind == "dlr":
        basis, statistics = nu.basis, str(nu.statistics)
        row = basis.from_frequencies(basis.in_time(basis.beta), statistics)
        return weighted(f, qt.from_array(-row if statistics == "fermion" else row, nu, cutoff=0))
    series = Asymptote(f, nu)
    if series.doubt > _ALLOWED:
        warn_accuracy(
            f"the function has not settled into its tail where the Matsubara box of {nu.name} "
            f"ends, so the sum may be off by {series.doubt:.1g} of its size; give {nu.name} more "
            "bits, or use Axis.dlr",
            series.doubt,
        )
    return series.total()


def matsubara_sum(f: Any) -> Any:
    """T Σ f(iν) exp(iν0⁺) over all frequencies, also those beyond the axis.

    A constant in ``f`` adds nothing. A Matsubara box is continued by a series in 1/ν, and an
    `AccuracyWarning` says if it ends too early for that.

    Parameters
    ----------
    f
        A train or a tree with one Matsubara or DLR axis, of either statistics.

    Returns
    -------
    number, QTT or QTTree
        On the other axes.

    Examples
    --------
    >>> nu = qt.Axis.dlr("nu", beta=2.0, w_max=5.0, statistics="fermion")
    >>> round(float(qt.physics.matsubara_sum(qt.physics.poles(nu, 0.0)).real), 6)
    0.5
    """
    nu = frequency_of("f", f)
    check_spectrum(f, nu.name)
    return summed(f, nu)


def density(green: Any) -> Any:
    """The electrons of one spin per cell.

    Parameters
    ----------
    green
        G on a fermionic Matsubara or DLR axis, with any momenta and orbitals.

    Returns
    -------
    float or numpy.ndarray
        With orbitals, the matrix n[a, b] = ⟨c†_b c_a⟩.

    Examples
    --------
    >>> nu = qt.Axis.dlr("nu", beta=2.0, w_max=5.0, statistics="fermion")
    >>> round(qt.physics.density(qt.physics.poles(nu, 0.0)), 6)
    0.5
    """
    nu = frequency_of("green", green)
    green, orbitals = orbitals_first(green)
    momenta = [axis for axis in green.layout.axes if axis.kind == "momentum"]
    if nu.statistics != "fermion" or len(green.layout.axes) != len(orbitals) + len(momenta) + 1:
        raise QTTError(
            f"green has the axes {green.layout.axes}, but needs a fermionic frequency, and beside "
            "it only momenta and two orbital axes; matsubara_sum takes any"
        )
    if momenta:
        green = green.sum(*(x.name for x in momenta)) / math.prod(float(x.size) for x in momenta)
    total = matsubara_sum(green)
    return np.asarray(total) if orbitals else float(total.real)
