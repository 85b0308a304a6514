"""The first run of each test is on the real clock. What is asserted does not depend on its speed."""

import pymc as pm
import pytest
from processes import drifting_model
from support import QUIET, Y, assert_same, build_normal_model, fit, mixed_model, normal_model

import pymc_anytime as pma

pytestmark = pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (normal_model, {"chains": 3, "cores": 2}),
        (normal_model, {"chains": 1, "cores": 2, "partition": "auto", "extra": "resume", "shuffle": True}),
        (mixed_model, {"cores": 1}),
        (normal_model, {"kernel": pm.Metropolis, "cores": 1}),
        (drifting_model, {"cores": 1}),
        # A number of particles rules out the Kalman filter, so the pilot chooses among the others.
        (lambda: drifting_model(n_particles=64), {"cores": 1}),
        (lambda: drifting_model(method="bootstrap"), {"chains": 1, "cores": 2, "extra": "resume"}),
    ],
)
def test_a_timed_run_is_repeated_bit_for_bit(model, options, tmp_path):
    first = pma.sample_smc(200, anytime_budget=0.6, model=model(), **QUIET, **options)
    first.to_netcdf(tmp_path / "first.nc")
    kernel = options.get("kernel")
    assert_same(first, pma.sample_smc(replay=first, kernel=kernel, model=model(), **QUIET))
    # On another clock, which stands for any load.
    assert_same(first, fit(model(), ticks=10**5, replay=tmp_path / "first.nc", kernel=kernel))


def test_refusals(tmp_path):
    first = fit(normal_model(), ticks=20_000)
    (tmp_path / "text.nc").write_text("no result")
    for options, message in [
        ({"model": build_normal_model(Y + 1)}, "another model, other data"),
        ({"kernel": pm.smc.MH}, "used kernel adaptive"),
        ({"replay": first.posterior}, '"replay" group'),
        ({"replay": tmp_path / "text.nc"}, "cannot be read"),
        ({"checkpoint": tmp_path / "checkpoint"}, "drop checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**{"model": normal_model(), "replay": first} | options)
