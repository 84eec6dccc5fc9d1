"""Simple operators, and applying an operator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import quimb.tensor as qtn

from qttnet.functions import network
from qttnet.functions.arrays import checked_array
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis, Digit
from qttnet.grids.grid import require_same_grid
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    Truncation,
    truncation_of,
)
from qttnet.kernels.products.contraction import Settings, contract
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.kernels.rounding.ttsvd import tt_svd
from qttnet.kernels.rounding.weighted import round_weighted
from qttnet.support.errors import QTTError
from qttnet.trains.constructors import require_finite
from qttnet.trains.matching import joint_layout, places_of, settings_of
from qttnet.trains.operator import Operator, QTTOperator, labelled_sites
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.stiffness import require_terms_kept
from qttnet.trains.terms import Terms, combined, remember


def identity(layout: Layout | Axis) -> QTTOperator:
    layout = as_layout(layout)
    op = QTTOperator._of([np.eye(dim)[None, :, :, None] for dim in layout.dims], layout, layout)
    return remember(op, Terms(layout, shift=1.0))


def diagonal(f: QTT) -> QTTOperator:
    cores = [
        core[:, :, None] * backend.eye(core.shape[1], core)[:, :, None]
        for core in require_train("f", f)._cores()
    ]
    own = QTT._of([core * 1 for core in f._cores()], f.layout)
    return remember(QTTOperator._of(cores, f.layout, f.layout), Terms(f.layout, potential=own))


def from_mpo(mpo: qtn.MatrixProductOperator, layout: Layout | Axis) -> QTTOperator:
    """Read a quimb MPO with open ends as an operator on ``layout``. Upper indices are rows.

    Parameters
    ----------
    mpo
        It is copied.
    layout
        Site n of the MPO carries the bits ``layout.sites[n]``.

    Returns
    -------
    QTTOperator
        Its rows and columns are on one layout.

    Examples
    --------
    >>> import quimb.tensor as qtn
    >>> float(qt.operators.from_mpo(qtn.MPO_identity(3), qt.Axis.lattice("r", bits=3)).trace())
    8.0
    """
    layout = as_layout(layout)
    if not isinstance(mpo, qtn.MatrixProductOperator):
        raise QTTError(f"mpo is a {type(mpo).__name__}, but must be a quimb MatrixProductOperator")
    cores = network.chain_cores(mpo, [mpo.upper_ind_id, mpo.lower_ind_id])
    if (dims := [tuple(core.shape[1:3]) for core in cores]) != [(d, d) for d in layout.dims]:
        raise QTTError(f"mpo has site dimensions {dims}, but {layout!r} needs {layout.dims}")
    require_finite("mpo", cores)
    return QTTOperator._of([core * 1 for core in cores], layout, layout)


def from_matrix(
    matrix: Any,
    layout: Layout | Axis,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTTOperator:
    """Compress a dense square matrix in grid order: the inverse of ``to_matrix``.

    Parameters
    ----------
    matrix
        An array with one row and one column per grid point.
    layout
        That of the functions which it acts on.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    QTTOperator
        Its rows and columns are on one layout.

    Examples
    --------
    >>> qt.operators.from_matrix(np.eye(8), qt.Axis.lattice("r", bits=3)).max_bond()
    1
    """
    layout, truncation = as_layout(layout), truncation_of(cutoff, tol, max_bond)
    if layout.size > 2**31:
        raise QTTError(f"{layout!r} is too large for a dense matrix")
    square = Layout.serial(*(Axis.discrete(name, layout.size) for name in ("row", "column")))
    matrix, peak = checked_array(matrix, square, None)
    digits = [(side, digit) for side in ("row", "column") for digit in layout._radices]
    sites = [[digits.index(label) for label in site] for site in labelled_sites(layout, layout)]
    tensor = matrix.reshape(2 * tuple(layout._radices.values()))
    return QTTOperator._of(tt_svd(tensor, sites, peak, truncation), layout, layout)


def from_kernel(kernel: QTT, columns: Mapping[str, str]) -> QTTOperator:
    """The operator f ↦ Σ_s kernel(x, s) f(s), for equations that `solve` should invert.

    Parameters
    ----------
    kernel
        A train with two axes for each axis of f.
    columns
        Maps each x to its s, as in ``{"x": "s"}``. The two must be the same grid.

    Returns
    -------
    QTTOperator
        It takes functions of x to functions of x.

    Examples
    --------
    >>> x, s = qt.Axis.lattice("x", 20), qt.Axis.lattice("s", 20)
    >>> running_sum = qt.operators.from_kernel(qt.heaviside(qt.Layout.fused(x, s)), {"x": "s"})
    >>> round(float((running_sum @ qt.constant(1.0, x)).at(x=9)))
    10
    """
    whole = require_train("kernel", kernel).layout
    if not isinstance(columns, Mapping) or sorted([*columns, *columns.values()]) != sorted(
        whole.names
    ):
        raise QTTError(
            f"columns={columns!r} must pair up the axes {whole.names}, as in {{'x': 's'}}"
        )
    for row, column in columns.items():
        require_same_grid(whole[row], whole[column])
    layout = whole.without(*columns.values())
    sites = [(*site, *(Digit(columns[d.name], d.level) for d in site)) for site in layout.sites]
    return QTTOperator._of(rearrange(kernel._chain(), sites, POINTWISE).cores, layout, layout)


def on_backend_of(op: Chain, f: Chain) -> Chain:
    """Operators are built in NumPy, and follow the function that they act on."""
    if backend.is_numpy(op.cores[0]) and not backend.is_numpy(f.cores[0]):
        return op.with_cores([backend.convert(core, f.cores[0]) for core in op.cores])
    return op


def _same_order(op: Chain, f: Chain) -> bool:
    """Whether the shared digits run the same way, or exactly opposite, in both."""
    position = {label: n for n, site in enumerate(op.sites) for label in site}
    order = [
        position[x]
        for site in f.sites
        for x in sorted(position.keys() & site, key=position.__getitem__)
    ]
    return order in (sorted(order), sorted(order, reverse=True))


def apply_chain(
    op: Chain, inputs: Sequence[str], f: QTT, axes: Sequence[Axis], options: Options
) -> QTT:
    source = f._chain().relabelled(lambda d: ("column" if d.name in inputs else "row", d))
    op = on_backend_of(op, source)
    places: dict[Any, Any] = {("row", digit): place for digit, place in places_of(axes).items()}
    operands = (source, op) if _same_order(op, source) else (op, source)
    chain = contract(*operands, places, settings_of(options, lambda digit: ("row", digit)))
    return QTT._of_chain(chain.relabelled(lambda label: label[1]), axes)


def _operator_places(rows: Sequence[Axis], columns: Sequence[Axis]) -> dict[Any, Any]:
    return {
        (side, digit): (level, position + offset)
        for side, axes, offset in (("row", rows, 0), ("column", columns, len(rows)))
        for digit, (level, position) in places_of(axes).items()
    }


def _operator_of(chain: Chain, rows: Sequence[Axis], columns: Sequence[Axis]) -> QTTOperator:
    sides: list[list[tuple[Digit, ...]]] = [
        [tuple(label[1] for label in site if label[0] == side) for site in chain.sites]
        for side in ("row", "column")
    ]
    if not all(map(all, sides)):
        raise QTTError("cannot compose operators on these two layouts; build both on one layout")
    return QTTOperator._of(chain.cores, Layout(rows, sides[0]), Layout(columns, sides[1]))


def _on_joint_axes(operators: Sequence[QTTOperator]) -> list[QTTOperator]:
    """Each as the identity on the axes that only the others have."""
    layout, extended = joint_layout([op.input_layout for op in operators]), []
    for op in operators:
        if len(op.input_layout.axes) < len(layout.axes):
            own = op._chain()
            rest = on_backend_of(identity(layout.without(*op.input_layout.names))._chain(), own)
            places = _operator_places(layout.axes, layout.axes)
            chain = contract(own, rest, places, Settings(POINTWISE, "unrounded"))
            op = _operator_of(chain, layout.axes, layout.axes)
            if set(map(len, layout.sites)) != {1} or op.layout.sites == op.input_layout.sites:
                sites = labelled_sites(layout, layout)
                op = QTTOperator._of(rearrange(op._chain(), sites, POINTWISE).cores, layout, layout)
        extended.append(op)
    return extended


def require_operators(terms: Sequence[Any]) -> None:
    for other in terms:
        if not isinstance(other, Operator):
            raise QTTError(
                f"cannot add a {type(other).__name__} to an operator; "
                "use qt.operators.identity or qt.operators.diagonal to make one of it"
            )


def combined_operators(
    weights: Sequence[Any], terms: Sequence[Any], truncation: Truncation
) -> QTTOperator:
    require_operators(terms)
    return combined(weights, terms, Options(truncation), partial(_rounded_sum, truncation))


def stacked(unit: QTTOperator, parts: Sequence[tuple[Any, QTTOperator]]) -> QTTOperator:
    """Σ weight · operator on the sites of ``unit``, without rounding."""
    _, *extended = _on_joint_axes([unit, *(op for _, op in parts)])
    chains = [backend.on_host(op._cores_like(unit, POINTWISE)) for op in extended]
    scaled = [exact.scaled(cores, weight) for (weight, _), cores in zip(parts, chains)]
    return unit._like(reduce(lambda a, b: exact.difference(a, exact.scaled(b, -1.0)), scaled))


def _rounded_sum(
    truncation: Truncation, weights: Sequence[Any], terms: Sequence[Any]
) -> QTTOperator:
    first, *_ = extended = _on_joint_axes(terms)
    chains = [op._cores_like(first, truncation.for_operands()) for op in extended]
    total = first._like(round_weighted(weights, chains, truncation))
    require_terms_kept(weights, terms, total)
    return total


def _compose(op: QTTOperator, first: QTTOperator, settings: Settings) -> QTTOperator:
    op, first = _on_joint_axes([op, first])
    first.layout._require_axes(op.input_layout.axes)
    outer, inner = op._chain("row", "middle"), first._chain("middle", "column")
    outer, inner = on_backend_of(outer, inner), on_backend_of(inner, outer)
    axes = op.layout.axes, first.input_layout.axes
    return _operator_of(contract(inner, outer, _operator_places(*axes), settings), *axes)


def apply(op: QTTOperator, f: Any, axes: Sequence[Axis], options: Options) -> Any:
    # An operator that moves the bits is a Fourier transform, or made of one.
    operators = [x for x in (op, f) if isinstance(x, QTTOperator)]
    if any(x.layout.sites != x.input_layout.sites for x in operators):
        spectral = replace(options.truncation, transformed=op.input_layout.size)
        options = replace(options, truncation=spectral)
    if isinstance(f, QTTOperator):
        addends = [] if options.plus is None else [options.plus._chain()]
        return _compose(op, f, replace(options.settings, addends=addends))
    layout, columns = f.layout, op.input_layout
    result = apply_chain(op._chain(), columns.names, f, axes, options)
    if op.layout == columns and list(map(set, result.layout.sites)) == list(map(set, layout.sites)):
        return QTT._of(rearrange(result._chain(), layout.sites, options.truncation).cores, layout)
    return result
