"""The one SMC loop: weight, resample, move.

Tempering and SMC² are two sequences of targets, a move count and a budget are two paces, and one
process and many are two groups. Every worker of a group runs this same code on its own particles.
"""

from pymc_anytime.smc.mover import Mover
from pymc_anytime.smc.setting import Setting
from pymc_anytime.trust.doubts import FEWEST_ANCESTORS


class Sampler:
    """Takes one population from its current target to the posterior."""

    def __init__(self, setting: Setting, mover: Mover) -> None:
        self._setting, self._mover = setting, mover

    def run(self) -> None:
        """Run Algorithm 2 of the paper, which is Algorithm 1 with a count of moves, and Algorithm 3 on many workers."""
        population, sequence, pace, _, _, _ = self._setting
        while not sequence.finished and not pace.keeper.stopping:
            self.weight(pace.hurried(population.size, sequence.owed))
            self.resample_and_move()

    def weight(self, hurried: bool) -> None:
        """Go to the next target, or to the last if ``hurried``, and open its stage in the ledger."""
        population, sequence, pace, ledger, rng, _ = self._setting
        reached = sequence.progress
        log_mean, ess = population.weigh(sequence.advance(population, pace, hurried, rng))
        ledger.add_weights(log_mean, ess, population.size)
        ledger.open_stage(sequence.statistics(), ess, population.size, population.group.size)
        # A jump that keeps half as many effective particles as a usual stage does no harm.
        if hurried and ess < max(min(pace.options.threshold, 1 / 2) / 2 * population.size, FEWEST_ANCESTORS):
            ledger.hurried_from = reached
        pace.keeper.report(beta=sequence.progress)

    def resample_and_move(self) -> None:
        """Resample K particles and an extra one, move them in turn, and drop the one that is active at the deadline."""
        population, sequence, pace, ledger, _, shared_rng = self._setting
        stage = self._mover.fit()
        plan = pace.plan(len(ledger.stages) - 1, sequence.outlook(), population.size, sequence.density)
        population.resample_for_moves(plan.size, pace.shares(), self._mover.spare, pace.options, shared_rng)
        self._mover.move(stage, plan)
