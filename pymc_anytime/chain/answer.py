"""The inputs of a chain, and the answer that it sends to the caller after each pass."""

from dataclasses import dataclass, field

import numpy as np

from pymc_anytime.chain.program import Program
from pymc_anytime.diagnostics.record import ChainRecord
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.passes.draws import DrawTable
from pymc_anytime.passes.options import Options
from pymc_anytime.results.assemble import ResultCost
from pymc_anytime.storage.chain_state import SavedChain
from pymc_anytime.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Answer:
    """What a chain would return now. It has no ``groups`` until a pass has reached the posterior."""

    record: ChainRecord = field(default_factory=ChainRecord)
    # The draws (see ``model.outputs``) for each group of the result, those of all its Markov chains end to end.
    groups: dict[str, DrawTable] = field(default_factory=dict)
    interrupted: bool = False
    final: bool = False  # whether the chain has used its budget
    beta: float = 0.0  # the inverse temperature that its latest pass reached
    # What a replay needs: the chain's log so far, and the keys of the evaluations that timed out.
    log: np.ndarray = field(default_factory=lambda: np.empty(0))
    cut: list[int] = field(default_factory=list)

    @property
    def draws(self) -> np.ndarray | None:
        """The rows of the posterior."""
        return self.groups["posterior"].rows if self.groups else None


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """One chain of a call."""

    number: int
    seed: int
    start: np.ndarray | None = None
    warm: Mixture | None = None  # the fit to a warm start
    warm_draws: np.ndarray | None = None  # a few draws of the warm start, for an engine that uses no reference
    log: np.ndarray | None = None  # the log of an earlier run, if this one replays it
    answer: Answer = field(default_factory=Answer)
    saved: SavedChain = field(default_factory=SavedChain)


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """What all chains of a call share."""

    program: Program
    options: Options
    filters: list[int]  # for each state-space variable, the index of the filter chosen among its candidates
    memory: float  # the bytes that a worker may plan on
    result: ResultCost
    checkpoint: Checkpoint | None
    budget: float | None  # seconds; saved with a final answer, so that a later call can tell if it has more time
