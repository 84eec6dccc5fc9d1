"""ITensorMPS.jl's functions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

import qttnet as qt
from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.kernels.cores import inner as overlap
from qttnet.kernels.cores import with_exponent
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    TwoNorm,
    truncation_of,
)
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.operator import Operator, require_operator
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.terms import is_stiff

_USUAL_SWEEPS = 60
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


def normalized(state: Any) -> Any:
    if not (size := qt.norm(state)):
        raise QTTError("the state is zero, so it cannot be normalized")
    return state / size


def linkdims(state: Any) -> list[int]:
    """The bond dimensions.

    Parameters
    ----------
    state
        A state or an operator.

    Returns
    -------
    list of int
        From left to right.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.linkdims(f)
    [2]
    """
    return state.bond_sizes()


def maxlinkdim(state: Any) -> int:
    """The largest bond dimension.

    Parameters
    ----------
    state
        A state or an operator.

    Returns
    -------
    int
        1 on a single site.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.maxlinkdim(f)
    2
    """
    return state.max_bond()


def truncate(
    state: Any, *, cutoff: float | None = None, maxdim: int | None = None, mindim: int = 1
) -> Any:
    """A truncated copy.

    Parameters
    ----------
    state
        A state or an operator.
    cutoff, maxdim, mindim
        ITensor's truncation.

    Returns
    -------
    same kind as state
        A new object.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.linkdims(it.truncate(f, cutoff=0.1)), it.linkdims(it.truncate(f, cutoff=0.1, mindim=2))
    ([1], [2])
    """
    if check_integer("mindim", mindim, 1) == 1:
        return qt.compress(state, **limits(cutoff, maxdim))
    asked = truncation_of(tol=None, **limits(cutoff, maxdim)).by_a_norm()
    assert isinstance(asked, TwoNorm)
    truncation = replace(asked, min_bond=mindim)
    return algebra_of(state).combine([1], [state], Options(truncation))


def orthogonalize(state: Any, site: int) -> Any:
    """A copy with its orthogonality centre on ``site``, counted from 0.

    Parameters
    ----------
    state
        A state or an operator.
    site
        A position.

    Returns
    -------
    same kind as state
        A new object.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> round(float(it.orthogonalize(f, 1)[1].norm()) ** 2)
    30
    """
    return state.canonicalize(check_integer("site", site, 0, state.L - 1), cur_orthog=None)


def _lie_alike(a: Any, op: Any, b: Any) -> bool:
    return (
        (type(a), type(op), type(b)) == (QTT, qt.QTTOperator, QTT)
        and (a.layout, b.layout) == (op.layout, op.input_layout)
        and not is_stiff(op)
        and all(backend.is_numpy(x._cores()[0]) for x in (a, op, b))
    )


def _sandwich(a: QTT, op: qt.QTTOperator, b: QTT) -> Any:
    """⟨a|op|b⟩ in one pass, which costs far less than op b."""
    left, exponent = np.ones((1, 1, 1)), 0
    for cores in zip(a._cores(), op._cores(), b._cores()):
        (bra, middle, ket, left), shifts = zip(*map(backend.balance, (*cores, left)))
        left = np.tensordot(np.tensordot(left, ket, 1), middle, ((1, 2), (0, 2)))
        left = np.tensordot(bra.conj(), left, ((0, 1), (0, 2))).transpose(0, 2, 1)
        exponent += sum(shifts)
    return with_exponent([left], exponent)[0][0, 0, 0]


def inner(a: Any, *others: Any) -> Any:
    """⟨a|b⟩, ⟨a|H|b⟩, or ⟨By|Ax⟩. For two operators it is Tr A†B.

    Parameters
    ----------
    a, *others
        The states and operators, in the order of the formula.

    Returns
    -------
    number
        The first argument is conjugated.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> round(float(it.inner(f, f)))
    30
    """
    if len(others) not in (1, 2, 3):
        raise QTTError("inner takes (a, b), (a, H, b) or (B, y, A, x)")
    if len(others) == 3:
        return inner(qt.apply(a, others[0]), *others[1:])
    if len(others) == 2 and _lie_alike(a, *others):
        return _sandwich(a, *others)
    b = qt.apply(*others) if len(others) == 2 else others[0]
    if isinstance(a, Operator):
        a = require_operator("a", a)
        return overlap(a._chain().cores, require_operator("b", b)._cores_like(a, POINTWISE))
    require_train("a", a).layout._require_axes(require_train("b", b).layout.axes)
    return qt.einsum(f"{' '.join(a.layout.names)}, {' '.join(b.layout.names)} ->", a.conj(), b)


def norm(state: Any) -> float:
    """The 2-norm.

    Parameters
    ----------
    state
        A state or an operator.

    Returns
    -------
    float
        Without a measure.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> round(it.norm(f) ** 2)
    30
    """
    return qt.norm(state)


def add(
    first: Any,
    *others: Any,
    cutoff: float | None = None,
    maxdim: int | None = None,
    mindim: int = 1,
    alg: str = "auto",
) -> Any:
    """The truncated sum of states, or of operators.

    Parameters
    ----------
    first, *others
        The terms.
    cutoff, maxdim, mindim
        ITensor's truncation.
    alg
        Accepted as in Julia.

    Returns
    -------
    same kind as first
        A new object.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.add(f, f).to_array().real.round(9) + 0
    array([2., 4., 6., 8.])
    """
    check_choice("alg", alg, (*_METHODS, "directsum"))
    terms = first, *others
    if mindim != 1:
        return truncate(
            qt.combine([1] * len(terms), terms), cutoff=cutoff, maxdim=maxdim, mindim=mindim
        )
    return qt.combine([1] * len(terms), terms, **limits(cutoff, maxdim))


def apply(
    op: qt.QTTOperator,
    state: Any,
    *,
    cutoff: float | None = None,
    maxdim: int | None = None,
    mindim: int = 1,
    alg: str = "auto",
    nsweeps: int = 1,
    normalize: bool = False,
) -> Any:
    """An operator applied to a state, or to another operator.

    Parameters
    ----------
    op, state
        The operator, and what it acts on.
    cutoff, maxdim, mindim
        ITensor's truncation.
    alg, nsweeps
        As in Julia. A fit sweeps until it has converged.
    normalize
        Whether the result is scaled to norm 1.

    Returns
    -------
    same kind as state
        A new object.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.apply(it.cumsum(sites), f).to_array().real.round(9) + 0
    array([0., 1., 3., 6.])
    """
    check_integer("nsweeps", nsweeps, 1)
    if mindim != 1:
        result = truncate(apply(op, state, alg=alg), cutoff=cutoff, maxdim=maxdim, mindim=mindim)
    else:
        result = qt.apply(op, state, method=method_of(alg), **limits(cutoff, maxdim))
    return normalized(result) if normalize else result


# Without primes, nothing tells these apart.
contract, dot = apply, inner


def linsolve(
    op: qt.QTTOperator,
    b: QTT,
    x0: QTT | None = None,
    a0: complex = 0.0,
    a1: complex = 1.0,
    *,
    cutoff: float | None = None,
    maxdim: int | None = None,
    mindim: int = 1,
    nsweeps: int = 1,
    rtol: float = 1e-10,
    ishermitian: bool = False,
) -> QTT:
    """The x with (a0 + a1 op) x = b. It sweeps until ``rtol`` is met, or raises.

    Parameters
    ----------
    op, b, x0, a0, a1
        The system, and a start.
    cutoff, maxdim, mindim
        ITensor's truncation.
    nsweeps, rtol
        The sweeps to allow, if more than 60, and the residual to reach.
    ishermitian
        Accepted as in Julia. The solver does not rely on it.

    Returns
    -------
    QTT
        The solution x.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> f = it.MPS([1, 2, 3, 4], sites)
    >>> it.linsolve(it.cumsum(sites, includeown=True), f).to_array().real.round(9) + 0
    array([1., 1., 1., 1.])
    """
    shifted = op * a1 + qt.operators.identity(op.input_layout) * a0 if a0 else op * a1
    sweeps = max(check_integer("nsweeps", nsweeps, 1), _USUAL_SWEEPS)
    x = qt.solve(
        shifted,
        b,
        rtol=rtol,
        guess=x0,
        max_iterations=sweeps,
        **limits(cutoff if mindim == 1 else None, maxdim),
    ).value
    x = x if mindim == 1 else truncate(x, cutoff=cutoff, maxdim=maxdim, mindim=mindim)
    return x.relayout(b.layout)
