"""``covariate``: a known quantity that changes with the time.

A covariate is made before the times of its process are known. While the process is traced, a context variable tells it
those times, so that it can turn its dates into numbers, and collects where it is read, so that its range is checked.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.statespace.processes.calendar import DAY, days_or_duration
from pymc_anytime.statespace.processes.labelled import Labelled, is_text, labelled, matching
from pymc_anytime.statespace.processes.series import Times, labels_of

_ROUNDING = 1e-6  # times within this share of a gap of each other differ only by rounding


class Span(NamedTuple):
    """A symbolic ``time`` at which a covariate is read, and the ``knots``: the times at which its values are given."""

    time: Any
    knots: np.ndarray

    def require(self, values: np.ndarray, reader: str) -> None:
        """Raise unless the covariate covers these values of the time."""
        slack = _ROUNDING * np.diff(self.knots).min()
        outside = (values < self.knots[0] - slack) | (values > self.knots[-1] + slack)
        if outside.any():
            raise IndexError(
                f"{reader} a covariate at t = {values[outside][0]:g}, but it runs from {self.knots[0]:g} to "
                f"{self.knots[-1]:g}. A covariate must cover all times, from t0 to the end of any forecast."
            )


class _TracedProcess(NamedTuple):
    """The times of the process whose function is being traced, and where it has read covariates so far."""

    times: Times
    spans: list[Span]


_tracing: ContextVar[_TracedProcess | None] = ContextVar("covariates", default=None)


@contextmanager
def watching_covariates(times: Times) -> Iterator[list[Span]]:
    """Let covariates with dates know the process's times, and collect where they are read."""
    tracing = _TracedProcess(times, [])
    token = _tracing.set(tracing)
    try:
        yield tracing.spans
    finally:
        _tracing.reset(token)


def symbolic_unit(labels: Any) -> Any:
    """Return the ``u`` of a panel. If its units have ``labels``, it picks the columns of a covariate by them."""
    unit = pt.lscalar("u")
    unit.tag.unit_labels = labels
    return unit


def _place_of_unit(key: Any, labels: pd.Index | None) -> Any:
    """Return an index as it is, unless it is a panel's unit and the axis has the units in another order."""
    if not isinstance(key, Variable) or labels is None:
        return key
    # Columns with names such as "rain in Oslo" need not be named as the units are. Columns with numbers must.
    places = matching(labels, getattr(key.tag, "unit_labels", None), "The covariate", related=not is_text(labels))
    return key if places is None else pt.as_tensor(np.array(places))[key]


class _LabelledTensor(TensorVariable):
    """A tensor whose last axes have the labels ``tag.labels``, by which it can also be indexed."""

    def __getitem__(self, key: Any) -> Any:
        names = key if isinstance(key, list) else [key]
        if names and all(isinstance(name, str) for name in names):
            return self._named(key, names)
        labels = self.tag.labels
        keys = key if isinstance(key, tuple) else (key,)
        one_key_an_axis = len(keys) <= self.ndim and not any(own is None or own is ... for own in keys)
        if len(labels) != self.ndim or not one_key_an_axis:
            return super().__getitem__(key)
        value = super().__getitem__(tuple(map(_place_of_unit, keys, labels)))
        remaining = labels[len(keys) :]
        return _with_labels(value, remaining) if value.ndim == len(remaining) else value

    def _named(self, key: str | list[str], names: list[str]) -> Any:
        """Return the columns of these names, from the last axis that has the first of them."""
        labels = list(self.tag.labels)
        # Axes count from the end, since a tensor of several times has more of them in front.
        columns = {axis: list(labels[axis]) for axis in range(-1, -len(labels) - 1, -1) if labels[axis] is not None}
        axis = max(columns, key=lambda axis: names[0] in columns[axis])
        unknown = [name for name in names if name not in columns[axis]]
        if unknown:
            raise KeyError(f"The covariate has no column {unknown[0]!r}, only {columns[axis]}.")
        places = [columns[axis].index(name) for name in names]
        later_axes = [slice(None)] * (-axis - 1)
        if isinstance(key, list):
            labels[axis] = pd.Index(names)
            return _with_labels(super().__getitem__((..., places, *later_axes)), labels)
        del labels[axis]
        return _with_labels(super().__getitem__((..., places[0], *later_axes)), labels)


