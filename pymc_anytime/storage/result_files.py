"""Opens an earlier result, which a user gives as it is or by its path."""

import os
from typing import Any

import xarray as xr


def opened(result: Any, argument: str) -> Any:
    """Return the result that an ``argument`` holds or names."""
    if not isinstance(result, str | os.PathLike):
        return result
    path = os.path.expanduser(result)
    if not os.path.isfile(path):
        hint = " A checkpoint is resumed by checkpoint=." if os.path.isdir(path) else ""
        raise FileNotFoundError(f"{argument}={os.fspath(result)!r} is not a file.{hint}")
    try:
        with xr.open_datatree(path) as tree:
            return tree.load()
    except (OSError, ValueError) as error:
        raise ValueError(f"{argument}={os.fspath(result)!r} cannot be read as a NetCDF result: {error}") from error
