"""A checkpoint knows its model by what that computes."""

import numpy as np
import pymc as pm
import pytest
from support import Y, assert_same, black_box_model, build_normal_model, fit, normal_model, stop_after


def with_op(centre):
    return black_box_model(lambda x: -((x - centre) ** 2))


def with_logp(scale):
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("x"), logp=lambda y, x: -abs(y - x) * scale, observed=1.0)
    return model


def with_simulator(epsilon):
    with pm.Model() as model:
        pm.Simulator("y", lambda rng, x, size: rng.normal(x, 1, size), pm.Normal("x"), epsilon=epsilon, observed=[2.0])
    return model


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("build", [with_op, with_logp, with_simulator])
def test_a_change_that_the_graph_does_not_show_is_refused(build, finished, tmp_path):
    options = {"moves": 3, "chains": 1, "draws": 500, "checkpoint": tmp_path}
    if finished:
        fit(build(1.0), **options)
    else:
        with stop_after(2):
            fit(build(1.0), **options)
    with pytest.raises(ValueError, match="differs in: model or data"):
        fit(build(1.1), **options)
    assert fit(build(1.0), **options).posterior.sizes["draw"] == 500


def test_rounding_and_the_form_of_the_graph_do_not_matter(tmp_path):
    first = fit(normal_model(), checkpoint=tmp_path)
    assert_same(first, fit(build_normal_model(np.nextafter(Y, 9)), checkpoint=tmp_path))
    with pm.Model(coords=normal_model().coords) as model:
        mu = pm.Normal("mu", 0, tau=1 / 9, dims="side")
        pm.Deterministic("gap", -mu[1] + mu[0])
        pm.Normal("y", mu + 0, 1, observed=pm.Data("data", Y, dims=("trial", "side")), dims=("trial", "side"))
    assert_same(first, fit(model, checkpoint=tmp_path))
