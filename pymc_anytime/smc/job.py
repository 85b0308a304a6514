"""What each worker does in an SMC run: the passes of its chains, the shortest first."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.smc.answer import Assignment
from pymc_anytime.smc.chain import Chain, Terms
from pymc_anytime.smc.saver import Shelf
from pymc_anytime.storage.checkpoint import Checkpoint
from pymc_anytime.workers.worker import Worker


@dataclass(kw_only=True)
class SMCJob:
    """Runs the chains that are ``assigned`` to each team. Their answers go to the overseer as they come."""

    terms: Terms
    assigned: list[dict[int, Assignment]]
    checkpoint: Checkpoint | None
    spent: float  # seconds of the budget that earlier calls used

    @property
    def dim(self) -> int:
        """The length of a position."""
        return self.terms.program.density.dim

    @property
    def uses_jax(self) -> bool:
        """Whether its workers need JAX's devices."""
        return self.terms.program.uses_jax

    def link(self) -> None:
        """Finish compiling in this process."""
        self.terms.program.link()
        self.terms.program.warm_up(0.0 if self.terms.options.timeout else math.inf)

    def run(self, worker: Worker, end: float) -> None:
        """Run this team's chains, sharing the time by how much of each is still to do."""
        density = self.terms.program.density
        density.write_on(worker.slate[1:])
        density.evaluations = 0
        try:
            with np.errstate(all="ignore"):
                self._run_chains(worker, end)
        finally:
            density.close()

    def _run_chains(self, worker: Worker, end: float) -> None:
        clock, budget = current_clock(), self.terms.options.budget
        began, chains = clock.glance(), []
        for number, given in self.assigned[worker.team].items():
            shelf = Shelf(
                self.checkpoint, number, given.lives, given.passes, lambda: self.spent + clock.glance() - began
            )
            chains.append(Chain(self.terms, given, worker, shelf))
        moving = max(budget.total - self.spent, 0) if budget and budget.scope == "moves" else math.inf
        whole = sum(chain.to_do for chain in chains)
        for chain in chains:
            chain.plan((end - began) * chain.to_do / whole)
        while pending := [chain for chain in chains if not chain.over]:
            chain = min(pending, key=lambda chain: chain.rungs[0] if chain.rungs else math.inf)
            share = chain.to_do / sum(other.to_do for other in pending)
            chain.advance((end - clock.glance()) * share, moving * chain.to_do / whole)
            if chain.keeper.cancelled:
                return
