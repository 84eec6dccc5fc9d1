"""The keywords ``cutoff``, ``tol`` and ``max_bond`` as one value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qttnet.support.errors import WARNINGS_ARE_OFF, check_accuracy, warn_accuracy

DEFAULT_CUTOFF = 1e-24
DEFAULT_CAP = 500
SMALLEST_TOL = 1e-14
# Per bond, and relative to each value. Sums of such errors stay well below the tolerance.
_OPERAND_SHARE = 1e-3
# Up to four terms and their sum each get this fraction of the error.
_TERM_OF_A_SUM = 5
_CHEAP_BOND, _CHEAP_STEP = 160, 100
# A sweep costs about its sites times the cube of its bond. This much takes a second or two.
_CHEAP_SWEEP = 1.9e8
# What tol=0 aims at.
_BEYOND_ANY_CAP = 1e-12


@dataclass(frozen=True)
class Truncation:
    """``tol``, where set, rules instead of ``cutoff``.

    ``promised`` is the accuracy that the caller spelled out: missing it earns a warning.
    ``floating`` says that neither was given. Digits are then lost as in floating point, and
    ``cutoff`` only serves where a cap forbids that. Inner steps may ask for less: a coarser
    relative ``precision``, or an absolute ``floor`` below which nothing counts. For a Fourier
    transform, which has a default of its own, ``spectral`` counts the points that it sums over.
    """

    cutoff: float = DEFAULT_CUTOFF
    tol: float | None = None
    max_bond: int | None = None
    promised: float | None = None
    floating: bool = False
    precision: float = 0.0
    floor: float = 0.0
    spectral: int = 0
    # ITensor's mindim: so many singular values are kept whatever the cutoff.
    min_bond: int = 1

    @classmethod
    def of(cls, cutoff: float | None, tol: float | None, max_bond: int | None) -> Truncation:
        check_accuracy(cutoff, tol, max_bond)
        max_bond = None if max_bond is None else int(max_bond)
        if tol is not None:
            promised = None if tol == 0 or WARNINGS_ARE_OFF.get() else float(tol)
            return cls(tol=float(tol) or _BEYOND_ANY_CAP, max_bond=max_bond, promised=promised)
        if cutoff is None:
            return cls(max_bond=max_bond, floating=True)
        return cls(float(cutoff), max_bond=max_bond, promised=float(cutoff))

    @property
    def amplitude(self) -> float:
        """The allowed relative error, not squared."""
        return self.cutoff**0.5 if self.tol is None else self.tol

    @property
    def is_lossless(self) -> bool:
        """Whether the caller asked for no loss beyond the default's."""
        return self.tol is None and self.max_bond is None and not self.promised

    @property
    def is_floating(self) -> bool:
        return self.floating and self.max_bond is None

    @property
    def keywords(self) -> dict[str, Any]:
        """The accuracy as a public function takes it, without the cap."""
        return (
            {}
            if self.floating
            else {"cutoff": self.cutoff}
            if self.tol is None
            else {"tol": self.tol}
        )

    def tighter(self, factor: float) -> Truncation:
        """For a step that may use only 1/factor of the error. Stays above rounding noise."""
        if self.tol is not None:
            return replace(self, tol=max(self.tol / factor, min(self.tol, SMALLEST_TOL)))
        return replace(self, cutoff=max(self.cutoff / factor**2, min(self.cutoff, 1e-29)))

    def for_operands(self) -> Truncation:
        """For a step whose result is yet to be multiplied, cancelled or summed.

        Any of that may lift its small values to the top, so they too need the digits of ``tol``.
        """
        if self.tol is not None:
            return replace(FLOATING, precision=self.tol * _OPERAND_SHARE)
        return self.widened(None).tighter(10)

    def before_a_sum(self) -> Truncation:
        """For one of a few terms that do not cancel, and whose sum is truncated again."""
        return self.widened(2).tighter(_TERM_OF_A_SUM)

    def before_cancellation(self) -> Truncation:
        """For the terms of a sum, whose own accuracy says nothing about that of the result."""
        return FLOATING if self.tol else self.widened(None).tighter(1e14)

    def widened(self, factor: float | None) -> Truncation:
        """With the cap raised by a factor, or with None lifted."""
        if factor is None or self.max_bond is None:
            return replace(self, max_bond=None)
        return replace(self, max_bond=int(factor * self.max_bond) + 1)

    def overshot(self, at_any_cost: bool = False, sites: int = 1000) -> Truncation:
        """For a cross, which magnifies what a cap cuts off. Rounding back to the cap does not.

        That gains a factor of two or three, so a dear cross only does it to keep a promise.
        """
        if (cap := self.max_bond) is None:
            return self
        wider = cap * 3 // 2 + 10
        if self.tol and not at_any_cost:
            # The steps of a solver are many, and the next one mends what this one leaves.
            cheap = max(_CHEAP_BOND, int((_CHEAP_SWEEP / sites) ** (1 / 3)))
            wider = max(cap, min(wider, _CHEAP_STEP if WARNINGS_ARE_OFF.get() else cheap))
        return replace(self, max_bond=wider)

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

    def report(self, reached: float) -> None:
        """Warn if ``reached``, in the units of the ruling keyword, breaks the promise."""
        if self.promised is None or reached <= self.promised:
            return
        cause = "rounding noise" if self.max_bond is None else f"max_bond={self.max_bond}"
        keyword, measure = ("cutoff", "discarded weight") if self.tol is None else ("tol", "error")
        warn_accuracy(
            f"{cause} kept {keyword}={self.promised:g} from being met: "
            f"the relative {measure} is about {reached:.2g}",
            reached,
        )


# For steps that are meant to lose nothing, at any point.
FLOATING = Truncation(floating=True)
# The same for steps that only the 2-norm will judge.
FINEST = Truncation(1e-29)
# A guess only has to keep its features when its bits are reordered.
FOR_A_GUESS = Truncation(tol=1e-3)
