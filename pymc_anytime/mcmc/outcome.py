"""Turns the traces of budgeted MCMC into its result, with its warnings."""

import logging
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.mcmc.job import USUAL_TUNING, Trace
from pymc_anytime.model.compat import draws_dataset
from pymc_anytime.results.assemble import Assembler, annotate
from pymc_anytime.results.progress import Stopwatch
from pymc_anytime.workers.losses import Loss

_log = logging.getLogger("pymc.anytime")

_LEAST_TUNING, _FEWEST_DRAWS = 300, 100
# Less thinning than this is not worth a line in the log.
_THINNED = 1.5
# As in ArviZ and Stan.
_LOW_BFMI = 0.3


class Ending(NamedTuple):
    """What was asked for, how the run ended, and the warnings so far."""

    tune: int | None
    interrupted: bool
    as_inferencedata: bool
    messages: list[str]


def traces_of(parts: list[list[Trace] | Loss | None]) -> list[Trace]:
    """Return the workers' whole traces, or else those that an accident cut short, which would thin all the others."""
    whole = [trace for part in parts if isinstance(part, list) for trace in part]
    return whole or [trace for part in parts if isinstance(part, Loss) for trace in part.saved or []]


def _stacked(traces: list[Trace]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Thin the traces to one length, and return their draws and statistics."""
    length = min(len(trace.values) for trace in traces)
    starts = [np.arange(length) * len(trace.values) // length for trace in traces]
    statistics = {"moves": np.array([np.full(length, trace.moves / length) for trace in traces])}
    for name in set.intersection(*(set(trace.statistics) for trace in traces)) - {"moves"}:
        columns = [(trace.statistics[name], kept) for trace, kept in zip(traces, starts, strict=True)]
        # A divergence among the draws left out must still show.
        statistics[name] = np.stack(
            [np.logical_or.reduceat(*pair) if name == "diverging" else pair[0][pair[1]] for pair in columns]
        )
    draws = np.stack([trace.values[kept] for trace, kept in zip(traces, starts, strict=True)])
    return draws, dict(sorted(statistics.items()))


def _warnings(traces: list[Trace], length: int, ending: Ending) -> list[str]:
    tuned, tune, messages = min(trace.tuned for trace in traces), ending.tune, list(ending.messages)
    if tuned < (_LEAST_TUNING if tune is None else tune):
        messages.append(
            f"Tuning did not fit in the time: a chain made {tuned} of {USUAL_TUNING if tune is None else tune} "
            "tuning moves, so it may not have reached the posterior. Use a larger anytime_budget, or fewer chains for "
            "each core."
        )
    if min(trace.moves for trace in traces) < _FEWEST_DRAWS:
        messages.append(f"A chain made only {length} draws after tuning. Use a larger anytime_budget.")
    if low := [trace.bfmi for trace in traces if trace.bfmi < _LOW_BFMI and trace.moves >= _FEWEST_DRAWS]:
        messages.append(
            f"The energy of a chain changes slowly (its BFMI is {min(low):.2f}), so it may miss the posterior's tails. "
            "ArviZ cannot see this in a thinned trace. Reparametrise, as by a non-centred form."
        )
    if ending.interrupted:
        messages.append(f"The run was interrupted. The result holds the {length} draws that each chain had by then.")
    return messages


def build_result(
    traces: list[Trace], assembler: Assembler, stopwatch: Stopwatch, ending: Ending
) -> tuple[Any, list[str]]:
    """Return what the user gets, and its warnings."""
    stopwatch.end_sampling()
    draws, statistics = _stacked(traces)
    arrays, finals = assembler.arrays(draws), assembler.arrays(np.stack([trace.final for trace in traces])[:, None])
    groups = {
        "sample_stats": draws_dataset(statistics, None, None),
        "final_states": assembler.posterior(finals["posterior"]),
    }
    if warm_ups := [trace.warm_up for trace in traces if trace.warm_up]:
        early, early_statistics = _stacked(warm_ups)
        groups["warmup_posterior"] = assembler.posterior(assembler.arrays(early)["posterior"])
        groups["warmup_sample_stats"] = draws_dataset(early_statistics, None, None)
    result, length = assembler.idata(arrays, groups), draws.shape[1]

    tuned, thinning = min(trace.tuned for trace in traces), max(1, np.mean([trace.moves for trace in traces]) / length)
    if thinning >= _THINNED:
        _log.info(
            "The traces are thinned to one in %.1f moves, to bound memory and give the chains one length.", thinning
        )
    attributes: dict[str, Any] = {"sampling_time": stopwatch.sampling_time, "compile_time": stopwatch.compile_time}
    attributes |= {"tuning_steps": tuned, "thinning": float(thinning), "interrupted": int(ending.interrupted)}
    if np.isfinite(bfmi := [trace.bfmi for trace in traces]).any():
        attributes["bfmi"] = np.array(bfmi)
    annotate(result, attributes, messages := _warnings(traces, length, ending) + stopwatch.overshoot())
    if not ending.as_inferencedata:
        result = assembler.trace(arrays["posterior"], statistics)
        vars(result.report).update(attributes, _n_draws=length, _n_tune=tuned, _t_sampling=attributes["sampling_time"])
    return result, messages
