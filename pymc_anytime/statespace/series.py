"""Reads times and observations as users hold them, and lays the steps of a process over the times."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_anytime.core.checks import count
from pymc_anytime.model.functions import interpret
from pymc_anytime.statespace.calendar import Unit, elapsed, read_unit, steps_after

_MOST_STEPS = 10**8
# Times within this share of a step of each other differ by rounding.
_ROUNDING = 1e-6


class Grid(NamedTuple):
    """The steps of a process. Step 0 draws the initial state, and step ``ends[j]`` reaches the j-th time."""

    times: np.ndarray
    lengths: np.ndarray
    ends: np.ndarray


@dataclass(frozen=True)
class Times:
    """Times as ``values`` for the process, and as ``labels`` for results. Dates count ``unit`` from the first."""

    values: np.ndarray
    labels: pd.Index
    unit: Unit | None

    def followed_by(self, times: Any) -> "Times":
        """Return these times and later ones, or a number of further units."""
        if isinstance(times, int | np.integer):
            last, steps = self.labels[-1], count(times, "times")
            times = last + np.arange(1, steps + 1) if self.unit is None else steps_after(last, steps, self.unit)
        later = labels_of(times)
        if (later.dtype.kind in "mM") != (self.unit is not None):
            raise ValueError(f"times must be {'numbers' if self.unit is None else 'dates'}, as those of the data are.")
        if not later[0] > self.labels[-1]:
            raise ValueError(f"times must follow the last observation, at {self.labels[-1]}, but begin at {later[0]}.")
        return read_times(self.labels.append(later), None, self.unit)

    def value_of(self, time: Any, name: str) -> Any:
        """Return dates in the process's own unit. Numbers are in that unit already."""
        if np.asarray(time).dtype.kind in "iuf":
            return time
        if self.unit is None:
            raise ValueError(f"{name} must be numbers, as the times of the data are, not {np.ravel(time)[0]!r}.")
        given = np.ravel(time) if (periods := _periods(np.ravel(time))) is None else periods.to_timestamp()
        dates = pd.Index(given) if self.labels.dtype.kind == "m" else pd.DatetimeIndex(given)
        return elapsed(dates, self.labels[0], self.unit).reshape(np.shape(time))

    def knots(self, t0: Any) -> np.ndarray:
        """Return the time of the initial state and those of the data. Without ``t0``, the first is both."""
        start = self.values[0] if t0 is None else float(self.value_of(t0, "t0"))
        if not start <= self.values[0]:
            raise ValueError(f"t0 must not be later than the first time of the data, {self.labels[0]}, but is {t0}.")
        return np.unique(np.append(start, self.values))

    def _checked(self, steps: float, dt: float) -> None:
        if steps > _MOST_STEPS:
            raise ValueError(f"The times span {steps:.3g} steps of dt={dt}. Check the unit of both.")

    def even_grid(self, t0: Any, counts: Callable[[np.ndarray], np.ndarray]) -> Grid:
        """Cut each gap into equal steps, of which ``counts(gaps)`` gives the numbers."""
        knots = self.knots(t0)
        numbers = counts(gaps := np.diff(knots)).astype(np.int64)
        ends = np.append(0, np.cumsum(numbers))
        times = np.interp(np.arange(ends[-1] + 1), ends, knots)
        return Grid(times, np.append(0.0, np.repeat(gaps / numbers, numbers)), ends[-len(self.values) :])

    def grid(self, t0: Any, dt: float | None) -> Grid:
        """Return one step for each gap or, with ``dt``, as few equal ones as are no longer than that."""
        longest, span = dt or math.inf, np.ptp(self.knots(t0))
        self._checked(span / longest, longest)
        rounding = _ROUNDING + 4e-16 * abs(self.values).max() / longest
        return self.even_grid(t0, lambda gaps: np.maximum(np.ceil(gaps / longest * (1 - _ROUNDING) - rounding), 1))

    def regular_grid(self, t0: Any, dt: float) -> Grid:
        """Return steps of the length ``dt``, cut at times that lie between them."""
        knots = self.knots(t0)
        offsets = knots - knots[0]
        self._checked(offsets[-1] / dt, dt)
        regular, nearest = np.arange(int(offsets[-1] / dt) + 1), np.rint(offsets / dt)
        rounding = _ROUNDING + 4e-16 * abs(knots).max() / dt
        regular = np.setdiff1d(regular, nearest[abs(offsets / dt - nearest) < rounding])
        steps = np.union1d(regular * dt, offsets)
        ends = np.searchsorted(steps, offsets)
        times = knots[0] + steps
        times[ends] = knots
        return Grid(times, np.diff(steps, prepend=0), ends[-len(self.values) :])


def _periods(times: Any) -> pd.PeriodIndex | None:
    if np.ndim(times) == 1 and not isinstance(times, Variable) and isinstance(next(iter(times), None), pd.Period):
        return pd.PeriodIndex(times)
    return None


