"""The keywords of a verb, checked once and handed on as one value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from qttnet.kernels.linalg.truncation import (
    LargestError,
    Pointwise,
    Truncation,
    truncation_of,
)
from qttnet.kernels.products.contraction import Settings
from qttnet.kernels.products.methods import METHODS
from qttnet.support.errors import check_choice, check_integer


@dataclass(frozen=True)
class Options:
    """Each field but ``truncation`` is the public keyword of that name.

    ``guess`` and ``plus`` are on the result's axes. An algebra may ignore ``guess``.
    """

    truncation: Truncation
    method: str = "auto"
    seed: int = 0
    guess: Any = None
    plus: Any = None
    summed: tuple[str, ...] = ()
    pivots: Any = None
    thorough: bool = True
    components: tuple[str, ...] = ()
    max_evaluations: int | None = None
    cache: bool = True

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_integer("seed", self.seed, 0)

    @property
    def settings(self) -> Settings:
        """For the contraction engine."""
        return Settings(self.truncation, self.method, self.seed)

    def for_a_part(self, truncation: Truncation) -> Options:
        """For a step on the way, whose result is not the one that the guess resembles."""
        return replace(self, truncation=truncation, guess=None, plus=None)


DEFAULT_TOL = 1e-8


def sampling_truncation(
    cutoff: float | None, tol: float | None, max_bond: int | None
) -> Truncation:
    truncation = truncation_of(cutoff, tol, max_bond)
    if isinstance(truncation, Pointwise):
        return LargestError(DEFAULT_TOL, max_bond=truncation.max_bond)
    return truncation
