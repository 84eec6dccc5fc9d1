"""Trains and trees from numbers, arrays and tensors. The layout says which of the two."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np

from qttnet.functions.algebra import network_algebra
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import (
    truncation_of,
)
from qttnet.support.errors import QTTError, check_number
from qttnet.trains.constructors import require_finite
from qttnet.trains.qtt import QTT
from qttnet.verbs.keywords import ArrayKeywords

if TYPE_CHECKING:
    from qttnet.trees.layout import TreeLayout
    from qttnet.trees.qttree import QTTree


@overload
def constant(value: complex, layout: Layout | Axis) -> QTT: ...
@overload
def constant(value: complex, layout: TreeLayout) -> QTTree: ...
def constant(value: complex, layout: Any) -> Any:
    """f(x) = value.

    Parameters
    ----------
    value
        A finite number.
    layout
        A `Layout`, a lone `Axis`, or a `TreeLayout`.

    Returns
    -------
    QTT or QTTree
        With bond 1.

    Examples
    --------
    >>> float(qt.constant(2.0, qt.Axis.interval("x", bits=40)).integrate())
    2.0
    """
    return network_algebra(layout).constant(check_number("value", value), layout)


@overload
def from_array(array: Any, layout: Layout | Axis, **keywords: Unpack[ArrayKeywords]) -> QTT: ...
@overload
def from_array(array: Any, layout: TreeLayout, **keywords: Unpack[ArrayKeywords]) -> QTTree: ...
def from_array(
    array: Any,
    layout: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    pad: str | None = None,
) -> Any:
    """f[i, j, …] = array[i, j, …], compressed by singular value decompositions.

    Parameters
    ----------
    array
        A NumPy array, memory map, h5py dataset or torch tensor, with one dimension per axis of
        ``layout``. It is never changed. The dimensions of an xarray match by name.
    layout
        A `Layout`, a lone `Axis`, or a `TreeLayout`.
    cutoff, tol, max_bond
        As in `compress`.
    pad
        "zero" or "edge" fills a smaller array out to the grid: on both sides of a Matsubara
        axis, so that entry ``len // 2`` is n = 0, and at the end of any other.

    Returns
    -------
    QTT or QTTree
        The compressed function.

    Examples
    --------
    >>> x = qt.Axis.interval("x", bits=10)
    >>> qt.from_array(np.cos(40 * x.coordinate(np.arange(x.size))), x).max_bond()
    2
    """
    truncation = truncation_of(cutoff, tol, max_bond)
    return network_algebra(layout).from_array(array, layout, truncation, pad)


@overload
def from_cores(cores: Iterable[Any], layout: Layout | Axis) -> QTT: ...
@overload
def from_cores(cores: Iterable[Any], layout: TreeLayout) -> QTTree: ...
def from_cores(cores: Iterable[Any], layout: Any) -> Any:
    """``f(s₁, …, s_L) = cores[0][:, s₁] ⋯ cores[−1][:, s_L]``: the inverse of ``f.cores()``.

    Parameters
    ----------
    cores
        One array of shape (left, site, right) per site, or on a tree (children …, site, parent).
        They are copied, and nothing is truncated.
    layout
        A `Layout`, a lone `Axis`, or a `TreeLayout`.

    Returns
    -------
    QTT or QTTree
        The function of these tensors.

    Examples
    --------
    >>> parity = qt.from_cores([[[[1.0], [-1.0]]]] * 2, qt.Axis.lattice("r", bits=2))
    >>> parity.to_array()
    array([ 1., -1., -1.,  1.])
    """
    try:
        arrays = [core if hasattr(core, "detach") else np.asarray(core) for core in cores]
    except (TypeError, ValueError):
        arrays = []
    if not arrays or any(backend.is_numpy(x) and x.dtype.kind not in "biufc" for x in arrays):
        raise QTTError("cores must be a list with one array of numbers per site")
    arrays = backend.common_type([backend.floating(array) * 1 for array in arrays])
    f = network_algebra(layout).from_cores(arrays, layout)
    require_finite("cores", arrays)
    return f
