"""An archive's proposals and islands as plain data, for a checkpoint. Surrogates are fitted again after it."""

from typing import Any

import numpy as np

from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.surrogate.explorer import Explorer
from pymc_anytime.surrogate.island import Island
from pymc_anytime.surrogate.surface import Record


def _plain(mixture: Mixture) -> list[Any]:
    lower = np.tril_indices(mixture.means.shape[1])
    return [mixture.weights.tolist(), mixture.means.tolist(), mixture.roots[:, *lower].tolist(), mixture.degrees]


def _mixture(weights: Any, means: Any, entries: Any, degrees: float) -> Mixture:
    count, dim = np.shape(means)
    roots = np.zeros((count, dim, dim))
    roots[:, *np.tril_indices(dim)] = entries
    return Mixture(np.array(weights), np.array(means), roots, degrees)


def to_plain(explorer: Explorer) -> dict[str, Any]:
    """Return all but the archive's rows."""
    return {
        "rounds": explorer.archive.rounds.tolist(),
        "proposals": [_plain(proposal) for proposal in explorer.archive.proposals],
        "islands": [[_plain(island.mixture), island.beta, island.record] for island in explorer.islands],
    }


def from_plain(plain: dict[str, Any], rows: np.ndarray, explorer: Explorer) -> None:
    """Fill an empty explorer and its archive."""
    explorer.archive.proposals += [_mixture(*proposal) for proposal in plain["proposals"]]
    explorer.archive.add(rows, np.array(plain["rounds"], dtype=np.int64))
    explorer.islands = [
        Island(_mixture(*fit), beta, Record(*map(tuple, record))) for fit, beta, record in plain["islands"]
    ]
