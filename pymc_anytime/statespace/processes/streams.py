"""Matches the data to the named streams of an observation, and to the units of a panel.

A *stream* is one entry of the dict that an observation returns, and has one or several numbers at each time.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_anytime.statespace.processes.labelled import (
    Labelled,
    columns_of,
    in_one_order,
    is_text,
    labelled,
    labelled_alike,
    matching,
    shared_labels,
    time_first,
)

_UNIT_AXIS = 1  # of a panel's data, after that of the time


def _numbered(name: str, size: int) -> list[str]:
    """Return the labels that results give to the numbers of a stream."""
    return [f"{name}[{place}]" for place in range(size)]


def _split_array(array: xr.DataArray, streams: Mapping[str, int], leading: int) -> dict[Any, Any] | None:
    """Return the parts of an array along the axis that names streams, or None if no axis has names for them."""
    array = time_first(array)
    names = {*streams, *(label for name, size in streams.items() for label in _numbered(name, size))}
    coords = [coord for coord in array.coords.values() if coord.ndim == 1 and coord.dims[0] != array.dims[0]]
    naming = [coord for coord in coords if names.intersection(coord.to_numpy().tolist())]
    # Other names on an axis after the time and the unit are a mistake, which is reported as for a table.
    naming += [coord for coord in coords if coord.dims[0] in array.dims[leading:] and is_text(coord.to_numpy())]
    if not naming:
        return None
    (dim,) = naming[0].dims
    labels = naming[0].to_numpy()
    return {label: array.isel({dim: labels == label}).transpose(..., dim) for label in labels.tolist()}


def _split(observed: Any, streams: Mapping[str, int], leading: int) -> Mapping[Any, Any] | None:
    """Return the named parts of the data, or None if they have no names."""
    if isinstance(observed, xr.DataArray):
        return _split_array(observed, streams, leading)
    if isinstance(observed, pd.DataFrame) and isinstance(observed.columns, pd.MultiIndex):
        levels = range(observed.columns.nlevels)
        level = max(levels, key=lambda level: observed.columns.unique(level).isin(list(streams)).sum())
        return {name: observed.xs(name, axis="columns", level=level) for name in observed.columns.unique(level)}
    return columns_of(observed)


def _pick(columns: Mapping[Any, Any], streams: Mapping[str, int]) -> tuple[dict[Any, Any], dict[Any, int]]:
    """Return the columns that the streams need, in their order, and the numbers that each must have."""
    sizes: dict[Any, int] = {}
    for name, size in streams.items():
        if name not in columns and all(label in columns for label in _numbered(name, size)):
            sizes |= dict.fromkeys(_numbered(name, size), 1)
        else:
            sizes[name] = size
    lacking = [name for name in sizes if name not in columns]
    if lacking:
        raise ValueError(
            f"The observation gives {lacking}, but the data have only {list(columns)}. Streams are matched by name."
        )
    return {name: columns[name] for name in sizes}, sizes


def _side_by_side(columns: Mapping[Any, Any], streams: Mapping[str, int], leading: int, units: Any) -> Labelled:
    """Join the streams' columns along a last axis. In a panel, they take the order of the labels ``units``."""
    picked, sizes = _pick(columns, streams)
    parts = labelled_alike(picked, "observed")
    if leading > _UNIT_AXIS:
        parts = in_one_order(parts, _UNIT_AXIS, units, "observed")
    rows = next(iter(parts.values())).values.shape[:leading]
    for name, part in parts.items():
        shape = part.values.shape
        if len(shape) < leading or shape[:leading] != rows or math.prod(shape[leading:]) != sizes[name]:
            of_each = "each time and unit" if leading > _UNIT_AXIS else "each time"
            raise ValueError(f"The data of {name!r} have shape {shape}, but it has {sizes[name]} numbers at {of_each}.")
    values = np.concatenate([part.values.reshape(*rows, -1) for part in parts.values()], axis=-1)
    return Labelled(values, [*shared_labels(parts)[:leading], None])


def arranged(observed: Any, streams: Mapping[str, int], leading: int, coords: Sequence[Any] = ()) -> Labelled:
    """Return data with their named ``streams``, of these sizes, side by side after the ``leading`` axes.

    Those are the time and, in a panel, the unit. ``coords`` has the model's labels, or None, for each axis after the
    time. Data without names are taken to be in the right order already.
    """
    panel = leading > _UNIT_AXIS
    columns = _split(observed, streams, leading) if streams else None
    if columns is not None:
        units = coords[0] if panel and coords else None
        return _side_by_side(columns, streams, leading, units)
    if isinstance(observed, Mapping) and not panel:
        raise TypeError("observed has named streams, so the observation must return a dict with those names.")
    data = labelled(observed, "observed")
    for axis, wanted in zip(range(1, data.values.ndim), coords, strict=False):
        of_units = panel and axis == _UNIT_AXIS
        data = data.reordered(axis, matching(data.labels[axis], wanted, "observed", related=of_units))
    return data


def with_unit_second(observed: Any, units: Any) -> Any:
    """Return xarray's objects with the dimension that ``units`` names after that of the time, and others as given."""
    if isinstance(observed, Mapping):
        return {name: with_unit_second(part, units) for name, part in observed.items()}
    if isinstance(observed, xr.DataArray) and units in observed.dims and observed.ndim > 1:
        time = time_first(observed.transpose(..., units)).dims[0]
        return observed if time == units else observed.transpose(time, units, ...)
    return observed
