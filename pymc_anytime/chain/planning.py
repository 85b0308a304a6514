"""Plans one chain's passes from what its evaluations cost: how long each is, where it starts, and its engine."""

import math
from dataclasses import dataclass

from pymc_anytime.chain.knowledge import Knowledge
from pymc_anytime.model.density import Density
from pymc_anytime.passes import budget
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.options import Options

# A warm start cannot lead to a mode that it lacks, so even the shortest run gives this share to the prior.
_FROM_THE_PRIOR = 0.25
# This multiple of the shortest pass is ample.
_AMPLE = 1.8


@dataclass(frozen=True)
class Plan:
    """One pass."""

    seconds: float
    last: bool
    from_prior: bool


class Planner:
    """``engine`` names that of the next pass."""

    def __init__(self, options: Options, density: Density, evaluator: Evaluator, knowledge: Knowledge) -> None:
        self._options, self._density, self._evaluator, self._knowledge = options, density, evaluator, knowledge
        # Otherwise the user has asked for the paper's algorithm, which is one pass.
        self.several = bool(options.unconstrained or options.tolerance)
        self.engine, self._previous, self._first = "smc", 0.0, True
        self._depth = 0.0

    def go_on(self, previous: float, first: bool) -> None:
        """Continue a chain whose last pass had these seconds."""
        self._previous, self._first = previous, first

    def choose_engine(self, seconds: float, depth: float) -> None:
        """Choose the first engine, for a chain that has these ``seconds`` and a prior of this ``depth``."""
        self._depth = depth
        evaluator, free = self._evaluator, self._options.unconstrained and self._knowledge.builds
        suits = free and budget.suits_importance(self._density, evaluator.cost, evaluator.group.size, seconds)
        self.engine = "importance" if suits else "smc"

    def review_engine(self, kept: int, effective: float, remaining: float) -> None:
        """Let SMC go on from what importance sampling has found, if that yields too little or holds too much."""
        evaluations = self._growing(remaining).seconds / max(self._evaluator.cost, budget.INSTANT)
        if budget.outgrows_importance(self._density, kept, effective, evaluations):
            self.engine = "smc"

    @property
    def _shortest(self) -> float:
        return budget.shortest_pass(self._density.dim, self._evaluator.cost, self._depth, self.engine)

    def _growing(self, remaining: float) -> budget.NextPass:
        if not self.several or remaining == math.inf:
            return budget.NextPass(remaining, 0)
        planned = budget.next_pass(remaining, self._previous, self._shortest, self.engine == "importance")
        builds = self.engine == "annealing" or self._knowledge.leads or self._options.tolerance
        return planned if builds else budget.only_early_answers(planned, remaining)

    @property
    def starts_cold(self) -> bool:
        """Whether the next pass is the first of SMC, and could start from a fit but has none."""
        knowledge = self._knowledge
        return self.several and self._first and knowledge.builds and self.engine == "smc" and not knowledge.warm

    def single(self, remaining: float) -> bool:
        """Whether there is time for only one pass."""
        return not self._growing(remaining).later

    def affords_the_prior(self, remaining: float) -> bool:
        """Whether there is ample time for tempering from the prior."""
        return remaining > _AMPLE * self._shortest

    def next(self, remaining: float, prior_serves: bool) -> Plan:
        """Plan the next pass. A pass from the prior ``serves`` a warm start only if the prior is normalised."""
        planned, first = self._growing(remaining), self._first
        if first and self._knowledge.warm and prior_serves and not planned.later:
            planned = budget.NextPass(_FROM_THE_PRIOR * remaining, 1)
        self._previous, self._first = planned.seconds, False
        # Importance sampling keeps its evaluations, so it takes up the warm start first, and then the prior.
        from_prior = not first if self.engine == "importance" else planned.from_prior(first)
        return Plan(planned.seconds, not planned.later, from_prior)
