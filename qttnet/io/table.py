"""Columns of numbers, as codes and spreadsheets save them."""

from __future__ import annotations

import csv
import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qttnet.io.text import PARTS, number, read_lines, split_columns, with_complex_parts
from qttnet.support.atomic import FilePath
from qttnet.support.errors import QTTError, check_choice

_COMMENT = re.compile(r"[#%!]|//|^\s*[@&]")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0|VALUE|REF|NUM|NULL)!|#N/A|#NAME\?")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")
_RULE = re.compile(r"[\s|+:]*[-=_]{4,}[-=_\s|+:]*")
_DELIMITERS = (";", "\t", ",", " ", "|")
# Where spaces part the cells just as well, a comma is a decimal mark.
_COMMA_LAST = (";", "\t", "|", " ", ",")
_SNIFFED_LINES = 200


@dataclass(frozen=True)
class Table:
    """``values`` has a row per line of numbers, and ``names`` an entry per column.

    ``blocks`` holds the same rows, split where the file has blank lines.
    """

    values: np.ndarray
    names: list[str]
    blocks: list[np.ndarray]
    _line_numbers: list[np.ndarray]
    # Whether the file writes its last column as complex numbers.
    _is_complex: bool = False


class _Line(NamedTuple):
    position: int
    text: str
    comment: str


def _between_bars(cell: str) -> list[str]:
    """Bars may part groups of columns, as in solid_dmft's observables."""
    parts = split_columns(cell)
    numeric = parts and all(_is_numeric(x) for part in parts for x in part.split(PARTS))
    return parts if numeric and not _SPACED_THOUSANDS.fullmatch(cell.strip()) else [cell]


