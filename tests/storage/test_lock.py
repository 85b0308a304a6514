"""The lock of a checkpoint on a file system without flock."""

import errno
import os
import stat
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from support import assert_normal_model, fit, normal_model, stop_after

from pymc_anytime.storage import lock

fcntl = pytest.importorskip("fcntl", reason="Windows has no flock, and needs no stand-in for it.")


@pytest.fixture(autouse=True)
def without_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "_RENEWAL", 0.02)


def test_a_holder_that_renews_keeps_its_lock(tmp_path):
    with lock.locked(tmp_path / "lock"), pytest.raises(lock.InUse), lock.locked(tmp_path / "lock"):
        pass
    assert not (tmp_path / "lock").exists()


@pytest.mark.parametrize("left_behind", ["4321 another-host 17", "4321\nanother-host\n", ""])
def test_the_run_of_a_killed_holder_on_another_host_resumes(left_behind, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_LAPSE", 0.1)
    with stop_after(2):
        fit(normal_model(), checkpoint=tmp_path)
    (tmp_path / "lock").write_text(left_behind)
    assert_normal_model(fit(normal_model(), checkpoint=tmp_path))


def test_a_file_system_that_locks_only_directories(tmp_path, monkeypatch):
    """NFS without a lock manager refuses a file, and locks a directory on this host alone."""

    def flock(file, _operation):
        if not stat.S_ISDIR(os.fstat(file if isinstance(file, int) else file.fileno()).st_mode):
            raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    with lock.locked(tmp_path / "lock"):
        assert str(os.getpid()) in (tmp_path / "lock").read_text()


def test_a_mount_whose_locks_other_hosts_do_not_see(tmp_path, monkeypatch):
    mounts = [
        SimpleNamespace(mountpoint="/", opts="rw"),
        SimpleNamespace(mountpoint=str(tmp_path), opts="rw,localflock"),
    ]
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock.psutil, "disk_partitions", lambda all: mounts)
    assert not lock._has_flock(tmp_path) and lock._has_flock(tmp_path.parent)


@pytest.mark.parametrize("left_behind", ["4321 another-host 17", ""])
def test_of_two_runs_that_find_a_lock_stale_only_one_gets_it(left_behind, tmp_path, monkeypatch):
    path = tmp_path / "lock"
    path.write_text(left_behind)
    monkeypatch.setattr(lock, "_holder_is_dead", lambda _: True)
    remove_stale = lock._remove_stale
    with ExitStack() as rival:

        def after_the_rival(*arguments):
            monkeypatch.setattr(lock, "_remove_stale", remove_stale)
            rival.enter_context(lock.locked(path))
            return remove_stale(*arguments)

        monkeypatch.setattr(lock, "_remove_stale", after_the_rival)
        with pytest.raises(lock.InUse), lock.locked(path):
            pass
        assert path.exists()


def test_a_run_that_was_killed_while_taking_over_blocks_nobody(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_LAPSE", 0.02)
    (tmp_path / "lock").write_text("4321 another-host 17")
    (tmp_path / lock.TAKEOVER).touch()
    with lock.locked(tmp_path / "lock"):
        assert str(os.getpid()) in (tmp_path / "lock").read_text()
    assert not list(tmp_path.iterdir())
