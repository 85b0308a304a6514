"""The density of a report that is a draw, rounded or clipped, such as ``pt.maximum(0, pt.round(draw))``.

Each of those steps is monotone, so the draws that give a report form an interval, whose probability is the density.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_anytime.model.layout import is_discrete
from pymc_anytime.statespace.tracing.tracer import is_random

# The draws that each kind of rounding takes to a whole number begin this far from it.
_ROUNDINGS = {"RoundHalfToEven": -0.5, "RoundHalfAwayFromZero": -0.5, "Floor": 0.0, "Ceil": -1.0}
_LIMITS = ("Maximum", "Minimum", "Clip")


def _has_noise(variable: Any) -> bool:
    return any(map(is_random, ancestors([variable])))


def _peeled(report: Any) -> tuple[Any, list[tuple[str, list[Any]]]]:
    """Return the draw within a report, and the steps that were applied to it, the last first, with their limits."""
    steps: list[tuple[str, list[Any]]] = []
    while (node := report.owner) and isinstance(node.op, Elemwise):
        kind = type(node.op.scalar_op).__name__.removeprefix("Scalar")
        noisy = [entry for entry in node.inputs if _has_noise(entry)]
        if kind not in (*_ROUNDINGS, *_LIMITS, "Cast") or len(noisy) != 1:
            break
        if kind == "Clip" and noisy[0] is not node.inputs[0]:
            break
        # A cast to whole numbers rounds toward zero, unless they are whole already.
        if kind == "Cast" and is_discrete(report.dtype) and not (is_discrete(noisy[0].dtype) or is_rounded(noisy[0])):
            break
        steps.append((kind, [entry for entry in node.inputs if entry is not noisy[0]]))
        report = noisy[0]
    return report, steps


def is_rounded(report: Any) -> bool:
    """Whether a report is a draw that has been rounded to whole numbers."""
    return any(kind in _ROUNDINGS for kind, _ in _peeled(report)[1])


def _bounds(kind: str, limits: list[Any]) -> list[Any]:
    return {"Maximum": [*limits, np.inf], "Minimum": [-np.inf, *limits]}.get(kind, limits)


def _log_mass(draw: Any, low: Any, high: Any) -> Any:
    """Return the log probability that a continuous draw lies between two values, which may be infinite."""
    if draw.owner and getattr(draw.owner.op, "name", "") == "normal":
        # Mirrored toward the left tail, where the distribution function is precise.
        mean, sd = draw.owner.op.dist_params(draw.owner)
        mirrored, draw = low - mean > mean - high, pm.Normal.dist(0, sd, shape=low.shape)
        low, high = pt.switch(mirrored, mean - high, low - mean), pt.switch(mirrored, mean - low, high - mean)
    lower, upper = (
        pt.switch(abs(edge) < np.inf, pm.logcdf(draw, pt.switch(abs(edge) < np.inf, edge, 1.0)), pt.minimum(edge, 0))
        for edge in (low, high)
    )
    return pt.switch((low < high) & (upper > -np.inf), upper + pt.log1mexp(pt.minimum(lower - upper, 0)), -np.inf)


def report_density(report: Any, y: Any) -> Any:
    """Return the log density of any observation at the data ``y``."""
    draw, steps = _peeled(report)
    if not any(kind in ("Maximum", "Minimum", *_ROUNDINGS) for kind, _ in steps):
        return pm.logp(report, y)
    if is_discrete(draw.dtype) or not is_rounded(report):
        # PyMC knows a clipped draw as a censored one.
        for kind, limits in reversed(steps):
            draw = pt.clip(draw, *_bounds(kind, limits)) if kind in _LIMITS else draw
        return pm.logp(draw, y.astype(draw.dtype))
    low = high = y.astype("float64")
    possible, whole = pt.ones_like(y, dtype=bool), True
    for kind, limits in steps:
        if kind in _LIMITS:
            least, most = _bounds(kind, limits)
            possible &= (high >= least) & (low <= most)
            low, high = pt.switch(low <= least, -np.inf, low), pt.switch(high >= most, np.inf, high)
        elif kind in _ROUNDINGS and whole:
            low, high, whole = pt.ceil(low) + _ROUNDINGS[kind], pt.floor(high) + _ROUNDINGS[kind] + 1, False
        elif kind in _ROUNDINGS:
            raise NotImplementedError("it is rounded twice")
    return pt.switch(possible, _log_mass(draw, low, high), -np.inf)
