"""The effective sample size of Markov chains, by batch means. It takes one look at each draw, in any dimension."""

import numpy as np

from pymc_anytime.core.group import Group

# Each chain is cut into this many batches.
_BATCHES = 4


def effective_sizes(draws: np.ndarray, chains: int, group: Group) -> tuple[float, float]:
    """Return the least over coordinates for all workers' chains together, and as if each had its own mean.

    The second is far larger where chains mix well, but in different modes. The ``draws`` are in turn from each chain.
    """
    length, dim = len(draws) // (chains * _BATCHES), draws.shape[1]
    if group.count(not length):
        return 0.0, 0.0
    batches = draws[len(draws) - length * chains * _BATCHES :].reshape(_BATCHES, length, chains, dim)
    means, count, size = batches.mean(axis=1), group.count(chains), group.count(length * chains * _BATCHES)
    centre = group.sum(means.mean(axis=0).sum(axis=0)) / count
    parts = batches.var(axis=1), (means - means.mean(axis=0)) ** 2, (means - centre) ** 2
    inner, within, between = group.sum(np.array([part.sum(axis=(0, 1)) for part in parts]))
    with np.errstate(all="ignore"):
        together, apart = (count * _BATCHES - 1) * (1 + inner / between), count * (_BATCHES - 1) * (1 + inner / within)
    return float(min(np.nan_to_num(together).min(), size)), float(min(np.nan_to_num(apart).min(), size))
