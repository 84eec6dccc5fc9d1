"""Bringing trees, trains and numbers onto one tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.functions.equations import joint_axes
from qttnet.functions.function import checked_scalar, is_scalar
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    Truncation,
)
from qttnet.kernels.trees.placing import placed
from qttnet.kernels.trees.shape import path_of
from qttnet.support.errors import QTTError
from qttnet.trains.qtt import QTT
from qttnet.trees.layout import TreeLayout
from qttnet.trees.qttree import QTTree


def as_tree(f: Any) -> QTTree:
    if isinstance(f, QTT):
        return QTTree._of(path_of(f._chain())[0], TreeLayout.path(f.layout))
    if not isinstance(f, QTTree):
        raise QTTError(
            f"cannot combine a tree with a {type(f).__name__}; use merge() or to_chain()"
        )
    return f


def ones(layout: TreeLayout, like: Array) -> Cores:
    shapes = (
        (*[1] * (len(below) or 1), dim, 1) for below, dim in zip(layout._children, layout.dims)
    )
    return [backend.convert(np.ones(shape), like) for shape in shapes]


def cores_on(f: Any, layout: TreeLayout, truncation: Truncation = POINTWISE) -> Cores:
    """On a tree that may have further axes, along which f is constant."""
    f = as_tree(f)
    return placed(f._cores(), f.layout._shape, layout._shape, truncation)


def on_one_tree(*operands: Any) -> tuple[list[Cores], TreeLayout]:
    """That of the first tree with the most axes, with branches for the axes that it lacks.

    The axes are in the order that trains would give, whichever operand lends the tree.
    """
    functions = [f for f in operands if not is_scalar(f)]
    ranked = sorted(functions, key=lambda f: (not isinstance(f, QTTree), -len(f.layout.axes)))
    layout, like = ranked[0].layout, backend.floating(ranked[0]._arrays()[0])
    for f in ranked[1:]:
        layout = layout._joined(as_tree(f).layout)
    names = tuple(axis.name for axis in joint_axes([f.layout for f in functions]))
    if names != tuple(layout.names):
        layout = TreeLayout._of([layout[name] for name in names], layout.sites, layout._parents)
    terms: Sequence[Cores] = [
        exact.scaled(ones(layout, like), checked_scalar("the number", f))
        if is_scalar(f)
        else cores_on(f, layout)
        for f in operands
    ]
    return list(terms), layout
