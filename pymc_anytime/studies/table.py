"""Reads a CSV file of times and observations, as people and spreadsheets save it."""

import codecs
import csv
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
# A spreadsheet's errors, such as #DIV/0!, are not comments.
_COMMENT = r"\s*#(?![A-Z/0]{3,}[!?]?\s*$)"


def _lines(path: Path) -> list[str]:
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive. Save it as CSV.")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        # Only the numbers are read, and they are the same in every code page.
        encoding = "utf-8-sig"
    text = unicodedata.normalize("NFKC", content.decode(encoding, errors="replace"))
    return text.replace("−", "-").replace("\x1a", "").splitlines()


def _number(cell: str) -> float | None:
    cell = cell.strip().lower()
    if cell in _MISSING:
        return math.nan
    cell = cell if "." in cell else cell.replace(",", ".")
    return float(cell) if re.fullmatch(_NUMBER, cell) else None


def _is_data(row: list[str]) -> bool:
    """Whether a row is more likely data than a title or a header, which name the time in words."""
    numbers = [_number(cell) for cell in row]
    leading = next((number for number, cell in zip(numbers, row, strict=True) if cell.strip()), None)
    return len(row) > 1 and (leading is not None or numbers.count(None) < sum(map(bool, row)) / 2)


def _rows(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Return the numbered rows that are neither empty nor comments."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in reader if "".join(row).strip() and not re.match(_COMMENT, row[0])]


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the first column as times, and the others as observations with NaN for what is missing."""
    lines = _lines(path)
    rows = max(
        (_rows(lines, delimiter) for delimiter in ";\t|, "), key=lambda rows: sum(_is_data(row) for _, row in rows)
    )
    first = next((place for place, (_, row) in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ValueError("it has no row with a time and one or more observations.")
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    width = max(place + 1 for _, row in rows for place, cell in enumerate(row) if cell.strip())
    if len(header) >= width:
        width = max(width, *(place + 1 for place, name in enumerate(header) if name.strip()))
    # An unnamed first column is an index that pandas or R wrote, or a margin.
    start = int(len(header) >= width > 2 and not header[0].strip())
    if any(name.strip().lower() in ("time", "t") for name in header[start + 1 : width]):
        raise ValueError("the time must be in the first column.")
    table = []
    for line, row in rows:
        if len(row) < width:
            raise ValueError(
                f"line {line} has {len(row)} fields, and others have {width}. Leave a missing value empty."
            )
        numbers = [_number(cell) for cell in row[start:width]]
        if None in numbers:
            raise ValueError(f"line {line} has {row[start + numbers.index(None)]!r}, which is not a plain number.")
        table.append(numbers)
    values = np.array(table, dtype=float)
    if np.isnan(values[:, 0]).any():
        raise ValueError(f"line {rows[int(np.isnan(values[:, 0]).argmax())][0]} has no time.")
    return values[:, 0], values[:, 1:]
