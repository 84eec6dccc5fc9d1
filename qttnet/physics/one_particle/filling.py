"""The chemical potential for a given filling."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import polygamma

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.frequencies import check_box, network
from qttnet.physics.one_particle.dyson import dyson
from qttnet.physics.orbitals import orbital_names, require_hermitian
from qttnet.support.errors import QTTError, check_positive, check_real, check_type


def occupation(local: Any) -> float:
    """½ + T Σ Re G(iν) of a function of one frequency. Beyond the box, Re G falls as 1/ν²."""
    (nu,) = local.layout.axes
    half = nu.size // 2
    beyond = (
        local.at(**{nu.name: [0, nu.size - 1]}).sum() * (half - 0.5) ** 2 * polygamma(1, half + 0.5)
    )
    return float(0.5 + (local.sum() + beyond).real / nu.beta)


def chemical_potential(
    eps: QTT, nu: Axis, filling: float, self_energy: Any = None, *, tol: float = 1e-6
) -> float:
    """The μ at which G = 1 / (iν + μ − ε − Σ) holds ``filling`` electrons per cell, of both spins.

    Parameters
    ----------
    eps, self_energy
        As in `dyson`.
    nu
        A fermionic Matsubara axis, which sets β. It must reach well beyond the bands.
    filling, tol
        Between 0 and twice the number of orbitals, and the error allowed in it.

    Returns
    -------
    float
        For the ``mu`` of `dyson`.

    Examples
    --------
    >>> eps = qt.physics.TightBinding.square(dimension=1).dispersion(qt.Axis.momentum("k", 3))
    >>> nu = qt.Axis.matsubara("nu", bits=12, beta=2.0, statistics="fermion")
    >>> round(qt.physics.chemical_potential(eps + 0.5, nu, filling=1.0), 4)
    0.5
    """
    check_box("nu", Layout.serial(check_type("nu", nu, Axis)), ("fermion",))
    require_hermitian("eps", network("eps", eps))
    orbitals, tol = orbital_names(eps.layout), check_positive("tol", tol)
    count = eps.layout.shape[0] if orbitals else 1
    if not 0 < check_real("filling", filling) < 2 * count:
        raise QTTError(f"filling={filling!r} must lie between 0 and {2 * count}")

    def mean_trace(f: Any, kept: str = "") -> Any:
        labels = ["orbital" if name in orbitals else name for name in f.layout.names]
        points = f.layout.size // count**2 // (nu.size if kept else 1)
        return qt.einsum(f"{' '.join(labels)} -> {kept}", f) / (points * count)

    @cache
    def excess(mu: float) -> float:
        green = dyson(eps, nu, self_energy, mu, rtol=tol).value
        found = 2 * count * occupation(mean_trace(green, nu.name)) - filling
        return 0.0 if abs(found) < tol else found

    mu, step = float(np.real(mean_trace(eps))), max(2 / nu.beta, qt.max_abs(eps) / 50)  # type: ignore[operator]
    while excess(mu) and excess(mu) * excess(further := mu - np.sign(excess(mu)) * step) > 0:
        mu, step = further, 2 * step
        if step > nu.stop:
            raise QTTError(f"{nu!r} ends within the bands, so no μ was found; give it more bits")
    return float(brentq(excess, mu, further, xtol=1e-12) if excess(mu) else mu)
