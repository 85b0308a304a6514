"""The PyMC models of the black boxes. Each calls ``spend()`` at every evaluation, which can charge a clock."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

import pymc_anytime as pma
from benchmarks.models.scientific import LynxHare, Published, populations


class Populations(Op):
    """The Lotka-Volterra equations, solved by SciPy."""

    def __init__(self, times, spend):
        self.times = times
        self.spend = spend

    def make_node(self, rates, start):
        return Apply(self, [rates, start], [pt.dmatrix()])

    def perform(self, node, inputs, outputs):
        self.spend()
        outputs[0][0] = populations(*inputs, self.times)


def _lynx_hare(spend, times, first, later):
    theta = pm.TruncatedNormal("theta", np.array(LynxHare.rate_means), np.array(LynxHare.rate_sds), lower=0)
    start = pm.LogNormal("z_init", np.log(10), 1, shape=2)
    sigma = pm.LogNormal("sigma", -1, 1, shape=2)
    states = Populations(times, spend)(theta, start)
    positive = pt.switch(states > LynxHare.least_population, states, LynxHare.least_population)
    pm.LogNormal("y_init", pt.log(start), sigma, observed=first)
    pm.LogNormal("y", pt.log(positive), sigma, observed=later)


def charged_black_box(function, variable, spend):
    """Add a function of one variable to the model in context, as its log-likelihood."""

    def log_likelihood(x):
        spend()
        return function(x)

    pma.BlackBox("fit", log_likelihood, variable)


def define_black_box(problem, data, spend):
    """Add a problem's variables to the model in context."""
    if isinstance(problem, LynxHare):
        _lynx_hare(spend, **data)
        return
    if isinstance(problem, Published):
        family = pm.Uniform if problem.variable == "u" else pm.Normal
        variable = family(problem.variable, *np.array(problem.prior_arguments, dtype=float).T)
    else:
        variable = pm.Uniform("x", problem.lower, problem.upper)
    charged_black_box(problem.log_likelihood(**data), variable, spend)
