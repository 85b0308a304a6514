"""Decides which column of a table is the time, and which only number its rows. Each guess is printed."""

import re
import sys

import numpy as np

# Patterns of the units of time.
_UNIT_WORDS = [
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
]
# Patterns of the time's name, the surest first.
_TIME_NAMES = ["times?", "t", "zeit", "temps", "tiempo", *_UNIT_WORDS]
# A unit may follow that name, as in "time_s" and "t (days)", but no number, as in "T_1".
_UNIT_SUFFIX = rf"([\W_]*[(\[].*|[\W_]+(in[\W_]+)?({'|'.join(_UNIT_WORDS)}|[sdh]|steps?|points?|obs))?"
# What people, pandas and R call a column that numbers the rows.
_ROW_NUMBER_NAMES = (
    r"#|x|n|no\.?|nr\.?|i|id|idx|index|obs|record|(row|line)[\W_]*(id|no|nr|num|number)?|unnamed: 0|\.+1"
)
_FEWEST_TELLING_ROWS = 4  # in a shorter table, data may well count 1, 2, 3 by chance


def _counts_the_rows(column: np.ndarray) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _is_name_of_row_numbers(name: str) -> bool:
    return re.fullmatch(_ROW_NUMBER_NAMES, name, re.IGNORECASE) is not None


def _named_as_time(names: list[str], rising: list[bool]) -> list[int]:
    """Return the columns whose names may mean the time, the likeliest first. ``rising`` says which ones increase."""
    places = [
        place
        for pattern in _TIME_NAMES
        for place, name in enumerate(names)
        if re.fullmatch(pattern + _UNIT_SUFFIX, name, re.IGNORECASE)
    ]
    if rising[0] and not _is_name_of_row_numbers(names[0]):
        # The first column may be the time, and a capital T is as often a temperature.
        places = [place for place in places if place == 0 or not re.fullmatch(f"T{_UNIT_SUFFIX}", names[place])]
    return [place for place in places if rising[place]] + [place for place in places if not rising[place]]


def time_column(names: list[str], values: np.ndarray) -> int:
    """Return the column that the header calls the time, or else the first that is not called the row's number."""
    rising = [bool((np.diff(column) > 0).all()) for column in values.T]
    candidates = _named_as_time(names, rising)
    if candidates:
        best = candidates[0]
        if rising[best] or not rising[0] or names[best].lower() == "time":
            return best
    if _counts_the_rows(values[:, 0]) and len(names) > 2 and rising[1]:
        if _is_name_of_row_numbers(names[0]):
            return 1
        print(f"Took {names[0]!r} for the time. If that is {names[1]!r}, call it 'time'.", file=sys.stderr)
    return 0


def observed_columns(names: list[str], values: np.ndarray, time: int) -> list[int]:
    """Return the columns other than the ``time``, without those that only number the rows."""
    others = [place for place in range(len(names)) if place != time]
    if len(others) == 1:
        return others
    observed = []
    for place in others:
        name = names[place]
        if _counts_the_rows(values[:, place]):
            # After the time, a single letter such as x or n is as likely to name data.
            if place < time or (_is_name_of_row_numbers(name) and len(name) > 1):
                print(f"Left out {name!r}, which numbers the rows.", file=sys.stderr)
                continue
            if len(values) >= _FEWEST_TELLING_ROWS:
                print(f"Took {name!r} for data. If it only numbers the rows, remove it.", file=sys.stderr)
        observed.append(place)
    return observed
