"""Sums over products of trees, and operators on trees."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.equations import Equation
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    FOR_A_GUESS,
    POINTWISE,
    LargestError,
)
from qttnet.kernels.trees.placing import applied
from qttnet.kernels.trees.product import applied_as_a_product, total, tree_product
from qttnet.kernels.trees.shape import Shape
from qttnet.trains.einsum import PARTIAL_PRODUCT, pairing
from qttnet.trains.qtt import QTT
from qttnet.trees.layout import TreeLayout
from qttnet.trees.matching import as_tree, cores_on
from qttnet.trees.qttree import QTTree


def _labelled(f: Any, labels: list[str]) -> QTTree:
    """With its axes named by labels. A repeated label takes the diagonal."""
    names = [x if labels.index(x) == n else f"{x}__{n}" for n, x in enumerate(labels)]
    f = as_tree(f).rename(dict(zip(f.layout.names, names)))
    for label, name in zip(labels, names):
        if name != label:
            axes = f.layout[label], f.layout[name]
            pair = Layout(axes, zip(*(axis._digits for axis in axes)))
            cores = [np.eye(radix).reshape(1, -1, 1) for radix in axes[0].radices]
            equal = QTT._of([backend.convert(core, f._arrays()[0]) for core in cores], pair)
            f = product(f, as_tree(equal), [name], Options(POINTWISE))
    return f


def _joint_tree(a: TreeLayout, b: TreeLayout, result: Any) -> TreeLayout:
    """If the result's tree is known, and is a's with other digits, the two are overlaid."""
    joint = a._joined(b)
    if isinstance(result, TreeLayout) and result._parents == a._parents:
        sites = [tuple(dict.fromkeys(x + y)) for x, y in zip(a.sites, result.sites)]
        if sum(map(len, sites)) == len(joint._radices) == len(a._radices | result._radices):
            return TreeLayout._of(joint.axes, sites, a._parents)
    return joint


def _with_sums(cores: Cores, counts: Sequence[int], weighted: bool) -> Cores:
    """The last ``counts[n]`` values of site n get one more, which stands for their sum."""
    result = []
    for core, count in zip(cores, counts):
        *below, _, summed, top = core.shape
        probe = np.vstack([np.eye(count), np.ones((min(count - 1, 1), count))])
        probe = backend.cast(probe if weighted else np.ones_like(probe), core)
        wider = core.reshape(*below, -1, 1, count, summed, top) * probe[:, :, None, None]
        result.append(wider.reshape(*below, -1, count * summed, top))
    return result


def product(a: QTTree, b: QTTree, summed: Sequence[str], options: Options) -> Any:
    """``tol`` also covers later sums over the axes ``options.summed``."""
    known = next((f.layout for f in (options.plus, options.guess) if isinstance(f, QTTree)), None)
    joint, later = _joint_tree(a.layout, b.layout, known), options.summed
    sites = [
        sorted(site, key=lambda d: (d.name in summed, d.name in later)) for site in joint.sites
    ]
    joint = TreeLayout._of(joint.axes, sites, joint._parents)
    kept = [[d for d in site if d.name not in summed] for site in sites]
    sums, counts = (
        [math.prod(joint._radices[d] for d in site if d.name in names) for site in sites]
        for names in (summed, later)
    )
    inner = options.truncation.for_operands()
    flat = backend.common_type([*cores_on(a, joint, inner), *cores_on(b, joint, inner)])
    split = [x.reshape(*x.shape[:-2], -1, n, x.shape[-1]) for x, n in zip(flat, sums + sums)]
    first, second = split[: len(sums)], split[len(sums) :]
    if not any(kept):
        return total(first, second, joint._children)
    layout = TreeLayout._of([x for x in joint.axes if x.name not in summed], kept, joint._parents)
    addends, guesses = (
        [] if f is None or later else [cores_on(f, layout, allowed)]
        for f, allowed in ((options.plus, inner), (options.guess, FOR_A_GUESS))
    )
    if later:
        guesses = [[x.sum(-2) for x in _with_sums(f, counts, True)] for f in (first, second)]
        first, second = _with_sums(first, counts, True), _with_sums(second, counts, False)
    how = options.truncation, options.method, options.seed
    cores = tree_product(first, second, joint._children, *how, addends, guesses)
    cores = [
        x.reshape(*x.shape[:-2], -1, n + (n > 1), x.shape[-1])[..., :n, :].reshape(
            *x.shape[:-2], dim, -1
        )
        for x, n, dim in zip(cores, counts, layout.dims)
    ]
    return QTTree._of(cores, layout).relayout(layout.without())


def _pair(a: Any, b: Any, later: set[str], options: Options) -> Any:
    """The product, summed over all axes but ``later``. Either factor may be a number."""
    if not (isinstance(a, QTTree) and isinstance(b, QTTree)):
        f = a * b
        if isinstance(f, QTTree) and (rest := sorted({*f.layout.names} - later)):
            f = f.sum(*rest)
    else:
        a, b = sorted((a, b), key=lambda f: -len(f.layout.axes))
        if summed := sorted({*a.layout.names, *b.layout.names} - later):
            return product(a, b, summed, options)
        if options.plus is None:
            return algebra_of(a).multiply(a, b, options)
        f = algebra_of(a).multiply(a, b, options.for_a_part(options.truncation.for_operands()))
    if not isinstance(f, QTTree):
        return f
    terms = [f] if options.plus is None else [f, options.plus]
    return algebra_of(f).combine([1] * len(terms), terms, Options(options.truncation))


def einsum(equation: Equation, operands: Sequence[Any], options: Options) -> Any:
    trees: list[Any] = [_labelled(f, labels) for f, labels in zip(operands, equation.inputs)]
    order = pairing([f.max_bond() or 1 for f in trees], equation)
    # Each factor remembers its place, so that the earlier one sets the tree of a product.
    factors = list(enumerate(trees if order else [*trees, 1.0]))
    for step in order or [(0, 1)]:
        (place, a), (_, b) = sorted(factors[n] for n in step)
        factors = [x for n, x in enumerate(factors) if n not in step]
        later = {name for _, f in factors if isinstance(f, QTTree) for name in f.layout.names}
        own = options
        if factors:
            truncation = options.truncation.widened(2).tighter(PARTIAL_PRODUCT)
            sums = tuple(later - {*equation.output}) if isinstance(truncation, LargestError) else ()
            own = replace(options.for_a_part(truncation), summed=sums)
        factors.append((place, _pair(a, b, later | {*equation.output}, own)))
    if not isinstance(f := factors[0][1], QTTree):
        return f
    return f._on(TreeLayout._of(equation.result_axes, f.layout.sites, f.layout._parents))


def applied_onto(op: Chain, inputs: Sequence[str], f: Any, layout: Any, options: Options) -> QTTree:
    """``op`` has the digits ("row", d) and ("column", d), and acts on the axes ``inputs``."""

    def relabelled(tree: TreeLayout, columns: Sequence[str]) -> Shape:
        labels = {d: ("column" if d.name in columns else "row", d) for d in tree._radices}
        sites = [tuple(labels[d] for d in site) for site in tree.sites]
        return Shape(sites, tree._parents, {labels[d]: n for d, n in tree._radices.items()})

    source, target = relabelled(f.layout, inputs), relabelled(layout, ())
    operands = op, f._cores(), source, target, options.truncation
    if options.method == "auto":
        return QTTree._of(applied(*operands), layout)
    return QTTree._of(applied_as_a_product(*operands, options.method, options.seed), layout)


def apply_chain(
    op: Chain, inputs: Sequence[str], f: Any, axes: Sequence[Axis], options: Options
) -> QTTree:
    """Each row digit takes the place of the column digit that shares its site of ``op``."""
    successors: dict[Any, list[Any]] = {}
    waiting: list[Any] = []
    for site in op.sites:
        waiting += [digit for side, digit in site if side == "row"]
        for digit in (digit for side, digit in site if side == "column"):
            successors[last := digit], waiting = waiting[:1], waiting[1:]
    successors[last] += waiting
    sites = [[new for d in site for new in successors.get(d, [d])] for site in f.layout.sites]
    return applied_onto(op, inputs, f, TreeLayout._of(axes, sites, f.layout._parents), options)


def apply(op: Any, f: Any, axes: Sequence[Axis], options: Options) -> QTTree:
    columns = op.input_layout
    if op.layout.sites != columns.sites:
        options = replace(options, truncation=replace(options.truncation, transformed=columns.size))
    return apply_chain(op._chain(), columns.names, f, axes, options)
