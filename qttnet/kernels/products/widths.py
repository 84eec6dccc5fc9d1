"""How wide the sweeps across a product must be."""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.sketch import ADVICE, SPARE_COLUMNS, Sweep, sketch, sweep
from qttnet.support.memory import require_memory

OVERSAMPLING = 1.35


def operand_bond(pairs: list[Pair]) -> int:
    return max(max(pair.right_bonds) for pair in pairs)


def product_bond(pairs: list[Pair]) -> int:
    """The largest bond of the product before any rounding."""
    return max(math.prod(pair.right_bonds) for pair in pairs)


def full_bond(pairs: list[Pair]) -> int:
    """A bond that holds the product exactly."""
    logs = np.cumsum([math.log2(pair.dim) for pair in pairs])
    limits = np.minimum(np.minimum(logs, logs[-1] - logs), 40)
    return max(min(math.prod(p.right_bonds), round(2**n)) for p, n in zip(pairs, limits))


def trial_widths(pairs: list[Pair], truncation: Truncation, oversampling: float) -> list[int]:
    """The numbers of test vectors to try in turn. The last one is as good as is needed."""
    last = full_bond(pairs) + SPARE_COLUMNS
    if truncation.max_bond is not None:
        last = min(last, int(oversampling * truncation.max_bond) + 2 * SPARE_COLUMNS)
    width = int(1.5 * operand_bond(pairs)) + 2 * SPARE_COLUMNS
    widths = []
    while 1.3 * width < last:
        widths.append(width)
        width *= 2
    return [*widths, last]


def wide_enough(
    pairs: list[Pair], widths: list[int], cutoff: float, rng: np.random.Generator, last: bool
) -> tuple[Sweep, int]:
    """The first sketched sweep that misses little beside ``cutoff``, and its width."""
    allowed = max(cutoff / 8, (8 * backend.epsilon(pairs[0].like)) ** 2)
    for width in widths:
        give_up_at = allowed if width < widths[-1] else math.inf
        result = sweep(pairs, sketch(pairs, width, rng), width, last, give_up_at)
        if result.missed <= allowed:
            break
    return result, width


def require_room_for_states(pairs: list[Pair], width: int) -> None:
    """For a cross sweep that carries ``width`` points across each bond."""
    logs = np.cumsum([math.log2(pair.dim) for pair in pairs])
    counts = np.minimum(2 ** np.minimum(np.minimum(logs, logs[-1] - logs), 40), width)
    sizes = counts * [math.prod(pair.right_bonds) * pair.emits for pair in pairs]
    entries = int(sizes.sum() / 2 + 4 * sizes.max())
    require_memory(entries * pairs[0].like.itemsize, f"this product at bond {width // 2}", ADVICE)
