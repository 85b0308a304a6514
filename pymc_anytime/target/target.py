"""All that the samplers need of a model, compiled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_anytime.target.batches import BatchFunction
from pymc_anytime.target.compat import is_normalised
from pymc_anytime.target.functions import python_only_ops
from pymc_anytime.target.graph_density import GraphDensity
from pymc_anytime.target.graphs import FlatModel
from pymc_anytime.target.layout import Layout
from pymc_anytime.target.outputs import Outputs
from pymc_anytime.target.prior import Origin

# In fewer dimensions a gradient does not repay its compilation.
_GRADIENTS_FROM = 5


class Target:
    """A model's density, prior draws and outputs. It pickles, and must then be linked again."""

    def __init__(
        self,
        flat: FlatModel,
        start: Origin,
        gradients: bool,
        idata_kwargs: dict[str, Any],
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.layout = flat.layout
        self.normalised = all(is_normalised(rv) for rv in flat.free)
        gradients = gradients and flat.layout.size - flat.discrete >= _GRADIENTS_FROM
        self.density = GraphDensity(flat, start, gradients, compile_kwargs)
        self.outputs = Outputs(flat, idata_kwargs, compile_kwargs)
        self._prior = None if start.draw is None else BatchFunction(flat.vector, start.draw, flat.layout.size, {})

    def link(self) -> None:
        """Finish compiling in this process, so that no compilation falls within the budget."""
        example = self.outputs.example
        self.density.link()
        self.outputs.function.link(example)
        if self._prior is not None:
            self._prior.link(example[:0])
        if self.density.obstacle:
            row = np.append(example, [0.0, 0.0])
            with python_only_ops(), np.errstate(all="ignore"):
                self.density.evaluate(row)
                if self.density.differentiable:
                    self.density.differentiate(row, example.copy(), 1.0)

    def draw_prior(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return positions drawn from the first target."""
        assert self._prior is not None
        return self._prior(np.empty((size, 0)), rng)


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
