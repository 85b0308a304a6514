"""The arguments that say where and how a sampler runs, as PyMC reads them."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pymc_anytime.core.checks import count, optional_import
from pymc_anytime.target.compat import process_context
from pymc_anytime.target.functions import uses_jax
from pymc_anytime.workers.local import available_cores


@cache
def memory() -> float:
    """Return the bytes of this host, or of this container if that is less. It is infinite where unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def memory_for_a_worker() -> float:
    """Return the bytes that a worker may plan on, if each core has one."""
    return min(memory() / (2 * available_cores()), 2.0**40)


@dataclass(frozen=True)
class Resources:
    """Checked values of ``cores``, ``blas_cores``, ``mp_ctx``, ``backend`` and ``compile_kwargs``."""

    cores: int
    blas_cores: int | None
    mp_ctx: Any
    compile_kwargs: dict[str, Any]
    uses_jax: bool

    def context(self, model_uses_jax: bool) -> Any:
        """Return the multiprocessing context."""
        return process_context(self.mp_ctx, self.uses_jax or model_uses_jax)

    def threads(self, workers: int) -> int:
        """Return the BLAS threads for each of so many workers. More than one only if asked for."""
        return max(1, (self.blas_cores or 0) // workers)


def read_resources(cores: Any, blas_cores: Any, mp_ctx: Any, backend: str | None, compile_kwargs: Any) -> Resources:
    """Check the arguments."""
    compile_kwargs = dict(compile_kwargs or {})
    if backend is not None:
        if "mode" in compile_kwargs:
            raise ValueError('Give backend or compile_kwargs["mode"], not both.')
        modes = {"numba": "NUMBA", "jax": "JAX", "c": "CVM", "cvm": "CVM"}
        if str(backend).lower() not in modes:
            raise ValueError(f'backend must be "numba", "jax" or "c", not {backend!r}.')
        compile_kwargs["mode"] = modes[backend.lower()]
    if with_jax := uses_jax(compile_kwargs):
        optional_import("jax", "jax")
    return Resources(
        available_cores() if cores is None else count(cores, "cores"),
        None if blas_cores in (None, "auto") else count(blas_cores, "blas_cores"),
        mp_ctx and process_context(mp_ctx, with_jax),
        compile_kwargs,
        with_jax,
    )
