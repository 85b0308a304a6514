"""Shares the chains of a run among its workers."""

import numpy as np

from pymc_anytime.api.request import Placement
from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.passes.options import Options


def form_teams(chains: list[int], options: Options, placement: Placement) -> tuple[list[list[int]], list[int]]:
    """Return the chains of each team, and its number of workers."""
    cores, ranks, replay = placement.resources.cores, placement.ranks, placement.replay
    if not chains:
        return [], []
    if ranks:
        assigned, teams = [chains], [ranks.size]
        if replay and set(replay.recording.workers) != {ranks.size}:
            raise ValueError(f"The result to replay needs {replay.recording.workers[0]} ranks, not {ranks.size}.")
    elif replay and max(replay.recording.workers) > 1:
        assigned, teams = [[chain] for chain in chains], replay.recording.workers
    else:
        assigned = [chains[team::cores] for team in range(min(cores, len(chains)))]
        teams = split_evenly(cores, np.ones(len(assigned))).tolist()
        if replay or not options.wants_evidence:
            # Markov chains have no population to share.
            teams = [1] * len(assigned)
        elif isinstance(options.partition, tuple) and len(chains) < options.chains:
            teams = [min(team, len(options.partition)) for team in teams]
    options.check_teams(teams)
    return assigned, teams
