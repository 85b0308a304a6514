"""Plans one chain's passes from what its evaluations cost: how long each is, and where it starts."""

import math
from dataclasses import dataclass

from pymc_anytime.chain.known_regions import KnownRegions
from pymc_anytime.engines.contract import Engine
from pymc_anytime.passes.allowance import NextPass, next_pass, only_early_answers
from pymc_anytime.passes.options import Options

_PRIOR_PASS_SHARE = 0.25  # of a short run with a warm start, for a pass from the prior to find modes that it lacks
_AMPLE_TIME_FACTOR = 1.8  # times the shortest pass; tempering from the prior then seldom has to hurry


@dataclass(frozen=True)
class PassPlan:
    """How long the next pass is, whether it is the last, and whether it starts from the prior."""

    seconds: float
    last: bool
    from_prior: bool


class PassPlanner:
    """Plans one chain's passes in turn.

    ``depth`` is how far, in nats, the median log-likelihood of the prior's draws lies below their highest.
    """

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
        return remaining > _AMPLE_TIME_FACTOR * engine.shortest_pass(self.depth)

    def next(self, engine: Engine, remaining: float, prior_is_normalised: bool) -> PassPlan:
        """Plan the next pass. A warm start is checked by a pass from the prior only if that is normalised."""
        planned = self.growing(engine, remaining)
        first = self.first
        starts_warm = first and engine.uses_reference and self._known.warm
        if starts_warm and prior_is_normalised and not planned.later:
            planned = NextPass(_PRIOR_PASS_SHARE * remaining, 1)
        self.go_on(planned.seconds)
        # A cumulative engine is offered the warm start or the modes in its first pass, and the prior in later ones.
        from_prior = not first if engine.cumulative else planned.from_prior(first)
        return PassPlan(planned.seconds, not planned.later, from_prior)
