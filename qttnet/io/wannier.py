"""Wannier90's ``seedname_hr.dat``."""

from __future__ import annotations

import numpy as np

from qttnet.io.text import number, read_lines
from qttnet.support.atomic import FilePath
from qttnet.support.errors import QTTError


def read_hoppings(path: FilePath) -> dict[tuple[int, ...], np.ndarray]:
    """H(R), divided by the number of Wigner-Seitz cells that share R."""
    # The first line is a remark, whatever it holds.
    lines = [
        (n, text.split()) for n, text in enumerate(read_lines(path), 1) if n > 1 and text.strip()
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
