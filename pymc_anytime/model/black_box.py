"""``BlackBox``: a log-likelihood in plain Python, with no Op to write."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_anytime.model.layout import as_plain_tensor


class BlackBoxOp(Op):
    """Calls a user's function of arrays. It has no gradient."""

    def __init__(self, name: str, function: Callable[..., Any], vectorized: bool) -> None:
        self.name = name
        self._function = function
        self.vectorized = vectorized

    def __str__(self) -> str:
        return f"BlackBox {self.name!r}"

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op."""
        tensors = [as_plain_tensor(entry) if isinstance(entry, Variable) else pt.as_tensor(entry) for entry in inputs]
        return Apply(self, tensors, [pt.dscalar()])

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        """Keep PyTensor from calling the function while it compiles, since a call may be slow."""
        return False

    def _numbers(self, result: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Return the function's result in the ``shape`` that it should have, or say what is wrong with it."""
        values = np.asarray(result)
        if values.dtype.kind not in "fiu":
            raise TypeError(f"The function of {self} must return the log-likelihood as a number, not {result!r}.")
        if values.size != math.prod(shape):
            wanted = f"one value for each of its {shape[0]} points" if shape else "one value"
            advice = "Sum over the data"
            if shape:
                advice += ", and not over the points, which are the first axis"
            raise ValueError(
                f"The function of {self} must return {wanted}, but returned shape {values.shape}. {advice}."
            )
        return values.astype(float).reshape(shape)

    def at_points(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the log-likelihood at each point, for arrays whose first axis is the points. They may be changed."""
        if self.vectorized:
            return self._numbers(self._function(*arrays), (len(arrays[0]),))
        return np.array([self.at_point([x[i, ...] for x in arrays]) for i in range(len(arrays[0]))])

    def at_point(self, arrays: Sequence[np.ndarray]) -> float:
        """Return the log-likelihood at one point. The arrays may be changed."""
        if self.vectorized:
            return float(self.at_points([array[None] for array in arrays])[0])
        result = self._function(*arrays)
        return result if isinstance(result, float) else float(self._numbers(result, ()))

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Evaluate one point."""
        outputs[0][0] = np.array(self.at_point([np.array(array) for array in inputs]))


def BlackBox(name: str, function: Callable[..., Any], *inputs: Any, vectorized: bool = False) -> Any:
    """Add ``function(*arrays)`` to the model in context as a log-likelihood.

    Parameters
    ----------
    name : str
        The name of the term.
    function : callable
        It takes a NumPy array for each input, and returns the log-likelihood, which is -inf for what is impossible.
        The same arrays must give the same value.
    *inputs : tensors
        Variables of the model, or expressions of them.
    vectorized : bool
        Whether the function takes many points at once. Each array then has a leading axis of points, and the
        function returns one value for each.

    Returns
    -------
    TensorVariable
        The term, as a ``pm.Potential``.
    """
    if not isinstance(name, str):
        raise TypeError(f'BlackBox takes a name first, as in BlackBox("fit", function, x), not {name!r}.')
    if isinstance(function, Variable) or not callable(function):
        raise TypeError(f"function must be a Python function of the inputs' arrays, not {function!r}.")
    if not inputs:
        raise TypeError(
            f"BlackBox {name!r} has no inputs. Pass the variables after the function, one for each argument."
        )
    return pm.Potential(name, BlackBoxOp(name, function, bool(vectorized))(*inputs))
