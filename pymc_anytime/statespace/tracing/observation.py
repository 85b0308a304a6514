"""The log density of the data, and their draws."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_anytime.compat.pymc_model import is_custom
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.evaluation.rewriting import stabilised_as_written
from pymc_anytime.model.layout import is_discrete
from pymc_anytime.statespace.tracing.algebra import masked_normal_density
from pymc_anytime.statespace.tracing.draws import Draws
from pymc_anytime.statespace.tracing.dynamics import Observed
from pymc_anytime.statespace.tracing.lowering import Lowering
from pymc_anytime.statespace.tracing.reports import is_rounded, report_density
from pymc_anytime.statespace.tracing.scalars import TIMED, Code, each, inputs, select, write_code
from pymc_anytime.statespace.tracing.tracer import Tracer, is_random

# The place of the scale among the parameters of a distribution.
_SCALES = dict.fromkeys(["normal", "lognormal", "laplace", "cauchy", "logistic", "gumbel", "truncated_normal"], 1)
_SCALES |= {"t": 2, "multivariate_normal": 1}


def _has_zero_noise(observation: Any) -> bool:
    """Whether a draw has a scale of zero, or a real-valued observation has no draw at all."""
    for node in {variable.owner for variable in ancestors([observation]) if is_random(variable)}:
        if (place := _SCALES.get(name := getattr(node.op, "name", ""))) is None:
            continue
        scale = node.op.dist_params(node)[place]
        if all(isinstance(entry, Constant | SharedVariable) for entry in graph_inputs([scale])):
            (values,) = evaluate([scale], {})
            if not (values.diagonal(0, -2, -1) if name == "multivariate_normal" else values).all():
                return True
    return not is_discrete(observation.dtype) and not any(map(is_random, ancestors([observation])))


def _log_density(observation: Any, y: Any) -> Any:
    try:
        return report_density(observation, y)
    except (NotImplementedError, RuntimeError, AttributeError) as error:
        raise TypeError(
            "The observation must be a distribution with a density, such as pm.Normal.dist(x, 1), "
            + (
                "and PyMC can derive none for this expression. Give one with pm.CustomDist.dist(..., logp=...)"
                if any(map(is_random, ancestors([observation])))
                else "since no particle can match data that have zero noise"
            )
            + f" ({error})."
        ) from error


def _independent(streams: list[Any]) -> bool:
    draws = [variable for stream in streams for variable in set(ancestors([stream])) if is_random(variable)]
    return len(draws) == len(set(draws))


def _term(lowering: Lowering, stream: Any, y: Any, data: np.ndarray) -> tuple[Any, str]:
    """Return the log density of what is present of a stream's data, and its name if no part of it may be missing."""
    if _has_zero_noise(stream):
        # Given the state it has no density. Only the Kalman filter takes such data, and it reads their draws.
        return -np.inf, ""
    node, present = stream.owner, each("==", data, data)
    if data.ndim == 1 and node and getattr(node.op, "name", "") == "multivariate_normal":
        mean, covariance = map(lowering.value, stabilised_as_written(node.op.dist_params(node)))
        return masked_normal_density(mean, covariance, data, present), ""
    terms = lowering.value(*stabilised_as_written([_log_density(stream, y)]))
    joint = "" if terms.shape == data.shape else str(getattr(node.op, "name", node.op))
    return sum(each(select, present.reshape(*terms.shape, -1)[..., 0], terms, 0.0).flat), joint


def trace_observation(
    tracer: Tracer, observation: Callable[[], Any], given: dict[Any, Any], times: np.ndarray
) -> tuple[Code, Code, int, Observed]:
    """Return the code of the density and of a draw, the normal draws of that, and what is known of the observation.

    A list holds streams of data, each with a distribution of its own. A dict names them.
    """
    listed, names = False, list[str]()

    def call() -> list[Any]:
        nonlocal listed
        if isinstance(value := observation(), Mapping):
            names[:], value = value, list(value.values())
        listed = isinstance(value, list | tuple)
        return list(value) if listed else [value]

    streams, draws = tracer.graphs("observation", call), Draws(optional=True)
    if not streams:
        raise ValueError("The observation gives no distribution.")
    if stacked := not _independent(streams):
        streams, listed = [pt.stack(streams)], False
    with tracer.lowering("observation", given, draws, times) as lowering:
        drawn = [lowering.value(stream) for stream in stabilised_as_written(streams)]
    sizes, shapes = [value.size for value in drawn], {value.shape for value in drawn}
    shape = (*[len(drawn)] * listed, *drawn[0].shape) if len(shapes) == 1 and not names else (sum(sizes),)
    named = dict(zip(names, [sizes[0] // max(len(names), 1)] * len(names) if stacked else sizes, strict=False))
    data = [inputs("y", value.shape, TIMED, sum(sizes[:place])) for place, value in enumerate(drawn)]
    ys = [pt.tensor(shape=value.shape, dtype=stream.dtype) for value, stream in zip(drawn, streams, strict=True)]
    known = {y: each(select, each("==", own, own), own, 1.0) for y, own in zip(ys, data, strict=True)}
    noiseless = any(map(_has_zero_noise, streams))
    with tracer.lowering("observation", given | known, Draws(), times) as lowering:
        terms, joints = zip(*map(_term, [lowering] * len(ys), streams, ys, data), strict=True)
    whole = tuple(np.repeat([is_discrete(stream.dtype) or is_rounded(stream) for stream in streams], sizes).tolist())
    dtype = str(np.result_type(*(stream.dtype for stream in streams)))
    emission = write_code(number for value in drawn for number in value.flat)
    custom = any(is_custom(variable) for variable in ancestors(streams) if is_random(variable))
    observed = Observed(shape, dtype, whole, max(joints), draws.lacking, named, custom, noiseless)
    return write_code([sum(terms)]), emission, draws.normals, observed