def labels_of(times: Any) -> pd.Index:
    """Return numbers or dates as an index."""
    if isinstance(times, Variable):
        (times,) = interpret([], [times])()
    if (periods := _periods(times)) is not None:
        times = periods.to_timestamp()
    if np.ndim(times) != 1 or len(times) == 0:
        raise ValueError(f"times must be a sequence of one or more times, but has shape {np.shape(times)}.")
    labels = pd.Index(times.to_numpy() if isinstance(times, xr.DataArray) else times)
    if isinstance(labels[0], date):
        labels = pd.DatetimeIndex(labels)
    if labels.dtype.kind not in "iufmM":
        raise TypeError(f"times must be numbers or dates, not {labels[0]!r}. Parse text with pd.to_datetime first.")
    return labels


def read_times(times: Any, observed: Any, unit: Any) -> Times:
    """Check the ``times`` and ``time_unit`` arguments. The index of ``observed`` is the default."""
    if times is None:
        if isinstance(observed, pd.Series | pd.DataFrame):
            times = observed.index
        elif isinstance(observed, xr.DataArray) and observed.ndim:
            times = observed[observed.dims[0]].to_index()
        elif isinstance(observed, Mapping) and observed:
            return read_times(None, next(iter(observed.values())), unit)
        else:
            raise TypeError("times is missing. Give it, or give observed as a pandas or xarray object indexed by time.")
    labels, periods = labels_of(times), _periods(times)
    if labels.dtype.kind in "mM":
        unit = read_unit(unit, labels, periods)
        values = elapsed(labels, labels[0], unit)
    elif unit is not None:
        raise ValueError("time_unit is for dates, and the times are numbers. Leave it out.")
    else:
        # Single precision would put 0.4 off the grid of 0.05.
        values = labels.to_numpy().astype(str).astype(float) if labels.dtype == "float32" else labels.to_numpy(float)
    if not np.isfinite(values).all():
        raise ValueError(f"times has a missing or infinite value at position {np.argmin(np.isfinite(values))}.")
    if (wrong := np.nonzero(np.diff(values) <= 0)[0]).size:
        before, after = labels[wrong[0]], labels[wrong[0] + 1]
        problem = (
            f"{after} is repeated. Put its observations in one row"
            if before == after
            else f"{after} follows {before}. Sort the data by time"
        )
        raise ValueError(f"times must increase, but {problem}.")
    return Times(np.array(values), labels, unit)


def in_order(observed: Any, streams: Mapping[str, int], leading: int) -> Any:
    """Return data with their named ``streams``, of these sizes, side by side after the ``leading`` axes.

    Data without names are taken to be in that order already.
    """
    if not isinstance(observed, pd.DataFrame | Mapping):
        return observed
    if not streams:
        if isinstance(observed, Mapping):
            raise TypeError("observed has named streams, so the observation must return a dict with those names.")
        return observed
    if missing := [name for name in streams if name not in observed]:
        raise ValueError(f"The observation gives {missing}, but the data have only {list(observed)}.")
    parts = [observed[name] for name in streams]
    if len({tuple(part.index) for part in parts if isinstance(part, pd.Series | pd.DataFrame)}) > 1:
        raise ValueError("The streams of observed have different times. Join them in one DataFrame, with NaN for gaps.")
    arrays = [_numbers(part) for part in parts]
    for (name, size), array in zip(streams.items(), arrays, strict=True):
        if array.shape[:leading] != arrays[0].shape[:leading] or math.prod(array.shape[leading:]) != size:
            raise ValueError(f"The data of {name!r} have shape {array.shape}, but it has {size} numbers at each time.")
    return np.concatenate([array.reshape(*array.shape[:leading], -1) for array in arrays], axis=-1)


def _numbers(observed: Any) -> np.ndarray:
    try:
        if isinstance(observed, Variable):
            (observed,) = interpret([], [observed])()
        elif isinstance(observed, pd.Series | pd.DataFrame):
            observed = observed.to_numpy(float, na_value=np.nan)
        return np.asarray(np.ma.filled(np.ma.asarray(observed).astype(float), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"observed must hold numbers, with NaN for what is missing: {error}") from error


def read_observed(observed: Any, times: Times, shape: tuple[int, ...]) -> np.ndarray:
    """Return observations, each of this shape, as floats with NaN for what is missing."""
    values = _numbers(observed)
    expected = (len(times.values), *shape)
    if values.shape != expected and not (
        values.size == len(times.values) == np.prod(expected) == len(np.atleast_1d(values))
    ):
        raise ValueError(
            f"observed has shape {values.shape}, but {expected[0]} times and an observation of shape {shape} "
            f"need {expected}. Time is the first axis, and in a panel the unit is the second."
        )
    if np.isinf(values).any():
        row = np.nonzero(np.isinf(values))[0][0]
        raise ValueError(f"observed is infinite at time {times.labels[row]}. Mark what is missing with NaN.")
    return np.array(values.reshape(expected), order="C")
