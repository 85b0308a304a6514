"""Anytime Monte Carlo for PyMC: samplers that take a time in place of a number of draws."""

from pymc_anytime.core.budget import Budget
from pymc_anytime.core.checks import SamplingWarning
from pymc_anytime.mcmc.api import sample
from pymc_anytime.mcmc.chains import AnytimeChains
from pymc_anytime.mcmc.step import AnytimeStep
from pymc_anytime.smc.api import install_hook as _install_hook
from pymc_anytime.smc.api import sample_smc

__all__ = ["AnytimeChains", "AnytimeStep", "Budget", "SamplingWarning", "sample", "sample_smc"]

_install_hook()
