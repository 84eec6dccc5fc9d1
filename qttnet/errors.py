"""The exceptions, under the module name that stored pickles use."""

from qttnet.support.errors import AccuracyWarning, ConvergenceError, NotFiniteError, QTTError

__all__ = ["AccuracyWarning", "ConvergenceError", "NotFiniteError", "QTTError"]
