"""The accuracies that a result can be asked for: `TwoNorm`, `LargestError` and `Pointwise`.

`Truncation` is any one of them, and `truncation_of` makes it of a verb's keywords.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from qttnet.support.errors import WARNINGS_ARE_OFF, check_accuracy, warn_accuracy

DEFAULT_CUTOFF = 1e-24
DEFAULT_CAP = 500
# Anything finer than these is rounding noise.
SMALLEST_TOL, SMALLEST_CUTOFF = 1e-14, 1e-29

# Per bond, and relative to each value. Sums of such errors stay well below the tolerance.
_OPERAND_SHARE = 1e-3
# Up to four terms and their sum each get this fraction of the error.
_TERM_OF_A_SUM = 5
_CHEAP_BOND, _CHEAP_STEP = 160, 100
# A sweep costs about its sites times the cube of its bond. This much takes a second or two.
_CHEAP_SWEEP = 1.9e8
# What tol=0 aims at.
_BEYOND_ANY_CAP = 1e-12


@dataclass(frozen=True, kw_only=True)
class _Accuracy:
    """What goes with any accuracy."""

    # A cap on the bonds, which overrules the accuracy.
    max_bond: int | None = None
    # The figure that the caller spelled out. Missing it earns a warning.
    promised: float | None = None
    # For a Fourier transform, how many points each value sums over; else 0.
    transformed: int = 0

    def tighter(self, factor: float) -> Self:
        """For a step that may use only 1/factor of the error. Stays above rounding noise."""
        raise NotImplementedError

    def widened(self, factor: float | None) -> Self:
        """With the cap raised by a factor, or with None lifted."""
        if self.max_bond is None:
            return self
        return replace(self, max_bond=None if factor is None else int(factor * self.max_bond) + 1)

    def before_a_sum(self) -> Self:
        """For one of a few terms that do not cancel, and whose sum is truncated again."""
        return self.widened(2).tighter(_TERM_OF_A_SUM)

    def overshot(self, at_any_cost: bool = False, sites: int = 1000) -> Self:
        """For a cross, which magnifies what a cap cuts off. Rounding back to the cap does not.

        That gains a factor of two or three, so a dear cross only does it to keep a promise.
        """
        if (cap := self.max_bond) is None:
            return self
        wider = cap * 3 // 2 + 10
        if isinstance(self, LargestError) and not at_any_cost:
            # The steps of a solver are many, and the next one mends what this one leaves.
            cheap = max(_CHEAP_BOND, int((_CHEAP_SWEEP / sites) ** (1 / 3)))
            wider = max(cap, min(wider, _CHEAP_STEP if WARNINGS_ARE_OFF.get() else cheap))
        return replace(self, max_bond=wider)

    def report(self, reached: float) -> None:
        """Warn if ``reached``, in the units of the ruling keyword, breaks the promise."""
        if self.promised is None or reached <= self.promised:
            return
        cause = "rounding noise" if self.max_bond is None else f"max_bond={self.max_bond}"
        by_tol = isinstance(self, LargestError)
        keyword, measure = ("tol", "error") if by_tol else ("cutoff", "discarded weight")
        warn_accuracy(
            f"{cause} kept {keyword}={self.promised:g} from being met: "
            f"the relative {measure} is about {reached:.2g}",
            reached,
        )


@dataclass(frozen=True)
class _WithCutoff(_Accuracy):
    cutoff: float = DEFAULT_CUTOFF

    @property
    def amplitude(self) -> float:
        """The allowed relative error, not squared."""
        return self.cutoff**0.5

    @property
    def is_lossless(self) -> bool:
        """Whether the caller asked for no loss beyond the default's."""
        return self.max_bond is None and not self.promised

    def tighter(self, factor: float) -> Self:
        return replace(self, cutoff=max(self.cutoff / factor**2, min(self.cutoff, SMALLEST_CUTOFF)))

    def for_operands(self) -> Self:
        """For a step whose result is yet to be multiplied, cancelled or summed."""
        return self.widened(None).tighter(10)

    def before_cancellation(self) -> Self:
        """For the terms of a sum, whose own accuracy says nothing about that of the result."""
        return self.widened(None).tighter(1e14)


