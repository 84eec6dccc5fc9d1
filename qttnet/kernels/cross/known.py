"""Former names, until their last callers have switched."""

from typing import Any

from qttnet.kernels.cross.driver import interpolate, warn_of_lost_digits
from qttnet.kernels.linalg.truncation import LargestError

__all__ = ["like_floating_point", "warn_of_lost_digits", "within"]


def like_floating_point(cross: Any, pivots: Any, kind: Any) -> Any:
    return interpolate(cross[0], cross[1], cross[3], cross[4], cross[5], pivots, kind=kind)


def within(tol: float, cross: Any, pivots: Any) -> Any:
    return interpolate(cross[0], cross[1], LargestError(tol), cross[4], cross[5], pivots)
