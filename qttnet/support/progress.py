"""Progress bars that show on a terminal and in a notebook, and nowhere else."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 2.0


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()


def progress(steps: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Iterate over ``steps``, with a bar once they have taken a while."""
    if not _someone_is_watching():
        return steps
    from tqdm import tqdm  # noqa: PLC0415

    return tqdm(steps, desc=label, total=total, delay=_QUIET_SECONDS, leave=False)


def show_figure(steps: Iterable[Any], name: str, value: float) -> None:
    """Put a number beside the bar of what `progress` returned, if it has one."""
    if hasattr(steps, "set_postfix_str"):
        steps.set_postfix_str(f"{name} {value:.1e}")