def _fields(text: str, delimiter: str) -> list[str]:
    if '"' in text:
        text = text.replace("\t", " ").strip() if delimiter == " " else text
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = split_columns(text) if delimiter == " " else text.split(delimiter)
    if delimiter == "|":
        fields = [field for cell in fields for field in _between_bars(cell)]
    fields = [part.strip() for field in fields for part in field.split(PARTS)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_numeric(field: str) -> bool:
    return number(field.replace(",", ".")) is not None and not field.endswith(",")


def _find_delimiter(lines: list[_Line]) -> str:
    """The one that turns most lines into numbers alone, and of those the one with fewest cuts."""
    texts = [line.text for line in lines if line.text.strip()]
    texts = texts[:: max(len(texts) // _SNIFFED_LINES, 1)]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [list(filter(None, _fields(text, delimiter))) for text in texts]
        numeric = [row for row in rows if row and all(map(_is_numeric, row))]
        return len(numeric), sum(len(row) > 1 for row in numeric)

    return max(_DELIMITERS, key=score)


def _is_label(field: str) -> bool:
    return field[:1].isalpha() and not _is_numeric(field)


def _without_labels(
    lines: list[_Line], delimiters: tuple[str, ...]
) -> tuple[list[_Line], list[int]] | None:
    """For a file with no line of numbers alone: its lines with bars between the cells, which may
    hold several numbers, and without the columns of text. Also the numbers of those columns.
    """
    for delimiter in delimiters:
        cells = [_fields(line.text, delimiter) for line in lines]
        last = next(filter(None, reversed(cells)), [])
        if any("|" in cell for cell in last):
            continue
        labels = [n for n, cell in enumerate(last) if _is_label(cell)]
        texts = ["|".join(x for n, x in enumerate(row) if n not in labels) for row in cells]
        rows = [row for row, text in zip(cells, texts) if _holds_numbers(text, "|")]
        if len(rows) > 1 and all(
            len(row) == len(last) and all(_is_label(row[n]) for n in labels) for row in rows
        ):
            barred = [line._replace(text=text) for line, text in zip(lines, texts)]
            return barred, [n + 1 for n in labels]
    return None


def _holds_numbers(text: str, delimiter: str) -> bool:
    fields = list(filter(None, _fields(text, delimiter)))
    return bool(fields) and all(map(_is_numeric, fields))


def _find_decimal(rows: list[tuple[_Line, list[str]]]) -> str:
    marked = {mark: [(line, x) for line, row in rows for x in row if mark in x] for mark in ".,"}
    if not marked[","]:
        return "."
    line, example = marked[","][0]
    if marked["."]:
        raise QTTError(
            f"line {line.position}: {example!r} has a comma, "
            f"but line {marked['.'][0][0].position} a decimal "
            "point; use one decimal mark, and none for thousands"
        )
    if all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", x) for _, x in marked[","]):
        raise QTTError(
            f"line {line.position}: the comma in {example!r} may mark decimals or thousands; "
            "if decimals, pass decimal=','"
        )
    return ","


def _names(above: list[_Line], delimiter: str, width: int) -> list[str] | None:
    texts = [(line.text.strip(" ") or line.comment) for line in above]
    numbered = [re.fullmatch(r"\s*[\[(]?(\d+)[\]):.]\s*(.+?)\s*", text) for text in texts]
    if [int(m[1]) for m in numbered if m] == list(range(1, width + 1)):
        return [m[2] for m in numbered if m]
    for text in reversed([text for text in texts if re.search(r"\w", text)][-1:]):
        for fields in (
            _fields(text, delimiter),
            re.split(r"\s{2,}|\t", text.strip()),
            text.split(),
        ):
            if len(fields) == width:
                return fields
    return None


def _names_of_groups(above: list[_Line], row: _Line) -> list[str] | None:
    """A title between bars names all the columns below it, which are then numbered."""
    titles = [x.text.strip() or x.comment for x in above if re.search(r"\w", x.text + x.comment)]
    cells, groups = (
        row.text.strip().rstrip("|").split("|"),
        "".join(titles[-1:]).rstrip("| ").split("|"),
    )
    if len(cells) != len(groups):
        return None
    counts = [len(_fields(cell, "|")) or 1 for cell in cells]
    return [
        title.strip() + f" {n + 1}" * (count > 1)
        for title, count in zip(groups, counts)
        for n in range(count)
    ]


def _numeric_rows(lines: list[_Line], delimiter: str) -> list[tuple[_Line, list[str]]]:
    """Text is allowed above the numbers, and may come again above a later block."""
    rows, titles = [], []
    for line in lines:
        if _RULE.fullmatch(line.text) or not (fields := _fields(line.text, delimiter)):
            continue
        words = [field for field in fields if field and not _is_numeric(field)]
        if not words:
            rows.append((line, fields))
        elif not rows:
            titles.append((line, fields, words))
        elif all(fields != title for _, title, _ in titles):
            raise QTTError(
                f"line {line.position}: {words[0]!r} is not a number; start a remark with #"
            )
    if not rows:
        hint = (
            f" alone; in line {titles[-1][0].position}, {titles[-1][2][0][:40]!r} is not a number"
            if titles
            else ""
        )
        raise QTTError(f"holds no line of numbers{hint}")
    for line, fields, words in titles:
        starts_like_data = re.match(r"[+-]?\.?\d", fields[0]) or 2 * len(words) < len(fields)
        # Names of columns are not decimal numbers, so such a line is a row with a bad cell.
        has_values = any(re.search(r"\d[.,]\d", x) for x in fields if x not in words)
        starts_like_data = starts_like_data or (
            has_values and line is titles[-1][0] and delimiter != " "
        )
        if starts_like_data and len(fields) == len(rows[0][1]):
            raise QTTError(
                f"line {line.position}: {words[0]!r} is not a number; if this line is a title, "
                "start it with #"
            )
    return rows


def _is_a_count(rows: list[tuple[_Line, list[str]]]) -> bool:
    """Whether the first row only says how many rows, and perhaps columns, follow."""
    first, width = rows[0][1], len(rows[-1][1])
    shape = [str(len(rows) - 1), str(width)]
    return len(rows) > 2 and len(first) < width and first in (shape[:1], shape, shape[::-1])


def _is_a_header(rows: list[tuple[_Line, list[str]]], delimiter: str, header: bool | None) -> bool:
    """pandas names columns without names 0, 1, …, and gives every other number a decimal point."""
    (line, first), body = rows[0], [fields for _, fields in rows[1:]]
    if header is not None:
        return header
    start = int(not first[0])
    numbered = first[start:] == [str(n) for n in range(len(first) - start)]
    if not (
        numbered and body and all(re.search(r"[.,eE]", x) for row in body for x in row[start:])
    ):
        return False
    if start or (len(body) > 1 and float(body[0][0].replace(",", ".")) <= 0 and len(first) > 1):
        return True
    if delimiter == " ":
        return False
    raise QTTError(
        f"line {line.position}: {line.text.strip()!r} may be pandas's names of the columns, or a "
        "sample; pass header=True or header=False"
    )


def _parse(
    texts: list[str], delimiter: str | None, decimal: str | None, header: bool | None
) -> Table:
    lines = []
    for position, text in enumerate(texts, 1):
        if (cell := _SPREADSHEET_ERROR.search(text)) and not _COMMENT.search(text[: cell.start()]):
            raise QTTError(f"line {position}: {cell[0]!r} is a spreadsheet's error, not a number")
        body, *comment = _COMMENT.split(text, maxsplit=1)
        # A spreadsheet puts quotes around a remark that holds its delimiter.
        lines.append(
            _Line(
                position, "" if body.strip() == '"' else with_complex_parts(body), "".join(comment)
            )
        )
    candidates = (delimiter,) if delimiter else _COMMA_LAST
    guessed, delimiter = delimiter is None and decimal is None, delimiter or _find_delimiter(lines)
    if decimal == "," == delimiter and not any('"' in line.text for line in lines):
        delimiter = " "
    labels: list[int] = []
    if not any(_holds_numbers(line.text, delimiter) for line in lines) and (
        found := _without_labels(lines, candidates)
    ):
        (lines, labels), delimiter = found, "|"
    rows = _numeric_rows(lines, delimiter)
    rows = rows[1:] if _is_a_count(rows) else rows
    titled = any(re.search(r"[^\W\d]", x.text) for x in lines[: rows[0][0].position - 1])
    rows = (
        rows[1:] if not titled and len(rows) > 1 and _is_a_header(rows, delimiter, header) else rows
    )
    first, width = rows[0][0], len(rows[0][1])
    margin = min(next(n for n, x in enumerate(fields) if x) for _, fields in rows)
    for line, fields in rows:
        if not all(fields[margin:]):
            raise QTTError(f"line {line.position}: has an empty cell")
        if len(fields) != width:
            raise QTTError(
                f"line {line.position}: is ragged, with {len(fields) - margin} columns where line "
                f"{first.position} has {width - margin}"
            )
    names = _names(lines[: first.position - 1], delimiter, width)
    if delimiter == "|":
        names = names or _names_of_groups(lines[: first.position - 1], first)
    if (
        guessed
        and not names
        and all(
            re.fullmatch(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?", line.text.strip()) for line, _ in rows
        )
    ):
        raise QTTError(
            f"line {first.position}: {first.text.strip()!r} may be two columns or one with a "
            "decimal comma; pass delimiter=',' or decimal=','"
        )
    if (decimal or _find_decimal(rows)) == ".":
        for line, fields in rows:
            if any("," in field for field in fields):
                raise QTTError(
                    f"line {line.position}: has a comma within a number, but decimal='.'"
                )
    values = np.array(
        [[number(x.replace(",", ".")) for x in fields[margin:]] for _, fields in rows]
    )
    positions = np.array([line.position for line, _ in rows])
    blank = np.cumsum([not text.strip(" \t;,&") for text in texts])[positions - 1]
    cuts = np.flatnonzero(np.diff(blank)) + 1
    cuts = cuts[:0] if len(cuts) == len(rows) - 1 else cuts
    names = names[margin:] if names else [f"column{n + 1}" for n in range(width - margin)]
    # NumPy writes a real mesh as complex too, if it stands beside complex values.
    if first.text.count(PARTS) * 2 == width > 2 and not values[:, 1].any():
        values, names = np.delete(values, 1, 1), [f"column{n + 1}" for n in range(width - 1)]
    if labels:
        warnings.warn(
            f"left out the text in column {', '.join(map(str, labels))}; "
            f"the {values.shape[1]} columns of numbers are counted without it",
            stacklevel=3,
        )
    return Table(
        values, names, np.split(values, cuts), np.split(positions, cuts), PARTS in first.text
    )


def read_table(
    path: FilePath,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Table:
    """Read columns of numbers from a text file.

    Remarks (``#``, ``%``, ``!``, ``//``), titles, the encoding, the ``delimiter`` and the
    ``decimal`` mark are detected. Where the last two are ambiguous, an error asks for them.
    A complex number, as NumPy or Fortran writes it, gives two columns. Columns of text are left
    out, with a warning.

    Parameters
    ----------
    path
        The file.
    delimiter, decimal
        Such as ";" and ",".
    header
        Whether the first line of numbers only names the columns.

    Returns
    -------
    Table
        With ``values`` (row, column), ``names``, and ``blocks`` of rows between blank lines.

    Examples
    --------
    >>> import os, tempfile
    >>> np.savetxt(path := os.path.join(tempfile.mkdtemp(), "a.dat"), [[0.5, 2], [1.5, 3]])
    >>> qt.read_table(path).values.tolist()
    [[0.5, 2.0], [1.5, 3.0]]
    """
    check_choice("delimiter", delimiter, (None, *_DELIMITERS))
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("header", header, (None, True, False))
    texts = read_lines(path)
    try:
        return _parse(texts, delimiter, decimal, header)
    except (QTTError, csv.Error) as error:
        raise QTTError(f"{path}: {error}") from None
