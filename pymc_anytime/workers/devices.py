"""Gives each worker of a host a JAX device of its own, as far as they go round."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

# Tells a spawned worker its place among the workers of the host.
_PLACE = "PYMC_ANYTIME_WORKER"
# JAX takes three quarters of a GPU's memory at its first use, unless this is "false".
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def share_devices() -> None:
    """Keep this process, and those it starts, from reserving most of a device. It must come before JAX's first use."""
    os.environ.setdefault(_PREALLOCATE, "false")


def use_device(place: int) -> None:
    """Make one of the host's devices the default of this process."""
    import jax

    devices = jax.local_devices()
    jax.config.update("jax_default_device", devices[place % len(devices)])


@contextmanager
def device_for(place: int, wanted: bool) -> Iterator[None]:
    """Tell the worker that is spawned meanwhile which device to take, if one is ``wanted``."""
    if wanted:
        share_devices()
        os.environ[_PLACE] = str(place)
    try:
        yield
    finally:
        os.environ.pop(_PLACE, None)


def take_device() -> None:
    """In a spawned worker, take the device that the caller chose, if it chose one."""
    if place := os.environ.pop(_PLACE, ""):
        use_device(int(place))
