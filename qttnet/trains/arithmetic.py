"""Pointwise arithmetic, rounding and distances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.functions.function import checked_scalar, is_scalar, operand_names
from qttnet.functions.options import Options
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.gauges import InterpolatingGauge
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    LargestError,
    Truncation,
)
from qttnet.kernels.products.contraction import contract
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.kernels.rounding.weighted import round_weighted
from qttnet.kernels.sampling.climbing import climbed
from qttnet.trains.linear import apply_chain, combined_operators
from qttnet.trains.matching import broadcast, guesses_on, joint_layout, places_of, settings_of
from qttnet.trains.operator import QTTOperator, require_operator
from qttnet.trains.qtt import QTT, require_train

# Reordering the bits has used the rest of the error.
_AFTER_REORDERING = 1.3
_SHORT_TRAIN = 200


def _terms(operands: Sequence[Any], truncation: Truncation) -> tuple[list[Cores], Layout]:
    """The cores of trains and numbers, on their joint layout."""
    names = "ab"[: len(operands)] if len(operands) <= 2 else operand_names(len(operands))
    trains = [require_train(name, x) for name, x in zip(names, operands) if not is_scalar(x)]
    layout = joint_layout([f.layout for f in trains or [require_train("a", operands[0])]])
    like = backend.floating(trains[0]._arrays()[0])
    terms = [
        exact.scaled(
            [backend.convert(np.ones((1, dim, 1)), like) for dim in layout.dims],
            checked_scalar(name, x),
        )
        if is_scalar(x)
        else broadcast(x, layout, truncation)
        for name, x in zip(names, operands)
    ]
    return terms, layout


def combine(weights: Sequence[Any], terms: Sequence[Any], options: Options) -> Any:
    truncation, first = options.truncation, terms[0]
    if all(map(is_scalar, terms)):
        return sum(weight * term for weight, term in zip(weights, terms))
    if isinstance(first, QTTOperator):
        return combined_operators(weights, terms, truncation)
    chains, layout = _terms(terms, truncation.before_cancellation())
    guesses = guesses_on(layout, options)
    return QTT._of(round_weighted(weights, chains, truncation, guesses), layout)


def multiply(a: Any, b: Any, options: Options) -> Any:
    truncation = options.truncation
    if is_scalar(a) and is_scalar(b):
        return a * b
    if is_scalar(a) or is_scalar(b):
        factor, f = (a, b) if is_scalar(a) else (b, a)
        product = require_train("the other factor", f)._scaled(checked_scalar("factor", factor))
        return relaid(product, product.layout, truncation, rounded=truncation.is_lossless)
    layout = joint_layout([require_train("a", a).layout, require_train("b", b).layout])
    leader, other = (b, a) if layout == b.layout != a.layout else (a, b)
    summed = [digit for name in options.summed for digit in layout[name]._digits]
    chain = contract(
        leader._chain(), other._chain(), places_of(layout.axes), settings_of(options), summed
    )
    return QTT._of(rearrange(chain, layout.sites, truncation).cores, layout)


def from_chain(f: QTT, layout: Any, truncation: Truncation) -> QTT:
    (layout := as_layout(layout))._require_axes(f.layout.axes)
    cores = rearrange(f._chain(), layout.sites, truncation).cores
    if not truncation.is_lossless:
        last = (
            truncation.tighter(_AFTER_REORDERING)
            if isinstance(truncation, LargestError)
            else truncation
        )
        cores = rounding.round_cores(cores, last)
    return QTT._of(cores, layout)


def relaid(f: QTT, layout: Layout, truncation: Truncation, rounded: bool = False) -> QTT:
    """``f`` on other sites, and truncated unless it is ``rounded`` already."""
    if rounded and f.layout == layout:
        return f
    cores = rearrange(f._chain(), layout.sites, truncation).cores
    if not rounded or max(exact.bonds(cores), default=1) > (truncation.max_bond or math.inf):
        cores = rounding.round_cores(cores, truncation)
    return QTT._of(cores, layout)


def _difference(a: Cores, b: Cores, split: rounding.Split) -> Cores:
    """Long trains first get one gauge, or their partial products could drift out of range."""
    if len(a) > _SHORT_TRAIN or sum(abs(backend.balance(x)[1]) for x in (*a, *b)) > 400:
        a, b = (exact.with_exponent(*rounding.canonical(x, split), centre=-1) for x in (a, b))
    return exact.difference(a, b)


def distance(a: Any, b: Any) -> float:
    if isinstance(a, QTTOperator):
        terms = [a._chain().cores, require_operator("b", b)._cores_like(a, POINTWISE)]
    else:
        terms = _terms([a, b], POINTWISE)[0]
    return rounding.norm(_difference(terms[0], terms[1], backend.qr))


def norm(f: Any) -> float:
    return rounding.norm(
        (f if isinstance(f, QTTOperator) else require_train("f", f))._chain().cores
    )


def summit(f: Any, minus: Any = None) -> tuple[float, np.ndarray]:
    cores = require_train("f", f)._cores()
    if minus is not None:
        cores = _difference(cores, broadcast(minus, f.layout, POINTWISE), InterpolatingGauge.split)
    starts = f.layout._decode(np.array(rounding.high_points(cores)).T)
    return climbed(
        lambda points: exact.evaluate(cores, f.layout._encode(points)), f.layout.shape, starts
    )


def applied_onto(op: Chain, inputs: Sequence[str], f: QTT, layout: Layout, options: Options) -> QTT:
    truncation = inner = options.truncation
    rows = ([d for side, d in site if side == "row"] for site in op.sites)
    named = {d.name for site in op.sites for side, d in site if side == "row"}
    idle = [name for name in layout.names if name not in named]
    if list(map(tuple, rows)) != list(layout.without(*idle).sites):
        inner = truncation.widened(2).tighter(3)
    g = apply_chain(op, inputs, f, layout.axes, Options(inner))
    return relaid(g, layout, truncation, rounded=inner is truncation)
