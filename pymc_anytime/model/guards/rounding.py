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

from pymc_anytime.model.evaluation.op_kinds import JOINING, READING_A_PART, op_name
from pymc_anytime.model.evaluation.tolerances import error_limit

# The posterior's mass beyond the limit is extrapolated from that where the error is within this factor of the limit.
_BAND = math.exp(4)
_DOUBLE_PRECISION = np.finfo("float64").eps  # the error of a term, as a share of its size
# That share in single precision. Ordinary models come near its limit, so it is the typical error and not the bound,
# which a Student-t's errors stay below by a factor of five to ten.
_SINGLE_PRECISION = np.float64(np.finfo("float32").eps) / 8

# The sets below hold names of Ops.
# These rearrange or add up the elements of their first input.
_REARRANGING = {"DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Sum", "Max", *READING_A_PART}
# The error of these is about the sum of their operands' errors.
_ADDING = {"Add", "Sub", "Neg", "Cast", "Identity", "Maximum", "Minimum"}
# The result of these is of moderate size whatever their operands are.
_BOUNDED = {"Log", "Log1p", "Log1mexp", "Log2", "Log10", "Sigmoid", "Tanh", "Erf", "Erfc", "Sin", "Cos", "Softmax"}
# The result of these is of moderate size if their operands are.
_SLOWLY_GROWING = {
    *_REARRANGING,
    *JOINING,
    *_ADDING,
    *("Mul", "Sqr", "Sqrt", "Abs", "Switch", "Second", "Softplus", "GammaLn", "Dot", "IncSubtensor", "CumOp", "Floor"),
}
# The result of these is never negative.
_POSITIVE = {"Sqr", "Sqrt", "Exp", "Abs", "Softplus", "Sigmoid"}


def _name(node: Any) -> str:
    """Return the name of a node's Op, or of the scalar Op that it applies to each element."""
    return type(node.op.scalar_op).__name__ if op_name(node) == "Elemwise" else op_name(node)


def _is_real(variable: Any) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")


def _size_in_double_precision(term: Any) -> Any:
    """Return the sizes at which a term's elements would have their rounding errors if they were doubles."""
    # An impossible branch of a mixture is no rounding error.
    size = pt.switch(term > -np.inf, abs(term), 0)
    if term.dtype != "float32":
        return size
    # The elements are rounded independently, so the error of their sum grows only as the root of their number.
    elements = pt.maximum(term.size, 1).astype("float64")
    return size * (_SINGLE_PRECISION / _DOUBLE_PRECISION / pt.sqrt(elements))


