"""``StateSpace``: the observed variable of a model whose states a particle filter integrates out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable

from pymc_anytime.core.checks import count
from pymc_anytime.model.compat import logp_dispatch, support_point_dispatch
from pymc_anytime.model.functions import interpret
from pymc_anytime.statespace import tuning
from pymc_anytime.statespace.ops import LogLikelihood, Simulate
from pymc_anytime.statespace.process import MarkovProcess, new_generator
from pymc_anytime.statespace.series import Times, read_times
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.trace import trace
from pymc_anytime.statespace.tracing.tracer import advising

# The particles of model.logp() where n_particles is "auto". The samplers choose their own number.
_PARTICLES_IN_GRAPHS = 512


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of a ``StateSpace``, checked. A ``size`` of None is "auto"."""

    process: MarkovProcess
    dynamics: Dynamics
    size: int | None
    method: str
    dtype: str
    unit: Any = None  # symbolic, in a panel

    def method_if(self, free: bool) -> str:
        """Return the method for a sampler that is ``free`` to choose, or is not. A ``size`` asks for particles too."""
        return tuning.preferred(self.dynamics, self.method) if free and self.size is None else self.method

    def over(self, times: Times) -> tuple[Dynamics, Any, list[str]]:
        """Return the dynamics over other times, their theta, and any warning about the gaps."""
        dynamics, theta = trace(self.process._definition, times, self.unit, self.dynamics.units)
        return dynamics, theta, self.process._gap_warnings(times)


class StateSpaceRV(SymbolicRandomVariable):
    """The observations of a process, given its ``theta``."""

    name = "state_space"
    filtered = True
    specification: Specification
    _print_name = ("StateSpace", "\\operatorname{StateSpace}")


@logp_dispatch.register(StateSpaceRV)
def _log_density(op: StateSpaceRV, values: Sequence[Any], _rng: Any, theta: Any, **_: Any) -> Any:
    given = op.specification
    engine = tuning.candidates(given.dynamics, given.method_if(True), given.dtype)[
        -1 if given.method == "twisted" else 0
    ]
    return LogLikelihood(engine, given.size or _PARTICLES_IN_GRAPHS)(new_generator(), theta, values[0])[1]


@support_point_dispatch.register(StateSpaceRV)
def _support_point(_op: StateSpaceRV, rv: Any, *_: Any) -> Any:
    return pt.zeros(rv.type.shape)


def state_spaces(model: pm.Model) -> list[Any]:
    """Return the model's ``StateSpace`` variables, all of which must have data."""
    if unobserved := [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, StateSpaceRV)]:
        raise ValueError(
            f"The StateSpace {unobserved[0]!r} has no data, so it serves only for prior draws. Give observed=."
        )
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, StateSpaceRV)]


def data_of(model: pm.Model, rv: Any) -> np.ndarray:
    """Return a ``StateSpace``'s data as they are now, checked."""
    return np.asarray(rv.owner.op.specification.dynamics.read(model.rvs_to_values[rv]))


def _dims(model: pm.Model, name: str, dims: Any, dynamics: Dynamics, observed: Any, units: Any) -> tuple[str, ...]:
    """Return the variable's dims, and add those that the model lacks, labelled by the times and the columns."""
    shape = dynamics.shapes[1]
    labels: list[Any] = [dynamics.times.labels, *map(range, shape[1:])]
    if dynamics.observation.streams:
        labels[-1] = dynamics.observation.labels
    elif isinstance(observed, pd.DataFrame) and len(shape) == 2:
        labels[1] = observed.columns
    elif isinstance(observed, xr.DataArray) and observed.shape == shape:
        labels[1:] = [observed[dim].to_index() for dim in observed.dims[1:]]
    if dims is None:
        dims = (f"{name}_time", *(f"{name}_dim_{axis}" for axis in range(1, len(shape))))
        if dynamics.units:
            dims = dims[0], units if isinstance(units, str) else f"{name}_unit", *dims[2:]
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(dims) != len(shape):
        raise ValueError(f"dims must name the {len(shape)} axes of data of shape {shape}, time first, not {dims}.")
    for dim, values in zip(dims, labels, strict=True):
        if dim not in model.dim_lengths:
            model.add_coord(dim, values)
        elif (length := int(interpret([], [model.dim_lengths[dim]])()[0])) != len(values):
            raise ValueError(f"The dimension {dim!r} has length {length}, but that axis of the data has {len(values)}.")
    return dims


