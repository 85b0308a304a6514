"""Shares the chains of a run among its workers. A team is the workers that share each population of its chains."""

import numpy as np

from pymc_anytime.api.request import Placement
from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.passes.options import Options


def form_teams(chains: list[int], options: Options, placement: Placement) -> tuple[list[list[int]], list[int]]:
    """Return the chains of each team, and its number of workers."""
    if not chains:
        return [], []
    ranks = placement.ranks
    replay = placement.replay
    if ranks:
        if replay and set(replay.recording.workers) != {ranks.size}:
            raise ValueError(f"The result to replay needs {replay.recording.workers[0]} ranks, not {ranks.size}.")
        chains_by_team = [chains]
        sizes = [ranks.size]
    elif replay and max(replay.recording.workers) > 1:
        chains_by_team = [[chain] for chain in chains]
        sizes = replay.recording.workers
    else:
        cores = placement.resources.cores
        chains_by_team = [chains[team::cores] for team in range(min(cores, len(chains)))]
        sizes = split_evenly(cores, np.ones(len(chains_by_team))).tolist()
        if replay or not options.wants_evidence:
            # The recorded run had one worker for each chain, and Markov chains have no population to share.
            sizes = [1] * len(chains_by_team)
        elif isinstance(options.partition, tuple) and len(chains) < options.chains:
            # Chains that a checkpoint holds as finished leave cores free, for which the partition has no shares.
            sizes = [min(size, len(options.partition)) for size in sizes]
    options.check_teams(sizes)
    return chains_by_team, sizes
