"""What the writer of an equation needs beside the verbs. `qttnet.physics` uses nothing else."""

from qttnet.functions.callbacks import on_arrays
from qttnet.functions.spectrum import check_spectrum
from qttnet.grids.grid import require_same_grid, same_grid
from qttnet.grids.layout import as_layout, lone_axis
from qttnet.grids.orbitals import orbital_names
from qttnet.grids.probing import samples_of, spread
from qttnet.grids.radices import MAX_BITS
from qttnet.grids.resolution import Box, check_diagram, check_ladder, warn_if_coarse
from qttnet.io.bundles import register_storable
from qttnet.io.directions import named_direction
from qttnet.io.wannier import read_hoppings
from qttnet.kernels.linalg.compiled import compiled
from qttnet.solvers.stages import Step
from qttnet.support.checkpoint import Checkpoint, packed, unpacked
from qttnet.support.convergence import check_rtol, converged
from qttnet.support.errors import (
    check_accuracy,
    check_choice,
    check_integer,
    check_number,
    check_positive,
    check_real,
    check_type,
    warn_accuracy,
    without_accuracy_warnings,
)
from qttnet.support.memory import require_memory
from qttnet.support.notebook import html_table
from qttnet.support.progress import progress, show_figure

__all__ = [
    "Box", "Checkpoint", "MAX_BITS", "Step", "as_layout", "check_accuracy", "check_choice",
    "check_diagram", "check_integer", "check_ladder", "check_number", "check_positive",
    "check_real", "check_rtol", "check_spectrum", "check_type", "compiled",
    "converged", "html_table",
    "lone_axis", "named_direction", "on_arrays", "orbital_names", "packed", "progress",
    "read_hoppings", "register_storable", "require_memory", "require_same_grid", "same_grid",
    "samples_of", "show_figure", "spread", "unpacked", "warn_accuracy", "warn_if_coarse",
    "without_accuracy_warnings",
]  # fmt: skip
