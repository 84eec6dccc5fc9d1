"""The default rounding of a Fourier transform.

A transform's operator is exact only to 1e-13, so the relative digits of its small results mean
nothing, and keeping them would spoil the way back. As for an FFT, the error is small in the 2-norm
along the transformed axis instead. Where further axes make the result so wide that the norm cannot
see a narrow line in it, what the norm dropped is searched for such lines, and they are put back.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    Pointwise,
    Truncation,
)
from qttnet.kernels.rounding import trees
from qttnet.kernels.rounding.driver import find_peak, keeps_everything, round_sum
from qttnet.kernels.topology import Children

# On so many points of full weight, the default cutoff still bounds each error by 1e-9 of them.
_ALWAYS_SEEN = 2**18
# Lines below this share of the peak stay dropped, as do those within the errors of one transform.
_FAINTEST_LINE = 3e-11


def _is_wide(cores: Cores, points: int) -> bool:
    """For cores that are orthonormal from the right: whether the weight is on so many points."""
    if math.prod(core.shape[1] for core in cores) <= points:
        return False
    vector, share = cores[0][0], 1.0
    for following in [*cores[1:], None]:
        weights = (abs(vector) ** 2).sum(1).tolist()
        if not (best := max(weights)):
            return False
        if (share := share * best / sum(weights)) < 1 / points:
            return True
        if following is not None:
            vector = exact.times_left(vector[None, weights.index(best)] / best**0.5, following)[0]
    return False


def round_spectrum(
    rounded: Callable[[Truncation, list[Cores]], Cores],
    truncation: Pointwise,
    children: Children | None = None,
) -> Cores:
    """``rounded(accuracy, addends)`` gives the true transform plus the addends."""
    cores = rounded(truncation.by_a_norm(), [])
    if truncation.max_bond or keeps_everything(cores, truncation):
        return cores
    seen = max(_ALWAYS_SEEN, 64 * truncation.transformed)
    if not (math.prod(x.shape[-2] for x in cores) > seen if children else _is_wide(cores, seen)):
        return cores
    peak = trees.find_peak(cores, children) if children else find_peak(cores)[0]
    share = max(_FAINTEST_LINE, (truncation.cutoff * min(truncation.transformed, 2**62)) ** 0.5)
    lines = rounded(Pointwise(floor=share * peak), [[-cores[0], *cores[1:]]])
    found = all(backend.largest(core) for core in lines)
    return round_sum([cores, lines], POINTWISE, children) if found else cores
