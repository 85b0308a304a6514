"""Reads a CSV file of times and observations, as people and spreadsheets save it."""

import codecs
import csv
import math
import re
import sys
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_TIMES = ("time", "t", "times", "zeit", "temps", "tiempo", "year", "month", "week", "day", "hour")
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


def _number(cell: str, decimal: str = "") -> float | None:
    """Read a cell. The mark that is not the ``decimal`` one may group thousands; without one, either is decimal."""
    cell = cell.strip().lower()
    if cell in _MISSING:
        return math.nan
    decimal = decimal or max(".,", key=cell.rfind)
    grouping = "," if decimal == "." else "."
    if re.fullmatch(_grouped(grouping) + rf"(\{decimal}\d*)?", cell):
        cell = cell.replace(grouping, "")
    cell = cell.replace(decimal, ".") if grouping not in cell else cell.replace(",", ".") if decimal == "," else ""
    return float(cell) if re.fullmatch(_NUMBER, cell) else None


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+"


def _decimal_mark(cells: list[str], delimiter: str) -> str:
    """Return the file's decimal mark. A cell such as 1,120 does not show it, but 0,4 and 1,120.5 do."""
    cells = [cell.strip() for cell in cells if re.search("[.,]", cell)]
    shown = Counter[str]()
    for cell in cells:
        mark = max(".,", key=cell.rfind)
        if cell.count(mark) > 1:
            shown["," if mark == "." else "."] += 1
        elif not re.fullmatch(_grouped(mark), cell):
            shown[mark] += 1
    if shown:
        return max(".,", key=shown.__getitem__)
    doubtful = [cell for cell in cells if "," in cell]
    # A file has semicolons because its decimal mark is the comma, and commas because it is not.
    if doubtful and delimiter not in ",;":
        raise ValueError(f"{doubtful[0]!r} may have a decimal comma or group thousands. Save it without the grouping.")
    return "," if doubtful and delimiter == ";" else "."


def _is_data(row: list[str]) -> bool:
    """Whether a row is more likely data than a title or a header, which name the time in words."""
    numbers = [_number(cell) for cell in row if cell.strip()]
    return len(row) > 1 and (numbers[0] is not None or len(numbers) - numbers.count(None) >= 2)


def _rows(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Return the numbered rows that are neither empty nor comments."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in reader if "".join(row).strip() and not re.match(_COMMENT, row[0])]


def _time_column(names: list[str]) -> int:
    """Return the column that a header calls the time, or else the first."""
    words = [re.split(r"[\W_]+", name.strip().lower())[0] for name in names]
    return next((words.index(word) for word in _TIMES if word in words), 0)


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and the other columns of numbers as observations with NaN for what is missing."""
    lines = _lines(path)
    delimiter = max(";\t|, ", key=lambda delimiter: sum(_is_data(row) for _, row in _rows(lines, delimiter)))
    rows = _rows(lines, delimiter)
    first = next((place for place, (_, row) in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ValueError("it has no row with a time and one or more observations.")
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    width = max(place + 1 for _, row in rows for place, cell in enumerate(row) if cell.strip())
    if named := len(header) >= width:
        width = max(width, *(place + 1 for place, name in enumerate(header) if name.strip()))
    for line, row in rows:
        if len(row) < width:
            raise ValueError(
                f"line {line} has {len(row)} fields, and others have {width}. Leave a missing value empty."
            )
    names = header[:width] if named else [f"column {place + 1}" for place in range(width)]
    # An unnamed first column is an index that pandas or R wrote, or a margin.
    columns = list(range(int(named and width > 2 and not header[0].strip()), width))
    for place in columns.copy():
        cells = [row[place] for _, row in rows if row[place].strip().lower() not in _MISSING]
        if cells and all(_number(cell) is None and re.match(r"\s*[^\W\d]", cell) for cell in cells):
            print(f"Left out {names[place].strip()!r}, which holds text.", file=sys.stderr)
            columns.remove(place)
    if len(columns) < 2:
        raise ValueError("it has no row with a time and one or more observations.")
    columns.insert(0, columns.pop(_time_column([names[place] for place in columns])))
    decimal = _decimal_mark([row[place] for _, row in rows for place in columns], delimiter)
    table = []
    for line, row in rows:
        numbers = [_number(row[place], decimal) for place in columns]
        if None in numbers:
            raise ValueError(f"line {line} has {row[columns[numbers.index(None)]]!r}, which is not a plain number.")
        table.append(numbers)
    values = np.array(table, dtype=float)
    if np.isnan(values[:, 0]).any():
        raise ValueError(f"line {rows[int(np.isnan(values[:, 0]).argmax())][0]} has no time.")
    return values[:, 0], values[:, 1:]
