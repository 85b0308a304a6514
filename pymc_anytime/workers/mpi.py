"""Runs a job on the ranks of an MPI communicator, all of them one group.

A collective call is written as a generator that yields MPI's non-blocking requests, one after another. Each begins with
the same small reduction, the *header*. A rank that has failed can therefore join whichever call the others are in, and
hand them its error, where they would otherwise wait for it for ever.
"""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.core.validation import optional_import
from pymc_anytime.workers.losses import out_of_memory
from pymc_anytime.workers.pools import limited_threads
from pymc_anytime.workers.remote_errors import PackedError, pack_error, unpack_error
from pymc_anytime.workers.turns import end_turn
from pymc_anytime.workers.worker import Job, Overseer, StopFlag, Worker, new_status

T = TypeVar("T")

_ROWS_TAG = 1  # of the messages that carry particles
_STOP_TAG = 2  # of the empty messages that ask a rank to stop

_HEADER_SIZE = 3  # numbers that a header carries besides the flag of a failure, so a short maximum needs only that
_TESTS_A_LOOK = 16  # calls of Request.Test in each poll; a collective takes several steps, and each call makes one
_POLLING_TIME = 1e-3  # seconds before a wait blocks; ranks that are in step arrive within it
_ANSWER_TIME = 3.0  # seconds that the others have to take a rank's error, before it ends the whole job
_PRINTING_TIME = 0.1  # seconds for the launcher to pass on a last message

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_processes() -> int:
    """Return how many copies of this program an MPI launcher started."""
    values = [os.environ.get(name, "") for name in _LAUNCHER_VARIABLES]
    return max((int(value) for value in values if value.isdigit()), default=1)


def _poll_briefly(done: Callable[[], bool]) -> bool:
    """Poll for up to ``_POLLING_TIME``, and return whether ``done()`` became true.

    A blocking call would yield the core, and a competing job would then keep it for many milliseconds.
    """
    end = time.perf_counter() + _POLLING_TIME
    while not done():
        if time.perf_counter() > end:
            return False
    return True


def _finish(request: Any) -> None:
    if not _poll_briefly(request.Test):
        request.Wait()


class _Collective:
    """A collective call that is under way. MPI advances it whenever it is asked about it."""

    def __init__(self, requests: Generator[Any, None, Any]) -> None:
        self._requests = requests
        self._request = next(requests)
        self._over = False
        self._value = None

    def _advance(self) -> None:
        # It is also over if the generator raises another rank's error.
        self._over = True
        try:
            self._request = next(self._requests)
        except StopIteration as end:
            self._value = end.value
        else:
            self._over = False

    def done(self) -> bool:
        while not self._over and any(self._request.Test() for _ in range(_TESTS_A_LOOK)):
            self._advance()
        return self._over

    def result(self) -> Any:
        while not self._over:
            _finish(self._request)
            self._advance()
        return self._value


