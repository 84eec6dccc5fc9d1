"""Contraction orders, planned by cotengra once per shape."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import cotengra

from qttnet.kernels.linalg.backend import Array

Term = tuple[Hashable, ...]


@lru_cache(maxsize=4096)
def pair_order(
    inputs: tuple[Term, ...], output: Term, sizes: tuple[tuple[Hashable, int], ...]
) -> tuple[tuple[int, ...], ...]:
    """Which terms to contract in turn. Each step removes its terms and appends their product."""
    optimize = "optimal" if len(inputs) <= 8 else "greedy"
    path = cotengra.array_contract_path(inputs, output, dict(sizes), optimize=optimize)
    return tuple(tuple(step) for step in path)


def cheapest_first(inputs: tuple[Term, ...], output: Term, sizes: Mapping[Any, int]) -> set[int]:
    """The two terms to contract first. Sizes count by their power of two, so few plans are made."""
    coarse = tuple((label, 1 << (size - 1).bit_length()) for label, size in sizes.items())
    return set(pair_order(inputs, output, coarse)[0])


@lru_cache(maxsize=4096)
def _expression(equation: str, shapes: tuple[tuple[int, ...], ...]) -> Callable[..., Array]:
    optimize = "optimal" if len(shapes) <= 8 else "greedy"
    return cotengra.einsum_expression(equation, *shapes, optimize=optimize)


def planned(equation: str, *arrays: Array) -> Array:
    """``einsum`` as a sequence of matrix products."""
    return _expression(equation, tuple(tuple(array.shape) for array in arrays))(*arrays)


def contracted(
    terms: Sequence[tuple[Array, Sequence[Hashable]]], output: Sequence[Hashable]
) -> Array:
    """`planned` for arrays that come with labels of any kind."""
    labels = dict.fromkeys(label for _, held in terms for label in held)
    letters = {label: cotengra.get_symbol(n) for n, label in enumerate(labels)}
    *inputs, result = (
        "".join(letters[x] for x in held) for held in (*(t[1] for t in terms), output)
    )
    return planned(f"{','.join(inputs)}->{result}", *(array for array, _ in terms))
