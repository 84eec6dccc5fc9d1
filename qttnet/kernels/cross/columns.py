"""Former names, until their last callers have switched."""

from qttnet.kernels.cross.pivot_sets import PivotSets

Columns = PivotSets
