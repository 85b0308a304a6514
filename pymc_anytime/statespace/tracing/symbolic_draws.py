"""PyMC's distributions from five kinds of draw: normal, uniform, gamma, Poisson and binomial.

Parameters outside their range give NaN, and so zero weight.
"""

import math
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import Any

import numpy as np

from pymc_anytime.statespace.tracing.algebra import broadcast_batches, cholesky, stack_batches
from pymc_anytime.statespace.tracing.scalars import VARYING, Scalar, apply, maximum, minimum, select

# A share such as 1 - a - b may be this far below zero by rounding. It is about ten times the error of single precision.
_SHARE_ROUNDING = 1e-6


def checked_shares(shares: Iterable[Any]) -> tuple[list[Any], Any]:
    """Return the shares of some categories with none below zero, and whether they were valid but for rounding."""
    valid = True
    clipped = []
    for share in shares:
        valid = apply("&", valid, share >= -_SHARE_ROUNDING)
        clipped.append(maximum(share, 0.0))
    total = sum(clipped)
    return clipped, apply("&", valid, (total > 0) & (total < math.inf))


def _scale(value: Any) -> Any:
    """Return a parameter that must not be negative, or NaN if it is."""
    return select(value >= 0, value, math.nan)


def _uniform() -> Any:
    return apply("uniform")


def _exponential() -> Any:
    return -apply("log1p", -_uniform())


def _beta(a: Any, b: Any) -> Any:
    first = apply("gamma", a)
    return first / (first + apply("gamma", b))


def _truncated_normal(mean: Any, sd: Any, low: Any, high: Any) -> Any:
    """Draw by inverting the distribution function."""
    # Mirrored so that the interval lies toward the left tail, where the distribution function is precise.
    side = select(low - mean > mean - high, -1.0, 1.0)
    at_low = apply("ndtr", apply("/", side * (low - mean), sd))
    at_high = apply("ndtr", apply("/", side * (high - mean), sd))
    score = apply("ndtri", at_low + (at_high - at_low) * _uniform())
    draw = mean + side * _scale(sd) * score
    return select(low <= high, minimum(maximum(draw, low), high), math.nan)


def _categorical(shares: np.ndarray) -> Any:
    """Draw a category, which is the number of cumulative shares that a uniform draw has passed."""
    clipped, valid = checked_shares(shares)
    *edges, total = accumulate(clipped)
    pick = _uniform() * total
    passed = sum((pick >= edge for edge in edges), 0.0)
    return select(valid, passed, math.nan)


def _multinomial(trials: Any, shares: np.ndarray) -> list[Any]:
    """Draw each count as a binomial of the trials that the earlier counts have left."""
    clipped, valid = checked_shares(shares)
    # Without trials the shares do not matter. Those of an empty population are often 0 / 0.
    trials = select(apply("|", valid, apply("==", trials, 0)), trials, math.nan)
    remaining_shares = list(accumulate(reversed(clipped)))[::-1]
    counts = []
    for share, remaining in zip(clipped[:-1], remaining_shares, strict=False):
        chance = select(remaining > 0, minimum(apply("/", share, remaining), 1), 0)
        count = apply("binomial", trials, chance)
        counts.append(count)
        trials = trials - count
    return [*counts, trials]


def _dirichlet(weights: np.ndarray) -> list[Any]:
    parts = [apply("gamma", weight) for weight in weights]
    total = sum(parts)
    return [part / total for part in parts]


# The samplers that need no standard normal draw, by the name of their RandomVariable and with its parameters.
_SAMPLERS: dict[str, Callable[..., Any]] = {
    "truncated_normal": _truncated_normal,
    "uniform": lambda low, high: low + _scale(high - low) * _uniform(),
    "exponential": lambda scale: _scale(scale) * _exponential(),
    "laplace": lambda mean, scale: mean + _scale(scale) * (_exponential() - _exponential()),
    "logistic": lambda mean, scale: mean + _scale(scale) * apply("log", _exponential() / _exponential()),
    "gumbel": lambda mode, scale: mode - _scale(scale) * apply("log", _exponential()),
    "cauchy": lambda mode, scale: mode + _scale(scale) * apply("tan", math.pi * (_uniform() - 0.5)),
    "pareto": lambda power, least: _scale(least) * apply("exp", _exponential() / _scale(power)),
    "weibull": lambda shape: apply("power", _exponential(), apply("/", 1, _scale(shape))),
    "gamma": lambda shape, scale: _scale(scale) * apply("gamma", shape),
    "invgamma": lambda shape, scale: _scale(scale) / apply("gamma", shape),
    "beta": _beta,
    "dirichlet": _dirichlet,
    "poisson": lambda rate: apply("poisson", rate),
    "binomial": lambda trials, p: apply("binomial", trials, p),
    "bernoulli": lambda p: select((p >= 0) & (p <= 1), _uniform() < p, math.nan),
    "negative_binomial": lambda n, p: apply("poisson", apply("gamma", n) * apply("/", 1 - p, p)),
    "beta_binomial": lambda trials, a, b: apply("binomial", trials, _beta(a, b)),
    "geometric": lambda p: 1 + apply("floor", _exponential() / _scale(-apply("log1p", -p))),
    "discrete_uniform": lambda low, high: low + apply("floor", (_scale(high - low) + 1) * _uniform()),
    "categorical": _categorical,
    "multinomial": _multinomial,
}


class SymbolicDraws:
    """The draws of one piece of code, with ``samplers`` by the name of their RandomVariable.

    Standard normal draws are the inputs ``z[i]`` of the code, so that a filter can steer them. With ``centred`` they
    are zero. SymbolicDraws that are ``optional`` may lack a sampler, and are then NaN.
    """

    def __init__(self, centred: bool = False, optional: bool = False) -> None:
        self.normals = 0  # how many standard normal draws have been made
        self.lacking = ""  # the name of a distribution that had no sampler
        self._centred = centred
        self._optional = optional
        normal = self._normal
        self.samplers: dict[str, Callable[..., Any]] = _SAMPLERS | {
            "normal": lambda mean, sd: mean + _scale(sd) * normal(),
            "lognormal": lambda mean, sd: apply("exp", mean + _scale(sd) * normal()),
            "multivariate_normal": lambda mean, cov: mean + cholesky(cov) @ [normal() for _ in mean],
            "halfnormal": lambda low, sd: low + _scale(sd) * abs(normal()),
            "t": lambda nu, mean, sd: mean + _scale(sd) * normal() * apply("sqrt", nu / (2 * apply("gamma", nu / 2))),
        }

    def do_without(self, name: str, shape: tuple[Any, ...]) -> None:
        """Stand in for a distribution whose draws have this shape. An unknown one is that of its first parameter."""
        if not self._optional:
            raise NotImplementedError(f"draws from the distribution {name!r}")

        def stand_in(*parameters: Any) -> Any:
            known_shape = np.shape(parameters[0]) if None in shape else shape
            return np.full(known_shape, math.nan)[()]

        self.lacking = name
        self.samplers[name] = stand_in

    def _normal(self) -> Any:
        place = self.normals
        self.normals += 1
        return 0.0 if self._centred else Scalar(f"z[{place}]", VARYING)

    def sample(self, op: Any, size: tuple[int, ...] | None, parameters: list[np.ndarray]) -> np.ndarray:
        """Return draws of a RandomVariable."""
        batch, broadcast = broadcast_batches(parameters, op.ndims_params, size)
        sampler = self.samplers[op.name]
        draws = [sampler(*(parameter[index] for parameter in broadcast)) for index in np.ndindex(batch)]
        return stack_batches(draws, batch)
