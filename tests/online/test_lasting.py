"""An online fit across processes: checkpoints, kills and workers that stay."""

import multiprocessing
import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from online.streams import Y, assert_right, assert_scores, build, exact, online, ticking

import pymc_anytime as pma
from pymc_anytime.online.update_job import UpdateJob
from pymc_anytime.storage import online_checkpoint

STORED = Path(__file__).parent / "format_1"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "lock"}


@pytest.fixture(scope="module")
def saved_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    with ticking(), online(folder) as fit:
        fit.update(2, model=build(Y[:30]))
        fit.update(0.5, model=build(Y[:31]))
    return folder


@pytest.fixture
def saved(saved_once, tmp_path):
    """A checkpoint after 31 observations, of which the last was an update."""
    return shutil.copytree(saved_once, tmp_path / "fit")


def assert_goes_on(folder, budget=0.15, **options):
    """The default budget is too short for a new population, which has to filter all the data."""
    with ticking(), online(folder, **options) as fit:
        result = fit.update(budget, model=build(Y[:32]))
    assert_right(result, exact(Y[:32]))
    assert_scores(result, exact(Y[:32]), first=30)
    return result


def test_the_next_process_goes_on_with_the_particles_and_the_scores(saved):
    with mock.patch("pymc_anytime.online.cohort.FirstDraws", None):
        result = assert_goes_on(saved)
    assert result["updates"]["observations"].to_numpy().tolist() == [30, 31, 32]
    assert len(contents(saved)) == 2


def test_data_that_were_revised_overnight_are_noticed(saved):
    y = np.r_[Y[:29], Y[29:33] + 1]
    with ticking(), online(saved) as fit:
        assert_right(fit.update(1, model=build(y)), exact(y))


def test_another_number_of_workers_makes_its_particles_anew(saved):
    assert_goes_on(saved, budget=1, cores=2)


@pytest.mark.parametrize("killed_at", range(4))
def test_a_kill_at_any_step_of_a_save_leaves_a_complete_update(saved, killed_at):
    """The steps are the flush of the part, of the journal and of the directory, and the removal of the old part."""
    moments = []

    def then(action):
        def copy_first(*arguments, **keywords):
            if len(moments) == killed_at:
                shutil.copytree(saved, saved.with_name("killed"))
            moments.append(action)
            return action(*arguments, **keywords)

        return copy_first

    unlink = Path.unlink
    removing = then(unlink)

    def unlink_or_remove(path, missing_ok=False):
        return unlink(path, missing_ok) if missing_ok or path.suffix != ".npz" else removing(path)

    flushing = mock.patch("os.fsync", then(os.fsync))
    with ticking(), online(saved) as fit, flushing, mock.patch.object(Path, "unlink", unlink_or_remove):
        fit.update(0.15, model=build(Y[:32]))
    if len(moments) <= killed_at:
        pytest.skip("This system does not flush directories.")
    result = assert_goes_on(saved.with_name("killed"))
    assert result["updates"].sizes["update"] == (3 if killed_at < 2 else 4)
    assert len(contents(saved.with_name("killed"))) == 2


def test_a_full_disk_warns_and_keeps_the_last_checkpoint(saved):
    before = contents(saved)
    with ticking(), online(saved) as fit:
        with mock.patch("os.fsync", side_effect=OSError("disk full")), pytest.warns(pma.SamplingWarning, match="full"):
            fit.update(0.15, model=build(Y[:32]))
        assert contents(saved) == before
        assert_right(fit.update(0.3, model=build(Y[:33])), exact(Y[:33]))


def test_what_cannot_be_used_is_refused_and_left_as_it_is(saved, tmp_path):
    before = contents(saved)
    with ticking(), online(saved) as fit:
        with pytest.raises(ValueError, match="in use"):
            online(saved)
        with pytest.raises(ValueError, match="the prior of 'level'"):
            fit.update(1, model=build(Y[:32], spread=5))
    with pytest.raises(ValueError, match="has 1 chains"):
        online(saved, chains=2)
    with mock.patch.object(online_checkpoint, "ONLINE_FORMAT", 0), pytest.raises(ValueError, match="Upgrade"):
        online(saved)
    with pytest.raises(ValueError, match="holds other files"):
        online(tmp_path)
    with pytest.raises(ValueError, match="holds other files"):
        pma.sample_smc(anytime_budget=1, checkpoint=saved, model=build(Y[:32]))
    assert contents(saved) == before


