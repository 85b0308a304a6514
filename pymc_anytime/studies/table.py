"""Reads a CSV file of times and observations, as people and spreadsheets save it.

The delimiter is the one that gives the most rows of data. The header is the row before the first of those, and
anything above it is a title.
"""

import csv
import re
import sys
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
import webencodings

from pymc_anytime.studies.cells import decimal_mark, is_missing, read_number
from pymc_anytime.studies.columns import observed_columns, time_column

# Of those that fit equally well the first is taken, since commas and spaces also occur within cells.
_DELIMITERS = (";", "\t", "|", ",", " ")
# A spreadsheet's errors, such as #DIV/0!, are not comments.
_COMMENT = r"\s*#(?![A-Z/0]{3,}[!?]?\s*$)"
_STARTS_WITH_A_LETTER = r"\s*[^\W\d]"
_END_OF_FILE = "\x1a"  # which DOS programs append
_NO_DATA = "it has no row with a time and one or more observations."


class _Line(NamedTuple):
    """A row of the file, with the number by which an error refers to it."""

    number: int
    cells: list[str]


def _read_text(path: Path) -> str:
    """Return a file's text, with its typographic spaces, digits and minus signs made plain."""
    # A byte order mark names the encoding. UTF-8 serves without one: digits are the same in every code page.
    text, _ = webencodings.decode(path.read_bytes(), "utf-8", errors="replace")
    if "\0" in text:
        raise ValueError("it is a workbook, an archive or text in an unusual encoding. Save it as CSV in UTF-8.")
    text = unicodedata.normalize("NFKC", text)
    return text.replace("\N{MINUS SIGN}", "-").replace(_END_OF_FILE, "")


def _split(text: str, delimiter: str) -> list[_Line]:
    """Return the rows that are neither empty nor comments."""
    lines = text.splitlines()
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [
        _Line(reader.line_num, cells) for cells in reader if "".join(cells).strip() and not re.match(_COMMENT, cells[0])
    ]


def _is_data(row: _Line) -> bool:
    """Whether a row is more likely data than a title or a header, which name the time in words."""
    if len(row.cells) < 2:
        return False
    is_number = [read_number(cell) is not None for cell in row.cells if cell.strip()]
    return is_number[0] or is_number.count(True) >= 2


def _find_delimiter(text: str) -> str:
    def rows_of_data(delimiter: str) -> int:
        return len([row for row in _split(text, delimiter) if _is_data(row)])

    return max(_DELIMITERS, key=rows_of_data)


def _header_and_data(rows: list[_Line]) -> tuple[list[str], list[_Line]]:
    """Return the cells of the row before the first row of data, if there is one, and the rows from there on."""
    header: list[str] = []
    for place, row in enumerate(rows):
        if _is_data(row):
            return header, rows[place:]
        header = row.cells
    raise ValueError(_NO_DATA)


def _filled_width(cells: list[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return max(place + 1 for place, cell in enumerate(cells) if cell.strip())


def _column_names(header: list[str], rows: list[_Line]) -> list[str]:
    """Return a name for each column, and check that every row has all columns."""
    width = max(_filled_width(row.cells) for row in rows)
    if len(header) >= width:
        width = max(width, _filled_width(header))
        names = [name.strip() for name in header[:width]]
    else:
        # The row before the data is too short for a header, so it is a title.
        names = [f"column {place + 1}" for place in range(width)]
    for row in rows:
        if len(row.cells) < width:
            raise ValueError(
                f"line {row.number} has {len(row.cells)} fields, and others have {width}. Leave a missing value empty."
            )
    return names


def _is_word(cell: str) -> bool:
    return read_number(cell) is None and re.match(_STARTS_WITH_A_LETTER, cell) is not None


def _numeric_columns(names: list[str], rows: list[_Line]) -> list[int]:
    """Return the columns that are meant to hold numbers."""
    # An unnamed first column is an index that pandas or R wrote, or a margin.
    first = 1 if len(names) > 2 and not names[0] else 0
    columns = []
    for place in range(first, len(names)):
        present = [row.cells[place] for row in rows if not is_missing(row.cells[place])]
        if present and all(map(_is_word, present)):
            print(f"Left out {names[place]!r}, which holds text.", file=sys.stderr)
        else:
            columns.append(place)
    if len(columns) < 2:
        raise ValueError(_NO_DATA)
    return columns


def _read_values(rows: list[_Line], columns: list[int], delimiter: str) -> np.ndarray:
    """Return the numbers in some columns, with NaN for what is missing."""
    decimal = decimal_mark([row.cells[column] for row in rows for column in columns], delimiter)

    def value(row: _Line, column: int) -> float:
        number = read_number(row.cells[column], decimal)
        if number is None:
            raise ValueError(f"line {row.number} has {row.cells[column]!r}, which is not a plain number.")
        return number

    return np.array([[value(row, column) for column in columns] for row in rows])


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and the other columns of numbers as observations with NaN for what is missing."""
    text = _read_text(path)
    delimiter = _find_delimiter(text)
    header, rows = _header_and_data(_split(text, delimiter))
    all_names = _column_names(header, rows)
    columns = _numeric_columns(all_names, rows)
    names = [all_names[column] for column in columns]
    values = _read_values(rows, columns, delimiter)

    time = time_column(names, values)
    times = values[:, time]
    for row, moment in zip(rows, times, strict=True):
        if np.isnan(moment):
            raise ValueError(f"line {row.number} has no time.")
    return times, values[:, observed_columns(names, values, time)]
