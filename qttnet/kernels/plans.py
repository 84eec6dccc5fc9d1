"""Contraction orders, planned by cotengra once per shape."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import lru_cache

import cotengra

from qttnet.kernels.backend import Array

Term = tuple[Hashable, ...]


@lru_cache(maxsize=4096)
def pair_order(
    inputs: tuple[Term, ...], output: Term, sizes: tuple[tuple[Hashable, int], ...]
) -> tuple[tuple[int, ...], ...]:
    """Which terms to contract in turn. Each step removes its terms and appends their product."""
    optimize = "optimal" if len(inputs) <= 8 else "greedy"
    path = cotengra.array_contract_path(inputs, output, dict(sizes), optimize=optimize)
    return tuple(tuple(step) for step in path)


@lru_cache(maxsize=4096)
def _expression(equation: str, shapes: tuple[tuple[int, ...], ...]) -> Callable[..., Array]:
    optimize = "optimal" if len(shapes) <= 8 else "greedy"
    return cotengra.einsum_expression(equation, *shapes, optimize=optimize)


def planned(equation: str, *arrays: Array) -> Array:
    """``einsum`` as a sequence of matrix products."""
    return _expression(equation, tuple(tuple(array.shape) for array in arrays))(*arrays)
