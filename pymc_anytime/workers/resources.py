"""The arguments that say where and how a sampler runs, as PyMC reads them."""

import logging
import multiprocessing
from dataclasses import dataclass
from typing import Any

from pymc_anytime.core.checks import count, optional_import
from pymc_anytime.model.compat import process_context
from pymc_anytime.model.functions import uses_jax
from pymc_anytime.workers.devices import share_devices
from pymc_anytime.workers.limits import available_cores, memory

_log = logging.getLogger("pymc.anytime")

# Two chains check each other, and beyond four a core does more good within a population.
_FEWEST_CHAINS, _MOST_CHAINS = 2, 4
# The share of the memory that the workers plan on. The rest is for the interpreters, the model and the result.
_PLANNED = 0.5


def memory_for_each(workers: int) -> float:
    """Return the bytes that each of the ``workers`` on this host may plan on."""
    return _PLANNED * memory(workers) / workers


@dataclass(frozen=True)
class Resources:
    """Checked values of ``cores``, ``blas_cores``, ``mp_ctx``, ``backend`` and ``compile_kwargs``."""

    cores: int
    blas_cores: int | None
    mp_ctx: Any
    compile_kwargs: dict[str, Any]
    uses_jax: bool

    @property
    def usual_chains(self) -> int:
        """The default number of chains."""
        return max(_FEWEST_CHAINS, min(_MOST_CHAINS, self.cores))

    def context(self, model_uses_jax: bool) -> Any:
        """Return the multiprocessing context."""
        return process_context(self.mp_ctx, self.uses_jax or model_uses_jax)

    def threads(self, workers: int) -> int:
        """Return the BLAS threads for each of the ``workers``. More than one only if asked for."""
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
        share_devices()
    cores = available_cores() if cores is None else count(cores, "cores")
    if cores > 1 and multiprocessing.current_process().daemon:
        _log.info("This process is a daemon, as a Pool's workers are, and can start no others. It uses one core.")
        cores = 1
    return Resources(
        cores,
        None if blas_cores in (None, "auto") else count(blas_cores, "blas_cores"),
        mp_ctx and process_context(mp_ctx, with_jax),
        compile_kwargs,
        with_jax,
    )
