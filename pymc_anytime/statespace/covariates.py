"""``covariate``: a known quantity that changes with the time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_anytime.model.functions import evaluate
from pymc_anytime.statespace.series import Times, labels_of

# Times within this share of a gap of each other differ by rounding.
_ROUNDING = 1e-6


class Span(NamedTuple):
    """A symbolic ``time`` at which a covariate is read, and the times that it has."""

    time: Any
    knots: np.ndarray

    def require(self, values: np.ndarray, reader: str) -> None:
        """Raise unless the covariate covers these values of the time."""
        slack = _ROUNDING * np.diff(self.knots).min()
        if (outside := (values < self.knots[0] - slack) | (values > self.knots[-1] + slack)).any():
            raise IndexError(
                f"{reader} a covariate at t = {values[outside][0]:g}, but it runs from {self.knots[0]:g} to "
                f"{self.knots[-1]:g}. A covariate must cover all times, from t0 to the end of any forecast."
            )


_traced: ContextVar[tuple[Times, list[Span]] | None] = ContextVar("covariates", default=None)


@contextmanager
def watching_covariates(times: Times) -> Iterator[list[Span]]:
    """Let covariates with dates know the process's times, and collect where they are read."""
    token = _traced.set((times, spans := list[Span]()))
    try:
        yield spans
    finally:
        _traced.reset(token)


def _read(values: Any, times: Any) -> tuple[Any, pd.Index]:
    if times is None and isinstance(values, pd.Series | pd.DataFrame | xr.DataArray):
        times = values[values.dims[0]].to_index() if isinstance(values, xr.DataArray) else values.index
    try:
        numbers = evaluate([values], {})[0] if isinstance(values, Variable) else np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"A covariate must hold numbers: {error}") from error
    labels = labels_of(np.arange(len(np.atleast_1d(numbers))) if times is None else times)
    if numbers.shape[:1] != (len(labels),) or len(labels) < 2:
        raise ValueError(
            f"A covariate needs a row for each of two or more times, but has shape {numbers.shape} for {len(labels)}."
        )
    if labels.hasnans or not (labels.is_monotonic_increasing and labels.is_unique):
        raise ValueError("The times of a covariate must increase. Sort them, and put each in one row.")
    if (wrong := np.nonzero(~np.isfinite(numbers))[0]).size:
        raise ValueError(f"The covariate is missing at time {labels[wrong[0]]}. Drop that row, or fill it in.")
    return values if isinstance(values, Variable) else pt.constant(numbers), labels


def _names_of(values: Any) -> list[Any]:
    if isinstance(values, xr.DataArray) and values.ndim == 2:
        return list(values[values.dims[1]].to_index())
    return list(values.columns) if isinstance(values, pd.DataFrame) else []


class _Row(TensorVariable):
    """A tensor whose last axis can also be indexed by the names of a table's columns."""

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, list) else [key]
        if not (keys and all(isinstance(entry, str) for entry in keys)):
            return super().__getitem__(key)
        if unknown := [entry for entry in keys if entry not in self.tag.columns]:
            raise KeyError(f"The covariate has no column {unknown[0]!r}, only {self.tag.columns}.")
        places = [self.tag.columns.index(entry) for entry in keys]
        return self[..., places if isinstance(key, list) else places[0]]


def _with_names(value: Any, names: list[Any]) -> Any:
    value.__class__, value.tag.columns = _Row, names
    return value


def covariate(values: Any, times: Any = None) -> Callable[[Any], Any]:
    """Return a function of the time that interpolates linearly between known values.

    Parameters
    ----------
    values : array, tensor, pandas or xarray object
        Time is the first axis. With further axes, as in a DataFrame, the function gives a vector or an array.
        A column can be picked by its name, as in ``covariate(table)(t)["rain"]``.
    times : sequence of numbers or dates, optional
        By default the index of ``values``, or 0, 1, 2 and so on. They must cover all times at which it is read.
    """
    (table, labels), tables = _read(values, times), dict[bytes, Any]()
    names = _names_of(values)

    def at(t: Any) -> Any:
        traced = _traced.get()
        if labels.dtype.kind in "iuf":
            knots = labels.to_numpy(float)
        elif traced:
            knots, t = (
                traced[0].value_of(labels, "The times of a covariate"),
                t if isinstance(t, Variable) else traced[0].value_of(t, "t"),
            )
        elif isinstance(t, Variable) or np.asarray(t).dtype.kind in "iuf":
            raise ValueError("Outside the functions of a process, a covariate with dates must be read at a date.")
        else:
            days = Times(np.zeros(1), labels, pd.Timedelta(days=1))
            knots, t = days.value_of(labels, "times"), days.value_of(t, "t")
        if not isinstance(t, Variable):
            Span(None, knots).require(np.atleast_1d(t), "The model reads")
        time, last = pt.as_tensor(t).astype("float64"), len(knots) - 1
        if traced and not time.ndim:
            traced[1].append(Span(time, knots))
        spacing = np.ptp(knots) / last
        if np.allclose(knots, knots[0] + spacing * np.arange(len(knots)), rtol=0, atol=_ROUNDING * spacing):
            place = pt.clip((time - knots[0]) / spacing, 0, last)
            row = pt.minimum(pt.floor(place), last - 1).astype("int64")
            share = place - row
        else:
            # One constant for all calls, so that the process's parameters hold it once.
            edges = tables.setdefault(knots.tobytes(), pt.constant(knots))
            row = pt.clip(pt.searchsorted(edges, time, side="right") - 1, 0, last - 1)
            share = pt.clip((time - edges[row]) / (edges[row + 1] - edges[row]), 0, 1)
        value = table[row] + pt.shape_padright(share, table.ndim - 1) * (table[row + 1] - table[row])
        return _with_names(value, names) if names else value

    return at
