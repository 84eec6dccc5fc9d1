"""Linear operators on trains."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import quimb.tensor as qtn

from qttnet.functions import network
from qttnet.functions.algebra import added, algebra_of
from qttnet.functions.function import GridFunction, checked_scalar, is_scalar, require_function
from qttnet.functions.inherited import QuimbNetwork, guard_inherited
from qttnet.functions.options import Options
from qttnet.functions.quimb_classes import MatrixProductOperator
from qttnet.grids.axis import Axis
from qttnet.grids.grid import checked_axes, require_same_grid
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    Truncation,
)
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.support.errors import QTTError
from qttnet.support.memory import format_bytes, require_memory
from qttnet.support.notebook import html_table
from qttnet.trains import terms
from qttnet.trains.qtt import QTT


def labelled_sites(rows: Layout, columns: Layout, row: str = "row", column: str = "column") -> list:
    return [
        (*((row, digit) for digit in upper), *((column, digit) for digit in lower))
        for upper, lower in zip(rows.sites, columns.sites)
    ]


class Operator:
    """What operators on chains and on trees do alike."""

    _layout: Any
    _input_layout: Any
    _arrays: Callable[..., Cores]
    __array_ufunc__ = None
    # The size of a term that a sum has rounded away, which a later sum may make matter.
    _swallowed: float = 0.0
    # The terms of a sum, and the cores that they describe.
    _record: tuple[terms.Terms, Cores] | None = None

    @property
    def layout(self) -> Any:
        """The layout of the rows, and so of results."""
        return self._layout

    @property
    def input_layout(self) -> Any:
        """The layout of the columns."""
        return self._input_layout

    def _scaled(self, factor: Any) -> Any:
        raise NotImplementedError

    def _require_matrix_memory(self) -> None:
        entries = self._layout.size * self._input_layout.size
        work = f"a dense matrix of 2^{math.log2(entries):.0f} entries"
        require_memory(3 * entries * self._arrays()[0].itemsize, work, "use qt.apply instead")

    def __matmul__(self, other: Any) -> Any:
        return self._apply(other, self._result_axes(other), Options(POINTWISE))

    def _apply(self, f: Any, axes: list[Axis], options: Options) -> Any:
        op = self
        if isinstance(f, Operator):
            op, f = terms.factors(self, f)
        elif terms.is_stiff(self):
            return terms.applied(self, f, axes, options)
        return algebra_of(op, f).apply(op, f, axes, options)

    def _passing_terms(self, result: Any, change: Callable[[terms.Terms], terms.Terms]) -> Any:
        known = terms.remembered(self)
        return terms.remember(result, known and change(known))

    def _result_axes(self, f: Any) -> list[Axis]:
        """The axes of this operator applied to f. Those that it lacks are left alone."""
        rows, columns = self._layout, self._input_layout
        if isinstance(f, Operator):
            return list(rows.axes)
        layout = require_function("f", f).layout
        for axis in columns.axes:
            if axis.name not in layout:
                raise QTTError(
                    f"op acts on {columns!r}, but f has no axis {axis.name!r}: it is on {layout!r}"
                )
            require_same_grid(axis, layout[axis.name])
        if sorted(rows.names) == sorted(columns.names):
            return [rows[axis.name] if axis.name in columns else axis for axis in layout.axes]
        return list(checked_axes([*rows.axes, *(a for a in layout.axes if a.name not in columns)]))

    def __add__(self, other: Any) -> Self:
        return added(self, other, POINTWISE)

    def __sub__(self, other: Any) -> Self:
        return self + -other

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __neg__(self) -> Self:
        return self * -1.0

    def __mul__(self, factor: Any) -> Self:
        if not is_scalar(factor):
            raise QTTError("an operator is multiplied by numbers only; to compose, use qt.apply")
        product = self._scaled(factor := checked_scalar("factor", factor))
        product._swallowed = self._swallowed * backend.to_float(abs(factor))
        return self._passing_terms(product, lambda known: known.scaled(factor))

    def __truediv__(self, divisor: Any) -> Self:
        if checked_scalar("divisor", divisor) == 0:
            raise QTTError("divisor=0 would make the operator infinite")
        return self * (1 / divisor)

    __radd__ = __iadd__ = __add__
    __isub__ = __sub__
    __rmul__ = __mul__


@guard_inherited
class QTTOperator(network.BareChain, QuimbNetwork, Operator, MatrixProductOperator):
    """A linear map between functions on grids, stored as a matrix product operator.

    It takes functions on ``input_layout`` (the lower indices, or columns) to functions on
    ``layout`` (the upper indices, or rows). `qt.operators` builds them and `apply` applies them.
    They add, subtract and scale with ``+ - * /``, and ``op @ f`` is `apply`. Beside another
    operator, each acts as the identity on the axes that it lacks.
    """

    _EXTRA_PROPS = (*MatrixProductOperator._EXTRA_PROPS, "_layout", "_input_layout")
    _plain_class = MatrixProductOperator
    _layout: Layout
    _input_layout: Layout

    def __init__(self, source: QTTOperator, *, virtual: bool = False, **_: Any) -> None:
        if not isinstance(source, QTTOperator):
            raise QTTError("build a QTTOperator with qt.operators, or qt.operators.from_mpo")
        qtn.TensorNetwork.__init__(self, source, virtual=virtual)
        self._record = source._record

    @classmethod
    def _of(cls, cores: Cores, layout: Layout, input_layout: Layout) -> QTTOperator:
        """From cores (left, row, column, right), or with row and column as one dimension."""
        cores = [
            core.reshape(core.shape[0], rows, columns, core.shape[-1])
            for core, rows, columns in zip(cores, layout.dims, input_layout.dims)
        ]
        op = object.__new__(cls)
        op._upper_ind_id, op._lower_ind_id = "k{}", "b{}"
        op._layout, op._input_layout = layout, input_layout
        op._hold(cores, ("k{}", "b{}"))
        return op

    def _cores(self) -> Cores:
        cores = self._bare_cores() or network.chain_cores(
            self, [self.upper_ind_id, self.lower_ind_id]
        )
        if [tuple(c.shape[1:3]) for c in cores] != list(
            zip(self._layout.dims, self._input_layout.dims)
        ):
            raise QTTError(f"the sites of this operator no longer fit its {self._layout!r}")
        return cores

    def _chain(self, row: str = "row", column: str = "column") -> Chain:
        """The digits are labelled (row, digit) and (column, digit)."""
        radices: dict[Any, int] = {(row, d): r for d, r in self._layout._radices.items()}
        radices |= {(column, d): r for d, r in self._input_layout._radices.items()}
        cores = [core.reshape(core.shape[0], -1, core.shape[3]) for core in self._cores()]
        return Chain(cores, labelled_sites(self._layout, self._input_layout, row, column), radices)

    def _like(self, cores: Cores) -> QTTOperator:
        return QTTOperator._of(cores, self._layout, self._input_layout)

    def _cores_like(self, other: QTTOperator, truncation: Truncation) -> Cores:
        """The flat cores, on the sites of another operator between the same axes."""
        self._layout._require_axes(other._layout.axes)
        self._input_layout._require_axes(other._input_layout.axes)
        sites = labelled_sites(other._layout, other._input_layout)
        return rearrange(self._chain(), sites, truncation).cores

    def _fits_layout(self) -> bool:
        return network.fits(self, [self.upper_ind_id, self.lower_ind_id], self._layouts())

    def _layouts(self) -> list[Layout]:
        return [self._layout, self._input_layout]

    def _arranged_like(self, other: QTTOperator) -> QTTOperator:
        return other._like(self._cores_like(other, POINTWISE))

    def bond_sizes(self) -> list[int]:
        """The bond dimensions from left to right."""
        return exact.bonds(self._cores())

    def adjoint(self) -> QTTOperator:
        """The conjugate transpose. quimb's ``.H`` only conjugates."""
        cores = [backend.permute(core, (0, 2, 1, 3)).conj() for core in self._cores()]
        transposed = QTTOperator._of(cores, self._input_layout, self._layout)
        return self._passing_terms(transposed, terms.Terms.adjoint)

    def diagonal(self) -> QTT:
        """The function x ↦ op[x, x], on ``input_layout``."""
        columns = self._input_layout
        self._layout._require_axes(columns.axes)
        chain = rearrange(self._chain(), labelled_sites(columns, columns), POINTWISE)
        cores = [core[:, :: dim + 1] * 1 for core, dim in zip(chain.cores, columns.dims)]
        return QTT._of(cores, columns)

    def trace(self, left_inds: Any = None, right_inds: Any = None, **options: Any) -> Any:
        """The sum of the diagonal, wherever the bits of rows and columns lie."""
        rows, columns = self._layout, self._input_layout
        if left_inds is not None or right_inds is not None or not {*rows.names} & {*columns.names}:
            plain = self.copy()
            plain.__class__ = self._plain_class
            return plain.trace(left_inds, right_inds, **options)
        rows._require_axes(columns.axes)
        chain = rearrange(self._chain(), labelled_sites(columns, columns), POINTWISE)
        units = {n: np.eye(dim).ravel() for n, dim in enumerate(columns.dims)}
        whole = Chain(chain.cores, [(n,) for n in units], {n: x.size for n, x in units.items()})
        return whole.reduced(units).cores[0][0, 0, 0]

    def to_matrix(self) -> Array:
        """The dense matrix. Rows and columns are in grid order, the last axis running fastest."""
        rows, columns, chain = self._layout, self._input_layout, self._chain()
        self._require_matrix_memory()
        labels = chain.labels
        order = sorted(range(len(labels)), key=lambda n: labels[n][0] == "column")
        tensor = exact.to_vector(chain.cores).reshape([chain.radices[label] for label in labels])
        matrix = backend.permute(tensor, order).reshape(rows.size, columns.size)
        for layout in (rows, columns):
            matrix = layout._in_order(matrix, [d for site in layout.sites for d in site]).T
        return matrix * 1

    def _scaled(self, factor: Any) -> QTTOperator:
        return self._like(exact.scaled(self._chain().cores, factor))

    def __matmul__(self, other: Any) -> Any:
        ours = isinstance(other, GridFunction | Operator)
        return (Operator if ours else MatrixProductOperator).__matmul__(self, other)

    def __repr__(self) -> str:
        source = "" if self._input_layout == self._layout else f" from {self._input_layout!r}"
        return (
            f"QTTOperator({self._layout!r}{source}, max_bond={self.max_bond()}, dtype={self.dtype})"
        )

    __str__ = __repr__

    def _repr_html_(self) -> str:
        rows: dict[str, Any] = {axis.name: axis for axis in self._layout.axes}
        rows |= {"rows": self._layout, "columns": self._input_layout}
        rows["memory"] = format_bytes(sum(array.nbytes for array in self._arrays()))
        rows |= {"error estimate": "none", "bonds": " ".join(map(str, self.bond_sizes()))}
        return html_table(f"QTTOperator of {self.dtype}", rows)


def require_any_operator(name: str, value: Any) -> Any:
    if not isinstance(value, Operator):
        raise QTTError(
            f"{name} is a {type(value).__name__}, but must be a qt.QTTOperator; see qt.operators"
        )
    return value


def require_operator(name: str, value: Any) -> QTTOperator:
    """One on a chain."""
    if not isinstance(require_any_operator(name, value), QTTOperator):
        raise QTTError(
            f"{name} is a TreeOperator, but must be a qt.QTTOperator; see its to_chain()"
        )
    return value
