"""Compiled PyTensor functions of a flat vector, callable from compiled loops where their Ops allow."""

import re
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

from pymc_anytime.compat.disk_cache import cache_key
from pymc_anytime.compat.pytensor_internals import jitted_part
from pymc_anytime.compiled.jit import cache_of_this_processor
from pymc_anytime.model.evaluation.interpreter import SEEDS, Interpreter, is_interpretable
from pymc_anytime.model.evaluation.like_numpy import like_numpy
from pymc_anytime.model.evaluation.numpy_rules import Value
from pymc_anytime.model.evaluation.op_kinds import is_random
from pymc_anytime.model.evaluation.performing import perform_graph, without_c
from pymc_anytime.model.evaluation.vectorise import with_vector_math
from pymc_anytime.runtime.silence import silenced

# A graph with a Python Op and no more nodes than this runs as quickly uncompiled.
_FEW_NODES = 8


@contextmanager
def python_only_ops() -> Iterator[list[str]]:
    """Collect the Ops that PyTensor says it cannot compile, and silence the compilers' other remarks."""
    names: list[str] = []
    with silenced() as caught:
        yield names
    for message in caught:
        names += re.findall(r"object mode to run (.*?)(?:'s perform|$)", message)[:1]


def interpret(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """Return an uncompiled, seeded function, for graphs that run only a few times."""
    mode = Mode(linker="py", optimizer="fast_compile")
    with without_c():
        return pm.compile(list(inputs), list(outputs), mode=mode, random_seed=0, on_unused_input="ignore")


def evaluate_many(
    outputs: Sequence[Any], given: dict[Any, np.ndarray], size: int, strict: bool = False
) -> list[np.ndarray]:
    """Return seeded draws of graphs along a first axis, without compiling. If ``strict``, invalid parameters raise."""
    if not is_interpretable(outputs):
        function = interpret(list(given), outputs)
        return [np.array(arrays) for arrays in zip(*(function(*given.values()) for _ in range(size)), strict=True)]
    inputs = {variable: Value(array, has_rows=False) for variable, array in given.items()}
    interpreter = Interpreter(size, np.random.default_rng(0))
    values = interpreter.run(outputs, inputs)
    if strict and interpreter.refused.any():
        raise ValueError("Some draws had invalid parameters.")
    return [np.moveaxis(array, -1, 0) if has_rows else np.asarray(array)[None] for array, has_rows in values]


def evaluate(outputs: Sequence[Any], given: dict[Any, np.ndarray]) -> list[np.ndarray]:
    """Return the seeded values of graphs that run once."""
    if is_random(outputs):
        return [array[0, ...] for array in evaluate_many(outputs, given, 1)]
    with np.errstate(all="ignore"):
        return [np.asarray(value) if np.isscalar(value) else value for value in perform_graph(outputs, given)]


def uses_jax(compile_kwargs: dict[str, Any]) -> bool:
    """Whether functions compiled with these keywords run under JAX."""
    return type(get_mode(compile_kwargs.get("mode")).linker).__name__ == "JAXLinker"


def uses_numba(compile_kwargs: dict[str, Any]) -> bool:
    """Whether these keywords leave the backend to Numba, which is the default here under any PyMC."""
    return compile_kwargs.get("mode") is None or isinstance(get_mode(compile_kwargs["mode"]).linker, NumbaLinker)


def numba_mode(chosen: Any = None) -> Mode:
    """Return the mode in which PyTensor compiles for this package."""
    return with_vector_math(get_mode(chosen or "NUMBA"))


class GraphFunction:
    """A compiled function that knows whether Numba can call it without Python.

    ``obstacle`` is empty if so, and otherwise names the reason.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], compile_kwargs: dict[str, Any]) -> None:
        options = {**compile_kwargs, "on_unused_input": "ignore", "trust_input": True}
        chosen = options.pop("mode", None)
        self.obstacle = ""
        if uses_numba(compile_kwargs):
            mode = numba_mode(chosen)
            outputs = like_numpy(outputs)
            with python_only_ops() as names, cache_of_this_processor():
                self._function = pm.compile(list(inputs), list(outputs), mode=mode, **options)
            if names:
                self.obstacle = f"{names[0]} runs only in Python"
            elif self.jitted is None:
                self.obstacle = "this version of PyTensor does not expose its Numba function"
        else:
            self.obstacle = "the chosen backend is not Numba"
        if self.obstacle:
            if chosen is None and len(self._function.maker.fgraph.apply_nodes) <= _FEW_NODES:
                chosen = get_mode("FAST_COMPILE").including("fast_run").excluding("fusion")
            with python_only_ops(), cache_of_this_processor():
                self._function = pm.compile(list(inputs), list(outputs), mode=chosen, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {"obstacle": self.obstacle, "function": cloudpickle.dumps(self._function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.obstacle = state["obstacle"]
        with python_only_ops(), cache_of_this_processor():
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
            stream = np.random.default_rng(rng.integers(SEEDS))
            if isinstance(cell.storage[0], dict):
                from pytensor.link.jax.dispatch import jax_typify

                stream = jax_typify(stream)
            cell.storage[0] = stream

    @property
    def jitted(self) -> Any:
        """The Numba function. It takes the inputs and then the generators, and returns a tuple."""
        return jitted_part(self._function)

    @property
    def key(self) -> str | None:
        """What identifies ``jitted`` in a disk cache."""
        key = cache_key(self.jitted)
        return key and f"{key}{pytensor.__version__}"

    @property
    def updates(self) -> dict[int, int]:
        """The input that each further output of ``jitted`` replaces."""
        return dict(self._function.maker.fgraph.update_mapping)