@dataclass(frozen=True)
class TwoNorm(_WithCutoff):
    """Each bond discards at most the share ``cutoff`` of the squared 2-norm, as in ITensor.

    It keeps ``min_bond`` singular values whatever the cutoff, which is ITensor's mindim.
    """

    min_bond: int = 1

    @property
    def keywords(self) -> dict[str, Any]:
        """The accuracy as a public function takes it, without the cap."""
        return {"cutoff": self.cutoff}

    def by_a_norm(self) -> TwoNorm:
        return self

    def rank(self, weights: np.ndarray, floor: float = 0.0) -> tuple[int, float]:
        """How many descending weights to keep, and the relative loss if the cap decided."""
        tails = weights[::-1].cumsum()
        allowed = max(self.cutoff * tails[-1], floor)
        rank = max(
            len(tails) - int(tails.searchsorted(allowed, "right")), min(self.min_bond, len(tails))
        )
        if self.max_bond is None or rank <= self.max_bond:
            return rank, 0.0
        return self.max_bond, float(tails[-self.max_bond - 1] / tails[-1])


@dataclass(frozen=True)
class LargestError(_Accuracy):
    """No value is off by more than ``tol`` times the largest value."""

    tol: float
    is_lossless = False

    @property
    def amplitude(self) -> float:
        return self.tol

    @property
    def keywords(self) -> dict[str, Any]:
        return {"tol": self.tol}

    def by_a_norm(self) -> LargestError:
        return self

    def tighter(self, factor: float) -> Self:
        return replace(self, tol=max(self.tol / factor, min(self.tol, SMALLEST_TOL)))

    def for_operands(self) -> Pointwise:
        """A product or a sum may lift small values to the top, so they too need these digits."""
        return Pointwise(precision=self.tol * _OPERAND_SHARE)

    def before_cancellation(self) -> Pointwise:
        return POINTWISE


@dataclass(frozen=True)
class Pointwise(_WithCutoff):
    """The default: each value loses digits as in floating point, relative to its own size.

    Inner steps may ask for less: a coarser relative ``precision``, or an absolute ``floor`` below
    which nothing counts. ``cutoff`` only serves where the promise cannot be kept, which is under
    a cap that binds, in a Fourier transform, and on small grids of other array libraries.
    """

    precision: float = 0.0
    floor: float = 0.0

    @property
    def keywords(self) -> dict[str, Any]:
        return {}

    def by_a_norm(self) -> TwoNorm:
        """What takes its place where the promise cannot be kept."""
        return TwoNorm(self.cutoff, max_bond=self.max_bond, transformed=self.transformed)


Truncation: TypeAlias = TwoNorm | LargestError | Pointwise


def truncation_of(cutoff: float | None, tol: float | None, max_bond: int | None) -> Truncation:
    """The accuracy that a verb's keywords ask for, or a `QTTError`."""
    check_accuracy(cutoff, tol, max_bond)
    max_bond = None if max_bond is None else int(max_bond)
    if tol is not None:
        promised = None if tol == 0 or WARNINGS_ARE_OFF.get() else float(tol)
        return LargestError(float(tol) or _BEYOND_ANY_CAP, max_bond=max_bond, promised=promised)
    if cutoff is None:
        return Pointwise(max_bond=max_bond)
    return TwoNorm(float(cutoff), max_bond=max_bond, promised=float(cutoff))


def keeps_every_digit(truncation: Truncation) -> bool:
    """Whether this is the default, without a cap."""
    return isinstance(truncation, Pointwise) and truncation.max_bond is None


# For steps that are meant to lose nothing, at any point.
POINTWISE = Pointwise()
# The same for steps that only the 2-norm will judge.
FINEST = TwoNorm(SMALLEST_CUTOFF)
# A guess only has to keep its features when its bits are reordered.
FOR_A_GUESS = LargestError(1e-3)
