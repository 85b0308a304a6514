"""Runs a job on the ranks of an MPI communicator, all of them one group."""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from pymc_anytime.core.checks import optional_import
from pymc_anytime.core.group import Group
from pymc_anytime.workers.local import pack_error, thread_pools, unpack_error
from pymc_anytime.workers.worker import Job, Overseer, StopFlag, Worker

T = TypeVar("T")

_ROWS, _STOP = 1, 2
_PATIENCE = 3.0
_SHORT, _POLLING = 248, 1e-3
# A collective takes several steps, and each test of it makes one.
_TESTS = 16


def launched_processes() -> int:
    """Return how many copies of this program an MPI launcher started."""
    names = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
    return max((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default=1)


def _soon(done: Callable[[], bool]) -> bool:
    """Poll for a moment. A blocking call yields the core, and a competing job then keeps it for many milliseconds."""
    end = time.perf_counter() + _POLLING
    while not done():
        if time.perf_counter() > end:
            return False
    return True


def _finish(request: Any) -> None:
    if not _soon(request.Test):
        request.Wait()


class _Exchange:
    """A gather that MPI advances whenever it is asked about it."""

    def __init__(self, requests: Generator[Any, None, list[bytes]], unpack: Callable[[list[bytes]], list[Any]]) -> None:
        self._requests, self._unpack, self._request = requests, unpack, next(requests)
        self._parts: list[bytes] | None = None

    def _next(self) -> None:
        try:
            self._request = next(self._requests)
        except StopIteration as end:
            self._parts = end.value

    def done(self) -> bool:
        while self._parts is None and any(self._request.Test() for _ in range(_TESTS)):
            self._next()
        return self._parts is not None

    def wait(self) -> list[bytes]:
        while self._parts is None:
            _finish(self._request)
            self._next()
        return self._parts

    def result(self) -> list[Any]:
        return self._unpack(self.wait())


class MPIGroup(Group):
    """The ranks of a private copy of a communicator."""

    def __init__(self, comm: Any) -> None:
        self._mpi = mpi = optional_import("mpi4py.MPI", "mpi")
        if not isinstance(comm, mpi.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}.")
        if mpi.COMM_WORLD.size == 1 and launched_processes() > 1:
            raise RuntimeError(
                f"The launcher started {launched_processes()} processes, but each sees a communicator of one. "
                "mpi4py has loaded another MPI library than the launcher's. Use the mpiexec of that library."
            )
        self._comm = comm.Dup()
        self.rank, self.size = comm.rank, comm.size
        host = self._comm.Split_type(mpi.COMM_TYPE_SHARED)
        self.rank_on_host = int(host.rank)
        host.Free()
        self._stopping = False
        self._notices: list[Any] = []
        self._all_know = False
        self._latest: _Exchange | None = None

    def _share(self, message: bytes) -> Generator[Any, None, list[bytes]]:
        """Yield the requests that bring every rank's message. Short ones, as most are, take one."""
        heads = np.empty((self.size, 8 + _SHORT), np.uint8)
        head = len(message).to_bytes(8, "little") + message[:_SHORT].ljust(_SHORT)
        yield self._comm.Iallgather(head, heads)
        lengths = heads[:, :8].copy().view("<i8")[:, 0]
        if lengths.max() <= _SHORT:
            return [head[8 : 8 + length].tobytes() for head, length in zip(heads, lengths, strict=True)]
        whole = np.empty(lengths.sum(), np.uint8)
        yield self._comm.Iallgatherv(message, [whole, lengths.tolist(), self._mpi.BYTE])
        return [part.tobytes() for part in np.split(whole, np.cumsum(lengths)[:-1])]

    def post(self, value: Any, error: tuple[bytes, str] | None = None) -> "_Exchange":
        """Begin a ``gather`` without waiting for it. A rank that has failed sends its ``error``."""

        def unpack(parts: list[bytes]) -> list[Any]:
            answers = [pickle.loads(part) for part in parts]
            for rank, (packed, _) in enumerate(answers):
                if packed is not None and error is None:
                    self._all_know = True
                    raise unpack_error(packed, f"rank {rank}")
            return [answer for _, answer in answers]

        if self._latest:
            self._latest.wait()
        self._latest = _Exchange(self._share(pickle.dumps((error, value))), unpack)
        return self._latest

    def _gather(self, value: Any, error: tuple[bytes, str] | None = None) -> list[Any]:
        return self.post(value, error).result()

    def _send(self, rows: np.ndarray, destination: int) -> None:
        _finish(self._comm.Isend(np.ascontiguousarray(rows, dtype=float), destination, _ROWS))

    def _receive(self, source: int, width: int) -> np.ndarray:
        status = self._mpi.Status()
        if not _soon(lambda: self._comm.Iprobe(source, _ROWS, status)):
            self._comm.Probe(source, _ROWS, status)
        rows = np.empty((status.Get_count(self._mpi.DOUBLE) // width, width))
        _finish(self._comm.Irecv(rows, source, _ROWS))
        return rows

    def should_stop(self, signalled: bool) -> bool:
        """Return, without waiting, whether this rank or another was asked to stop."""
        if signalled and not self._notices:
            self._notices = [self._comm.Isend(b"", rank, _STOP) for rank in range(self.size)]
        self._stopping = self._stopping or signalled or self._comm.Iprobe(tag=_STOP)
        return self._stopping

    def require_same(self, facts: Mapping[str, Any]) -> None:
        """Raise on every rank unless all hold the same ``facts``."""
        first, *others = self.gather(dict(facts))
        self._refuse(
            [", ".join(name for name in first if theirs.get(name) != first[name]) for theirs in (first, *others)]
        )

    def require_none(self, difference: str) -> None:
        """Raise on every rank if one names a ``difference`` between its model and that of rank 0."""
        self._refuse([text and f"model or data ({text})" for text in self.gather(difference)])

    def _refuse(self, differences: list[str]) -> None:
        for rank, text in enumerate(differences):
            if text:
                raise ValueError(
                    f"Ranks 0 and {rank} differ in: {text}. Every rank must make the same call "
                    "with the same model and data. Seed any simulated data, or broadcast it."
                )

    def in_turn(self, compile_all: Callable[[], T]) -> T:
        """Compile on rank 0, then once on each other host, then on the rest, which find a warm cache."""
        own_turn = 0 if self.rank == 0 else 1 if self.rank_on_host == 0 else 2
        for turn in range(3):
            if turn == own_turn:
                compiled = compile_all()
            self.gather(None)
        return compiled

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an exception of one rank on all of them. If they do not answer soon, end the whole job."""
        try:
            yield
            self.gather(None)
        except BaseException as error:
            if not self._all_know:
                packed = pack_error(error)
                watchdog = threading.Timer(_PATIENCE, self._abort, [packed[1]])
                watchdog.start()
                self.should_stop(True)
                self._gather(None, packed)
                watchdog.cancel()
            raise
        finally:
            for source, sent in enumerate(self._comm.allgather(bool(self._notices))):
                if sent:
                    self._comm.Recv(bytearray(), source, _STOP)
            self._mpi.Request.Waitall(self._notices)
            self._comm.Free()

    def _abort(self, text: str) -> None:
        print(f"Rank {self.rank} failed, and ends all ranks:\n{text}", file=sys.stderr, flush=True)
        time.sleep(0.1)
        self._comm.Abort(1)


def run_on_ranks(job: Job, group: MPIGroup, overseer: Overseer, stop: StopFlag, threads: int) -> list[Any]:
    """Run a linked job. Each rank times it on its own clock, from a common start."""
    # A launcher passes Ctrl-C on to the ranks, which may thus get it twice.
    with thread_pools().limit(limits=threads), stop.watching(impatient=False):
        group.gather(None)
        result = job.run(Worker(group, 0, stop, overseer.report), overseer.begin())
        stop.cell.value = max(group.gather(stop.signal))
    return [result]
