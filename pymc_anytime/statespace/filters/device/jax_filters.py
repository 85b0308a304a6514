"""The kinds of filter that run under JAX. A launch holds many, each with its own parameters.

JAX compiles a program for each shape of its arrays, so a launch has one of a few numbers of lanes (see ``launches``).
"""

import math
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.statespace.filters.calling_convention import FilterCall
from pymc_anytime.statespace.filters.device import launches
from pymc_anytime.statespace.filters.device.jax_steps import Steps
from pymc_anytime.statespace.filters.device.jax_twist import JACOBI_WORKSPACE, JaxTwist, find_twist
from pymc_anytime.statespace.filters.device.programs import InLockstep, InTurn, Launch, Programs
from pymc_anytime.statespace.filters.filter_contract import Filter
from pymc_anytime.statespace.filters.twisting import Twisted, twist_entries

_LONGEST_RESIZING = 5.0  # seconds. A longer compilation includes work that a second size would not repeat.


def draw_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return a random key for each of some filters, as two words of 32 bits along the last axis."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


class JaxFilter(Filter):
    """A particle filter on JAX's default device. It can also run a whole launch, or join a larger program."""

    @cached_property
    def programs(self) -> Programs:
        """The programs in the form that suits the device."""
        form = InLockstep if launches.is_wide() else InTurn
        return form(self.dynamics, self.dtype)

    def _twist(self, steps: Steps, data: Any) -> JaxTwist | None:
        """Return one filter's twist, if this kind has one. JAX traces this."""
        return None

    def _twists(self, thetas: np.ndarray, data: np.ndarray, count: int) -> JaxTwist | None:
        """Return the twists of a launch, if this kind has any."""
        return None

    def _numbers(self, size: int) -> int:
        """Return about how many numbers one filter holds on the device."""
        return self.carried_width(size)

    def widths(self, size: int) -> list[int]:
        """Return how many filters of this size a launch can have, the fewest first."""
        return launches.widths(size, self._numbers(size))

    def traced_estimate(self, theta: Any, observed: Any, size: int, key: Any) -> Any:
        """Return an estimate of the log-likelihood of all times, as part of a larger JAX program."""
        steps = Steps(self.dynamics, self.dtype, theta)
        data = jnp.reshape(jnp.asarray(observed), (len(observed), -1))
        return self.programs.whole_filter(steps, self._twist(steps, data), data, size, key)

    def launch(
        self,
        thetas: np.ndarray,
        keys: np.ndarray,
        data: np.ndarray,
        size: int,
        times: range,
        carried: Any,
        until: float,
    ) -> tuple[np.ndarray, Any]:
        """Run a filter for each theta over some ``times``, in one launch. Spare lanes repeat the first filters.

        If the times do not begin at zero, the filters go on from ``carried``, which has a row for every lane.

        Return a log-likelihood for each theta, and what every lane now carries, which stays on the device. The
        log-likelihoods are -inf once the clock has passed ``until``. A filter's result depends on its key, and not on
        the others in the launch.
        """
        dynamics = self.dynamics
        count = len(thetas)
        # The inputs are repeated up to the shapes of a program, so that one compilation serves many calls.
        filling = np.arange(self.lanes(count, size)) % count
        thetas = thetas[filling, : dynamics.parameters]
        data = np.resize(data, (len(dynamics.grid.ends), dynamics.seen))
        given = Launch(thetas, self._twists(thetas, data, count), keys[filling], data)
        log_likelihoods, carried = self.programs.run(given, count, size, times, carried, until)
        return log_likelihoods[:count], carried

    def lanes(self, count: int, size: int) -> int:
        """Return the lanes of the launch that holds ``count`` filters."""
        return next(width for width in self.widths(size) if width >= count)

    def run(self, call: FilterCall) -> float:
        """Run one filter, in the first lane of a launch."""
        given = np.tile(call.carried, (self.lanes(1, call.size), 1)) if call.start > 0 else None
        times = range(call.start, call.stop)
        keys = draw_keys(call.rng, 1)
        values, carried = self.launch(call.theta[None], keys, call.data, call.size, times, given, call.deadline)
        if len(call.carried) > 0:
            call.carried[:] = np.asarray(carried)[0]
        return float(values[0])

    def estimate_all(self, thetas: Sequence[np.ndarray], data: np.ndarray, size: int, rng: Any) -> np.ndarray:
        """Return an estimate of the log-likelihood at each theta, a launch at a time."""
        keys = draw_keys(rng, len(thetas))
        times = range(len(data))
        estimates = np.empty(len(thetas))
        for own in launches.split(len(thetas), self.widths(size)):
            estimates[own], _ = self.launch(np.array(thetas[own]), keys[own], data, size, times, None, math.inf)
        return estimates

    def warm_up(self, theta: np.ndarray, data: np.ndarray, size: int, count: int = 1) -> None:
        """Compile for ``count`` filters of a number of particles, and note how long that takes."""
        began = time.perf_counter()
        self.estimate_all([theta] * count, data if self.needs_all_times else data[:1], size, np.random.default_rng(0))
        seconds = min(time.perf_counter() - began, _LONGEST_RESIZING)
        self.resizing_time = max(self.resizing_time, seconds)


class JaxBootstrapFilter(JaxFilter):
    """The bootstrap filter under JAX."""

    method = "bootstrap"
    label = "bootstrap"
    resumable = True


class JaxTwistedFilter(Twisted, JaxFilter):
    """The twisted filter under JAX. It follows one most probable path."""

    needs_all_times = True

    def _twist(self, steps: Steps, data: Any) -> JaxTwist:
        return find_twist(steps, data)

    def search(self, thetas: Any, data: Any, count: Any) -> Any:
        """Return the twists of a launch. JAX traces this."""
        return self.programs.map(lambda theta: find_twist(Steps(self.dynamics, self.dtype, theta), data), count, thetas)

    @cached_property
    def _compiled_search(self) -> Any:
        # A CPU's options serve long rows of particles, and the search has none.
        options = launches.compiler_options() if launches.is_wide() else None
        return jax.jit(self.search, compiler_options=options)

    def _twists(self, thetas: np.ndarray, data: np.ndarray, count: int) -> JaxTwist:
        twists: JaxTwist = self._compiled_search(thetas, data, count)
        return twists

    def _numbers(self, size: int) -> int:
        workspace = JACOBI_WORKSPACE * len(self.dynamics.grid.times) if launches.is_wide() else 0
        return super()._numbers(size) + twist_entries(self.dynamics) + workspace


# The counterpart of ``kinds.KINDS`` under JAX.
JAX_KINDS: list[type[Filter]] = [JaxBootstrapFilter, JaxTwistedFilter]
