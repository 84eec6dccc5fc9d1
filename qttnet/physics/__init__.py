"""Models and equations of many-body physics, in compressed form."""

from qttnet.physics.arguments import change_channel, to_relative_time
from qttnet.physics.atom import HubbardAtom
from qttnet.physics.bse import bse_rhs, solve_bse, susceptibility
from qttnet.physics.contour import ContourFunction
from qttnet.physics.contour_dyson import contour_dyson
from qttnet.physics.diagrams import bubble, second_order_self_energy
from qttnet.physics.dyson import dyson
from qttnet.physics.flex import flex
from qttnet.physics.poles import poles
from qttnet.physics.tight_binding import TightBinding

__all__ = [
    "ContourFunction",
    "HubbardAtom",
    "TightBinding",
    "bse_rhs",
    "bubble",
    "change_channel",
    "contour_dyson",
    "dyson",
    "flex",
    "poles",
    "second_order_self_energy",
    "solve_bse",
    "susceptibility",
    "to_relative_time",
]
