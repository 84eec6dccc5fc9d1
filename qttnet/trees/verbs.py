"""The public functions for trees."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products import trees as tree_products
from qttnet.kernels.rounding import tree_forms
from qttnet.kernels.rounding import trees as tree
from qttnet.support.errors import QTTError, check_number
from qttnet.support.memory import require_memory
from qttnet.trains.arithmetic import checked_settings
from qttnet.trains.dense import checked_array
from qttnet.trains.function import checked_scalar, is_scalar
from qttnet.trains.sampling import callback_learner, divided, learn, sampling_truncation, start_from
from qttnet.transforms.affine import adder_along_axis, shift_rows
from qttnet.transforms.fourier import AxisTransform, fourier_steps, run_transforms
from qttnet.trees.layout import TreeLayout
from qttnet.trees.qttree import QTTree

_MOST_THREADS = 2


def _ones(layout: TreeLayout, like: Array) -> Cores:
    shapes = ((*[1] * len(below), dim, 1) for below, dim in zip(layout._children, layout.dims))
    return [backend.convert(np.ones(shape), like) for shape in shapes]


def constant(value: complex, layout: TreeLayout) -> QTTree:
    return QTTree._of(
        exact.scaled(_ones(layout, np.zeros(())), check_number("value", value)), layout
    )


def from_array(
    array: Any,
    layout: TreeLayout,
    *,
    cutoff: Any = None,
    tol: Any = None,
    max_bond: Any = None,
    pad: Any = None,
) -> QTTree:
    truncation, digits = Truncation.of(cutoff, tol, max_bond), list(layout._radices)
    require_memory(
        80 * layout.size,
        "compressing this array as a tree",
        "compress it as a chain, then use QTTree.from_chain",
    )
    array, peak = checked_array(array, layout, pad)
    order = [digits.index(digit) for site in layout.sites for digit in site]
    vector = backend.floating(
        backend.permute(array.reshape(tuple(layout._radices.values())), order).reshape(-1)
    )
    return QTTree._of(
        tree_forms.from_dense(vector, layout.dims, layout._children, peak, truncation), layout
    )


def from_function(
    fn: Callable[..., Any],
    layout: TreeLayout,
    *,
    tol: Any = None,
    cutoff: Any = None,
    max_bond: Any = None,
    pivots: Any = None,
    seed: int = 0,
) -> QTTree:
    truncation, children = sampling_truncation(cutoff, tol, max_bond), layout._children
    found = learn(
        callback_learner(fn, layout, start_from(pivots, layout, seed)),
        truncation,
        lambda cores, allowed: tree.with_leaf_bonds(
            tree.round_sum([tree.bare_leaves(cores, children)], children, allowed)
        ),
        lambda cores: tree.norm(tree.bare_leaves(cores, children), children),
    )
    f = QTTree._of(tree.bare_leaves(found.cores, children), layout)
    f.error_estimate = found.error
    return f


def _terms(*operands: Any) -> tuple[list[Cores], TreeLayout]:
    functions = [f for f in operands if not is_scalar(f)]
    first = next(f for f in functions if isinstance(f, QTTree))
    for f in functions:
        if not isinstance(f, QTTree):
            raise QTTError(
                f"cannot combine a tree with a {type(f).__name__}; "
                "use to_chain() or qt.QTTree.from_chain"
            )
        if (f.layout.sites, f.layout._parents) != (first.layout.sites, first.layout._parents):
            raise QTTError(
                f"the operands are on different trees, {first.layout!r} and {f.layout!r}; "
                "use b.relayout(a.layout)"
            )
        first.layout._require_axes(f.layout.axes)
    like = backend.floating(first._arrays()[0])
    terms = [
        exact.scaled(_ones(first.layout, like), checked_scalar("the number", f))
        if is_scalar(f)
        else f._cores()
        for f in operands
    ]
    return terms, first.layout


def _rounded_sum(operands: list[Any], truncation: Truncation) -> QTTree:
    terms, layout = _terms(*operands)
    return QTTree._of(tree.round_sum(terms, layout._children, truncation), layout)


def compress(f: QTTree, *, cutoff: Any = None, tol: Any = None, max_bond: Any = None) -> QTTree:
    return _rounded_sum([f], Truncation.of(cutoff, tol, max_bond))


def add(a: Any, b: Any, *, cutoff: Any = None, tol: Any = None, max_bond: Any = None) -> QTTree:
    return _rounded_sum([a, b], Truncation.of(cutoff, tol, max_bond))


def multiply(
    a: Any,
    b: Any,
    *,
    cutoff: Any = None,
    tol: Any = None,
    max_bond: Any = None,
    method: str = "auto",
    seed: int = 0,
) -> QTTree:
    settings = checked_settings(Truncation.of(cutoff, tol, max_bond), method, seed)
    terms, layout = _terms(a, b)
    method = "exact" if is_scalar(a) or is_scalar(b) else method
    return QTTree._of(
        tree_products.multiply(
            terms[0], terms[1], layout._children, settings.truncation, method, seed
        ),
        layout,
    )


def quotient(a: Any, b: Any) -> QTTree:
    terms, layout = _terms(a, b)
    backend.require_numpy(terms[0][0], "division")
    cores = divided(
        tree.with_leaf_bonds(terms[0]), tree.with_leaf_bonds(terms[1]), layout, layout._point_text
    )
    return QTTree._of(tree.bare_leaves(cores, layout._children), layout)


def distance(a: Any, b: Any) -> float:
    terms, layout = _terms(a, b)
    return tree.norm(tree.difference(*terms), layout._children)


def norm(f: QTTree) -> float:
    return tree.norm(f._cores(), f.layout._children)


def _applied(op: Chain, f: QTTree, axes: list[Axis], truncation: Truncation) -> QTTree:
    """Each site of ``op`` is (("row", new digit), ("column", old digit))."""
    layout = f.layout
    new: dict[Any, Any] = {old: digit for (_, digit), (_, old) in op.sites}
    home = {digit: (n, k) for n, site in enumerate(layout.sites) for k, digit in enumerate(site)}
    homes = [home[digit] for digit in new]
    load = Counter(
        edge
        for a, b in pairwise(homes)
        for edge in tree_products.route(layout._parents, a[0], b[0])
    )
    if max(load.values(), default=0) > _MOST_THREADS:
        raise QTTError(
            f"the bits of {next(iter(new)).name} are scattered over the tree; use a comb, "
            "or to_chain()"
        )
    own = f._cores()
    flat = backend.common_type([*own, *(backend.convert(core, own[0]) for core in op.cores)])
    matrices = [
        core.reshape(len(core), layout._radices[d], layout._radices[d], -1)
        for core, d in zip(flat[len(own) :], new)
    ]
    radices = [[layout._radices[digit] for digit in site] for site in layout.sites]
    cores = tree_products.apply_chain(
        matrices, homes, flat[: len(own)], radices, layout._children, layout._parents
    )
    result = TreeLayout._of(
        axes, [[new.get(digit, digit) for digit in site] for site in layout.sites], layout._parents
    )
    return QTTree._of(tree.round_sum([cores], layout._children, truncation), result)


@dataclass(frozen=True)
class _TreeTransform(AxisTransform):
    def __call__(self, f: Any, truncation: Truncation) -> Any:
        axes = [self.target if axis.name == self.source.name else axis for axis in f.layout.axes]
        return _applied(
            self.chain(truncation), f, axes, replace(truncation, spectral=self.source.size)
        )


def fourier(
    f: QTTree,
    names: Any,
    sign: int = 1,
    norm: str = "sum",
    *,
    origins: Any = None,
    cutoff: Any = None,
    tol: Any = None,
    max_bond: Any = None,
) -> QTTree:
    steps = [
        _TreeTransform(**vars(step)) for step in fourier_steps(f.layout, names, sign, norm, origins)
    ]
    return run_transforms(f, steps, Truncation.of(cutoff, tol, max_bond))


def shift(
    f: QTTree,
    shifts: Any,
    boundary: Any = "periodic",
    *,
    cutoff: Any = None,
    tol: Any = None,
    max_bond: Any = None,
) -> QTTree:
    truncation = Truncation.of(cutoff, tol, max_bond)
    rows = shift_rows(f.layout, shifts, boundary)
    for row in rows:
        f = _applied(
            adder_along_axis(row),
            f,
            list(f.layout.axes),
            truncation.widened(None).tighter(10 * len(rows)),
        )
    return _rounded_sum([f], truncation.tighter(1.15))


def implementation(name: str) -> Callable[..., Any]:
    verbs: dict[str, Any] = {
        f.__name__: f
        for f in (
            QTTree.from_chain,
            constant,
            from_array,
            from_function,
            compress,
            add,
            multiply,
            quotient,
            distance,
            norm,
            fourier,
            shift,
        )
    }
    if name not in verbs:
        raise QTTError(
            f"qt.{name} does not take trees; convert with to_chain(), "
            "and back with qt.QTTree.from_chain"
        )
    return verbs[name]
