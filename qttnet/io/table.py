"""Columns of numbers, as codes and spreadsheets save them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qttnet.io.text import number, read_lines
from qttnet.support.atomic import FilePath
from qttnet.support.errors import QTTError, check_choice

_COMMENT = re.compile(r"[#%!]|//")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0|VALUE|REF|NUM|NULL)!|#N/A|#NAME\?")
_DELIMITERS = (";", "\t", ",", " ", "|")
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


class _Line(NamedTuple):
    position: int
    text: str
    comment: str


def _fields(text: str, delimiter: str) -> list[str]:
    if '"' in text:
        text = text.replace("\t", " ").strip() if delimiter == " " else text
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = text.split(None if delimiter == " " else delimiter)
    fields = [field.strip() for field in fields]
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


def _numeric_rows(lines: list[_Line], delimiter: str) -> list[tuple[_Line, list[str]]]:
    """Text is allowed above the numbers, and may come again above a later block."""
    rows, titles = [], []
    for line in lines:
        if not (fields := _fields(line.text, delimiter)):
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
        if starts_like_data and len(fields) == len(rows[0][1]):
            raise QTTError(
                f"line {line.position}: {words[0]!r} is not a number; if this line is a title, "
                "start it with #"
            )
    return rows


def _parse(texts: list[str], delimiter: str | None, decimal: str | None) -> Table:
    lines = []
    for position, text in enumerate(texts, 1):
        if (cell := _SPREADSHEET_ERROR.search(text)) and not _COMMENT.search(text[: cell.start()]):
            raise QTTError(f"line {position}: {cell[0]!r} is a spreadsheet's error, not a number")
        body, *comment = _COMMENT.split(text, maxsplit=1)
        # A spreadsheet puts quotes around a remark that holds its delimiter.
        lines.append(_Line(position, "" if body.strip() == '"' else body, "".join(comment)))
    guessed, delimiter = delimiter is None and decimal is None, delimiter or _find_delimiter(lines)
    if decimal == "," == delimiter and not any('"' in line.text for line in lines):
        delimiter = " "
    rows = _numeric_rows(lines, delimiter)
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
    blank = np.cumsum([not text.strip(" \t;,") for text in texts])[positions - 1]
    cuts = np.flatnonzero(np.diff(blank)) + 1
    cuts = cuts[:0] if len(cuts) == len(rows) - 1 else cuts
    names = names[margin:] if names else [f"column{n + 1}" for n in range(width - margin)]
    return Table(values, names, np.split(values, cuts), np.split(positions, cuts))


def read_table(
    path: FilePath, *, delimiter: str | None = None, decimal: str | None = None
) -> Table:
    """Read columns of numbers from a text file.

    Remarks (``#``, ``%``, ``!``, ``//``), titles, the encoding, the ``delimiter`` and the
    ``decimal`` mark are detected. Where the last two are ambiguous, an error asks for them.
    """
    check_choice("delimiter", delimiter, (None, *_DELIMITERS))
    check_choice("decimal", decimal, (None, ".", ","))
    texts = read_lines(path)
    try:
        return _parse(texts, delimiter, decimal)
    except (QTTError, csv.Error) as error:
        raise QTTError(f"{path}: {error}") from None
