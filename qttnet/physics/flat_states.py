"""Arrays as the state of `fixed_point`, which mixes functions."""

from __future__ import annotations

import numpy as np

import qttnet as qt
from qttnet import QTT


def as_train(values: np.ndarray) -> QTT:
    """A function on one site, which holds the real and imaginary parts in turn."""
    flat = np.ravel(values).view(float)
    return qt.from_cores([flat.reshape(1, -1, 1)], qt.Axis.discrete("entry", flat.size))


def as_floats(f: QTT) -> np.ndarray:
    """Undoes `as_train`, but for the shape and the type."""
    return np.ascontiguousarray(f.cores()[0]).ravel()
