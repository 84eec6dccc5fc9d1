"""Phases that stay exact however many turns they make."""

from fractions import Fraction

import numpy as np


def phase(turns: Fraction) -> complex:
    """exp(2πi turns), with whole turns taken off exactly."""
    return complex(np.exp(2j * np.pi * float(turns - round(turns))))
