"""All that the samplers need of a model, compiled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.traversal import graph_inputs

from pymc_anytime.compiled.waiting import compiling
from pymc_anytime.model.batches import BatchFunction
from pymc_anytime.model.compat import is_normalised
from pymc_anytime.model.edges import Edges, redraw_infinite
from pymc_anytime.model.functions import python_only_ops
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.layout import Layout
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.model.prior import Origin
from pymc_anytime.model.refusals import check_point_masses

# In fewer dimensions a gradient does not repay its compilation.
_GRADIENTS_FROM = 5
# The prior is first looked at through so many draws, or fewer if they would hold more than so many numbers.
_SURVEY_DRAWS, _SURVEY_NUMBERS = 4096, 2**18
# Draws that need a Python call each are this much fewer.
_SLOW_SURVEY = 8


class Target:
    """A model's density, prior draws and outputs. It pickles, and must then be linked again."""

    def __init__(
        self,
        flat: FlatModel,
        start: Origin,
        gradients: bool,
        outputs: Outputs,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.layout, self.edges = flat.layout, Edges(flat)
        self.normalised = all(is_normalised(rv) for rv in flat.free)
        self.informed = not set(flat.values).isdisjoint(graph_inputs([start.likelihood]))
        gradients = gradients and flat.layout.size - flat.discrete >= _GRADIENTS_FROM
        self.density = GraphDensity(flat, start, gradients, compile_kwargs)
        self.outputs = outputs
        self._prior = None if start.draw is None else BatchFunction(flat.vector, start.draw, {})
        self.has_prior, survey = self._prior is not None, self._survey()
        self.doubts = check_point_masses(flat.model, flat.layout, survey)
        finite = np.where(np.isfinite(survey), survey, 0)
        self._limits = np.array([finite.min(axis=0, initial=0), finite.max(axis=0, initial=0)])

    def _survey(self) -> np.ndarray:
        if self._prior is None:
            return np.empty((0, self.layout.size))
        with compiling("draws of the prior"):
            self._prior.link(np.empty(0))
        size = min(_SURVEY_DRAWS, _SURVEY_NUMBERS // self.layout.size) // (1 if self._prior.quick else _SLOW_SURVEY)
        return self._prior(np.empty((size + 1, 0)), np.random.default_rng(0))

    def link(self) -> None:
        """Finish compiling in this process, so that no compilation falls within the budget."""
        example = self.outputs.example
        with compiling("the model's density"):
            self.density.link_values()
        with compiling("the model's gradient"):
            self.density.link_gradient()
        with compiling("the density's entry"):
            self.density.link()
        with compiling("the model's outputs"):
            self.outputs.link()
            if self._prior is not None:
                self._prior.link(example[:0])

    def warm_up(self) -> None:
        """Call a likelihood in Python, which may compile or load something. It may also take a minute, so only once."""
        if self.density.obstacle:
            example = self.outputs.example
            with compiling("the model's density"), python_only_ops(), np.errstate(all="ignore"):
                self.density.at(example)
                if self.density.differentiable:
                    self.density.differentiate(self.density.blank(example), example.copy(), 1.0)

    def draw_prior(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return positions drawn from the first target."""
        assert self._prior is not None
        draws = self._prior(np.empty((size, 0)), rng)
        redraw_infinite(draws, self._limits, self.density.base, rng)
        return draws


def read_start(start: Mapping[str, Any], layout: Layout) -> np.ndarray:
    """Return the positions of one chain's ``start`` argument."""
    if missing := [name for name in layout.slots if name not in start]:
        raise ValueError(f"start lacks {missing}. It needs every value variable, on its transformed scale.")
    sizes = {np.shape(start[name])[:1] for name in layout.slots}
    for name, slot in layout.slots.items():
        shape = np.shape(start[name])
        if len(sizes) > 1 or not shape or shape[1:] != slot.shape or shape[0] < 2:
            raise ValueError(
                f"start[{name!r}] has shape {shape}. It needs a whole population: the same number of "
                f"particles for each variable, two or more, along the first axis, and then {slot.shape}."
            )
    return layout.join(start, sizes.pop())
