"""Quantics.jl's changes to which indices a site holds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import qttnet as qt
from qttnet.io.indices import Index, axis_name, indices_of
from qttnet.itensor.sites import (
    Sites,
    Workspace,
    checked_sites,
    findallsites_by_tag,
    target_sites,
)
from qttnet.support.errors import QTTError
from qttnet.trains.qtt import QTT, require_train


def rearrange_siteinds(state: QTT, sites: Sequence[Sites | Index]) -> QTT:
    """The same function, with its indices in another order or grouped otherwise.

    Parameters
    ----------
    state, sites
        A state, and the list of indices for each new site.

    Returns
    -------
    QTT
        The indices of a site are fused, and can be parted again.

    Examples
    --------
    >>> it = qt.itensor
    >>> x, y = it.Index(2, "Qubit,x=1"), it.Index(2, "Qubit,y=1")
    >>> it.rearrange_siteinds(it.MPS([1, 2, 3, 4], [x, y]), [[y, x]]).layout.dims
    (4,)
    """
    layout = require_train("state", state).layout
    digits = [digit for site in layout.sites for digit in site]
    known = {
        frozenset(index._tag_list) if index.tags else index: site
        for source in (qt.Layout(layout.axes, digits), layout)
        for index, site in zip(indices_of(source), source.sites)
    }
    known |= dict(zip(indices_of(layout), layout.sites))

    def digits_of(index: Index) -> Sequence:
        return known.get(index) or known.get(frozenset(index._tag_list)) or index._numbered

    groups = [checked_sites([x] if isinstance(x, Index) else x) for x in sites]
    wanted = [tuple(digit for index in group for digit in digits_of(index)) for group in groups]
    if not all(wanted) or sorted(digit for site in wanted for digit in site) != sorted(digits):
        raise QTTError(
            f"sites must hold each index of the state once: {[x.tags for x in indices_of(layout)]}"
        )
    return state.relayout(qt.Layout(layout.axes, wanted))


def _of_operator(op: qt.QTTOperator, tag: str) -> QTT:
    if op.layout != op.input_layout:
        raise QTTError("extractdiagonal needs an operator whose rows and columns share their sites")
    sites = indices_of(op.layout)
    if len(findallsites_by_tag(sites, tag)) != len(sites):
        raise QTTError(
            f"tag={tag!r} must be on every site of an operator, since a state has no primed "
            "indices; for the diagonal in all axes use op.diagonal()"
        )
    return QTT._of([np.einsum("assb->asb", core).copy() for core in op._cores()], op.layout)


def extractdiagonal(state: QTT | qt.QTTOperator, tag: str) -> QTT:
    """g(x) = f(x, x′ = x), where x′ is an operator's row, or has tags such as ``x'=1``.

    Parameters
    ----------
    state, tag
        f, as a state or an operator, and the tag of x.

    Returns
    -------
    QTT
        Without the sites of x′.

    Examples
    --------
    >>> it = qt.itensor
    >>> f = it.MPS([1, 2, 3, 4], [it.Index(2, "x=1"), it.Index(2, "x'=1")])
    >>> it.extractdiagonal(f, "x").to_array().round(9)
    array([1., 4.])
    """
    if isinstance(state, qt.QTTOperator):
        return _of_operator(state, tag)
    layout = require_train("state", state).layout
    state = state.relayout(qt.Layout(layout.axes, [d for site in layout.sites for d in site]))
    own, primed = target_sites(state, tag), target_sites(state, f"{axis_name(tag)}'")
    space = Workspace.of_lattices(x=own, y=primed)
    f = space.enter(state)
    labels = ["x" if name == "y" else name for name in f.layout.names]
    diagonal = qt.einsum(f"{' '.join(labels)} -> {' '.join(dict.fromkeys(labels))}", f)
    kept = [site for site in checked_sites(state) if site not in primed]
    return space.leave(diagonal.relayout(space.layout(kept)))
