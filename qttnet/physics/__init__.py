"""Models and equations of many-body physics, in compressed form."""

from qttnet.physics.arguments import change_channel, to_relative_time
from qttnet.physics.atom import HubbardAtom
from qttnet.physics.bse import bse_rhs, solve_bse, susceptibility
from qttnet.physics.dyson import dyson
from qttnet.physics.poles import poles
from qttnet.physics.tight_binding import TightBinding

__all__ = [
    "HubbardAtom",
    "TightBinding",
    "bse_rhs",
    "change_channel",
    "dyson",
    "poles",
    "solve_bse",
    "susceptibility",
    "to_relative_time",
]
