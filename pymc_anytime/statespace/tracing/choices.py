"""The draws of a step as choices among finitely many values, from which an exact filter can be made."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.statespace.tracing.draws import Draws
from pymc_anytime.statespace.tracing.scalars import VARYING, Code, Scalar, write_code

_FINITE = ("categorical", "bernoulli", "binomial", "discrete_uniform")


class Choices(NamedTuple):
    """Code that reads the outcome ``k[i]`` of each draw. Its results are the state, and then each draw's parameters."""

    code: Code
    draws: list[tuple[str, int]]  # the name of each one's distribution, and the number of its parameters


class Chosen(Draws):
    """Makes each draw an input. ``others`` names the distributions that have no finite list of values."""

    def __init__(self) -> None:
        super().__init__()
        self._made: list[tuple[str, list[Any]]] = []
        self.samplers |= {name: partial(self._choose, name) for name in _FINITE}
        self.others: list[str] = []

    def _choose(self, name: str, *parameters: Any) -> Scalar:
        self._made.append((name, [number for each in parameters for number in np.ravel(each)]))
        return Scalar(f"k[{len(self._made) - 1}]", VARYING)

    def sample(self, op: Any, size: tuple[int, ...] | None, parameters: list[np.ndarray]) -> np.ndarray:
        """Return inputs that stand for draws of a RandomVariable."""
        self.others += [op.name] * (op.name not in _FINITE)
        return super().sample(op, size, parameters)

    def choices(self, state: Any) -> Choices | None:
        """Return the code of a state that was lowered with these draws, if all of them are finite."""
        if self.others:
            return None
        numbers = [*state, *(number for _, parameters in self._made for number in parameters)]
        return Choices(write_code(numbers, limited=False), [(name, len(own)) for name, own in self._made])
