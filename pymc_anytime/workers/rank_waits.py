"""Waits for other MPI ranks, but not for ever.

MPI never reports a link that has gone silent, and its blocking calls keep Python from handling signals. So every wait
polls, and gives up a little after the deadline or a signal. A *roll call* follows. The rank that gave up tells the
leader, which is rank 0. The leader tells all others, and each that hears of it gives up too and answers. Whoever stays
silent is lost. The job then has to end, so no later wait is even begun, on any communicator.

Before the deadline a silent rank is not suspected, since it cannot be told from one in a long evaluation.
"""

import logging
import math
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from pymc_anytime.workers.losses import RankLost
from pymc_anytime.workers.rank_exit import LAST_MINUTE, abort, abort_after_the_script, first_loss, termination

_log = logging.getLogger("pymc.anytime")

_ROLL_CALL_TAG = 3  # of the empty messages by which a rank says that it has given up

_TESTS_A_LOOK = 16  # calls of Request.Test in each poll; a collective takes several steps, and each call makes one
_POLLING_TIME = 1e-3  # seconds before a wait first yields its core; ranks that are in step arrive within it
_NAP_SHARE = 0.01  # of the time that a wait has lasted, for which it sleeps between looks; it ends that much later
_LONGEST_NAP = 0.005  # seconds; so few looks take next to no processor time

PATIENCE = 3.0  # seconds that a wait may last once the deadline has passed or a signal has come
_COMPILING_PATIENCE = 20.0  # seconds in its place after a signal during compilation, as LLVM cannot be interrupted
# A spell is the time for which a rank works without attending to the others, as in one evaluation or one save.
_SPELLS_OF_PATIENCE = 2  # times this rank's longest spell, if that exceeds PATIENCE; the others run the same model
_ROLL_CALL_TIME = 1.0  # seconds for which the leader listens; all ranks that are not lost are waiting to answer
# The other ranks listen for longer, as they then end the job, and the leader may still be saving its result.
_TIME_FOR_THE_LEADER = 5.0  # seconds; with the patience, the job then ends within ten of its deadline
_SHARE_FOR_THE_LEADER = 0.005  # of the run's time, if that is more, since a longer run has more to save and to lose

_MOST_NAMED = 8  # lost ranks in a message; a host may have a hundred


def _is_complete(request: Any) -> bool:
    return any(request.Test() for _ in range(_TESTS_A_LOOK))


