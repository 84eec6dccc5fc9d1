"""Quantics.jl's transforms, constructors and products."""

from __future__ import annotations

from typing import Any

import qttnet as qt
from qttnet.grids.axis import Axis
from qttnet.io.indices import Index
from qttnet.itensor.mps import limits, method_of
from qttnet.itensor.sites import Sites, Workspace, checked_sites, layout_for, target_sites
from qttnet.support.errors import QTTError, check_real
from qttnet.trains.qtt import QTT


def Fermionic() -> str:
    """The statistics "fermion".

    Returns
    -------
    str
        For `to_wn`, `to_tau` and `poletomps`.

    Examples
    --------
    >>> qt.itensor.Fermionic()
    'fermion'
    """
    return "fermion"


def Bosonic() -> str:
    """The statistics "boson".

    Returns
    -------
    str
        For `to_wn`, `to_tau` and `poletomps`.

    Examples
    --------
    >>> qt.itensor.Bosonic()
    'boson'
    """
    return "boson"


def checked_limits(
    cutoff: float | None, maxdim: int | None, alg: str, cutoff_MPO: float
) -> dict[str, Any]:
    """The operators here are accurate to rounding, and choose how they are applied."""
    method_of(alg)
    check_real("cutoff_MPO", cutoff_MPO)
    return limits(cutoff, maxdim)


def count_bits(sites: Sites) -> int:
    if any(site.dim != 2 for site in checked_sites(sites)):
        raise QTTError("sites must all have dimension 2")
    return len(sites)


