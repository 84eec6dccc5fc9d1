"""Sums of products of named operators, and the operators that are built from them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from numbers import Integral, Number
from typing import Any, cast

import numpy as np

import qttnet as qt
from qttnet.io.indices import Index
from qttnet.itensor.construction import element_type, one_per_site
from qttnet.itensor.mps import limits
from qttnet.itensor.site_types import local_operator, parity, without_string
from qttnet.itensor.sites import checked_sites, layout_for
from qttnet.support.errors import QTTError, check_number
from qttnet.support.memory import require_memory

Term = tuple[complex, tuple[tuple[Any, int], ...]]
# The two states of a bond that all terms share.
_NOT_BEGUN, _ENDED = 0, 1


def _term(entries: Any) -> Term:
    if isinstance(entries, tuple) and entries:
        coefficient, *rest = entries if isinstance(entries[0], Number) else (1.0, *entries)
        names, positions = rest[::2], cast(list[int], rest[1::2])
        if rest and len(rest) % 2 == 0 and all(isinstance(n, Integral) for n in positions):
            return check_number("a coefficient", coefficient), tuple(zip(names, positions))
    raise QTTError(
        f"the term {entries!r} must be an optional coefficient and then pairs of an operator and "
        'one position, as in os += 0.5, "S+", 0, "S-", 1'
    )


class OpSum:
    """A sum of products of operators on sites, which `MPO` turns into an operator.

    A term is a tuple: an optional coefficient, then each operator's name or matrix and its
    position from 0. Sums add, subtract and scale.

    Examples
    --------
    >>> os = qt.itensor.OpSum()
    >>> os += 0.5, "S+", 0, "S-", 1
    >>> os -= "Sz", 0
    >>> len(2 * os)
    2
    """

    __array_ufunc__ = None

    def __init__(self) -> None:
        self._terms: list[Term] = []

    @classmethod
    def _of(cls, terms: list[Term]) -> OpSum:
        total = cls()
        total._terms = terms
        return total

    def __add__(self, other: OpSum | tuple) -> OpSum:
        return self._of(
            self._terms + (other._terms if isinstance(other, OpSum) else [_term(other)])
        )

    def __sub__(self, other: OpSum | tuple) -> OpSum:
        return self + -(OpSum() + other)

    def __mul__(self, factor: complex) -> OpSum:
        factor = check_number("factor", factor)
        return self._of([(factor * coefficient, rest) for coefficient, rest in self._terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> OpSum:
        return self * (1 / divisor)

    def __neg__(self) -> OpSum:
        return self * -1.0

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return f"OpSum of {len(self)} terms"


def _matrices(factors: Sequence[tuple[Any, int]], sites: list[Index]) -> dict[int, np.ndarray]:
    """A product's matrix on each site that it spans, with Jordan and Wigner's strings."""
    positions = [n for _, n in factors]
    if outside := [n for n in positions if not 0 <= n < len(sites)]:
        raise QTTError(
            f"the OpSum acts on position {outside[0]}, but positions count from 0 here, "
            f"and the last is {len(sites) - 1}"
        )
    found = [(local_operator(name, sites[n]), n) for name, n in factors]
    first = 0 if sum(local.fermionic for local, _ in found) % 2 else min(positions)
    return {
        here: reduce(
            np.matmul,
            [
                local.matrix if n == here else parity(sites[here])
                for local, n in found
                if n == here or (n > here and local.fermionic)
            ],
            np.eye(sites[here].dim),
        )
        for here in range(first, max(positions) + 1)
    }


def _automaton(terms: list[Term], sites: list[Index]) -> list[np.ndarray]:
    """Exact cores. Terms that begin alike share a state of the bond until they part."""
    steps: list[dict] = [defaultdict(float) for _ in sites]
    states: list[dict] = [{} for _ in sites]
    for coefficient, factors in terms:
        *body, (end, last) = _matrices(factors, sites).items()
        state = _NOT_BEGUN
        for n, matrix in body:
            following = states[n].setdefault((state, matrix.tobytes()), len(states[n]) + 2)
            steps[n][state, following], state = matrix, following
        steps[end][state, _ENDED] = steps[end][state, _ENDED] + coefficient * last
    bonds = [2, *(len(found) + 2 for found in states)]
    entries = sum(a * b * site.dim**2 for a, b, site in zip(bonds, bonds[1:], sites))
    require_memory(48 * entries, f"an OpSum of bond {max(bonds)}", "add the MPOs of its parts")
    dtype = np.result_type(float, *{x.dtype for step in steps for x in step.values()})
    cores = [np.zeros((a, s.dim, s.dim, b), dtype) for a, b, s in zip(bonds, bonds[1:], sites)]
    for core, step in zip(cores, steps):
        core[_NOT_BEGUN, ..., _NOT_BEGUN] = core[_ENDED, ..., _ENDED] = np.eye(core.shape[1])
        for (left, right), matrix in step.items():
            core[left, ..., right] = matrix
    cores[0] = cores[0][[_NOT_BEGUN]]
    cores[-1] = cores[-1][..., [_ENDED]]
    return cores


def MPO(*arguments: Any, cutoff: float | None = None, maxdim: int | None = None) -> qt.QTTOperator:
    """An operator, from ``([dtype,] opsum, sites)`` or, for a product, ``([dtype,] sites, names)``.

    Parameters
    ----------
    *arguments
        As listed above. ``names`` is one name, a list, or a function of the position.
    cutoff, maxdim
        ITensor's truncation.

    Returns
    -------
    QTTOperator
        With the signs of an OpSum's fermions.

    Examples
    --------
    >>> it = qt.itensor
    >>> H = it.MPO(it.OpSum() + ("Z", 0, "Z", 1), it.siteinds("Qubit", 2))
    >>> H.to_matrix().diagonal().round(9)
    array([ 1., -1., -1.,  1.])
    """
    dtype, arguments = element_type(arguments)
    if len(arguments) != 2:
        raise QTTError("MPO takes (opsum, sites) or (sites, names); see also it.outer")
    if isinstance(arguments[0], OpSum):
        sites = checked_sites(arguments[1])
        cores = _automaton(arguments[0]._terms, sites)
    else:
        sites = checked_sites(arguments[0])
        names = one_per_site(arguments[1], sites)
        cores = [without_string(name, site)[None, ..., None] for name, site in zip(names, sites)]
    layout, dtype = layout_for(sites), np.result_type(dtype, *{core.dtype for core in cores})
    op = qt.QTTOperator._of([core.astype(dtype) for core in cores], layout, layout)
    compressed = qt.compress(op, **limits(cutoff, maxdim))
    return compressed if compressed.max_bond() < op.max_bond() else op
