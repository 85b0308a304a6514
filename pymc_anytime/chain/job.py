"""What each worker does in a run: the passes of its chains, in turn."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_anytime.chain.answer import Assignment, RunSettings
from pymc_anytime.chain.loop import Chain
from pymc_anytime.core.clock import current_clock
from pymc_anytime.workers.worker import Worker

_LEAST_SHARE = 0.1  # of an equal part of the time left, for a resumed chain that has had far more than the others


def _seconds_for(left: float, chain: Chain, chains: list[Chain]) -> float:
    """Return a chain's part of the seconds that are ``left``, so that all ``chains`` get about equal time."""
    if chain not in chains:
        return 0.0
    mean_used = sum(other.used for other in chains) / len(chains)
    equal = left / len(chains)
    return min(max(equal + mean_used - chain.used, _LEAST_SHARE * equal), left)


@dataclass(kw_only=True)
class ChainsJob:
    """Runs the chains that are ``assigned`` to each team. Their answers go to the caller as they come."""

    settings: RunSettings
    assigned: list[list[Assignment]]
    spent: float  # seconds of the budget that earlier calls used

    @property
    def dim(self) -> int:
        """The length of a position."""
        return self.settings.program.density.dim

    @property
    def uses_jax(self) -> bool:
        """Whether its workers need JAX's devices."""
        return self.settings.program.uses_jax

    @property
    def comparison_seconds(self) -> float:
        """The time that ``log_density`` may take."""
        return self.settings.program.comparison_seconds

    def link(self) -> None:
        """Finish compiling in this process."""
        self.settings.program.link()
        self.settings.program.warm_up(0.0 if self.settings.options.timeout else math.inf)

    def log_density(self) -> float | None:
        """Return the log density at a fixed point, by which processes are compared."""
        return self.settings.program.log_density()

    def run(self, worker: Worker, end: float) -> None:
        """Run this team's chains. The one that has had the least time makes the next pass."""
        density = self.settings.program.density
        density.write_on(worker.position)
        density.evaluations = 0
        try:
            with np.errstate(all="ignore"):
                self._run_chains(worker, end)
        finally:
            density.close()

    def _run_chains(self, worker: Worker, end: float) -> None:
        clock = current_clock()
        began = clock.glance()

        def spent() -> float:
            return self.spent + clock.glance() - began

        chains = [Chain(self.settings, given, worker, spent, end - began) for given in self.assigned[worker.team]]
        budget = self.settings.options.budget
        for_moves = max(budget.total - self.spent, 0) if budget and budget.scope == "moves" else math.inf
        seconds_for_moves = {chain: _seconds_for(for_moves, chain, chains) for chain in chains}
        while pending := [chain for chain in chains if not chain.over]:
            chain = pending[worker.group.broadcast(int(np.argmin([each.used for each in pending])))]
            left = end - clock.glance()
            # The result has as many draws as its shortest chain, and time is kept back for no more than that.
            draws = min(each.forecast_draws(_seconds_for(left, each, pending)) for each in chains)
            left -= self.settings.result.further_seconds(draws)
            chain.advance(_seconds_for(left, chain, pending), seconds_for_moves[chain], draws)
            if chain.evaluator.cancelled:
                return
