"""Compares a process's traced arithmetic with PyTensor's own result, one Op at a time, along a few short paths."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps

from pymc_anytime.model.evaluation.precision import agree
from pymc_anytime.model.evaluation.reference import perform
from pymc_anytime.statespace.processes.series import Grid
from pymc_anytime.statespace.tracing.pieces import EMIT, INITIAL, TRANSITION
from pymc_anytime.statespace.tracing.scalars import Code, numpy_samplers, write_code

# The paths, of which the first makes no step and each further one this many more.
_PATHS, _STEPS = 4, 2


class Step(NamedTuple):
    """A node of a graph, and the arrays of symbolic numbers that it read and gave."""

    node: Any
    inputs: list[Any]
    outputs: list[np.ndarray]


def _is_compared(step: Step) -> bool:
    # The tracer takes the logarithm of exp and of the logistic function exactly, so it is better than its input.
    return not isinstance(getattr(step.node.op, "scalar_op", None), ps.Log | ps.Log1p)


def _differs(node: Any, inputs: list[Any], outputs: list[np.ndarray]) -> bool:
    """Whether PyTensor has a result for finite inputs that is not among the outputs, to a few digits."""
    if not all(np.isfinite(array).all() for array in inputs if isinstance(array, np.ndarray)):
        return False
    # The tracer holds whole numbers as floats, which go on where PyTensor's wrap around.
    pairs = zip([*node.inputs, *node.outputs], [*inputs, *outputs], strict=True)
    if any(getattr(x, "dtype", "").startswith("int") and (abs(v) >= np.iinfo(x.dtype).max).any() for x, v in pairs):
        return False
    typed = [
        value.astype(variable.dtype)[() if isinstance(variable.type, ps.ScalarType) else ...]
        if isinstance(value, np.ndarray)
        else value
        for variable, value in zip(node.inputs, inputs, strict=True)
    ]
    try:
        expected = perform(node, typed)
    except Exception:  # PyTensor has no result here, as for a parameter that is out of range.
        return False
    return any(
        ours.shape != np.shape(theirs) or not (agree(ours, theirs, single=True) | ~np.isfinite(theirs)).all()
        for ours, theirs in zip(outputs, expected, strict=True)
    )


class Comparison:
    """The ``steps`` of a trace that has these ``codes``. It holds graphs, so a pickled copy is empty."""

    def __init__(self, steps: list[Step], codes: dict[int, Code], grid: Grid | None, noises: int) -> None:
        self._steps, self._codes, self._grid, self._noises = list(filter(_is_compared, steps)), codes, grid, noises
        arrays = [array for step in self._steps for array in (*step.inputs, *step.outputs)]
        # A table may be large, and is read by many steps.
        self._arrays = {id(array): array for array in arrays if isinstance(array, np.ndarray)}
        self._code = write_code((number for array in self._arrays.values() for number in array.flat), limited=False)

    def __reduce__(self) -> Any:
        return Comparison, ([], {}, None, 0)

    def _numbers(self, theta: np.ndarray) -> dict[int, np.ndarray]:
        """Return each array's numbers, with the paths as the first axis."""
        assert self._grid is not None
        rng, (times, lengths, _) = np.random.default_rng(0), self._grid
        places = np.linspace(min(1, len(times) - 1), len(times) - 1, _PATHS).astype(int)
        names = {"theta": theta, "t": times[places], "dt": lengths[places], "elapsed": 0.0} | numpy_samplers(
            rng, _PATHS
        )

        def run(code: Code, **more: Any) -> np.ndarray:
            results = code.evaluate(z=rng.standard_normal((self._noises, _PATHS)), **names, **more)
            out = np.empty((len(results), _PATHS))
            for row, result in zip(out, results, strict=True):
                row[:] = result
            return out

        x = run(self._codes[INITIAL])
        for step in range(_STEPS * (_PATHS - 1)):
            x = np.where(step < _STEPS * np.arange(_PATHS), run(self._codes[TRANSITION], x=x), x)
        numbers = run(self._code, x=x, y=run(self._codes[EMIT], x=x)).T
        parts = np.split(numbers, np.cumsum([array.size for array in self._arrays.values()])[:-1], axis=1)
        return {
            key: part.reshape(_PATHS, *array.shape)
            for (key, array), part in zip(self._arrays.items(), parts, strict=True)
        }

    def first_difference(self, theta: np.ndarray) -> Any:
        """Return an Op whose traced result is not PyTensor's at these parameters, or None."""
        if not self._steps:
            return None
        with np.errstate(all="ignore"):
            numbers = self._numbers(theta)
            for node, inputs, outputs in self._steps:
                for path in range(_PATHS):
                    read = [numbers[id(x)][path, ...] if id(x) in numbers else x for x in inputs]
                    if _differs(node, read, [numbers[id(x)][path, ...] for x in outputs]):
                        return node.op
        return None
