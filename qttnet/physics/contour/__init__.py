"""Functions of two times on the Kadanoff-Baym contour."""

# Pickles name the class by this module.
from qttnet.physics.contour.function import ContourFunction

__all__ = ["ContourFunction"]
