"""Models and equations of many-body physics, written with the library's public names alone."""

import sys

from qttnet.physics.contour import quadrature
from qttnet.physics.contour.dyson import contour_dyson
from qttnet.physics.contour.function import ContourFunction
from qttnet.physics.contour.relative_time import to_relative_time
from qttnet.physics.models import atom, tight_binding
from qttnet.physics.models.atom import HubbardAtom
from qttnet.physics.models.poles import poles
from qttnet.physics.models.tight_binding import TightBinding
from qttnet.physics.one_particle import flex_state
from qttnet.physics.one_particle.diagrams import bubble
from qttnet.physics.one_particle.dyson import dyson
from qttnet.physics.one_particle.eliashberg import eliashberg
from qttnet.physics.one_particle.filling import chemical_potential
from qttnet.physics.one_particle.flex import flex
from qttnet.physics.one_particle.kramers_kronig import kramers_kronig
from qttnet.physics.one_particle.self_energies import second_order_self_energy, self_energy
from qttnet.physics.one_particle.sums import density, matsubara_sum
from qttnet.physics.orbitals import kanamori
from qttnet.physics.two_particle.bse import bse_rhs, solve_bse, susceptibility
from qttnet.physics.two_particle.channels import change_channel
from qttnet.physics.two_particle.lattice import lattice_susceptibility
from qttnet.physics.two_particle.parquet import parquet
from qttnet.physics.two_particle.rpa import rpa

# Pickles of the first release name these modules without their rooms.
for _module in (atom, flex_state, quadrature, tight_binding):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module

__all__ = [
    "ContourFunction",
    "HubbardAtom",
    "TightBinding",
    "bse_rhs",
    "bubble",
    "change_channel",
    "chemical_potential",
    "contour_dyson",
    "density",
    "dyson",
    "eliashberg",
    "flex",
    "kanamori",
    "kramers_kronig",
    "lattice_susceptibility",
    "matsubara_sum",
    "parquet",
    "poles",
    "rpa",
    "second_order_self_energy",
    "self_energy",
    "solve_bse",
    "susceptibility",
    "to_relative_time",
]
