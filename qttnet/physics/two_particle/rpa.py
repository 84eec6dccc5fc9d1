"""The random-phase approximation χ_abcd = χ₀_abcd + Σ χ₀_abef U_fehg χ_ghcd."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import qttnet as qt
from qttnet import QTT, QTTError
from qttnet.physics.frequencies import in_order, network
from qttnet.physics.orbitals import orbitals_first, tensors_at
from qttnet.toolkit import check_positive

_STARTS, _MAX_STEPS, _ALL_ENTRIES = 48, 40, 2**22


def _coupling(interaction: Any, count: int) -> np.ndarray:
    """U_fehg as a matrix over the pairs (e, f) and (g, h)."""
    tensor = np.asarray(interaction)
    if (
        tensor.dtype.kind not in "iufc"
        or tensor.shape not in ((), (count,) * 4)
        or not np.isfinite(tensor).all()
    ):
        raise QTTError(
            f"interaction has the shape {tensor.shape}, but must be a finite number, or an array "
            f"of the shape {(count,) * 4}"
        )
    if not tensor.ndim:
        number, tensor = tensor, np.zeros((count,) * 4, np.result_type(tensor, float))
        np.fill_diagonal(tensor, number)
    return tensor.transpose(1, 0, 3, 2).reshape(count**2, -1)


def static_part(chi: Any) -> Any:
    return chi.slice(**{x.name: x.size // 2 for x in chi.layout.axes if x.kind == "matsubara"})


def place_of(layout: Any, point: dict[str, Any]) -> str:
    return (
        ", ".join(f"{name}={layout[name].coordinate(i):.4g}" for name, i in point.items()) or "ω=0"
    )


def _stoner_factor(
    static: Any, orbitals: tuple[str, ...], coupling: np.ndarray
) -> tuple[float, dict]:
    """The largest eigenvalue of χ₀ U, and its indices. A large zone is searched uphill."""

    def leading(tensors: np.ndarray) -> np.ndarray:
        return np.linalg.eigvals(tensors.reshape(-1, *coupling.shape) @ coupling).real.max(1)

    if not hasattr(static, "layout"):
        return float(leading(np.array(static))[0]), {}
    axes = static.layout.axes[len(orbitals) :]
    names, sizes = [x.name for x in axes], np.array([x.size for x in axes], np.int64)
    if static.layout.size <= _ALL_ENTRIES:
        factors = leading(static.to_array().reshape(coupling.size, -1).T)
        return float(factors.max()), dict(zip(names, np.unravel_index(factors.argmax(), sizes)))
    drawn, top = qt.sample(static, _STARTS), qt.argmax(static)
    points = np.array([np.append(drawn[name], top[name]) for name in names])
    strides = [
        np.outer(unit, 2 ** np.arange(int(size).bit_length() - 1))
        for unit, size in zip(np.eye(len(names), dtype=int), sizes)
    ]
    moves = np.hstack([0 * points[:, :1], *strides, *(-x for x in strides)])
    for step in range(_MAX_STEPS):
        factors = leading(tensors_at(static, orbitals, dict(zip(names, points))))
        best = points[:, factors.argmax()]
        if step and factors.argmax() == 0:
            break
        points = (best[:, None] + moves) % sizes[:, None]
    return float(factors.max()), dict(zip(names, best))


def rpa(chi0: QTT, interaction: ArrayLike, tol: float = 1e-6) -> QTT:
    """χ = (1 − χ₀ U)⁻¹ χ₀ at each momentum and frequency.

    Past the instability, a `QTTError` names the momentum and the critical strength.

    Parameters
    ----------
    chi0
        The `bubble`, with four orbital axes or with none.
    interaction
        A number, which acts within each orbital, or U[a, b, c, d], as from `kanamori`. A
        repulsion is positive for spin and negative for charge.
    tol
        The largest error, relative to the largest value.

    Returns
    -------
    QTT
        On the layout of ``chi0``.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=12, beta=2.0, statistics="fermion")
    >>> chi0 = qt.physics.bubble(qt.physics.poles(nu, 0.0))
    >>> round(float(qt.physics.rpa(chi0, 1.0)(w=0.0).real), 4)
    1.0
    """
    listed, tol = network("chi0", chi0).layout.axes, check_positive("tol", tol)
    chi0, orbitals = orbitals_first(chi0, 4)
    layout = chi0.layout
    if any(
        axis.kind == "discrete" or axis.statistics == "fermion"
        for axis in layout.axes[len(orbitals) :]
    ):
        raise QTTError(
            f"chi0 has the axes {layout.axes}, but needs four orbital axes or none, momenta, and ω"
        )
    coupling = _coupling(interaction, layout.shape[0] if orbitals else 1)
    factor, point = _stoner_factor(static_part(chi0), orbitals, coupling)
    if factor >= 1:
        critical = (
            f"{1 / factor:.5g} times this one"
            if np.ndim(interaction)
            else f"{coupling[0, 0] / factor:.5g}"
        )
        raise QTTError(
            f"the RPA is past its instability at {place_of(layout, point)}: the critical "
            f"interaction is {critical}"
        )

    def ladder(tensors: np.ndarray) -> np.ndarray:
        bare = tensors.reshape(-1, *coupling.shape)
        return np.linalg.solve(np.eye(len(coupling)) - bare @ coupling, bare).reshape(tensors.shape)

    if not orbitals:
        return qt.map(lambda bare: bare / (1 - coupling[0, 0] * bare), chi0, tol=tol, guess=chi0)
    return in_order(qt.map(ladder, chi0, components=orbitals, tol=tol, guess=chi0), listed)
