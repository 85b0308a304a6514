"""Units of time: fixed durations, and days, weeks, months, quarters and years, which count as equal steps.

Each unit turns dates into the numbers that a process sees (``elapsed``), and continues a series of dates for a forecast
(``steps_after``). A *reading* is a date without its zone, as the local clock shows it.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pymc_anytime.runtime.silence import silenced

DAY = pd.Timedelta(days=1)
_MONTH = np.timedelta64(1, "M")
# The months in each of pandas' calendar frequencies, by the first letter of its name.
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
# The frequencies of pandas that count in months.
_OF_MONTHS = (
    pd.offsets.MonthBegin,
    pd.offsets.MonthEnd,
    pd.offsets.QuarterBegin,
    pd.offsets.QuarterEnd,
    pd.offsets.YearBegin,
    pd.offsets.YearEnd,
)
_LAST_COMMON_DAY = 28  # every month has this day
_LAST_DAY = 31  # no month has a later one, so this stands for the end of each
_DIGITS = 10  # decimals to which months are rounded: whole steps must be whole numbers, so that they can index an array


def _on_the_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return dates as the local clock shows them, without their zone."""
    return dates.tz_localize(None)


def _in_zone(readings: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return the first moment at which a zone's clock has reached each reading, which it may skip or show twice."""
    return readings.tz_localize(zone, ambiguous=np.ones(len(readings), bool), nonexistent="shift_forward")


def in_zone_of(dates: pd.Index, origin: Any) -> pd.Index:
    """Return dates in the time zone of another. Those without a zone are taken to be in it."""
    if not isinstance(dates, pd.DatetimeIndex):
        return dates
    if dates.tz is None:
        return _in_zone(dates, origin.tz)
    if origin.tz is None:
        raise ValueError(
            f"The date {dates[0]} has a time zone, but the times of the data have none. Give both a zone, or neither."
        )
    return dates.tz_convert(origin.tz)


@dataclass(frozen=True)
class ElapsedTime:
    """A unit of elapsed time."""

    length: pd.Timedelta

    def elapsed(self, dates: pd.Index, origin: Any) -> np.ndarray:
        """Return the units from an origin to each date."""
        return np.asarray((in_zone_of(dates, origin) - origin) / self.length, dtype=float)

    def steps_after(self, last: Any, count: int) -> pd.Index:
        """Return the dates that are from one to ``count`` units after another."""
        return pd.Index([last + step * self.length for step in range(1, count + 1)])


@dataclass(frozen=True)
class Days:
    """A unit of ``count`` calendar days. Each begins at a ``time_of_day``, and may have 23 or 25 hours."""

    count: int
    time_of_day: pd.Timedelta

    def _place(self, dates: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, np.ndarray]:
        """Return the day of each date, and the share of that day's true length that has passed."""
        days = _on_the_clock(dates).normalize()
        # A date before the time at which days begin belongs to the day before.
        days = days.where(dates >= self._start(days, dates.tz), days - DAY)
        start = self._start(days, dates.tz)
        end = self._start(days + DAY, dates.tz)
        return days, np.asarray((dates - start) / (end - start))

    def _start(self, days: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
        return _in_zone(days + self.time_of_day, zone)

    def elapsed(self, dates: pd.Index, origin: Any) -> np.ndarray:
        """Return the units from an origin to each date."""
        days, shares = self._place(in_zone_of(dates, origin))
        (first_day,), (first_share,) = self._place(pd.DatetimeIndex([origin]))
        return (np.asarray((days - first_day) / DAY) + (shares - first_share)) / self.count

    def steps_after(self, last: Any, count: int) -> pd.Index:
        """Return the dates that are from one to ``count`` units after another."""
        (day,), (share,) = self._place(pd.DatetimeIndex([last]))
        # The last date may stand for a reading that the clock skipped.
        reading = last.tz_localize(None) if share else day + self.time_of_day
        readings = [reading + step * self.count * DAY for step in range(1, count + 1)]
        return _in_zone(pd.DatetimeIndex(readings), last.tz)


def _day_of_the_month(readings: pd.DatetimeIndex) -> int:
    """Return the day on which months begin for data on these dates. A month that lacks it has its last day instead."""
    for day in (_LAST_DAY, readings.day.max()):
        if (readings.day == np.minimum(day, readings.days_in_month)).all():
            return int(day)
    first_day = readings[0].day
    return first_day if first_day <= _LAST_COMMON_DAY else 1


@dataclass(frozen=True)
class Months:
    """A unit of ``count`` months. Each begins at a ``time_of_day`` on a ``day``, or on its last if it is too short."""

    count: int
    day: int
    time_of_day: pd.Timedelta

    @classmethod
    def over(cls, count: int, labels: pd.DatetimeIndex) -> "Months":
        """Return the unit for data on these dates, which may be at the start, the end or any day of their months."""
        readings = _on_the_clock(labels)
        return cls(count, _day_of_the_month(readings), readings[0] - readings[0].normalize())

    def _start(self, months: np.ndarray) -> pd.DatetimeIndex:
        """Return the reading at which each of some months of the calendar begins."""
        first_days = months.astype("datetime64[D]")
        last_days = (months + _MONTH).astype("datetime64[D]") - np.timedelta64(1, "D")
        days = first_days + np.timedelta64(self.day - 1, "D")
        return pd.DatetimeIndex(np.minimum(days, last_days)) + self.time_of_day

    def _month_of(self, readings: pd.DatetimeIndex) -> np.ndarray:
        """Return the last month that has begun at each reading."""
        months = readings.to_numpy().astype("datetime64[M]")
        return np.where(readings >= self._start(months), months, months - _MONTH)

    def _place(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Return the units from January 1970 to each date."""
        readings = _on_the_clock(dates)
        months = self._month_of(readings)
        start = self._start(months)
        shares = np.asarray((readings - start) / (self._start(months + _MONTH) - start))
        return (months.astype(np.int64) + shares) / self.count

    def elapsed(self, dates: pd.Index, origin: Any) -> np.ndarray:
        """Return the units from an origin to each date."""
        return (self._place(in_zone_of(dates, origin)) - self._place(pd.DatetimeIndex([origin]))).round(_DIGITS)

    def steps_after(self, last: Any, count: int) -> pd.Index:
        """Return the dates that are from one to ``count`` units after another."""
        reading = _on_the_clock(pd.DatetimeIndex([last]))
        month = self._month_of(reading)
        (into_the_month,) = reading - self._start(month)
        months = month + self.count * np.arange(1, count + 1) * _MONTH
        readings = self._start(months) + into_the_month
        # A date late in a long month must not run past the end of a short one.
        on_the_last_day = self._start(months + _MONTH) - DAY + into_the_month % DAY
        return _in_zone(readings.where(readings < on_the_last_day, on_the_last_day), last.tz)


Unit: TypeAlias = ElapsedTime | Days | Months


def _are_whole(unit: Unit, labels: pd.Index) -> bool:
    """Whether dates are whole units apart."""
    return not (unit.elapsed(labels, labels[0]) % 1).any()


def days_or_duration(length: pd.Timedelta, labels: pd.Index) -> Unit:
    """Return the unit for a length of time: calendar days if it is whole days, and the dates follow a local calendar.

    They do not if a day has several, or if they keep to 24 hours while the local clock changes.
    """
    if length % DAY or not isinstance(labels, pd.DatetimeIndex) or labels.tz is None:
        return ElapsedTime(length)
    readings = _on_the_clock(labels)
    days = readings.normalize()
    if not days.is_unique:
        return ElapsedTime(length)
    usual_time_of_day = pd.Series(readings - days).mode()[0]
    calendar = Days(length // DAY, usual_time_of_day)
    whole_on_the_calendar = _are_whole(replace(calendar, count=1), labels)
    if _are_whole(ElapsedTime(DAY), labels) and not whole_on_the_calendar:
        return ElapsedTime(length)
    return calendar


def _months_of(offset: Any, labels: pd.Index) -> Months | None:
    """Return the unit for a frequency of pandas, or None unless that counts in months."""
    if isinstance(offset, _OF_MONTHS) and offset.n > 0 and isinstance(labels, pd.DatetimeIndex):
        return Months.over(offset.n * _MONTHS[offset.rule_code[0]], labels)
    return None


def _implied(labels: pd.Index, periods: pd.PeriodIndex | None) -> Unit:
    """Return the unit of a ``PeriodIndex``, or of dates that are whole months apart."""
    if periods is not None:
        months = _months_of(periods.freq, labels)
        if months is not None:
            return months
        return ElapsedTime((periods[0] + 1).start_time - periods[0].start_time)
    if isinstance(labels, pd.DatetimeIndex) and len(labels) > 2:
        gaps = np.diff(Months.over(1, labels).elapsed(labels, labels[0]))
        for count in _MONTHS.values():
            if count == abs(gaps).min() and not (gaps % count).any():
                return Months.over(count, labels)
    raise ValueError('The times are dates, so say what one unit of the process\'s time is, as in time_unit="1D".')


def _frequency(unit: Any) -> Any:
    """Return the frequency of pandas that a unit names, or None. A timedelta names none."""
    if not isinstance(unit, str | pd.offsets.BaseOffset):
        return None
    try:
        # pandas warns of spellings that it means to retire, such as "M".
        with silenced():
            return to_offset(unit)
    except ValueError:
        return None


def _length(unit: Any, frequency: Any) -> pd.Timedelta:
    """Return the duration of a ``time_unit`` that does not count in months."""
    if isinstance(frequency, pd.offsets.Week):
        length = 7 * frequency.n * DAY
    else:
        try:
            length = pd.Timedelta(f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit)
        except ValueError:
            length = pd.NaT
    if isinstance(unit, int | float) or not length > pd.Timedelta(0):
        raise ValueError(
            f'time_unit must be a fixed, positive duration such as "1D" or "6h", or "MS", "QS" or "YS", not {unit!r}.'
        )
    return length


def read_unit(unit: Any, labels: pd.Index, periods: pd.PeriodIndex | None = None) -> Unit:
    """Check the ``time_unit`` of some dates, which were given as these ``periods`` or as they are."""
    if isinstance(unit, Unit):
        return unit
    if unit is None:
        return _implied(labels, periods)
    frequency = _frequency(unit)
    # Months come first, since to a Timedelta "MS" would be a millisecond.
    months = _months_of(frequency, labels)
    if months is not None:
        return months
    length = _length(unit, frequency)
    # As in pandas, "24h" is elapsed time and "1D" is a day of the calendar.
    if frequency is not None and not isinstance(frequency, pd.offsets.Day | pd.offsets.Week):
        return ElapsedTime(length)
    return days_or_duration(length, labels)
