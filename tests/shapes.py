"""Indicators with straight and curved edges, and whether sampling finds them exactly."""

import warnings

import numpy as np
from references import points

import qttnet as qt

SHAPES = {
    "rectangle": lambda x, y: (x > 0.3) & (x < 0.6) & (y > 0.1) & (y < 0.45),
    "slanted line": lambda x, y: x + 2.3 * y > 1.5625,
    "triangle": lambda x, y: (y > 0.17) & (y < 1.7 * x - 0.1) & (y < 1.3 - 1.1 * x),
    "disc": lambda x, y: (x - 0.47) ** 2 + (y - 0.56) ** 2 < 0.11,
    "fermi sea": lambda x, y: 2 * np.cos(2 * np.pi * x) + 2 * np.cos(2 * np.pi * y) > 0.5,
}


def learned(shape, bits, seed):
    """Either "exact", "warned" or "wrong"."""
    x, y = qt.Axis.interval("x", bits), qt.Axis.interval("y", bits)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qt.AccuracyWarning)
        f = qt.from_function(SHAPES[shape], qt.Layout.interleaved(x, y), seed=seed)
    error = abs(f.to_array() - SHAPES[shape](points(x)[:, None], points(y))).max()
    return "warned" if caught else "exact" if error < 1e-8 else "wrong"
