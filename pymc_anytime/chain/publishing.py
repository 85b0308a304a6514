"""Turns each pass into an answer, or keeps the one that stands."""

import math
from dataclasses import replace

import numpy as np

from pymc_anytime.chain.answer import Answer
from pymc_anytime.diagnostics.record import ChainRecord, PassRecord
from pymc_anytime.fitted.reference import Footprint
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.passes.contract import Sample
from pymc_anytime.passes.evaluator import Evaluator

# Outputs are timed on batches of these sizes, while one takes less than this many seconds plus this share of the time.
_TIMED, _TIMING_SECONDS, _TIMING_SHARE = (1, 1, 1, 10, 10, 200), 0.002, 0.005
# A batch that took up to this multiple of that may only have been paused, so it is timed again.
_PAUSED = 10
# The share of a pass that may go to the outputs of its draws: if they may be the result, and otherwise.
_FOR_THE_RESULT, _FOR_AN_EARLY_ANSWER = 0.3, 0.1
# A pass with fewer draws than this cannot be judged.
_FEWEST_DRAWS = 20
# A pass has found more mass than an earlier one if its log evidence is higher by this many standard errors.
_CHANCE = 3
# This many draws are kept with their densities, by which to recognise the model.
_WITNESSES = 3


class Publisher:
    """Holds a chain's best ``answer``, and its ``footprint``, if that is known."""

    def __init__(self, outputs: Outputs, answer: Answer, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._outputs, self._evaluator, self._rng, self.answer = outputs, evaluator, rng, answer
        self.footprint: Footprint | None = None
        self._cost: float | None = None  # the seconds for one draw's outputs on this worker

    def _time(self, seconds: float) -> float:
        """The quickest measurement counts: a first call is slow, and a busy host may pause any of them."""
        outputs, clock, times = self._outputs, self._evaluator.clock, {0: 0.0}
        for size in _TIMED:
            largest = max(times)
            besides_the_call = times[largest] - outputs.function.vectorised * times.get(1, 0)
            allowed = (_TIMING_SECONDS + _TIMING_SHARE * seconds) * (_PAUSED if size == largest else 1)
            if besides_the_call * size / max(largest, 1) < allowed:
                began = clock.now()
                outputs.draws(np.tile(outputs.example, (size, 1)), np.random.default_rng(0))
                times[size] = min(clock.now() - began, times.get(size, math.inf))
        return min(times[size] / size for size in times if size)

    def affordable(self, draws: int, seconds: float, may_be_the_result: bool) -> tuple[int, float]:
        """Return how many of the ``draws`` a pass of these ``seconds`` can have, and the time for their outputs."""
        if seconds == math.inf:
            return draws, 0.0
        self._cost = self._time(seconds) if self._cost is None else self._cost
        cost = -self._evaluator.log.least(-self._cost)[0] / self._evaluator.group.size
        share = _FOR_THE_RESULT if may_be_the_result else _FOR_AN_EARLY_ANSWER
        draws = int(min(draws, max(share * seconds / cost, _FEWEST_DRAWS))) if cost else draws
        return draws, min(draws * cost, share * seconds)

    def _draws(self, positions: np.ndarray) -> np.ndarray:
        group, clock = self._evaluator.group, self._evaluator.clock
        began, own = clock.glance(), np.array_split(positions, group.size)[group.rank]
        draws = self._outputs.draws(own, self._rng)
        self._cost = (clock.glance() - began) / len(own) if len(own) else self._cost
        return np.concatenate(group.gather(draws))

    def _stands(self, new: PassRecord, size: int, hampered: bool) -> bool:
        """Whether the answer stands against a later pass. That must have been at a disadvantage, and done worse."""
        if self.answer.draws is None:
            return False
        old = self.answer.record.passes[self.answer.record.best]
        rise = (new.log_evidence - old.log_evidence) / max(math.hypot(new.error, old.error), 1e-12)
        if old.engine == "importance" and old.sound and new.engine == "smc" and rise < -_CHANCE:
            # Importance sampling does not overstate the evidence, so the particles have lost some mass.
            return True
        # A later importance sample holds the earlier one. If it looks worse, it has found what that one lacked.
        if not (new.engine == old.engine == "importance" and self.footprint):
            hampered = hampered or new.seconds < old.seconds or (new.from_prior and not old.from_prior)
        hampered, found_more = hampered or new.engine != old.engine, rise > _CHANCE
        ranks = [
            (each.sound, each.complete, n, -each.error) for each, n in ((old, len(self.answer.draws)), (new, size))
        ]
        better = ranks[0] > ranks[1]
        return hampered and better and not (found_more and new.from_prior and not self._evaluator.stopping)

    def consider(self, sample: Sample, new: PassRecord, footprint: Footprint | None, interrupted: bool) -> None:
        """Take a pass as the answer, unless the earlier one stands."""
        record, dim = self.answer.record, self._outputs.dim
        if self._stands(new, len(sample.rows), interrupted or bool(self._evaluator.tally.counts.slow)):
            # The error of an interrupted pass is not yet known well enough to judge by.
            self.answer = replace(self.answer, record=replace(record, passes=record.passes + [new] * (not interrupted)))
            return
        own = {"summary": sample.summary, "best": len(record.passes), "witnesses": sample.rows[:_WITNESSES].tolist()}
        record = ChainRecord(**vars(record) | own | {"passes": [*record.passes, new]})
        self.answer, self.footprint = Answer(record, self._draws(sample.rows[:, :dim]), interrupted), footprint
