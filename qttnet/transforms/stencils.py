"""Finite differences as operators, with a stride of any digit's place value.

The digits above that place count coarse cells. On them a stencil is a banded matrix with two
corners, where it turns one-sided. Its last few digits hold the band, and the bonds of the earlier
ones only tell whether the cell's neighbour is meant, or whether it lies at an end.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.radices import good_sizes
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.truncation import FINEST
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.support.memory import require_memory

_CARRIES = (-1, 0, 1)
_FIRST, _LAST = 3, 4


@lru_cache(maxsize=1024)
def weights(first: int, count: int, order: int) -> np.ndarray:
    """For the derivative at 0, from the points first, first + 1, …. Exact before rounding."""
    offsets, found = range(first, first + count), []
    for own in offsets:
        polynomial = [Fraction(1)]
        for other in set(offsets) - {own}:
            terms = zip([Fraction(0), *polynomial], [*polynomial, Fraction(0)])
            polynomial = [(higher - other * lower) / (own - other) for higher, lower in terms]
        found.append(float(polynomial[order] * math.factorial(order)))
    return np.array(found)


def _band(size: int, count: int, order: int, ends: bool) -> np.ndarray:
    """[state, i, j] within a block of cells, for a stencil of ``count`` points."""
    wide, corners = np.zeros((size, 3 * size)), np.zeros((2, size, size))
    for i in range(size):
        first = i - count // 2
        inside = min(max(first, 0), size - count) if ends else first
        wide[i, size + first : size + first + count] = weights(first - i, count, order)
        if inside != first:
            corner = corners[int(inside < first), i]
            corner[inside : inside + count] = weights(inside - i, count, order)
            corner -= wide[i, size : 2 * size]
    return np.concatenate([wide.reshape(size, 3, size).transpose(1, 0, 2), corners])


def _carrying(radix: int) -> np.ndarray:
    core = np.zeros((5, radix, radix, 5))
    for right, carry in enumerate(_CARRIES):
        for i in range(radix):
            left, j = divmod(i + carry, radix)
            core[_CARRIES.index(left), i, j, right] = 1
    core[_FIRST, 0, 0, _FIRST] = core[_LAST, -1, -1, _LAST] = 1
    return core.reshape(5, -1, 5)


def stencil(axis: Axis, depth: int, count: int, order: int) -> Chain:
    """The derivative in units of the cells that the first ``depth`` digits count."""
    radices, periodic = axis.radices, axis.kind == "momentum"
    top = max(n for n in range(depth) if n == 0 or math.prod(radices[n:depth]) >= count)
    size = math.prod(radices[top:depth])
    require_memory(
        400 * max(size, *radices) ** 2, f"a derivative along {axis!r}", good_sizes(axis.size)
    )
    cores = [
        *map(_carrying, radices[:top]),
        _band(size, count, order, not periodic).reshape(5, -1, 1),
    ]
    cores[0] = np.tensordot([[1, 1, 1, 0, 0] if periodic else [0, 1, 0, 1, 1]], cores[0], 1)
    cores += [np.eye(radix).reshape(1, -1, 1) for radix in radices[depth:]]
    sites = [(("row", digit), ("column", digit)) for digit in axis._digits]
    block = tuple(site[side] for side in (0, 1) for site in sites[top:depth])
    sizes = {label: radix for site, radix in zip(sites, radices) for label in site}
    band = rearrange(
        Chain(
            [cores[top].reshape(1, -1, 1)], [("state", *block)], sizes | {"state": len(cores[top])}
        ),
        [("state", *sites[top]), *sites[top + 1 : depth]],
        FINEST,
    ).cores
    band[0] = band[0].reshape(len(cores[top]), -1, band[0].shape[2])
    return Chain([*cores[:top], *band, *cores[top + 1 :]], sites, sizes)
