"""The calls of ``sample_smc`` that an online fit makes: its first fit, and any refits in place of carrying."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_anytime.api.online_call import UpdateCall, Updated
from pymc_anytime.api.online_options import OnlineOptions
from pymc_anytime.api.sample_smc import sample_smc
from pymc_anytime.api.warm_start import FEWEST_DRAWS, positions_of
from pymc_anytime.compat.major_versions import get_group, set_group
from pymc_anytime.compat.numba_internals import around_each_compilation
from pymc_anytime.core.clock import current_clock
from pymc_anytime.online.arrivals import Revision, times_with_data
from pymc_anytime.online.changes import note_changes
from pymc_anytime.online.journal import FirstFit, Journal
from pymc_anytime.online.reading import Reader, Reading
from pymc_anytime.online.update_checks import FEWEST_EFFECTIVE
from pymc_anytime.online.update_result import GroupLabels, course_groups
from pymc_anytime.passes.allowance import INSTANT
from pymc_anytime.passes.draws import evenly_spaced
from pymc_anytime.results.time_zones import saving_time_zones
from pymc_anytime.runtime.garbage import make_up_for_freezes
from pymc_anytime.runtime.silence import silenced
from pymc_anytime.workers.rank_exit import first_loss

_MOST_KEPT_DRAWS = 2000  # that the next fit starts from; a fit to more would hardly be better
_SEED_LIMIT = 2**30  # PyMC's seeds lie below this


class Fit(NamedTuple):
    """A result of ``sample_smc``, which has all free variables."""

    result: Any

    @property
    def messages(self) -> list[str]:
        """Its warnings."""
        return list(self.result.attrs["warnings"].splitlines())

    def statistic(self, name: str) -> np.ndarray:
        """Return one of its ``sample_stats``."""
        return np.asarray(self.result["sample_stats"][name])

    def by_series(self, attribute: str) -> dict[str, Any]:
        """Return what one of its attributes says of each series."""
        return dict(json.loads(self.result.attrs.get(attribute, "{}")))

    def free_draws(self, reading: Reading) -> dict[str, np.ndarray]:
        """Return the draws of the free variables, with the axes chain and draw."""
        return {rv.name: np.asarray(self.result["posterior"][rv.name]) for rv in reading.model.free_RVs}

    def pooled_draws(self, reading: Reading) -> dict[str, np.ndarray]:
        """Return those with all chains along the first axis."""
        return {name: np.concatenate(array) for name, array in self.free_draws(reading).items()}

    def noted_in(self, journal: Journal, reading: Reading, seconds: float) -> Journal:
        """Return the journal with the draws to refit from, and with this as its first fit if it has none."""
        draws = self.pooled_draws(reading)
        kept = {name: array[evenly_spaced(len(array), _MOST_KEPT_DRAWS)] for name, array in draws.items()}
        if self.messages and len(next(iter(draws.values()))) < FEWEST_EFFECTIVE:
            # A starved fit would be a worse start than the one before it.
            kept = journal.draws or kept
        times = {series.name: times_with_data(series.data) for series in reading.series}
        first = FirstFit(seconds=seconds, best_filters=self.by_series("filters"), times=times, doubts=[])
        return replace(journal, draws=kept, first_fit=journal.first_fit or first)


def fit(call: UpdateCall, journal: Journal, seconds: float, keywords: dict[str, Any]) -> Fit:
    """Run ``sample_smc`` for some seconds, from the journal's draws if it has enough. Its warnings are not raised."""
    draws = journal.draws
    if draws and len(next(iter(draws.values()))) >= FEWEST_DRAWS:
        dims = {name: [f"{name}_{axis}" for axis in range(1, array.ndim)] for name, array in draws.items()}
        variables = {name: (["chain", "draw", *dims[name]], array[None]) for name, array in draws.items()}
        keywords = keywords | {"warm_start": xr.Dataset(variables)}
    seeds = [int(np.random.default_rng([seed, journal.updates]).integers(_SEED_LIMIT)) for seed in journal.seeds]
    keywords = keywords | {"model": call.model, "chains": len(seeds), "random_seed": seeds}
    seconds = call.placement.from_leader(max(seconds, INSTANT))
    with silenced(), around_each_compilation(call.note_compilation):
        result = sample_smc(anytime_budget=seconds, deadline=call.deadline, **keywords)
    if result.attrs["interrupted"]:
        # A lost rank also marks a fit as interrupted.
        if loss := first_loss():
            raise loss
        raise KeyboardInterrupt("The update was interrupted, and the fit was left as it was before.")
    return Fit(result)


