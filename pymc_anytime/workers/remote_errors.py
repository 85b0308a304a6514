"""Carries an exception from one process to another, with its traceback."""

import traceback
from typing import NamedTuple

import cloudpickle


class RemoteTraceback(Exception):
    """The traceback of an exception in another process, shown as its cause."""


class PackedError(NamedTuple):
    """An exception on its way. A traceback does not pickle, so it travels as text."""

    pickled: bytes
    traceback: str


def pack_error(error: BaseException) -> PackedError:
    """Prepare an exception for another process. One that does not survive pickling becomes a ``RuntimeError``."""
    text = "".join(traceback.format_exception(error))
    try:
        pickled = cloudpickle.dumps(error)
        cloudpickle.loads(pickled)
    except Exception:
        pickled = cloudpickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return PackedError(pickled, text)


def unpack_error(packed: PackedError, place: str) -> BaseException:
    """Rebuild an exception, with its original traceback as the cause."""
    error: BaseException = cloudpickle.loads(packed.pickled)
    error.__cause__ = RemoteTraceback(f"in {place}:\n\n{packed.traceback}")
    return error
