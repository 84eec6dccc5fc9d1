"""The named algorithms for a product, and the driver that runs the planner's choice.

Each is written once, for chains and trees, on the steps that a `Product` offers.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from qttnet.kernels import cores as exact
from qttnet.kernels.cross.driver import warn_of_lost_digits
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import (
    SMALLEST_TOL,
    LargestError,
    Pointwise,
    Truncation,
    TwoNorm,
)
from qttnet.kernels.products.planner import Sizes, may_form_whole, plan
from qttnet.kernels.rounding.driver import largest_bond, round_sum, within_the_cap
from qttnet.kernels.rounding.pointwise import feasible, without_repetitions
from qttnet.kernels.rounding.spectra import round_spectrum
from qttnet.kernels.topology import Children, path

_log = logging.getLogger("qttnet.planner")

# A product that is rounded again, with its addends, may use a third of the error.
_BEFORE_A_SUM = 3


@dataclass(kw_only=True)
class Product(ABC):
    """Two networks to multiply. ``addends`` join their product, and ``guesses`` resemble the sum.

    ``like`` is an array of the result's type. ``children`` is None for a chain.
    """

    sizes: Sizes
    like: Array
    seed: int = 0
    addends: Sequence[Cores] = ()
    guesses: Sequence[Cores] = ()
    children: Children | None = None

    @abstractmethod
    def whole(self) -> Cores:
        """The product alone, exactly, at the product of the operands' bonds."""

    @abstractmethod
    def projected(self, accuracy: TwoNorm, fit: bool) -> Cores:
        """The product alone, sketched, refined if ``fit``, and rounded."""

    @abstractmethod
    def interpolated(self, accuracy: LargestError | Pointwise) -> tuple[Cores, float]:
        """The product plus the addends by a cross, and its error.

        That is relative to the largest value, or for `Pointwise` to what is accepted.
        """

    def compiled(self, accuracy: TwoNorm) -> Cores | None:
        """The rounded `whole` from one compiled call, if there is one for these cores."""
        return None


# An algorithm gives the product plus its addends, or None if it declines.
Algorithm = Callable[..., Cores | None]
ALGORITHMS: dict[str, Algorithm] = {}


def algorithm(function: Algorithm) -> Algorithm:
    """Register ``function(product, accuracy)`` under its own name, for `plan` to choose."""
    ALGORITHMS[function.__name__.lstrip("_")] = function
    return function


def plus_addends(
    product: Product, accuracy: TwoNorm, alone: Callable[[TwoNorm], Cores | None]
) -> Cores | None:
    """For an algorithm that knows no addends: it gets a share of the error, and they are added."""
    if not product.addends:
        return alone(accuracy)
    # The sum may fit under a cap that the product alone exceeds.
    inner = replace(accuracy.widened(2), promised=None) if product.children else accuracy
    cores = alone(inner.tighter(_BEFORE_A_SUM))
    return cores and round_sum([cores, *product.addends], accuracy.tighter(1.5), product.children)


@algorithm
def _unrounded(product: Product, accuracy: Truncation) -> Cores | None:
    return _exact(product, accuracy) if product.addends else product.whole()


@algorithm
def _exact(product: Product, accuracy: Truncation) -> Cores:
    if isinstance(accuracy, TwoNorm) and (cores := product.compiled(accuracy)):
        return cores
    if isinstance(accuracy, Pointwise):
        accuracy = accuracy.widened(None)
    return round_sum([product.whole(), *product.addends], accuracy, product.children)


@algorithm
def _sketch(product: Product, accuracy: TwoNorm) -> Cores | None:
    return plus_addends(product, accuracy, lambda share: product.projected(share, fit=False))


@algorithm
def _fit(product: Product, accuracy: TwoNorm) -> Cores | None:
    return plus_addends(product, accuracy, lambda share: product.projected(share, fit=True))


@algorithm
def _cross(product: Product, accuracy: LargestError | Pointwise) -> Cores | None:
    cores, error = product.interpolated(accuracy)
    if isinstance(accuracy, LargestError):
        if accuracy.max_bond and largest_bond(cores) > accuracy.max_bond:
            cores = round_sum([cores], accuracy, product.children)
        if error > 100 * SMALLEST_TOL:
            accuracy.report(error)
    elif error > 1:
        if accuracy.max_bond and (not cores or largest_bond(cores) >= accuracy.max_bond):
            return None
        if not may_form_whole(product.sizes):
            warn_of_lost_digits("this product", error)
        elif product.children:
            return _exact(product, accuracy)
        else:
            whole = backend.on_host(exact.summed([product.whole(), *product.addends]))
            cores = without_repetitions(whole, path(len(whole)))
    return [backend.convert(core, product.like) for core in cores]


def _then_cross(product: Product, accuracy: LargestError | Pointwise, fit: bool) -> Cores | None:
    """The projection lends its pivots to the cross, whose own check keeps the promise."""
    guesses = [product.projected(TwoNorm(max_bond=accuracy.max_bond), fit), *product.guesses]
    if not product.sizes.pointwise:
        # With a guess, a cross searches less for what sums put at single points, unseen by a norm.
        guesses.append(product.interpolated(accuracy)[0])
    return _cross(replace(product, guesses=[cores for cores in guesses if cores]), accuracy)


@algorithm
def _sketch_then_cross(product: Product, accuracy: LargestError | Pointwise) -> Cores | None:
    return _then_cross(product, accuracy, fit=False)


@algorithm
def _fit_then_cross(product: Product, accuracy: LargestError | Pointwise) -> Cores | None:
    return _then_cross(product, accuracy, fit=True)


def _planned(product: Product, accuracy: Truncation, method: str) -> Cores:
    """No cores if every digit was to be kept, and the cap is too low for that."""
    for name in plan(product.sizes, accuracy, method):
        bonds = product.sizes.operand_bonds
        _log.debug("%s for bonds %s, method=%r, %s", name, bonds, method, accuracy)
        if cores := ALGORITHMS[name](product, accuracy):
            return cores
    return []


def multiplied(product: Product, accuracy: Truncation, method: str) -> Cores:
    """The product plus its addends, to that accuracy, by the algorithm that `plan` names."""
    sizes = product.sizes
    accuracy = feasible(accuracy, product.like, sizes.dims)
    if method == "unrounded" or not isinstance(accuracy, Pointwise):
        return _planned(product, accuracy, method)

    def plus(allowed: Truncation, more: list[Cores]) -> Cores:
        if not more:
            return _planned(product, allowed, method)
        wider = replace(sizes, has_addends=True)
        rest = replace(product, sizes=wider, addends=[*product.addends, *more])
        return _planned(rest, allowed, "exact" if method == "exact" else "auto")

    if accuracy.transformed and not sizes.only_rescales:
        return round_spectrum(plus, accuracy, product.children)
    added = sum(map(largest_bond, product.addends))
    bonds = max(sizes.operand_bonds[1], added), sizes.product_bond + added + 1
    return within_the_cap(accuracy, lambda allowed: plus(allowed, []), *bonds)
