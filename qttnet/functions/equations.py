"""Matching the axes of several functions: by name, or by the labels of an `einsum` equation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qttnet.grids.axis import Axis
from qttnet.grids.grid import require_same_grid
from qttnet.support.errors import QTTError


def joint_axes(layouts: Sequence[Any]) -> list[Axis]:
    """All axes: in the order of a layout that has them all, or else of first appearance."""
    axes: dict[str, Axis] = {}
    for layout in layouts:
        for axis in layout.axes:
            require_same_grid(axes.setdefault(axis.name, axis), axis)
    return next((list(x.axes) for x in layouts if len(x.axes) == len(axes)), list(axes.values()))


@dataclass(frozen=True)
class Equation:
    """The labels of each operand and of the result, and the axis that each label stands for."""

    inputs: list[list[str]]
    output: list[str]
    axes: dict[str, Axis]

    @property
    def result_axes(self) -> list[Axis]:
        return [self.axes[label] for label in self.output]

    def __str__(self) -> str:
        return f"{', '.join(map(' '.join, self.inputs))} -> {' '.join(self.output)}"


def parse(equation: str, layouts: list[Any]) -> Equation:
    """Check an equation against its operands' layouts, and find the axis of each label."""
    example = "as in 'i k, k j -> i j'"
    if not isinstance(equation, str) or equation.count("->") != 1:
        raise QTTError(f"equation={equation!r} must have exactly one '->', {example}")
    left, right = equation.split("->")
    terms = [*left.split(","), right]
    if len(terms) - 1 != len(layouts):
        raise QTTError(
            f"equation={equation!r} has {len(terms) - 1} operands, but {len(layouts)} were given"
        )
    *inputs, output = (term.split() for term in terms)
    if all(len(term.strip()) == len(x.axes) for term, x in zip(terms, layouts)) and all(
        len(labels) == 1 for labels in inputs
    ):
        *inputs, output = (list("".join(term.split())) for term in terms)
    axes: dict[str, Axis] = {}
    for n, (labels, layout) in enumerate(zip(inputs, layouts), 1):
        if len(labels) != len(layout.axes) or not all(label.isidentifier() for label in labels):
            raise QTTError(
                f"equation={equation!r} labels operand {n} with {labels}, but it has the axes "
                f"{layout.names}; give one name per axis, {example}"
            )
        for label, axis in zip(labels, layout.axes):
            require_same_grid(axes.setdefault(label, axis), axis)
    for label in output:
        if label not in axes or output.count(label) > 1:
            fault = "appears twice in the result" if label in axes else "is on no operand"
            raise QTTError(f"equation={equation!r}: the label {label!r} {fault}")
    return Equation(inputs, output, {label: axis.renamed(label) for label, axis in axes.items()})
