"""A model's graphs as functions of one flat vector.

A discrete variable takes a real coordinate and is rounded. Its density is then constant on each unit
cell, which keeps the posterior and the evidence as they are and lets one set of kernels serve all.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pytensor.gradient import NullTypeGradError, disconnected_grad
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType

from pymc_anytime.compat.pymc_model import is_custom
from pymc_anytime.model.coordinates import Coordinates, stretch, with_walls
from pymc_anytime.model.distributions import exact_log_density
from pymc_anytime.model.editing import frozen, substitute, with_nodes_replaced
from pymc_anytime.model.indices import check_variables, require_indices_in_range
from pymc_anytime.model.initial_point import initial_point
from pymc_anytime.model.layout import as_plain_tensor, concatenated, is_discrete
from pymc_anytime.model.predicted import leave_out_predictions
from pymc_anytime.model.refusals import refuse_minibatches
from pymc_anytime.model.rerolling.joining import FEWEST_TERMS, rerolled
from pymc_anytime.model.summing import Summed, sum_out


def is_noisy(model: pm.Model) -> bool:
    """Whether the model's density is a random estimate, as with a simulator or a particle filter."""
    return any(isinstance(variable.type, RandomType) for variable in graph_inputs([model.logp()]))


def total(terms: Sequence[Any]) -> Any:
    """Add log densities in double precision."""
    sums = [as_plain_tensor(term).sum(dtype="float64") for term in terms]
    return sum(sums[1:], start=sums[0]) if sums else pt.constant(0.0, dtype="float64")


def _has_users_density(rv: Any) -> bool:
    return is_custom(rv) or type(rv.owner.op).__module__.split(".")[0] not in ("pymc", "pytensor", "pymc_anytime")


def _listed_by(node: Any) -> list[Any]:
    """Return the arrays whose elements a node lays end to end in a vector, and nothing for any other node."""
    if not isinstance(node.op, MakeVector | Join) or node.outputs[0].ndim != 1:
        return []
    # Older versions of PyTensor pass the axis of a Join first.
    parts = node.inputs if isinstance(node.op, MakeVector) else [entry for entry in node.inputs if entry.ndim]
    return [_before_flattening(part) for part in parts]


def _before_flattening(array: Any) -> Any:
    while array.owner is not None:
        op = array.owner.op
        keeps_order = isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle)
        if not (keeps_order or type(op).__name__ in ("Reshape", "JoinDims", "SpecifyShape")):
            break
        array = array.owner.inputs[0]
    return array


class NoGradient(Exception):
    """An Op has no gradient, or none that compiles."""


class Flattening(NamedTuple):
    """How the ``values``, which are a model's value variables, are read from one ``vector``."""

    vector: Any
    values: list[Any]
    layout: Coordinates

    def on_vector(self, outputs: Sequence[Any]) -> list[Any]:
        """Rewrite graphs of the value variables as graphs of the vector."""
        inputs = set(graph_inputs(outputs))
        parts = {value: self.layout.symbolic(self.vector, value.name) for value in self.values if value in inputs}
        return frozen(substitute(outputs, parts))

    def _places(self, values: Sequence[Any]) -> np.ndarray:
        slots = [self.layout.slots[value.name] for value in values]
        return np.concatenate([np.arange(slot.start, slot.stop) for slot in slots])

    def with_lists_gathered(self, outputs: Sequence[Any]) -> list[Any]:
        """Return graphs that read each long list of value variables straight from the vector.

        ``model.rerolling`` makes such lists. Their gradients would otherwise be taken apart, a variable at a time.
        """
        plain = {value for value in self.values if value.dtype == "float64" and value.name not in self.layout.walled}

        def gathered(node: Any) -> list[Any] | None:
            members = _listed_by(node)
            if len(members) < FEWEST_TERMS or not plain.issuperset(members):
                return None
            return [self.vector[self._places(members)]]

        return with_nodes_replaced(outputs, gathered)

    def _gradient(self, base: Any, likelihood: Any) -> list[Any]:
        """Return the parts of the gradient of base + beta * likelihood, with respect to the coordinates."""
        inputs = set(graph_inputs([base, likelihood]))
        continuous = [value for value in self.values if not is_discrete(value.dtype)]
        gathers = self.vector in inputs
        read = [value for value in continuous if value in inputs] if gathers else continuous
        beta = disconnected_grad(self.vector[self.layout.size + 1])
        try:
            slopes = pt.grad(base + beta * likelihood, [*read, self.vector], disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError) as error:
            raise NoGradient from error
        whole = slopes.pop()[: self.layout.size]
        walled = self.layout.walled
        slopes = [s * stretch(value) if value.name in walled else s for s, value in zip(slopes, read, strict=True)]
        if not gathers:
            return [pt.zeros(self.layout.slots[continuous[0].name].start), *slopes]
        return [pt.inc_subtensor(whole[self._places(read)], concatenated(slopes)) if read else whole]

    def joined(self, outputs: Sequence[Any], gradient: bool) -> Any:
        """Return graphs end to end, on the vector.

        With ``gradient`` they are base and likelihood, stabilised, and the gradient of base + beta * likelihood
        follows them. Beta is read from the vector, two places past the last coordinate's.
        """
        if gradient:
            outputs = [*outputs, *self._gradient(*outputs)]
        return self.on_vector([concatenated(outputs)])[0]


