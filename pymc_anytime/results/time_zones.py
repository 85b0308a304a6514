"""Lets results whose dates have a time zone be saved, although NetCDF has no such dates and xarray refuses them.

In memory the dates keep their zone. ``to_netcdf`` writes them in UTC, and names the zone in the coordinate's attribute
``time_zone``. Only results that have such dates get one of the classes here.
"""

import re
from datetime import timezone, tzinfo
from typing import Any

import pandas as pd
import xarray as xr

from pymc_anytime.compat.major_versions import PYMC_6

_ZONE_ATTRIBUTE = "time_zone"


def _zone_name(zone: tzinfo) -> str:
    """Return a name that pandas reads, such as "Europe/Oslo" or "UTC+02:00"."""
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        return str(timezone(fixed_offset))
    # A zone of dateutil shows only the file that it was read from. On Windows, that path has backslashes.
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo[/\\]+)?(.+)'\)", str(zone))
    return file[1] if file else str(zone)


def _dates_with_zones(dataset: xr.Dataset) -> dict[Any, pd.DatetimeIndex]:
    """Return the labels of each dimension that has dates with a time zone."""
    # PyMC keeps labels as tuples, so dates may have become mere objects.
    indexes = {dim: index.infer_objects() for dim, index in dataset.indexes.items()}
    return {dim: index for dim, index in indexes.items() if isinstance(index, pd.DatetimeIndex) and index.tz}


def _in_utc(dataset: xr.Dataset) -> xr.Dataset:
    """Return a plain dataset whose dates are in UTC, and have their zone as an attribute."""
    coords = {}
    for dim, dates in _dates_with_zones(dataset).items():
        attributes = dataset[dim].attrs | {_ZONE_ATTRIBUTE: _zone_name(dates.tz)}
        coords[dim] = (dataset[dim].dims, dates.tz_convert(None).to_numpy(), attributes)
    plain = dataset.assign_coords(coords)
    plain.__class__ = xr.Dataset
    return plain


def labels_in_zone(coordinate: xr.DataArray) -> pd.Index:
    """Return a coordinate's labels. Dates that were read from a file get their zone back."""
    index = coordinate.to_index()
    zone = coordinate.attrs.get(_ZONE_ATTRIBUTE)
    if zone and isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return index.tz_localize("UTC").tz_convert(zone)
    return index


class ZonedDataset(xr.Dataset):
    """A ``Dataset`` that can be saved although its dates have a time zone."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Write a NetCDF file, with the dates in UTC."""
        return _in_utc(self).to_netcdf(*arguments, **options)


class ZonedTree(xr.DataTree):
    """A ``DataTree`` that can be saved although its dates have a time zone."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Write a NetCDF file, with the dates in UTC."""
        groups = {path: _in_utc(node.to_dataset()) for path, node in self.subtree_with_keys}
        return xr.DataTree.from_dict(groups, name=self.name).to_netcdf(*arguments, **options)


if not PYMC_6:
    from arviz import InferenceData

    class ZonedData(InferenceData):
        """An ``InferenceData`` that can be saved although its dates have a time zone."""

        def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
            """Write a NetCDF file, with the dates in UTC."""
            groups = {name: _in_utc(self[name]) for name in self.groups()}
            return InferenceData(attrs=self.attrs, **groups).to_netcdf(*arguments, **options)


def saving_time_zones(result: Any) -> Any:
    """Return a result or a dataset as one of these classes, if it has dates with a time zone."""
    saving_class: type
    if isinstance(result, xr.Dataset):
        datasets = [result]
        saving_class = ZonedDataset
    elif isinstance(result, xr.DataTree):
        datasets = [node.to_dataset() for node in result.subtree]
        saving_class = ZonedTree
    else:
        datasets = [result[name] for name in result.groups()]
        saving_class = ZonedData
    if any(map(_dates_with_zones, datasets)):
        result.__class__ = saving_class
    return result
