"""Green's functions that are sums of poles."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.models.separable import sum_of_products
from qttnet.toolkit import check_accuracy, lone_axis, warn_accuracy


def _thermal(axis: Axis, energies: np.ndarray) -> np.ndarray:
    """1 ± exp(−βε), for a pole that decays from its own end."""
    exponent = -abs(energies) * (axis.beta or 0.0)
    if axis.statistics == "fermion":
        return 1 + np.exp(exponent)
    return np.expm1(exponent) * np.where(energies < 0, 1, -1)


def _factors(axis: Axis, energies: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Each pole is a product over bits. It decays from its own end, so no factor exceeds 1."""
    decay, rising = abs(energies), energies < 0
    denominator = _thermal(axis, energies)
    amplitudes = (
        -weights / denominator * np.exp(-decay * axis.step * (rising & (not axis.endpoint)))
    )
    factors, place = [], axis.size
    for radix in axis.radices:
        place, values = place // radix, np.arange(radix)
        distances = np.where(rising[:, None], values[::-1], values) * (place * axis.step)
        factors.append(np.exp(-decay[:, None] * distances))
    return [factors[0] * amplitudes[:, None], *factors[1:]]


def _on_basis(axis: Axis, energies: np.ndarray, weights: np.ndarray) -> QTT:
    basis, points = axis.basis, axis.coordinate(np.arange(axis.size))[:, None]
    if (reach := abs(energies[weights != 0]).max(initial=0)) > basis.w_max:
        warn_accuracy(
            f"a pole lies beyond the w_max={basis.w_max:g} of {axis.name}; give it w_max={reach:g} "
            "or more",
            1 - basis.w_max / reach,
        )
    if axis.kind == "dlr":
        return qt.from_array(1 / (1j * points - energies) @ weights, axis, cutoff=0)
    decay, rising = abs(energies), energies < 0
    kernel = np.exp(-decay * np.where(rising, basis.beta - points, points))
    return qt.from_array(kernel @ (-weights / _thermal(axis, energies)), axis, cutoff=0)


def _checked(energies: ArrayLike, weights: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    levels, residues = np.atleast_1d(energies), np.atleast_1d(weights)
    if (
        levels.ndim != 1
        or not levels.size
        or levels.dtype.kind not in "iuf"
        or not np.isfinite(levels).all()
    ):
        raise QTTError(f"energies={energies!r} must be one or more finite real numbers")
    if residues.dtype.kind not in "iufc" or not np.isfinite(residues).all():
        raise QTTError(f"weights={weights!r} must be finite numbers")
    if np.ndim(weights) and residues.shape != levels.shape:
        raise QTTError(f"weights has shape {residues.shape}, but there are {len(levels)} energies")
    return levels.astype(float), residues * np.ones(len(levels))


def poles(
    axis: Axis,
    energies: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """G(iν) = Σ w / (iν − ε) on a Matsubara axis, or on an imaginary-time axis its transform

        G(τ) = −Σ w exp(−ετ) / (1 ± exp(−βε)),   + for fermions and − for bosons.

    Parameters
    ----------
    axis
        A Matsubara or an imaginary-time axis, or a DLR axis of either.
    energies, weights
        The ε and the w of each pole. One weight may stand for all.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    QTT
        G on ``axis``.

    Examples
    --------
    >>> tau = qt.Axis.imaginary_time("tau", bits=30, beta=100.0, statistics="fermion")
    >>> round(float(qt.physics.poles(tau, [-1.0, 2.0], [0.25, 0.75]).at(tau=0)), 6)
    -0.75
    """
    check_accuracy(cutoff, tol, max_bond)
    axis = lone_axis("axis", axis)
    accuracy: Any = {"cutoff": cutoff, "tol": tol, "max_bond": max_bond}
    levels, residues = _checked(energies, weights)
    if axis.kind not in ("imaginary_time", "matsubara", "dlr", "dlr_time"):
        raise QTTError(
            f"axis={axis!r} must be an imaginary-time or a Matsubara axis, or a DLR axis"
        )
    if axis.statistics == "boson" and not levels.all():
        raise QTTError("energies holds 0, where a bosonic Green's function diverges")
    if axis.kind in ("dlr", "dlr_time"):
        return _on_basis(axis, levels, residues)
    if axis.kind == "imaginary_time":
        return sum_of_products(_factors(axis, levels, residues), Layout.serial(axis), **accuracy)

    def green(nu: np.ndarray) -> np.ndarray:
        return (1 / (1j * nu[:, None] - levels)) @ residues

    learned = qt.from_function(green, axis, tol=1e-14, pivots=[axis.size // 2])
    return qt.compress(learned, **accuracy)