class _Cancellation:
    """Finds the terms of a log density that can be both huge and positive. Most densities have none.

    A *sign* is 1 or -1 if no element of an array has the other sign, and 0 if that is unknown.
    """

    def __init__(self, output: Any, parameters: list[Any]) -> None:
        self._varying = set(parameters)  # the variables that depend on a parameter
        self._huge: set[Any] = set()  # those that can be huge at moderate parameters
        self._signs: dict[Any, int] = {}
        for node in toposort([output]):
            self._signs[node.outputs[0]] = self._sign_of_result(node)
            if self._varying.isdisjoint(node.inputs):
                continue
            self._varying.update(node.outputs)
            if not self._is_moderate(node):
                self._huge.update(filter(_is_real, node.outputs))

    def _is_moderate(self, node: Any) -> bool:
        name = _name(node)
        if name in _BOUNDED:
            return True
        if not self._huge.isdisjoint(node.inputs):
            return False
        if name == "TrueDiv":
            divisor = node.inputs[1]
            return divisor not in self._varying
        if name == "Pow":
            exponent = node.inputs[1]
            return exponent not in self._varying and self._sign(exponent) > 0
        return name in _SLOWLY_GROWING

    def _sign(self, variable: Any) -> int:
        if isinstance(variable, Constant) and hasattr(variable.type, "dtype"):
            if np.all(variable.data >= 0):
                return 1
            if np.all(variable.data <= 0):
                return -1
        return self._signs.get(variable, 0)

    def _sign_of_result(self, node: Any) -> int:
        name = _name(node)
        if name in _POSITIVE:
            return 1
        if name == "Pow":
            base, exponent = node.inputs
            is_even = isinstance(exponent, Constant) and np.all(exponent.data % 2 == 0)
            return 1 if is_even or self._sign(base) > 0 else 0
        if name in ("Mul", "TrueDiv", "Reciprocal"):
            return math.prod(map(self._sign, node.inputs))
        if name == "Neg":
            return -self._sign(node.inputs[0])
        if name == "Add":
            signs = set(map(self._sign, node.inputs))
            return signs.pop() if len(signs) == 1 else 0
        if name in _REARRANGING or name == "Cast":
            return self._sign(node.inputs[0])
        return 0

    def size(self, term: Any, sign: int) -> Any:
        """Return the summed sizes of what cancels within a term, which enters with a ``sign``, or None if nothing."""
        if term not in self._huge or sign * self._sign(term) < 0:
            return None
        node = term.owner
        name = _name(node)
        if name in _ADDING:
            return self._size_of_sum(node, sign)
        if name == "Switch":
            return self._size_of_switch(node, sign)
        if name == "Mul":
            huge_factors = [factor for factor in node.inputs if factor in self._huge]
            if len(huge_factors) == 1:
                return self._size_of_multiple(node, huge_factors[0], sign)
        if name in _REARRANGING:
            return self._rearranged_sizes(node, [0], sign)
        if name in JOINING:
            places = [place for place, entry in enumerate(node.inputs) if _is_real(entry)]
            return self._rearranged_sizes(node, places, sign)
        return _size_in_double_precision(term)

    def _size_of_sum(self, node: Any, sign: int) -> Any:
        signs = [sign] * len(node.inputs)
        if _name(node) in ("Sub", "Neg"):
            signs[-1] = -sign
        sizes = [size for size in map(self.size, node.inputs, signs) if size is not None]
        return reduce(pt.add, sizes) if sizes else None

    def _size_of_switch(self, node: Any, sign: int) -> Any:
        condition, *branches = node.inputs
        sizes = [self.size(branch, sign) for branch in branches]
        if all(size is None for size in sizes):
            return None
        return pt.switch(condition, *(0.0 if size is None else size for size in sizes))

    def _size_of_multiple(self, node: Any, huge_factor: Any, sign: int) -> Any:
        others = [factor for factor in node.inputs if factor is not huge_factor]
        size = self.size(huge_factor, sign * math.prod(map(self._sign, others)))
        return None if size is None else reduce(pt.mul, map(abs, others), size)

    def _rearranged_sizes(self, node: Any, places: list[int], sign: int) -> Any:
        """Apply a node's Op to the sizes of its inputs at some ``places``."""
        sizes = [self.size(node.inputs[place], sign) for place in places]
        if all(size is None for size in sizes):
            return None
        inputs = list(node.inputs)
        for place, size in zip(places, sizes, strict=True):
            array = inputs[place]
            inputs[place] = pt.second(array, 0 if size is None else size).astype(array.dtype)
        return node.op.make_node(*inputs).outputs[0]


def guarded(log_density: Any, parameters: list[Any]) -> tuple[Any, Any]:
    """Return a log density that is -inf where it is rounding noise, and its error as a multiple of that limit."""
    size = _Cancellation(log_density, parameters).size(log_density, 1)
    if size is None:
        return log_density, pt.constant(0.0, dtype="float64")
    error = _DOUBLE_PRECISION * size.astype("float64") / error_limit(log_density)
    return log_density + pt.switch(error > 1, -np.inf, np.float64(0)), error


def _share_near_the_limit(errors: np.ndarray) -> float:
    return float(np.mean((errors > 1 / _BAND) & (errors <= 1)))


def mass_left_out(prior: np.ndarray, posterior: np.ndarray) -> float:
    """Estimate the posterior mass that was given zero density, as a multiple of the mass that was kept.

    The arguments are the rounding errors at draws of the prior and of the posterior, as multiples of the limit. The
    likelihood is assumed to be as high beyond that limit as just within it. That holds where the likelihood levels
    off, as a Student-t's does when its degrees of freedom grow.
    """
    near_in_prior = _share_near_the_limit(prior)
    beyond_to_near = float(np.mean(prior > 1)) / near_in_prior if near_in_prior else 1.0
    return _share_near_the_limit(posterior) * beyond_to_near
