"""Results whose dates have a time zone are saved in UTC, with the zone's name."""

import pickle
from datetime import timedelta, timezone

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import QUIET, fit

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.results.time_zones import saving_time_zones

# The clocks went back within these hours, so two of them show 02:00.
HOURS = pd.date_range("2026-10-25", periods=8, freq="h", tz="Europe/Oslo")
PAST = HOURS[:5]
FUTURE = HOURS[5:]
Y = np.array([0.3, 1.0, 0.8, 1.1, 0.5])


def recovered(coordinate):
    """Return the dates of a saved coordinate, as the manual does."""
    return coordinate.to_index().tz_localize("UTC").tz_convert(coordinate.attrs["time_zone"])


def assert_dates(coordinate, expected):
    dates = recovered(coordinate)
    assert dates.tolist() == expected.tolist()
    assert dates.tz_localize(None).tolist() == expected.tz_localize(None).tolist()


def saved_and_read(result, folder, read):
    # ArviZ keeps the files that it has read open, so each gets a new name.
    path = folder / f"{len(list(folder.iterdir()))}.nc"
    result.to_netcdf(path)
    return read(path)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        noise = pm.Uniform("noise", 0.5, 2)
        process = pma.MarkovProcess(0.0, lambda x, t: pm.Normal.dist(x, 0.3), lambda x, t: pm.Normal.dist(x, noise))
        pma.StateSpace("y", process, observed=pd.Series(Y, PAST), time_unit="1h")
    return model


def test_the_result_of_a_state_space_is_saved(model, tmp_path):
    idata = fit(model, ticks=20_000, draws=200, chains=1)
    stored = saved_and_read(idata, tmp_path, az.from_netcdf)
    assert_dates(stored["observed_data"]["y_time"], PAST)
    np.testing.assert_array_equal(stored["observed_data"]["y"], Y)
    np.testing.assert_array_equal(stored["posterior"]["noise"], idata["posterior"]["noise"])
    assert stored.attrs["anytime_format"] == idata.attrs["anytime_format"]
    assert idata["observed_data"].indexes["y_time"].tolist() == PAST.tolist()

    pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True, progressbar=False)
    extended = saved_and_read(idata, tmp_path, az.from_netcdf)
    assert_dates(extended["posterior_predictive"]["y_time"], PAST)


@pytest.mark.parametrize(
    ("function", "options", "times"),
    [(pma.sample_states, {}, PAST), (pma.filter_states, {}, PAST), (pma.forecast, {"times": 3}, FUTURE)],
)
def test_states_are_saved_and_still_plotted_in_their_zone(model, function, options, times, tmp_path):
    posterior = xr.Dataset({"noise": (("chain", "draw"), np.ones((1, 4)))})
    states = function(posterior, model=model, n_particles=20, random_seed=1, **options)
    stored = saved_and_read(states, tmp_path, xr.load_dataset)
    assert_dates(stored["y_time"], times)
    assert_dates(stored["y_observed_time"], PAST)
    for name in states.data_vars:
        np.testing.assert_array_equal(stored[name], states[name])
    assert states.indexes["y_time"].tolist() == times.tolist()
    median = pma.plot_states(stored)[0].lines[-1]
    np.testing.assert_array_equal(median.get_xdata(), times.tz_localize(None))


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_a_result_with_final_states_is_saved_after_a_selection(tmp_path):
    with pm.Model(coords={"hour": PAST}), using_clock(VirtualClock(tick=1e-4)):
        pm.Normal("level", dims="hour")
        idata = pma.sample(anytime_budget=1, chains=1, cores=1, random_seed=1, **QUIET)
    stored = saved_and_read(idata.isel(draw=[0, 1]), tmp_path, az.from_netcdf)
    assert_dates(stored["posterior"]["hour"], PAST)
    assert_dates(stored["final_states"]["hour"], PAST)


@pytest.mark.parametrize("zone", ["UTC", "America/Sao_Paulo", "dateutil/Europe/Oslo", timezone(timedelta(hours=-3.5))])
def test_every_kind_of_zone_is_recovered_also_after_pickling_and_selecting(zone, tmp_path):
    dates = HOURS.tz_convert(zone)
    dataset = saving_time_zones(xr.Dataset({"x": ("time", np.arange(len(dates)))}, {"time": dates}))
    changed = pickle.loads(pickle.dumps(dataset)).isel(time=slice(1, None))
    assert_dates(saved_and_read(changed, tmp_path, xr.load_dataset)["time"], dates[1:])


def test_a_dataset_without_zones_stays_plain():
    assert type(saving_time_zones(xr.Dataset(coords={"time": HOURS.tz_localize(None)}))) is xr.Dataset
