"""How trees fulfil `NetworkAlgebra`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from qttnet.functions.arrays import checked_array
from qttnet.functions.equations import Equation
from qttnet.functions.function import checked_scalar, is_scalar
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products import trees as tree_products
from qttnet.kernels.rounding import tree_forms
from qttnet.kernels.rounding import trees as tree
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory
from qttnet.trains import algebra as trains
from qttnet.trains.sampling import divided, learn_callback
from qttnet.trees.layout import TreeLayout
from qttnet.trees.qttree import QTTree

precedence = 2

_MOST_THREADS = 2


def _ones(layout: TreeLayout, like: Array) -> Cores:
    shapes = ((*[1] * len(below), dim, 1) for below, dim in zip(layout._children, layout.dims))
    return [backend.convert(np.ones(shape), like) for shape in shapes]


def constant(value: complex, layout: TreeLayout) -> QTTree:
    return QTTree._of(exact.scaled(_ones(layout, np.zeros(())), value), layout)


def from_cores(cores: Sequence[Any], layout: TreeLayout) -> QTTree:
    return QTTree._checked(list(cores), layout)


def from_chain(f: Any, layout: TreeLayout, truncation: Truncation) -> QTTree:
    return QTTree._from_chain(f, layout, truncation)


def from_array(array: Any, layout: TreeLayout, truncation: Truncation, pad: str | None) -> QTTree:
    digits = list(layout._radices)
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


def from_function(fn: Callable[..., Any], layout: TreeLayout, options: Options) -> QTTree:
    children = layout._children
    return learn_callback(
        fn,
        layout,
        options,
        [],
        lambda cores: QTTree._of(tree.bare_leaves(cores, children), layout),
        lambda cores, allowed: tree.with_leaf_bonds(
            tree.round_sum([tree.bare_leaves(cores, children)], children, allowed)
        ),
        lambda cores: tree.norm(tree.bare_leaves(cores, children), children),
    )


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


def combine(weights: Sequence[Any], terms: Sequence[Any], options: Options) -> QTTree:
    trees, layout = _terms(*terms)
    trees = [exact.scaled(cores, weight) for weight, cores in zip(weights, trees)]
    return QTTree._of(tree.round_sum(trees, layout._children, options.truncation), layout)


def multiply(a: Any, b: Any, options: Options) -> QTTree:
    terms, layout = _terms(a, b)
    method = "exact" if is_scalar(a) or is_scalar(b) else options.method
    return QTTree._of(
        tree_products.multiply(
            terms[0], terms[1], layout._children, options.truncation, method, options.seed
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


def apply_chain(
    op: Chain, inputs: Sequence[str], f: Any, axes: Sequence[Axis], options: Options
) -> QTTree:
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
    return QTTree._of(tree.round_sum([cores], layout._children, options.truncation), result)


# These look only at the shape of a network, and a chain is the tree without branches.
along, landmarks, sample = trains.along, trains.landmarks, trains.sample


def _only_for_chains(name: str) -> QTTError:
    return QTTError(
        f"qt.{name} does not take trees; convert with to_chain(), "
        "and back with qt.QTTree.from_chain"
    )


def map(fn: Callable[..., Any], operands: Sequence[Any], options: Options) -> Any:
    raise _only_for_chains("map")


def einsum(equation: Equation, operands: Sequence[Any], options: Options) -> Any:
    raise _only_for_chains("einsum")


def apply(op: Any, f: Any, axes: Sequence[Axis], options: Options) -> Any:
    raise _only_for_chains("apply")


def summit(f: Any, minus: Any = None) -> tuple[float, np.ndarray]:
    raise _only_for_chains("max_abs")
