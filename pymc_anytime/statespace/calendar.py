"""Units of time: fixed durations, and months, quarters and years, which count as equal steps."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pymc_anytime.compiled.silence import silenced

# The months in each of pandas' calendar frequencies, by the first letter of its name.
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_CALENDAR = (
    *(pd.offsets.MonthBegin, pd.offsets.MonthEnd, pd.offsets.QuarterBegin, pd.offsets.QuarterEnd),
    *(pd.offsets.YearBegin, pd.offsets.YearEnd),
)
# Every month has this day.
_LAST_COMMON_DAY = 28


@dataclass(frozen=True)
class Months:
    """A unit of ``count`` months. Dates plus the ``shift`` fall on the first of a month, if they are whole steps."""

    count: int
    shift: pd.Timedelta

    @classmethod
    def over(cls, count: int, labels: pd.DatetimeIndex) -> "Months":
        """Return the unit for data on these dates, which may be at the start, the end or any day of their months."""
        first = labels[0]
        days = 1 if labels.is_month_end.all() else 1 - first.day if first.day <= _LAST_COMMON_DAY else 0
        return cls(count, pd.Timedelta(days=days) - (first - first.normalize()))

    def place(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Return the units from the year 0 to each date."""
        dates = dates.tz_localize(None) + self.shift
        days = dates.day - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
        return np.asarray(12 * dates.year + dates.month + days / dates.days_in_month, dtype=float) / self.count


Unit: TypeAlias = pd.Timedelta | Months


def elapsed(dates: pd.Index, origin: Any, unit: Unit) -> np.ndarray:
    """Return the units from an origin to each date."""
    if isinstance(unit, Months):
        # Whole steps must be whole numbers, so that they can index an array.
        return (unit.place(dates) - unit.place(pd.DatetimeIndex([origin]))).round(10)
    return np.asarray((dates - origin) / unit, dtype=float)


def steps_after(last: Any, count: int, unit: Unit) -> pd.Index:
    """Return the dates that are from one to ``count`` units after another."""
    if isinstance(unit, Months):
        first = last + unit.shift
        return pd.Index([first + pd.DateOffset(months=k * unit.count) - unit.shift for k in range(1, count + 1)])
    return pd.Index([last + k * unit for k in range(1, count + 1)])


def _from_frequency(offset: Any, labels: pd.Index) -> Unit | None:
    if isinstance(offset, _CALENDAR) and isinstance(labels, pd.DatetimeIndex):
        return Months.over(offset.n * _MONTHS[offset.rule_code[0]], labels) if offset.n > 0 else None
    return None


def _implied(labels: pd.Index, periods: Any) -> Unit | None:
    """Return the unit of a ``PeriodIndex``, or of dates that are whole months apart."""
    if periods is not None:
        return _from_frequency(periods.freq, labels) or (periods[0] + 1).start_time - periods[0].start_time
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < 3 or labels.hasnans:
        return None
    gaps = np.diff(elapsed(labels, labels[0], Months.over(1, labels)))
    fitting = [count for count in _MONTHS.values() if not (gaps % count).any() and count == abs(gaps).min()]
    return Months.over(fitting[0], labels) if fitting else None


def read_unit(unit: Any, labels: pd.Index, periods: Any = None) -> Unit:
    """Check the ``time_unit`` of some dates, which were given as these ``periods`` or as they are."""
    if isinstance(unit, Months):
        return unit
    if unit is None:
        if (implied := _implied(labels, periods)) is None:
            raise ValueError(
                'The times are dates, so say what one unit of the process\'s time is, as in time_unit="1D".'
            )
        return implied
    # To a Timedelta, "MS" would be a millisecond.
    with suppress(ValueError, TypeError), silenced():
        if months := _from_frequency(to_offset(unit), labels):
            return months
    try:
        length = pd.Timedelta(f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit)
    except ValueError:
        length = pd.NaT
    if isinstance(unit, int | float) or not length > pd.Timedelta(0):
        raise ValueError(
            f'time_unit must be a fixed, positive duration such as "1D" or "6h", or "MS", "QS" or "YS", not {unit!r}.'
        )
    return length
