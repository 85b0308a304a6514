"""What the tests of JAX's filters share."""

import numpy as np

from pymc_anytime.statespace.filters.device.jax_filters import JaxBootstrapFilter


def filter_of(process, times, data, kind=JaxBootstrapFilter):
    return kind(process.loglik(times, data, method="bootstrap").owner.op.dynamics, "float64")


def thetas_for(jax_filter, count):
    return np.ones((count, jax_filter.dynamics.parameters))
