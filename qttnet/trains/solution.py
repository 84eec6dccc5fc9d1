"""What iterative solvers return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Solution:
    """``value``, its true relative ``residual``, and the ``iterations`` that it took.

    ``side`` is what the last step of a `fixed_point` found beside its value.
    """

    value: Any
    residual: float
    iterations: int
    side: Any = field(default=None, repr=False, compare=False)
