"""One chain: a series of independent passes, each longer than the last, so that it has an answer from early on.

The passes check one another. A warm pass tempers from an anchor, which cannot lead to a mode that it lacks, so a short
pass from the prior comes before it, and adds what it finds.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.smc.answer import Answer, Assignment
from pymc_anytime.smc.compilation import Program
from pymc_anytime.smc.one_pass import Pass
from pymc_anytime.smc.options import Options
from pymc_anytime.smc.pacing import ladder
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.pacing.timed import TimedPace
from pymc_anytime.smc.pacing.timekeeper import Timekeeper
from pymc_anytime.smc.probing import time_of_one
from pymc_anytime.smc.saver import Shelf
from pymc_anytime.smc.source import Source
from pymc_anytime.storage.checkpoint import ANSWER
from pymc_anytime.surrogate.anchors import fit_draws, with_fresh_draws
from pymc_anytime.trust import agreement
from pymc_anytime.trust.doubts import MOST_NAMED
from pymc_anytime.trust.evidence import evidence
from pymc_anytime.trust.ledger import Ledger
from pymc_anytime.workers.timeouts import key_of
from pymc_anytime.workers.worker import Worker

# However little a saved pass has left to do, it gets this share of a whole one's time.
_LEAST_TO_DO = 0.05
# The share of a warm pass's time that goes to the pass from the prior.
_FRESH = 0.25
# The share of a chain's time for finding out what an evaluation costs.
_TIMING = 0.002


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What all chains of a call share."""

    program: Program
    options: Options
    filters: list[int]
    memory: float  # the bytes that a worker may plan on
    draws: int  # as many as the result has time and room for
    budget: float | None  # the seconds within which the run will count as finished


