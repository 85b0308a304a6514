"""Lets one run at a time hold a checkpoint, and lets the next take over from one that was killed.

The system releases the ``flock`` of a process that dies. Some network file systems have none, or one that other hosts
do not see. There the lock is a file that its holder keeps rewriting, and that another run may take once it has stayed
the same for a while. Nobody compares the clocks of two hosts.
"""

import errno
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from pymc_anytime.core.subprocesses import HELPER

_PATIENCE = 0.5  # seconds of waiting for a flock, which a run that has just been killed may still hold
_RENEWAL = 2.0  # seconds between two rewritings of a lock file; a rival waits about this long to learn that it is held
_LAPSE = 30.0  # seconds without a rewriting after which a lock file is taken; a network may delay many of them
_READS_A_RENEWAL = 8  # how often a waiting run reads the lock file between two rewritings, to see a change soon
# The file on which flock is tried. The lock file is not used for this, since on NFS closing a file releases its lock.
PROBE = "lock.probe"
TAKEOVER = "lock.takeover"  # exists for the moment in which one run removes a stale lock file
# What flock answers where there is none. The last is Linux's own ENOTSUPP, which some file systems let through.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)
# The mount options of Lustre and of NFS with which other hosts do not see a lock.
_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}


class InUse(Exception):
    """Another run holds the lock."""


def _locks_one_host(folder: Path) -> bool:
    """Whether a folder is on a network file system that is mounted so that other hosts do not see its locks."""
    folder = folder.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.is_relative_to(mount.mountpoint)]
    innermost = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return innermost is not None and not _LOCAL_LOCKS.isdisjoint(innermost.opts.split(","))


def _has_flock(folder: Path) -> bool:
    """Try the very lock that is needed. NFS locks a directory on this host alone, and a file only if it is writable."""
    if os.name != "posix":
        return True
    import fcntl

    try:
        with (folder / PROBE).open("a+") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _UNSUPPORTED:
            return False
    finally:
        with suppress(OSError):
            (folder / PROBE).unlink()
    return not _locks_one_host(folder)


def _version(path: Path) -> str | None:
    """Return what tells a lock file from later ones: its content, or its time if it is empty, as each is at first."""
    with suppress(FileNotFoundError):
        return path.read_text(errors="replace") or str(path.stat().st_mtime_ns)
    return None


def _holder_is_dead(content: str) -> bool:
    """Whether a lock file names a process of this host that no longer exists."""
    words = content.split()
    if len(words) < 2:
        return False
    pid, host = words[:2]
    return host == socket.gethostname() and pid.isdigit() and not psutil.pid_exists(int(pid))


def _remove_stale(path: Path, version: str) -> bool:
    """Remove a lock file if it still has this version. Return False if another run is doing so.

    One run at a time may, or the second would remove the lock file that the first has just made.
    """
    takeover = path.with_name(TAKEOVER)
    try:
        takeover.touch(exist_ok=False)
    except FileExistsError:
        return False
    try:
        if _version(path) == version:
            path.unlink(missing_ok=True)
    finally:
        takeover.unlink(missing_ok=True)
    return True


def _wait_until_free(path: Path) -> None:
    """Wait until the lock file is gone or stale, and remove a stale one. Raise ``InUse`` if its holder rewrites it."""
    first = _version(path)
    stale_at = time.monotonic()
    if not _holder_is_dead(first or ""):
        stale_at += _LAPSE
    while (version := _version(path)) is not None:
        if version != first:
            raise InUse
        if time.monotonic() >= stale_at and _remove_stale(path, version):
            return
        if time.monotonic() > stale_at + _LAPSE:
            # A run was killed while it was taking over.
            path.with_name(TAKEOVER).unlink(missing_ok=True)
            stale_at = time.monotonic()
        time.sleep(_RENEWAL / _READS_A_RENEWAL)


@contextmanager
def _leased(path: Path) -> Iterator[None]:
    """Hold a lock file, which a thread keeps rewriting."""
    _wait_until_free(path)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    except FileExistsError:
        raise InUse from None
    released = threading.Event()
    holder = f"{os.getpid()} {socket.gethostname()} "

    def renew() -> None:
        # A full disk must not end the renewals.
        with suppress(OSError):
            os.pwrite(descriptor, f"{holder}{time.time_ns()}".encode(), 0)
            os.fsync(descriptor)

    def keep_renewing() -> None:
        while not released.wait(_RENEWAL):
            renew()

    renew()
    thread = threading.Thread(target=keep_renewing, name=HELPER, daemon=True)
    thread.start()
    try:
        yield
    finally:
        released.set()
        thread.join()
        os.close(descriptor)
        # Another run may have taken the lock while this one was suspended.
        if (_version(path) or "").startswith(holder):
            path.unlink()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock at a path, or raise ``InUse``."""
    if not _has_flock(path.parent):
        with _leased(path):
            yield
        return
    try:
        held = FileLock(path, timeout=_PATIENCE).acquire()
    except Timeout:
        raise InUse from None
    with held:
        yield
