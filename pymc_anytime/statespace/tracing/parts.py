"""The parts of a state, which is one array or a dict of named ones, and which compiled code holds flat."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_anytime.model.layout import is_discrete


@dataclass(frozen=True)
class Parts:
    """Each part's shape and type. ``kind`` is dict for named parts, list for several unnamed ones, or None for one."""

    shapes: dict[Any, tuple[int, ...]]
    dtypes: dict[Any, str]
    kind: type | None

    @property
    def size(self) -> int:
        """The numbers in all parts."""
        return sum(map(math.prod, self.shapes.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole state in results, where several parts lie flat side by side."""
        return (self.size,) if self.kind else next(iter(self.shapes.values()))

    @property
    def any_whole(self) -> bool:
        """Whether any part holds whole numbers."""
        return any(map(is_discrete, self.dtypes.values()))

    @property
    def dtype(self) -> str:
        """The type of the whole state in results."""
        return "int64" if all(map(is_discrete, self.dtypes.values())) else "float64"

    @property
    def labels(self) -> list[str]:
        """A name for each number of named parts."""
        labels = []
        for name, shape in self.shapes.items():
            labels += [f"{name}{list(index)}" for index in np.ndindex(shape)] if shape else [str(name)]
        return labels

    def split(self, flat: np.ndarray) -> list[np.ndarray]:
        """Return the parts in the last axis of an array."""
        shapes = self.shapes.values()
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        pieces = np.split(flat, ends[:-1], axis=-1)
        return [piece.reshape(flat.shape[:-1] + shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def packed(self, parts: Sequence[Any]) -> Any:
        """Return a value for each part in the form that the user's functions see."""
        if self.kind is dict:
            return _NamedParts(zip(self.shapes, parts, strict=True))
        return list(parts) if self.kind else parts[0]

    def unpacked(self, value: Any, role: str, missing: Any = None) -> list[Any]:
        """Undo ``packed`` for what a user's function returns. ``missing``, if given, stands for a part left out."""
        if self.kind is not dict:
            if isinstance(value, Mapping):
                raise TypeError(f"The {role} gives a dict, but the state has no names. Make initial a dict as well.")
            return [value]
        if not isinstance(value, Mapping):
            raise TypeError(
                f"The state has the names {list(self.shapes)}, so the {role} must give a dict, not {value!r}."
            )
        unknown = [name for name in value if name not in self.shapes]
        if unknown:
            raise ValueError(f"The {role} gives {unknown}, but the state has only {list(self.shapes)}.")
        lacking = [name for name in self.shapes if name not in value]
        if lacking and missing is None:
            raise ValueError(f"The {role} lacks {lacking}. It must give every part of the state.")
        return [value.get(name, missing) for name in self.shapes]

    def places(self, accumulators: Any) -> np.ndarray:
        """Return where the accumulators lie: named parts, or else components."""
        given = [accumulators] if isinstance(accumulators, str | int) else list(accumulators)
        places = np.arange(self.size)
        if self.kind:
            known = dict(zip(self.shapes, self.split(places), strict=True))
            allowed = f"among {list(self.shapes)}"
        else:
            known = {component: places[component] for component in range(-self.size, self.size)}
            allowed = f"components from 0 to {self.size - 1}"
        unknown = [entry for entry in given if entry not in known]
        if unknown:
            raise ValueError(f"accumulators must be {allowed}, not {unknown}.")
        return np.array([place for entry in given for place in np.ravel(known[entry])], dtype=places.dtype)


class _NamedParts(dict[Any, Any]):
    """A dict that lists its names when a user's function asks for another."""

    def __missing__(self, name: Any) -> Any:
        raise KeyError(f"There is no {name!r}, only {list(self)}.")


def entries_of(value: Any, lists: bool = False) -> tuple[dict[Any, Any], type | None]:
    """Return the parts of what a user gave, and their ``kind``. A list is one array, unless ``lists`` have parts."""
    if isinstance(value, Mapping):
        return dict(value), dict
    if lists and isinstance(value, list | tuple):
        return dict(enumerate(value)), list
    return {"": value}, None
