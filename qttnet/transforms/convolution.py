"""Convolution, by a binary adder: exact in every digit, which no Fourier pair would be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from qttnet.functions.algebra import algebra_of
from qttnet.functions.equations import joint_axes
from qttnet.functions.function import Function, require_function
from qttnet.grids.axis import Axis, Digit
from qttnet.grids.grid import require_same_grid
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.truncation import (
    Truncation,
    truncation_of,
)
from qttnet.kernels.products.contraction import Settings, contract
from qttnet.support.errors import QTTError, check_choice, warn_accuracy
from qttnet.trains.arithmetic import relaid
from qttnet.trains.linear import on_backend_of
from qttnet.trains.matching import joint_layout, places_of
from qttnet.trains.qtt import QTT, require_train
from qttnet.transforms.adder import Equation, adder
from qttnet.transforms.affine import MAX_STATES, Row, change_indices, too_many_carries
from qttnet.verbs.products import einsum

# For each convolved axis: the index of the coordinate 0, or None where the indices wrap around.
Zeros = Mapping[str, int | None]

_BOSONIC = ("matsubara", "boson")


def _zero(axis: Axis, by: str | None) -> int | None:
    by_coordinate = by == "coordinate" and axis.kind != "momentum"
    if not axis.bits or (axis.statistics and not (by_coordinate and axis.kind == "matsubara")):
        advice = "; use by='coordinate'" if (axis.kind, axis.statistics) == _BOSONIC else ""
        raise QTTError(f"convolve cannot act along {axis!r}, which is not periodic{advice}")
    if not by_coordinate:
        return None
    origin, at_origin = axis._anchor
    steps = at_origin / axis.step
    if abs(steps - round(steps)) > 1e-9 + 4e-16 * abs(steps):
        raise QTTError(
            f"the differences of the points of {axis!r} lie between its points; "
            + (
                "put them into a bosonic function with qt.substitute, and sum with qt.einsum"
                if axis.statistics
                else "use qt.resample for an axis whose start is a whole number of steps from 0"
            )
        )
    return origin - round(steps)


def _labelled(f: QTT, names: Zeros, side: str) -> Chain:
    return f._chain().relabelled(lambda digit: (side if digit.name in names else "result", digit))


def _sum_of_indices(b: QTT, names: Zeros) -> Chain:
    """1 where result = a + b − zero along the named axes, with its digits in the order of b's."""
    layout, signs = b.layout, {"result": -1, "a": 1, "b": 1}
    sites = [
        tuple((side, d) for d in site if d.name in names for side in signs) for site in layout.sites
    ]
    radices = {label: layout._radices[label[1]] for site in sites for label in site}
    equations = [
        Equation(
            {x: signs[x[0]] * layout._place_value(x[1]) for x in radices if x[1].name == name},
            -(zero or 0),
            layout[name].size if zero is None else 0,
            1,
        )
        for name, zero in names.items()
    ]
    if not (found := adder(equations, list(filter(None, sites)), radices, MAX_STATES)):
        raise too_many_carries(layout)
    return found


def convolve(
    a: Function,
    b: Function,
    names: str | Sequence[str] | None = None,
    *,
    by: str | None = None,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """c[i] = Σ_j a[j] b[i − j], periodic in the indices of the named axes, and a plain sum.

    By default all shared axes with bits are convolved. Other axes multiply point by point.

    Parameters
    ----------
    a, b
        Two functions.
    names
        The axes to convolve.
    by
        "index" is the sum above. "coordinate" is c(x) = Σ a(x′) b(x − x′), with b zero beyond the
        box; only momenta still wrap around. The default is "index", with an `AccuracyWarning` on
        an axis whose coordinates do not begin at 0, since the result is then moved along it.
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
    >>> w = qt.Axis.real_frequency("w", bits=20, w_max=8.0)
    >>> bell = qt.from_function(lambda w: np.exp(-w * w), w)
    >>> round(float(qt.convolve(bell, bell, by="coordinate")(w=0.0)) * w.step, 4)
    1.2533
    """
    truncation = truncation_of(cutoff, tol, max_bond)
    require_function("a", a), require_function("b", b)
    if by is not None:
        check_choice("by", by, ("index", "coordinate"))
    axes = {axis.name: axis for axis in joint_axes([a.layout, b.layout])}
    if names is None:
        names = [axis.name for axis in a.layout.axes if axis.bits and axis.name in b.layout]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        require_same_grid(a.layout[name], b.layout[name])
    zeros = {name: _zero(axes[name], by) for name in names}
    if not names:
        raise QTTError(
            f"a and b share no axis with bits: they have {a.layout.names} and {b.layout.names}"
        )
    if by is None and (moved := [axes[name] for name in names if axes[name].start]):
        warn_accuracy(
            f"convolve adds indices, but {moved[0]!r} does not begin at 0, so the result is moved "
            "along it; give by='coordinate', or by='index' if that is meant",
            1.0,
        )
    if isinstance(a, QTT) and isinstance(b, QTT):
        return _of_trains(a, b, zeros, truncation)  # type: ignore[return-value]
    if hasattr(a, "patches") or hasattr(b, "patches"):
        patched, other = (a, b) if hasattr(a, "patches") else (b, a)
        whole = other.merge() if hasattr(other, "patches") else other  # type: ignore[attr-defined]
        shared = [name for name in patched.layout.names if name in whole.layout]
        train = require_train("b" if patched is a else "a", whole)

        def with_the_train(f: QTT, allowed: Truncation) -> QTT:
            first, second = (f, train) if patched is a else (train, f)
            return _of_trains(first, second, zeros, allowed)

        return algebra_of(patched).along(patched, shared, with_the_train, truncation)
    return _of_trees(a, b, zeros, list(axes), truncation)


def _of_trees(a: Any, b: Any, names: Zeros, output: Sequence[str], truncation: Truncation) -> Any:
    """The matrix b[i − j], with each digit of j beside that of i, times a[j]."""
    a, b = (b, a) if isinstance(b, QTT) else (a, b)
    copies = {name: "_".join([name, *output]) for name in names}
    for name, copy in copies.items():
        layout = b.layout
        sites = [
            (*site, *(Digit(copy, d.level) for d in site if d.name == name))
            for site in layout.sites
        ]
        wider = layout._with_parts([*layout.axes, layout[name].renamed(copy)], sites)
        difference, zero = {name: Fraction(1), copy: Fraction(-1)}, names[name]
        boundary = "periodic" if zero is None else "open"
        row = Row(layout[name], difference, Fraction(zero or 0), boundary)
        b = change_indices(b, [row], wider, truncation.for_operands())
    a = a.rename(copies)
    equation = f"{' '.join(b.layout.names)}, {' '.join(a.layout.names)} -> {' '.join(output)}"
    return einsum(equation, b, a, max_bond=truncation.max_bond, **truncation.keywords)


def _of_trains(a: QTT, b: QTT, names: Zeros, truncation: Truncation) -> QTT:
    layout = joint_layout([a.layout, b.layout])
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
