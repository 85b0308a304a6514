"""Compiled PyTensor functions of a flat vector, callable from compiled loops where their Ops allow."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.link.numba import NumbaLinker
from pytensor.tensor.random.type import RandomType

from pymc_anytime.compiled.jit import from_source
from pymc_anytime.target.compat import numba_cache_key
from pymc_anytime.target.vectorise import with_vector_math


@contextmanager
def python_only_ops() -> Iterator[list[str]]:
    """Collect the Ops that PyTensor says it cannot compile, and silence the compilers' other remarks."""
    names: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield names
    for warning in caught:
        names += re.findall(r"object mode to run (.*?)(?:'s perform|$)", str(warning.message))[:1]


def interpret(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """Return an uncompiled, seeded function, for graphs that run only a few times."""
    mode = Mode(linker="py", optimizer="fast_compile")
    return pm.compile(list(inputs), list(outputs), mode=mode, random_seed=0, on_unused_input="ignore")


def uses_jax(compile_kwargs: dict[str, Any]) -> bool:
    """Whether functions compiled with these keywords run under JAX."""
    return type(get_mode(compile_kwargs.get("mode")).linker).__name__ == "JAXLinker"


class GraphFunction:
    """A compiled function that knows whether Numba can call it without Python.

    ``obstacle`` is empty if so, and otherwise names the reason.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], compile_kwargs: dict[str, Any]) -> None:
        options = {**compile_kwargs, "on_unused_input": "ignore", "trust_input": True}
        chosen = options.pop("mode", None)
        self.obstacle = ""
        if chosen is None or isinstance(get_mode(chosen).linker, NumbaLinker):
            mode = with_vector_math(get_mode(chosen or "NUMBA"))
            with python_only_ops() as names:
                self._function = pm.compile(list(inputs), list(outputs), mode=mode, **options)
            if names:
                self.obstacle = f"{names[0]} runs only in Python"
        else:
            self.obstacle = "the chosen backend is not Numba"
        if self.obstacle:
            with python_only_ops():
                self._function = pm.compile(list(inputs), list(outputs), mode=chosen, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {"obstacle": self.obstacle, "function": cloudpickle.dumps(self._function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.obstacle = state["obstacle"]
        with python_only_ops():
            self._function = cloudpickle.loads(state["function"])

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Evaluate from Python."""
        return self._function(*arguments)

    @property
    def generators(self) -> list[Any]:
        """The storage of the function's random generators."""
        return [cell for cell in self._function.input_storage if isinstance(cell.type, RandomType)]

    def reseed(self, rng: np.random.Generator) -> None:
        """Give the function new random streams."""
        for cell in self.generators:
            stream = np.random.default_rng(rng.integers(2**63))
            if isinstance(cell.storage[0], dict):
                from pytensor.link.jax.dispatch import jax_typify

                stream = jax_typify(stream)
            cell.storage[0] = stream

    @property
    def jitted(self) -> Any:
        """The Numba function. It takes the inputs and then the generators, and returns a tuple."""
        return self._function.vm.jit_fn

    @property
    def key(self) -> str | None:
        """What identifies ``jitted`` in a disk cache."""
        key = numba_cache_key(self._function)
        return key and f"{key}{pytensor.__version__}"

    @property
    def updates(self) -> dict[int, int]:
        """The input that each further output of ``jitted`` replaces."""
        return dict(self._function.maker.fgraph.update_mapping)


class BatchFunction:
    """Applies a graph from a vector to a vector to many rows. It may be random."""

    def __init__(self, vector: Any, output: Any, width: int, compile_kwargs: dict[str, Any]) -> None:
        self._function = GraphFunction([vector], [output], compile_kwargs)
        self.width = width
        self._loop: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loop": None}

    def link(self, example: np.ndarray) -> None:
        """Finish compiling, or load from the disk cache."""
        function = self._function
        if not function.obstacle and self._loop is None:
            streams = "".join(f"stream{index + 1}, " for index in range(len(function.generators)))
            updated = "".join(f"stream{index}, " for _, index in sorted(function.updates.items()))
            source = (
                f"def apply_to_rows(rows, out, {streams}):\n"
                "    for i in range(len(out)):\n"
                f"        values, {updated} = function(rows[i], {streams})\n"
                "        for j in range(len(values)):\n"
                "            out[i, j] = values[j]\n"
            )
            self._loop = from_source(source, "apply_to_rows", {"function": function.jitted}, function.key, nogil=False)
        with python_only_ops():
            self(example[None], np.random.default_rng(0))

    def __call__(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return one row of results for each row."""
        rows = np.array(rows, dtype=float, order="C")
        out = np.empty((len(rows), self.width))
        self._function.reseed(rng)
        if self._loop is not None:
            self._loop(rows, out, *(cell.storage[0] for cell in self._function.generators))
        else:
            with np.errstate(all="ignore"):
                for index, row in enumerate(rows):
                    (out[index],) = self._function(row)
        return out
