"""What a checkpoint holds of one chain. It is plain data, and has no other writer than ``chain.saving``.

A chain has two states. Its *answer* holds the draws that it would return, and all that it has learnt. Its *progress*
holds an engine's particles or evaluations within a pass.
"""

from dataclasses import asdict, dataclass, field
from typing import Any

from pymc_anytime.diagnostics.record import ChainRecord, PassRecord, Probes, SearchProgress
from pymc_anytime.passes.products import Summary
from pymc_anytime.passes.tally import Counts


@dataclass(frozen=True, kw_only=True)
class State:
    """The fields of both kinds of saved state. Their rows are in the files that ``shards`` names."""

    lives: int  # how often the chain had been resumed
    passes: int  # how many passes it had completed
    spent: float  # seconds of the run's budget that had been spent
    used: float  # seconds of those that this chain had used
    filters: list[list[int]]  # each filter's kind and size
    shards: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class SavedAnswer(State):
    """What a chain would return if it ended now. Its rows are draws (see ``model.outputs``)."""

    finished: bool
    budget: float | None  # the seconds within which the run counts as finished
    record: ChainRecord
    regions: list[list[Any]]  # of ``fitted.regions``
    outputs: dict[str, int] | list[str]  # their sizes; format 1 has only the names, and its rows have no positions
    contents: list[dict[str, Any]] | None = None  # of ``passes.draws``; before format 4, all rows are of the posterior
    log: list[float]  # for a replay
    cut: list[int]  # the keys of the evaluations that timed out


@dataclass(frozen=True, kw_only=True)
class SavedProgress(State):
    """An engine's state within a pass. Its rows are particles (see ``model.particles``)."""

    seconds: float  # the time that was allowed for the pass
    counts: Counts
    engine: dict[str, Any]  # whatever the engine needs besides the rows
    cumulative: bool  # whether it outlasts its pass, as the engine goes on from it


@dataclass(frozen=True)
class SavedChain:
    """The two states of a chain, either of which may be missing."""

    answer: SavedAnswer | None = None
    progress: SavedProgress | None = None

    @property
    def states(self) -> list[State]:
        """The states that are not missing."""
        return [state for state in (self.answer, self.progress) if state]


def plain(state: State) -> dict[str, Any]:
    """Return a state as data that JSON can hold. Its own lists, which may be long, are not copied."""
    parts = vars(state).items()
    return {name: asdict(value) if isinstance(value, ChainRecord | Counts) else value for name, value in parts}


def _record(fields: dict[str, Any]) -> ChainRecord:
    parts = {
        "summary": Summary(**fields["summary"]),
        "passes": [PassRecord(**each) for each in fields["passes"]],
        "counts": Counts(**fields["counts"]),
        "probes": Probes(**fields["probes"]),
        "search": SearchProgress(**fields["search"]),
    }
    return ChainRecord(**fields | parts)


def read_answer(fields: dict[str, Any]) -> SavedAnswer:
    """Return the answer that ``plain`` turned into these fields."""
    return SavedAnswer(**fields | {"record": _record(fields["record"])})


def read_progress(fields: dict[str, Any]) -> SavedProgress:
    """Return the progress that ``plain`` turned into these fields."""
    return SavedProgress(**fields | {"counts": Counts(**fields["counts"])})
