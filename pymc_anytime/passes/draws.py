"""Draws with their statistics, and how they are thinned and stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_anytime.model.layout import Layout

# These statistics count the moves since the previous draw. Thinning adds those of a dropped draw to the next one kept.
COUNTS = ("moves", "divergent_moves")
MOST_STATISTICS = 20  # numbers beside the row of a draw, as from NUTS; time is kept for copying them


def evenly_spaced(length: int, size: int) -> np.ndarray:
    """Return ``size`` evenly spaced indices below ``length``, or all of them. The last is always among them."""
    size = min(size, length)
    return np.arange(1, size + 1) * length // max(size, 1) - 1


def thinned_counts(counts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return one of the ``COUNTS`` for the draws that remain at some ``places``."""
    return np.diff(np.cumsum(counts)[places], prepend=0)


@dataclass(frozen=True)
class DrawTable:
    """Draws with their statistics. Each has a row that begins with its position, and an entry in each statistic."""

    rows: np.ndarray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | np.ndarray) -> "DrawTable":
        return DrawTable(self.rows[which], {name: array[which] for name, array in self.statistics.items()})

    def thinned(self, size: int) -> "DrawTable":
        """Return up to ``size`` evenly spaced draws, in their order."""
        if size >= len(self):
            return self
        places = evenly_spaced(len(self), size)
        kept = self[places]
        for name in self.statistics.keys() & COUNTS:
            kept.statistics[name] = thinned_counts(self.statistics[name], places)
        return kept

    def split(self, count: int) -> list["DrawTable"]:
        """Return ``count`` parts of equal length."""
        length = len(self) // count
        return [self[part * length : (part + 1) * length] for part in range(count)]


def joined(parts: Sequence[DrawTable]) -> DrawTable:
    """Return the parts end to end, with the statistics that all of them have. Empty parts are left out."""
    if not any(len(part) for part in parts):
        return parts[0]
    parts = [part for part in parts if len(part)]
    names = [name for name in parts[0].statistics if all(name in part.statistics for part in parts)]
    statistics = {name: np.concatenate([part.statistics[name] for part in parts]) for name in names}
    return DrawTable(np.concatenate([part.rows for part in parts]), statistics)


def packed(groups: Mapping[str, DrawTable]) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Return groups of draws as one table of floats for a checkpoint, and the plain data that ``unpacked`` needs."""
    tables = []
    contents = []
    for name, draws in groups.items():
        numeric = {key: array for key, array in draws.statistics.items() if array.dtype.kind in "biuf"}
        columns = [array.reshape(len(draws), int(np.prod(array.shape[1:]))) for array in numeric.values()]
        tables.append(np.hstack([draws.rows, *columns], dtype=float))
        statistics = {key: [list(array.shape[1:]), array.dtype.name] for key, array in numeric.items()}
        contents.append({"name": name, "shape": list(draws.rows.shape), "statistics": statistics})
    width = max(table.shape[1] for table in tables)
    return np.vstack([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables]), contents


def unpacked(table: np.ndarray, contents: Sequence[Mapping[str, Any]]) -> dict[str, DrawTable]:
    """Undo ``packed``."""
    groups = {}
    start = 0
    for group in contents:
        length, width = group["shape"]
        rows = table[start : start + length]
        layout = Layout({name: np.zeros(shape, dtype) for name, (shape, dtype) in group["statistics"].items()})
        groups[group["name"]] = DrawTable(rows[:, :width], layout.split(rows[:, width:]))
        start += length
    return groups