class RankWaits:
    """All the waits of one rank on one communicator."""

    def __init__(self, mpi: Any, rank: int, size: int) -> None:
        self._mpi = mpi
        self._rank = rank
        self._leads = rank == 0
        self._peers = list(range(1, size)) if self._leads else [0]  # the ranks that this one hears in a roll call
        self._comm: Any = None  # until the ranks have met
        self._hosts: Sequence[str] = ()
        self._began = time.monotonic()
        self._deadline = math.inf
        self._signalled: Callable[[], bool] = lambda: False
        self._compiling = True
        self._last_seen = self._began  # when this rank last attended to the others
        self._longest_spell = 0.0  # seconds, since sampling began

    def connect(self, comm: Any, hosts: Sequence[str]) -> None:
        """Take the communicator for a roll call, and the name of each rank's host."""
        self._comm = comm
        self._hosts = hosts

    def limit(self, seconds: float) -> None:
        """Bring the deadline forward to some seconds from now, unless it is earlier already."""
        self._deadline = min(self._deadline, time.monotonic() + seconds)

    def heed(self, signalled: Callable[[], bool]) -> None:
        """Ask ``signalled()`` from now on whether another handler than ``termination`` has caught a signal."""
        self._signalled = signalled

    def _signal_has_come(self) -> bool:
        return termination.received or self._signalled()

    def begin_sampling(self) -> None:
        """Mark the end of compilation."""
        self._compiling = False
        self._last_seen = time.monotonic()
        self._longest_spell = 0.0

    def attend(self) -> float:
        """Note that a spell of this rank's own work has ended, and return the time."""
        now = time.monotonic()
        if not self._compiling:
            self._longest_spell = max(self._longest_spell, now - self._last_seen)
        self._last_seen = now
        return now

    @property
    def _patience(self) -> float:
        return max(PATIENCE, _SPELLS_OF_PATIENCE * self._longest_spell)

    @property
    def patience_after_a_signal(self) -> float:
        """The seconds within which a rank that is well reacts to a signal."""
        return _COMPILING_PATIENCE if self._compiling else self._patience

    def until(self, done: Callable[[], bool], idle: bool = False) -> None:
        """Wait until ``done()``, or raise ``RankLost``. An ``idle`` wait moves no large message, so it may sleep."""
        if loss := first_loss():
            raise loss
        began = self.attend()
        try:
            reason = self._poll(done, began, idle)
        except self._mpi.Exception as error:
            reason = f"MPI reported an error ({str(error).splitlines()[-1]})"
        if reason:
            self._give_up(reason, done)
        self._last_seen = time.monotonic()

    def finish(self, request: Any, idle: bool = False) -> None:
        """Wait for one of MPI's requests, as ``until`` does."""
        self.until(lambda: _is_complete(request), idle)

    def _poll(self, done: Callable[[], bool], began: float, idle: bool) -> str:
        """Poll until ``done()`` and return "", or return the reason to give up."""
        signalled_at = math.inf
        while not done():
            now = time.monotonic()
            # Spin at first. If the core were yielded, a competing job would keep it for many milliseconds.
            if now < began + _POLLING_TIME:
                continue
            if self._signal_has_come():
                signalled_at = min(signalled_at, now)
            if now > max(began, self._deadline) + self._patience:
                return "the time had run out"
            if now > signalled_at + self.patience_after_a_signal:
                return "a signal had come"
            if self._comm is not None and self._comm.Iprobe(tag=_ROLL_CALL_TAG):
                return "another rank had given up waiting"
            time.sleep(min(_NAP_SHARE * (now - began), _LONGEST_NAP) if idle else 0)
        return ""

    def _give_up(self, reason: str, unfinished: Any) -> NoReturn:
        """Find out which ranks are lost, and see to it that the job ends."""
        calls = self._call_the_roll()
        silent = self._listen(self._listening_time())
        message = (
            f"{self._name(silent)} after {reason}. A host or a link may be down, or a rank stuck in compiled code."
        )
        if silent and not self._leads:
            # This rank has lost the leader, and so cannot leave it to end the job.
            abort(f"Rank {self._rank} ends the job. {message}")
        loss = RankLost(f"{message} The job ends with the script, or in {LAST_MINUTE:.0f} s.")
        abort_after_the_script(loss, self._leads, (unfinished, calls))
        if self._leads:
            _log.warning("%s", loss)
        raise loss

    def _call_the_roll(self) -> list[Any]:
        """Tell the peers that this rank has given up, and return the requests of those messages."""
        if self._comm is None:
            return []
        calls = []
        for peer in self._peers:
            with suppress(self._mpi.Exception):
                calls.append(self._comm.Isend(b"", peer, _ROLL_CALL_TAG))
        return calls

    def _listening_time(self) -> float:
        if self._leads:
            return _ROLL_CALL_TIME
        if self._signal_has_come():
            return _TIME_FOR_THE_LEADER
        return max(_TIME_FOR_THE_LEADER, _SHARE_FOR_THE_LEADER * (time.monotonic() - self._began))

    def _listen(self, seconds: float) -> list[int]:
        """Return the peers that do not answer the roll call within some seconds."""
        end = time.monotonic() + seconds
        silent = list(self._peers)
        while silent and time.monotonic() < end:
            time.sleep(_LONGEST_NAP)
            silent = [peer for peer in silent if not self._has_answered(peer)]
        return silent

    def _has_answered(self, peer: int) -> bool:
        with suppress(self._mpi.Exception):
            return self._comm is not None and bool(self._comm.Iprobe(peer, _ROLL_CALL_TAG))
        return False

    def _name(self, silent: list[int]) -> str:
        """Return the beginning of a sentence that says which ranks are lost."""
        if self._comm is None:
            return "Not all ranks had begun this call"
        if not silent:
            return "The ranks still waited for one of them"
        names = [f"{rank} on {self._hosts[rank]}" for rank in silent[:_MOST_NAMED]]
        others = f" and {len(silent) - len(names)} more" if len(silent) > len(names) else ""
        return f"{'Rank' if len(silent) == 1 else 'Ranks'} {', '.join(names)}{others} did not answer"


class Collective:
    """A collective call that is under way, as a series of ``requests``. MPI advances it whenever it is asked."""

    def __init__(self, requests: Generator[Any, None, Any], waits: RankWaits) -> None:
        self._requests = requests
        self._waits = waits
        self._request = next(requests)
        self._awaits_arrival = True  # in its first request, which lasts until another rank has begun the call
        self._over = False
        self._value = None

    def _advance(self) -> None:
        """Go on from a complete request to the next, or to the call's end."""
        self._awaits_arrival = False
        try:
            self._request = next(self._requests)
        except StopIteration as end:
            self._over = True
            self._value = end.value
        except BaseException:  # another rank's error
            self._over = True
            raise

    def done(self) -> bool:
        """Return, without waiting, whether the call is complete."""
        with termination.put_off():
            while not self._over and _is_complete(self._request):
                self._advance()
        return self._over

    def result(self) -> Any:
        """Wait for the call, and return its value."""
        with termination.put_off():
            while not self._over:
                self._waits.finish(self._request, idle=self._awaits_arrival)
                self._advance()
        return self._value
