"""Periodic convolution, by a binary adder: exact in every digit, which no Fourier pair would be."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qttnet.grids.grid import require_same_grid
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products.contraction import Settings, contract
from qttnet.support.errors import QTTError
from qttnet.trains.arithmetic import relaid
from qttnet.trains.linear import on_backend_of
from qttnet.trains.matching import joint_layout, places_of
from qttnet.trains.qtt import QTT, require_train
from qttnet.transforms.adder import Equation, adder
from qttnet.transforms.affine import MAX_STATES, too_many_carries


def _labelled(f: QTT, names: Sequence[str], side: str) -> Chain:
    return f._chain().relabelled(lambda digit: (side if digit.name in names else "result", digit))


def _sum_of_indices(b: QTT, names: Sequence[str]) -> Chain:
    """1 where result = a + b along the named axes, with its digits in the order of b's."""
    layout, signs = b.layout, {"result": -1, "a": 1, "b": 1}
    sites = [
        tuple((side, d) for d in site if d.name in names for side in signs) for site in layout.sites
    ]
    radices = {label: layout._radices[label[1]] for site in sites for label in site}
    equations = [
        Equation(
            {x: signs[x[0]] * layout._place_value(x[1]) for x in radices if x[1].name == name},
            0,
            layout[name].size,
            1,
        )
        for name in names
    ]
    if not (found := adder(equations, list(filter(None, sites)), radices, MAX_STATES)):
        raise too_many_carries(layout)
    return found


def convolve(
    a: QTT,
    b: QTT,
    names: str | Sequence[str] | None = None,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """c[i] = Σ_j a[j] b[i − j], periodic in the indices of the named axes, and a plain sum.

    By default all shared axes with bits are convolved. Other axes multiply point by point.

    Parameters
    ----------
    a, b
        Two functions.
    names
        The axes to convolve.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as the operands
        On their joint axes.

    Examples
    --------
    >>> f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", bits=2))
    >>> qt.convolve(f, qt.delta(f.layout, 1)).to_array().round(9)
    array([4., 1., 2., 3.])
    """
    truncation = Truncation.of(cutoff, tol, max_bond)
    layout = joint_layout([require_train("a", a).layout, require_train("b", b).layout])
    if names is None:
        names = [axis.name for axis in a.layout.axes if axis.bits and axis.name in b.layout]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        require_same_grid(a.layout[name], b.layout[name])
        if not layout[name].bits or layout[name].statistics:
            raise QTTError(f"convolve cannot act along {layout[name]!r}, which is not periodic")
    if not names:
        raise QTTError(
            f"a and b share no axis with bits: they have {a.layout.names} and {b.layout.names}"
        )
    places: dict[Any, Any] = {("result", d): x for d, x in places_of(layout.axes).items()}
    summed = {
        ("a", d): (level, n + len(layout.axes)) for d, (level, n) in places_of(layout.axes).items()
    }
    second = _labelled(b, names, "b")
    matrix = contract(
        second,
        on_backend_of(_sum_of_indices(b, names), second),
        places | summed,
        Settings(truncation, "unrounded"),
    )
    chain = contract(matrix, _labelled(a, names, "a"), places, Settings(truncation))
    result = QTT._of_chain(chain.relabelled(lambda label: label[1]), layout.axes)
    return relaid(result, layout, truncation, rounded=True)