class MPIGroup(Group):
    """The ranks of a private copy of a communicator."""

    def __init__(self, comm: Any) -> None:
        mpi = optional_import("mpi4py.MPI", "mpi")
        if not isinstance(comm, mpi.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}.")
        if mpi.COMM_WORLD.size == 1 and launched_processes() > 1 and comm != mpi.COMM_SELF:
            raise RuntimeError(
                f"The launcher started {launched_processes()} processes, but each sees a communicator of one. "
                "mpi4py has loaded another MPI library than the launcher's. Use the mpiexec of that library, or "
                "under Slurm give srun its --mpi option. For separate fits, pass comm=MPI.COMM_SELF."
            )
        self._mpi = mpi
        self._comm = comm.Dup()
        self.rank = comm.rank
        self.size = comm.size
        host = self._comm.Split_type(mpi.COMM_TYPE_SHARED)
        self.rank_on_host = int(host.rank)
        self.size_on_host = int(host.size)
        host.Free()
        self._stopping = False
        self._stop_requests: list[Any] = []  # that this rank has sent
        self._error_is_shared = False  # whether the error in hand came from another rank, so that all have it
        self._latest: _Collective | None = None

    def _header(self, *values: float, error: PackedError | None = None) -> Generator[Any, None, np.ndarray]:
        """Begin a collective, and return the largest of some numbers. Raise any other rank's ``error``."""
        own = np.zeros(1 + _HEADER_SIZE)
        if error is not None:
            own[0] = self.size - self.rank  # so that the lowest rank that has failed gives the largest mark
        own[1 : 1 + len(values)] = values
        largest = np.zeros_like(own)
        yield self._comm.Iallreduce(own, largest, self._mpi.MAX)
        if largest[0] > 0:
            failed_rank = self.size - int(largest[0])
            message = pickle.dumps(error)
            length = np.array([len(message)])
            yield self._comm.Ibcast(length, failed_rank)
            packed = yield from self._spread(message, int(length[0]), failed_rank)
            if error is None:
                self._error_is_shared = True
                raise unpack_error(packed, f"rank {failed_rank}")
        return largest[1 : 1 + len(values)]

    def _spread(self, message: bytes, length: int, root: int) -> Generator[Any, None, Any]:
        """Return, unpickled, the ``message`` of the rank ``root``."""
        buffer = bytearray(message) if self.rank == root else bytearray(length)
        yield self._comm.Ibcast(buffer, root)
        return pickle.loads(buffer)

    def _start(self, requests: Generator[Any, None, Any]) -> _Collective:
        if self._latest is not None:
            self._latest.result()
        self._latest = _Collective(requests)
        return self._latest

    def post(self, value: Any) -> _Collective:
        """Begin a ``gather`` without waiting for it."""

        def requests(message: bytes) -> Generator[Any, None, list[Any]]:
            (longest,) = yield from self._header(len(message))
            # Equal lengths need no offsets, which are 32-bit integers in some libraries. Pickle ignores the padding.
            padded = message.ljust(int(longest))
            messages = np.empty((self.size, len(padded)), np.uint8)
            yield self._comm.Iallgather(padded, messages)
            return [pickle.loads(each) for each in messages]

        return self._start(requests(pickle.dumps(value)))

    def _gather(self, value: Any) -> list[Any]:
        return list(self.post(value).result())

    def broadcast(self, value: Any) -> Any:
        """Return the first rank's value to every rank."""

        def requests(message: bytes) -> Generator[Any, None, Any]:
            (length,) = yield from self._header(len(message))
            return (yield from self._spread(message, int(length), 0))

        with self._waiting():
            message = pickle.dumps(value) if self.rank == 0 else b""
            return self._start(requests(message)).result()

    def _reduce(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        def requests() -> Generator[Any, None, np.ndarray]:
            if operation is np.maximum and values.size <= _HEADER_SIZE:
                return (yield from self._header(*values))
            yield from self._header()
            # MPI does not promise that an Allreduce rounds alike on all ranks, so one adds and tells the others.
            total = np.empty_like(values)
            yield self._comm.Ireduce(values, total, self._mpi.SUM if operation is np.add else self._mpi.MAX, 0)
            yield self._comm.Ibcast(total, 0)
            return total

        return np.asarray(self._start(requests()).result())

    def _send(self, rows: np.ndarray, destination: int) -> None:
        _finish(self._comm.Isend(np.ascontiguousarray(rows, dtype=float), destination, _ROWS_TAG))

    def _receive(self, source: int, width: int) -> np.ndarray:
        status = self._mpi.Status()
        if not _poll_briefly(lambda: self._comm.Iprobe(source, _ROWS_TAG, status)):
            self._comm.Probe(source, _ROWS_TAG, status)
        rows = np.empty((status.Get_count(self._mpi.DOUBLE) // width, width))
        _finish(self._comm.Irecv(rows, source, _ROWS_TAG))
        return rows

    def synchronise(self) -> None:
        """Wait for all ranks, and raise any error of theirs."""
        self.max()

    def should_stop(self, signalled: bool) -> bool:
        """Return, without waiting, whether this rank or another was asked to stop."""
        if signalled and not self._stop_requests:
            self._stop_requests = [self._comm.Isend(b"", rank, _STOP_TAG) for rank in range(self.size)]
        self._stopping = self._stopping or signalled or self._comm.Iprobe(tag=_STOP_TAG)
        return self._stopping

    def require_same(self, facts: Mapping[str, Any]) -> None:
        """Raise on every rank unless all hold the same ``facts``."""
        first = self.broadcast(dict(facts))
        differing = [name for name in first if facts.get(name) != first[name]]
        self._refuse(self.gather(", ".join(differing)))

    def require_none(self, difference: str) -> None:
        """Raise on every rank if one names a ``difference`` between its model and that of rank 0."""
        self._refuse([f"model or data ({text})" if text else "" for text in self.gather(difference)])

    def _refuse(self, differences: list[str]) -> None:
        for rank, text in enumerate(differences):
            if text:
                raise ValueError(
                    f"Ranks 0 and {rank} differ in: {text}. Every rank must make the same call "
                    "with the same model and data. Seed any simulated data, or broadcast it."
                )

    def in_turn(self, compile_all: Callable[[], T]) -> T:
        """Compile on rank 0, then once on each other host, then on the rest, which find a warm cache."""
        if self.rank == 0:
            own_turn = "first rank"
        elif self.rank_on_host == 0:
            own_turn = "other hosts"
        else:
            own_turn = "the rest"
        for turn in ("first rank", "other hosts", "the rest"):
            if turn == own_turn:
                compiled = compile_all()
            self.synchronise()
        return compiled

    def _announce(self, error: BaseException) -> None:
        """Raise an error on the other ranks, unless it came from one. If they do not answer soon, end the whole job."""
        if self._error_is_shared:
            return
        packed = pack_error(error)
        watchdog = threading.Timer(_ANSWER_TIME, self._abort, [packed.traceback])
        watchdog.start()
        self.should_stop(True)
        with suppress(Exception):
            # An exchange that was under way may end in another rank's error.
            self._start(self._header(error=packed)).result()
        watchdog.cancel()

    def recover(self, error: BaseException) -> None:
        """Let all ranks go on from here, once each has caught this error or been sent it."""
        self._announce(error)
        self._error_is_shared = False

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an exception of one rank on all of them. If they do not answer soon, end the whole job."""
        try:
            yield
            self.synchronise()
        except BaseException as error:
            self._announce(error)
            raise
        finally:
            # MPI wants every message received before its communicator is freed.
            for source, sent in enumerate(self._comm.allgather(bool(self._stop_requests))):
                if sent:
                    self._comm.Recv(bytearray(), source, _STOP_TAG)
            self._mpi.Request.Waitall(self._stop_requests)
            self._comm.Free()

    def _abort(self, text: str) -> None:
        print(f"Rank {self.rank} failed, and ends all ranks:\n{text}", file=sys.stderr, flush=True)
        time.sleep(_PRINTING_TIME)
        self._comm.Abort(1)


def run_on_ranks(job: Job, group: MPIGroup, overseer: Overseer, stop: StopFlag, threads: int) -> list[Any]:
    """Run a linked job, and return its result or ``Loss``. Each rank times it on its own clock, from a common start."""
    end_turn()
    # A launcher passes Ctrl-C on to the ranks, which may thus get it twice.
    with limited_threads(threads), stop.watching(impatient=False):
        group.synchronise()
        worker = Worker(group, 0, stop, overseer.report, overseer.offer, new_status(job))
        try:
            result = job.run(worker, overseer.begin())
            # A rank that has finished hears here of another's error.
            group.synchronise()
        except MemoryError as error:
            group.recover(error)
            result = out_of_memory(error)
        stop.cell.value = int(group.max(stop.signal)[0])
    return [result]
