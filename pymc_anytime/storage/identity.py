"""Recognises a model by its variables, and by what it computes at stored points.

The bytes of a graph say too little, since they miss whatever happens inside Python code, and too much, since they
change with PyMC's version and with the last bit of the data.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import llvmlite.binding as llvm
import numpy as np
import pymc as pm
import pytensor
from scipy import stats

from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, Clock
from pymc_anytime.model.density import Density
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.layout import as_plain_tensor
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.storage.versions import VERSIONS

# Data that differ by less than this share of their size differ by rounding.
_DATA_ROUNDING = 1e-11
# Log densities agree within this many nats, which no posterior would show, plus the rounding of a long sum.
_NATS = 1e-4
_ROUNDING = {"float64": 1e-7, "float32": 1e-4}
# A portrait has up to this many points and estimates at each, as far as this many seconds allow.
MOST_POINTS, _MOST_REPEATS, _SECONDS = 6, 16, 1.0
# A candidate is passed over if it takes that long and this many times the usual.
_SLOW = 10
# The chance that the same noisy model is taken for another.
_FALSE_ALARM = 1e-5


def _summary(array: Any) -> list[float]:
    """Return the count, a sum with irregular weights, and the size of some numbers."""
    values = np.ravel(array.toarray() if hasattr(array, "toarray") else array).astype(float)
    # The multiples of the golden ratio never repeat modulo one, so the sum also notices a change of order.
    weights = 1 + np.arange(len(values)) * (1 + math.sqrt(5)) / 2 % 1
    finite = np.where(np.isfinite(values), values, 0)
    return [len(values), float(weights @ (finite + ~np.isfinite(values))), float(weights @ abs(finite))]


def _same_summary(first: Sequence[float], second: Sequence[float], rounding: float) -> bool:
    return first[0] == second[0] and abs(first[1] - second[1]) <= rounding * max(first[2], second[2])


def outline(model: pm.Model) -> dict[str, Any]:
    """Return a model's variables and a summary of its data, as plain data. It evaluates no density."""
    variables = {value.name: str(value.dtype) for value in model.value_vars}
    variables |= {variable.name: "" for variable in model.deterministics}
    data = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    data |= {variable.name: variable for variable in model.data_vars}
    summaries = {name: _summary(evaluate([as_plain_tensor(graph)], {})[0]) for name, graph in data.items()}
    for rv in state_spaces(model):
        given = rv.owner.op.specification
        variables[rv.name] = f"{given.size} {given.method} {given.dtype}"
        summaries[f"the steps of {rv.name}"] = _summary(given.dynamics.grid.times - given.dynamics.grid.times[0])
    return {"variables": variables, "data": summaries}


def outline_difference(first: dict[str, Any], second: dict[str, Any]) -> str:
    """Say how two outlines differ, or return nothing."""
    if names := sorted({name for name, _ in first["variables"].items() ^ second["variables"].items()}):
        return f"the variables {', '.join(names)}"
    ours, theirs = first["data"], second["data"]
    shared = ours.keys() & theirs.keys()
    names = sorted(name for name in shared if not _same_summary(ours[name], theirs[name], _DATA_ROUNDING))
    names += sorted(ours.keys() ^ theirs.keys())
    return f"the values of {', '.join(names)}" if names else ""


def agree(first: Any, second: Any) -> np.ndarray:
    """Return where two log densities differ by no more than rounding."""
    return np.isclose(first, second, rtol=_ROUNDING[pytensor.config.floatX], atol=_NATS, equal_nan=True)


