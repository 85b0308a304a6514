"""Proves that a process is linear and Gaussian, by running its code on affine functions of the state and the noise."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.statespace.filters.exact.expressions import NotExact, reread
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.pieces import DRIFT, EMIT, INITIAL, JUMP, TRANSITION
from pymc_anytime.statespace.tracing.scalars import FIXED, apply, level_of

_ROLES = {INITIAL: "initial state", TRANSITION: "transition", DRIFT: "drift", EMIT: "observation"}


# The place of the constant among the coefficients of an affine function.
_CONSTANT = -1
# Stands for any other function of the inputs. It is an error only if a result depends on it.
_NONLINEAR = object()


class _Affine(dict[int, Any]):
    """Coefficients by the place of an input."""


def _affine(value: Any) -> _Affine:
    return value if isinstance(value, _Affine) else _Affine({_CONSTANT: value})


def _termwise(operation: Callable[[Any, Any], Any], first: Any, second: Any) -> _Affine:
    """Apply an operation to the like coefficients of two functions."""
    first = _affine(first)
    second = _affine(second)
    return _Affine({place: operation(first.get(place, 0.0), second.get(place, 0.0)) for place in first | second})


def _operate(operation: str, *operands: Any) -> Any:
    """Apply an operation to operands of which at least one depends on the inputs."""
    if any(operand is _NONLINEAR for operand in operands):
        return _NONLINEAR
    varying = [isinstance(operand, _Affine) for operand in operands]
    if operation in ("+", "-"):
        return _termwise(partial(apply, operation), *operands)
    if operation == "select" and not varying[0]:
        condition, first, second = operands
        return _termwise(partial(apply, "select", condition), first, second)
    if operation == "neg" or (operation in ("*", "/") and varying == [True, False]):
        return _Affine({place: apply(operation, factor, *operands[1:]) for place, factor in operands[0].items()})
    if operation == "*" and varying == [False, True]:
        return _operate("*", *reversed(operands))
    return _NONLINEAR


class Linear(NamedTuple):
    """Each part as a matrix of symbolic numbers. Its columns are for the state, the normal draws, and a constant."""

    initial: np.ndarray
    transition: np.ndarray
    observation: np.ndarray
    drift: np.ndarray  # without rows, unless the process is an SDE


def _matrix(dynamics: Dynamics, piece: int, given: dict[str, float]) -> np.ndarray:
    dim = dynamics.dim
    noises = dynamics.normals.get(piece, 0)
    if piece not in dynamics.codes:
        return np.zeros((0, dim + 1), dtype=object)
    if dynamics.draws_in(piece):
        raise NotExact(f"its {_ROLES[piece]} is not Gaussian")
    names = [*(f"x[{i}]" for i in range(dim)), *(f"z[{i}]" for i in range(noises))]
    inputs = {name: _Affine({place: 1.0}) for place, name in enumerate(names)}
    results = reread(dynamics.codes[piece], inputs | given, _operate)
    if any(result is _NONLINEAR for result in results):
        raise NotExact(f"its {_ROLES[piece]} is not linear in the state and the noise")
    columns = [*range(len(names)), _CONSTANT]
    return np.array([[_affine(result).get(place, 0.0) for place in columns] for result in results], object)


def linear_form(dynamics: Dynamics, given: dict[str, float]) -> Linear:
    """Return the matrices of a process for some ``given`` inputs, or raise ``NotExact``."""
    if JUMP in dynamics.codes:
        raise NotExact("it jumps")
    if dynamics.state.any_whole:
        raise NotExact("its state is discrete")
    if dynamics.observation.undrawn or dynamics.observation.custom or any(dynamics.observation.whole):
        raise NotExact("its observation is not one of PyMC's normal distributions")
    form = Linear(*(_matrix(dynamics, piece, given) for piece in (INITIAL, TRANSITION, EMIT, DRIFT)))
    if any(level_of(entry) > FIXED for entry in form.drift.flat):
        raise NotExact("its drift changes with the time")
    return form
