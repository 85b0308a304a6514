"""What each worker of an online fit holds and does: its part of its team's chains, from one update to the next."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.group import Group
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.online.arrivals import Revision
from pymc_anytime.online.capacity import seconds_to_save
from pymc_anytime.online.carried_model import CarriedDensity, CarriedModel
from pymc_anytime.online.chain_report import ChainReport
from pymc_anytime.online.online_chain import OnlineChain
from pymc_anytime.online.tools import UpdateTools
from pymc_anytime.passes.allowance import Allowance
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.options import Options
from pymc_anytime.passes.tally import Counts, Tally
from pymc_anytime.storage.online_checkpoint import OnlineCheckpoint
from pymc_anytime.workers.agreement import LONGEST_FIRST_CALL, log_density_near
from pymc_anytime.workers.worker import Worker

_BYTES_A_NUMBER = 8  # in double precision
_COPIES_IN_MEMORY = 4  # of a chain's rows: its population, a successor, and a copy of each while it is resampled
_BEFORE_SIZING_UP = 0.7  # of the time, after which the particles' number says how long it will take to save them
_MOST_SAVING = 0.4  # of the time, that is kept for saving; a slower disk makes the update late, or no data would get in
_SAVING_MARGIN = 1.3  # on the time that the last save took, as a disk is not steady


class Begin(NamedTuple):
    """The task of loading the particles of a checkpoint's ``generation``, if one is named."""

    generation: str


class TakeIn(NamedTuple):
    """The task of one update."""

    number: int  # of the updates before it
    news: dict[str, Any]  # of the model, as ``CarriedModel.news_since`` gives them
    revision: Revision
    seconds: float  # until its end, when it was sent
    generation: str  # under which the particles are saved, if there is a checkpoint


class DrawStates(NamedTuple):
    """The task of drawing a last state for each draw of the last update."""

    seed: int


class TeamAnswer(NamedTuple):
    """What a team returns from an update."""

    reports: dict[int, ChainReport | None]  # by chain; None if it has no population yet
    save_failure: str


