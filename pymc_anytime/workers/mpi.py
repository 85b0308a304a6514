"""Runs a job on the ranks of an MPI communicator, all of them one group.

No call blocks. ``rank_routes`` writes the collective calls as series of requests, ``rank_waits`` has the one loop in
which a rank waits for those, and ``rank_exit`` says how a rank's process ends.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.group import Group
from pymc_anytime.core.validation import optional_import
from pymc_anytime.workers.losses import Loss, RankLost, out_of_memory
from pymc_anytime.workers.pools import limited_threads
from pymc_anytime.workers.rank_exit import abort, first_loss, termination
from pymc_anytime.workers.rank_routes import Requests, Route, route_for
from pymc_anytime.workers.rank_waits import PATIENCE, Collective, RankWaits
from pymc_anytime.workers.remote_errors import pack_error
from pymc_anytime.workers.turns import end_turn
from pymc_anytime.workers.worker import Job, Overseer, StopFlag, Worker, new_status

T = TypeVar("T")

_ROWS_TAG = 1  # of the messages that carry particles
_STOP_TAG = 2  # of the empty messages that ask a rank to stop

_TIMED_ROUND_TRIPS = 3  # from which the network's delay is found; the quickest counts, as a busy host may pause any
_HOST_NAME_BYTES = 64  # the longest name that Linux allows

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_processes() -> int:
    """Return how many copies of this program an MPI launcher started."""
    values = [os.environ.get(name, "") for name in _LAUNCHER_VARIABLES]
    return max((int(value) for value in values if value.isdigit()), default=1)


class MPIGroup(Group):
    """The ranks of a private copy of a communicator. It serves one call, which must run within ``failing_together``.

    Once a rank is lost, collective calls raise ``RankLost``. But after a job has run, ``broadcast`` and ``max``
    return this rank's own values in that case, so that it can build its result alone.
    """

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
        if first_loss():
            raise RankLost("An earlier call has lost a rank, so the job is about to end. Save what you have.")
        if mpi.COMM_WORLD.size > 1:
            termination.take_over()
        self._mpi = mpi
        self.rank = comm.rank
        self.size = comm.size
        self.waits = RankWaits(mpi, self.rank, self.size)
        self.has_run = False  # whether the latest job is over
        self._given = comm
        self._connected: Route | None = None  # until the ranks have met
        self._hosts: list[str] = []  # the name of each rank's host
        self._stopping = False
        self._stop_requests: list[Any] = []  # that this rank has sent
        self._latest: Collective | None = None

    def _meet(self) -> Route:
        """Copy the communicator and learn the ranks' hosts. That waits, so it is left until the deadline is known."""
        if self._connected:
            return self._connected
        name = self._mpi.Get_processor_name().encode()[:_HOST_NAME_BYTES]
        names = np.empty((self.size, _HOST_NAME_BYTES), np.uint8)
        with termination.put_off():
            self.waits.finish(self._given.Iallgather(name.ljust(_HOST_NAME_BYTES), names), idle=True)
            self._hosts = [bytes(each).decode(errors="replace").strip() for each in names]
            try:
                comm, request = self._given.Idup()
            except NotImplementedError:  # An older library has only the call that blocks.
                comm = self._given.Dup()
            else:
                self.waits.finish(request)
            self.waits.connect(comm, self._hosts)
            self._connected = route_for(self._mpi, comm)
        return self._connected

    @property
    def _route(self) -> Route:
        return self._meet()

    @property
    def _comm(self) -> Any:
        return self._route.comm

    @property
    def rank_on_host(self) -> int:
        """The place of this rank among those of its host."""
        self._meet()
        return self._hosts[: self.rank].count(self._hosts[self.rank])

    @property
    def size_on_host(self) -> int:
        """The number of ranks on this host."""
        self._meet()
        return self._hosts.count(self._hosts[self.rank])

    def limit_waits(self, seconds: float) -> None:
        """Give up on any rank that still keeps this one waiting after some ``seconds`` of the real clock."""
        if not current_clock().virtual:
            self.waits.limit(seconds)

    def _start(self, requests: Requests) -> Collective:
        """Begin a collective call, after the one before it has ended."""
        if loss := first_loss():
            raise loss
        with termination.put_off():
            if self._latest is not None:
                self._latest.result()
            self._latest = Collective(requests, self.waits)
        return self._latest

    def _result_or(self, own: Any, requests: Requests) -> Any:
        """Return the result of a collective call, or this rank's ``own`` value if it has to finish alone."""
        try:
            return self._start(requests).result()
        except RankLost:
            if not self.has_run:
                raise
            return own

    def post(self, value: Any) -> Collective:
        """Begin a ``gather`` without waiting for it."""
        return self._start(self._route.gather(value))

    def _gather(self, value: Any) -> list[Any]:
        return list(self.post(value).result())

    def broadcast(self, value: Any) -> Any:
        """Return the first rank's value to every rank."""
        with self._waiting():
            return self._result_or(value, self._route.broadcast(value))

    def _reduce(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        requests = self._route.reduce(values, operation)
        if operation is np.maximum:
            return np.asarray(self._result_or(values, requests))
        # One rank's part cannot stand in for a sum.
        return np.asarray(self._start(requests).result())

    def _send(self, rows: np.ndarray, destination: int) -> None:
        self.waits.finish(self._comm.Isend(np.ascontiguousarray(rows, dtype=float), destination, _ROWS_TAG))

    def _receive(self, source: int, width: int) -> np.ndarray:
        status = self._mpi.Status()
        self.waits.until(lambda: self._comm.Iprobe(source, _ROWS_TAG, status), idle=True)
        rows = np.empty((status.Get_count(self._mpi.DOUBLE) // width, width))
        self.waits.finish(self._comm.Irecv(rows, source, _ROWS_TAG))
        return rows

    def synchronise(self) -> None:
        """Wait for all ranks, and raise any error of theirs."""
        self.max()

    def measure_delay(self) -> None:
        """Wait for all ranks, and set ``delay``."""
        self.synchronise()
        seconds = []
        for _ in range(_TIMED_ROUND_TRIPS):
            began = time.perf_counter()
            # Two ranks that are out of step take turns to wait, so that every other exchange seems to take no time.
            self.synchronise()
            self.synchronise()
            seconds.append((time.perf_counter() - began) / 2)
        self.delay = 0.0 if current_clock().virtual else min(seconds) * self._route.hops

    def should_stop(self, signalled: bool) -> bool:
        """Return, without waiting, whether this rank or another was asked to stop."""
        self.waits.attend()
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
        if first_loss() or (self._connected and self._connected.error_is_shared):
            return
        packed = pack_error(error)
        seconds = self.waits.patience_after_a_signal if termination.received else PATIENCE
        watchdog = threading.Timer(
            seconds, abort, [f"Rank {self.rank} failed, and ends all ranks:\n{packed.traceback}"]
        )
        watchdog.start()
        try:
            # An exchange that was under way may end in another rank's error, which may be its SystemExit.
            with termination.put_off(), suppress(Exception, SystemExit, KeyboardInterrupt):
                self.should_stop(True)  # This brings ranks that are at work to their next collective call.
                self._start(self._route.fail(packed)).result()
        finally:
            watchdog.cancel()

    def recover(self, error: BaseException) -> None:
        """Let all ranks go on from here, once each has caught this error or been sent it."""
        self._announce(error)
        self._route.error_is_shared = False

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an exception of one rank on all of them. If they do not answer soon, end the whole job."""
        with ExitStack() as closing:
            try:
                try:
                    yield
                finally:
                    # However the block has ended, SIGTERM must not interrupt the exchanges below.
                    closing.enter_context(termination.put_off())
                self.synchronise()
            except BaseException as error:
                self._announce(error)
                raise
            finally:
                with suppress(RankLost):
                    self._free()

    def _free(self) -> None:
        """Free the communicator, for which MPI wants every message received."""
        if first_loss():
            return
        has_sent = np.empty((self.size, 1), np.uint8)
        self.waits.finish(self._comm.Iallgather(np.array([bool(self._stop_requests)], np.uint8), has_sent), idle=True)
        receipts = [self._comm.Irecv(bytearray(), source, _STOP_TAG) for source in np.flatnonzero(has_sent)]
        for request in receipts + self._stop_requests:
            self.waits.finish(request)
        self._comm.Free()


def _run(job: Job, group: MPIGroup, overseer: Overseer, stop: StopFlag) -> Any:
    group.measure_delay()
    group.waits.begin_sampling()
    worker = Worker(group, 0, stop, overseer.report, overseer.offer, new_status(job))
    try:
        end = overseer.begin()
        group.limit_waits(end - current_clock().glance())
        result = job.run(worker, end)
        # A rank that has finished hears here of another's error.
        group.synchronise()
    except MemoryError as error:
        group.recover(error)
        result = out_of_memory(error)
    return result


def run_on_ranks(job: Job, group: MPIGroup, overseer: Overseer, stop: StopFlag, threads: int) -> list[Any]:
    """Run a linked job, and return its result or ``Loss``. Each rank times it on its own clock, from a common start."""
    end_turn()
    group.has_run = False
    group.waits.heed(lambda: stop.signal > 0)
    # Ranks must leave together on SIGTERM, even if they have nothing to save.
    stop.watch_termination = stop.watch_termination or termination.handled
    # A launcher passes Ctrl-C on to the ranks, which may thus get it twice.
    with limited_threads(threads), stop.watching(impatient=False):
        try:
            result = _run(job, group, overseer, stop)
        except RankLost as error:
            result = Loss(error)
        group.has_run = True
        agreed = int(group.max(stop.signal)[0])
    if stop.signal == signal.SIGTERM and agreed != signal.SIGTERM:
        # The signal came too late for the others to hear of it, so it goes to the handler that is now back in place.
        signal.raise_signal(signal.SIGTERM)
    stop.cell.value = agreed
    return [result]
