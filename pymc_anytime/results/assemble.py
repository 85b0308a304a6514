"""Builds what PyMC returns, from arrays and without compiling."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace

from pymc_anytime.compat.pymc_sampling import (
    check_convergence,
    coords_and_dims,
    reported_names,
    set_statistics,
    set_totals,
)
from pymc_anytime.compat.versions import draws_dataset, few_draws_allowed, set_group
from pymc_anytime.core.clock import current_clock
from pymc_anytime.model.outputs import DENSITY_GROUPS, Groups, Outputs
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.runtime.silence import silenced
from pymc_anytime.storage.versions import RESULT_FORMAT, VERSION

_log = logging.getLogger("pymc.anytime")

# A result is rehearsed with at least this many draws and about this many numbers, and given this multiple of that time.
_FEW_DRAWS, _REHEARSED_NUMBERS, _MARGIN = 100, 2e6, 1.1
# PyMC's own convergence checks only add to the log what the package's have found, so they get little time.
_CHECKING_SECONDS = 0.1  # that they may always take
_CHECKING_SHARE = 0.05  # of the budget, that they may take besides
_SECONDS_TO_CHECK_A_COORDINATE = 1e-3  # at the least, for ArviZ's R-hat and effective size
# They look at no more than this many evenly spaced draws of a chain, which show any fault that more would.
_CHECKED_DRAWS = 2000
_LONGEST_BUDGET = 100.0  # seconds that count toward that, since the rehearsal takes as long, before the run starts
_USUAL_DRAWS = 2000  # of a chain; time for these is kept from the start, and for more only as they prove to be made
_LARGEST_SHARE = 0.4  # of the budget, that the result may take, so that most of it goes to sampling
_TIMING_SHARE = 0.03  # of the budget, for timing bulky outputs
_TIMING_SECONDS = 1.0  # the most for that, which is ample for a steady figure
# The groups that say how a run went take about as long to build as this many small ones.
_OTHER_GROUPS = 8
# Whether results with checks, and without, have been built in this process. The first imports much of ArviZ.
_rehearsed: set[bool] = set()


def _as_text(labels: Any) -> list[str] | None:
    """Return the labels of a ``MultiIndex``, of which PyMC keeps only the tuples, as text. Others give None."""
    if not np.iterable(labels) or not any(isinstance(label, tuple) for label in labels):
        return None
    return [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]


class ResultCost(NamedTuple):
    """What the result takes, by the number of draws in each chain."""

    most_draws: int  # that there is time and memory for
    prepaid_draws: int
    prepaid_seconds: float  # for those draws
    seconds_a_draw: float  # for each further one

    def further_seconds(self, draws: float) -> float:
        """Return the seconds that a result of this many draws takes beyond the prepaid ones."""
        return max(min(draws, self.most_draws) - self.prepaid_draws, 0) * self.seconds_a_draw


class Assembler:
    """Turns the outputs of the draws into a result, and knows how long that takes."""

    def __init__(self, model: pm.Model, outputs: Outputs, idata_kwargs: Mapping[str, Any], checks: bool) -> None:
        self._model = model
        self._outputs = outputs
        self._kwargs = {name: value for name, value in idata_kwargs.items() if name not in DENSITY_GROUPS}
        coords = dict(model.coords) | dict(self._kwargs.get("coords") or {})
        if texts := {dim: labels for dim, values in coords.items() if (labels := _as_text(values))}:
            _log.info("The labels of %s are tuples, which a result cannot hold. They become text.", ", ".join(texts))
            self._kwargs["coords"] = dict(self._kwargs.get("coords") or {}) | texts
        self._variables = [
            entry for entry in model.unobserved_value_vars if f"posterior/{entry.name}" in outputs.layout.slots
        ]
        self.checks = checks and any(f"posterior/{rv.name}" in outputs.layout.slots for rv in model.free_RVs)
        # The seconds that a result takes once its arrays are there, and those that the last one's checks took.
        self._labelling = self._checking = 0.0

    @property
    def outputs(self) -> Outputs:
        """What the result reports of each draw."""
        return self._outputs

    def arrays(self, draws: np.ndarray, end: float = math.inf) -> Groups:
        """Return the arrays of draws with the axes chain and draw, or of as many as fit before the ``end``."""
        return self._outputs.of_draws(draws, lambda: current_clock().glance() < end - self._labelling)

    def trace(self, arrays: Mapping[str, np.ndarray], statistics: Mapping[str, np.ndarray] | None = None) -> MultiTrace:
        """Return the trace of the posterior's arrays, with the ``statistics`` of each draw."""
        shapes = {name: array.shape[2:] for name, array in arrays.items()}
        dtypes = {name: array.dtype for name, array in arrays.items()}
        (chains, size), traces = next(iter(arrays.values())).shape[:2], []
        for chain in range(chains):
            trace = NDArray(
                self._model.name, self._model, self._variables, fn=tuple, var_shapes=shapes, var_dtypes=dtypes
            )
            trace.setup(0, chain)
            trace.samples = {name: array[chain] for name, array in arrays.items()}
            trace.draws = trace.draw_idx = size
            if statistics:
                set_statistics(trace, {name: array[chain] for name, array in statistics.items()})
            traces.append(trace)
        return MultiTrace(traces)

    def multitrace(
        self, arrays: Mapping[str, np.ndarray], statistics: xr.Dataset, attributes: Mapping[str, Any]
    ) -> Any:
        """Return what ``return_inferencedata=False`` asks for. Its report has whatever is not of a single draw."""
        values = {str(name): array for name, array in statistics.data_vars.items()}
        trace = self.trace(arrays, {name: own.to_numpy() for name, own in values.items() if "draw" in own.dims})
        of_the_run = {name: own.to_numpy() for name, own in values.items() if "draw" not in own.dims}
        vars(trace.report).update(of_the_run | dict(attributes))
        set_totals(trace, attributes.get("tuning_steps", 0), attributes["sampling_time"])
        return trace

    def dataset(self, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Label arrays of the model's variables, whose first axes are chain and draw."""
        coords, dims = coords_and_dims(self._model)
        dims = {name: list(names) for name, names in (dims | (self._kwargs.get("dims") or {})).items()}
        for name, array in arrays.items():
            # The log density of a multivariate variable has fewer axes than the variable.
            dims[name] = dims.get(name, [])[: array.ndim - 2]
        return draws_dataset(arrays, coords | (self._kwargs.get("coords") or {}), dims)

    def posterior(self, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Label the posterior's arrays, without those that PyMC leaves out."""
        names = reported_names(arrays, self._kwargs.get("include_transformed", False))
        return self.dataset({name: arrays[name] for name in names or arrays})

    def idata(self, arrays: Groups, groups: Mapping[str, xr.Dataset], quiet: bool = False) -> Any:
        """Return the ArviZ result of some arrays, with further ``groups``."""
        # PyMC would copy the arrays, so it sees only one draw of bulky ones.
        shown = {name: array[:, : 1 if self._outputs.deferred else None] for name, array in arrays["posterior"].items()}
        with few_draws_allowed():
            idata = pm.to_inference_data(
                self.trace(shown), **{"model": self._model, "save_warmup": False} | self._kwargs
            )
            for name, own in arrays.items():
                if name != "posterior" or self._outputs.deferred:
                    set_group(idata, name, self.posterior(own) if name == "posterior" else self.dataset(own))
        for name, dataset in groups.items():
            set_group(idata, name, dataset)
        if self.checks:
            began = current_clock().glance()
            check_convergence(idata, self._model, _CHECKED_DRAWS, quiet)
            self._checking = current_clock().glance() - began
        return idata

    def _time_a_result(self, chains: int, size: int) -> float:
        """Return the seconds that a result of noise takes, once its arrays are there."""
        clock = current_clock()
        rng = np.random.default_rng(0)
        outputs = self._outputs
        others = {
            f"group_{number}": xr.Dataset({"number": ("chain", np.arange(chains))}) for number in range(_OTHER_GROUPS)
        }
        # Bulky arrays are never read, so they need no memory.
        if outputs.deferred:
            arrays = outputs.placeholders(chains, size, rng)
        else:
            arrays = outputs.groups(rng.random((chains, size, outputs.layout.size)))
        began = clock.now()
        with silenced():
            self.idata(arrays, others, quiet=True)
        return clock.now() - began

    def _time_bulky_outputs(self, chains: int, budget: float) -> float:
        """Return the seconds that the deferred outputs take for one draw of all chains."""
        clock = current_clock()

        def seconds_for_each(size: int) -> float:
            began = clock.now()
            self._outputs.of_draws(np.tile(self._outputs.example, (chains, size, 1)))
            return (clock.now() - began) / size

        affordable = min(_TIMING_SHARE * budget, _TIMING_SECONDS) / max(seconds_for_each(2), INSTANT)
        return seconds_for_each(int(np.clip(affordable, 2, _FEW_DRAWS)))

    def rehearse(self, chains: int, draws: int, budget: float) -> ResultCost:
        """Build a result of noise, which loads and checks all that it needs, and return what the real one will cost.

        The convergence checks are left out where they would take much of the budget.
        """
        outputs = self._outputs
        for_checks = _CHECKING_SECONDS + _CHECKING_SHARE * min(budget, _LONGEST_BUDGET)
        self.checks = self.checks and _SECONDS_TO_CHECK_A_COORDINATE * outputs.dim < for_checks
        if self.checks not in _rehearsed:
            self._time_a_result(chains, _FEW_DRAWS)
            _rehearsed.add(self.checks)
        size = int(np.clip(_REHEARSED_NUMBERS / (chains * outputs.width), min(draws, _FEW_DRAWS), draws))
        seconds = self._time_a_result(chains, size)
        checking = self._checking if self.checks else 0.0
        for_each = _MARGIN * (seconds - checking) / size
        checking *= _MARGIN * min(draws, _CHECKED_DRAWS) / min(size, _CHECKED_DRAWS)
        prepaid = max(size, min(draws, _USUAL_DRAWS))
        self._labelling = for_each * prepaid + checking
        if self.checks and checking > for_checks:
            self.checks = False
            return self.rehearse(chains, draws, budget)
        bulky = _MARGIN * self._time_bulky_outputs(chains, budget) if outputs.deferred else 0.0
        seconds_allowed = _LARGEST_SHARE * budget
        in_time = min(seconds_allowed / max(bulky, INSTANT), prepaid + seconds_allowed / max(for_each + bulky, INSTANT))
        most = int(min(draws, max(in_time, 2)))
        prepaid = min(prepaid, most)
        return ResultCost(most, prepaid, self._labelling + bulky * prepaid, for_each + bulky)


def annotate(idata: Any, attributes: Mapping[str, Any], messages: Sequence[str]) -> None:
    """Keep a run's attributes and warnings with its result, in types that NetCDF can hold."""
    attributes = {
        **attributes,
        "warnings": "\n".join(messages),
        "anytime_format": RESULT_FORMAT,
        "anytime_version": VERSION,
    }
    for holder in (idata, idata["posterior"], idata["sample_stats"]):
        holder.attrs.update(attributes)
