"""Pointwise arithmetic, rounding and distances."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import FLOATING, Truncation
from qttnet.kernels.products.contraction import Settings, contract
from qttnet.kernels.products.methods import METHODS
from qttnet.kernels.rounding import chains as rounding
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.kernels.sampling.climbing import climbed
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.function import GridFunction, checked_scalar, is_scalar
from qttnet.trains.matching import broadcast, joint_layout, places_of
from qttnet.trains.operator import QTTOperator, require_operator
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.verbs import verb


def checked_settings(truncation: Truncation, method: str, seed: int) -> Settings:
    check_choice("method", method, METHODS)
    return Settings(truncation, method, check_integer("seed", seed, 0))


@verb
def compress(
    f: Any, *, cutoff: float | None = None, tol: float | None = None, max_bond: int | None = None
) -> Any:
    """A copy of a function or operator with the smallest bonds that the accuracy allows.

    Parameters
    ----------
    cutoff
        The weight that each bond may discard, relative and squared. 1e-24 if not given.
    tol
        Instead of ``cutoff``: the largest error at any point, relative to the largest value.
    max_bond
        A cap on the bonds. If it stops a given ``cutoff`` or ``tol`` from being met, an
        `AccuracyWarning` says by how much.
    """
    truncation = Truncation.of(cutoff, tol, max_bond)
    if isinstance(f, QTTOperator):
        return f._like(rounding.round_cores(f._chain().cores, truncation))
    return QTT._of(rounding.round_cores(require_train("f", f)._cores(), truncation), f.layout)


def _terms(a: Any, b: Any, truncation: Truncation) -> tuple[list[Cores], Any]:
    """The cores of two trains, or of a train and a number, on their joint layout."""
    operands = {"a": a, "b": b}
    trains = [require_train(name, x) for name, x in operands.items() if not is_scalar(x)]
    layout = joint_layout([f.layout for f in trains or [require_train("a", a)]])
    like = backend.floating(trains[0]._arrays()[0])
    ones = [backend.convert(np.ones((1, dim, 1)), like) for dim in layout.dims]
    terms = [
        exact.scaled(ones, checked_scalar(name, x))
        if is_scalar(x)
        else broadcast(x, layout, truncation)
        for name, x in operands.items()
    ]
    return terms, layout


@verb
def add(
    a: Any,
    b: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Any:
    """a + b, truncated as in `compress`. Axes match and broadcast by name; numbers will do."""
    truncation = Truncation.of(cutoff, tol, max_bond)
    if isinstance(a, QTTOperator):
        return a._plus(b, truncation)
    return added(a, b, truncation)


def added(a: Any, b: Any, truncation: Truncation) -> Any:
    if is_scalar(a) and is_scalar(b):
        return a + b
    # The terms may cancel, so their own accuracy says nothing about that of the sum.
    terms, layout = _terms(a, b, FLOATING if truncation.tol else truncation.tighter(1e14))
    return QTT._of(rounding.round_sum(terms, truncation), layout)


@verb
def multiply(
    a: Any,
    b: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
) -> Any:
    """a · b point by point. Axes match and broadcast by name; the keywords are `einsum`'s."""
    settings = checked_settings(Truncation.of(cutoff, tol, max_bond), method, seed)
    return multiplied(a, b, settings.truncation, settings)


def multiplied(a: Any, b: Any, truncation: Truncation, settings: Settings | None = None) -> Any:
    if is_scalar(a) and is_scalar(b):
        return a * b
    if is_scalar(a) or is_scalar(b):
        factor, f = (a, b) if is_scalar(a) else (b, a)
        product = require_train("the other factor", f)._scaled(checked_scalar("factor", factor))
        return relaid(product, product.layout, truncation, rounded=truncation.is_lossless)
    layout = joint_layout([require_train("a", a).layout, require_train("b", b).layout])
    leader, other = (b, a) if layout is b.layout and layout is not a.layout else (a, b)
    chain = contract(
        leader._chain(), other._chain(), places_of(layout.axes), settings or Settings(truncation)
    )
    return QTT._of(rearrange(chain, layout.sites, truncation).cores, layout)


def relaid(f: QTT, layout: Layout, truncation: Truncation, rounded: bool = False) -> QTT:
    """``f`` on other sites, and truncated unless it is ``rounded`` already."""
    if rounded and f.layout == layout:
        return f
    cores = rearrange(f._chain(), layout.sites, truncation).cores
    if not rounded or max(exact.bonds(cores), default=1) > (truncation.max_bond or math.inf):
        cores = rounding.round_cores(cores, truncation)
    return QTT._of(cores, layout)


def divide(a: Any, b: Any) -> Any:
    """a / b point by point."""
    if not isinstance(b, GridFunction):
        if checked_scalar("divisor", b) == 0:
            raise QTTError("divisor=0 would make the function infinite")
        return a * (1 / b)
    from qttnet.trains.sampling import quotient

    return quotient(a, b)


@verb
def distance(a: Any, b: Any) -> float:
    """‖a − b‖ in the 2-norm over grid points, accurate down to rounding."""
    if isinstance(a, QTTOperator):
        terms = [a._chain().cores, require_operator("b", b)._cores_like(a, FLOATING)]
    else:
        terms = _terms(a, b, FLOATING)[0]
    return rounding.norm(exact.difference(*terms))


@verb
def norm(f: Any) -> float:
    """The 2-norm over grid points, without a measure."""
    return rounding.norm(
        (f if isinstance(f, QTTOperator) else require_train("f", f))._chain().cores
    )


@verb
def max_abs(f: Any) -> float:
    """The largest |f|, by a search through the train: a lower bound that is nearly always tight."""
    return summit(require_train("f", f))[0]


def summit(f: QTT) -> tuple[float, np.ndarray]:
    """The largest magnitude found, and its grid indices."""
    cores = f._cores()
    starts = f.layout._decode(np.array(rounding.high_points(cores)).T)
    return climbed(
        lambda points: exact.evaluate(cores, f.layout._encode(points)), f.layout.shape, starts
    )
