"""The two routes that a collective call can take among MPI ranks: straight to each rank, or through MPI's trees.

A call is a generator that yields MPI's non-blocking requests, one after another. On either route all calls begin alike.
A rank that has failed can therefore join whichever call the others are in, and hand them its error, where they would
otherwise wait for it for ever.
"""

import pickle
from collections.abc import Generator
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from pymc_anytime.workers.remote_errors import PackedError, unpack_error

Requests = Generator[Any, None, Any]

_DIRECT_TAG = 4  # of the messages that go straight to each rank
_MOST_DIRECT = 8  # ranks; among more, a message to each costs more on a fast network than the hops of a tree do
_HEADER_SIZE = 3  # numbers in a header besides the mark of a failure; a maximum of so few needs no second step


class Route:
    """The collective calls of a communicator. Each raises the error of a rank that has joined it by ``fail``."""

    hops = 1.0  # how many times as long the samplers' average call takes as an empty one

    def __init__(self, mpi: Any, comm: Any) -> None:
        self._mpi = mpi
        self.comm = comm
        self._rank: int = comm.rank
        self._size: int = comm.size
        self.error_is_shared = False  # whether the error in hand came from another rank, so that all have it

    def gather(self, value: Any) -> Requests:
        """Return every rank's value."""
        raise NotImplementedError

    def broadcast(self, value: Any) -> Requests:
        """Return the first rank's value."""
        raise NotImplementedError

    def reduce(self, values: np.ndarray, operation: np.ufunc) -> Requests:
        """Return the sum or the maximum of an array, with the same bits on every rank."""
        raise NotImplementedError

    def fail(self, error: PackedError) -> Requests:
        """Join any call of the others, and make it raise an error."""
        raise NotImplementedError

    def _raise(self, error: PackedError, rank: int) -> NoReturn:
        self.error_is_shared = True
        raise unpack_error(error, f"rank {rank}")


class _Arrival:
    """A request that is complete once a message of any length has begun to arrive. Its ``status`` has the length."""

    def __init__(self, mpi: Any, comm: Any, source: int) -> None:
        self._comm = comm
        self._source = source
        self.status = mpi.Status()

    def Test(self) -> bool:
        return bool(self._comm.Iprobe(self._source, _DIRECT_TAG, self.status))


class _DirectRoute(Route):
    """Every rank sends to every other. A call thus pays the network's delay once, where a tree pays it often."""

    def _exchange(self, value: Any, error: PackedError | None = None) -> Requests:
        comm = self.comm
        others = [rank for rank in range(self._size) if rank != self._rank]
        messages: dict[int, Any] = {self._rank: pickle.dumps((value, error))}
        transfers = [comm.Isend(messages[self._rank], rank, _DIRECT_TAG) for rank in others]
        for rank in others:
            arrival = _Arrival(self._mpi, comm, rank)
            yield arrival
            messages[rank] = bytearray(arrival.status.Get_count())
            transfers.append(comm.Irecv(messages[rank], rank, _DIRECT_TAG))
        yield from transfers

        contents = [pickle.loads(messages[rank]) for rank in range(self._size)]
        for rank, (_, theirs) in enumerate(contents):
            if theirs is not None and error is None:
                self._raise(theirs, rank)
        return [theirs for theirs, _ in contents]

    def gather(self, value: Any) -> Requests:
        return self._exchange(value)

    def broadcast(self, value: Any) -> Requests:
        values = yield from self._exchange(value if self._rank == 0 else None)
        return values[0]

    def reduce(self, values: np.ndarray, operation: np.ufunc) -> Requests:
        # Bytes pickle several times faster than an array.
        parts = yield from self._exchange(values.tobytes())
        return reduce(operation, map(np.frombuffer, parts)).reshape(values.shape)

    def fail(self, error: PackedError) -> Requests:
        return self._exchange(None, error)


class _TreeRoute(Route):
    """MPI's own collectives. Each call begins with the same small reduction, the *header*."""

    hops = 1.7  # a gather or a sum has a second step, which takes about as long as the header

    def _header(self, *values: float, error: PackedError | None = None) -> Requests:
        """Begin a call, and return the largest of some numbers. Raise any other rank's ``error``."""
        own = np.zeros(1 + _HEADER_SIZE)
        if error is not None:
            own[0] = self._size - self._rank  # so that the lowest rank that has failed gives the largest mark
        own[1 : 1 + len(values)] = values
        largest = np.zeros_like(own)
        yield self.comm.Iallreduce(own, largest, self._mpi.MAX)
        if largest[0] > 0:
            failed_rank = self._size - int(largest[0])
            message = pickle.dumps(error)
            length = np.array([len(message)])
            yield self.comm.Ibcast(length, failed_rank)
            packed = yield from self._spread(message, int(length[0]), failed_rank)
            if error is None:
                self._raise(packed, failed_rank)
        return largest[1 : 1 + len(values)]

    def _spread(self, message: bytes, length: int, root: int) -> Requests:
        """Return, unpickled, the ``message`` of the rank ``root``."""
        buffer = bytearray(message) if self._rank == root else bytearray(length)
        yield self.comm.Ibcast(buffer, root)
        return pickle.loads(buffer)

    def gather(self, value: Any) -> Requests:
        message = pickle.dumps(value)
        (longest,) = yield from self._header(len(message))
        # Equal lengths need no offsets, which are 32-bit integers in some libraries. Pickle ignores the padding.
        padded = message.ljust(int(longest))
        messages = np.empty((self._size, len(padded)), np.uint8)
        yield self.comm.Iallgather(padded, messages)
        return [pickle.loads(each) for each in messages]

    def broadcast(self, value: Any) -> Requests:
        message = pickle.dumps(value) if self._rank == 0 else b""
        (length,) = yield from self._header(len(message))
        return (yield from self._spread(message, int(length), 0))

    def reduce(self, values: np.ndarray, operation: np.ufunc) -> Requests:
        if operation is np.maximum and values.size <= _HEADER_SIZE:
            return (yield from self._header(*values))
        yield from self._header()
        # MPI does not promise that an Allreduce rounds alike on all ranks, so one adds and tells the others.
        total = np.empty_like(values)
        yield self.comm.Ireduce(values, total, self._mpi.SUM if operation is np.add else self._mpi.MAX, 0)
        yield self.comm.Ibcast(total, 0)
        return total

    def fail(self, error: PackedError) -> Requests:
        return self._header(error=error)


def route_for(mpi: Any, comm: Any) -> Route:
    """Return the route that suits the size of a communicator."""
    return _DirectRoute(mpi, comm) if 1 < comm.size <= _MOST_DIRECT else _TreeRoute(mpi, comm)
