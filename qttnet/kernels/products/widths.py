"""The room that a cross needs on a product of two chains."""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.sketch import ADVICE
from qttnet.support.memory import require_memory


def operand_bond(pairs: list[Pair]) -> int:
    """The largest bond of either operand."""
    return max(max(pair.right_bonds) for pair in pairs)


def require_room_for_states(pairs: list[Pair], width: int) -> None:
    """For a cross sweep that carries ``width`` points across each bond."""
    logs = np.cumsum([math.log2(pair.dim) for pair in pairs])
    counts = np.minimum(2 ** np.minimum(np.minimum(logs, logs[-1] - logs), 40), width)
    sizes = counts * [math.prod(pair.right_bonds) * pair.emits for pair in pairs]
    entries = int(sizes.sum() / 2 + 4 * sizes.max())
    require_memory(entries * pairs[0].like.itemsize, f"this product at bond {width // 2}", ADVICE)
