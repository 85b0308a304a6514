"""Keeps each chain's latest answer while the workers run, and ends the run when they are good enough."""

from typing import Any

import numpy as np

from pymc_anytime.api.assessment import Assessment
from pymc_anytime.api.callback import Callback
from pymc_anytime.chain.answer import Answer
from pymc_anytime.results.progress import Display
from pymc_anytime.workers.worker import ENOUGH, StopFlag


class Collector:
    """Receives the workers' progress and answers. It begins with the ``answers`` that a checkpoint holds."""

    display: Display

    def __init__(
        self, answers: dict[int, Answer], assessment: Assessment, stop: StopFlag, callback: Callback | None
    ) -> None:
        self._assessment = assessment
        self._stop = stop
        self._callback = callback
        self.answers = dict(answers)
        # The evaluations at which a worker had to be killed: the seconds of each, and then its position.
        self.hung: list[list[float]] = []
        self.satisfied = assessment.suffice(self.answers)

    def begin(self) -> float:
        """Start the clock, and return the time at which work must end."""
        return self.display.begin()

    def report(self, chain: int, status: dict[str, float]) -> None:
        """Show a chain's progress."""
        self.display.report(chain, status)

    def offer(self, chain: int, content: Any) -> None:
        """Take a chain's answer, or its latest moves for the user's callback."""
        if not isinstance(content, Answer):
            assert self._callback is not None
            self._callback.show(*content)
        elif not self.satisfied:
            self.answers[chain] = content
            # Once a chain has used its time, judging the answers would only make the run late.
            if not (self._stop.signal or content.final) and self._assessment.suffice(self.answers):
                self.satisfied = True
                self._stop.cell.value = ENOUGH

    def lose(self, position: np.ndarray, seconds: float) -> None:
        """Record that workers were killed after hanging at a ``position``. Their chains keep their answers."""
        self.hung.append([seconds, *position.tolist()])
