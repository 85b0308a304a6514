"""Checkpoints: a directory of JSON and NumPy arrays that a kill at any moment leaves usable.

``run.json`` says which run it is. ``chain-C.json`` holds a state (see ``chain_state``) and names its shards,
``chain-C.G.R.npy``, one for each worker R of generation G. Shards are written first, and the chain's
file is then replaced in one step, so it names only complete ones.
"""

import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.storage.lock import PROBE, InUse, locked

# Format 1 knew a model by a digest of its graph, and later ones by its outline and portrait. For their chains' states,
# see ``migrations``.
FORMAT = 4
_KIND = "pymc-anytime checkpoint"
# A chain's number with one of these names a further state: its answer, and in format 2 its last evaluations.
# The second is of format 2 alone, for the evaluations of a finished chain.
ANSWER, EVALUATIONS = "-answer", "-archive"


def _checksum(content: Any) -> int:
    if isinstance(content, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(content).reshape(-1).view(np.uint8).data)
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _write(path: Path, content: Any) -> None:
    """Write an array or plain data, so that ``path`` holds either all of it or what it held before."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            if isinstance(content, np.ndarray):
                np.save(file, content, allow_pickle=False)
            else:
                file.write(json.dumps({"crc32": _checksum(content), "content": content}).encode())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Checkpoint:
    """The checkpoint at a path."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self._marked = False

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason} It was left as it is; use another path to start afresh."
        )

    def _read(self, name: str) -> Any:
        try:
            stored = json.loads((self.path / name).read_bytes())
            if stored["crc32"] == _checksum(stored["content"]):
                return stored["content"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._refuse(f"is damaged: {name} cannot be read ({error}).") from error
        raise self._refuse(f"is damaged: {name} fails its checksum.")

    def _shard(self, entry: Mapping[str, Any]) -> np.ndarray:
        try:
            rows: np.ndarray = np.load(self.path / Path(entry["file"]).name, allow_pickle=False)
        except Exception as error:  # NumPy's parser of headers raises many kinds.
            raise self._refuse(f"is damaged: {entry['file']} cannot be read ({error}).") from error
        if _checksum(rows) != entry["crc32"] or list(rows.shape) != entry["shape"] or rows.dtype != float:
            raise self._refuse(f"is damaged: {entry['file']} fails its checksum.")
        return rows

    def description(self) -> dict[str, Any] | None:
        """Return what the checkpoint says of its run, or None if there is no checkpoint yet."""
        if self.path.exists() and not self.path.is_dir():
            raise self._refuse("is a file, but a checkpoint is a directory: it is damaged, or something else.")
        if not (self.path / "run.json").exists():
            if any(entry.name not in ("lock", PROBE, "run.json.partial") for entry in self.path.glob("*")):
                raise self._refuse("holds other files and no run.json: it is damaged, or something else.")
            return None
        stored = self._read("run.json")
        if stored.get("kind") != _KIND or stored.get("format") not in range(1, FORMAT + 1):
            raise self._refuse(
                f"has format {stored.get('format')}, and this release reads up to {FORMAT}. Upgrade pymc-anytime."
            )
        return dict(stored["run"])

    @contextmanager
    def claimed(self, run: Mapping[str, Any]) -> Iterator[None]:
        """Hold the checkpoint for one run, after checking that it is whole and is of that run."""
        self.description()
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(self.path / "lock"))
            except InUse:
                raise ValueError(
                    f"The checkpoint {self.path} is in use by another run. It was left as it is; wait for that run, "
                    "or end it, and make the same call again."
                ) from None
            stored = self.description() or {}
            if differing := [name for name, value in stored.items() if run.get(name, value) != value]:
                raise self._refuse(f"is of a run that differs in: {', '.join(differing)}.")
            for chain, part in product(range(run["chains"]), ("", ANSWER, EVALUATIONS)):
                for entry in (self.state(f"{chain}{part}") or {}).get("shards", []):
                    self._shard(entry)
            yield

    def begin(self, run: Mapping[str, Any]) -> None:
        """Say which run a new checkpoint is of."""
        _write(self.path / "run.json", {"kind": _KIND, "format": FORMAT, "run": dict(run)})
        self._marked = True

    def require_same_model(self, difference: str) -> None:
        """Refuse the checkpoint if its model has any ``difference`` from the one at hand."""
        if difference:
            raise self._refuse(f"is of a run that differs in: model or data ({difference}).")

    def state(self, chain: int | str) -> dict[str, Any] | None:
        """Return a chain's saved state, or None if it has none."""
        return self._read(f"chain-{chain}.json") if (self.path / f"chain-{chain}.json").exists() else None

    def rows(self, shards: Sequence[Mapping[str, Any]], part: int = 0, parts: int = 1) -> np.ndarray:
        """Return one of ``parts`` equal parts of a state's rows, reading only the shards that it needs."""
        edges = np.cumsum([0] + [entry["shape"][0] for entry in shards])
        start, stop = edges[-1] * part // parts, edges[-1] * (part + 1) // parts
        pieces = [
            self._shard(entry)[max(start - low, 0) : stop - low]
            for entry, low, high in zip(shards, edges, edges[1:], strict=False)
            if low < stop and high > start
        ]
        return np.concatenate([np.empty((0, shards[0]["shape"][1])), *pieces])

    def save(self, chain: int | str, state: Mapping[str, Any], rows: np.ndarray, group: Group) -> str:
        """Save on all workers of a group. Return why that failed, or "". A failure loses nothing."""
        generation = group.broadcast(os.urandom(4).hex())
        name = f"chain-{chain}.{generation}.{group.rank}.npy"
        entry = {"file": name, "shape": list(rows.shape), "crc32": _checksum(rows)}
        written = group.gather((self._attempt(name, rows), entry))
        failure = max(reason for reason, _ in written)
        if group.rank == 0:
            shards = [entry for _, entry in written]
            failure = (
                failure or self._mark_format() or self._attempt(f"chain-{chain}.json", {**state, "shards": shards})
            )
            with suppress(OSError):
                if not failure and os.name == "posix":
                    directory = os.open(self.path, os.O_RDONLY)
                    try:
                        os.fsync(directory)
                    finally:
                        os.close(directory)
                for path in self.path.glob(f"chain-{chain}.*.npy*"):
                    if (f".{generation}." in path.name) == bool(failure):
                        path.unlink()
        return str(group.broadcast(failure))

    def _mark_format(self) -> str:
        """Keep earlier releases from a checkpoint that is about to hold a state which they cannot read."""
        stored, self._marked = None if self._marked else self._read("run.json"), True
        return self._attempt("run.json", stored | {"format": FORMAT}) if stored and stored["format"] < FORMAT else ""

    def discard(self, chain: int | str) -> None:
        """Remove a state, and then its shards."""
        with suppress(OSError):
            for path in (self.path / f"chain-{chain}.json", *self.path.glob(f"chain-{chain}.*.npy")):
                path.unlink()

    def _attempt(self, name: str, content: Any) -> str:
        try:
            _write(self.path / name, content)
        except OSError as error:
            return str(error)
        return ""
