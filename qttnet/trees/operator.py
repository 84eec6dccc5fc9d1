"""Linear operators on trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, register
from qttnet.functions.equations import joint_axes
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis, Digit
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.rounding.trees import difference
from qttnet.support.errors import QTTError
from qttnet.trains import linear as chains
from qttnet.trains.operator import Operator, QTTOperator, require_any_operator
from qttnet.trains.qtt import QTT
from qttnet.trains.stiffness import require_terms_kept
from qttnet.trains.terms import Terms, assembled, combined, is_stiff, remember, terms_of
from qttnet.trees.einsum import product
from qttnet.trees.layout import TreeLayout
from qttnet.trees.matching import as_tree, cores_on, ones
from qttnet.trees.qttree import QTTree

# Endings for the names of a kernel's axes.
_COLUMN, _SUMMED = "__column", "__summed"


def _marked(site: Sequence[Digit], ending: str = _COLUMN) -> list[Digit]:
    return [Digit(digit.name + ending, digit.level) for digit in site]


def _paired(rows: Any, columns: Any) -> tuple[list[Axis], list[Any]]:
    """The axes and sites of a kernel."""
    axes = [*rows.axes, *(axis.renamed(axis.name + _COLUMN) for axis in columns.axes)]
    return axes, [(*upper, *_marked(lower)) for upper, lower in zip(rows.sites, columns.sites)]


def _doubled(layout: TreeLayout) -> TreeLayout:
    return TreeLayout._of(*_paired(layout, layout), layout._parents)


def _part(layout: TreeLayout, axes: Sequence[Axis]) -> TreeLayout:
    """The same nodes, with the bits of these axes alone."""
    names = {axis.name for axis in axes}
    sites = [[digit for digit in site if digit.name in names] for site in layout.sites]
    return TreeLayout._of(axes, sites, layout._parents)


class TreeOperator(Operator):
    """A linear map between functions on grids, whose matrix is stored as a tree.

    `qt.operators.diagonal` and `qt.operators.identity` build one from a tree. It adds, scales and
    composes as a `QTTOperator` does, and with one too.
    """

    def __init__(self, kernel: QTTree) -> None:
        """The kernel has the rows' axes, and then the columns' under marked names."""
        self._kernel, axes = kernel, kernel.layout.axes
        self._layout = self._input_layout = _part(kernel.layout, axes[: len(axes) // 2])

    def _arrays(self) -> Cores:
        return self._kernel._arrays()

    def _cores(self) -> Cores:
        return self._kernel._cores()

    @property
    def dtype(self) -> Any:
        """That of its tensors."""
        return self._kernel.dtype

    def bond_sizes(self) -> list[int]:
        """For each node of ``layout.graph`` but the last, its bond towards the last."""
        return self._kernel.bond_sizes()

    def max_bond(self) -> int:
        """The largest bond."""
        return self._kernel.max_bond()

    def conj(self) -> TreeOperator:
        """The complex conjugate."""
        return self._passing_terms(TreeOperator(self._kernel.conj()), Terms.conj)

    def adjoint(self) -> TreeOperator:
        """The conjugate transpose."""
        cores = [
            x.swapaxes(-3, -2).conj().reshape(*x.shape[:-3], -1, x.shape[-1])
            for x in matrices_on(self, self._layout)
        ]
        transposed = TreeOperator(QTTree._of(cores, _doubled(self._layout)))
        return self._passing_terms(transposed, Terms.adjoint)

    def trace(self) -> Any:
        """The sum of the diagonal."""
        return self.diagonal().sum()

    def diagonal(self) -> QTTree:
        """The function x ↦ op[x, x]."""
        cores = [
            (x * backend.eye(x.shape[-2], x)[:, :, None]).sum(-2)
            for x in matrices_on(self, self._layout)
        ]
        return QTTree._of(cores, self._layout)

    def to_matrix(self) -> Array:
        """The dense matrix. Rows and columns are in grid order, the last axis running fastest."""
        self._require_matrix_memory()
        return self._kernel.to_array().reshape(self._layout.size, -1)

    def to_chain(self, layout: Layout | Axis | None = None) -> QTTOperator:
        """The same map as a `QTTOperator`: on ``layout``, or else branch after branch."""
        own = self._layout
        chain = Layout(own.axes, filter(None, own.sites)) if layout is None else as_layout(layout)
        chain._require_axes(own.axes)
        if is_stiff(self):
            moved = terms_of(self).mapped(lambda c: c, lambda x: x.to_chain(chain))
            return assembled(replace(moved, layout=chain))
        kernel = self._kernel.to_chain(Layout(*_paired(chain, chain)))
        return QTTOperator._of(kernel._cores(), chain, chain)

    def _scaled(self, factor: Any) -> TreeOperator:
        return TreeOperator(self._kernel._scaled(factor))

    def __repr__(self) -> str:
        return f"TreeOperator({self._layout!r}, max_bond={self.max_bond()}, dtype={self.dtype})"


def diagonal(f: QTTree) -> TreeOperator:
    cores = [
        (core[..., None, :] * backend.eye(dim, core)[:, :, None]).reshape(
            *core.shape[:-2], dim * dim, -1
        )
        for core, dim in zip(f._cores(), f.layout.dims)
    ]
    own = QTTree._of([core * 1 for core in f._cores()], f.layout)
    op = TreeOperator(QTTree._of(cores, _doubled(f.layout)))
    return remember(op, Terms(f.layout, potential=own))


def identity(layout: TreeLayout) -> TreeOperator:
    op = diagonal(QTTree._of(ones(layout, np.zeros(())), layout))
    return remember(op, Terms(layout, shift=1.0))


def kernel_of(op: Any, like: Array = None) -> QTTree:
    """The matrix of either kind of operator as a function. NumPy's follows the array ``like``."""
    if isinstance(op, TreeOperator):
        kernel = op._kernel
    else:
        kernel = as_tree(QTT._of(op._chain().cores, Layout(*_paired(op.layout, op.input_layout))))
    if like is None or backend.is_numpy(like) or not backend.is_numpy(kernel._arrays()[0]):
        return kernel
    return QTTree._of([backend.convert(core, like) for core in kernel._cores()], kernel.layout)


