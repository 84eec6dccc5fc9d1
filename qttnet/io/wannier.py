"""Wannier90's ``_hr.dat``, ``_tb.dat`` and ``_wsvec.dat``, and other codes' forms of the first."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np

from qttnet.io.text import number, read_lines, split_columns
from qttnet.support.atomic import FilePath, checked_path
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory

Hoppings = dict[tuple[int, ...], np.ndarray]
Lines = list[tuple[int, list[str]]]

# Wannier90 writes six decimals, so the two halves of a Hermitian pair may differ by this much.
_ROUNDING = 2e-6


def _lines(path: FilePath) -> Lines:
    """The numbered lines with their fields, without remarks and the titles above the numbers."""
    # The first line is a remark, whatever it holds.
    lines = [
        (n, fields)
        for n, text in enumerate(read_lines(path), 1)
        if n > 1 and (fields := split_columns(re.split("[!#]", text)[0]))
    ]
    start = next((n for n, (_, x) in enumerate(lines) if number(x[0]) is not None), 0)
    return lines[start:]


def _header(lines: Lines) -> tuple[list[int], Lines]:
    """The counts and degeneracies, and the lines after them."""
    counts: list[int] = []
    for n, (position, fields) in enumerate(lines):
        is_counts = all(x.isascii() and x.isdigit() and len(x) < 10 and int(x) for x in fields)
        if len(counts) < 2 and not is_counts:
            raise QTTError(
                f"line {position}: must hold positive integers: a Wannier90 _hr.dat file starts "
                "with a remark, the numbers of orbitals and of vectors, and their degeneracies"
            )
        complete = len(counts) > 1 and len(counts) >= 2 + counts[1]
        if not is_counts or (complete and len(fields) in (3, 7)):
            return counts, lines[n:]
        counts += map(int, fields)
    raise QTTError("ends within the header of a Wannier90 _hr.dat file")


def _with_their_vectors(lines: Lines) -> Lines:
    """A _tb.dat file gives each R once, above its matrix. Then come the position operators."""
    rows, vector = [], []
    for position, fields in lines:
        if len(fields) == 8:
            break
        if len(fields) == 3:
            vector = fields
        else:
            rows.append((position, vector + fields))
    return rows


def _entries(lines: Lines, orbitals: int) -> dict[tuple[int, ...], dict[tuple[int, int], complex]]:
    entries: dict[tuple[int, ...], dict[tuple[int, int], complex]] = defaultdict(dict)
    for position, fields in lines:
        row = np.array([number(field) for field in fields], dtype=float)
        if len(row) != 7 or not np.isfinite(row).all() or (row[:5] % 1).any():
            raise QTTError(
                f"line {position}: must hold five integers (R, m, n) and two numbers (Re, Im)"
            )
        *vector, m, n = map(int, row[:5])
        matrix = entries[tuple(vector)]
        if not (1 <= m <= orbitals and 1 <= n <= orbitals) or (m - 1, n - 1) in matrix:
            raise QTTError(
                f"line {position}: the orbitals ({m}, {n}) are repeated, "
                f"or not within 1 to {orbitals}"
            )
        matrix[m - 1, n - 1] = complex(*row[5:])
    return dict(entries)


def _require_hermitian(hoppings: Hoppings, lack: str) -> None:
    """Only that tells zeros that were left out from lines that were lost."""
    allowed = _ROUNDING * max(1, *(abs(matrix).max() for matrix in hoppings.values()))
    for vector, matrix in hoppings.items():
        partner = hoppings.get(tuple(-x for x in vector), 0 * matrix)
        if (apart := abs(matrix - partner.conj().T)).max() > allowed:
            m, n = np.argwhere(apart > allowed)[0] + 1
            raise QTTError(
                f"{lack}, and the hopping ({m}, {n}) at R={vector} has no Hermitian partner; "
                "it may be truncated"
            )


def _is_sparse(counts: list[int], rows: Lines) -> bool:
    """WannierTools' sparse form counts its lines and its orbitals, and then perhaps its vectors."""
    if len(counts) == 2:
        return True
    fits = counts[0] == len(rows) and len(counts) == 3 + counts[2]
    return fits and all(str(counts[0]) not in fields[3:5] for _, fields in rows)