class Chain:
    """``answer`` is the best that it has so far, and ``rungs`` are the seconds of the early passes still to come."""

    def __init__(self, terms: Terms, given: Assignment, worker: Worker, shelf: Shelf) -> None:
        self._terms, self._given, self._worker, self._shelf = terms, given, worker, shelf
        self._program, self._density = terms.program, terms.program.density
        self.keeper = Timekeeper(worker, shelf.chain, given.tape, self._density.interruptible)
        self.answer, self._saved, self.over = given.answer, given.saved, False
        self.rungs: list[float] = []
        # Counts run on from pass to pass.
        self._counts = Ledger(evaluations=0)
        if given.saved or given.answer:
            self._counts = Ledger(**given.saved["ledger"]) if given.saved else replace(given.answer.ledger)  # type: ignore[union-attr]
        self._passes = [*given.answer.ledger.other_passes] if given.answer else []
        if given.answer and not given.same_pass:
            self._passes.append(self._summary(given.answer))
        self._cut: list[np.ndarray] = []
        if given.answer and given.answer.final:
            # The next save takes the place of the finished state.
            self._store(given.answer, ANSWER)

    @property
    def to_do(self) -> float:
        """How much of its time the chain still needs."""
        return max(1 - self._saved["done"], _LEAST_TO_DO) if self._saved and self._saved.get("last", True) else 1.0

    def plan(self, seconds: float) -> None:
        """Choose the early passes, for a chain that has so many seconds."""
        options, given, keeper, saved = self._terms.options, self._given, self.keeper, self._saved
        usual = options.unconstrained and given.start is None
        if not (usual or options.tolerance) or (saved and saved.get("last", True)):
            return
        (seconds,), done = keeper.tape.least(seconds), self._counts.seconds
        rungs = [rung for rung in ladder.early_passes(seconds, bool(options.tolerance)) if rung > 2 * done]
        if rungs:
            rng = np.random.default_rng([given.seed, keeper.group.rank])
            draw = self._source(given.anchor).positions(given.seed, keeper.group.rank, rng)
            keeper.total, keeper.end = seconds, rungs[-1]
            cost = time_of_one(self._program.whole_density(self._terms.filters), draw, keeper, _TIMING * seconds)
            self._count()
            shortest = ladder.shortest_useful(cost, keeper.group.size, self._density.dim)
            self.rungs = [rung for rung in rungs if rung >= shortest]
        if saved:
            self.rungs.insert(0, done * max(1 - saved["done"], _LEAST_TO_DO))

    def _source(self, anchor: Mixture | None, trail: list[np.ndarray] | None = None) -> Source:
        return Source(self._program.target, None if anchor else self._given.start, anchor, trail or [])

    def advance(self, seconds: float, moving: float) -> None:
        """Make the next pass. The last takes all the ``seconds`` that the chain has, or those for ``moving``."""
        clock, last = self.keeper.clock, not self.rungs
        end = clock.glance() + (seconds if last else min(self.rungs.pop(0), seconds / 2))
        saved, self._saved, anchor, trail = self._saved, None, self._given.anchor, None
        if saved:
            anchor = saved["sequence"].get("anchor") and Mixture.from_plain(saved["sequence"]["anchor"])
        elif anchor and self._program.target.has_prior:
            fresh, trail = self._run(self._source(None), _FRESH * (end - clock.glance()), _FRESH * moving, None, False)
            moving *= 1 - _FRESH
            if fresh.draws is not None:
                anchor = with_fresh_draws(anchor, fresh.draws[:, : self._density.dim])
        if not self.keeper.cancelled:
            self._run(self._source(anchor, trail), end - clock.glance(), moving, saved, last)
        self.over = last or self.keeper.cancelled or self.keeper.tape.exhausted

    def _run(
        self, source: Source, seconds: float, moving: float, saved: dict[str, Any] | None, last: bool
    ) -> tuple[Answer, list[np.ndarray]]:
        terms, keeper = self._terms, self.keeper
        keeper.restart()
        if terms.options.budget is None:
            pace = Pace(terms.options, keeper, terms.memory, terms.draws)
        else:
            pace = TimedPace(terms.options, keeper, terms.memory, terms.draws, (seconds, moving))
        ledger = (
            Ledger(**saved["ledger"] | {"save_failure": ""})
            if saved
            else Ledger(seconds=keeper.total if pace.timed else 0.0)
        )
        ledger.evaluations = self._counts.evaluations
        ledger.seconds += keeper.total if saved and last and pace.timed else 0.0
        one = Pass(self._program, source, pace, ledger, self._shelf, self._given.seed)
        latest = one.run(terms.filters, saved, last)
        keeper.now()
        self._count()
        if source.anchor and self._passes:
            # The tails of an anchor say nothing of the prior.
            ledger.invalid_draws, ledger.prior_draws = self._counts.invalid_draws, self._counts.prior_draws
        self._counts.invalid_draws, self._counts.prior_draws = ledger.invalid_draws, ledger.prior_draws
        self._publish(self._better(latest), last)
        return latest, one.trail

    def _count(self) -> None:
        """Collect what the workers have evaluated, abandoned and cut off since the last time."""
        keeper, density, counts = self.keeper, self._density, self._counts
        counts.evaluations += float(keeper.tape.sum(np.array([density.evaluations]))[0])
        cut = getattr(density, "cut", [])
        if keeper.group.count(len(cut) + len(keeper.slow)):
            for positions, slow in keeper.group.gather((list(cut), keeper.slow)):
                self._cut += positions
                counts.timeouts += len(positions)
                counts.slow = sorted(counts.slow + slow, reverse=True)[:MOST_NAMED]
        density.evaluations, cut[:], keeper.slow = 0, [], []

    def _summary(self, answer: Answer) -> dict[str, Any]:
        assert answer.draws is not None
        alone = replace(answer.ledger, other_passes=[])
        return agreement.summary(alone, answer.draws[:, : self._density.dim], self._given.start is None)

    def _better(self, latest: Answer) -> Answer:
        """Return the answer that stands after a pass: the latest, unless that had less time or was cut short."""
        earlier = self.answer if self.answer and self.answer.draws is not None else None
        if latest.draws is None:
            return earlier or latest
        self._passes.append(new := self._summary(latest))
        best, own = latest, new
        if earlier and earlier.draws is not None and not latest.ledger.modes_in_doubt:
            old = self._summary(earlier)
            hampered = latest.interrupted or self._counts.slow or latest.ledger.seconds < earlier.ledger.seconds
            ranks = [
                (s["sound"], len(draws), -s["evidence"][1]) for s, draws in ((old, earlier.draws), (new, latest.draws))
            ]
            if hampered and ranks[0] > ranks[1]:
                best, own = earlier, old
        # The error of an interrupted pass is not yet known well enough to judge by.
        others = [other for other in self._passes if other != own and not (other is new and latest.interrupted)]
        conflict = agreement.conflict(own, others) if own["sound"] else ""
        return replace(best, ledger=replace(best.ledger, other_passes=others, conflict=conflict))

    def _publish(self, best: Answer, last: bool) -> None:
        keeper, counts = self.keeper, self._counts
        ledger = replace(best.ledger, evaluations=counts.evaluations, timeouts=counts.timeouts, slow=counts.slow)
        if self._cut and best.draws is not None:
            fit = fit_draws(positions := best.draws[:, : self._density.dim])
            ledger.near_timeouts = agreement.count_near(
                fit.log_density(positions), fit.log_density(np.array(self._cut))
            )
        final, keys = last and not keeper.cancelled, [key_of(position) for position in self._cut]
        self.answer = replace(best, ledger=ledger, final=final, tape=keeper.tape.contents(), cut=keys)
        self._shelf.passes += not keeper.cancelled
        if best.draws is not None:
            keeper.report_evidence(*evidence(ledger, self._given.start is None))
            if not (keeper.cancelled or best.interrupted):
                self._store(self.answer, "" if final else ANSWER)
        keeper.report(done=float(final))
        self._worker.offer(self._shelf.chain, self.answer)

    def _store(self, answer: Answer, part: str) -> None:
        if self._shelf.checkpoint and answer.draws is not None:
            group, filters = self.keeper.group, [[chosen, 0] for chosen in self._terms.filters]
            state = answer.state(self._program.target.outputs)
            state |= {"budget": self._terms.budget, "sequence": {"filters": filters}}
            failure = self._shelf.save(part, state, np.array_split(answer.draws, group.size)[group.rank], group)
            answer.ledger.save_failure = failure or answer.ledger.save_failure
