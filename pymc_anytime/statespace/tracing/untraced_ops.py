"""An Op of a process that PyTensor computes itself, for one particle at a time.

It serves Ops that the tracer has no rule for, and those whose rule has differed from PyTensor's result. It is slow: the
Op is applied anew for each number that it returns.
"""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any

import numba  # noqa: F401  The source of _IN_PYTHON uses it.
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.elemwise import Elemwise

from pymc_anytime.compiled.jit import from_source
from pymc_anytime.model.evaluation.functions import GraphFunction
from pymc_anytime.model.evaluation.performing import perform_graph
from pymc_anytime.model.layout import Layout, concatenated
from pymc_anytime.statespace.tracing.scalars import Scalar, as_number, each, level_of

# The source of the function for one particle, where Numba can compile the Op.
_IN_NUMBA = """
def element(place, {names}):
    try:
        return function(np.array([{numbers}]))[0][int(place)]
    except Exception:
        return math.nan
"""
# The same where it cannot, so that the compiled filter must call back into Python.
_IN_PYTHON = """
def element(place, {names}):
    with numba.objmode(result="float64"):
        result = _element_of("{name}", place, {names})
    return result
"""
_NAME_DIGITS = 16  # hexadecimal digits of a digest in a name, enough that two Ops never share one by chance
# Compiled code cannot hold an object, so it finds the Op by its name.
_by_name: dict[str, "UntracedOp"] = {}


def _element_of(name: str, *arguments: float) -> float:
    return _by_name[name]._element(*arguments)


class UntracedOp:
    """A function ``(place, *numbers)`` that gives one element of an Op's outputs, from the elements of its inputs."""

    def __init__(self, op: Any, variables: Sequence[Any], values: Sequence[Any]) -> None:
        """Take the Op's input ``variables`` with their ``values``. Those without a symbolic number are fixed."""
        self._varying = [place for place, value in enumerate(values) if _varies(value)]
        layout = Layout({str(i): np.zeros(values[i].shape, variables[i].dtype) for i in self._varying})
        self._vector = pt.dvector()  # all symbolic numbers of the inputs
        self._size = layout.size
        inputs = []
        for place, (variable, value) in enumerate(zip(variables, values, strict=True)):
            if place in self._varying:
                inputs.append(layout.symbolic(self._vector, str(place)))
            elif isinstance(value, np.ndarray):
                inputs.append(pt.constant(value.astype(variable.dtype)))
            else:
                inputs.append(variable)
        outputs = op.make_node(*inputs).outputs
        self.shapes = [infer_static_shape(list(output.shape))[1] if output.ndim else () for output in outputs]
        self._output = concatenated(outputs)
        if any(None in shape for shape in self.shapes):
            raise NotImplementedError(f"the Op {op}")
        self.key = None if self._compiled.obstacle else self._compiled.key  # by which its callers can be cached
        identity = self.key or uuid.uuid4().hex
        self.name = f"foreign{sha256(identity.encode()).hexdigest()[:_NAME_DIGITS]}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @cached_property
    def _compiled(self) -> GraphFunction:
        return GraphFunction([self._vector], [self._output], {})

    def applied(self, values: Sequence[Any]) -> list[np.ndarray]:
        """Return the Op's outputs as arrays of symbolic numbers."""
        numbers = [as_number(number) for place in self._varying for number in values[place].flat]
        level = max(map(level_of, numbers))
        sizes = [math.prod(shape) for shape in self.shapes]
        elements = [Scalar(self.name, level, (float(place), *numbers), self) for place in range(sum(sizes))]
        parts = np.split(np.array(elements, dtype=object), np.cumsum(sizes)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _element(self, place: float, *numbers: float) -> float:
        try:
            with np.errstate(all="ignore"):
                (output,) = perform_graph([self._output], {self._vector: np.array(numbers, float)})
                return float(output[int(place)])
        except Exception:  # The particle is lost, as with any other value out of range.
            return math.nan

    def in_numpy(self) -> Callable[..., Any]:
        """Return the function for arrays of particles."""
        return np.vectorize(self._element, [float])

    def in_numba(self) -> Any:
        """Return the function for one particle."""
        names = [f"number{place}" for place in range(self._size)]
        numbers = ", ".join(f"np.float64({name})" for name in names)
        if self._compiled.obstacle:
            _by_name[self.name] = self
            template = _IN_PYTHON
            known = globals()
        else:
            template = _IN_NUMBA
            known = {"function": self._compiled.jitted, "np": np, "math": math}
        source = template.format(name=self.name, names=", ".join(names), numbers=numbers)
        return from_source(source, "element", known, self.key, nogil=False, _nrt=True)

    def in_jax(self) -> Callable[..., Any]:
        """Return the function for JAX's arrays of particles."""
        import jax.numpy as jnp
        from pytensor.compile.mode import get_mode
        from pytensor.link.jax.dispatch import jax_funcify

        graph = FunctionGraph([self._vector], [self._output])
        get_mode("JAX").optimizer.rewrite(graph)
        function = jax_funcify(graph)

        def element(place: Any, *numbers: Any) -> Any:
            (output,) = function(jnp.stack(numbers).astype(float))
            return output[place.astype(int)]

        return jnp.vectorize(element)


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and any(isinstance(number, Scalar) for number in value.flat)


def through_pytensor(node: Any, values: Sequence[Any]) -> list[np.ndarray]:
    """Return a node's outputs from the ``values`` of its inputs. An elementwise Op is applied to each element."""
    if not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
        if not any(map(_varies, values)):
            # The function needs at least one number to read.
            values = [each(_symbolic, values[0]), *values[1:]]
        return UntracedOp(node.op, node.inputs, values).applied(values)
    scalars = [pt.scalar(dtype=variable.dtype) for variable in node.inputs]
    placeholders = [each(_symbolic, 0.0)] * len(scalars)
    scalar_op = UntracedOp(Elemwise(node.op.scalar_op), scalars, placeholders)

    def element(*numbers: Any) -> Any:
        (output,) = scalar_op.applied([np.array(number, dtype=object) for number in numbers])
        return output.item()

    return [each(element, *values)]


def _symbolic(number: float) -> Scalar:
    """Return a plain number in the form of a symbolic one."""
    return Scalar(f"({number!r})", level_of(number))
