"""Orbital axes, and the algebra of interactions on plain arrays.

Arrays have their orbitals last, and any leading dimensions broadcast. An interaction V_abcd is
indexed as `kanamori`'s tensors are: it couples c†_b c_a to c†_d c_c.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import in_order
from qttnet.toolkit import check_choice, check_integer, check_real, orbital_names

_TESTED_POINTS, _TESTED_LINES, _HERMITIAN = 64, 8, 1e-3


def orbitals_first(f: Any, count: int = 2) -> tuple[Any, tuple[str, ...]]:
    """The same function with its orbital axes listed first, and their names."""
    orbitals = orbital_names(f.layout, count)
    others = [axis for axis in f.layout.axes if axis.name not in orbitals]
    return in_order(f, [*(f.layout[name] for name in orbitals), *others]), orbitals


def unit_matrix(row: Axis, column: Axis) -> QTT:
    return qt.from_array(np.eye(row.size), Layout.serial(row, column))


def tensors_at(f: Any, orbitals: Sequence[str], points: dict[str, np.ndarray]) -> np.ndarray:
    """The values as an array (point, orbital …)."""
    shape = [f.layout[name].size for name in orbitals]
    at = {name: np.reshape(x, (-1, *[1] * len(shape))) for name, x in points.items()}
    return np.reshape(f.at(**at, **dict(zip(orbitals, np.indices(shape)))).tolist(), (-1, *shape))


def require_hermitian(name: str, f: Any) -> None:
    """H(k) = H(k)†, or on a Matsubara axis G(k, −iν) = G(k, iν)†, at some random points."""
    orbitals, rng = orbital_names(f.layout), np.random.default_rng(0)
    axes = [axis for axis in f.layout.axes if axis.name not in orbitals]
    points = {x.name: rng.integers(x.size, size=_TESTED_POINTS) for x in axes}
    low = {x.name: np.full(_TESTED_POINTS, x.size // 2) for x in axes if x.kind == "matsubara"}
    if nu := next((x for x in axes if x.kind == "dlr"), None):
        every = {name: x[:_TESTED_LINES].repeat(nu.size) for name, x in points.items()}
        every[nu.name] = np.tile(np.arange(nu.size), _TESTED_LINES)
        lines = tensors_at(f, orbitals, every)
        lowest = nu.basis.in_frequency(np.array([1, -1]) * np.pi / nu.basis.beta, "fermion")
        reader = nu.basis.from_frequencies(lowest, "fermion")
        lines = lines.reshape(_TESTED_LINES, nu.size, *lines.shape[1:])
        values, mirrored = np.tensordot(reader, lines, (1, 1))
    else:
        values = tensors_at(f, orbitals, points | low)
        mirrored = tensors_at(f, orbitals, points | {x: n - 1 for x, n in low.items()})
    adjoint = mirrored.swapaxes(1, 2).conj() if orbitals else mirrored.conj()
    if (gap := abs(values - adjoint).max()) > _HERMITIAN * abs(values).max():
        raise QTTError(
            f"{name} differs from its adjoint by {gap:.2g}, so the Hamiltonian is not Hermitian; "
            "each hopping t(r) needs the partner t(−r) = t(r)†"
        )


def interaction_tensor(name: str, interaction: Any, count: int) -> np.ndarray:
    """U_abcd. A number stands for U_aaaa."""
    try:
        tensor = np.asarray(interaction)
    except ValueError:
        tensor = np.array([None])
    if (
        tensor.dtype.kind not in "iufc"
        or tensor.shape not in ((), (count,) * 4)
        or not np.isfinite(tensor).all()
    ):
        raise QTTError(
            f"{name} has the shape {tensor.shape}, but must be a finite number, or an array "
            f"of the shape {(count,) * 4}"
        )
    if not tensor.ndim:
        number, tensor = tensor, np.zeros((count,) * 4, np.result_type(tensor, float))
        np.fill_diagonal(tensor, number)
    return tensor * 1.0


def spin_and_charge(U: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The two tensors, from a number or from a pair of `kanamori`'s arrays."""
    if isinstance(U, list | tuple) or np.ndim(U) == 5:
        if len(U) == 2 and all(np.ndim(x) == 4 for x in U):
            return interaction_tensor("U[0]", U[0], count), interaction_tensor("U[1]", U[1], count)
    elif not np.ndim(U):
        spin = interaction_tensor("U", check_real("U", U), count)
        return spin, -spin
    raise QTTError(
        'U must be a number, or the pair (kanamori(…, channel="spin"), '
        'kanamori(…, channel="charge"))'
    )