def destination_of(source: Sites, sitesdst: Sites | None) -> Sites:
    if sitesdst is not None and count_bits(sitesdst) != len(source):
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
    alg: str = "auto",
    cutoff_MPO: float = 0.0,
) -> QTT:
    """Y(y) = N^(−1/2) Σ X(x) exp(sign 2πi (y + y₀)(x + x₀) / N), with the bits left reversed.

    Parameters
    ----------
    state, sign, originsrc, origindst
        X, the sign, x₀ and y₀.
    tag, sitessrc, sitesdst
        The sites to transform, by tag or as a list, and those of the result.
    cutoff, maxdim
        ITensor's truncation.
    alg, cutoff_MPO
        Accepted as in Julia. The operator is always accurate to rounding.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.fouriertransform(f, tag="x").to_array().real.round(9) + 0
    array([ 5., -1., -1., -1.])
    """
    source = target_sites(state, tag, sitessrc)
    space, target = Workspace.of_lattices(x=source), destination_of(source, sitesdst)
    origins = {"x": (originsrc, origindst)}
    return space.leave(
        qt.fourier(
            space.enter(state),
            {"x": "y"},
            sign,
            "ortho",
            origins=origins,
            **checked_limits(cutoff, maxdim, alg, cutoff_MPO),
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
    alg: str = "auto",
    cutoff_MPO: float = 0.0,
) -> QTT:
    """G(iν) from G(τ), by the plain sum.

    Parameters
    ----------
    statistics, gtau, beta
        The statistics, G(τ) and β.
    tag, sitessrc, sitesdst
        The sites to transform, by tag or as a list, and those of the result.
    cutoff, maxdim
        ITensor's truncation.
    alg, cutoff_MPO
        Accepted as in Julia. The operator is always accurate to rounding.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.to_wn(it.Bosonic(), f, 4.0, tag="x").to_array().real.round(9) + 0
    array([-2., -2., 10., -2.])
    """
    source = target_sites(gtau, tag, sitessrc)
    space = Workspace({Axis.imaginary_time("x", len(source), beta, statistics): source})
    target = destination_of(source, sitesdst)
    return space.leave(
        qt.to_matsubara(
            space.enter(gtau), {"x": "y"}, **checked_limits(cutoff, maxdim, alg, cutoff_MPO)
        ),
        y=target,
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
    alg: str = "auto",
    cutoff_MPO: float = 0.0,
) -> QTT:
    """G(τ) from G(iν), by the plain sum.

    Parameters
    ----------
    statistics, giv, beta
        The statistics, G(iν) and β.
    tag, sitessrc, sitesdst
        The sites to transform, by tag or as a list, and those of the result.
    cutoff, maxdim
        ITensor's truncation.
    alg, cutoff_MPO
        Accepted as in Julia. The operator is always accurate to rounding.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> round(float(it.to_tau(it.Bosonic(), f, 1.0, tag="x").at(x=0).real))
    10
    """
    source = target_sites(giv, tag, sitessrc)
    space = Workspace({Axis.matsubara("x", len(source), beta, statistics): source})
    target = destination_of(source, sitesdst)
    return space.leave(
        qt.to_imaginary_time(
            space.enter(giv), {"x": "y"}, **checked_limits(cutoff, maxdim, alg, cutoff_MPO)
        ),
        y=target,
    )


def poletomps(*arguments: Any) -> QTT:
    """G(τ) of one pole, from ``([statistics,] sites, beta, omega)``. Fermionic by default.

    Parameters
    ----------
    *arguments
        As listed above.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> it.poletomps(sites, 1.0, 0.0).to_array().real.round(9) + 0
    array([-0.5, -0.5, -0.5, -0.5])
    """
    if len(arguments) not in (3, 4):
        raise QTTError("poletomps takes (sites, beta, omega), or (statistics, sites, beta, omega)")
    statistics: Any = arguments[0] if len(arguments) == 4 else "fermion"
    sites, beta, omega = arguments[-3:]
    green = qt.physics.poles(Axis.imaginary_time("x", count_bits(sites), beta, statistics), [omega])
    return QTT._of(green._cores(), layout_for(sites))


def expqtt(sites: Sites, a: complex) -> QTT:
    """exp(a x) on [0, 1).

    Parameters
    ----------
    sites, a
        The bits of x from the most significant, and the rate.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> it.expqtt(sites, np.log(16)).to_array().real.round(9) + 0
    array([1., 2., 4., 8.])
    """
    return QTT._of(
        qt.exponential(a, Axis.interval("x", count_bits(sites)))._cores(), layout_for(sites)
    )


def _product_sites(a: QTT, b: QTT, tag_shared: str, tag_col: str) -> list[Index]:
    """As in Julia: the sites of a, with each summed one replaced by the column of its scale."""
    first, second = checked_sites(a), checked_sites(b)
    shared = target_sites(a, tag_shared) if tag_shared else []
    columns = [x for x in target_sites(b, tag_col) if x not in first] if tag_col else []
    successors = dict(zip(shared, columns))
    order = [successors.get(site, site) for site in first]
    for before, site in zip([None, *second], second):
        if site not in order and site not in shared:
            order.insert(order.index(successors.get(before, before)) + 1 if before else 0, site)
    return [site for site in order if site not in shared]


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
    """A matrix product over ``tag_shared``, and point by point on all other shared sites.

    Parameters
    ----------
    a, b
        Two states.
    tag_row, tag_shared, tag_col
        The tags of the rows, the sum and the columns.
    alg
        As in `apply`.
    cutoff, maxdim
        ITensor's truncation.

    Returns
    -------
    QTT
        With each column's bit in the place of the summed one.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.automul(f, f).to_array().real.round(9) + 0
    array([ 1.,  4.,  9., 16.])
    """
    for state, tag in ((a, tag_row), (b, tag_col), (a, tag_shared), (b, tag_shared)):
        if tag:
            target_sites(state, tag)
    space = Workspace.of_lattices(**({"shared": target_sites(a, tag_shared)} if tag_shared else {}))
    order = _product_sites(a, b, tag_shared, tag_col)
    a, b = space.enter(a), space.enter(b)
    if tag_shared and "shared" not in b.layout:
        raise QTTError(f"a and b must have the same indices tagged {tag_shared!r}")
    kept = [name for name in space.axes if name != "shared"]
    equation = f"{' '.join(a.layout.names)}, {' '.join(b.layout.names)} -> {' '.join(kept)}"
    product = qt.einsum(equation, a, b, method=method_of(alg), **limits(cutoff, maxdim))
    return (
        space.leave(product.relayout(space.layout(order), **limits(cutoff, maxdim)))
        if kept
        else product
    )
