"""Former names, until their last callers have switched."""

from qttnet.kernels.cross.tolerance import PeakTolerance, PointwiseTolerance

Floating, Largest = PointwiseTolerance, PeakTolerance
