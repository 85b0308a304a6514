"""Leaves out the points at which a log density has lost all its digits to cancellation.

A Student-t's log density subtracts two log-gamma terms. With 1e16 degrees of freedom their rounding error is hundreds
of nats, and a sampler would converge on the points where it happens to be largest. The error of a sum is about the
machine's precision times the sum of its terms' sizes (a running error bound; Higham, 2002, section 3.3). A point where
that exceeds a nat gets zero density, which depends on the position alone and so leaves the sampler exact.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

# A value that is this many times its error is known well enough, however large both are.
_SIGNIFICANT = 1000
# The posterior's mass beyond the limit is extrapolated from that where the error is within this factor of the limit.
_BAND = math.exp(4)

# Ops by name. These rearrange or add up the elements of their first input, or of all.
_REARRANGING = {"DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Sum", "Max", "Subtensor", "AdvancedSubtensor"}
_REARRANGING |= {"AdvancedSubtensor1"}
_JOINING = {"MakeVector", "Join"}
# The error of these is about the sum of their operands' errors.
_ADDING = {"Add", "Sub", "Neg", "Cast", "Identity", "Maximum", "Minimum"}
# These are moderate whatever they are given, and these if their operands are.
_BOUNDED = {"Log", "Log1p", "Log1mexp", "Log2", "Log10", "Sigmoid", "Tanh", "Erf", "Erfc", "Sin", "Cos", "Softmax"}
_TAME = _REARRANGING | _JOINING | _ADDING | {"Mul", "Sqr", "Sqrt", "Abs", "Switch", "Second", "Softplus", "GammaLn"}
_TAME |= {"Dot", "IncSubtensor", "CumOp", "Floor"}
_POSITIVE = {"Sqr", "Sqrt", "Exp", "Abs", "Softplus", "Sigmoid"}


def _name(variable: Any) -> str:
    op = variable.owner and variable.owner.op
    return type(getattr(op, "scalar_op", op) if type(op).__name__ == "Elemwise" else op).__name__


def _is_real(dtype: str) -> bool:
    return dtype.startswith("float")


class _Terms:
    """Finds the terms of a log density that can be both huge and positive. Most densities have none."""

    def __init__(self, output: Any, parameters: list[Any]) -> None:
        self._varying, self._huge, self._signs = set(parameters), set[Any](), dict[Any, int]()
        for node in toposort([output]):
            first, name = node.outputs[0], _name(node.outputs[0])
            self._signs[first] = self._sign_of(name, node.inputs)
            if self._varying.isdisjoint(node.inputs):
                continue
            self._varying.update(node.outputs)
            tame = name in _TAME or (name == "TrueDiv" and node.inputs[1] not in self._varying)
            tame = tame or (name == "Pow" and node.inputs[1] not in self._varying and self._sign(node.inputs[1]) > 0)
            if name not in _BOUNDED and not (tame and self._huge.isdisjoint(node.inputs)):
                self._huge.update(out for out in node.outputs if _is_real(getattr(out.type, "dtype", "")))

    def _sign(self, variable: Any) -> int:
        """Return 1 or -1 if no element has the other sign, and 0 if that is unknown."""
        if isinstance(variable, Constant) and hasattr(variable.type, "dtype"):
            return 1 if np.all(variable.data >= 0) else -1 if np.all(variable.data <= 0) else 0
        return self._signs.get(variable, 0)

    def _sign_of(self, name: str, inputs: list[Any]) -> int:
        if name in _POSITIVE or (name == "Pow" and np.all(getattr(inputs[1], "data", 1) % 2 == 0)):
            return 1
        if name in ("Mul", "TrueDiv", "Reciprocal", "Neg"):
            return math.prod(map(self._sign, inputs)) * (-1 if name == "Neg" else 1)
        if name == "Add":
            return int(sum(map(self._sign, inputs)) / len(inputs))
        if name in _REARRANGING or name in ("Cast", "Pow"):
            return self._sign(inputs[0]) if name != "Pow" else max(self._sign(inputs[0]), 0)
        return 0

    def size(self, term: Any, sign: int) -> Any:
        """Return the summed sizes of what cancels within a term, which enters with a ``sign``, or None if nothing."""
        if term not in self._huge or sign * self._sign(term) < 0:
            return None
        name, node = _name(term), term.owner
        if name in _ADDING:
            signs = {"Sub": [sign, -sign], "Neg": [-sign]}.get(name, [sign] * len(node.inputs))
            sizes = [size for size in map(self.size, node.inputs, signs) if size is not None]
            return reduce(pt.add, sizes) if sizes else None
        if name == "Switch":
            sizes = [self.size(branch, sign) for branch in node.inputs[1:]]
            if all(size is None for size in sizes):
                return None
            return pt.switch(node.inputs[0], *(0.0 if size is None else size for size in sizes))
        if name == "Mul" and len(huge := [factor for factor in node.inputs if factor in self._huge]) == 1:
            others = [factor for factor in node.inputs if factor is not huge[0]]
            size = self.size(huge[0], sign * math.prod(map(self._sign, others)))
            return None if size is None else reduce(pt.mul, map(abs, others), size)
        if name in _REARRANGING | _JOINING:
            places = [0] if name in _REARRANGING else [i for i, x in enumerate(node.inputs) if _is_real(x.dtype)]
            sizes = [self.size(node.inputs[place], sign) for place in places]
            if all(size is None for size in sizes):
                return None
            inputs = list(node.inputs)
            for place, size in zip(places, sizes, strict=True):
                inputs[place] = pt.second(inputs[place], 0 if size is None else size).astype(inputs[place].dtype)
            return node.op.make_node(*inputs).outputs[0]
        # An impossible branch of a mixture is no rounding error.
        return pt.switch(term > -np.inf, abs(term), 0)


def guarded(log_density: Any, parameters: list[Any]) -> tuple[Any, Any]:
    """Return a log density that is -inf where it is rounding noise, and its error as a multiple of that limit."""
    size = _Terms(log_density, parameters).size(log_density, 1)
    if size is None:
        return log_density, pt.constant(0.0, dtype="float64")
    error = np.finfo(float).eps * size.astype("float64") / (1 + abs(log_density) / _SIGNIFICANT)
    return log_density + pt.switch(error > 1, -np.inf, np.float64(0)), error


def error_in_nats(log_density: float, error: float) -> float:
    """Return the rounding error of a log density, from the two results of ``guarded``."""
    return error * (1 + abs(log_density) / _SIGNIFICANT) if math.isfinite(log_density) else 0.0


def mass_left_out(prior: np.ndarray, posterior: np.ndarray) -> float:
    """Return the posterior's mass beyond the limit as a multiple of the rest, from the errors at draws of each.

    The likelihood is taken to be as high beyond the limit as just within it, as it is when a parameter nears a limit.
    """
    near_prior, near_posterior = (np.mean((errors > 1 / _BAND) & (errors <= 1)) for errors in (prior, posterior))
    return float(near_posterior * (np.mean(prior > 1) / near_prior if near_prior else 1))
