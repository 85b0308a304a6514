"""What a chain has to show, and what it goes on from."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pymc_anytime.model.outputs import Outputs
from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.trust.ledger import Ledger


@dataclass
class Answer:
    """The end of a pass. It has no ``draws`` (see ``model.outputs``) if it stopped too far from the posterior."""

    ledger: Ledger
    draws: np.ndarray | None = None
    interrupted: bool = False
    final: bool = False  # whether the chain has used its budget
    # What a replay needs: the chain's tape so far, and the keys of the evaluations that timed out.
    tape: np.ndarray = field(default_factory=lambda: np.empty(0))
    cut: list[int] = field(default_factory=list)

    def state(self, outputs: Outputs) -> dict[str, Any]:
        """Return what a checkpoint holds besides the draws."""
        sizes = {name: slot.stop - slot.start for name, slot in outputs.layout.slots.items()}
        replay = {"tape": self.tape.tolist(), "cut": self.cut}
        return {"finished": self.final, "done": 1.0, "ledger": asdict(self.ledger), "outputs": sizes} | replay


@dataclass(kw_only=True)
class Assignment:
    """One chain of a call. ``saved`` is the state of a pass that an earlier call left unfinished."""

    seed: int
    start: np.ndarray | None = None
    anchor: Mixture | None = None
    tape: np.ndarray | None = None  # to replay
    answer: Answer | None = None
    saved: dict[str, Any] | None = None
    same_pass: bool = False  # whether that pass also gave the answer
    lives: int = 0
    passes: int = 0
