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
# Names of the time, the surest first. A unit may follow, as in "time_s" and "t (days)", but no number, as in "T_1".
_UNITS = [
    "years?",
    "months?",
    "weeks?",
    "days?",
    "hours?",
    "minutes?",
    "seconds?",
    "yrs?",
    "hrs?",
    "mins?",
    "secs?",
    "ms",
    "[sdh]",
]
_TIMES = ["times?", "t", "zeit", "temps", "tiempo", *_UNITS[:-1]]
_UNIT = rf"([\W_]*[(\[].*|[\W_]+(in[\W_]+)?({'|'.join(_UNITS)}|steps?|points?|obs))?"
_ROW_NUMBERS = r"#|x|n|no\.?|nr\.?|i|id|idx|index|obs|record|(row|line)[\W_]*(id|no|nr|num|number)?|unnamed: 0|\.+1"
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


def _is_row_numbers(column: np.ndarray) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _time_column(names: list[str], values: np.ndarray) -> int:
    """Return the column that the header calls the time, or else the first that is not called the row's number."""
    rising = [bool((np.diff(column) > 0).all()) for column in values.T]
    named = [i for word in _TIMES for i, name in enumerate(names) if re.fullmatch(word + _UNIT, name, re.IGNORECASE)]
    # A capital T is as often a temperature.
    if rising[0] and not re.fullmatch(_ROW_NUMBERS, names[0], re.IGNORECASE):
        named = [place for place in named if not (place and re.fullmatch(f"T{_UNIT}", names[place]))]
    named.sort(key=lambda place: not rising[place])
    if named and (rising[named[0]] or not rising[0] or names[named[0]].lower() == "time"):
        return named[0]
    if _is_row_numbers(values[:, 0]) and len(names) > 2 and rising[1]:
        if re.fullmatch(_ROW_NUMBERS, names[0], re.IGNORECASE):
            return 1
        print(f"Took {names[0]!r} for the time. If that is {names[1]!r}, call it 'time'.", file=sys.stderr)
    return 0


def _observed_columns(names: list[str], values: np.ndarray, time: int) -> list[int]:
    """Return the other columns, without one that only numbers the rows."""
    columns = [place for place in range(len(names)) if place != time]
    for place in [place for place in columns if _is_row_numbers(values[:, place]) and len(columns) > 1]:
        if place < time or (re.fullmatch(_ROW_NUMBERS, names[place], re.IGNORECASE) and len(names[place]) > 1):
            print(f"Left out {names[place]!r}, which numbers the rows.", file=sys.stderr)
            columns.remove(place)
        elif len(values) > 3:
            print(f"Took {names[place]!r} for data. If it only numbers the rows, remove it.", file=sys.stderr)
    return columns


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
    decimal = _decimal_mark([row[place] for _, row in rows for place in columns], delimiter)
    table = []
    for line, row in rows:
        numbers = [_number(row[place], decimal) for place in columns]
        if None in numbers:
            raise ValueError(f"line {line} has {row[columns[numbers.index(None)]]!r}, which is not a plain number.")
        table.append(numbers)
    values, names = np.array(table, dtype=float), [names[place].strip() for place in columns]
    times = values[:, time := _time_column(names, values)]
    if np.isnan(times).any():
        raise ValueError(f"line {rows[int(np.isnan(times).argmax())][0]} has no time.")
    return times, values[:, _observed_columns(names, values, time)]
