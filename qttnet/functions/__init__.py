"""What all kinds of function share. Importing it starts quimb."""

import os
import sys
from importlib import import_module
from typing import Any


def _start_quimb() -> None:
    """quimb.tensor compiles four functions as it is imported, which takes ten seconds after an
    install and in every process without a cache. Without their signatures, each waits for a call.
    """
    core = import_module("quimb.core")
    eager = core.njit

    def lazy(*arguments: Any, **options: Any) -> Any:
        return eager(*filter(callable, arguments), **options)

    core.njit = lazy  # type: ignore[attr-defined]
    try:
        import_module("quimb.tensor")
    finally:
        core.njit = eager  # type: ignore[attr-defined]


if "quimb.tensor" not in sys.modules:
    try:
        import_module("quimb")
    except RuntimeError:
        # quimb cannot start where numba finds no folder for its cache, unless it is told so.
        os.environ["QUIMB_NUMBA_CACHE"] = "False"
    _start_quimb()
