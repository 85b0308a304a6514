"""Workers that stay between calls, with a job that keeps its state: this process, others of this host, or MPI ranks."""

from collections.abc import Sequence
from typing import Any

from pymc_anytime.workers.local import Processes, run_locally
from pymc_anytime.workers.mpi import MPIGroup, run_on_ranks
from pymc_anytime.workers.pools import limited_threads
from pymc_anytime.workers.worker import PersistentJob, StopFlag, Timekeeper


class PersistentWorkers:
    """Groups of the sizes ``teams``, which hold a linked job. Without a ``context`` they need no further process."""

    def __init__(self, job: PersistentJob, teams: Sequence[int], stop: StopFlag, context: Any, threads: int) -> None:
        self._job = job
        self._stop = stop
        self._threads = threads
        self._processes = None if context is None else Processes(job, teams, stop, context, threads)
        if self._processes is None:
            return
        try:
            with limited_threads(threads):
                self._processes.start()
                self._processes.await_ready()
        except BaseException:
            self.close()
            raise

    def run(self, task: Any, end: float, ranks: MPIGroup | None) -> list[Any]:
        """Run the job with a task until an ``end``, and return each group's result, its ``Loss``, or None if it hung.

        Afterwards the stop flag holds any signal that came meanwhile.
        """
        timekeeper = Timekeeper(end)
        self._stop.cell.value = 0
        if self._processes:
            with self._stop.watching():
                return self._processes.run(timekeeper, end, task)
        self._job.assign(task)
        if ranks:
            return run_on_ranks(self._job, ranks, timekeeper, self._stop, self._threads)
        return run_locally(self._job, [1], timekeeper, self._stop, None, self._threads)

    def close(self) -> None:
        """End any processes."""
        if self._processes:
            self._processes.close()
