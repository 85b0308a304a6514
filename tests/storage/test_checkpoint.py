import errno
import json
import os
import shutil
import signal
import stat
import time

import numpy as np
import psutil
import pytest
from filelock import FileLock
from processes import drifting_answer, drifting_data, drifting_model
from support import (
    KILLED,
    Y,
    assert_evidence,
    assert_moments,
    assert_normal_model,
    assert_same,
    black_box_model,
    build_normal_model,
    die,
    fit,
    in_child,
    normal_model,
)

import pymc_anytime as pma
from pymc_anytime.chain import saving
from pymc_anytime.core.group import Group
from pymc_anytime.engines.smc.algorithm import SMCPass
from pymc_anytime.storage import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "lock"}


def kill_at_write(number, truncate):
    """Make this process die during the given write, with the file whole or cut short."""
    calls = []

    def flush_or_die(descriptor):
        calls.append(descriptor)
        if len(calls) == number:
            if truncate and stat.S_ISREG(os.fstat(descriptor).st_mode):
                os.ftruncate(descriptor, 50)
            die()

    os.fsync = flush_or_die
    saving._TIME_PER_SAVE = 0  # A spawned child lacks the fixture's patch.


@pytest.fixture(autouse=True)
def save_every_stage(monkeypatch):
    monkeypatch.setattr("pymc_anytime.chain.saving._TIME_PER_SAVE", 0)


@pytest.mark.parametrize(
    ("write", "truncate"), [(1, True), (2, True), (6, True), (9, False), (10, False), (20, True), (26, True)]
)
def test_a_run_killed_in_mid_write_resumes(write, truncate, tmp_path):
    fit(normal_model(), moves=1, draws=500)

    def killed():
        kill_at_write(write, truncate)
        fit(normal_model(), ticks=200_000, checkpoint=tmp_path)

    assert in_child(killed) == KILLED
    spent = max([json.loads(path.read_text())["content"]["spent"] for path in tmp_path.glob("chain-*.json")], default=0)
    idata = fit(normal_model(), ticks=200_000, checkpoint=tmp_path)
    assert_normal_model(idata)
    assert idata.attrs["sampling_time"] == pytest.approx(1 - spent, abs=0.03)


