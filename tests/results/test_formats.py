"""What a release stored must keep opening. The stored files are never made again."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from support import assert_normal_model, assert_same, fit, normal_model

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
