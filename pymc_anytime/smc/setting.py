"""What the steps of one chain share on one worker."""

from typing import NamedTuple

import numpy as np

from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.targets.tempering import Tempering
from pymc_anytime.trust.ledger import Ledger


class Setting(NamedTuple):
    """A chain in progress. ``rng`` is this worker's own, and ``shared_rng`` gives the same draws on all."""

    population: Population
    sequence: Tempering
    pace: Pace
    ledger: Ledger
    rng: np.random.Generator
    shared_rng: np.random.Generator
