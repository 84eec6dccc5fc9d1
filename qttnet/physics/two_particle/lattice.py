"""The Bethe-Salpeter equation of a lattice with a local vertex, for the three-leg function λ:

X(ν, q, ω) = (1/N) Σ_k G(k, ν) G(k + q, ν + ω)
λ(ν, q, ω) = 1 + T Σ_s Γ(ν, s, ω) X(s, q, ω) λ(s, q, ω)
χ(q, ω) = −T Σ_ν X(ν, q, ω) λ(ν, q, ω)
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError, Solution
from qttnet.physics.frequencies import (
    ALLOWED_IN_LADDERS,
    check_vertex_box,
    in_order,
    refuse_dlr,
    vertex_order,
)
from qttnet.physics.one_particle.diagrams import split_axes
from qttnet.physics.orbitals import orbitals_first, unit_matrix
from qttnet.physics.two_particle.rpa import place_of, static_part
from qttnet.toolkit import (
    Box,
    check_positive,
    check_type,
    warn_if_coarse,
    without_accuracy_warnings,
)

# The errors of X add up over the frequencies, and the ladder magnifies them.
_BUBBLE_SHARE = 1 / 10


def _pair_bubble(
    green: QTT, momenta: list[Axis], box: Layout, orbitals: tuple[str, ...], tol: float
) -> QTT:
    """X_abcd(ν, q, ω), as the transform of G_da(−r, ν) G_bc(r, ν + ω)."""
    names, cutoff = (
        [axis.name for axis in momenta],
        (_BUBBLE_SHARE * tol) ** 2 / box["nu"].size ** 0.5,
    )

    def line(sign: int, argument: str, frequencies: Layout, indices: str) -> QTT:
        f = qt.fourier(green, names, sign, "mean", cutoff=cutoff) if names else green
        rest = [x for x in f.layout.axes if x.name != "nu"]
        sites = [x for site in f.layout.sites if (x := [d for d in site if d.name != "nu"])]
        layout = Layout([*rest, *frequencies.axes], [*frequencies.sites, *sites])
        f = qt.substitute(f, {"nu": argument}, layout=layout, cutoff=cutoff)
        return f.rename(dict(zip(orbitals, indices)))

    product = qt.multiply(
        line(1, "nu + w", box, "bc"), line(-1, "nu", box.without("w"), "da"), cutoff=cutoff
    )
    return qt.fourier(product, names, -1, cutoff=cutoff) if names else product


def _checked(gamma: QTT, green: QTT) -> tuple[QTT, QTT, list[Axis], tuple[str, ...]]:
    """Both under the names of the formulas, and green's momenta and orbitals."""
    green, orbitals = orbitals_first(check_type("green", green, QTT))
    refuse_dlr("green", green.layout.axes)
    momenta, nu = split_axes("green", green.layout.without(*orbitals))
    gamma, indices = orbitals_first(check_type("gamma", gamma, QTT), 4)
    if [gamma.layout[x].size for x in indices] != [green.layout[x].size for x in orbitals * 2]:
        raise QTTError(
            f"gamma has the axes {gamma.layout.axes} and green {green.layout.axes}, but they need "
            "four and two orbital axes of one size, or none"
        )
    frequencies = vertex_order(gamma.layout.axes[len(indices) :])
    beta = check_vertex_box("gamma", Layout.serial(*frequencies))
    if not math.isclose(beta, nu.beta, rel_tol=1e-12):  # type: ignore[arg-type]
        raise QTTError(
            f"gamma is at beta={beta:g} and green at beta={nu.beta:g}, but they need the same"
        )
    if frequencies[0].size != frequencies[1].size:
        raise QTTError(f"gamma needs as many points on {frequencies[0]!r} as on {frequencies[1]!r}")
    names = dict(zip((x.name for x in frequencies), ("nu", "nup", "w"))) | dict(
        zip(indices, "abcd")
    )
    gamma = in_order(gamma, [*gamma.layout.axes[: len(indices)], *frequencies]).rename(names)
    return gamma, green.rename({nu.name: "nu"}), momenta, orbitals


