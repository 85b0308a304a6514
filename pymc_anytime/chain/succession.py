"""Chooses the engine for each pass of a chain, by one rule for all engines.

A chain takes the first engine that suits. An engine that no longer suits, or that keeps failing its checks in a way
that more passes will not cure, gives way to the next that suits. If there is none, it goes on.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pymc_anytime.diagnostics.record import PassRecord
from pymc_anytime.engines.contract import Engine, Situation


def keeps_failing(engine: Engine, passes: Sequence[PassRecord]) -> bool:
    """Return whether an engine's last two passes failed checks, the later in a way that time cannot cure."""
    if len(passes) < 2:
        return False
    failed_twice = all(each.engine == engine.name and not each.sound for each in passes[-2:])
    return failed_twice and passes[-1].dead_end


class Succession:
    """Holds one chain's engines. ``prepare(engine)`` measures what an engine needs to know before it is asked."""

    def __init__(self, engines: Sequence[Engine], prepare: Callable[[Engine], None]) -> None:
        self._engines = list(engines)
        self._prepare = prepare
        self.current = self._engines[0]

    def _first_that_suits(self, engines: Sequence[Engine], situation: Situation) -> Engine | None:
        for engine in engines:
            self._prepare(engine)
            if engine.suits(situation):
                return engine
        return None

    def begin(self, situation: Situation, resumed: str | None) -> None:
        """Choose the first engine. If a checkpoint is ``resumed``, the engine of that name goes on in any case.

        The caller has already refused a checkpoint whose engine is not among these.
        """
        engines = [engine for engine in self._engines if resumed in (None, engine.name)]
        self.current = self._first_that_suits(engines, situation) or engines[-1]

    def review(self, passes: Sequence[PassRecord], situation: Situation) -> bool:
        """Replace the current engine if these ``passes`` call for that, and return whether it was replaced."""
        later = self._engines[self._engines.index(self.current) + 1 :]
        if not later or (self.current.suits(situation) and not keeps_failing(self.current, passes)):
            return False
        successor = self._first_that_suits(later, replace(situation, taking_over=True))
        self.current = successor or self.current
        return successor is not None
