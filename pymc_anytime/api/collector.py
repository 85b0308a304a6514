"""The caller's side of an SMC run: it keeps each chain's latest answer, and ends the run when they are good enough."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_anytime.chain.answer import Answer
from pymc_anytime.results.progress import Display
from pymc_anytime.workers.worker import ENOUGH, StopFlag


class Collector:
    """An overseer. ``suffice(answers)`` says whether the run may end, once all ``chains`` have one."""

    def __init__(
        self, answers: dict[int, Answer], chains: int, suffice: Callable[[Sequence[Answer]], bool], stop: StopFlag
    ) -> None:
        self.answers, self._chains, self._suffice, self._stop = dict(answers), chains, suffice, stop
        self.display: Display | None = None
        # The evaluations at which a worker had to be killed: the seconds of each, and then its position.
        self.hung: list[list[float]] = []
        self.satisfied = self._all_suffice()

    def _all_suffice(self) -> bool:
        return len(self.answers) == self._chains and self._suffice([self.answers[key] for key in sorted(self.answers)])

    def begin(self) -> float:
        """Start the clock, and return the time at which work must end."""
        assert self.display is not None
        return self.display.begin()

    def report(self, chain: int, status: dict[str, float]) -> None:
        """Show a chain's progress."""
        assert self.display is not None
        self.display.report(chain, status)

    def offer(self, chain: int, content: Answer) -> None:
        """Take a chain's answer."""
        if not self.satisfied:
            self.answers[chain] = content
            self.satisfied = not self._stop.signal and self._all_suffice()
            if self.satisfied:
                self._stop.cell.value = ENOUGH

    def lose(self, position: np.ndarray, seconds: float) -> None:
        """Take note of a group that was killed. Its chains keep the answers that they had."""
        self.hung.append([seconds, *position.tolist()])
