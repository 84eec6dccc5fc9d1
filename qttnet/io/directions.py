"""The direction in space that an axis's name gives."""

from __future__ import annotations

import re


def named_direction(name: str) -> tuple[str, int] | None:
    """The vector that a name belongs to, and its component: "qyp" gives ("qp", 1)."""
    match = re.fullmatch(r"(.*)([xyz])(_?(?:p*|\d+))", name)
    return (match[1] + match[3], "xyz".index(match[2])) if match else None
