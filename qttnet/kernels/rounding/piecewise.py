"""The train of a piecewise linear function, at a cost that grows with its pieces, not its points.

This is TT-SVD from the finest scale up. Of the cells of a scale, those without a break are
mixtures of a falling and a rising ramp, so two rows stand for all of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.gauges import gauge_for
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Truncation,
)
from qttnet.kernels.rounding.driver import round_cores
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress


def piecewise_linear(
    values: Callable[[np.ndarray], np.ndarray],
    breaks: np.ndarray,
    radices: Sequence[int],
    truncation: Truncation,
) -> Cores:
    """``values(indices)`` must be linear from each index in ``breaks`` until the next."""
    bits, size = len(radices), math.prod(radices)
    starts = np.unique(np.append(breaks[(breaks > 0) & (breaks < size)], 0))
    lengths = np.diff(starts, append=size)
    ends = abs(np.array([values(starts), values(starts + lengths - 1)]))
    if not (peak := ends.max()):
        return [np.zeros((1, radix, 1)) for radix in radices]
    norm = math.sqrt(((ends / peak) ** 2).sum(0) @ lengths / 6)
    gauge = gauge_for(truncation.widened(None).tighter(10 * math.sqrt(bits)))
    cores = []
    cells = np.zeros(0, np.int64)
    ramps = np.full((2, 1), 0.5)
    broken = np.zeros((0, 1))
    for level in progress(range(bits), "compressing"):
        radix, width = radices[-1 - level], math.prod(radices[bits - level :])
        top = level == bits - 1
        parents = (
            np.zeros(1, np.int64)
            if top
            else np.unique(starts[starts % (radix * width) > 0] // (radix * width))
        )
        require_memory(
            200 * radix * len(parents) * ramps.shape[1],
            "compressing these samples",
            "raise cutoff or use fewer bits",
        )
        children = (radix * parents[:, None] + np.arange(radix)).ravel()
        rows = (
            np.stack([values(children * width), values(children * width + width - 1)], axis=1)
            / peak
            @ ramps
        )
        rows = rows.astype(np.result_type(rows, broken))
        rows[np.searchsorted(children, cells)] = broken
        rows = rows.reshape(len(parents), radix * ramps.shape[1])
        if top:
            break
        rising = (width * np.arange(radix)[:, None] + [0, width - 1]) / (radix * width - 1)
        weight = 1.0 if isinstance(truncation, LargestError) else norm / math.sqrt(width)
        both = np.stack([1 - rising, rising]) @ ramps * weight
        basis, rest = gauge.truncate(np.vstack([both.reshape(2, -1), rows]).T)
        cores.append(basis.T.reshape(-1, radix, ramps.shape[1]))
        cells, ramps, broken = parents, rest.T[:2] / weight, rest.T[2:]
    cores = [peak * rows.reshape(1, radices[0], -1), *cores[::-1]]
    return round_cores(
        [core.astype(rows.dtype) for core in cores],
        truncation.tighter(1.15 if isinstance(truncation, LargestError) else math.sqrt(bits)),
    )
