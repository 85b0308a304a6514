"""The warnings about a likelihood name the variables at fault, and no others."""

import math

import numpy as np
import pymc as pm
import pytest
from support import fit

import pymc_anytime as pma
from pymc_anytime.diagnostics.probes import coordinates_that_differ


def only_warning(model, beginning, **options):
    with pytest.warns(pma.SamplingWarning) as caught:
        fit(model, ticks=30_000, chains=1, **options)
    (message,) = [str(each.message) for each in caught if str(each.message).startswith(beginning)]
    assert message.endswith("More time will not help.")
    return message


def model_that_is_nan_where(is_undefined):
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        level = pm.Normal("level")
        slope = pm.Normal("slope", dims="site")
        pma.BlackBox("box", lambda level, slope: math.nan if is_undefined(level, slope) else 0.0, level, slope)
    return model


@pytest.mark.parametrize(
    ("is_undefined", "named"),
    [
        (lambda level, slope: slope[1] < -1, "slope[south]"),
        (lambda level, slope: abs(level) > 1.5, "level"),
        (lambda level, slope: level < -0.9 or slope[0] > 1.1, "level and slope[north]"),
    ],
)
def test_the_variables_that_make_the_density_nan(is_undefined, named):
    message = only_warning(model_that_is_nan_where(is_undefined), "The log density was NaN")
    assert f"Those draws stand out in {named}." in message


def test_a_draw_is_shown_where_no_variable_alone_makes_the_density_nan():
    model = model_that_is_nan_where(lambda level, slope: level * slope[0] < 0)
    message = only_warning(model, "The log density was NaN")
    assert "One of them has level = " in message


def test_ties_do_not_make_two_samples_differ():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 200, 3))
    first[:, 0] = 1.0
    second[:, 0] = 1.0
    second[:, 2] += 1
    assert coordinates_that_differ(first, second) == [2]


@pytest.mark.parametrize("cores", [1, 2])
def test_the_variable_that_piles_up_at_a_bound(cores):
    """All three reach far out on their transformed scales. Two come as near to 1, and the likelihood reads one."""
    with pm.Model() as model:
        pm.HalfNormal("population", 1e7)
        pm.Beta("harmless", 1, 0.04)
        share = pm.Beta("share", 1, 0.04)
        pma.BlackBox("box", lambda share: 0.0 if share < 1 else -math.inf, share)
    message = only_warning(model, "The posterior piles up", cores=cores)
    assert message.startswith("The posterior piles up at a bound of share: ")
