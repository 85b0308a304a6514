"""A compiled model with its engines, as the workers get it."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pymc_anytime.chain.searchable import Searchable
from pymc_anytime.compiled.waiting import compiling
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, Clock
from pymc_anytime.core.resampling import thin
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.diagnostics.importance_weights import pareto_k
from pymc_anytime.engines.contract import Engine
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.kernels.climbing import CLIMBS
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.from_reference import FromReference
from pymc_anytime.kernels.nuts.chains import TRANSPORT
from pymc_anytime.model.density import Density
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.structure.flat_model import FlatModel, total
from pymc_anytime.model.target import Target
from pymc_anytime.statespace.filtered_density import FilteredDensity, Term
from pymc_anytime.workers.agreement import LONGEST_FIRST_CALL, log_density_near

_COMPARISON_SECONDS = 1.0  # the least time allowed for the evaluation by which workers are compared with the caller
_FIRST_CALL_FACTOR = 3  # times the first call's seconds, allowed besides, as the host is busy starting workers


class UncompiledDensity:
    """A model's log density near its initial point, by which to compare workers if the engine hides its density."""

    def __init__(self, flat: FlatModel) -> None:
        self._layout = flat.layout
        self._values = flat.values
        self._example = flat.layout.join(flat.example)
        self._discrete = flat.discrete
        self._graph = total([*flat.prior_terms.values(), *flat.data_terms])

    def __call__(self) -> float:
        """Evaluate the graph."""
        return log_density_near(self._example, self._discrete, self._at)

    def _at(self, position: np.ndarray) -> float:
        arrays = self._layout.split(position)
        given = {value: arrays[value.name] for value in self._values}
        return float(evaluate([self._graph], given)[0])


@dataclass(kw_only=True)
class Program:
    """A compiled model with its engines. After it has been unpickled, ``link`` must be called again."""

    target: Target
    density: Density  # the target's, with any filters and timeouts
    engines: list[Engine]  # those that may suit, in the order of preference
    searchable: Searchable | None  # unless modes cannot be searched for
    uses_jax: bool
    uncompiled: UncompiledDensity | None = None  # in the place of the density, if the engines never evaluate that
    warm_positions: np.ndarray | None = None  # those of the user's warm start
    initial: list[np.ndarray | None]  # for each chain of the result, the position that initvals gives
    first_call: float = 0.0  # the seconds that the first call of the user's Python code took

    @property
    def evaluates(self) -> bool:
        """Whether the workers evaluate the ``density``."""
        return self.uncompiled is None

    @property
    def filter_terms(self) -> list[Term]:
        """The model's state-space variables, if the workers run their filters."""
        return getattr(self.density, "terms", []) if self.evaluates else []

    @property
    def takes_fits(self) -> bool:
        """Whether a pass may start from a fit, and not only from the prior."""
        users = [engine for engine in self.engines if engine.uses_reference]
        return bool(users) and all(engine.takes_fits for engine in users)

    def link_helpers(self) -> None:
        """Compile the small loops that no model changes."""
        with compiling("the sampler"):
            evaluation = Evaluation(self.target.density, np.zeros((2, self.density.dim)), Clock())
            evaluation.rotate(np.array(new_rota(0.0)), 0.0, 0.0)
            if self.searchable:
                self.searchable.link()
            if self.searchable and self.searchable.hierarchy:
                CLIMBS.compile()
                if self.searchable.hierarchy.has_levels:
                    TRANSPORT.compile()
            if any(engine.uses_reference for engine in self.engines):
                thin(np.arange(4.0)[:, None], 2, np.random.default_rng(0))
                pareto_k(np.linspace(0, 9, 100))

    def link(self) -> None:
        """Finish compiling in this process: each compiled loop is called once, with nothing to do."""
        if self.evaluates:
            self.target.link()
            self.density.link()
            self.link_helpers()
        else:
            self.target.link_outputs()
        for engine in self.engines:
            engine.link()
        if self.takes_fits:
            fit = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)), 1.0)
            FromReference(self.density, Reference(self.target, fit, 0.0))

    def warm_up(self, budget: float, deadline: float = math.inf) -> None:
        """Call any Python code in the density for the first time. ``deadline`` is the seconds left for that."""
        if not self.target.density.obstacle:
            return
        clock = Clock()
        began = clock.now()
        allowed = max(LONGEST_FIRST_CALL, budget if budget < math.inf else deadline)
        with suppress(Abandoned):
            abandonable(self.target.warm_up, clock, began + min(allowed, deadline))
            self.first_call = clock.now() - began

    @property
    def comparison_seconds(self) -> float:
        """The time that ``log_density`` may take."""
        if self.uncompiled:
            return LONGEST_FIRST_CALL
        return _COMPARISON_SECONDS + _FIRST_CALL_FACTOR * self.first_call

    def log_density(self) -> float | None:
        """Return the log density, without any filters, at a fixed point, or None if it is noisy."""
        if self.uncompiled:
            return float(self.uncompiled())
        density = self.target.density
        if density.noisy:
            return None
        example = self.target.outputs.example
        return log_density_near(example, density.discrete, lambda position: float(density.at(position).target()))

    @property
    def filter_setup(self) -> list[Any]:
        """Each filter's kind and size."""
        return getattr(self.density, "setup", []) if self.evaluates else []

    def set_filters(self, kinds: list[Any], setup: list[Any]) -> None:
        """Reset the filters to all the data. They get these ``kinds``, or the kinds and sizes of a full ``setup``."""
        if self.evaluates and self.density.filtered:
            density = cast(FilteredDensity, self.density)
            density.reset(kinds, at_once=True)
            sized = bool(setup) and all(size for _, size in setup)
            density.configure(setup if sized else density.setup)
