"""How trees fulfil `NetworkAlgebra`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.functions.arrays import checked_array
from qttnet.functions.callbacks import Checked
from qttnet.functions.function import is_scalar, operand_names
from qttnet.functions.options import Options
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    FOR_A_GUESS,
    LargestError,
    Truncation,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.rounding import tree_forms
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.sampling import drawing, problems
from qttnet.kernels.sampling.climbing import climbed
from qttnet.kernels.trees import ranges
from qttnet.kernels.trees.product import tree_product
from qttnet.support.memory import require_memory
from qttnet.trains import algebra as trains
from qttnet.trains.sampling import divided, inherited_error, learn, learn_callback, start_from
from qttnet.trees import einsum as products
from qttnet.trees import operator as operators
from qttnet.trees.layout import TreeLayout
from qttnet.trees.matching import as_tree, cores_on, on_one_tree, ones
from qttnet.trees.qttree import QTTree

precedence = 2

_STARTS, _DRAWN_STARTS = 4, 32


def constant(value: complex, layout: TreeLayout) -> QTTree:
    return QTTree._of(exact.scaled(ones(layout, np.zeros(())), value), layout)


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


def _wrapping_rounding_and_norm(layout: TreeLayout) -> tuple[Any, Any, Any]:
    children = layout._children
    return (
        lambda cores: QTTree._of(cores, layout),
        lambda cores, allowed: rounding.round_cores(cores, allowed, children),
        lambda cores: rounding.norm(cores, children),
    )


def _guesses(layout: TreeLayout, options: Options) -> list[Cores]:
    if not isinstance(options.guess, QTTree):
        return []
    return [backend.on_host(cores_on(options.guess, layout, FOR_A_GUESS))]


def from_function(fn: Callable[..., Any], layout: TreeLayout, options: Options) -> QTTree:
    guesses = _guesses(layout, options)
    return learn_callback(fn, layout, options, guesses, *_wrapping_rounding_and_norm(layout))


def map(fn: Callable[..., Any], operands: Sequence[Any], options: Options) -> QTTree:
    terms, layout = on_one_tree(*operands)
    for cores in terms:
        backend.require_numpy(cores[0], "cross interpolation")
    start = start_from(layout, options, _guesses(layout, options))
    peaks = np.array([_summit(cores, layout)[1] for cores in terms]).T
    learner = problems.of_networks(
        Checked(fn, operand_names(len(terms))),
        terms,
        layout,
        replace(start, seeds=np.hstack([start.seeds, peaks])),
    )
    wrap, *rounding_and_norm = _wrapping_rounding_and_norm(layout)
    found = learn(learner, options.truncation, *rounding_and_norm)
    f = wrap(found.cores)
    f.error_estimate = found.error + inherited_error(fn, operands, learner)
    return f


def combine(weights: Sequence[Any], terms: Sequence[Any], options: Options) -> QTTree:
    trees, layout = on_one_tree(*terms)
    trees = [exact.scaled(cores, weight) for weight, cores in zip(weights, trees)]
    return QTTree._of(rounding.round_sum(trees, options.truncation, layout._children), layout)


def multiply(a: Any, b: Any, options: Options) -> QTTree:
    terms, layout = on_one_tree(a, b)
    method = "exact" if is_scalar(a) or is_scalar(b) else options.method
    if options.summed and isinstance(options.truncation, LargestError):
        return products.product(
            QTTree._of(terms[0], layout), QTTree._of(terms[1], layout), (), options
        )
    first, second = ([core[..., None, :] for core in cores] for cores in terms)
    cores = tree_product(first, second, layout._children, options.truncation, method, options.seed)
    return QTTree._of(cores, layout)


def quotient(a: Any, b: Any) -> QTTree:
    terms, layout = on_one_tree(a, b)
    backend.require_numpy(terms[0][0], "division")
    return QTTree._of(divided(terms[0], terms[1], layout, layout._point_text), layout)


def distance(a: Any, b: Any) -> float:
    terms, layout = on_one_tree(a, b)
    return rounding.norm(tree.difference(terms[0], terms[1], layout._children), layout._children)


def norm(f: QTTree) -> float:
    return rounding.norm(f._cores(), f.layout._children)


def _summit(cores: Cores, layout: TreeLayout) -> tuple[float, np.ndarray]:
    cores, children = backend.on_host(cores), layout._children

    def at(points: np.ndarray) -> np.ndarray:
        return ranges.evaluate(cores, children, layout._encode(points))

    starts = drawing.landmarks(cores, children, layout._site_offsets)
    if tree.canonical(cores, children, backend.qr)[0][-1].any():
        drawn = drawing.drawn(cores, children, _DRAWN_STARTS, np.random.default_rng(0))
        starts = np.hstack([starts, layout._decode(drawn)])
    starts = np.unique(starts, axis=1)
    return climbed(at, layout.shape, starts[:, np.argsort(-abs(at(starts)))[:_STARTS]])


def summit(f: Any, minus: Any = None) -> tuple[float, np.ndarray]:
    f = as_tree(f)
    cores = f._cores()
    if minus is not None:
        cores = tree.difference(cores, cores_on(minus, f.layout), f.layout._children)
    return _summit(cores, f.layout)


# These look only at the shape of a network, and a chain is the tree without branches.
along, landmarks, sample = trains.along, trains.landmarks, trains.sample
diagonal = operators.diagonal
einsum, apply = products.einsum, products.apply
apply_chain, applied_onto = products.apply_chain, products.applied_onto
