"""What iterative solvers return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Solution:
    """``value``, its true relative ``residual``, and the ``iterations`` that it took."""

    value: Any
    residual: float
    iterations: int