@pytest.mark.parametrize("pattern", ["online.npz", "part.*"])
def test_a_damaged_file_is_named(saved, pattern):
    (path,) = saved.glob(pattern)
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"is damaged: {path.name}"):
        assert_goes_on(saved)


@pytest.mark.parametrize(("method", "size"), [("exact", "auto"), ("bootstrap", 16)])
def test_a_stored_checkpoint_of_format_1_goes_on(method, size, tmp_path):
    folder = shutil.copytree(STORED / method, tmp_path / "fit")
    with ticking(method), online(folder, particles=400) as fit:
        result = fit.update(0.3, model=build(Y[:12], method=method, n_particles=size))
    assert_right(result, exact(Y[:12]), nats=0.2, sds=0.25)
    assert_scores(result, exact(Y[:12]), first=10, nats=0.2)


@pytest.mark.parametrize("chains", [1, 2])
def test_workers_stay_between_updates_and_share_the_population(chains):
    model = build(Y[:30], settable=True, method="bootstrap")
    others = set(multiprocessing.active_children())
    with ticking("bootstrap"), online(chains=chains, cores=2) as fit:
        fit.update(1.5, model=model)
        workers = set(multiprocessing.active_children()) - others
        for length in (31, 34):
            pm.set_data({"data": Y[:length]}, model=model)
            result = fit.update(0.5)
        assert len(workers) == 2
        assert all(worker.is_alive() for worker in workers)
        assert fit.forecast(2)["y"].shape == (chains, result["posterior"].sizes["draw"], 2)
    assert not any(worker.is_alive() for worker in workers)
    assert_right(result, exact(Y[:34]))
    assert_scores(result, exact(Y[:34]), first=30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_spawned_workers_follow_a_growing_series(saved):
    """On the real clock, the updates go on until they have caught up."""
    with online(saved, cores=2, mp_ctx="spawn") as fit:
        for length in (32, 33):
            results = (fit.update(1, model=build(Y[:length])) for _ in range(60))
            result = next(each for each in results if each["sample_stats"]["ess"] > 900 and not each.attrs["warnings"])
            assert_right(result, exact(Y[:length]))


def test_a_worker_that_dies_is_replaced():
    others = set(multiprocessing.active_children())
    with ticking(), online(cores=2) as fit:
        fit.update(2, model=build(Y[:30]))
        (set(multiprocessing.active_children()) - others).pop().kill()
        with pytest.warns(pma.SamplingWarning) as caught:
            result = fit.update(0.5, model=build(Y[:31]))
        assert "A worker ended" in str(caught[0].message)
        assert result["sample_stats"]["waiting"].item() == 1
        result = fit.update(1, model=build(Y[:32]))
    assert_right(result, exact(Y[:32]))
    assert_scores(result, exact(Y[:32]), first=30)


def test_ctrl_c_ends_the_loop_and_keeps_the_update(saved):
    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    interrupting = mock.patch("pymc_anytime.online.cohort.Cohort.move", interrupt)
    with ticking(), online(saved) as fit, interrupting, pytest.raises(KeyboardInterrupt):
        fit.update(1, model=build(Y[:32]))
    assert assert_goes_on(saved)["updates"].sizes["update"] == 4


def test_ctrl_c_during_a_forecast_is_not_swallowed(saved):
    run = UpdateJob.run

    def interrupted(*given):
        signal.raise_signal(signal.SIGINT)
        return run(*given)

    with ticking(), online(saved) as fit:
        fit.update(0.15, model=build(Y[:32]))
        with mock.patch.object(UpdateJob, "run", interrupted), pytest.raises(KeyboardInterrupt):
            fit.forecast(2)
