"""An archive's proposals and islands as plain data, for a checkpoint. Surrogates are fitted again after it."""

from typing import Any

import numpy as np

from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.surrogate.explorer import Explorer
from pymc_anytime.surrogate.island import Island
from pymc_anytime.surrogate.proposal import Proposal
from pymc_anytime.surrogate.surface import Record


def to_plain(explorer: Explorer) -> dict[str, Any]:
    """Return all but the archive's rows."""
    return {
        "rounds": explorer.archive.rounds.tolist(),
        "proposals": [proposal.plain() for proposal in explorer.archive.proposals],
        "islands": [[island.mixture.plain(), island.beta, island.record] for island in explorer.islands],
    }


def from_plain(plain: dict[str, Any], rows: np.ndarray, explorer: Explorer) -> None:
    """Fill an empty explorer and its archive."""
    explorer.archive.proposals += [Proposal.from_plain(proposal) for proposal in plain["proposals"]]
    explorer.archive.add(rows, np.array(plain["rounds"], dtype=np.int64))
    explorer.islands = [
        Island(Mixture.from_plain(fit), beta, Record(*map(tuple, record))) for fit, beta, record in plain["islands"]
    ]
