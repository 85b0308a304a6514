"""Proves that a process has few states, by following every outcome of its draws for symbolic parameters."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.statespace.exact.expressions import NotExact, reread
from pymc_anytime.statespace.tracing.choices import Choices
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.pieces import DRIFT, INITIAL, JUMP, OBSERVE, TRANSITION
from pymc_anytime.statespace.tracing.scalars import FIXED, Scalar, apply, level_of, select

# The filter's code has a term for each state and for each outcome of a step, and more would take too long to compile.
_MOST_STATES, _MOST_OUTCOMES = 64, 1200
_TOO_MANY = f"it can reach more than {_MOST_STATES} states, or has more than {_MOST_OUTCOMES} ways between them"

State = tuple[float, ...]
Outcomes = Iterator[tuple[State, Any]]


class Finite(NamedTuple):
    """The ``states``, and matrices of symbolic numbers with a column for each."""

    states: np.ndarray
    initial: np.ndarray  # one row of probabilities
    transition: np.ndarray  # from each state: probabilities, or the rates of a process that jumps
    observation: np.ndarray  # one row of log densities


def _known(values: list[Any]) -> State:
    if any(isinstance(value, Scalar) for value in values):
        raise NotExact("the values that its state can take depend on the parameters, the data or the time")
    return tuple(map(float, values))


def _valid(probability: Any) -> Any:
    return select(apply(">=", probability, 0.0), probability, math.nan)


def _probabilities(name: str, parameters: list[Any]) -> dict[int, Any]:
    """Return the probability of each value of a draw."""
    if name == "categorical":
        total = sum(parameters)
        return {k: apply("/", _valid(share), total) for k, share in enumerate(parameters) if share != 0}
    counts = _known(parameters if name == "discrete_uniform" else [0, *parameters[:-1], 1][:2])
    if not counts[1] - counts[0] < _MOST_STATES:
        raise NotExact(_TOO_MANY)
    values = range(int(counts[0]), int(counts[1]) + 1)
    if name == "discrete_uniform":
        return dict.fromkeys(values, 1 / max(len(values), 1))
    n, hit, miss = int(counts[1]), _valid(parameters[-1]), _valid(1 - parameters[-1])
    return {k: math.prod([hit] * k + [miss] * (n - k), start=float(math.comb(n, k))) for k in values}


def _outcomes(choices: Choices, dim: int, inputs: dict[str, float], made: int = 0) -> Outcomes:
    """Yield each state that a step can give, with its probability, when some of its draws have been ``made``."""
    results = reread(choices.code, inputs)
    if made == len(choices.draws):
        yield _known(results[:dim]), 1.0
        return
    (name, count), first = choices.draws[made], dim + sum(count for _, count in choices.draws[:made])
    for value, probability in _probabilities(name, results[first : first + count]).items():
        if probability != 0:
            for state, rest in _outcomes(choices, dim, inputs | {f"k[{made}]": float(value)}, made + 1):
                yield state, probability * rest


def _events(choices: Choices, dim: int, inputs: dict[str, float]) -> Outcomes:
    """Yield the state after each event that can happen, with its rate. The results are all changes, then the rates."""
    results, count = reread(choices.code, inputs), choices.draws[0][1]
    for event, rate in enumerate(results[-count:]):
        if level_of(rate) > FIXED:
            raise NotExact("its rates change with the time")
        if rate != 0:
            change = results[event * dim : (event + 1) * dim]
            yield _known([inputs[f"x[{i}]"] + own for i, own in enumerate(change)]), _valid(rate)


def _at(state: State) -> dict[str, float]:
    return {f"x[{i}]": value for i, value in enumerate(state)}


def finite_form(dynamics: Dynamics, given: dict[str, float]) -> Finite:
    """Return the states and the matrices of a process for some ``given`` inputs, or raise ``NotExact``."""
    piece, dim = JUMP if JUMP in dynamics.codes else TRANSITION, dynamics.dim
    first, later = dynamics.choices.get(INITIAL), dynamics.choices.get(piece)
    if first is None or later is None or DRIFT in dynamics.codes:
        raise NotExact("not all of its draws are Categorical, Bernoulli, Binomial or DiscreteUniform")
    if len(dynamics.accumulators):
        raise NotExact("it has accumulators")
    follow: Callable[..., Outcomes] = _events if piece == JUMP else _outcomes
    states, rows, outcomes = list[State](), list[dict[State, Any]](), 0
    while len(rows) <= len(states):
        pairs = follow(later, dim, given | _at(states[len(rows) - 1])) if rows else _outcomes(first, dim, {})
        rows.append(row := dict[State, Any]())
        for state, weight in pairs:
            # A step that gives NaN loses its particle.
            if np.isfinite(state).all():
                row[state] = row.get(state, 0.0) + weight
                states += [state] * (state not in states)
            if len(states) > _MOST_STATES or (outcomes := outcomes + 1) > _MOST_OUTCOMES:
                raise NotExact(_TOO_MANY)
    matrix = np.array([[row.get(state, 0.0) for state in states] for row in rows], dtype=object)
    densities = [reread(dynamics.codes[OBSERVE], _at(state))[0] for state in states]
    return Finite(np.array(states).reshape(-1, dim), matrix[:1], matrix[1:], np.array([densities], dtype=object))
