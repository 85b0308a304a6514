"""Lets a result be indexed by draw, although its group ``final_states`` has only one.

The classes here take the place of those of ``time_zones``, so they derive from them.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from pymc_anytime.compat.major_versions import PYMC_6, get_group, set_group
from pymc_anytime.results.time_zones import ZonedTree

_GROUP = "final_states"


def _select(result: Any, method: str, indexers: Mapping[Any, Any], options: Mapping[str, Any]) -> Any:
    """Select from a ``DataTree``. The final states stay whole along the draws."""
    groups = {node.path: node.to_dataset() for node in result.subtree}
    final_states = groups.pop(f"/{_GROUP}")
    selected = getattr(xr.DataTree.from_dict(groups), method)(indexers, **options)
    own = {dim: index for dim, index in indexers.items() if dim != "draw" and dim in final_states.dims}
    selected[_GROUP] = getattr(final_states, method)(own)
    return keeping_final_states(selected)


class ResultTree(ZonedTree):
    """A ``DataTree`` whose ``isel`` and ``sel`` leave the final states as they are along the draws."""

    __slots__ = ()

    def isel(self, indexers: Any = None, drop: bool = False, missing_dims: Any = "raise", **by_name: Any) -> Any:
        """Select by position."""
        if _GROUP not in self.children:
            return super().isel(indexers, drop, missing_dims, **by_name)
        return _select(self, "isel", indexers or by_name, {"drop": drop, "missing_dims": missing_dims})

    def sel(
        self, indexers: Any = None, method: Any = None, tolerance: Any = None, drop: bool = False, **by_name: Any
    ) -> Any:
        """Select by label."""
        if _GROUP not in self.children:
            return super().sel(indexers, method, tolerance, drop, **by_name)
        return _select(self, "sel", indexers or by_name, {"method": method, "tolerance": tolerance, "drop": drop})


if not PYMC_6:
    from arviz import InferenceData

    from pymc_anytime.results.time_zones import ZonedData

    class ResultData(ZonedData):
        """An ``InferenceData`` whose ``isel`` and ``sel`` leave the final states as they are along the draws."""

        def _select(self, method: str, groups: Any, filter_groups: Any, inplace: bool, options: Any) -> Any:
            select = getattr(InferenceData, method)
            if groups is not None or "draw" not in options or _GROUP not in self.groups():
                return select(self, groups, filter_groups, inplace, **options)
            selected = select(self, f"~{_GROUP}", None, inplace, **options) or self
            final_states = get_group(self, _GROUP)
            assert final_states is not None
            own = {dim: index for dim, index in options.items() if dim != "draw" and dim in final_states.dims}
            set_group(selected, _GROUP, getattr(final_states, method)(own))
            return None if inplace else selected

        def isel(self, groups: Any = None, filter_groups: Any = None, inplace: bool = False, **options: Any) -> Any:
            """Select by position."""
            return self._select("isel", groups, filter_groups, inplace, options)

        def sel(self, groups: Any = None, filter_groups: Any = None, inplace: bool = False, **options: Any) -> Any:
            """Select by label."""
            return self._select("sel", groups, filter_groups, inplace, options)


def keeping_final_states(result: Any) -> Any:
    """Return a result as one of these classes, if it has final states."""
    if get_group(result, _GROUP) is not None:
        result.__class__ = ResultTree if isinstance(result, xr.DataTree) else ResultData
    return result
