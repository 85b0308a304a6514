"""What a result reports for each draw: variables, Deterministics and pointwise log densities."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_anytime.model.completion import Completion
from pymc_anytime.model.evaluation.batches import BatchFunction
from pymc_anytime.model.evaluation.comparison import first_difference
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.evaluation.rewriting import simplified
from pymc_anytime.model.layout import Layout, as_plain_tensor, concatenated
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction

DENSITY_GROUPS = ("log_likelihood", "log_prior")
# Outputs are deferred if a draw has more numbers than this, since they would then be slow to pass between processes.
_MOST_NUMBERS = 1000
# That limit grows by this many for each coordinate, so that the variables themselves never reach it.
_NUMBERS_A_COORDINATE = 4
_NUMBERS_IN_A_BATCH = 2**18  # of outputs that are made at once: they fit in cache, and take about a millisecond
_FEWEST_DRAWS = 2  # of a chain, whose deferred outputs are made however late it is; a variance needs two

Groups = dict[str, dict[str, np.ndarray]]


def _selected(option: Any, group: str, candidates: Sequence[Any]) -> list[Any]:
    """Return the variables that an entry of ``idata_kwargs`` asks for: all, none, or some by name."""
    if option is None or isinstance(option, bool):
        return list(candidates) if option else []
    names = [option] if isinstance(option, str) else list(option)
    by_name = {rv.name: rv for rv in candidates}
    if unknown := [name for name in names if name not in by_name]:
        raise ValueError(f"idata_kwargs[{group!r}] names {unknown}, but it can hold only {list(by_name)}.")
    return [by_name[name] for name in names]


def _traced(model: Any, var_names: Any) -> list[Any]:
    """Return the graphs of the variables and Deterministics that the posterior group holds."""
    variables = model.unobserved_value_vars
    if var_names is None:
        return list(variables)
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    known = [variable.name for variable in variables]
    if not names or not set(names) <= set(known):
        raise ValueError(f"var_names must list some of the model's unobserved variables, {known}, not {names}.")
    return [variable for variable in variables if variable.name in names]


def _graphs(flat: FlatModel, idata_kwargs: Mapping[str, Any], var_names: Any) -> dict[str, Any]:
    """Return the graph of each output, under the key "group/name"."""
    model = flat.model
    graphs = {f"posterior/{variable.name}": variable for variable in _traced(model, var_names)}
    observed = [rv for rv in model.observed_RVs if rv not in flat.omitted]
    for group, candidates in zip(DENSITY_GROUPS, (observed, model.free_RVs), strict=True):
        if rvs := _selected(idata_kwargs.get(group), group, candidates):
            terms = model.logp(vars=rvs, jacobian=False, sum=False)
            graphs |= {f"{group}/{rv.name}": term for rv, term in zip(rvs, terms, strict=True)}
    return graphs


class Outputs:
    """Turns positions into the arrays of a result's groups.

    A *draw* is a row with a position and then its outputs. Outputs that are ``deferred`` are too bulky to pass from
    process to process, so a draw is its position alone, and they are written straight into the result.
    """

    def __init__(
        self, flat: FlatModel, idata_kwargs: Mapping[str, Any], compile_kwargs: dict[str, Any], var_names: Any = None
    ) -> None:
        self.dim = flat.layout.size
        self.example = flat.example_position()
        graphs = _graphs(flat, idata_kwargs, var_names)
        tensors = [as_plain_tensor(graph) for graph in graphs.values()]

        # The outputs may read variables that have no coordinates, so they are functions of a completed position.
        completed = flat.completed()
        self.completion = Completion(completed, compile_kwargs)
        self._completed_example = completed.example_position()
        outputs = completed.on_vector(simplified(tensors, flat.model.check_bounds))
        with np.errstate(all="ignore"):
            examples = evaluate(outputs, {completed.vector: self._completed_example})
        self.layout = Layout(dict(zip(graphs, examples, strict=True)))
        self.function = BatchFunction(completed.vector, concatenated(outputs), compile_kwargs)

        self.deferred = self.layout.size > _MOST_NUMBERS + _NUMBERS_A_COORDINATE * completed.layout.size
        # Compilation repays its time for deferred outputs, and where NumPy cannot take all rows at once.
        self._compiled: VectorFunction | None = None
        if self.deferred or self.function.loops_in_python(self._completed_example):
            self._compiled = VectorFunction(completed, tensors, compile_kwargs, "the outputs")
        self.width = self.dim if self.deferred else self.dim + self.layout.size  # the length of a draw

    @property
    def vectorised(self) -> bool:
        """Whether NumPy computes the outputs of many draws at once."""
        return self._compiled is None and self.function.vectorised

    def link(self) -> None:
        """Finish compiling in this process."""
        self.completion.link()
        self.function.link(self._completed_example)
        if self._compiled and not self.deferred and not self._compiled.link_generated_code():
            # PyTensor's linker would take longer to compile them than it saves.
            self._compiled = None
        if self._compiled:
            self._compiled.link()
            # This compiles the loop over positions.
            self._compiled.at_each(self._completed_example[None][:0], self.layout.size)

    def verify(self, points: np.ndarray) -> None:
        """Leave to PyTensor's linker whatever differs from PyTensor's result at some points."""
        self.completion.verify(points)
        points = self.completion(points, np.random.default_rng(0))
        self.function.verify(points[:1] if self.deferred else points, "the outputs")
        if self._compiled and first_difference(self._compiled, points, log_density=False) is not None:
            if self.deferred:
                self._compiled.distrust()
            else:
                self._compiled = None

    def mismatch(self, points: np.ndarray) -> str:
        """Name an Op, or the code, whose result at some points is not PyTensor's, or return nothing."""
        points = self.completion(points, np.random.default_rng(0))
        if self._compiled is None:
            return self.function.mismatch(points)
        if first_difference(self._compiled, points, log_density=False) is None:
            return ""
        self._compiled.distrust_in_future()
        return "the compiled code"

    def at(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the outputs at some positions."""
        completed = self.completion(positions, rng)
        if self._compiled is None:
            return self.function(completed, rng)
        self._compiled.reseed(rng)
        with np.errstate(all="ignore"):
            return self._compiled.at_each(completed, self.layout.size)

    def draws(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the draws at some positions."""
        if self.deferred:
            return np.array(positions)
        draws = np.empty((len(positions), self.width))
        draws[:, : self.dim] = positions
        # Fresh memory is slower than the arithmetic, so the outputs are not first gathered in an array of their own.
        batch_size = max(_NUMBERS_IN_A_BATCH // self.width, 1)
        for start in range(0, len(positions), batch_size):
            batch = slice(start, start + batch_size)
            draws[batch, self.dim :] = self.at(positions[batch], rng)
        return draws

    def groups(self, values: np.ndarray) -> Groups:
        """Sort the results of ``at``, with any leading axes, by group and name. Floats are not copied."""
        return _grouped(self.layout.split(values, copy=False))

    def placeholders(self, chains: int, size: int, rng: np.random.Generator) -> Groups:
        """Return arrays of noise in the shapes of ``size`` draws, which take no memory for their further axes."""
        noise = rng.random((chains, size))
        arrays = {}
        for key, slot in self.layout.slots.items():
            padded = noise.reshape(chains, size, *[1] * len(slot.shape))
            arrays[key] = np.broadcast_to(padded, (chains, size, *slot.shape))
        return _grouped(arrays)

    def of_draws(self, draws: np.ndarray, going_on: Callable[[], bool] = lambda: True) -> Groups:
        """Return the arrays of draws with the axes chain and draw. Deferred ones are made only while ``going_on()``."""
        if not self.deferred:
            return self.groups(draws[..., self.dim :])
        assert self._compiled is not None
        chains, size, _ = draws.shape
        rng = np.random.default_rng(0)
        # With the draw as the first axis in memory, the arrays can be cut short in place.
        arrays = {key: np.empty((size, chains, *slot.shape), slot.dtype) for key, slot in self.layout.slots.items()}
        # A function in Python may be slow, so the clock is then read after each draw.
        largest_batch = 1 if self._compiled.obstacle else max(_NUMBERS_IN_A_BATCH // self.layout.size, 1)
        made = 0
        while made < size and (made < _FEWEST_DRAWS or going_on()):
            batch = slice(made, min(made + min(made + 1, largest_batch), size))
            for chain in range(chains):
                values = self.at(draws[chain, batch], rng)
                for key, slot in self.layout.slots.items():
                    arrays[key][batch, chain] = values[:, slot.span].reshape(len(values), *slot.shape)
            made = batch.stop
        for array in arrays.values():
            array.resize((made, *array.shape[1:]), refcheck=False)
        return _grouped({key: array.swapaxes(0, 1) for key, array in arrays.items()})


def _grouped(arrays: Mapping[str, np.ndarray]) -> Groups:
    groups: Groups = {}
    for key, array in arrays.items():
        group, name = key.split("/", 1)
        groups.setdefault(group, {})[name] = array
    return groups
