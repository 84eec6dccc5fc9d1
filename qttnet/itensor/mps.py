"""ITensorMPS.jl's functions."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np

import qttnet as qt
from qttnet.io.indices import Index, indices_of
from qttnet.itensor.sites import Sites, checked_sites, layout_for
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.qtt import QTT, require_train

_DIMENSIONS = {"Qubit": 2, "S=1/2": 2, "S=1": 3, "Fermion": 2, "Electron": 4, "tJ": 3}
_METHODS = {
    "auto": "auto",
    "densitymatrix": "auto",
    "zipup": "auto",
    "naive": "exact",
    "fit": "fit",
}


def limits(cutoff: float | None, maxdim: int | None) -> dict[str, Any]:
    return {
        "cutoff": cutoff,
        "max_bond": None if maxdim is None else check_integer("maxdim", maxdim, 1),
    }


def method_of(alg: str) -> str:
    check_choice("alg", alg, _METHODS)
    return _METHODS[alg]


def siteinds(kind: Any, length: int | None = None) -> list[Index]:
    """The site indices of a state, or ``length`` new ones of a type such as "Qubit", or a size."""
    if isinstance(kind, QTT | qt.QTTOperator):
        return indices_of(kind.layout if isinstance(kind, QTT) else kind.input_layout)
    if isinstance(kind, str):
        check_choice("site type", kind, _DIMENSIONS)
    dim, tag = (_DIMENSIONS[kind], f"{kind},") if isinstance(kind, str) else (kind, "")
    return [Index(dim, f"{tag}Site,n={n + 1}") for n in range(check_integer("length", length, 1))]


def MPS(array: Any, sites: Sites, *, cutoff: float | None = None, maxdim: int | None = None) -> QTT:
    """From an array with one dimension per site, or a flat one whose last site runs fastest."""
    sites, array = checked_sites(sites), np.asarray(array)
    dims = tuple(site.dim for site in sites)
    if array.shape not in (dims, (math.prod(dims),)):
        raise QTTError(f"array has shape {array.shape}, but the sites need {dims} or a flat array")
    by_site = qt.Layout.serial(*(qt.Axis.discrete(f"s{n}", dim) for n, dim in enumerate(dims)))
    return QTT._of(
        qt.from_array(array.reshape(dims), by_site, **limits(cutoff, maxdim))._cores(),
        layout_for(sites),
    )


def linkdims(state: Any) -> list[int]:
    """The bond dimensions."""
    return state.bond_sizes()


def maxlinkdim(state: Any) -> int:
    """The largest bond dimension."""
    return state.max_bond()


def truncate(state: Any, *, cutoff: float | None = None, maxdim: int | None = None) -> Any:
    """A truncated copy."""
    return qt.compress(state, **limits(cutoff, maxdim))


def orthogonalize(state: Any, site: int) -> Any:
    """A copy with its orthogonality centre on ``site``, counted from 0."""
    return state.canonicalize(check_integer("site", site, 0, state.L - 1), cur_orthog=None)


def inner(a: QTT, *others: Any) -> Any:
    """⟨a|b⟩, or with three arguments ⟨a|H|b⟩."""
    if len(others) not in (1, 2):
        raise QTTError("inner takes (a, b) or (a, H, b)")
    b = require_train("b", qt.apply(*others) if len(others) == 2 else others[0])
    require_train("a", a).layout._require_axes(b.layout.axes)
    return qt.einsum(f"{' '.join(a.layout.names)}, {' '.join(b.layout.names)} ->", a.conj(), b)


def norm(state: Any) -> float:
    """The 2-norm."""
    return qt.norm(state)


def add(first: Any, *others: Any, cutoff: float | None = None, maxdim: int | None = None) -> Any:
    """The truncated sum of states, or of operators."""
    if not others:
        return truncate(first, cutoff=cutoff, maxdim=maxdim)
    return qt.add(reduce(qt.add, others[:-1], first), others[-1], **limits(cutoff, maxdim))


def apply(
    op: qt.QTTOperator,
    state: Any,
    *,
    cutoff: float | None = None,
    maxdim: int | None = None,
    alg: str = "auto",
) -> Any:
    """An operator applied to a state, or to another operator."""
    return qt.apply(op, state, method=method_of(alg), **limits(cutoff, maxdim))


def linsolve(
    op: qt.QTTOperator,
    b: QTT,
    x0: QTT | None = None,
    a0: complex = 0.0,
    a1: complex = 1.0,
    *,
    cutoff: float | None = None,
    maxdim: int | None = None,
    rtol: float = 1e-10,
) -> QTT:
    """The x with (a0 + a1 op) x = b. It sweeps until ``rtol`` is met, or raises."""
    shifted = op * a1 + qt.operators.identity(op.input_layout) * a0 if a0 else op * a1
    x = qt.solve(shifted, b, rtol=rtol, guess=x0, **limits(cutoff, maxdim)).value
    return x.relayout(b.layout)
