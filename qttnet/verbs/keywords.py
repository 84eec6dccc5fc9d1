"""The types of the verbs' keywords and operands, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypedDict, TypeVar

from qttnet.functions.function import GridFunction
from qttnet.functions.inherited import QuimbNetwork

# A train, a tree or an operator. Beside a patched function, the result is patched instead.
Network = TypeVar("Network", bound=QuimbNetwork)


class Accuracy(TypedDict, total=False):
    cutoff: float | None
    tol: float | None
    max_bond: int | None


class SumKeywords(Accuracy, total=False):
    guess: GridFunction | None


class ProductKeywords(SumKeywords, total=False):
    method: str
    seed: int
    summed: str | Sequence[str]


class ArrayKeywords(Accuracy, total=False):
    pad: str | None


class SamplingKeywords(SumKeywords, total=False):
    pivots: Any
    seed: int
    thorough: bool
    components: str | Sequence[str]
    max_evaluations: int | None
    cache: bool