def as_matrices(tensors: np.ndarray) -> np.ndarray:
    """χ_abcd over the pairs (a, b) and (c, d)."""
    return tensors.reshape(*tensors.shape[:-4], tensors.shape[-1] ** 2, -1)


def coupling(interaction: np.ndarray) -> np.ndarray:
    """U_fehg as a matrix over the pairs (e, f) and (g, h), which stands between two χ."""
    return as_matrices(np.einsum("...fehg->...efgh", interaction))


def stoner_factors(chi0: np.ndarray, interaction: np.ndarray) -> np.ndarray:
    """The largest eigenvalue of χ₀ U at each point."""
    return np.linalg.eigvals(as_matrices(chi0) @ coupling(interaction)).real.max(-1)


def ladder(chi0: np.ndarray, interaction: np.ndarray) -> np.ndarray:
    """The RPA, χ = (1 − χ₀ U)⁻¹ χ₀."""
    if chi0.shape[-1] == 1:
        return chi0 / (1 - chi0 * interaction)
    bare = as_matrices(chi0)
    matrices = np.eye(bare.shape[-1]) - bare @ coupling(interaction)
    return np.linalg.solve(matrices, bare).reshape(chi0.shape)


def between(interaction: np.ndarray, chi: np.ndarray) -> np.ndarray:
    """U χ U for a local U, indexed as an interaction."""
    return np.einsum("abfe,...efgh,hgcd->...abcd", interaction, chi, interaction, optimize=True)


def exchanged(
    chi0: np.ndarray, spin: np.ndarray, charge: np.ndarray, ladders: bool = True
) -> np.ndarray:
    """FLEX's V = (3/2) U_s (χ_s − χ₀/2) U_s + (1/2) U_c (χ_c − χ₀/2) U_c, or its second order.

    Both ladders hold the whole second order, so each gives up half of its first term.
    """
    parts = [
        weight * between(U, ladder(chi0, U) - chi0 / 2 if ladders else chi0 / 2)
        for weight, U in ((1.5, spin), (0.5, charge))
    ]
    return parts[0] + parts[1]


def exchange(interaction: np.ndarray, green: np.ndarray) -> np.ndarray:
    """Σ_ab = Σ V_cabd G_cd, at each point of real space and imaginary time."""
    return np.einsum("...cabd,...cd->...ab", interaction, green)


def hartree_fock(density: np.ndarray, spin: np.ndarray, charge: np.ndarray) -> np.ndarray:
    """The first-order Σ_ab of a paramagnet, from n[a, b] = ⟨c†_b c_a⟩ of one spin."""
    return exchange(1.5 * spin + 0.5 * charge, density)


def kanamori(
    orbitals: int,
    U: float,
    J: float = 0.0,
    channel: str = "spin",
    *,
    Up: float | None = None,
    Jp: float | None = None,
) -> np.ndarray:
    """Kanamori's interaction as the tensor U[a, b, c, d] that `rpa` takes.

    (U_aaaa, U_abba, U_aabb, U_abab) is (U, U′, J, J′) for spin, and −(U, 2J − U′, 2U′ − J, J′)
    for charge.

    Parameters
    ----------
    orbitals, U, J
        The number of orbitals, the repulsion within one, and Hund's exchange.
    channel
        "spin" or "charge".
    Up, Jp
        The repulsion U′ between orbitals, by default U − 2J, and the pair hopping J′, by default J.

    Returns
    -------
    numpy.ndarray
        With four orbital indices.

    Examples
    --------
    >>> float(qt.physics.kanamori(3, U=1.5, J=0.25)[0, 1, 1, 0])
    1.0
    """
    check_choice("channel", channel, ("spin", "charge"))
    a, b = np.indices((check_integer("orbitals", orbitals, 1),) * 2)
    U, J = check_real("U", U), check_real("J", J)
    Up, Jp = (
        check_real("Up", U - 2 * J if Up is None else Up),
        check_real("Jp", J if Jp is None else Jp),
    )
    values = (Up, J, Jp, U) if channel == "spin" else (Up - 2 * J, J - 2 * Up, -Jp, -U)
    tensor = np.zeros((orbitals,) * 4)
    tensor[a, b, b, a], tensor[a, a, b, b], tensor[a, b, a, b], tensor[a, a, a, a] = values
    return tensor
