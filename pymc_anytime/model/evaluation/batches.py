"""Functions that are applied to many rows, and seldom: draws of the prior, and the outputs of draws."""

import logging
from typing import Any

import numpy as np

from pymc_anytime.compiled.jit import from_source
from pymc_anytime.compiled.linking import link_time_optimisation
from pymc_anytime.model.evaluation.functions import GraphFunction, python_only_ops
from pymc_anytime.model.evaluation.interpreter import Interpreter, Mismatch, is_interpretable
from pymc_anytime.model.evaluation.numpy_rules import Value

_log = logging.getLogger("pymc.anytime")

# The interpreter takes so many rows at once that its largest array has about this many numbers. That is 2 MB, which
# still fits in a cache.
_NUMBERS_AT_ONCE = 2**18


class _CompiledRows:
    """Calls a compiled function for each row."""

    def __init__(self, vector: Any, output: Any, compile_kwargs: dict[str, Any]) -> None:
        self._function = GraphFunction([vector], [output], compile_kwargs)
        self._width = 0
        self._loop: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loop": None}

    def link(self, example: np.ndarray) -> None:
        """Finish compiling, or load from the disk cache."""
        if not self._function.obstacle and self._loop is None:
            self._loop = self._loop_over_rows()
        with python_only_ops(), link_time_optimisation():
            self._width = self._width or len(self._function(example)[0])
            self(np.array([example]), np.random.default_rng(0))

    def _loop_over_rows(self) -> Any:
        """Return a Numba function that calls the graph for each row, and hands its random streams from call to call."""
        function = self._function
        streams = "".join(f"stream{index + 1}, " for index in range(len(function.generators)))
        updated = "".join(f"stream{index}, " for _, index in sorted(function.updates.items()))
        source = (
            f"def apply_to_rows(rows, out, {streams}):\n"
            "    for i in range(len(out)):\n"
            f"        values, {updated} = function(rows[i], {streams})\n"
            "        for j in range(len(values)):\n"
            "            out[i, j] = values[j]\n"
        )
        return from_source(source, "apply_to_rows", {"function": function.jitted}, function.key, nogil=False)

    def __call__(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return one row of results for each row."""
        out = np.empty((len(rows), self._width))
        self._function.reseed(rng)
        if self._loop is not None:
            self._loop(rows, out, *(cell.storage[0] for cell in self._function.generators))
        else:
            with np.errstate(all="ignore"):
                for index, row in enumerate(rows):
                    (out[index],) = self._function(row)
        return out


class BatchFunction:
    """Applies a graph from a vector to a vector to many rows. It may be random."""

    def __init__(self, vector: Any, output: Any, compile_kwargs: dict[str, Any]) -> None:
        self._vector = vector
        self._output = output
        self._compile_kwargs = compile_kwargs
        self._compiled = None if is_interpretable([output]) else _CompiledRows(vector, output, compile_kwargs)
        self._rows_at_once = 0
        self._width = 0  # the length of a result, once it is known
        self.quick = True  # whether it needs no Python call for each row

    @property
    def vectorised(self) -> bool:
        """Whether NumPy computes all rows at once."""
        return self.quick and not self._compiled

    def link(self, example: np.ndarray) -> None:
        """Finish compiling, or find how many rows to interpret at once."""
        if self._compiled:
            self._compiled.link(example)
        elif not self._rows_at_once:
            interpreter = Interpreter(1, np.random.default_rng(0))
            self._width = self._interpret(interpreter, example[None]).shape[-1]
            self.quick = not interpreter.looped
            self._rows_at_once = 1 + _NUMBERS_AT_ONCE // interpreter.widest

    def loops_in_python(self, example: np.ndarray) -> bool:
        """Return whether the interpreter has the graph, and must take the rows one by one."""
        if self._compiled:
            return False
        self.link(example)
        return not self.quick

    def mismatch(self, rows: np.ndarray) -> str:
        """Name an Op whose interpreted result at some rows is not PyTensor's, or return nothing."""
        try:
            if not self._compiled:
                self._interpret(Interpreter(len(rows), np.random.default_rng(0), checking=True), rows)
        except Mismatch as error:
            return str(error)
        return ""

    def verify(self, rows: np.ndarray, what: str) -> None:
        """Leave the graph to PyTensor's compiler, unless the interpreter agrees with PyTensor at some rows."""
        if culprit := self.mismatch(rows):
            _log.info("A slower compiler is needed for %s. The result is just as exact.", what)
            _log.debug(
                "PyTensor's Numba linker computes %s, since this package gets another result for %s.", what, culprit
            )
            self._compiled = _CompiledRows(self._vector, self._output, self._compile_kwargs)
            self.quick = True
            self.link(rows[0])

    def _interpret(self, interpreter: Interpreter, rows: np.ndarray) -> np.ndarray:
        vector = Value(np.ascontiguousarray(rows.T), has_rows=True)
        (result,) = interpreter.run([self._output], {self._vector: vector})
        if result.ragged or (self._width and len(result.array) != self._width):
            raise ValueError(
                "The shape of a Deterministic changes from draw to draw, so no array can hold it. Use pt.switch in "
                "place of a mask, or leave it out with var_names."
            )
        return np.asarray(result.array).T

    def __call__(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return one row of results for each row."""
        return self.with_refusals(rows, rng)[0]

    def with_refusals(self, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the results, and which rows had a draw with invalid parameters. Compiled draws do not check theirs."""
        rows = np.array(rows, dtype=float, order="C")
        refused = np.zeros(len(rows), dtype=bool)
        if self._compiled:
            return self._compiled(rows, rng), refused
        out = np.empty((len(rows), self._width))
        for start in range(0, len(rows), self._rows_at_once):
            part = slice(start, start + self._rows_at_once)
            interpreter = Interpreter(len(rows[part]), rng)
            out[part] = self._interpret(interpreter, rows[part])
            refused[part] = interpreter.refused
        return out, refused
