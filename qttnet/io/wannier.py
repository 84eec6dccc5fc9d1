"""Wannier90's ``seedname_hr.dat`` and ``seedname_wsvec.dat``."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np

from qttnet.io.text import number, read_lines, split_columns
from qttnet.support.atomic import FilePath, checked_path
from qttnet.support.errors import QTTError


def _read_hr(path: FilePath) -> dict[tuple[int, ...], np.ndarray]:
    """H(R), divided by the number of Wigner-Seitz cells that share R."""
    # The first line is a remark, whatever it holds.
    lines = [
        (n, split_columns(text))
        for n, text in enumerate(read_lines(path), 1)
        if n > 1 and text.strip()
    ]

    def fault(position: int, cause: str) -> QTTError:
        return QTTError(f"{path}: line {position}: {cause}")

    counts: list[int] = []
    while len(counts) < 2 or len(counts) < 2 + counts[1]:
        if not lines:
            raise QTTError(f"{path}: ends within the header of a Wannier90 _hr.dat file")
        position, fields = lines.pop(0)
        if not all(x.isascii() and x.isdigit() and len(x) < 10 and int(x) for x in fields):
            raise fault(
                position,
                "must hold positive integers: a Wannier90 _hr.dat file starts with a remark, "
                "the numbers of orbitals and of vectors, and their degeneracies",
            )
        counts += map(int, fields)
    orbitals, vectors, *degeneracies = counts
    if len(degeneracies) != vectors or len(lines) != vectors * orbitals**2:
        raise QTTError(
            f"{path}: has {len(degeneracies)} degeneracies and {len(lines)} lines of hoppings, "
            f"but {vectors} "
            f"vectors and {orbitals} orbitals need {vectors * orbitals**2} lines; "
            "it may be truncated"
        )
    hoppings: dict[tuple[int, ...], np.ndarray] = {}
    for position, fields in lines:
        row = np.array([number(field) for field in fields], dtype=float)
        if len(row) != 7 or not np.isfinite(row).all() or (row[:5] % 1).any():
            raise fault(position, "must hold five integers (R, m, n) and two numbers (Re, Im)")
        *vector, m, n = map(int, row[:5])
        if tuple(vector) not in hoppings and len(hoppings) == vectors:
            raise fault(
                position, f"has one vector more than the {vectors} that the header declares"
            )
        matrix = hoppings.setdefault(tuple(vector), np.full((orbitals, orbitals), np.nan, complex))
        if not (1 <= m <= orbitals and 1 <= n <= orbitals and np.isnan(matrix[m - 1, n - 1])):
            raise fault(
                position, f"the orbitals ({m}, {n}) are repeated, or not within 1 to {orbitals}"
            )
        matrix[m - 1, n - 1] = complex(*row[5:])
    return {
        vector: matrix / count for (vector, matrix), count in zip(hoppings.items(), degeneracies)
    }


def _spread(
    hoppings: dict[tuple[int, ...], np.ndarray], path: FilePath
) -> dict[tuple[int, ...], np.ndarray]:
    """Each hopping, shared evenly among the vectors R + T that the file lists for it."""
    lines = (
        (n, text.split()) for n, text in enumerate(read_lines(path), 1) if n > 1 and text.strip()
    )

    def integers(count: int, what: str, line: Any = None) -> list[int]:
        position, fields = line or next(lines, ("after the last", []))
        if len(fields) != count or not all(re.fullmatch(r"[+-]?\d{1,9}", x) for x in fields):
            raise QTTError(f"{path}: line {position}: must hold {what}; the file may be truncated")
        return list(map(int, fields))

    unit = np.zeros_like(next(iter(hoppings.values())))
    missing = {(*r, m + 1, n + 1) for r in hoppings for m, n in np.ndindex(unit.shape)}
    spread: dict[tuple[int, ...], np.ndarray] = defaultdict(unit.copy)
    for line in lines:
        *vector, m, n = entry = integers(5, "five integers (R, m, n)", line)
        if tuple(entry) not in missing:
            raise QTTError(
                f"{path}: line {line[0]}: {entry} is repeated, or not in the _hr.dat file"
            )
        missing.remove(tuple(entry))
        if (count := integers(1, "the number of vectors T")[0]) < 1:
            raise QTTError(f"{path}: line {line[0] + 1}: must list at least one vector T")
        for _ in range(count):
            moved = tuple(r + t for r, t in zip(vector, integers(3, "a vector T")))
            spread[moved][m - 1, n - 1] += hoppings[tuple(vector)][m - 1, n - 1] / count
    if missing:
        raise QTTError(f"{path}: lacks {min(missing)}, so it is truncated or from another run")
    return dict(spread)


def read_hoppings(path: FilePath, wsvec: FilePath | bool) -> dict[tuple[int, ...], np.ndarray]:
    """``wsvec`` is the companion file, or whether to look for one beside ``path``."""
    hoppings, own = _read_hr(path), checked_path(path)
    if not isinstance(wsvec, bool):
        return _spread(hoppings, wsvec)
    companion = own.with_name(own.name.replace("_hr.", "_wsvec."))
    return (
        _spread(hoppings, companion)
        if wsvec and companion != own and companion.is_file()
        else hoppings
    )