def _note_series(journal: Journal, reader: Reader, reading: Reading) -> tuple[Journal, Revision]:
    """Return the journal with the model as it is now, and what has changed."""
    if not reading.series:
        return replace(journal, model=reading.record, arrivals=reading.arrivals), Revision(0)
    return note_changes(journal, reading, *reader.filters(reading, {}))


def _begin_records(journal: Journal, reader: Reader, reading: Reading) -> Journal:
    """Return the journal with a model whose positions mean something else than those of any earlier one."""
    first_draw = {name: array[:1] for name, array in journal.draws.items()}
    (position,) = positions_of(first_draw, reading.flat)
    journal = replace(journal, model=reading.record, arrivals=reading.arrivals, position=position, series={})
    journal, _ = _note_series(journal, reader, reading)
    return journal


def _scores_by_evidence(before: Journal, revision: Revision, arrivals: int, now: np.ndarray) -> list[dict[int, float]]:
    """Return each chain's score of the latest arrival, which is the gain in evidence if nothing else is new."""
    is_next = before.updates > 0 and before.arrivals_held[-1] == revision.unchanged == arrivals - 1
    if not is_next or revision.depth or revision.other_data:
        return [{} for _ in now]
    return [{arrivals - 1: gain} for gain in now - before.chains_evidences]


def _unreported(options: OnlineOptions, reading: Reading) -> list[str]:
    """Return the free variables that the user's ``var_names`` leaves out. The next refit needs them all the same."""
    return [rv.name for rv in reading.model.free_RVs if options.var_names and rv.name not in options.var_names]


def _as_an_update(result: Any, journal: Journal, options: OnlineOptions, reading: Reading) -> Any:
    """Return a fit's result with the groups of an update, and with only the variables that were asked for."""
    posterior = get_group(result, "posterior")
    assert posterior is not None
    groups = course_groups(journal, GroupLabels(reading, options.idata_kwargs))
    groups["posterior"] = posterior.drop_vars(_unreported(options, reading))
    for name, dataset in groups.items():
        set_group(result, name, dataset)
    for holder in (result, result["posterior"], result["sample_stats"]):
        holder.attrs["update_method"] = f"refit, since {journal.why_refitting}"
    return saving_time_zones(result)


def refit(call: UpdateCall, before: Journal, options: OnlineOptions, reader: Reader, reading: Reading) -> Updated:
    """Update by a fit that starts from the last posterior."""
    # The series are compared at a stored position. Without one, their records begin at a draw of this fit.
    has_position = before.model is not None and reading.record.has_coordinates_of(before.model)
    journal = before
    revision = Revision(reading.arrivals.size, other_data=True)
    if has_position:
        with call.setting_up():
            journal, revision = _note_series(before, reader, reading)

    make_up_for_freezes()
    keywords = options.of_a_fit(is_first=not before.updates)
    if options.var_names:
        keywords["var_names"] = options.var_names + _unreported(options, reading)
    made = fit(call, before, call.begin() - current_clock().glance(), keywords)
    journal = made.noted_in(journal, reading, call.seconds)
    if not has_position:
        with call.setting_up():
            journal = _begin_records(journal, reader, reading)
    call.fitted_for(made.result.attrs["sampling_time"])

    evidences = made.statistic("log_marginal_likelihood")
    scores = _scores_by_evidence(before, revision, reading.arrivals.size, evidences)
    journal = journal.with_scores([revision.unchanged] * len(scores), scores)
    journal = journal.with_update(reading.arrivals.size, evidences, made.free_draws(reading))
    return Updated(journal, _as_an_update(made.result, journal, options, reading), revision.messages + made.messages)
