"""Quantics.jl's functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import qttnet as qt
from qttnet.grids.axis import Axis
from qttnet.itensor.mps import limits, method_of
from qttnet.itensor.sites import Sites, Workspace, checked_sites, layout_for, target_sites
from qttnet.support.errors import QTTError, check_choice, check_real
from qttnet.trains.qtt import QTT
from qttnet.transforms.ordering import running_sum_operator


def Fermionic() -> str:
    """The statistics "fermion"."""
    return "fermion"


def Bosonic() -> str:
    """The statistics "boson"."""
    return "boson"


def _boundary(bc: int) -> str:
    check_choice("bc", bc, (1, -1))
    return "periodic" if bc == 1 else "antiperiodic"


def _bits(sites: Sites) -> int:
    if any(site.dim != 2 for site in checked_sites(sites)):
        raise QTTError("sites must all have dimension 2")
    return len(sites)


def _destination(source: Sites, sitesdst: Sites | None) -> Sites:
    if sitesdst is not None and _bits(sitesdst) != len(source):
        raise QTTError(f"sitesdst has {len(sitesdst)} sites, but {len(source)} are transformed")
    return source if sitesdst is None else sitesdst


def fouriertransform(
    state: QTT,
    *,
    sign: int = 1,
    tag: str = "",
    sitessrc: Sites | None = None,
    sitesdst: Sites | None = None,
    originsrc: float = 0.0,
    origindst: float = 0.0,
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """Y(y) = N^(−1/2) Σ X(x) exp(sign 2πi (y + y₀)(x + x₀) / N), with the bits left reversed."""
    source = target_sites(state, tag, sitessrc)
    space, target = Workspace.of_lattices(x=source), _destination(source, sitesdst)
    origins = {"x": (originsrc, origindst)}
    return space.leave(
        qt.fourier(
            space.enter(state), {"x": "y"}, sign, "ortho", origins=origins, **limits(cutoff, maxdim)
        ),
        y=target,
    )


def to_wn(
    statistics: str,
    gtau: QTT,
    beta: float,
    *,
    tag: str = "",
    sitessrc: Sites | None = None,
    sitesdst: Sites | None = None,
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """G(iν) from G(τ), by the plain sum."""
    source = target_sites(gtau, tag, sitessrc)
    space = Workspace({Axis.imaginary_time("x", len(source), beta, statistics): source})
    target = _destination(source, sitesdst)
    return space.leave(
        qt.to_matsubara(space.enter(gtau), {"x": "y"}, **limits(cutoff, maxdim)), y=target
    )


def to_tau(
    statistics: str,
    giv: QTT,
    beta: float,
    *,
    tag: str = "",
    sitessrc: Sites | None = None,
    sitesdst: Sites | None = None,
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """G(τ) from G(iν), by the plain sum."""
    source = target_sites(giv, tag, sitessrc)
    space = Workspace({Axis.matsubara("x", len(source), beta, statistics): source})
    target = _destination(source, sitesdst)
    return space.leave(
        qt.to_imaginary_time(space.enter(giv), {"x": "y"}, **limits(cutoff, maxdim)), y=target
    )


def poletomps(*arguments: Any) -> QTT:
    """G(τ) of one pole, from ``([statistics,] sites, beta, omega)``. Fermionic by default."""
    if len(arguments) not in (3, 4):
        raise QTTError("poletomps takes (sites, beta, omega), or (statistics, sites, beta, omega)")
    statistics: Any = arguments[0] if len(arguments) == 4 else "fermion"
    sites, beta, omega = arguments[-3:]
    green = qt.physics.poles(Axis.imaginary_time("x", _bits(sites), beta, statistics), [omega])
    return QTT._of(green._cores(), layout_for(sites))


def expqtt(sites: Sites, a: complex) -> QTT:
    """exp(a x) on [0, 1)."""
    return QTT._of(qt.exponential(a, Axis.interval("x", _bits(sites)))._cores(), layout_for(sites))


def automul(
    a: QTT,
    b: QTT,
    *,
    tag_row: str = "",
    tag_shared: str = "",
    tag_col: str = "",
    alg: str = "auto",
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """A matrix product over ``tag_shared``, and point by point on all other shared sites."""
    for state, tag in ((a, tag_row), (b, tag_col), (a, tag_shared), (b, tag_shared)):
        if tag:
            target_sites(state, tag)
    space = Workspace.of_lattices(**({"shared": target_sites(a, tag_shared)} if tag_shared else {}))
    a, b = space.enter(a), space.enter(b)
    if tag_shared and "shared" not in b.layout:
        raise QTTError(f"a and b must have the same indices tagged {tag_shared!r}")
    kept = [name for name in space.axes if name != "shared"]
    equation = f"{' '.join(a.layout.names)}, {' '.join(b.layout.names)} -> {' '.join(kept)}"
    product = qt.einsum(equation, a, b, method=method_of(alg), **limits(cutoff, maxdim))
    return space.leave(product) if kept else product


def shiftaxis(
    state: QTT,
    shift: int,
    *,
    tag: str = "x",
    bc: int = 1,
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """g(x + shift), where each turn around the axis gives a factor ``bc``."""
    space = Workspace.of_lattices(x=target_sites(state, tag))
    return space.leave(
        qt.shift(space.enter(state), {"x": shift}, _boundary(bc), **limits(cutoff, maxdim)), state
    )


def reverseaxis(
    state: QTT,
    *,
    tag: str = "x",
    bc: int = 1,
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """g(N − x), with g(N) = bc g(0)."""
    space = Workspace.of_lattices(x=target_sites(state, tag))
    return space.leave(
        qt.reverse(space.enter(state), "x", _boundary(bc), **limits(cutoff, maxdim)), state
    )


def phase_rotation(
    state: QTT, theta: float, *, tag: str = "", targetsites: Sites | None = None
) -> QTT:
    """exp(i θ x) g(x), for the integer x."""
    sites = target_sites(state, tag, targetsites)
    space = Workspace.of_lattices(x=sites)
    return space.leave(
        space.enter(state) * qt.exponential(1j * check_real("theta", theta), space.axes["x"]), state
    )


def affinetransform(
    state: QTT,
    tags: Sequence[str],
    coefficients: Sequence[Mapping[str, int]],
    *shift_and_bc: Sequence[int],
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """f(x, y) = g(a x + b y + s₁, c x + d y + s₂), from ``(g, tags, coefficients, [shift,] bc)``.

    ``coefficients`` has one dict per argument of g, such as ``{"x": 1, "y": -1}``.
    """
    if len(shift_and_bc) not in (1, 2) or not all(set(row) <= set(tags) for row in coefficients):
        raise QTTError(
            "affinetransform takes (g, tags, coefficients, [shift,] bc), "
            "with coefficients named by tags"
        )
    shift, bc = (None, *shift_and_bc)[-2:]
    space = Workspace.of_lattices(
        **{f"x{n}": target_sites(state, tag) for n, tag in enumerate(tags)}
    )
    matrix = [[row.get(tag, 0) for tag in tags] for row in coefficients]
    boundaries = [_boundary(sign) for sign in bc or ()]
    return space.leave(
        qt.affine(space.enter(state), matrix, shift, boundaries, **limits(cutoff, maxdim)), state
    )


def asdiagonal(
    state: QTT,
    newsites: Sites,
    *,
    which_new: str = "right",
    tag: str = "",
    targetsites: Sites | None = None,
) -> QTT:
    """g(x) δ(x, x′), with each bit of x′ on a new site beside that of x."""
    check_choice("which_new", which_new, ("left", "right"))
    source = target_sites(state, tag, targetsites)
    twins = dict(zip(source, _destination(source, newsites)))
    step = 1 if which_new == "right" else -1
    sites = [
        s
        for site in checked_sites(state)
        for s in ([site, twins[site]][::step] if site in twins else [site])
    ]
    space = Workspace.of_lattices(x=source, y=newsites)
    layout = space.layout(checked_sites(sites))
    delta = qt.heaviside(layout, "x", "y") * qt.heaviside(layout, "y", "x")
    return space.leave(delta * space.enter(state))


def cumsum(sites: Sites, *, includeown: bool = False) -> qt.QTTOperator:
    """The operator y_i = Σ x_j over j < i, or with ``includeown`` over j ≤ i."""
    cores = running_sum_operator(Axis.lattice("x", _bits(sites)), float(includeown)).cores
    return qt.QTTOperator._of(cores, layout := layout_for(sites), layout)
