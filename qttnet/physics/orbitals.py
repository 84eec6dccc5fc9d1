"""Orbital axes, and the tensors of a local interaction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import in_order
from qttnet.toolkit import check_choice, check_integer, check_real, orbital_names

_TESTED_POINTS, _HERMITIAN = 64, 1e-3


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
    values = tensors_at(f, orbitals, points | low)
    mirrored = tensors_at(f, orbitals, points | {x: n - 1 for x, n in low.items()})
    adjoint = mirrored.swapaxes(1, 2).conj() if orbitals else mirrored.conj()
    if (gap := abs(values - adjoint).max()) > _HERMITIAN * abs(values).max():
        raise QTTError(
            f"{name} differs from its adjoint by {gap:.2g}, so the Hamiltonian is not Hermitian; "
            "each hopping t(r) needs the partner t(−r) = t(r)†"
        )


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
