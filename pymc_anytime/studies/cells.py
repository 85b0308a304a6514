"""Reads the numbers in a table's cells, whose decimal mark may be the point or the comma.

The mark that is not the decimal one may group thousands. A single cell such as 1,120 does not show which is which, so
the mark is decided once, from all cells of the file.
"""

import math
import re
from collections import Counter

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_PLAIN_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_OTHER_MARK = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or has one of the usual words for a missing value."""
    return cell.strip().lower() in _MISSING


def _last_mark(cell: str) -> str:
    """Return the point or the comma, whichever comes last in a cell. A cell with neither gives the point."""
    return "," if cell.rfind(",") > cell.rfind(".") else "."


def _grouped_by(mark: str) -> str:
    """Return the pattern of a whole number whose thousands are grouped by a mark."""
    return rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+"


def read_number(cell: str, decimal: str | None = None) -> float | None:
    """Return a cell's number, NaN if it is missing, or None if it holds anything else.

    Without the file's ``decimal`` mark, the cell's last mark is taken for it.
    """
    if is_missing(cell):
        return math.nan
    cell = cell.strip().lower()
    if decimal is None:
        decimal = _last_mark(cell)
    grouping = _OTHER_MARK[decimal]
    if re.fullmatch(_grouped_by(grouping) + rf"(\{decimal}\d*)?", cell):
        cell = cell.replace(grouping, "")
    cell = cell.replace(decimal, ".")
    return float(cell) if re.fullmatch(_PLAIN_NUMBER, cell) else None


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """Return the file's decimal mark. A cell such as 1,120 does not show it, but 0,4 and 1,120.5 do."""
    marked = [cell.strip() for cell in cells if re.search("[.,]", cell)]
    votes = Counter[str]()
    for cell in marked:
        mark = _last_mark(cell)
        if cell.count(mark) > 1:
            votes[_OTHER_MARK[mark]] += 1
        elif not re.fullmatch(_grouped_by(mark), cell):
            votes[mark] += 1
    if votes:
        return "," if votes[","] > votes["."] else "."

    doubtful = [cell for cell in marked if "," in cell]
    # A file has semicolons because its decimal mark is the comma, and commas because it is not.
    if not doubtful or delimiter == ",":
        return "."
    if delimiter == ";":
        return ","
    raise ValueError(f"{doubtful[0]!r} may have a decimal comma or group thousands. Save it without the grouping.")