def _with_labels(value: Any, labels: list[pd.Index | None]) -> Any:
    """Return a tensor that can be indexed by the ``labels`` of its last axes."""
    if any(own is not None for own in labels):
        value.__class__ = _LabelledTensor
        value.tag.labels = labels
    return value


def _read(values: Any, times: Any) -> tuple[Labelled, pd.Index]:
    """Return a covariate's table and its times, checked."""
    table = labelled(evaluate([values], {})[0] if isinstance(values, Variable) else values, "A covariate")
    shape = table.values.shape
    if not shape or shape[0] < 2:
        raise ValueError(f"A covariate needs a row for each of two or more times, but has shape {shape}.")
    if times is None:
        times = range(shape[0]) if table.labels[0] is None else table.labels[0]
    labels = labels_of(times)
    if len(labels) != shape[0]:
        raise ValueError(f"A covariate needs a row for each time, but has shape {shape} for {len(labels)} times.")
    if not (labels.is_monotonic_increasing and labels.is_unique):
        raise ValueError("The times of a covariate must increase. Sort them, and put each in one row.")
    wrong = np.nonzero(~np.isfinite(table.values))[0]
    if wrong.size:
        raise ValueError(f"The covariate is missing at time {labels[wrong[0]]}. Drop that row, or fill it in.")
    return table, labels


def _as_numbers(labels: pd.Index, t: Any, tracing: _TracedProcess | None) -> tuple[np.ndarray, Any]:
    """Return a covariate's times, and one at which it is read, as numbers in one unit."""
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(float), t
    if tracing is not None:
        times = tracing.times
    elif isinstance(t, Variable) or np.asarray(t).dtype.kind in "iuf":
        raise ValueError("Outside the functions of a process, a covariate with dates must be read at a date.")
    else:
        times = Times(np.zeros(1), labels, days_or_duration(DAY, labels))
    knots = times.value_of(labels, "The times of a covariate")
    if not isinstance(t, Variable):
        t = times.value_of(t, "t")
    return knots, t


def _bracket(knots: np.ndarray, time: Any, constants: dict[bytes, Any]) -> tuple[Any, Any]:
    """Return the row before a symbolic time, and the share of the way from there to the next."""
    last = len(knots) - 1
    spacing = np.ptp(knots) / last
    even_knots = knots[0] + spacing * np.arange(len(knots))
    if np.allclose(knots, even_knots, rtol=0, atol=_ROUNDING * spacing):
        # Even times need no search.
        place = pt.clip((time - knots[0]) / spacing, 0, last)
        row = pt.minimum(pt.floor(place), last - 1).astype("int64")
        return row, place - row
    # One constant for all calls, so that the process's parameters hold it once.
    edges = constants.setdefault(knots.tobytes(), pt.constant(knots))
    row = pt.clip(pt.searchsorted(edges, time, side="right") - 1, 0, last - 1)
    return row, pt.clip((time - edges[row]) / (edges[row + 1] - edges[row]), 0, 1)


def covariate(values: Any, times: Any = None) -> Callable[[Any], Any]:
    """Return a function of the time that interpolates linearly between known values.

    Parameters
    ----------
    values : array, tensor, table or xarray object
        Time is the first axis. With further axes, as in a table, the function gives a vector or an array.
        A column can be picked by its name, as in ``covariate(table)(t)["rain"]``. A table is a frame of pandas, polars
        or pyarrow, a structured array, or a dict of columns.
    times : sequence of numbers or dates, optional
        By default the index of ``values``, or 0, 1, 2 and so on. They must cover all times at which it is read.
    """
    given, labels = _read(values, times)
    table = values if isinstance(values, Variable) else pt.constant(given.values)
    constants: dict[bytes, Any] = {}

    def at(t: Any) -> Any:
        tracing = _tracing.get()
        knots, t = _as_numbers(labels, t, tracing)
        if not isinstance(t, Variable):
            Span(None, knots).require(np.atleast_1d(t), "The model reads")
        time = pt.as_tensor(t).astype("float64")
        if tracing is not None and not time.ndim:
            tracing.spans.append(Span(time, knots))
        row, share = _bracket(knots, time, constants)
        value = table[row] + pt.shape_padright(share, table.ndim - 1) * (table[row + 1] - table[row])
        return _with_labels(value, given.labels[1:])

    return at
