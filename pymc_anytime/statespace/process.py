"""State-space models as users write them."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.utils import MissingInputError

from pymc_anytime.core.checks import count
from pymc_anytime.statespace import tuning
from pymc_anytime.statespace.choosing import Probe, Trial, choose_filter
from pymc_anytime.statespace.ops import LogLikelihood, Simulate
from pymc_anytime.statespace.series import Times, read_observed, read_times
from pymc_anytime.statespace.tracing.dynamics import Dynamics, trace
from pymc_anytime.target.functions import interpret


def new_generator() -> Any:
    """Return a shared random generator, which PyMC seeds when it compiles."""
    return pytensor.shared(np.random.default_rng())


def _function(value: Any, name: str) -> Callable[..., Any]:
    if isinstance(value, Variable) or not callable(value):
        raise TypeError(
            f"{name} must be a function of the state and the time, such as lambda x, t: ..., not {value!r}."
        )
    return value


class MarkovProcess:
    """A hidden Markov process that makes one transition from each time to the next.

    All three parts may use the model's variables and data. Distributions made with ``.dist()`` are the
    process's noise, and may be combined into expressions. ``t`` is an integer if all times are whole
    numbers, so ``covariate[t]`` works.

    Parameters
    ----------
    initial : distribution or tensor
        The state at the first time: a scalar or an array, real or integer.
    transition : callable
        ``transition(x, t)`` returns the distribution of the state at time ``t``, given the state ``x`` at
        the time before. If it takes a third argument, that is the time between the two.
    observation : callable
        ``observation(x, t)`` returns the distribution of the data at time ``t``.
    """

    _drift: Callable[..., Any] | None = None
    _dt: float | None = None

    def __init__(self, initial: Any, transition: Callable[..., Any], observation: Callable[..., Any]) -> None:
        self._initial = initial
        self._transition, self._observation = _function(transition, "transition"), _function(observation, "observation")

    def _trace(self, times: Times) -> tuple[Dynamics, Any]:
        return trace(self._initial, self._transition, self._observation, times, self._drift, self._dt)

    def simulate(
        self, times: Any, dtype: str = "float64", *, time_unit: Any = None, rng: Any = None
    ) -> tuple[Any, Any]:
        """Return symbolic draws of the states and the observations, each with time as its first axis.

        Parameters
        ----------
        times : sequence of numbers or dates
            They must increase.
        dtype : {"float64", "float32"}
            The precision of the state's arithmetic.
        time_unit : str or timedelta, optional
            For dates, what one unit of the process's time is, such as ``"1D"``.
        rng : shared random generator, optional
            By default a new one, which ``pm.compile`` and ``pm.draw`` seed and update.
        """
        dynamics, theta = self._trace(read_times(times, None, time_unit))
        (engine,) = tuning.candidates(dynamics, "bootstrap", dtype)
        _, states, observations = Simulate(engine)(new_generator() if rng is None else rng, theta)
        return states.astype(dynamics.state_dtype), observations.astype(dynamics.observation_dtype)

    def loglik(
        self,
        times: Any,
        observed: Any,
        n_particles: int = 1024,
        method: str = "auto",
        dtype: str = "float64",
        *,
        time_unit: Any = None,
        rng: Any = None,
    ) -> Any:
        """Return the symbolic logarithm of a particle filter's unbiased estimate of the likelihood.

        Arguments are as in :meth:`simulate` and :class:`StateSpace`. ``method="auto"`` runs its pilot now,
        at a draw of the parameters. If they are plain inputs, it takes the twisted filter where that applies.
        """
        size, times = count(n_particles, "n_particles"), read_times(times, observed, time_unit)
        dynamics, theta = self._trace(times)
        data = dynamics.checked(read_observed(observed, times, dynamics.observation_shape))
        engines = tuning.candidates(dynamics, method, dtype)
        # Without a pilot, a twisted filter looks for several explanations.
        chosen = len(engines) - 1
        if method == "auto" and chosen:
            with suppress(MissingInputError, NotImplementedError):
                probes, trial = [Probe(*interpret([], [theta])())], Trial(data, np.random.default_rng(0))
                chosen = choose_filter(engines, tuning.witnesses_for(engines), probes, trial)
        value = observed.reshape(data.shape) if isinstance(observed, Variable) else data
        return LogLikelihood(engines[chosen], size, method == "auto")(
            new_generator() if rng is None else rng, theta, value
        )[1]


class SDE(MarkovProcess):
    """A process dx = drift(x, t) dt + diffusion dW with additive noise.

    Over each step of ``dt`` the drift is integrated by an adaptive Runge-Kutta method of order 4, and the
    Wiener increment is then added. A step is cut where an observation falls within it.

    Parameters
    ----------
    initial : distribution or tensor
        The state at the first time.
    drift : callable
        ``drift(x, t)`` returns a tensor with the shape of the state.
    diffusion : float or tensor
        The noise's standard deviation over one unit of time: one for all components, or one for each. For a
        vector state it may be a matrix, with a row for each component and a column for each source of noise.
    observation : callable
        ``observation(x, t)`` returns the distribution of the data at time ``t``.
    dt : float
        The step.
    """

    def __init__(
        self, initial: Any, drift: Callable[..., Any], diffusion: Any, observation: Callable[..., Any], dt: float
    ) -> None:
        if isinstance(dt, bool) or not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
            raise ValueError(f"dt must be a positive number, not {dt!r}.")
        if callable(diffusion):
            raise TypeError(
                "diffusion must be a number or a tensor, since the noise is additive. Transform the state, as by "
                "its logarithm, or write the steps as a MarkovProcess."
            )

        def add_noise(x: Any, _time: Any, step: Any) -> Any:
            scale, shape = pt.as_tensor(diffusion) * pt.sqrt(step), x.type.shape
            if scale.ndim == 2 and x.ndim == 1:
                return x + scale @ pm.Normal.dist(shape=scale.shape[1])
            return x + scale * pm.Normal.dist(shape=shape)

        super().__init__(initial, add_noise, observation)
        self._drift, self._dt = _function(drift, "drift"), float(dt)


def lorenz96(
    F: Any, dim: int = 8, sigma: Any = 0.01, obs_sigma: Any = 0.5, observe: Iterable[int] = range(4), dt: float = 0.05
) -> SDE:
    """Return the stochastic Lorenz '96 model of Murray, Singh and Lee.

    The drift of component d is x[d-1] (x[d+1] - x[d-2]) - x[d] + F, and x starts from N(0, sigma).

    Parameters
    ----------
    F : float or tensor
        The forcing.
    dim : int
        The number of components, at least 4.
    sigma : float or tensor
        The diffusion.
    obs_sigma : float or tensor
        The standard deviation of the observations' noise. The paper's text prints a variance of 1e-6, but its
        data and figures were made with the default here.
    observe : sequence of int
        The components that are observed.
    dt : float
        The step between Wiener increments.
    """
    dim, observed = count(dim, "dim", 4), np.array(list(observe))
    if observed.dtype.kind not in "iu" or observed.ndim != 1 or not ((observed >= 0) & (observed < dim)).all():
        raise ValueError(f"observe must list components from 0 to {dim - 1}, not {observe!r}.")
    return SDE(
        pm.Normal.dist(0, sigma, shape=dim),
        lambda x, t: pt.roll(x, 1) * (pt.roll(x, -1) - pt.roll(x, 2)) - x + F,
        sigma,
        lambda x, t: pm.Normal.dist(x[observed], obs_sigma),
        dt,
    )
