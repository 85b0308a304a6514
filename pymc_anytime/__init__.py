"""Anytime Monte Carlo for PyMC: samplers that take a time in place of a number of draws."""

from pymc_anytime.core.budget import Budget
from pymc_anytime.core.checks import SamplingWarning
from pymc_anytime.mcmc.api import sample
from pymc_anytime.mcmc.chains import AnytimeChains
from pymc_anytime.mcmc.step import AnytimeStep
from pymc_anytime.moves.pseudo_marginal import PseudoMarginal
from pymc_anytime.moves.pseudo_marginal import register_step as _register_step
from pymc_anytime.results.plots import plot_profile, plot_stages, plot_states
from pymc_anytime.results.states import forecast, sample_states
from pymc_anytime.smc.api import install_hook as _install_hook
from pymc_anytime.smc.api import sample_smc
from pymc_anytime.statespace.process import SDE, MarkovProcess, lorenz96
from pymc_anytime.statespace.variable import StateSpace

__all__ = [
    "SDE",
    "AnytimeChains",
    "AnytimeStep",
    "Budget",
    "MarkovProcess",
    "PseudoMarginal",
    "SamplingWarning",
    "StateSpace",
    "forecast",
    "lorenz96",
    "plot_profile",
    "plot_stages",
    "plot_states",
    "sample",
    "sample_smc",
    "sample_states",
]

_install_hook()
_register_step()
