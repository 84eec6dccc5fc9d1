"""The default rounding of a Fourier transform.

A transform's operator is exact only to 1e-13, so the relative digits of its small results mean
nothing, and keeping them would spoil the way back. As for an FFT, the error is small in the 2-norm
along the transformed axis instead. Where further axes make the result so wide that the norm cannot
see a narrow line in it, what the norm dropped is searched for such lines, and they are put back.
"""

from __future__ import annotations

from collections.abc import Callable

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    Pointwise,
    Truncation,
)

# On so many points of full weight, the default cutoff still bounds each error by 1e-9 of them.
_ALWAYS_SEEN = 2**18
# Lines below this share of the peak stay dropped, as do those within the errors of one transform.
_FAINTEST_LINE = 3e-11


def widest_seen(truncation: Truncation) -> int:
    return max(_ALWAYS_SEEN, 64 * truncation.transformed)


def is_wide(cores: Cores, points: int) -> bool:
    """For cores that are orthonormal from the right: whether the weight is on so many points."""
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


def with_narrow_lines(
    cores: Cores,
    peak: float,
    truncation: Pointwise,
    with_addend: Callable[[Cores, Truncation], Cores],
    total: Callable[..., Cores],
) -> Cores:
    """``with_addend`` rounds the true result plus other cores, and ``total`` rounds a plain sum."""
    share = max(_FAINTEST_LINE, (truncation.cutoff * min(truncation.transformed, 2**62)) ** 0.5)
    allowed = Pointwise(floor=share * peak)
    lines = with_addend([-cores[0], *cores[1:]], allowed)
    return total([cores, lines], POINTWISE) if all(backend.largest(x) for x in lines) else cores
