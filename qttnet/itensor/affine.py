"""Quantics.jl's changes of argument, and its other exact operations on digits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import qttnet as qt
from qttnet.grids.axis import Axis
from qttnet.itensor.quantics import checked_limits, count_bits, destination_of
from qttnet.itensor.sites import Sites, Workspace, checked_sites, layout_for, target_sites
from qttnet.support.errors import QTTError, check_choice, check_real
from qttnet.trains.qtt import QTT
from qttnet.transforms.ordering import running_sum_operator


def _boundary(bc: int) -> str:
    check_choice("bc", bc, (1, -1))
    return "periodic" if bc == 1 else "antiperiodic"


def shiftaxis(
    state: QTT,
    shift: int,
    *,
    tag: str = "x",
    bc: int = 1,
    cutoff: float | None = None,
    maxdim: int | None = None,
    alg: str = "auto",
    cutoff_MPO: float = 0.0,
) -> QTT:
    """g(x + shift), where each turn around the axis gives a factor ``bc``.

    Parameters
    ----------
    state, shift
        g, and a number of steps.
    tag, bc
        The axis, and +1 or −1 for its boundary.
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
    >>> it.shiftaxis(f, 1, bc=-1).to_array().real.round(9) + 0
    array([ 2.,  3.,  4., -1.])
    """
    space = Workspace.of_lattices(x=target_sites(state, tag))
    return space.leave(
        qt.shift(
            space.enter(state),
            {"x": shift},
            _boundary(bc),
            **checked_limits(cutoff, maxdim, alg, cutoff_MPO),
        ),
        state,
    )


def reverseaxis(
    state: QTT,
    *,
    tag: str = "x",
    bc: int = 1,
    cutoff: float | None = None,
    maxdim: int | None = None,
    alg: str = "auto",
    cutoff_MPO: float = 0.0,
) -> QTT:
    """g(N − x), with g(N) = bc g(0).

    Parameters
    ----------
    state
        The function g.
    tag, bc
        The axis, and +1 or −1 for its boundary.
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
    >>> it.reverseaxis(f).to_array().real.round(9) + 0
    array([1., 4., 3., 2.])
    """
    space = Workspace.of_lattices(x=target_sites(state, tag))
    return space.leave(
        qt.reverse(
            space.enter(state),
            "x",
            _boundary(bc),
            **checked_limits(cutoff, maxdim, alg, cutoff_MPO),
        ),
        state,
    )


def phase_rotation(
    state: QTT, theta: float, *, tag: str = "", targetsites: Sites | None = None
) -> QTT:
    """exp(i θ x) g(x), for the integer x.

    Parameters
    ----------
    state, theta
        g, and the angle per step.
    tag, targetsites
        The sites of x, by tag or as a list.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.phase_rotation(f, np.pi, tag="x").to_array().real.round(9) + 0
    array([ 1., -2.,  3., -4.])
    """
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
    alg: str = "auto",
    cutoff_MPO: float = 0.0,
) -> QTT:
    """f(x, y) = g(a x + b y + s₁, c x + d y + s₂), from ``(g, tags, coefficients, [shift,] bc)``.

    ``coefficients`` has one dict per argument of g, such as ``{"x": 1, "y": -1}``.

    Parameters
    ----------
    state, tags, coefficients, *shift_and_bc
        As listed above.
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
    >>> it.affinetransform(f, ["x"], [{"x": -1}], [3], [1]).to_array().real.round(9) + 0
    array([4., 3., 2., 1.])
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
        qt.affine(
            space.enter(state),
            matrix,
            shift,
            boundaries,
            **checked_limits(cutoff, maxdim, alg, cutoff_MPO),
        ),
        state,
    )


def asdiagonal(
    state: QTT,
    newsites: Sites,
    *,
    which_new: str = "right",
    tag: str = "",
    targetsites: Sites | None = None,
) -> QTT:
    """g(x) δ(x, x′), with each bit of x′ on a new site beside that of x.

    Parameters
    ----------
    state, newsites, which_new
        g, the sites of x′, and "left" or "right" for their side.
    tag, targetsites
        The sites of x, by tag or as a list.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.asdiagonal(f, [it.Index(2, f"y={n}") for n in (1, 2)], tag="x").layout.shape
    (4, 4)
    """
    check_choice("which_new", which_new, ("left", "right"))
    source = target_sites(state, tag, targetsites)
    twins = dict(zip(source, destination_of(source, newsites)))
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
    """The operator y_i = Σ x_j over j < i, or with ``includeown`` over j ≤ i.

    Parameters
    ----------
    sites, includeown
        The bits from the most significant, and whether j = i counts.

    Returns
    -------
    QTTOperator
        Exact, with bond 2.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> it.maxlinkdim(it.cumsum(sites))
    2
    """
    cores = running_sum_operator(Axis.lattice("x", count_bits(sites)), float(includeown)).cores
    return qt.QTTOperator._of(cores, layout := layout_for(sites), layout)