def _parse(lines: Lines) -> Hoppings:
    """H(R), divided by the number of Wigner-Seitz cells that share R."""
    has_cell = [len(fields) for _, fields in lines[:4]] == [3, 3, 3, 1]
    counts, rows = _header(lines[3:] if has_cell else lines)
    rows = _with_their_vectors(rows) if has_cell else rows
    if is_sparse := not has_cell and _is_sparse(counts, rows):
        needed, orbitals = counts[:2]
        degeneracies = counts[3:] or [1] * len(rows)
        vectors = len(degeneracies)
    else:
        # Fortran reads as many degeneracies as it needs, and skips the rest of their line.
        (orbitals, vectors), degeneracies = counts[:2], counts[2 : 2 + counts[1]]
        needed = vectors * orbitals**2
    lack = f"has {len(rows)} lines of hoppings where its header calls for {needed}"
    if len(degeneracies) < vectors:
        raise QTTError(f"has {len(degeneracies)} degeneracies for {vectors} vectors")
    if not rows or (len(rows) != needed and (is_sparse or has_cell)):
        raise QTTError(f"{lack}; it may be truncated, or lack its degeneracies")
    entries = _entries(rows, orbitals)
    if len(entries) > vectors:
        raise QTTError(f"has {len(entries)} vectors, but its header declares {vectors}")
    if len(entries) < vectors:
        if len(set(degeneracies)) > 1:
            raise QTTError(f"{lack}, so its degeneracies fit no vectors; it may be truncated")
        is_full = all(len(x) == orbitals**2 for x in entries.values())
        if (
            orbitals > 1
            and is_full
            and not is_sparse
            and any(0 in x.values() for x in entries.values())
        ):
            raise QTTError(f"{lack}, though it writes out its zeros; it may be truncated")
    require_memory(48 * len(entries) * orbitals**2, "its matrices", "use fewer orbitals")
    hoppings = {vector: np.zeros((orbitals, orbitals), complex) for vector in entries}
    for (vector, listed), count in zip(entries.items(), degeneracies):
        hoppings[vector][tuple(zip(*listed))] = np.array(list(listed.values())) / count
    if len(rows) < needed:
        _require_hermitian(hoppings, lack)
    return hoppings


def _spread(hoppings: Hoppings, path: FilePath) -> Hoppings:
    """Each hopping, shared evenly among the vectors R + T that the file lists for it."""
    lines = iter(_lines(path))

    def integers(count: int, what: str, line: Any = None) -> list[int]:
        position, fields = line or next(lines, ("after the last", []))
        if len(fields) != count or not all(re.fullmatch(r"[+-]?\d{1,9}", x) for x in fields):
            raise QTTError(f"{path}: line {position}: must hold {what}; the file may be truncated")
        return list(map(int, fields))

    unit = np.zeros_like(next(iter(hoppings.values())))
    missing = {(*r, m + 1, n + 1) for r in hoppings for m, n in np.ndindex(unit.shape)}
    spread: Hoppings = defaultdict(unit.copy)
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


def read_hoppings(path: FilePath, wsvec: FilePath | bool) -> Hoppings:
    """``wsvec`` is the companion file, or whether to look for one beside ``path``."""
    lines, own = _lines(path), checked_path(path)
    try:
        hoppings = _parse(lines)
    except QTTError as error:
        raise QTTError(f"{path}: {error}") from None
    if not isinstance(wsvec, bool):
        return _spread(hoppings, wsvec)
    companion = own.with_name(re.sub(r"_(hr|tb)\.", "_wsvec.", own.name))
    return (
        _spread(hoppings, companion)
        if wsvec and companion != own and companion.is_file()
        else hoppings
    )
