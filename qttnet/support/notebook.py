"""The tables by which objects show in a notebook."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from typing import Any


def html_table(title: str, rows: Mapping[str, Any]) -> str:
    cell = "style='text-align:left'"
    body = "".join(
        f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(str(value))}</td></tr>"
        for key, value in rows.items()
    )
    return f"<table><caption><b>{escape(title)}</b></caption>{body}</table>"
