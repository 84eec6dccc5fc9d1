"""Functions that are stored as one small train per patch of the grid."""

from qttnet.functions.algebra import register
from qttnet.patches import algebra
from qttnet.patches.patched import PatchedQTT

register(algebra, PatchedQTT)
