import os
from importlib import import_module

try:
    import_module("quimb")
except RuntimeError:
    # quimb cannot start where numba finds no folder for its cache, unless it is told so.
    os.environ["QUIMB_NUMBA_CACHE"] = "False"