def matrices_on(op: Any, layout: TreeLayout) -> Cores:
    """Cores [child bonds …, row, column, parent bond] on a tree of the operator's axes."""
    cores = cores_on(kernel_of(op), _doubled(layout))
    return [x.reshape(*x.shape[:-2], dim, dim, -1) for x, dim in zip(cores, layout.dims)]


def _joint_tree(operators: Sequence[Any]) -> TreeLayout:
    """The tree of a tree operator, grown by the others' axes, which are in a chain's order."""
    layouts = [op.input_layout for op in operators]
    for op in operators:
        op.layout._require_axes(op.input_layout.axes)
    ranked = sorted(layouts, key=lambda x: (isinstance(x, Layout), -len(x.axes)))
    trees = (TreeLayout.path(x) if isinstance(x, Layout) else x for x in ranked)
    return _part(reduce(TreeLayout._joined, trees), joint_axes(layouts))


def _on_joint_axes(operators: Sequence[Any]) -> list[TreeOperator]:
    """On one tree, each as the identity on the axes that only the others have."""
    like = min((op._arrays()[0] for op in operators), key=backend.is_numpy)
    tree, extended = _joint_tree(operators), []
    doubled = _doubled(tree)
    for op in operators:
        cores = cores_on(kernel_of(op, like), doubled)
        if missing := [axis for axis in tree.axes if axis.name not in op.input_layout]:
            masks = cores_on(kernel_of(identity(_part(tree, missing)), like), doubled)
            cores = [core * mask for core, mask in zip(cores, masks)]
        extended.append(TreeOperator(QTTree._of(cores, doubled)))
    return extended


def _applied(op: TreeOperator, f: QTTree, axes: Sequence[Axis], options: Options) -> QTTree:
    """The kernel comes to the tree of f, each row's bit beside its column's."""
    names, tree = op.input_layout.names, f.layout
    summed = {name: name + _SUMMED for name in names}
    kernel = kernel_of(op, f._arrays()[0]).rename({x + _COLUMN: y for x, y in summed.items()})
    sites = [(*x, *_marked([d for d in x if d.name in summed], _SUMMED)) for x in tree.sites]
    joint = TreeLayout._of(
        [*axes, *map(kernel.layout.__getitem__, summed.values())], sites, tree._parents
    )
    kernel = QTTree._of(cores_on(kernel, joint), joint)
    image = product(kernel, f.rename(summed), list(summed.values()), options)
    return QTTree._of(cores_on(image, result := _part(tree, axes)), result)


class _OperatorAlgebra:
    """The part of `Algebra` that operators have, where a `TreeOperator` is among the operands."""

    precedence = 3

    def combine(self, weights: Sequence[Any], terms: Sequence[Any], options: Options) -> Any:
        chains.require_operators(terms)
        return combined(weights, terms, options, partial(self._rounded_sum, options))

    def stacked(self, unit: TreeOperator, parts: Sequence[tuple[Any, Any]]) -> TreeOperator:
        """Σ weight · operator on the tree of ``unit``, without rounding."""
        first, *extended = _on_joint_axes([unit, *(op for _, op in parts)])
        tree = first._kernel.layout
        scaled = [exact.scaled(op._cores(), weight) for (weight, _), op in zip(parts, extended)]
        cores = reduce(lambda a, b: difference(a, exact.scaled(b, -1.0), tree._children), scaled)
        return TreeOperator(QTTree._of(cores, tree))

    def _rounded_sum(self, options: Options, weights: Sequence[Any], terms: Sequence[Any]) -> Any:
        kernels = [op._kernel for op in _on_joint_axes(terms)]
        total = TreeOperator(algebra_of(*kernels).combine(weights, kernels, options))
        require_terms_kept(weights, terms, total)
        return total

    def apply(self, op: Any, f: Any, axes: Sequence[Axis], options: Options) -> Any:
        if isinstance(f, Operator):
            outer, inner = _on_joint_axes([op, f])
            kernel = inner._kernel
            plus = None if options.plus is None else kernel_of(options.plus)
            own = replace(options, guess=None, plus=plus)
            return TreeOperator(_applied(outer, kernel, kernel.layout.axes, own))
        if isinstance(f, QTTree):
            return _applied(op, f, axes, options)
        chain = f.layout.without(*(x for x in f.layout.names if x not in op.input_layout))
        return algebra_of(f).apply(op.to_chain(chain), f, axes, options)

    def distance(self, a: Any, b: Any) -> float:
        a, b = require_any_operator("a", a), require_any_operator("b", b)
        a.input_layout._require_axes(b.input_layout.axes)
        first, second = (op._kernel for op in _on_joint_axes([a, b]))
        return algebra_of(first).distance(first, second)

    def norm(self, f: TreeOperator) -> float:
        return algebra_of(f._kernel).norm(f._kernel)

    def summit(self, f: TreeOperator, minus: Any = None) -> tuple[float, np.ndarray]:
        return algebra_of(f._kernel).summit(f._kernel)

    def __getattr__(self, verb: str) -> Any:
        if verb.startswith("_"):
            raise AttributeError(verb)
        raise QTTError(f"a TreeOperator is no function, and has no {verb}; use qt.apply")


register(_OperatorAlgebra(), TreeOperator)
