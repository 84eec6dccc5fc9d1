"""ITensorMPS.jl's sites, and the states that are built on them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import qttnet as qt
from qttnet.io.indices import Index, indices_of
from qttnet.itensor.mps import limits
from qttnet.itensor.site_types import DIMENSIONS, local_state
from qttnet.itensor.sites import Sites, checked_sites, layout_for
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.qtt import QTT


def element_type(arguments: tuple) -> tuple[np.dtype, tuple]:
    """Julia's optional first argument, as float64 or complex128, and the other arguments."""
    if arguments and isinstance(arguments[0], type | np.dtype):
        check_choice("the element type's kind", np.dtype(arguments[0]).kind, ("f", "c"))
        return np.result_type(arguments[0], float), arguments[1:]
    return np.dtype(float), arguments


def one_per_site(names: Any, sites: Sites) -> list:
    """From one name, a list, or a function of the position."""
    if callable(names):
        return [names(n) for n in range(len(sites))]
    if isinstance(names, str | int):
        return [names] * len(sites)
    if not hasattr(names, "__len__") or len(names) != len(sites):
        raise QTTError(f"{names!r} must be one name, or one for each of the {len(sites)} sites")
    return list(names)


def _product_state(*arguments: Any) -> QTT:
    dtype, arguments = element_type(arguments)
    if len(arguments) != 2:
        raise QTTError("MPS takes (array, sites), or ([dtype,] sites, states)")
    sites = checked_sites(arguments[0])
    vectors = list(map(local_state, one_per_site(arguments[1], sites), sites))
    dtype = np.result_type(dtype, *{vector.dtype for vector in vectors})
    return QTT._of([x.astype(dtype)[None, :, None] for x in vectors], layout_for(sites))


def siteinds(kind: Any, length: int | None = None, **conserved: bool) -> list[Index]:
    """The site indices of a state, or ``length`` new ones of a type such as "Qubit", or a size.

    Parameters
    ----------
    kind, length
        A state, or a site type or size and a number of sites.
    **conserved
        Julia's ``conserve_qns`` and its like, which must be false.

    Returns
    -------
    list of Index
        In the order of the chain.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.siteinds(f) == sites
    True
    """
    for name, value in conserved.items():
        if not name.startswith("conserve_"):
            raise TypeError(f"siteinds() got an unexpected keyword argument {name!r}")
        if value:
            raise QTTError(f"quantum numbers are not supported: leave out {name}={value!r}")
    if isinstance(kind, QTT | qt.QTTOperator):
        return indices_of(kind.layout if isinstance(kind, QTT) else kind.input_layout)
    if isinstance(kind, str):
        check_choice("site type", kind, DIMENSIONS)
    dim, tag = (DIMENSIONS[kind], f"{kind},") if isinstance(kind, str) else (kind, "")
    return [Index(dim, f"{tag}Site,n={n + 1}") for n in range(check_integer("length", length, 1))]


def MPS(
    array: Any,
    sites: Any,
    states: Any = None,
    *,
    cutoff: float | None = None,
    maxdim: int | None = None,
) -> QTT:
    """From an array with one dimension per site, or a flat one whose last site runs fastest.

    ``MPS([dtype,] sites, states)`` is a product state.

    Parameters
    ----------
    array, sites
        The values, and the index of each site.
    states
        A name such as "Up", a list of names, numbers from 1 or vectors, or a function of the
        position.
    cutoff, maxdim
        ITensor's truncation.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.linkdims(f)
    [2]
    """
    if states is not None:
        return _product_state(array, sites, states)
    if isinstance(array, list | tuple) and array and isinstance(array[0], Index):
        return _product_state(array, sites)
    sites, array = checked_sites(sites), np.asarray(array)
    dims = tuple(site.dim for site in sites)
    if array.shape not in (dims, (math.prod(dims),)):
        raise QTTError(f"array has shape {array.shape}, but the sites need {dims} or a flat array")
    by_site = qt.Layout.serial(*(qt.Axis.discrete(f"s{n}", dim) for n, dim in enumerate(dims)))
    return QTT._of(
        qt.from_array(array.reshape(dims), by_site, **limits(cutoff, maxdim))._cores(),
        layout_for(sites),
    )
