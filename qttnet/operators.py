"""Ready-made operators, for `qt.apply` and `qt.solve`."""

from __future__ import annotations

from typing import overload

from qttnet.differential.laplacian import laplacian
from qttnet.evolution.chebyshev import function
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.trains import linear as chains
from qttnet.trains.linear import from_kernel, from_matrix, from_mpo
from qttnet.trains.operator import QTTOperator
from qttnet.trains.qtt import QTT
from qttnet.transforms.affine import affine_operator as affine
from qttnet.transforms.fourier import fourier_operator as fourier
from qttnet.trees import operator as trees
from qttnet.trees.layout import TreeLayout
from qttnet.trees.operator import TreeOperator
from qttnet.trees.qttree import QTTree

__all__ = [
    "affine",
    "diagonal",
    "fourier",
    "from_kernel",
    "from_matrix",
    "from_mpo",
    "function",
    "identity",
    "laplacian",
]


@overload
def identity(layout: Layout | Axis) -> QTTOperator: ...
@overload
def identity(layout: TreeLayout) -> TreeOperator: ...
def identity(layout: Layout | Axis | TreeLayout) -> QTTOperator | TreeOperator:
    """The operator that changes nothing.

    Parameters
    ----------
    layout
        That of the functions which it acts on: a chain or a tree.

    Returns
    -------
    QTTOperator, or an operator on the tree
        Its rows and columns are on one layout.

    Examples
    --------
    >>> float(qt.operators.identity(qt.Axis.lattice("r", bits=10)).trace())
    1024.0
    """
    return trees.identity(layout) if isinstance(layout, TreeLayout) else chains.identity(layout)


@overload
def diagonal(f: QTT) -> QTTOperator: ...
@overload
def diagonal(f: QTTree) -> TreeOperator: ...
def diagonal(f: QTT | QTTree) -> QTTOperator | TreeOperator:
    """The operator that multiplies by ``f``. For a single product, `multiply` is faster.

    Parameters
    ----------
    f
        A train or a tree.

    Returns
    -------
    QTTOperator, or an operator on the tree
        Its rows and columns are on one layout.

    Examples
    --------
    >>> f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", bits=2))
    >>> (qt.operators.diagonal(f) @ f).to_array().round(9)
    array([ 1.,  4.,  9., 16.])
    """
    return trees.diagonal(f) if isinstance(f, QTTree) else chains.diagonal(f)
