"""The random-phase approximation χ_abcd = χ₀_abcd + Σ χ₀_abef U_fehg χ_ghcd."""

from __future__ import annotations

from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import in_order, network
from qttnet.physics.one_particle.whole_zones import as_array, compressed, fits
from qttnet.physics.orbitals import coupling as as_coupling
from qttnet.physics.orbitals import interaction_tensor, ladder, orbitals_first, tensors_at
from qttnet.toolkit import check_positive, check_spectrum, require_same_grid

_STARTS, _MAX_STEPS, _ALL_ENTRIES = 48, 40, 2**22


def static_part(chi: Any) -> Any:
    zeros = {x.name: x.index(0.0) for x in chi.layout.axes if x.kind == "dlr"}
    zeros |= {x.name: x.size // 2 for x in chi.layout.axes if x.kind == "matsubara"}
    return chi.slice(**zeros)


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


def _checked_function(interaction: Any, chi0: Any, orbitals: tuple[str, ...]) -> Any:
    """V on some of the axes of ``chi0``, with all its orbitals."""
    interaction, legs = orbitals_first(network("interaction", interaction), 4)
    interaction = interaction.rename(dict(zip(legs, orbitals)))
    if (legs and not orbitals) or not {*interaction.layout.names} <= {*chi0.layout.names}:
        raise QTTError(
            f"interaction has the axes {interaction.layout.names}, but may have only those of "
            f"chi0, {chi0.layout.names}"
        )
    for axis in interaction.layout.axes:
        require_same_grid(axis, chi0.layout[axis.name])
    if orbitals and not legs:
        if any(name in interaction.layout for name in orbitals):
            raise QTTError(f"interaction needs all of the orbital axes {orbitals}, or none")
        within = interaction_tensor("interaction", 1.0, chi0.layout.shape[0])
        return interaction * qt.from_array(within, Layout.serial(*chi0.layout.axes[:4]))
    return interaction


def _static_product(chi0: Any, interaction: Any, orbitals: tuple[str, ...], tol: float) -> Any:
    """χ₀ V at ω = 0, with the indices of χ₀."""
    bare, coupled = static_part(chi0), static_part(interaction)
    if not orbitals:
        return bare * coupled
    rest, (a, b, c, d) = " ".join(bare.layout.names[4:]), orbitals
    e, f = (f"{'_'.join(bare.layout.names)}_{x}" for x in "ef")
    labels = " ".join(dict(zip(orbitals, (f, e, d, c))).get(x, x) for x in coupled.layout.names)
    equation = f"{a} {b} {e} {f} {rest}, {labels} -> {a} {b} {c} {d} {rest}"
    return qt.einsum(equation, bare, coupled, cutoff=(tol / 100) ** 2)


def _solved(chi0: Any, interaction: Any, orbitals: tuple[str, ...], tol: float) -> Any:
    layout, is_function = chi0.layout, hasattr(interaction, "layout")
    on_basis = any(axis.kind == "dlr" for axis in layout.axes)
    if (on_basis or (is_function and orbitals)) and fits(layout.axes, chi0):
        names = [*layout.names[len(orbitals) :], *orbitals]
        bare = as_array(chi0, names)
        coupled = as_array(interaction, names) if is_function else interaction
        if orbitals:
            return compressed(ladder(bare, coupled), names, layout, tol)
        coupled = coupled if is_function else coupled.item()
        return compressed(bare / (1 - coupled * bare), names, layout, tol)
    if not orbitals and is_function:
        return qt.map(lambda bare, v: bare / (1 - v * bare), chi0, interaction, tol=tol, guess=chi0)
    if not orbitals:
        return qt.map(lambda x: x / (1 - interaction.item() * x), chi0, tol=tol, guess=chi0)
    if not is_function:
        return qt.map(
            lambda bare: ladder(bare, interaction), chi0, components=orbitals, tol=tol, guess=chi0
        )
    # `map` takes the components of one function, so χ₀ and V are stacked at the same size.
    which = Axis.discrete("_".join(layout.names), 2)
    scale = float(qt.max_abs(interaction) or 1.0) / float(qt.max_abs(chi0) or 1.0)
    stacked = chi0 * qt.delta(which, 0) + interaction * qt.delta(which, 1) / scale

    def both(x: np.ndarray) -> np.ndarray:
        return np.stack([ladder(x[:, 0], scale * x[:, 1])] * 2, axis=1)

    found = qt.map(both, stacked, components=(which.name, *orbitals), tol=tol)
    return in_order(found.slice(**{which.name: 0}), layout.axes).relayout(layout)


def rpa(chi0: QTT, interaction: Any, tol: float = 1e-6) -> QTT:
    """χ = (1 − χ₀ U)⁻¹ χ₀ at each momentum and frequency.

    Past the instability, a `QTTError` names the momentum and the critical strength.

    Parameters
    ----------
    chi0
        The `bubble`, with four orbital axes or with none.
    interaction
        A number, which acts within each orbital, or U[a, b, c, d], as from `kanamori`. A
        repulsion is positive for spin and negative for charge. Or a function of the momenta of
        ``chi0``, with or without its orbital axes.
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
    count = layout.shape[0] if orbitals else 1
    is_number = not hasattr(interaction, "layout") and not np.ndim(interaction)
    if hasattr(interaction, "layout"):
        interaction = _checked_function(interaction, chi0, orbitals)
        static, coupling = _static_product(chi0, interaction, orbitals, tol), np.eye(count**2)
    else:
        interaction = interaction_tensor("interaction", interaction, count)
        static, coupling = static_part(chi0), as_coupling(interaction)
    factor, point = _stoner_factor(static, orbitals, coupling)
    if factor >= 1:
        critical = (
            f"{1 / factor:.5g} times this one"
            if not is_number
            else f"{coupling[0, 0] / factor:.5g}"
        )
        raise QTTError(
            f"the RPA is past its instability at {place_of(layout, point)}: the critical "
            f"interaction is {critical}, since the Stoner factor is {factor:.5g}"
        )
    chi = in_order(_solved(chi0, interaction, orbitals, tol), listed)
    for axis in layout.axes:
        check_spectrum(chi, axis.name)
    return chi
