"""Refusal of work that cannot fit in memory."""

from __future__ import annotations

import math
from pathlib import Path

import psutil

from qttnet.support.errors import QTTError

_ALWAYS_FITS = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def format_bytes(count: int) -> str:
    for power, unit in enumerate(("B", "kB", "MB", "GB", "TB", "PB", "EB")):
        if count < 1000 ** (power + 1):
            return f"{count / 1000**power:.3g} {unit}"
    return f"2^{math.log2(count):.0f} bytes"


def require_memory(count: int, work: str, advice: str) -> None:
    if count > _ALWAYS_FITS and count > (available := available_bytes()):
        raise QTTError(
            f"{work} needs about {format_bytes(count)} of memory, "
            f"but {format_bytes(available)} is free; {advice}"
        )
