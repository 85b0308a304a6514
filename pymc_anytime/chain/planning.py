"""Plans one chain's passes from what its evaluations cost: how long each is, and where it starts."""

import math
from dataclasses import dataclass

from pymc_anytime.chain.known_regions import KnownRegions
from pymc_anytime.engines.contract import Engine
from pymc_anytime.passes.allowance import NextPass, next_pass, only_early_answers
from pymc_anytime.passes.options import Options

_FROM_THE_PRIOR = 0.25  # of even the shortest run, since a warm start cannot lead to a mode that it lacks
_AMPLE = 1.8  # times the shortest pass; tempering from the prior then seldom has to hurry


@dataclass(frozen=True)
class PassPlan:
    """One pass."""

    seconds: float
    last: bool
    from_prior: bool


class PassPlanner:
    """``depth`` is how far, in nats, the prior's draws lie below the best of them."""

    def __init__(self, options: Options, known: KnownRegions) -> None:
        self._options = options
        self._known = known
        self._previous = 0.0  # the seconds of the last pass
        self.first = True  # whether the next pass is the first
        self.depth = 0.0

    def go_on(self, previous: float) -> None:
        """Continue a chain whose last pass had these seconds."""
        self._previous = previous
        self.first = False

    def start_over(self) -> None:
        """Begin again with a short pass."""
        self._previous = 0.0
        self.first = True

    def growing(self, engine: Engine, remaining: float) -> NextPass:
        """Return the next of the passes that would fill the ``remaining`` seconds."""
        if not self._options.several_passes or remaining == math.inf:
            return NextPass(remaining, 0)
        planned = next_pass(remaining, self._previous, engine.shortest_pass(self.depth), engine.growth)
        passes_build_up = not engine.uses_reference or self._known.beats_the_prior
        return planned if passes_build_up or self._options.ends_early else only_early_answers(planned, remaining)

    def affords_the_prior(self, engine: Engine, remaining: float) -> bool:
        """Return whether there is ample time for tempering from the prior."""
        return remaining > _AMPLE * engine.shortest_pass(self.depth)

    def next(self, engine: Engine, remaining: float, prior_serves: bool) -> PassPlan:
        """Plan the next pass. A pass from the prior ``serves`` a warm start only if the prior is normalised."""
        planned = self.growing(engine, remaining)
        first = self.first
        if first and self._known.warm and prior_serves and not planned.later:
            planned = NextPass(_FROM_THE_PRIOR * remaining, 1)
        self.go_on(planned.seconds)
        # An engine that keeps its evaluations takes up any warm start first, and from then on the prior.
        from_prior = not first if engine.cumulative else planned.from_prior(first)
        return PassPlan(planned.seconds, not planned.later, from_prior)
