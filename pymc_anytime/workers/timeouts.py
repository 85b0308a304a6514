"""``evaluation_timeout``: an evaluation that takes longer is ended, and counts as zero likelihood.

Only the end of a process is sure to end a loop in C or Fortran. So where a fork is safe, a child process evaluates,
and is replaced when it has to be killed. Elsewhere the evaluation is abandoned as far as ``core.alarm`` can.
"""

import math
import os
import signal
import threading
import time
from contextlib import suppress
from functools import partial
from hashlib import blake2b
from multiprocessing import Pipe
from typing import Any

import numpy as np

from pymc_anytime.core.alarm import abandonable, discard_if_stopped
from pymc_anytime.core.clock import Abandoned, current_clock
from pymc_anytime.core.subprocesses import HELPER, end_programs, programs_of
from pymc_anytime.model.density import Density
from pymc_anytime.model.wrapper import Wrapper
from pymc_anytime.runtime.silence import silenced
from pymc_anytime.workers.forking import renew_legacy_generator
from pymc_anytime.workers.remote_errors import pack_error, unpack_error

_POLL_INTERVAL = 0.1  # seconds between a child's looks at whether its parent lives
_QUICK_SHARE = 0.25  # a batch that takes less than this share of the timeout is doubled, and then still ends in time
_KEY_BYTES = 6  # of a position's hash, which a double then holds exactly


def key_of(position: np.ndarray) -> int:
    """Return a number by which a replay knows a position that was cut off."""
    digest = blake2b(np.ascontiguousarray(position).tobytes(), digest_size=_KEY_BYTES).digest()
    return int.from_bytes(digest)


def _fill(density: Density, rows: list[np.ndarray], gradient: np.ndarray | None, beta: float) -> None:
    if gradient is None:
        density.evaluate_all(rows)
    else:
        density.differentiate(rows[0], gradient, beta)


def _serve(density: Density, pipe: Any, parent: int) -> None:
    """Answer each request with an error or None, the rows and the gradient as filled, and the count of evaluations."""

    def die_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_INTERVAL)
        os.killpg(0, signal.SIGKILL)

    # A session of its own holds all programs that the likelihood starts, and is spared the terminal's Ctrl-C.
    os.setsid()
    threading.Thread(target=die_with_parent, daemon=True).start()
    renew_legacy_generator()
    pipe.send(None)
    while True:
        seed, rows, gradient, beta = pipe.recv()
        density.evaluations = 0
        try:
            if seed is not None:
                density.reseed(np.random.default_rng(seed))
                np.random.seed(seed)  # noqa: NPY002
            _fill(density, list(rows), gradient, beta)
            pipe.send((None, rows, gradient, density.evaluations))
        except Exception as error:
            pipe.send((pack_error(error), None, None, 0))


class _EvaluatingProcess:
    """A copy of this process that evaluates a density."""

    def __init__(self, density: Density) -> None:
        self.pipe, theirs = Pipe()
        parent = os.getpid()
        with silenced():
            self._pid = os.fork()
        if self._pid == 0:
            try:
                self.pipe.close()
                _serve(density, theirs, parent)
            finally:
                os._exit(1)
        theirs.close()
        self.pipe.recv()  # Its start is not part of the first evaluation's time.

    def kill(self) -> None:
        programs = programs_of(self._pid)
        with suppress(ProcessLookupError):
            os.killpg(self._pid, signal.SIGKILL)
        end_programs(programs)
        self.pipe.close()
        # Freeing a large process takes milliseconds, for which nobody need wait.
        threading.Thread(target=os.waitpid, args=(self._pid, 0), name=HELPER, daemon=True).start()


