"""What a release stored must keep opening. The stored files are never made again."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from processes import drifting_answer, drifting_data, drifting_model
from support import (
    Y,
    assert_evidence,
    assert_moments,
    assert_normal_model,
    assert_same,
    build_normal_model,
    fit,
    normal_model,
)

import pymc_anytime as pma

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def checkpoint(tmp_path):
    """Chain 0 has finished, and chain 1 has not."""
    return shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")


def test_a_stored_checkpoint_resumes(checkpoint):
    idata = fit(normal_model(), ticks=20_000, draws=200, checkpoint=checkpoint)
    assert_normal_model(idata)
    np.testing.assert_array_equal(idata.posterior["mu"][0], az.from_netcdf(STORED / "result.nc").posterior["mu"][0])
    assert_same(idata, fit(normal_model(), draws=200, checkpoint=checkpoint))


def test_a_stored_result_opens():
    idata = az.from_netcdf(STORED / "result.nc")
    assert_normal_model(idata)
    assert idata.sample_stats.attrs["anytime_format"] == 1
    assert len(pma.plot_stages(idata)) == 4
    assert pma.plot_profile(idata).get_xlabel() == "time (s)"


def assert_drifting_model(idata):
    mean, sd, evidence = drifting_answer(drifting_data())
    assert_moments(idata.posterior["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence, 0.2)


@pytest.mark.parametrize("method", ["bootstrap", "twisted"])
def test_an_unfinished_state_space_checkpoint_resumes(method, tmp_path, caplog):
    folder = shutil.copytree(STORED / f"state_space_unfinished_{method}", tmp_path / "checkpoint")
    assert_drifting_model(fit(drifting_model(method=method), ticks=1_000_000, draws=200, chains=1, checkpoint=folder))
    assert "could not be checked" in caplog.text


def test_a_finished_state_space_checkpoint_gives_its_result(tmp_path):
    folder = shutil.copytree(STORED / "state_space_finished", tmp_path / "checkpoint")
    idata, stored = (
        fit(drifting_model(), draws=200, checkpoint=folder),
        az.from_netcdf(STORED / "state_space_result.nc"),
    )
    np.testing.assert_array_equal(idata.posterior["shift"], stored.posterior["shift"])
    assert_drifting_model(idata)


def test_a_stored_checkpoint_of_other_data_is_refused(checkpoint):
    with pytest.raises(ValueError, match="model or"):
        fit(build_normal_model(Y + 1), ticks=20_000, draws=200, checkpoint=checkpoint)