def _require_stable(chi: Any, orbitals: tuple[str, ...], tol: float) -> None:
    static = static_part(chi)
    if orbitals:
        rest = " ".join(static.layout.names[4:])
        static = qt.einsum(f"a b b a {rest} -> {rest}", static)
    point, peak = {}, qt.max_abs(chi)
    if isinstance(static, QTT):
        static = static.at(**(point := qt.argmax(peak - static.real)))
    if static.real < -100 * tol * peak:
        raise QTTError(
            f"the ladder is past an instability: the static χ is {static.real:.3g} at "
            f"{place_of(chi.layout, point)}; weaken the vertex or raise the temperature"
        )


def _check_box(green: QTT, legs: QTT, chi: QTT, tol: float) -> None:
    """Beyond the shorter of the two boxes, X falls as 1/ν², between two legs λ that stay."""
    box, inner = Box(green, green.layout["nu"]).above_its_errors(), legs.layout["nu"]
    axis = min(inner, box.axis, key=lambda x: x.size)
    edge = static_part(legs.slice(nu=inner.size // 2 + (axis.size - 1) // 2))
    leg = qt.max_abs(edge) if isinstance(edge, QTT) else abs(edge)
    factor = float(box.weight * leg) ** 2 / (qt.max_abs(chi) or 1.0)
    warn_if_coarse(
        axis,
        lambda times: factor * box.beyond(times * axis.size * axis.step / 2),
        max(tol, ALLOWED_IN_LADDERS),
        of="χ",
        energy=box.energy,
        remedy=", in both gamma and green",
    )


def lattice_susceptibility(
    gamma: QTT, green: QTT, tol: float = 1e-5, *, max_iterations: int = 100
) -> Solution:
    """χ(q, ω) of the ladder with a local vertex, for all q and ω at once.

    A constant Γ = −U gives the `rpa`. The sums stop at the box of ``gamma``, which leaves an error
    of about β / (π² 2^bits). An `AccuracyWarning` names the bits needed if that is above 1% of χ.

    Parameters
    ----------
    gamma
        The irreducible Γ(ν, ν′, ω) of one channel. Four orbital axes count as `rpa`'s U.
    green
        G(k, iν) at the same β, with two orbital axes if Γ has four.
    tol, max_iterations
        The largest error relative to the largest value, and a limit on the steps.

    Returns
    -------
    Solution
        Its value is χ on (a, b, c, d,) the momenta of ``green``, and ``w``.

    Examples
    --------
    >>> box = qt.physics.HubbardAtom(U=0.0, beta=1.0).layout(bits=10)
    >>> eps = qt.constant(0.0, qt.Axis.momentum("k", bits=2))
    >>> green = qt.physics.dyson(eps, box["nu"]).value
    >>> chi = qt.physics.lattice_susceptibility(qt.constant(-2.0, box), green, tol=1e-4).value
    >>> round(float(chi(k=0.0, w=0.0).real), 2)
    0.5
    """
    gamma, green, momenta, orbitals = _checked(gamma, green)
    tol, box = check_positive("tol", tol), gamma.layout.without("nup", *"abcd"[: 2 * len(orbitals)])
    q = " ".join(axis.name for axis in momenta)

    def equation(text: str) -> str:
        """Words of four letters are orbital indices, which one orbital does without."""
        words = [
            " ".join(x) * bool(orbitals) if len(x) == 4 else x
            for x in text.replace(",", " ,").split()
        ]
        return " ".join(q if word == "q" else word for word in words)

    with without_accuracy_warnings():
        pair = _pair_bubble(green, momenta, box, orbitals, tol) / box["nu"].beta  # type: ignore[operator]
    axes = [*(pair.layout[x] for x in "abcd" if orbitals), *momenta, *box.axes]
    pair = in_order(pair, axes)
    one = qt.constant(1.0, pair.layout)
    if orbitals:
        one = one * unit_matrix(axes[0], axes[2]) * unit_matrix(axes[1], axes[3])
    ladder = equation("bahg nu s w, ghij q s w, ijcd q s w -> abcd q nu w")

    def rung(legs: QTT, tol: float) -> QTT:
        return qt.einsum(ladder, gamma, pair, legs, plus=one, guess=legs, tol=tol)

    found = qt.fixed_point(rung, one, tol, max_iterations, mixing=1, memory=12, tol=tol / 2)
    chi = -qt.einsum(equation("abef q s w, efcd q s w -> abcd q w"), pair, found.value, tol=tol / 2)
    _require_stable(chi, orbitals, tol)
    _check_box(green, found.value, chi, tol)
    return replace(found, value=chi)
