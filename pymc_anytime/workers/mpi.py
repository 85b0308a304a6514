"""Runs a job on the ranks of an MPI communicator, all of them one group."""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from pymc_anytime.core.checks import optional_import
from pymc_anytime.core.group import Group
from pymc_anytime.workers.local import pack_error, unpack_error
from pymc_anytime.workers.losses import out_of_memory
from pymc_anytime.workers.pools import limited_threads
from pymc_anytime.workers.turns import end_turn
from pymc_anytime.workers.worker import Job, Overseer, StopFlag, Worker, new_status

T = TypeVar("T")

_ROWS, _STOP = 1, 2
_PATIENCE = 3.0
_POLLING = 1e-3  # seconds
# Every collective begins with the largest of this many numbers over the ranks, and of one that marks a failure.
_HEAD = 3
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
    """A collective that MPI advances whenever it is asked about it."""

    def __init__(self, requests: Generator[Any, None, Any]) -> None:
        self._requests, self._request = requests, next(requests)
        self._over, self._value = False, None

    def _next(self) -> None:
        try:
            self._over = True
            self._request, self._over = next(self._requests), False
        except StopIteration as end:
            self._value = end.value

    def done(self) -> bool:
        while not self._over and any(self._request.Test() for _ in range(_TESTS)):
            self._next()
        return self._over

    def result(self) -> Any:
        while not self._over:
            _finish(self._request)
            self._next()
        return self._value


class MPIGroup(Group):
    """The ranks of a private copy of a communicator."""

    def __init__(self, comm: Any) -> None:
        self._mpi = mpi = optional_import("mpi4py.MPI", "mpi")
        if not isinstance(comm, mpi.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}.")
        if mpi.COMM_WORLD.size == 1 and launched_processes() > 1 and comm != mpi.COMM_SELF:
            raise RuntimeError(
                f"The launcher started {launched_processes()} processes, but each sees a communicator of one. "
                "mpi4py has loaded another MPI library than the launcher's. Use the mpiexec of that library, or "
                "under Slurm give srun its --mpi option. For separate fits, pass comm=MPI.COMM_SELF."
            )
        self._comm = comm.Dup()
        self.rank, self.size = comm.rank, comm.size
        host = self._comm.Split_type(mpi.COMM_TYPE_SHARED)
        self.rank_on_host, self.size_on_host = int(host.rank), int(host.size)
        host.Free()
        self._stopping = False
        self._notices: list[Any] = []
        self._all_know = False
        self._latest: _Exchange | None = None

    def _begin(self, *values: float, error: tuple[bytes, str] | None = None) -> Generator[Any, None, np.ndarray]:
        """Return the largest of some numbers. All collectives begin alike, so a rank with an ``error`` can join any."""
        own, head = np.zeros((2, 1 + _HEAD))
        own[0], own[1 : 1 + len(values)] = (self.size - self.rank) * (error is not None), values
        yield self._comm.Iallreduce(own, head, self._mpi.MAX)
        if head[0]:
            failed, message = self.size - int(head[0]), pickle.dumps(error)
            length = np.array([len(message)])
            yield self._comm.Ibcast(length, failed)
            packed = yield from self._spread(message, int(length[0]), failed)
            if error is None:
                self._all_know = True
                raise unpack_error(packed, f"rank {failed}")
        return head[1 : 1 + len(values)]

    def _spread(self, message: bytes, length: int, root: int) -> Generator[Any, None, Any]:
        buffer = bytearray(message if self.rank == root else length)
        yield self._comm.Ibcast(buffer, root)
        return pickle.loads(buffer)

    def _start(self, requests: Generator[Any, None, Any]) -> _Exchange:
        if self._latest:
            self._latest.result()
        self._latest = _Exchange(requests)
        return self._latest

    def post(self, value: Any) -> _Exchange:
        """Begin a ``gather`` without waiting for it."""

        def requests(message: bytes) -> Generator[Any, None, list[Any]]:
            # Equal lengths need no offsets, which are 32-bit integers in some libraries. Pickle ignores the padding.
            length = int((yield from self._begin(len(message)))[0])
            padded, whole = message.ljust(length), np.empty((self.size, length), np.uint8)
            yield self._comm.Iallgather(padded, whole)
            return [pickle.loads(part) for part in whole]

        return self._start(requests(pickle.dumps(value)))

    def _gather(self, value: Any) -> list[Any]:
        return list(self.post(value).result())

    def broadcast(self, value: Any) -> Any:
        """Return the first rank's value to every rank."""

        def requests(message: bytes) -> Generator[Any, None, Any]:
            return (yield from self._spread(message, int((yield from self._begin(len(message)))[0]), 0))

        with self._waiting():
            return self._start(requests(b"" if self.rank else pickle.dumps(value))).result()

    def _reduce(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        def requests() -> Generator[Any, None, np.ndarray]:
            if operation is np.maximum and values.size <= _HEAD:
                return (yield from self._begin(*values))
            yield from self._begin()
            # MPI does not promise that an Allreduce rounds alike on all ranks, so one adds and tells the others.
            total = np.empty_like(values)
            yield self._comm.Ireduce(values, total, self._mpi.SUM if operation is np.add else self._mpi.MAX, 0)
            yield self._comm.Ibcast(total, 0)
            return total

        return np.asarray(self._start(requests()).result())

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
        first = self.broadcast(dict(facts))
        self._refuse(self.gather(", ".join(name for name in first if facts.get(name) != first[name])))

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
            self.max()
        return compiled

    def _announce(self, error: BaseException) -> None:
        """Raise an error on the other ranks, unless it came from one. If they do not answer soon, end the whole job."""
        if self._all_know:
            return
        packed = pack_error(error)
        watchdog = threading.Timer(_PATIENCE, self._abort, [packed[1]])
        watchdog.start()
        self.should_stop(True)
        with suppress(Exception):
            # An exchange that was under way may end in another rank's error.
            self._start(self._begin(error=packed)).result()
        watchdog.cancel()

    def recover(self, error: BaseException) -> None:
        """Let all ranks go on from here, once each has caught this error or been sent it."""
        self._announce(error)
        self._all_know = False

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an exception of one rank on all of them. If they do not answer soon, end the whole job."""
        try:
            yield
            self.max()
        except BaseException as error:
            self._announce(error)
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
    """Run a linked job, and return its result or ``Loss``. Each rank times it on its own clock, from a common start."""
    end_turn()
    # A launcher passes Ctrl-C on to the ranks, which may thus get it twice.
    with limited_threads(threads), stop.watching(impatient=False):
        group.max()
        worker = Worker(group, 0, stop, overseer.report, overseer.offer, new_status(job))
        try:
            result = job.run(worker, overseer.begin())
            # A rank that has finished hears here of another's error.
            group.max()
        except MemoryError as error:
            group.recover(error)
            result = out_of_memory(error)
        stop.cell.value = int(group.max(stop.signal)[0])
    return [result]
