"""Text files in whatever encoding and line ends an editor or spreadsheet gave them."""

from __future__ import annotations

import codecs
import re

from qttnet.support.atomic import FilePath, checked_path
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN_FORMS = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "│": "|", "\ufeff": None, "\x1a": None}
)
# Fortran writes D for E, and drops the letter from exponents of three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII
)
_BEFORE_A_SIGN = re.compile(r"(?<=\d)(?=[+-]\d*\.)")
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_COMPLEX = re.compile(
    rf"\(\s*([+-]?{_REAL})\s*,\s*([+-]?{_REAL})\s*\)"
    rf"|(?<![\w.])\(?([+-]?{_REAL})(\+-?{_REAL}|-{_REAL})(?:j|im?)\b\)?",
    re.ASCII,
)
PARTS = "\0"


def _encoding(raw: bytes) -> str | None:
    if marked := [name for mark, name in _MARKS.items() if raw.startswith(mark)]:
        return marked[0]
    head = raw[:4000]
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return name
    return None


def read_lines(path: FilePath) -> list[str]:
    if not (file := checked_path(path)).is_file():
        raise QTTError(f"{path}: no such file")
    require_memory(20 * file.stat().st_size, f"reading {path}", "store it as a binary array")
    encoding = _encoding(raw := file.read_bytes())
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise QTTError(
                f"{path}: byte {error.start}: is not valid {encoding}; the file may be truncated"
            ) from None
        # Digits are the same in every legacy code page, so only names can come out wrong.
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise QTTError(f"{path}: holds binary data, not text")
    return re.split(r"\r*\n|\r", text.translate(_PLAIN_FORMS))


def number(text: str) -> float | None:
    if match := _NUMBER.fullmatch(text):
        return float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return (
        float(text)
        if text.lower().removeprefix("-").removeprefix("+") in ("nan", "inf", "infinity")
        else None
    )


def _apart(token: str) -> list[str]:
    """Fixed-width columns that touch part at a sign, or after as many decimals as the last has."""
    parts: list[str] = []
    for signed in _BEFORE_A_SIGN.split(token):
        decimals = len(signed.rpartition(".")[2])
        pieces = re.findall(rf"[+-]?\d+\.\d{{{decimals}}}", signed) if decimals > 3 else []
        parts += pieces if "".join(pieces) == signed else [signed]
    return parts if all(number(part) is not None for part in parts) else [token]


def split_columns(text: str) -> list[str]:
    return [
        x for token in text.split() for x in (_apart(token) if token.count(".") > 1 else [token])
    ]


def with_complex_parts(text: str) -> str:
    """Each complex number, as NumPy or Fortran writes it, as two joined by `PARTS`."""
    if "(" not in text and "j" not in text and "i" not in text:
        return text
    return _COMPLEX.sub(lambda m: PARTS.join(filter(None, m.groups())).replace("+-", "-"), text)
