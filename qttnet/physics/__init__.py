"""Models and equations of many-body physics, in compressed form."""

from qttnet.physics.atom import HubbardAtom
from qttnet.physics.bse import bse_rhs, solve_bse, susceptibility
from qttnet.physics.poles import poles

__all__ = ["HubbardAtom", "bse_rhs", "poles", "solve_bse", "susceptibility"]
