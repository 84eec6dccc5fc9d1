"""The one protocol that every kind of function fulfils.

Trains, patched functions and trees each have a module ``algebra`` with the functions of `Algebra`,
and their package registers it. A verb checks its arguments, and calls ``algebra_of(operands)``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from qttnet.functions.equations import Equation
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.truncation import Truncation

# Takes a function and the truncation of its result.
Transform = Callable[[Any, Truncation], Any]


class Algebra(Protocol):
    """Operands may be numbers, and functions of any kind with a lower ``precedence``."""

    precedence: int

    def combine(self, weights: Sequence[Any], terms: Sequence[Any], options: Options) -> Any:
        """Σ weight · term, truncated once."""

    def multiply(self, a: Any, b: Any, options: Options) -> Any:
        """a · b point by point."""

    def quotient(self, a: Any, b: Any) -> Any:
        """a / b point by point, which loses digits as floating point does."""

    def map(self, fn: Callable[..., Any], operands: Sequence[Any], options: Options) -> Any:
        """fn of the operands' values, point by point."""

    def einsum(self, equation: Equation, operands: Sequence[Any], options: Options) -> Any:
        """The product, summed over the labels that the equation's output lacks."""

    def apply(self, op: Any, f: Any, axes: Sequence[Axis], options: Options) -> Any:
        """A `QTTOperator` applied to f. The result has these axes."""

    def along(self, f: Any, names: Sequence[str], work: Transform, truncation: Truncation) -> Any:
        """``work``, which acts along the named axes of a train or a tree, done on f."""

    def distance(self, a: Any, b: Any) -> float:
        """The 2-norm of a − b."""

    def norm(self, f: Any) -> float:
        """The 2-norm."""

    def summit(self, f: Any, minus: Any = None) -> tuple[float, np.ndarray]:
        """The largest |f − minus| that a search finds, and its indices on f's axes."""

    def landmarks(self, f: Any) -> np.ndarray:
        """Indices (axis, point) at which f has its features, however narrow."""

    def sample(self, f: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        """Indices (axis, point), drawn from |f|²."""


class NetworkAlgebra(Algebra, Protocol):
    """What trains and trees can do besides, being single networks that their layout describes."""

    def constant(self, value: complex, layout: Any) -> Any:
        """The function that is ``value`` everywhere."""

    def diagonal(self, f: Any) -> Any:
        """The operator that multiplies by f."""

    def from_array(self, array: Any, layout: Any, truncation: Truncation, pad: str | None) -> Any:
        """A dense array, compressed."""

    def from_function(self, fn: Callable[..., Any], layout: Any, options: Options) -> Any:
        """A function of the coordinates, learned from samples."""

    def from_cores(self, cores: Sequence[Any], layout: Any) -> Any:
        """The network of these arrays, whose shapes are yet to be checked."""

    def from_chain(self, f: Any, layout: Any, truncation: Truncation) -> Any:
        """A train, on this layout of the same axes."""

    def apply_chain(
        self, op: Chain, inputs: Sequence[str], f: Any, axes: Sequence[Axis], options: Options
    ) -> Any:
        """An operator with digits ("row", d) and ("column", d), applied to the axes ``inputs``."""

    def applied_onto(
        self, op: Chain, inputs: Sequence[str], f: Any, layout: Any, options: Options
    ) -> Any:
        """The same, with the result on a given layout."""


_ALGEBRAS: dict[type, Any] = {}


def register(algebra: Algebra, *functions: type) -> None:
    _ALGEBRAS.update(dict.fromkeys(functions, algebra))


def register_network(algebra: NetworkAlgebra, *functions_and_layouts: type) -> None:
    register(algebra, *functions_and_layouts)


def algebra_of(*operands: Any) -> Algebra:
    """That of the operand with the highest precedence."""
    found = (_ALGEBRAS[kind] for x in operands for kind in type(x).__mro__ if kind in _ALGEBRAS)
    return max(found, key=lambda algebra: algebra.precedence)


def network_algebra(layout: Any) -> NetworkAlgebra:
    return algebra_of(layout)  # type: ignore[return-value]


def added(a: Any, b: Any, truncation: Truncation) -> Any:
    return algebra_of(a, b).combine([1, 1], [a, b], Options(truncation))


def multiplied(a: Any, b: Any, truncation: Truncation) -> Any:
    return algebra_of(a, b).multiply(a, b, Options(truncation))
