"""Dates across a change of the clocks: days and weeks follow the calendar, and hours are elapsed time."""

from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_anytime as pma
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.statespace.processes.series import read_times

# Its clocks went forward on 29 March 2026, and back on 25 October.
OSLO = "Europe/Oslo"


def dates(start, frequency, periods=6, zone=OSLO):
    return pd.date_range(start, periods=periods, freq=frequency, tz=zone)


@pytest.mark.parametrize("start", ["2026-03-27", "2026-10-23 09:30"])
@pytest.mark.parametrize(
    ("frequency", "unit", "step"),
    [
        ("D", "1D", 1),
        ("D", timedelta(days=1), 1),
        ("D", pd.offsets.Day(), 1),
        ("3D", "3 days", 1),
        ("7D", "D", 7),
        ("7D", "W", 1),
        ("W-FRI", "W-FRI", 1),
        ("D", "W", 1 / 7),
        ("24h", "24h", 1),
        ("12h", "12h", 1),
        ("12h", "1D", 1 / 2),
    ],
)
def test_steps_stay_equal_in_the_data_and_in_a_forecast(start, frequency, unit, step):
    every = dates(start, frequency, periods=8)
    assert read_times(every, None, unit).values.tolist() == pytest.approx(step * np.arange(8), abs=1e-14)
    before_the_change = read_times(every[:2], None, unit)
    assert before_the_change.followed_by(every[2:]).values.tolist() == pytest.approx(step * np.arange(8), abs=1e-14)
    if step == 1:
        assert before_the_change.followed_by(6).labels.tolist() == every.tolist()


def test_dates_that_keep_to_24_hours_or_have_a_unit_of_hours_count_elapsed_time():
    assert read_times(dates("2026-03-27", "24h"), None, "1D").values.tolist() == list(range(6))
    assert read_times(dates("2026-03-28", "D", 3), None, "1h").values.tolist() == [0, 24, 47]
    assert read_times(dates("2026-10-25", "h"), None, "1D").values.tolist() == pytest.approx(np.arange(6) / 24)


def test_a_midnight_that_the_clocks_skip_is_a_whole_day():
    every = pd.date_range("2018-11-02", periods=5).tz_localize("America/Sao_Paulo", nonexistent="shift_forward")
    assert read_times(every[2:], None, "D").values.tolist() == [0, 1, 2]
    for known in (2, 3):
        longer = read_times(every[:known], None, "D").followed_by(5 - known)
        assert longer.labels.tolist() == every.tolist()
        assert longer.values.tolist() == list(range(5))


@pytest.mark.parametrize(("start", "frequency"), [("2024-01-31", "ME"), ("2026-01-28 12:00", pd.DateOffset(months=1))])
def test_months_keep_their_time_of_day(start, frequency):
    every = dates(start, frequency, periods=12)
    for known in (3, 10):
        assert read_times(every[:known], None, None).followed_by(12 - known).labels.tolist() == every.tolist()


@pytest.mark.parametrize("column", [pl.Series, pa.array, pd.Series, xr.DataArray, list])
def test_a_column_of_dates_keeps_its_zone(column):
    every = dates("2026-03-27", "D")
    times = read_times(column(every), None, "D")
    assert times.values.tolist() == list(range(6))
    assert times.labels.tolist() == every.tolist()


def test_other_dates_are_read_in_the_zone_of_the_data():
    every = dates("2026-03-30", "D")
    times = read_times(every[:3], None, "D")
    assert times.knots("2026-03-27")[0] == -3
    for later in (every[3:].tz_convert("UTC"), every[3:].tz_localize(None)):
        assert times.followed_by(later).labels.tolist() == every.tolist()
    with pytest.raises(ValueError, match="has a time zone"):
        read_times(every[:3].tz_localize(None), None, "D").followed_by(every[3:])


def test_months_read_other_dates_in_the_zone_of_the_data():
    every = dates("2026-02-01", "MS")
    times = read_times(every, None, "MS")
    assert times.value_of(every.tz_convert("UTC"), "t").tolist() == list(range(6))
    assert times.value_of(pd.Timestamp("2026-02-15"), "t") == 0.5
    with pytest.raises(ValueError, match="has a time zone"):
        read_times(every.tz_localize(None), None, "MS").knots(every[0])


def test_a_forecast_from_late_in_a_month_stays_within_each_month():
    times = read_times(pd.to_datetime(["2026-01-01 00:00", "2026-01-31 06:00"]), None, "MS")
    assert times.followed_by(2).labels[2:].tolist() == [
        pd.Timestamp("2026-02-28 06:00"),
        pd.Timestamp("2026-03-31 06:00"),
    ]


def test_the_hours_of_a_long_day_share_it_evenly():
    times = read_times(dates("2026-10-24", "D"), None, "D")
    assert times.value_of(dates("2026-10-25", "h", 26), "t") == pytest.approx(1 + np.arange(26) / 25)
    rain = pma.covariate(np.arange(6.0), dates("2026-10-24", "D"))
    assert evaluate([rain(pd.Timestamp("2026-10-27", tz=OSLO))], {})[0] == 3


def test_a_model_makes_one_step_a_day_with_its_covariate_and_forecasts_at_midnight():
    every = dates("2026-10-23", "D", periods=7)
    push = pma.covariate(pd.Series(np.arange(7.0), every))
    y = pd.Series([0.3, 1.0, 2.8, 6.1, 9.5], every[:5])
    with pm.Model() as model:
        noise = pm.Uniform("noise", 0, 2, default_transform=None)
        process = pma.MarkovProcess(0.0, lambda x, t, dt: x + push(t), lambda x, t: pm.Normal.dist(x, noise), dt=1)
        pma.StateSpace("y", process, observed=y, time_unit="1D")
        future = pma.forecast(xr.Dataset({"noise": (("chain", "draw"), np.ones((1, 4)))}), 2)
    value = model.compile_logp([model["y"]])({"noise": 1.0})
    assert value == pytest.approx(stats.norm.logpdf(y, [0, 1, 3, 6, 10]).sum())
    assert future.indexes["y_time"].tolist() == every[5:].tolist()
    np.testing.assert_allclose(future["y_state"][0, 0], [15, 21])
    (axis,) = pma.plot_states(future)
    np.testing.assert_array_equal(axis.lines[-1].get_xdata(), every[5:].tz_localize(None))
