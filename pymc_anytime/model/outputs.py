"""What a result reports for each draw: variables, Deterministics and pointwise log densities."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_anytime.model.batches import BatchFunction
from pymc_anytime.model.comparison import first_difference
from pymc_anytime.model.completion import Completion
from pymc_anytime.model.functions import evaluate
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.layout import Layout, as_plain_tensor, concatenated
from pymc_anytime.model.rewriting import simplified
from pymc_anytime.model.vector_function import VectorFunction

DENSITY_GROUPS = ("log_likelihood", "log_prior")
# Outputs are deferred from this many numbers a draw on, and this many more for each coordinate.
_BULKY, _FOR_A_COORDINATE = 1000, 4

Groups = dict[str, dict[str, np.ndarray]]


def _selected(option: Any, group: str, candidates: Sequence[Any]) -> list[Any]:
    if option is None or isinstance(option, bool):
        return list(candidates) if option else []
    names = [option] if isinstance(option, str) else list(option)
    by_name = {rv.name: rv for rv in candidates}
    if unknown := [name for name in names if name not in by_name]:
        raise ValueError(f"idata_kwargs[{group!r}] names {unknown}, but it can hold only {list(by_name)}.")
    return [by_name[name] for name in names]


def _traced(model: Any, var_names: Any) -> list[Any]:
    variables = model.unobserved_value_vars
    if var_names is None:
        return list(variables)
    names, known = [var_names] if isinstance(var_names, str) else list(var_names), [entry.name for entry in variables]
    if not names or not set(names) <= set(known):
        raise ValueError(f"var_names must list some of the model's unobserved variables, {known}, not {names}.")
    return [variable for variable in variables if variable.name in names]


class Outputs:
    """Turns positions into the arrays of a result's groups.

    A *draw* is a row with a position and then its outputs. Outputs that are ``deferred`` are too bulky to pass from
    process to process, so a draw is its position alone, and they are written straight into the result.
    """

    def __init__(
        self, flat: FlatModel, idata_kwargs: Mapping[str, Any], compile_kwargs: dict[str, Any], var_names: Any = None
    ) -> None:
        model, self.dim = flat.model, flat.layout.size
        graphs = {f"posterior/{variable.name}": variable for variable in _traced(model, var_names)}
        observed = [rv for rv in model.observed_RVs if rv not in flat.omitted]
        for group, candidates in zip(DENSITY_GROUPS, (observed, model.free_RVs), strict=True):
            if rvs := _selected(idata_kwargs.get(group), group, candidates):
                terms = model.logp(vars=rvs, jacobian=False, sum=False)
                graphs |= {f"{group}/{rv.name}": term for rv, term in zip(rvs, terms, strict=True)}
        plain = [as_plain_tensor(graph) for graph in graphs.values()]
        self.example, flat = np.nan_to_num(flat.layout.join(flat.example)), flat.completed()
        self.completion = Completion(flat, compile_kwargs)
        self._whole_example = np.nan_to_num(flat.layout.join(flat.example))
        outputs = flat.on_vector(simplified(plain, model.check_bounds))
        with np.errstate(all="ignore"):
            self.layout = Layout(dict(zip(graphs, evaluate(outputs, {flat.vector: self._whole_example}), strict=True)))
        self.function = BatchFunction(flat.vector, concatenated(outputs), compile_kwargs)
        self.deferred = self.layout.size > _BULKY + _FOR_A_COORDINATE * flat.layout.size
        # This many numbers repay their compilation.
        self._bulk = VectorFunction(flat, plain, compile_kwargs, "the outputs") if self.deferred else None
        self.width = self.dim + self.layout.size * (not self.deferred)

    def link(self) -> None:
        """Finish compiling in this process."""
        self.completion.link()
        self.function.link(self._whole_example)
        if self._bulk:
            self._bulk.link()

    def verify(self, points: np.ndarray) -> None:
        """Leave to PyTensor's linker whatever differs from PyTensor's result at some points."""
        self.completion.verify(points)
        points = self.completion(points, np.random.default_rng(0))
        self.function.verify(points[: 1 if self.deferred else None], "the outputs")
        if self._bulk and first_difference(self._bulk, points, log_density=False) is not None:
            self._bulk.distrust()

    def mismatch(self, points: np.ndarray) -> str:
        """Name an Op whose result at some points is not PyTensor's, or return nothing."""
        return self.function.mismatch(self.completion(points, np.random.default_rng(0)))

    def at(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the outputs at some positions."""
        return self.function(self.completion(positions, rng), rng)

    def draws(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the draws at some positions."""
        return np.array(positions) if self.deferred else np.hstack([positions, self.at(positions, rng)])

    def groups(self, values: np.ndarray) -> Groups:
        """Sort the results of ``at``, with any leading axes, by group and name."""
        return _grouped(self.layout.split(values))

    def placeholders(self, chains: int, size: int, rng: np.random.Generator) -> Groups:
        """Return arrays of noise in the shapes of ``size`` draws, which take no memory for their further axes."""
        noise = rng.random(chains * size)
        return _grouped(
            {
                key: np.broadcast_to(noise.reshape(chains, size, *[1] * len(slot.shape)), (chains, size, *slot.shape))
                for key, slot in self.layout.slots.items()
            }
        )

    def of_draws(self, draws: np.ndarray, going_on: Callable[[], bool] = lambda: True) -> Groups:
        """Return the arrays of draws with the axes chain and draw. Deferred ones are made only while ``going_on()``."""
        if self._bulk is None:
            return self.groups(draws[..., self.dim :])
        (chains, size, _), row, made = draws.shape, np.empty(self.layout.size), 0
        self._bulk.reseed(rng := np.random.default_rng(0))
        # With the draw as the first axis in memory, the arrays can be cut short in place.
        arrays = {key: np.empty((size, chains, *slot.shape), slot.dtype) for key, slot in self.layout.slots.items()}
        while made < size and (made < 2 or going_on()):
            for chain in range(chains):
                with np.errstate(all="ignore"):
                    self._bulk.fill(np.ascontiguousarray(self.completion(draws[chain, made, None], rng)[0]), row)
                for array, slot in zip(arrays.values(), self.layout.slots.values(), strict=True):
                    array[made, chain] = row[slot.start : slot.stop].reshape(slot.shape)
            made += 1
        for array in arrays.values():
            array.resize((made, *array.shape[1:]), refcheck=False)
        return _grouped({key: array.swapaxes(0, 1) for key, array in arrays.items()})


def _grouped(arrays: Mapping[str, np.ndarray]) -> Groups:
    groups: Groups = {}
    for key, array in arrays.items():
        group, name = key.split("/", 1)
        groups.setdefault(group, {})[name] = array
    return groups
