"""The step function θ(t − t′), and the running sums that are made of it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.function import Function, require_function
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.grid import require_same_grid
from qttnet.grids.layout import Layout, as_layout
from qttnet.grids.radices import good_sizes
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    Truncation,
    truncation_of,
)
from qttnet.support.errors import QTTError, check_real
from qttnet.support.memory import require_memory
from qttnet.trains.matching import broadcast
from qttnet.trains.qtt import QTT
from qttnet.transforms import lehmann


def _comparison(axis: Axis, at_zero: float) -> Cores:
    """Cores (left, (i, j), right) of θ(i − j). The bond says "equal so far" or "i is greater"."""
    if axis._nodes and sorted(axis._nodes[0]) != list(axis._nodes[0]):
        raise QTTError(f"the points of {axis!r} must ascend to be compared")
    require_memory(
        64 * max(axis.radices) ** 2, f"comparing the points of {axis!r}", good_sizes(axis.size)
    )
    cores = []
    for radix in axis.radices:
        core = np.zeros((2, radix, radix, 2))
        core[0, :, :, 0], core[0, :, :, 1], core[1, :, :, 1] = np.eye(radix), np.tri(radix, k=-1), 1
        cores.append(core.reshape(2, -1, 2))
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1] @ np.array([[at_zero], [1]])
    return cores


def heaviside(
    layout: Layout, first: str | None = None, second: str | None = None, at_zero: float = 1.0
) -> QTT:
    """θ(first − second) on a layout, ``at_zero`` where the two are equal.

    The names may be left out if the layout has just two axes.

    Parameters
    ----------
    layout
        A layout in which the two axes are the same grid.
    first, second
        Their names.
    at_zero
        The value on the diagonal.

    Returns
    -------
    QTT
        Exact.

    Examples
    --------
    >>> t, s = qt.Axis.lattice("t", 1), qt.Axis.lattice("s", 1)
    >>> qt.heaviside(qt.Layout.fused(t, s), at_zero=0.5).to_array()
    array([[0.5, 0. ],
           [1. , 0.5]])
    """
    layout = as_layout(layout)
    names: Any = layout.names if first is None and second is None else (first, second)
    if len(set(names)) != 2:
        raise QTTError(f"first and second must name two of the axes {layout.names}")
    later, earlier = (layout[name] for name in names)
    require_same_grid(later, earlier)
    pair = Layout([later, earlier], zip(later._digits, earlier._digits))
    theta = QTT._of(_comparison(later, check_real("at_zero", at_zero)), pair)
    return QTT._of(broadcast(theta, layout, POINTWISE), layout)


def running_sum_operator(axis: Axis, at_zero: float) -> Chain:
    sites = [(("row", digit), ("column", digit)) for digit in axis._digits]
    return Chain(
        _comparison(axis, at_zero),
        sites,
        {x: radix for site, radix in zip(sites, axis.radices) for x in site},
    )


def _trapezoid_operator(axis: Axis) -> Chain:
    """In one piece, since the half of the first point may cancel most of the running sum."""
    op = running_sum_operator(axis, 0.5)
    first = [np.tile(np.eye(1, radix), radix).reshape(1, -1, 1) for radix in axis.radices]
    return op.with_cores(exact.summed([op.cores, exact.scaled(first, -0.5)]))


def _applied(f: Any, truncation: Truncation, axis: Axis, op: Chain) -> Any:
    return network_algebra(f.layout).apply_chain(
        op, [axis.name], f, f.layout.axes, Options(truncation)
    )


def cumsum(
    f: Function,
    name: str,
    *,
    inclusive: bool = True,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """g[i] = Σ f[j] over j ≤ i along one axis, or over j < i if not ``inclusive``.

    Parameters
    ----------
    f
        A function of any kind.
    name, inclusive
        The axis, and whether each sum includes its own point.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as f
        On the layout of f.

    Examples
    --------
    >>> f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", bits=2))
    >>> qt.cumsum(f, "r").to_array().round(9)
    array([ 1.,  3.,  6., 10.])
    """
    axis = require_function("f", f).layout[name]
    work = partial(_applied, axis=axis, op=running_sum_operator(axis, float(inclusive)))
    return algebra_of(f).along(f, [name], work, truncation_of(cutoff, tol, max_bond))


def cumulative_integral(
    f: Function,
    name: str,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """The integral from the start of an axis up to each point, by the trapezoid rule.

    Parameters
    ----------
    f
        A function of any kind.
    name
        The axis.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as f
        On the layout of f.

    Examples
    --------
    >>> x = qt.coordinate(qt.Axis.interval("x", bits=30))
    >>> round(float(qt.cumulative_integral(x, "x")(x=0.5)), 9)
    0.125
    """
    axis = require_function("f", f).layout[name]
    if axis.kind == "dlr_time":
        return lehmann.integrated(f, axis, truncation_of(cutoff, tol, max_bond))
    if axis.kind == "dlr":
        raise QTTError(f"{axis!r} holds only some frequencies; give it bits with qt.resample")
    if axis._nodes:
        raise QTTError(
            f"{axis!r} has no steps for the trapezoid rule; use cumsum on f times weights"
        )
    work = partial(_applied, axis=axis, op=_trapezoid_operator(axis))
    return algebra_of(f).along(f, [name], work, truncation_of(cutoff, tol, max_bond)) * axis.step
