"""The work between a chain's passes: a first survey of the cost, the probes, and the time for the search for modes."""

import math

import numpy as np

from pymc_anytime.chain.answer import RunSettings
from pymc_anytime.chain.known_regions import KnownRegions
from pymc_anytime.diagnostics.probes import Prober
from pymc_anytime.diagnostics.record import MOST_MISSING, ChainRecord, PassRecord
from pymc_anytime.fitted.regions import FittedDraws
from pymc_anytime.passes.budget import Allowance
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.sample import Sample

# The survey makes batches of these sizes on each worker. Each may have this share of the chain's time, or this
# share until an evaluation costs less than this multiple of what it did in the batch before.
_SURVEYED, _SURVEY, _SURVEY_AT_MOST, _AGREEING = (1, 4, 32, 256), 0.005, 0.06, 2
# The search may have this share of the chain's time, and this share of the time so far, but never more than the passes
# have had. Without a budget, it has the first share of the evaluations.
_SEARCH, _SEARCH_SO_FAR = 0.1, 0.1
# The second share is this while it still finds modes. So it is once the evidence has a smaller error than this, if the
# search has met several optima or made fewer than this many tries: a better mode then matters more than precision.
_GENEROUS, _PRECISE, _SOME_TRIES = 0.45, 0.08, 8
# Before a chain's first pass, it has the first share up to this many times, until it has found a mode.
_FIRST_TURNS = 3
# Unless a sound pass has been inspected, the last keeps these shares: for the probes, for those of twisted filters,
# and for the search, which has as much after any pass.
_FOR_PROBES, _FOR_FILTERS, _FOR_SEARCH = 0.01, 0.06, 0.03