@dataclass(kw_only=True)
class UpdateJob:
    """A job that stays. Each chain begins from one of the ``reports``, and has one of the ``seeds``."""

    model: CarriedModel
    options: Options
    chains_by_team: list[list[int]]
    reports: list[ChainReport]
    seeds: list[int]
    memory: float  # the bytes that a worker may plan on
    checkpoint: OnlineCheckpoint | None

    uses_jax = False

    def __post_init__(self) -> None:
        self._chains: dict[int, OnlineChain] = {}
        self._task: Begin | TakeIn | DrawStates = Begin("")
        self._last_save = (0, 0.0)  # the numbers in it, and its seconds

    @property
    def dim(self) -> int:
        """The length of a position."""
        return self.model.target.density.dim

    @property
    def comparison_seconds(self) -> float:
        """The time that ``log_density`` may take, which may be the likelihood's first call in its process."""
        return LONGEST_FIRST_CALL

    def link(self) -> None:
        """Finish compiling in this process."""
        self.model.link()
        density = CarriedDensity(self.model, self.reports[0].sizes)
        density.warm_up()
        self._runs_python = density.interruptible

    def log_density(self) -> float | None:
        """Return the log density, without the filters, at a fixed point, by which processes are compared."""
        static = self.model.target.density
        if static.noisy:
            return None
        example = self.model.target.outputs.example
        return log_density_near(example, static.discrete, lambda position: float(static.at(position).target()))

    def assign(self, task: Begin | TakeIn | DrawStates) -> None:
        """Take the task for the next run."""
        self._task = task

    def run(self, worker: Worker, end: float) -> Any:
        """Do the task. All workers of a team return the same."""
        task = self._task
        with np.errstate(all="ignore"):
            if isinstance(task, TakeIn):
                return self._take_in(task, worker, end)
            if isinstance(task, Begin):
                return self._begin(task, worker)
            return self._draw_states(task, worker)

    def _begin(self, task: Begin, worker: Worker) -> bool:
        self._chains = {number: OnlineChain(self.reports[number]) for number in self.chains_by_team[worker.team]}
        if self.checkpoint and task.generation:
            states = self.checkpoint.part(task.generation, worker.team, worker.group.rank)
            for chain, state in zip(self._chains.values(), states, strict=True):
                chain.restore(state, worker.group)
        return True

    def _draw_states(self, task: DrawStates, worker: Worker) -> dict[int, list[np.ndarray]]:
        return {
            number: chain.last_states(np.random.default_rng([task.seed, number, worker.group.rank]), worker.group)
            for number, chain in self._chains.items()
        }

    def _evaluator(self, worker: Worker, seconds: float) -> Evaluator:
        target = self.model.target
        log = ReplayLog(worker.group)
        evaluator = Evaluator(worker, 0, log, Tally(target, target.density, log, Counts()), self._runs_python, seconds)
        evaluator.begin(Allowance(seconds=seconds, end=seconds, draws=self.options.draws, room=math.inf))
        return evaluator

    def _take_in(self, task: TakeIn, worker: Worker, end: float) -> TeamAnswer:
        self.model = self.model.with_news(task.news)
        if task.revision.other_data:
            self.link()
        else:
            self.model.link()
        self.model.target.density.write_on(worker.position)
        clock = current_clock()
        group = worker.group
        # A virtual clock is not shared with the caller, if that is another process.
        own_seconds = task.seconds if clock.virtual else end - clock.glance()
        seconds = float(group.min(own_seconds)[0])
        together = self._evaluator(worker, seconds)
        alone = self._evaluator(replace(worker, group=Group()), seconds)
        (memory,) = group.min(self.memory)
        room = memory * group.size / (_BYTES_A_NUMBER * _COPIES_IN_MEMORY * len(self._chains))
        for number, chain in self._chains.items():
            stream = [self.seeds[number], task.number]
            tools = UpdateTools(
                together=together,
                alone=alone,
                rng=np.random.default_rng([*stream, 1 + group.rank]),
                shared_rng=np.random.default_rng(stream),
                options=self.options,
                seconds=max(task.seconds, 0.0) / len(self._chains),
                room=room,
                saves=self.checkpoint is not None,
            )
            chain.attend(self.model, tools, task.revision)

        if self.checkpoint and not all(chain.is_settled for chain in self._chains.values()):
            self._work_in_turn(together, _BEFORE_SIZING_UP * seconds)
        saving = float(group.max(self._seconds_to_save())[0])
        self._work_in_turn(together, seconds - min(saving, _MOST_SAVING * seconds))
        reports = {number: chain.report() for number, chain in self._chains.items()}
        # Any reason sorts after the empty one of a success.
        failure = max(group.gather(self._save(task.generation, worker)))
        return TeamAnswer(reports, failure)

    def _work_in_turn(self, together: Evaluator, until: float) -> None:
        """Give each chain an equal part of the time."""
        for done, chain in enumerate(self._chains.values()):
            now = together.now()
            chain.work(now + (until - now) / (len(self._chains) - done))

    @property
    def _numbers(self) -> int:
        return sum(chain.numbers for chain in self._chains.values())

    def _seconds_to_save(self) -> float:
        if self.checkpoint is None or current_clock().virtual:
            return 0.0
        numbers, seconds = self._last_save
        return _SAVING_MARGIN * seconds + seconds_to_save(max(self._numbers - numbers, 0))

    def _save(self, generation: str, worker: Worker) -> str:
        """Write this worker's part of any checkpoint, and return why that failed, or ""."""
        if self.checkpoint is None:
            return ""
        clock = current_clock()
        began = clock.glance()
        states = [chain.state() for chain in self._chains.values()]
        failure = self.checkpoint.save_part(generation, worker.team, worker.group.rank, states)
        self._last_save = (self._numbers, clock.glance() - began)
        return failure
