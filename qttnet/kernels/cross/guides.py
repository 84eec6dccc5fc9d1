"""Former names, until their last callers have switched."""

from qttnet.kernels.cross.global_pivots import joint_pivots, pivots_of

columns_of, joint_columns = pivots_of, joint_pivots