class FlatModel:
    """The layout of a model's value variables, discrete ones first, and its log densities.

    If it ``sums``, the variables that are ``summed`` out or ``predicted`` have no coordinates, and are not among the
    ``free`` ones. With ``walls``, uniform variables have the coordinates of ``model.coordinates``. A checkpoint of
    format 3 keeps its density: it has coordinates for predictions, and sums a count only as far as its own data ask.
    """

    def __init__(self, model: pm.Model, sums: bool = False, walls: bool = False, format_3: bool = False) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables, so there is nothing to sample.")
        refuse_minibatches(model)
        check_variables(model)
        self.model = model
        # Particle filters estimate these variables' densities, outside the graphs.
        self.omitted = [rv for rv in model.observed_RVs if getattr(rv.owner.op, "filtered", False)]
        self.example = initial_point(model)
        factors = model.free_RVs + [rv for rv in model.observed_RVs if rv not in self.omitted] + model.potentials
        exact = {rv: term for rv in model.basic_RVs if (term := exact_log_density(model, rv)) is not None}
        terms = dict(zip(factors, model.logp(vars=factors, sum=False), strict=True)) | exact
        # A density that the user wrote may have indices of its own.
        written = [(rv.name, terms[rv]) for rv in model.basic_RVs if rv in terms and _has_users_density(rv)]
        require_indices_in_range(written, {}, {value: self.example[value.name] for value in model.value_vars})
        self.predicted = leave_out_predictions(model, terms, self.example) if sums and not format_3 else []
        moved = [rv for rv in model.free_RVs if rv not in self.predicted]
        self.summed: list[Summed] = []
        if sums and not self.omitted and any(is_discrete(rv.dtype) for rv in moved):
            fixed = dict(zip(terms, frozen(list(terms.values())), strict=True))
            self.summed = sum_out(model, moved, fixed, self.example, all_data=not format_3)
            terms = fixed if self.summed else terms
        self.prior_terms = {rv: terms.pop(rv) for rv in model.free_RVs}
        self.data_terms = list(terms.values())

        moved = [rv for rv in moved if all(rv is not each.rv for each in self.summed)]
        self.free = sorted(moved, key=lambda rv: not is_discrete(rv.dtype))
        self.values = [model.rvs_to_values[rv] for rv in self.free]
        example = {value.name: self.example[value.name] for value in self.values}
        walled = with_walls(model, sum(map(np.size, example.values()))) if walls else []
        self.layout = Coordinates(example, [name for name in walled if name in example])
        self.discrete = sum(self.example[value.name].size for value in self.values if is_discrete(value.dtype))
        self.vector = pt.vector("vector", dtype="float64")
        self.flattening = Flattening(self.vector, self.values, self.layout)
        self._guard_supports()

    def _guard_supports(self) -> None:
        """Keep impossible discrete values out of the other priors, where they may serve as indices."""
        safe: dict[Any, Any] = {}
        for rv, term in self.prior_terms.items():
            value = self.model.rvs_to_values[rv]
            term = total([term])
            if parents := {source: safe[source] for source in graph_inputs([term]) if source in safe}:
                (term,) = substitute([term], parents)
            if is_discrete(value.dtype) and rv in self.free:
                safe[value] = pt.switch(term > -np.inf, as_plain_tensor(value), self.example[value.name])
            if isinstance(self.model.rvs_to_transforms[rv], CircularTransform):
                # The density repeats along the line; one turn holds the whole distribution.
                term = pt.switch(pt.all(abs(value) <= np.pi), term, -np.inf)
            self.prior_terms[rv] = term + total([pt.log(stretch(value))]) if value.name in self.layout.walled else term

    @property
    def drawn_afterwards(self) -> list[Any]:
        """The variables without coordinates, in the order in which they are drawn."""
        return [each.rv for each in self.summed] + self.predicted

    def total(self, terms: Sequence[Any]) -> Any:
        """Add log densities, with those of variables that were named in a loop joined into one."""
        example = {value: self.example[value.name] for value in self.values}
        return total(rerolled([as_plain_tensor(term) for term in terms], example, self.model.check_bounds))

    def position(self, values: Sequence[Any]) -> Any:
        """Return the symbolic position at which the ``free`` variables' value variables are these."""
        return concatenated([self.layout.placed(own.name, new) for own, new in zip(self.values, values, strict=True)])

    def completed(self) -> "FlatModel":
        """Return the model on a longer vector, which ends with the variables that are drawn afterwards."""
        whole = copy.copy(self)
        whole.values = self.values + [self.model.rvs_to_values[rv] for rv in self.drawn_afterwards]
        whole.layout = Coordinates({v.name: self.example[v.name] for v in whole.values}, self.layout.walled)
        whole.flattening = Flattening(self.vector, whole.values, whole.layout)
        return whole

    def on_vector(self, outputs: Sequence[Any]) -> list[Any]:
        """Rewrite graphs of the value variables as graphs of ``self.vector``."""
        return self.flattening.on_vector(outputs)
