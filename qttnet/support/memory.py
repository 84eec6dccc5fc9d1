"""Refusal of work that cannot fit in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from qttnet.support.errors import QTTError

_ALWAYS_FITS = 2**26
_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Of this process's control group and all above it, as containers and SLURM set them."""
    files = [_CGROUPS / "memory.max", _CGROUPS / "memory" / "memory.limit_in_bytes"]
    with suppress(OSError, ValueError):
        for _, controllers, group in (
            x.split(":", 2) for x in _MEMBERSHIPS.read_text().splitlines()
        ):
            if not controllers or "memory" in controllers.split(","):
                root, own = files[bool(controllers)], Path(group.lstrip("/"))
                files += [root.parent / folder / root.name for folder in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):
            yield int(file.read_text())


def available_bytes() -> int:
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits())]
    if hasattr(process, "rlimit"):
        for kind, taken in (
            (psutil.RLIMIT_AS, used.vms),
            (psutil.RLIMIT_DATA, getattr(used, "data", 0)),
        ):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
    return max(min(room), 0)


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
