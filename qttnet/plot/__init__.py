"""Plots. Each takes matplotlib axes as ``ax``, or makes some, and returns them.

Functions are sampled at a screen's worth of points, so grids of any size work. Where those points
lie follows from the function's own structure, unless a ``window`` is given.
"""

from qttnet.plot.structure import against_bond, bonds, patches, singular_values
from qttnet.plot.values import Sampled as Sampled
from qttnet.plot.values import cut, image

__all__ = ["against_bond", "bonds", "cut", "image", "patches", "singular_values"]
