"""The record in a result from which ``replay`` repeats its run."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_anytime.compat.major_versions import get_group
from pymc_anytime.storage.result_files import opened
from pymc_anytime.storage.versions import RESULT_FORMAT, VERSIONS


@dataclass(kw_only=True)
class Recording:
    """All that, with the chains' logs, decides a run."""

    options: dict[str, Any]
    seeds: list[int]
    model: dict[str, Any]  # its outline (see ``identity``)
    start: str
    threads: int
    filters: list[int]
    workers: list[int] = field(default_factory=list)  # of each chain
    witnesses: list[list[float]] = field(default_factory=list)  # particles whose densities must still be the same
    warm_start: list[Any] | None = None  # the mixture that was fitted to it, and the draws that NUTS starts from
    cut: list[int] = field(default_factory=list)  # the keys of the evaluations that timed out
    returned: int = 0  # draws of each chain
    obstacle: str = ""  # why the run cannot be replayed
    versions: dict[str, str] = field(default_factory=VERSIONS.copy)

    def dataset(self, logs: Sequence[np.ndarray]) -> xr.Dataset:
        """Return the ``replay`` group of a result."""
        variables = {"log": ("entry", np.concatenate(logs)), "log_length": ("chain", [len(log) for log in logs])}
        return xr.Dataset(variables, attrs={"run": json.dumps(asdict(self)), "anytime_format": RESULT_FORMAT})

    def changed_versions(self) -> list[str]:
        """Name the packages whose version differs from the recorded one."""
        return [name for name, installed in VERSIONS.items() if self.versions.get(name) != installed]


class Replay(NamedTuple):
    """An earlier run: its recording, and each chain's replay log and log evidence."""

    recording: Recording
    logs: list[np.ndarray]
    log_evidence: np.ndarray


def read_recording(replay: Any) -> Replay:
    """Read an earlier result, or its NetCDF file."""
    replay = opened(replay, "replay")
    group = get_group(replay, "replay")
    statistics = get_group(replay, "sample_stats")
    if group is None or statistics is None or "run" not in group.attrs:
        raise ValueError('replay must be a result of sample_smc with its "replay" group, or the path of one.')
    if group.attrs["anytime_format"] > RESULT_FORMAT:
        raise ValueError("The result to replay is of a later release. Upgrade pymc-anytime.")
    if group.attrs["anytime_format"] < RESULT_FORMAT:
        made_by = json.loads(group.attrs["run"])["versions"]["pymc-anytime"]
        raise ValueError(f"A replay needs the release that made the result, which was pymc-anytime {made_by}.")
    recording = Recording(**json.loads(group.attrs["run"]))
    if recording.obstacle:
        raise ValueError(f"This result cannot be replayed, because its run was {recording.obstacle}.")
    lengths = group["log_length"].to_numpy()
    if len(lengths) != len(recording.seeds):
        raise ValueError("The result to replay has lost some of its chains. Pass it whole.")
    logs = np.split(group["log"].to_numpy(), np.cumsum(lengths)[:-1])
    return Replay(recording, logs, statistics["log_marginal_likelihood"].to_numpy())
