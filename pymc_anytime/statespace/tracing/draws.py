"""PyMC's distributions from five kinds of draw: normal, uniform, gamma, Poisson and binomial.

Parameters outside their range give NaN, and so zero weight.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_anytime.statespace.tracing.algebra import cholesky
from pymc_anytime.statespace.tracing.scalars import VARYING, Scalar, apply, maximum, minimum, select


def _scale(value: Any) -> Any:
    return select(value >= 0, value, math.nan)


def _exponential() -> Any:
    return -apply("log1p", -apply("uniform"))


def _beta(a: Any, b: Any) -> Any:
    first = apply("gamma", a)
    return first / (first + apply("gamma", b))


def _truncated_normal(mean: Any, sd: Any, low: Any, high: Any) -> Any:
    # Mirrored so that the interval lies toward the left tail, where the distribution function is precise.
    side = select(low - mean > mean - high, -1.0, 1.0)
    near, far = (apply("ndtr", apply("/", side * (edge - mean), sd)) for edge in (low, high))
    draw = mean + side * _scale(sd) * apply("ndtri", near + (far - near) * apply("uniform"))
    return minimum(maximum(draw, low), high)


def _categorical(shares: np.ndarray) -> Any:
    edges = np.cumsum(shares)
    pick = apply("uniform") * edges[-1]
    return select(edges[-1] > 0, sum((pick >= edge for edge in edges[:-1]), 0.0), math.nan)


def _multinomial(trials: Any, shares: np.ndarray) -> list[Any]:
    counts = []
    for share, rest in zip(shares[:-1], np.cumsum(shares[::-1])[::-1], strict=False):
        counts.append(apply("binomial", trials, select(rest > 0, minimum(apply("/", share, rest), 1), 0)))
        trials = trials - counts[-1]
    return [*counts, trials]


def _dirichlet(weights: np.ndarray) -> list[Any]:
    parts = [apply("gamma", weight) for weight in weights]
    total = sum(parts)
    return [part / total for part in parts]


class Draws:
    """Samplers by the name of their RandomVariable. With ``centred``, every normal draw is zero.

    Draws that are ``optional`` may lack a sampler. They are then NaN, and ``lacking`` names it.
    """

    def __init__(self, centred: bool = False, optional: bool = False) -> None:
        self.normals, self.lacking = 0, ""
        self._centred, self._optional = centred, optional
        normal, uniform = self._normal, lambda: apply("uniform")
        self.samplers: dict[str, Callable[..., Any]] = {
            "normal": lambda mean, sd: mean + _scale(sd) * normal(),
            "lognormal": lambda mean, sd: apply("exp", mean + _scale(sd) * normal()),
            "multivariate_normal": lambda mean, cov: mean + cholesky(cov) @ [normal() for _ in mean],
            "halfnormal": lambda low, sd: low + _scale(sd) * abs(normal()),
            "t": lambda nu, mean, sd: mean + _scale(sd) * normal() * apply("sqrt", nu / (2 * apply("gamma", nu / 2))),
            "truncated_normal": _truncated_normal,
            "uniform": lambda low, high: low + _scale(high - low) * uniform(),
            "exponential": lambda scale: _scale(scale) * _exponential(),
            "laplace": lambda mean, scale: mean + _scale(scale) * (_exponential() - _exponential()),
            "logistic": lambda mean, scale: mean + _scale(scale) * apply("log", _exponential() / _exponential()),
            "gumbel": lambda mode, scale: mode - _scale(scale) * apply("log", _exponential()),
            "cauchy": lambda mode, scale: mode + _scale(scale) * apply("tan", math.pi * (uniform() - 0.5)),
            "pareto": lambda power, least: least * apply("exp", _exponential() / _scale(power)),
            "weibull": lambda shape: apply("power", _exponential(), apply("/", 1, _scale(shape))),
            "gamma": lambda shape, scale: _scale(scale) * apply("gamma", shape),
            "invgamma": lambda shape, scale: _scale(scale) / apply("gamma", shape),
            "beta": _beta,
            "dirichlet": _dirichlet,
            "poisson": lambda rate: apply("poisson", rate),
            "binomial": lambda trials, p: apply("binomial", trials, p),
            "bernoulli": lambda p: select((p >= 0) & (p <= 1), uniform() < p, math.nan),
            "negative_binomial": lambda n, p: apply("poisson", apply("gamma", n) * apply("/", 1 - p, p)),
            "beta_binomial": lambda trials, a, b: apply("binomial", trials, _beta(a, b)),
            "geometric": lambda p: 1 + apply("floor", _exponential() / _scale(-apply("log1p", -p))),
            "discrete_uniform": lambda low, high: low + apply("floor", _scale(high - low + 1) * uniform()),
            "categorical": _categorical,
            "multinomial": _multinomial,
        }

    def do_without(self, name: str, shape: tuple[int | None, ...]) -> None:
        """Stand in for a distribution whose draws have this shape. An unknown one is that of its first parameter."""
        if not self._optional:
            raise NotImplementedError(f"draws from the distribution {name!r}")
        self.lacking = name
        self.samplers[name] = lambda *given: np.full(np.shape(given[0]) if None in shape else shape, math.nan)[()]  # type: ignore[arg-type]

    def _normal(self) -> Any:
        self.normals += 1
        return 0.0 if self._centred else Scalar(f"z[{self.normals - 1}]", VARYING)

    def sample(self, op: Any, size: tuple[int, ...] | None, parameters: list[np.ndarray]) -> np.ndarray:
        """Return draws of a RandomVariable."""
        splits = [parameter.ndim - ndim for parameter, ndim in zip(parameters, op.ndims_params, strict=True)]
        pairs = list(zip(parameters, splits, strict=True))
        batch = np.broadcast_shapes(*(array.shape[:split] for array, split in pairs)) if size is None else size
        spread = [np.broadcast_to(array, batch + array.shape[split:]) for array, split in pairs]
        draws = [self.samplers[op.name](*(array[index] for array in spread)) for index in np.ndindex(batch)]
        values = np.array(draws, dtype=object)
        return values.reshape(batch + values.shape[1:])
