"""What a cross sweep may ask of a function, and the functions that can answer.

A *term* sums up the sites on one side of an edge in a state, an array [layer, point, …] with one
row for each choice of their values. It can carry states across a node, and give its values
between the states of two opposite sides. An `Expression` is any pointwise function of terms: a
callback of the grid indices, a weighted sum, a quotient, a user's function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from qttnet.kernels.cross import states
from qttnet.kernels.cross.states import Picks
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.topology import Step, Topology

# One state for each term of an expression.
Side = list[np.ndarray]
Values = Callable[[list[np.ndarray]], np.ndarray]

_ENTRIES_PER_STRIP = 2**14


class Term(Protocol):
    """A function that can be evaluated from the two sides of any edge."""

    # The state of a side without sites.
    start: np.ndarray

    @property
    def dims(self) -> list[int]:
        """How many values each node's site has."""

    def carry(self, step: Step, sources: Sequence[np.ndarray], picks: Picks | None) -> np.ndarray:
        """The state behind a node: for the picked points, or else for all candidates in C order."""

    def unfolded(self, side: int, state: np.ndarray) -> np.ndarray:
        """The state as vectors, whose dot products with the opposite side's are the values."""

    def values(self, step: Step, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Those dot products at [near point, far point], by whatever way is cheapest."""


class Network:
    """A chain or a tree. With ``perturbed``, its states also follow its rounding errors."""

    def __init__(
        self, cores: Cores, topology: Topology, perturbed: bool = False, salt: int = 0
    ) -> None:
        self.cores, self.topology, self._salt = cores, topology, salt
        self.dims = [core.shape[-2] for core in cores]
        self.start = np.ones((1 + perturbed, 1, 1), cores[0].dtype)

    @cached_property
    def _layered(self) -> Cores:
        """The cores and their perturbed copy, which a compiled sweep never asks for."""
        return states.layered(self.cores, len(self.start) > 1, self._salt * len(self.cores))

    def carry(self, step: Step, sources: Sequence[np.ndarray], picks: Picks | None) -> np.ndarray:
        """The sources' vectors times the node's core."""
        core = states.oriented(self._layered[step.node], step.order)
        if picks is None:
            return states.carry_all(core, sources)
        return states.carry_picked(core, sources, picks)

    def unfolded(self, side: int, state: np.ndarray) -> np.ndarray:
        """Its states are vectors already."""
        return state

    def values(self, step: Step, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """At [near point, far point], from the unperturbed layer."""
        return near[0] @ far[0].T

    def at(self, values: np.ndarray) -> np.ndarray:
        """At site values of shape (site, point)."""
        return states.evaluate(self.cores, self.topology, values)


def summed_offsets(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each row of one table [point, axis] plus each row of another, in C order."""
    return (first[:, None] + second).reshape(-1, second.shape[1])


class Position:
    """The grid indices of a point. The value v of site n adds ``offsets[n][v]`` to them."""

    def __init__(self, offsets: Sequence[np.ndarray]) -> None:
        self.offsets, self.dims = offsets, [len(x) for x in offsets]
        self.start = np.zeros((1, 1, offsets[0].shape[1]), np.int64)

    def carry(self, step: Step, sources: Sequence[np.ndarray], picks: Picks | None) -> np.ndarray:
        """The sources' partial indices plus the site's offset."""
        tables = [*(state[0] for state in sources), self.offsets[step.node]]
        if picks is not None:
            return sum(table.take(rows, axis=0) for table, rows in zip(tables, picks))[None]  # type: ignore[index]
        return reduce(summed_offsets, tables)[None]


class Expression:
    """``function`` of the terms' values. With a ``position``, that is the last state of a side.

    ``sensitivity`` takes the terms' values and the sizes of the numbers that they were computed
    from, and gives that size for the result. It needs terms with perturbed copies.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        function: Values = lambda values: values[0],
        sensitivity: Callable[..., np.ndarray] | None = None,
        position: Position | None = None,
    ) -> None:
        self.terms, self.function, self.sensitivity = terms, function, sensitivity
        self._carried: list[Term | Position] = [*terms, *([position] if position else [])]
        self.start = [term.start for term in self._carried]
        self.dims = self._carried[0].dims
        # If it is just one network or the product of two, their cores, for the compiled sweep.
        self.factors: list[Cores] = []

    def carry(self, step: Step, sources: Sequence[Side], picks: Picks | None = None) -> Side:
        """`Term.carry` for every term, and for the position."""
        return [
            term.carry(step, [side[n] for side in sources], picks)
            for n, term in enumerate(self._carried)
        ]

    def between(self, step: Step, near: Side, far: Side) -> tuple[np.ndarray, np.ndarray | None]:
        """The values at [near point, far point], and what they were computed from, if followed."""
        if self.sensitivity is None:
            operands = [term.values(step, x, y) for term, x, y in zip(self.terms, near, far)]
            return self._evaluated(operands, near, far), None
        pairs = [
            (term.unfolded(step.target, x), term.unfolded(step.opposite, y))
            for term, x, y in zip(self.terms, near, far)
        ]
        operands = [x[0] @ y[0].T for x, y in pairs]
        magnitudes = [states.magnitudes_between(*x) for x in pairs]
        return self._evaluated(operands, near, far), self.sensitivity(operands, magnitudes)

    def _evaluated(self, operands: list[np.ndarray], near: Side, far: Side) -> np.ndarray:
        """The result at [near point, far point], from the terms' values there."""
        return self.function(operands)


def weighted_sum(weights: Sequence[complex], terms: Sequence[Term], perturbed: bool) -> Expression:
    """Σ weight · term. If the terms are ``perturbed``, it follows their rounding errors."""

    def sizes(_: list[np.ndarray], magnitudes: list[np.ndarray]) -> np.ndarray:
        return sum(abs(weight) * size for weight, size in zip(weights, magnitudes))  # type: ignore[return-value]

    def total(values: list[np.ndarray]) -> np.ndarray:
        if len(values) == 1 and weights[0] == 1:
            return values[0]
        return sum(weight * value for weight, value in zip(weights, values))  # type: ignore[return-value]

    return Expression(terms, total, sizes if perturbed else None)


def identity(network: Network) -> Expression:
    """A perturbed network as it is. Interpolating that rounds it."""
    expression = Expression([network], sensitivity=lambda _, magnitudes: magnitudes[0])
    expression.factors = [network.cores]
    return expression


def times(a: Network, b: Network, addends: Sequence[Network] = ()) -> Expression:
    """a · b + Σ addends, point by point."""

    def sizes(values: list[np.ndarray], magnitudes: list[np.ndarray]) -> np.ndarray:
        return sum(magnitudes[2:], abs(values[0]) * magnitudes[1] + abs(values[1]) * magnitudes[0])

    sensitivity = sizes if len(a.start) > 1 else None
    expression = Expression([a, b, *addends], lambda x: sum(x[2:], x[0] * x[1]), sensitivity)
    expression.factors = [] if addends else [a.cores, b.cores]
    return expression


class Callback(Expression):
    """``function`` of flat arrays of grid indices, one per axis."""

    def __init__(self, function: Values, position: Position) -> None:
        super().__init__([], function, None, position)

    def _evaluated(self, operands: list[np.ndarray], near: Side, far: Side) -> np.ndarray:
        """The function at each sum of a near and a far position."""
        rows, columns = near[0][0], far[0][0].T.copy()
        # In strips, so that the function's temporary arrays stay in the cache.
        height = max(_ENTRIES_PER_STRIP // columns.shape[1], 8)
        strips = [
            self.function(
                [np.add.outer(x, y).ravel() for x, y in zip(rows[top : top + height].T, columns)]
            )
            for top in range(0, len(rows), height)
        ]
        return (np.concatenate(strips) if len(strips) > 1 else strips[0]).reshape(len(rows), -1)
