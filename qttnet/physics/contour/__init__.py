"""Functions of two times on the Kadanoff-Baym contour."""

# Pickles name the class by this module.
from qttnet.physics.contour.function import COMPONENTS, ContourFunction
from qttnet.toolkit import register_storable

register_storable(ContourFunction, COMPONENTS, {"cutoff": float, "hermitian": bool})

__all__ = ["ContourFunction"]