def _read_panel(model: pm.Model, process: Any, units: Any) -> tuple[MarkovProcess, Any, int]:
    """Return the process and, for a panel, its symbolic unit and their number."""
    unit, number = None, 0
    if units is not None:
        if isinstance(units, str) and units not in model.dim_lengths:
            raise ValueError(f"units={units!r} is no dimension of the model. Add it to coords, or give a number.")
        number = (
            int(interpret([], [model.dim_lengths[units]])()[0]) if isinstance(units, str) else count(units, "units")
        )
        unit = pt.lscalar("u")
        if callable(process):
            with advising("process of a unit"):
                process = process(unit)
    if not isinstance(process, MarkovProcess):
        hint = " A function of the unit needs units=." * (units is None and callable(process))
        raise TypeError(f"process must be a MarkovProcess or an SDE, or another process, not {process!r}.{hint}")
    return process, unit, number


def StateSpace(
    name: str,
    process: MarkovProcess | Callable[[Any], MarkovProcess],
    times: Any = None,
    observed: Any = None,
    n_particles: int | str = "auto",
    method: str = "auto",
    *,
    dtype: str = "float64",
    time_unit: Any = None,
    dims: str | Sequence[str] | None = None,
    units: int | str | None = None,
) -> Any:
    """Add the observations of a hidden process to the model in context.

    Without an exact filter ``sample_smc`` then runs SMC², and ``pm.sample`` assigns :class:`PseudoMarginal`.
    Both are exact for any number of state particles.

    Parameters
    ----------
    name : str
        The variable's name.
    process : MarkovProcess, SDE, JumpProcess, SimulatedProcess or callable
        The process. In a panel, a function that returns the process of a symbolic unit ``u``.
    times : sequence of numbers or dates, optional
        They must increase, and may be irregular. By default they are the index of ``observed``.
    observed : array, masked array, pandas or xarray object
        The data, with time as the first axis. NaN and masked entries are missing. Named streams take the columns
        of a DataFrame, or the entries of a dict or a Dataset.
    n_particles : int or "auto"
        The state particles of each filter. "auto" keeps the variance of the log-likelihood near one.
    method : {"auto", "exact", "bootstrap", "twisted"}
        The filter. "exact" is the Kalman filter or the forward algorithm. "auto" takes that where it fits and
        ``n_particles`` is "auto", and otherwise the particle filter with less variance for its time in a pilot.
    dtype : {"float64", "float32"}
        The precision of the bootstrap filter's states. Weights, and the twisted filter, use double precision.
    time_unit : str or timedelta, optional
        For dates, what one unit of the process's time is, such as ``"1D"``, or ``"MS"``, ``"QS"`` or ``"YS"`` for
        months, quarters or years. The first date is time 0. A ``PeriodIndex``, or dates whole months apart, need none.
    dims : str or sequence of str, optional
        The dimensions of the data, by default ``{name}_time`` and so on.
    units : int or str, optional
        For a panel, the number of units or a dimension of the model. Each has a filter of its own, and the data's
        axes are time, unit and so on. A unit with fewer times is filled up with NaN.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    model = pm.modelcontext(None)
    process, unit, number = _read_panel(model, process, units)
    size = None if isinstance(n_particles, str) and n_particles == "auto" else count(n_particles, "n_particles")
    dynamics, theta = process._trace(read_times(times, observed, time_unit), unit, number)
    tuning.candidates(dynamics, method, dtype)
    value = None
    if observed is not None:
        data = dynamics.read(observed)
        # PyMC would impute the NaN of an array.
        value = observed if isinstance(observed, Variable) and observed.ndim == data.ndim else pt.constant(data)

    rng = new_generator()
    inputs = [rng.type(), theta.type()]
    following, _, observations = Simulate(tuning.candidates(dynamics, "bootstrap", dtype)[0])(*inputs)
    axes = ",".join(f"axis{axis}" for axis in range(observations.ndim))
    op = StateSpaceRV(inputs, [following, observations], extended_signature=f"[rng],(theta)->[rng],({axes})")
    op.specification = Specification(process, dynamics, size, method, dtype, unit)
    dims = _dims(model, name, dims, dynamics, observed, units)
    return model.register_rv(op(rng, theta), name, observed=value, dims=dims)
