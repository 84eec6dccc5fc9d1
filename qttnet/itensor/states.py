"""Random states, and what is made from a state or measured in it."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

import qttnet as qt
from qttnet.itensor.construction import MPS, element_type
from qttnet.itensor.mps import limits, normalized
from qttnet.itensor.site_types import local_operator, parity, without_string
from qttnet.itensor.sites import checked_sites, layout_for
from qttnet.support.errors import QTTError, check_integer
from qttnet.support.memory import require_memory
from qttnet.trains.qtt import QTT, require_train


def random_mps(*arguments: Any, linkdims: int | Sequence[int] = 1, rng: Any = None) -> QTT:
    """A random state of norm 1, from ``([dtype,] sites[, states])``.

    Parameters
    ----------
    *arguments
        As listed above. With ``states`` and bonds of 1 it is that product state.
    linkdims, rng
        One bond dimension or one for each bond, and a seed or a NumPy generator.

    Returns
    -------
    QTT
        Its bonds are smaller where the ends of the chain allow no more.

    Examples
    --------
    >>> it = qt.itensor
    >>> it.linkdims(it.random_mps(it.siteinds("S=1/2", 6), linkdims=5, rng=0))
    [2, 4, 5, 4, 2]
    """
    dtype, arguments = element_type(arguments)
    if len(arguments) not in (1, 2):
        raise QTTError("random_mps takes ([dtype,] sites[, states]); give linkdims by name")
    sites, rng = checked_sites(arguments[0]), np.random.default_rng(rng)
    asked: Any = linkdims if np.ndim(linkdims) else [linkdims] * (len(sites) - 1)
    bonds = [1, *(check_integer("linkdims", bond, 1) for bond in asked), 1]
    if len(bonds) != len(sites) + 1:
        raise QTTError(f"linkdims={linkdims!r} must have {len(sites) - 1} entries")
    if len(arguments) == 2:
        product = MPS(dtype, *arguments)
        if max(bonds) == 1:
            return normalized(product)
    for n, site in enumerate(sites):
        bonds[n + 1] = min(bonds[n + 1], bonds[n] * site.dim)
    require_memory(
        32 * sum(b * b * s.dim for b, s in zip(bonds, sites)), "this random state", "lower linkdims"
    )
    cores = []
    for n in reversed(range(len(sites))):
        rows = sites[n].dim * bonds[n + 1]
        bonds[n] = min(bonds[n], rows)
        real, imaginary = rng.normal(size=(2, rows, bonds[n]))
        isometry = np.linalg.qr(real + 1j * imaginary if dtype.kind == "c" else real)[0]
        cores.append(isometry.T.reshape(bonds[n], sites[n].dim, -1))
    return QTT._of(cores[::-1], layout_for(sites))


def normalize(state: Any) -> Any:
    """A copy of norm 1.

    Parameters
    ----------
    state
        A state or an operator, other than zero.

    Returns
    -------
    same kind as state
        A new object.

    Examples
    --------
    >>> it = qt.itensor
    >>> it.normalize(it.MPS([3, 4], it.siteinds("Qubit", 1))).to_array().round(9)
    array([0.6, 0.8])
    """
    return normalized(state)


def outer(
    x: QTT, y: QTT, *, cutoff: float | None = None, maxdim: int | None = None
) -> qt.QTTOperator:
    """|x⟩⟨y|. Neither state is normalized, and x needs no prime.

    Parameters
    ----------
    x, y
        Two states.
    cutoff, maxdim
        ITensor's truncation.

    Returns
    -------
    QTTOperator
        Its rows are on the sites of x.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = it.siteinds("Qubit", 1)
    >>> it.outer(it.MPS(sites, "0"), it.MPS(sites, "1")).to_matrix().round(9) + 0
    array([[0., 1.],
           [0., 0.]])
    """
    if require_train("x", x).layout.names == require_train("y", y).layout.names:
        y = y.relayout(x.layout)
    if x.L != y.L:
        raise QTTError(f"x has {x.L} sites and y has {y.L}, but outer needs equally many")
    return qt.compress(exact_outer(x, y), **limits(cutoff, maxdim))


def exact_outer(x: QTT, y: QTT) -> qt.QTTOperator:
    pairs = list(zip(x._cores(), y._cores()))
    entries = sum(a.size * b.size for a, b in pairs)
    require_memory(48 * entries, "the outer product", "truncate the states first")
    cores = [
        np.einsum("asb,ctd->acstbd", a, b.conj()).reshape(
            len(a) * len(b), -1, a.shape[2] * b.shape[2]
        )
        for a, b in pairs
    ]
    return qt.QTTOperator._of(cores, x.layout, y.layout)


class _Measurement:
    """A state of norm 1, and its overlap with itself to the left and right of each site."""

    def __init__(self, state: QTT, positions: Any) -> None:
        self.sites = checked_sites(require_train("state", state))
        self.cores = [np.asarray(core) for core in normalized(state)._cores()]
        last = len(self.sites) - 1
        chosen = range(last + 1) if positions is None else np.atleast_1d(positions)
        self.positions = [check_integer("sites (from 0)", n, 0, last) for n in chosen]
        self.left, self.right = [np.ones((1, 1))], [np.ones((1, 1))]
        for n, core in enumerate(self.cores[:0:-1]):
            self.left.append(self.past(self.left[-1], n, np.eye(self.sites[n].dim)))
            self.right.insert(0, np.tensordot(core.conj() @ self.right[0], core, ((1, 2), (1, 2))))

    def past(self, left: np.ndarray, n: int, matrix: np.ndarray) -> np.ndarray:
        core = self.cores[n]
        return np.tensordot(core.conj(), np.tensordot(left, matrix @ core, 1), ((0, 1), (0, 1)))

    def closed(self, left: np.ndarray, n: int, matrix: np.ndarray) -> Any:
        return (self.past(left, n, matrix) * self.right[n]).sum()

    def of(self, name: Any) -> np.ndarray:
        matrices = [without_string(name, self.sites[n]) for n in self.positions]
        values = np.array(
            [self.closed(self.left[n], n, x) for n, x in zip(self.positions, matrices)]
        )
        return values.real if all(np.array_equal(x, x.conj().T) for x in matrices) else values


def expect(state: QTT, *operators: Any, sites: Any = None) -> Any:
    """⟨state|A|state⟩ / ⟨state|state⟩ for the operator A on each site.

    Parameters
    ----------
    state, *operators
        A state, and names or matrices. One list of names does too.
    sites
        A position from 0, or several. By default it is all.

    Returns
    -------
    array, or a tuple with one for each operator
        A number for one position. It is real for a Hermitian operator.

    Examples
    --------
    >>> it = qt.itensor
    >>> it.expect(it.MPS(it.siteinds("S=1/2", 2), ["Up", "Dn"]), "Sz").round(9)
    array([ 0.5, -0.5])
    """
    if not operators:
        raise QTTError('expect needs an operator, as in expect(psi, "Sz")')
    first, measurement = operators[0], _Measurement(state, sites)
    listed = len(operators) == 1 and isinstance(first, list | tuple) and np.ndim(first) != 2
    found = [measurement.of(name) for name in (first if listed else operators)]
    values = tuple(x[0] if isinstance(sites, Integral) else x for x in found)
    return values if listed or len(values) > 1 else values[0]


def correlation_matrix(
    state: QTT, first: Any, second: Any, *, sites: Any = None, ishermitian: bool | None = None
) -> Any:
    """C[i, j] = ⟨A_i B_j⟩ in the normalized state, with the signs of fermions.

    Parameters
    ----------
    state, first, second
        A state, and the names or matrices of A and B.
    sites
        A position from 0, or several. By default it is all.
    ishermitian
        Accepted as in Julia. Both triangles are always computed.

    Returns
    -------
    array
        A number for one position.

    Examples
    --------
    >>> it = qt.itensor
    >>> it.correlation_matrix(it.MPS(it.siteinds("Qubit", 2), ["0", "1"]), "Z", "Z").round(9)
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    m = _Measurement(state, sites)
    a, b = ({n: local_operator(x, m.sites[n]) for n in m.positions} for x in (first, second))
    kinds = {local.fermionic for local in (*a.values(), *b.values())}
    if len(kinds) > 1:
        raise QTTError(f"{first!r} and {second!r} must both be fermionic, or neither")
    string = [parity(site) if True in kinds else np.eye(site.dim) for site in m.sites]
    found = {}
    for i in a:
        found[i, i] = m.closed(m.left[i], i, a[i].matrix @ b[i].matrix)
        after_a = m.past(m.left[i], i, a[i].matrix @ string[i])
        after_b = m.past(m.left[i], i, string[i] @ b[i].matrix)
        for j in range(i + 1, max(a) + 1):
            if j in a:
                found[i, j] = m.closed(after_a, j, b[j].matrix)
                found[j, i] = m.closed(after_b, j, a[j].matrix)
            after_a, after_b = m.past(after_a, j, string[j]), m.past(after_b, j, string[j])
    values = np.array([[found[i, j] for j in m.positions] for i in m.positions])
    return values[0, 0] if isinstance(sites, Integral) else values