class Inspector:
    """Holds the chain's ``probes``. Each method is given the ``end`` of the chain's time."""

    def __init__(
        self,
        settings: RunSettings,
        record: ChainRecord,
        evaluator: Evaluator,
        known: KnownRegions,
        rng: np.random.Generator,
    ) -> None:
        program, self._timed = settings.program, settings.options.budget is not None
        self._density, self._evaluator, self._known, self._rng = program.density, evaluator, known, rng
        self._prober = Prober(program.target, program.density, evaluator, rng, bool(settings.options.timeout))
        self._evaluates = program.evaluates
        self.probes, self._searched = record.probes, 0.0  # the seconds that the search has had
        self._inspected, self._due, self._repeated = any(each.sound for each in record.passes), True, False

    def _begin(self, seconds: float, end: float, last: bool = False) -> None:
        self._evaluator.begin(Allowance(seconds=seconds, end=end, draws=0, room=0, last=last))

    def survey(self, end: float) -> float:
        """Measure the cost of an evaluation at some draws, and return how far their median lies below the best."""
        evaluator, density, reference = self._evaluator, self._density, self._known.reference(from_prior=False)
        began, batches, costs = evaluator.now(), list[np.ndarray](), list[float]()
        self._begin(end - began, began + _SURVEY_AT_MOST * (end - began))
        for size in _SURVEYED:
            # A first call is slow, and a busy host may pause any batch. So one alone does not settle the cost.
            settled = len(costs) > 1 and costs[-1] < _AGREEING * costs[-2]
            seconds = (_SURVEY if settled else _SURVEY_AT_MOST) * (end - began)
            if costs and size * min(costs[-2:]) > seconds:
                break
            density.reseed(self._rng)
            rows, spell = evaluator.evaluate(density, reference.draw(size, self._rng), evaluator.now() + seconds)
            evaluator.learn(np.maximum(spell.moves, 1), spell.seconds, afresh=bool(spell.moves.any()))
            costs.append(evaluator.cost * evaluator.group.size)
            evaluator.tally.screen(rows, of_prior=reference.mixture is None)
            batches.append(density.parts(rows).bare[density.parts(rows).alive])
        parts = density.parts(np.concatenate(evaluator.group.gather(np.concatenate(batches))))
        self._known.offer([(parts.positions, parts.likelihood)])
        return float(np.ptp(np.quantile(values, [0.5, 1]))) if len(values := parts.likelihood) else 0.0

    def search_first(self, end: float, affords_the_prior: bool, single: bool) -> None:
        """Search before the first pass, which can then start from the modes if they fit well.

        Unless that pass is the ``single`` one, the search has more turns later, and one mode is enough for now.
        """
        evaluator, known = self._evaluator, self._known
        now = evaluator.now()
        self._begin(end - now, (now + end) / 2)
        share, just_one = _SEARCH * (end - now), not single
        for turn in range(1, 1 + (1 if affords_the_prior else _FIRST_TURNS)):
            known.search(now + turn * share, just_one=just_one)
            if known.regions:
                break
        known.try_modes()
        if just_one and not known.beats_the_prior and (began := evaluator.now()) < now + share / 2:
            # That mode fits poorly, and may be a minor one.
            count = len(known.regions)
            known.search(began + share / 2)
            if len(known.regions) > count:
                known.try_modes()
        self._searched += evaluator.now() - now

    def reserve(self, seconds: float, searches: bool) -> float:
        """Return the seconds that a last pass must leave for its inspection."""
        if seconds == math.inf or not self._evaluates:
            return 0.0
        if self._inspected:
            # The pass may yet move to a new mode, whose copies it then lacks.
            return _FOR_SEARCH * seconds * self._known.symmetric
        twisted = any(term.filter.steered for term in getattr(self._density, "terms", []))
        repeat = self._evaluator.cost * self._evaluator.group.size * (not self._density.noisy)
        return (
            max(_FOR_PROBES * seconds, repeat)
            + (_FOR_FILTERS * twisted + _FOR_SEARCH * (searches and self._known.can_search)) * seconds
        )

    def probe(self, sample: Sample, record: PassRecord, last: bool, end: float) -> None:
        """Probe the density at a pass's draws, unless it is the last and an earlier one has served."""
        evaluator = self._evaluator
        overflow, self._due = evaluator.tally.collect().overflow, not (last and self._inspected)
        if overflow and (record.sound or last):
            self._prober.refuse_overflow(sample, overflow)
        if self._due and not evaluator.cancelled:
            self._begin(evaluator.allowance.seconds, end, last)
            self.probes = self._prober.evaluated(sample, self.probes)
        self.probes, self._inspected = self._prober.counted(sample, self.probes), self._inspected or record.sound

    def search(self, allowance: Allowance, end: float, used: float, error: float) -> None:
        """Give the search its share, after a pass with an ``error`` of a chain that has ``used`` some seconds."""
        evaluator = self._evaluator
        if not (self._due or self._known.symmetric) or evaluator.cancelled:
            return
        began, (used,) = evaluator.now(), evaluator.log.least(used)
        self._begin(allowance.seconds, end if allowance.last else (began + end) / 2, allowance.last)
        if not self._timed:
            made = evaluator.tally.collect().evaluations
            self._known.search(math.inf, _SEARCH * made / evaluator.group.size)
            return
        progress = self._known.progress
        doubtful = progress.tries < _SOME_TRIES or progress.modes > 1
        so_far = _GENEROUS if progress.fruitful or (error < _PRECISE and doubtful) else _SEARCH_SO_FAR
        share = min(_SEARCH * (used + end - began) + so_far * used, used - self._searched)
        credit = max(_FOR_SEARCH * allowance.seconds, 0 if allowance.last else share - self._searched)
        self._known.search(min(began + credit, evaluator.allowance.end))
        self._searched += evaluator.now() - began

    def wants_another_pass(self, answer: FittedDraws | None) -> bool:
        """Whether a run with no limit of time should make one more pass, as its answer lacks a mode."""
        lacking = self._known.builds_on_fits and self._known.verdict(answer).missing > MOST_MISSING
        wanted = lacking and not (self._timed or self._repeated)
        self._repeated = self._repeated or wanted
        return wanted
