"""The workers of an online fit, as its caller sees them."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.api.request import Placement
from pymc_anytime.api.teams import form_teams
from pymc_anytime.core.clock import current_clock
from pymc_anytime.online.arrivals import Revision
from pymc_anytime.online.carried_model import CarriedModel
from pymc_anytime.online.chain_report import ChainReport
from pymc_anytime.online.journal import Journal, SavedParticles
from pymc_anytime.online.update_job import Begin, DrawStates, TakeIn, UpdateJob
from pymc_anytime.passes.options import Options
from pymc_anytime.storage.online_checkpoint import OnlineCheckpoint, new_generation
from pymc_anytime.workers.losses import Loss
from pymc_anytime.workers.persistent import PersistentWorkers
from pymc_anytime.workers.resources import memory_for_each
from pymc_anytime.workers.worker import StopFlag

_HUNG = "A worker was ended, since an evaluation had not returned by the end of the budget."


class Answers(NamedTuple):
    """What all teams have returned from an update."""

    reports: list[ChainReport | None]  # by chain; None if it has no population, or was lost
    particles: SavedParticles
    save_failure: str
    accidents: list[str]  # what has ended any workers
    signal: int


class OnlineWorkers:
    """Workers whose chains begin from a ``journal``, or from its saved particles if as many workers saved those."""

    def __init__(
        self,
        model: CarriedModel,
        journal: Journal,
        options: Options,
        placement: Placement,
        checkpoint: OnlineCheckpoint | None,
        uses_jax: bool,
    ) -> None:
        self._chains = options.chains
        self._model = model
        self._saves = checkpoint is not None
        self._stop = StopFlag(watch_termination=self._saves)
        chains_by_team, self._teams = form_teams(list(range(options.chains)), options, placement)
        job = UpdateJob(
            model=model,
            options=options,
            chains_by_team=chains_by_team,
            reports=journal.reports,
            seeds=journal.seeds,
            memory=memory_for_each(placement.ranks_on_host if placement.ranks else sum(self._teams)),
            checkpoint=checkpoint,
        )
        ranks = placement.ranks
        if ranks:
            ranks.in_turn(job.link)
        else:
            job.link()
        context = None if ranks or sum(self._teams) == 1 else placement.resources.context(uses_jax)
        threads = placement.resources.threads(sum(self._teams))
        self._workers = PersistentWorkers(job, self._teams, self._stop, context, threads)
        generation = journal.particles.generation if journal.particles.teams == self._teams else ""
        try:
            self._do(Begin(generation), placement)
        except BaseException:
            self.close()
            raise

    def _do(self, task: Any, placement: Placement) -> list[Any]:
        """Return each team's result of a task that has no deadline, or raise for a signal or what ended a team."""
        results = self._workers.run(task, math.inf, placement.ranks)
        for result in results:
            if isinstance(result, Loss):
                raise result.error
        self._stop.raise_if_signalled()
        return results

    def take_in(
        self, model: CarriedModel, number: int, revision: Revision, end: float, placement: Placement
    ) -> Answers:
        """Let all chains work on the model as it is now, until an ``end``. It is the update of this ``number``."""
        seconds = end - current_clock().glance()
        generation, seconds = placement.from_leader((new_generation() if self._saves else "", seconds))
        task = TakeIn(number, model.news_since(self._model), revision, seconds, generation)
        self._model = model
        results = self._workers.run(task, end, placement.ranks)

        reports: dict[int, ChainReport | None] = {}
        failure = ""
        accidents = []
        for result in results:
            if result is None or isinstance(result, Loss):
                accidents.append(_HUNG if result is None else str(result.error) or "A worker ran out of memory.")
            else:
                reports |= result.reports
                failure = failure or result.save_failure
        saved = SavedParticles(generation=generation, teams=[] if accidents or failure else self._teams)
        by_chain = [reports.get(chain) for chain in range(self._chains)]
        return Answers(by_chain, saved, failure, list(dict.fromkeys(accidents)), self._stop.signal)

    def last_states(self, seed: int, size: int, placement: Placement) -> list[np.ndarray]:
        """Return each series' last states at so many of the last draws, with the axes chain and draw."""
        by_chain = {chain: own for result in self._do(DrawStates(seed), placement) for chain, own in result.items()}
        by_series = zip(*(by_chain[chain] for chain in range(self._chains)), strict=True)
        return [np.stack([states[:size] for states in own]) for own in by_series]

    def close(self) -> None:
        """End any processes."""
        self._workers.close()