class Limited(Wrapper):
    """A density whose evaluations time out after these ``seconds``. ``cut`` collects the positions that timed out.

    A replay sets ``recorded`` to their keys, and then nothing depends on the clock.
    """

    obstacle = "evaluation_timeout times each evaluation"

    def __init__(self, inner: Density, seconds: float) -> None:
        super().__init__(inner)
        self._seconds = seconds
        self._position = np.zeros(inner.dim)
        self.forks = False  # whether a child may evaluate
        self.cut: list[np.ndarray] = []
        self.recorded: set[int] | None = None
        self._child: _EvaluatingProcess | None = None
        self._seeds = np.random.default_rng(0)
        self._seeded = False  # whether the state of the density's streams follows from the last seed
        self._batch_size = 1

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_child": None, "address": 0}

    @property
    def interruptible(self) -> bool:  # type: ignore[override]
        """Whether an evaluation can be abandoned, as the wait for a child can."""
        return self.forks or self.inner.interruptible

    def link(self) -> None:
        """Finish compiling in this process."""
        self.inner.link()
        super().link()

    def write_on(self, position: np.ndarray) -> None:
        """From now on, copy each position to this array before it is evaluated."""
        self._position = position

    def close(self) -> None:
        """End the child."""
        child = self._child
        self._child = None
        self._seeded = False
        if child:
            child.kill()

    def reseed(self, rng: np.random.Generator) -> None:
        """Give a noisy density new random streams."""
        self._seeds = np.random.default_rng(rng.integers(2**63))
        self._seeded = False

    def _next_seed(self) -> int | None:
        """Return a new seed after ``reseed`` or a timeout, and otherwise None.

        An evaluation that timed out has used an unknown amount of its random stream, which a replay could not repeat.
        """
        if self._seeded:
            return None
        self._seeded = True
        return int(self._seeds.integers(2**32))

    def _in_child(self, rows: list[np.ndarray], gradient: np.ndarray | None, beta: float) -> bool:
        """Fill some rows in the child, and return whether that was done in time."""
        if self._child is None:
            self._child = _EvaluatingProcess(self.inner)
        child = self._child
        try:
            child.pipe.send((self._next_seed(), np.array(rows), gradient, beta))
            reply = child.pipe.recv() if child.pipe.poll(self._seconds) else None
        except BaseException as failure:
            self.close()
            if isinstance(failure, EOFError | ConnectionError):
                raise RuntimeError(f"The likelihood crashed its process, at the position {self._position}.") from None
            raise
        if reply is None:
            self.close()
            return False
        error, filled, slopes, count = reply
        if error:
            raise unpack_error(error, "the process that evaluates")
        self.evaluations += count
        for row, values in zip(rows, filled, strict=True):
            row[:] = values
        if gradient is not None:
            gradient[:] = slopes
        return True

    def _in_place(self, rows: list[np.ndarray], gradient: np.ndarray | None, beta: float) -> bool:
        """Fill some rows in this process, and return whether that was done in time."""
        clock = current_clock()
        moment = clock.glance() + self._seconds if self.recorded is None else math.inf
        seed = self._next_seed()
        if seed is not None:
            self.inner.reseed(np.random.default_rng(seed))
        outer_moment = self.abandon_at
        self.inner.abandon_at = min(outer_moment, moment)
        fill = partial(_fill, self.inner, rows, gradient, beta)
        try:
            if self.inner.interruptible:
                abandonable(fill, clock, moment)
            else:
                fill()
        except Abandoned:
            if clock.glance() < moment:
                raise  # The run's own deadline has come first.
            return False
        finally:
            self.inner.abandon_at = outer_moment
        return clock.glance() <= moment

    def _attempt(self, rows: list[np.ndarray], gradient: np.ndarray | None = None, beta: float = 1.0) -> bool:
        """Return whether some rows were filled in time. A lone row that was not is cut off."""
        self._position[:] = rows[0][: self.dim]
        if self.recorded is not None and key_of(self._position) in self.recorded:
            self._next_seed()  # The recorded run drew one too.
            in_time = False
        elif self.forks and self.recorded is None and not current_clock().virtual:
            in_time = self._in_child(rows, gradient, beta)
        else:
            in_time = self._in_place(rows, gradient, beta)
        discard_if_stopped()
        if in_time:
            return True
        self._seeded = False
        if len(rows) == 1:
            self.cut.append(self._position.copy())
            self.parts(rows[0]).densities[:] = self.base(rows[0]), -math.inf
        return False

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows. A batch that runs out of time is halved, until the slow point stands alone."""
        clock = current_clock()
        done = 0
        while done < len(rows):
            batch = rows[done : done + self._batch_size]
            began = clock.glance()
            in_time = self._attempt(batch)
            if in_time or len(batch) == 1:
                done += len(batch)
            if not in_time:
                self._batch_size = max(len(batch) // 2, 1)
            elif self.vectorized and self.recorded is None and clock.glance() < began + _QUICK_SHARE * self._seconds:
                self._batch_size = max(self._batch_size, 2 * len(batch))

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        self._attempt([row])

    def differentiate(self, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
        """Fill a row, and the gradient of base + beta * likelihood."""
        self._attempt([row], gradient, beta)
