"""How the process of an MPI rank ends: after SIGTERM, and after its group has lost a rank.

SIGTERM would kill a rank without ``MPI_Finalize``, and MPICH then leaves its shared memory behind. So from a rank's
first call on, the signal raises ``SystemExit``. But ``MPI_Finalize`` waits for all ranks. Each such exit therefore has
a time limit, and a job that has lost a rank ends by ``MPI_Abort``.
"""

import atexit
import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from pymc_anytime.workers.losses import RankLost

_EXIT_TIME = 25  # seconds from SIGTERM until an alarm kills the process; Slurm would do so after 30
_SHUTDOWN_TIME = 4  # seconds that the leader's Python has to shut down after a loss; it usually takes about one
_ABORT_TIME = 1  # seconds that MPI_Abort has, which only tells the launcher
_PRINTING_TIME = 0.1  # seconds for the launcher to pass on a last message
LAST_MINUTE = 60.0  # seconds that the script has after a rank is lost, in which it can save its result


def _kill_after(seconds: int) -> None:
    """Set an alarm that kills this process, even in a call of MPI or once Python is gone. Windows has none."""
    if os.name == "posix":
        signal.alarm(seconds)


class _Termination:
    """The process's one handler of SIGTERM."""

    def __init__(self) -> None:
        self.received = False
        self._put_off = False

    @property
    def handled(self) -> bool:
        """Whether the signal comes here, as it does unless the program has a handler of its own."""
        return signal.getsignal(signal.SIGTERM) == self._handle

    def take_over(self) -> None:
        """Handle the signal from now on, if it would otherwise kill the process.

        A call with ``comm`` is the first sign that the program uses MPI, so this cannot be done on import.
        """
        can_handle = os.name == "posix" and threading.current_thread() is threading.main_thread()
        if can_handle and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, self._handle)
            atexit.register(self._outlast_python)
            os.register_at_fork(after_in_child=self._hand_back)

    def _hand_back(self) -> None:
        if self.handled:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def _handle(self, *_: Any) -> None:
        # A launcher may send the signal twice, and the second must not interrupt the exit.
        if self.received:
            return
        self.received = True
        _kill_after(_EXIT_TIME)
        self._exit_if_due()

    def _exit_if_due(self) -> None:
        if self.received and not self._put_off:
            raise SystemExit(128 + signal.SIGTERM)

    @contextmanager
    def put_off(self) -> Iterator[None]:
        """Put off the exit until a block has ended. An exchange that was left half made could not be finished.

        This also repeats an exit that some other code has swallowed.
        """
        earlier = self._put_off
        self._put_off = True
        try:
            yield
        finally:
            self._put_off = earlier
        self._exit_if_due()

    def _outlast_python(self) -> None:
        """Let a rank that has finished its script wait in ``MPI_Finalize`` for the others, also after the signal.

        Python is gone by then, so the handler must be a function of C. ``alarm`` is one that fits. It takes the
        signal's number for seconds, so the process has 15 of them left.
        """
        if not self.handled:
            return
        # Python would reset the handler as it ends, unless it believes that there is none.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        libc = ctypes.CDLL(None)
        libc.signal(signal.SIGTERM, libc.alarm)


termination = _Termination()

_losses: list[RankLost] = []  # on any communicator of this process
_unfinished: list[Any] = []  # the calls that those have interrupted, whose buffers MPI may still write to


def abort(message: str) -> NoReturn:
    """End all ranks now, or at least this one if the launcher cannot be reached."""
    from mpi4py import MPI

    print(message, file=sys.stderr, flush=True)
    time.sleep(_PRINTING_TIME)
    _kill_after(_ABORT_TIME)
    MPI.COMM_WORLD.Abort(1)
    # MPICH returns, and leaves it to the launcher to kill the process.
    os._exit(1)


def abort_after_the_script(loss: RankLost, leads: bool, unfinished: Any) -> None:
    """End all ranks with the leader's script, or after ``LAST_MINUTE``. Keep the ``unfinished`` calls till then."""
    from mpi4py.run import set_abort_status

    _losses.append(loss)
    _unfinished.append(unfinished)
    timer = threading.Timer(LAST_MINUTE, abort, [f"A rank was lost {LAST_MINUTE:.0f} s ago, so the job ends."])
    timer.daemon = True
    timer.start()
    set_abort_status(1)
    if leads:
        # The abort comes only once Python has shut down. If it does not reach the launcher, MPI_Finalize then hangs.
        atexit.register(_kill_after, _SHUTDOWN_TIME)
    else:
        # The launcher would answer this rank's exit by killing the leader, which may be saving its result.
        atexit.register(timer.join)


def first_loss() -> RankLost | None:
    """Return the error with which this process has given up on another rank, if it has. The job is then ending."""
    return _losses[0] if _losses else None