def test_smc_squared_resumes_on_another_number_of_workers(tmp_path):
    model = drifting_model(method="bootstrap")
    options = {"moves": 5, "chains": 1, "checkpoint": tmp_path}
    fit(model, moves=1, draws=500)
    assert in_child(lambda: (kill_at_write(9, True), fit(model, **options))) == KILLED
    idata = fit(model, cores=2, **options)
    mean, sd, evidence = drifting_answer(drifting_data())
    assert_moments(idata.posterior["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, fit(normal_model(), checkpoint=folder)


def test_a_finished_checkpoint_returns_its_result(finished):
    assert_same(finished[1], fit(normal_model(), checkpoint=finished[0], random_seed=None))


def test_the_format_is_arrays_and_plain_data(finished):
    for name in contents(finished[0]):
        path = finished[0] / name
        assert (
            np.load(path, allow_pickle=False).dtype == float if path.suffix == ".npy" else json.loads(path.read_text())
        )


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[-20] ^= 1
    path.write_bytes(content)


def from_the_future(folder):
    checkpoint._write(folder / "run.json", json.loads((folder / "run.json").read_text())["content"] | {"format": 99})


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (None, {"model": build_normal_model(Y + 1e-9)}, "differs in: model or data"),
        (None, {"draws": 7}, "differs in: draws"),
        (lambda folder: flip_a_byte(next(folder.glob("*.npy"))), {}, "fails its checksum"),
        (lambda folder: flip_a_byte(folder / "chain-1-answer.json"), {}, "damaged: chain-1-answer.json"),
        (lambda folder: next(folder.glob("*.npy")).unlink(), {}, "cannot be read"),
        (lambda folder: (folder / "run.json").write_bytes(b""), {}, "damaged: run.json"),
        (lambda folder: (folder / "run.json").unlink(), {}, "holds other files"),
        (from_the_future, {}, "format 99"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(damage, options, message, finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "copy")
    if damage:
        damage(folder)
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        fit(**{"model": normal_model(), "checkpoint": folder} | options)
    assert contents(folder) == before


def test_a_checkpoint_in_use_is_refused(finished):
    with FileLock(finished[0] / "lock"), pytest.raises(ValueError, match="in use by another run"):
        fit(normal_model(), checkpoint=finished[0])


def test_a_full_disk_loses_neither_the_run_nor_the_last_checkpoint(tmp_path, monkeypatch):
    calls = []

    def fill_up(descriptor):
        calls.append(descriptor)
        if len(calls) > 8:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(pma.SamplingWarning, match="No space left"):
        patch.setattr(os, "fsync", fill_up)
        assert_normal_model(fit(normal_model(), checkpoint=tmp_path))
    assert len(contents(tmp_path)) == 3
    assert_normal_model(fit(normal_model(), checkpoint=tmp_path))


@pytest.mark.skipif(os.name != "posix", reason="Windows has no flush of a directory.")
@pytest.mark.parametrize(("code", "shards"), [(errno.EINVAL, 1), (errno.EIO, 3)], ids=["unsupported", "failed"])
def test_old_shards_stay_only_if_a_flush_of_the_directory_really_failed(code, shards, tmp_path, monkeypatch):
    def refuse_directories(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse_directories)
    store = checkpoint.Checkpoint(tmp_path)
    store.begin({})
    for value in range(3):
        assert store.save(0, {}, np.full((1, 1), float(value)), Group()) == ""
    assert len(list(tmp_path.glob("*.npy"))) == shards
    assert store.rows(store.state(0)["shards"]) == 2


def test_a_long_stage_is_saved_at_intervals(tmp_path, monkeypatch):
    saves = []
    save = checkpoint.Checkpoint.save

    def save_and_note_the_time(self, chain, state, *others):
        saves.append(state["spent"])
        return save(self, chain, state, *others)

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_note_the_time)
    assert_normal_model(
        fit(normal_model(), ticks=300, anytime_budget=400, chains=1, particles=2000, checkpoint=tmp_path)
    )
    assert np.diff(saves).max() < 41


def signal_when(monkeypatch, number, condition):
    original = SMCPass._move

    def signalling(self, *arguments, **keywords):
        if condition(self):
            signal.raise_signal(number)
        return original(self, *arguments, **keywords)

    monkeypatch.setattr(SMCPass, "_move", signalling)


def test_ctrl_c_returns_what_is_valid_or_says_why_nothing_is(monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(pma.SamplingWarning, match="interrupted"):
        signal_when(patch, signal.SIGINT, lambda sampler: sampler._history.bridge)
        idata = fit(normal_model())
    assert idata.attrs["interrupted"] and idata.posterior.sizes["chain"] == 1
    assert_normal_model(idata, efficiency=0.25)
    signal_when(monkeypatch, signal.SIGINT, lambda sampler: True)
    with pytest.raises(KeyboardInterrupt, match="too far from the posterior"):
        fit(black_box_model(lambda x: -1e6 * x * x), ticks=10_000, particles=500)


def test_sigterm_saves_and_stops(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        signal_when(patch, signal.SIGTERM, lambda sampler: len(sampler._history.stages) == 2)
        fit(normal_model(), checkpoint=tmp_path)
    assert len(json.loads((tmp_path / "chain-0.json").read_text())["content"]["engine"]["history"]["stages"]) == 2
    assert_normal_model(fit(normal_model(), checkpoint=tmp_path))


def test_no_worker_outlives_a_killed_parent(tmp_path):
    def parent():
        own = os.getpid()

        def box(x):
            if os.getpid() != own:
                with FileLock(tmp_path / "held by a worker"):
                    psutil.Process(own).kill()
                    time.sleep(600)
            return -x * x

        fit(black_box_model(box), moves=1, cores=2)

    assert in_child(parent) == KILLED
    with FileLock(tmp_path / "held by a worker", timeout=60) as lock:
        assert lock.is_locked


def test_no_state_is_saved_until_an_earlier_format_has_been_marked_as_the_current(tmp_path, monkeypatch):
    write = checkpoint._write
    write(tmp_path / "run.json", {"format": 1})

    def write_all_but_the_description(path, content):
        if path.name == "run.json":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    store = checkpoint.Checkpoint(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_write", write_all_but_the_description)
        for _ in range(2):
            assert "No space" in store.save(0, {}, np.zeros((1, 1)), Group())
    assert [path.name for path in tmp_path.iterdir()] == ["run.json"]
    assert store.save(0, {}, np.zeros((1, 1)), Group()) == ""
    assert json.loads((tmp_path / "run.json").read_text())["content"]["format"] == checkpoint.FORMAT