@contextmanager
def _seeded(density: Density, seed: int) -> Iterator[None]:
    """Seed a density, and NumPy's legacy generator, which simulators often use."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    density.reseed(np.random.default_rng(seed))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _estimate(density: Density, point: Any, seed: int) -> float:
    with _seeded(density, seed):
        return float(density.at(np.array(point)).target())


def _environment() -> dict[str, str]:
    """Return all that a seeded estimate may depend on, besides the model."""
    return VERSIONS | {"processor": llvm.get_host_cpu_name(), "mode": str(pytensor.config.mode)}


def _outputs_at(outputs: Outputs, point: Any, seed: int = 0) -> dict[str, list[float]]:
    with np.errstate(all="ignore"):
        values = outputs.groups(outputs.at(np.array([point]), np.random.default_rng(seed)))["posterior"]
    return {name: _summary(array) for name, array in values.items()}


def portrait(density: Density, outputs: Outputs, candidates: np.ndarray, usual: float) -> dict[str, Any]:
    """Return what a model computes at some of these positions, as plain data. One takes about ``usual`` seconds."""
    end, scored = Clock().now() + _SECONDS, []
    for position in candidates[np.isfinite(candidates).all(axis=1)].tolist():
        moment = Clock().now() + _SECONDS + _SLOW * usual if density.interruptible else math.inf
        with suppress(Abandoned):
            scored.append((abandonable(partial(_estimate, density, position, 0), Clock(), moment), position))
        if scored and Clock().now() > end - _SECONDS / 2:
            break
    scored = scored or [(_estimate(density, outputs.example, 0), outputs.example.tolist())]
    # The likeliest say most about the posterior.
    scored = sorted(scored, reverse=True)[:MOST_POINTS]
    points, rounds = [point for _, point in scored], [[value for value, _ in scored]]
    repeatable = bool(agree(_estimate(density, points[0], 0), rounds[0][0]))
    noisy = density.noisy or not repeatable or not agree(_estimate(density, points[0], 1), rounds[0][0])
    while noisy and len(rounds) < _MOST_REPEATS and (len(rounds) < 2 or Clock().now() < end):
        rounds.append([_estimate(density, point, len(rounds)) for point in points])
    first, again = (_outputs_at(outputs, points[0], seed) for seed in (0, 1))
    return {
        "points": points,
        "estimates": rounds,
        "environment": _environment() if repeatable else None,
        "outputs": {name: summary for name, summary in first.items() if summary == again[name]},
    }


def portrait_difference(stored: dict[str, Any], density: Density, outputs: Outputs) -> tuple[str, str]:
    """Say how a model differs from a portrait, and what could not be checked. Either may be empty."""
    points, before = stored["points"], np.array(stored["estimates"])
    if len(points[0]) != density.dim:
        return "the sizes of its variables", ""
    now = _outputs_at(outputs, points[0])
    rounding = _ROUNDING[pytensor.config.floatX]
    if names := [
        name for name, was in stored["outputs"].items() if not _same_summary(was, now.get(name, was), rounding)
    ]:
        return f"the values of {', '.join(names)} at stored points", ""
    fresh = np.array([[_estimate(density, point, seed) for point in points] for seed in range(len(before))])
    same, changed = agree(fresh, before), "its log density at stored points"
    if len(before) == 1:
        return "" if same.all() else changed, ""
    # Rounding may tip a seeded simulation onto another path now and then, but not at most points.
    if same[np.isfinite(before) | np.isfinite(fresh)].mean() > 1 / 2 or same.all():
        return "", ""
    if stored["environment"] == _environment():
        return changed, ""
    chances = np.nan_to_num(stats.mannwhitneyu(before, fresh, method="asymptotic").pvalue, nan=1.0)
    if stats.combine_pvalues(chances).pvalue < _FALSE_ALARM:
        return changed, ""
    return "", "a change of the likelihood that is smaller than its noise"


def witnesses_agree(rows: Sequence[Sequence[float]], density: Density) -> bool:
    """Whether stored particles, of a likelihood without noise, still have their densities."""
    parts = density.parts(np.reshape(rows, (-1, len(rows[0]) if len(rows) else density.dim + 2)))
    if parts.bare.shape[1] != density.dim + 2 or parts.bare.size != np.size(rows):
        return False
    return bool(agree([_estimate(density, position, 0) for position in parts.positions], parts.target()).all())
