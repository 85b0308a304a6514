"""A step method for likelihoods that can only be estimated."""

import math
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from pymc_anytime.statespace import tuning
from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.target.density import Density
from pymc_anytime.target.functions import python_only_ops
from pymc_anytime.target.graph_density import GraphDensity
from pymc_anytime.target.graphs import FlatModel
from pymc_anytime.target.prior import origin

_FIRST_WINDOW = 25
_TARGET_ACCEPTANCE = 0.2
_PROBES = 8


class PseudoMarginal(BlockedStep):
    """Random-walk Metropolis that keeps the likelihood estimate of its current state, and so is exact.

    ``pm.sample`` assigns it to every model with a :class:`StateSpace`. It also suits ``pm.Simulator``. While tuning,
    it learns the shape of its proposal, and the filters and numbers of particles that were left to "auto".

    Parameters
    ----------
    vars : list of variables, optional
        All the model's free variables, which is the default: another step would make its estimate stale.
    model : Model, optional
        By default the model in context.
    rng : optional
        A seed or generator, for use outside ``pm.sample``.
    initial_point, compile_kwargs, blocked
        As for PyMC's own steps.
    """

    name = "pseudo_marginal"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accepted": (bool, []),
        "lp": (float, []),
        "n_particles": (int, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model, compile_kwargs = pm.modelcontext(model), dict(compile_kwargs or {})
        self.vars = list(model.value_vars)
        given = self.vars if vars is None else vars if isinstance(vars, list | tuple) else [vars]
        if left := set(self.vars) - {model.rvs_to_values.get(variable, variable) for variable in given}:
            raise ValueError(
                f"PseudoMarginal must move all variables, but {sorted(value.name for value in left)} are left to other "
                "steps, which would recompute the noisy likelihood. That is not exact: use PseudoMarginal() alone."
            )
        with model:
            flat = FlatModel(model)
            static = GraphDensity(flat, origin(flat, drawn=False), False, compile_kwargs)
            self._density: Density = FilteredDensity(flat, static, compile_kwargs) if state_spaces(model) else static
        self._density.link()
        self._layout, self._first_setup = flat.layout, getattr(self._density, "setup", [])
        self.rng = get_random_generator(rng)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the current state and all tuning."""
        self.tune = True
        self._setup, self._row = self._first_setup, np.empty(0)
        self._root = np.diag(np.where(np.arange(self._density.dim) < self._density.discrete, 1.0, 0.3))
        self._scale, self._least_scale = 1.0, 0.0
        self._window, self._visited = _FIRST_WINDOW, list[np.ndarray]()

    def _evaluated(self, position: np.ndarray) -> np.ndarray:
        density = self._density
        if not density.address:
            density.link()
        if isinstance(density, FilteredDensity) and density.setup != self._setup:
            density.configure(self._setup)
        density.reseed(self.rng)
        with np.errstate(all="ignore"), python_only_ops():
            return np.append(position, density.at(position).target())

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one move."""
        position = self._layout.join(point)
        if not len(self._row) or (position != self._layout.join(self._layout.split(self._row))).any():
            self._tune_filters([position])
            self._row = self._evaluated(position)
        length = self._scale * math.exp(0.5 * self.rng.standard_normal()) * 2.2 / math.sqrt(len(position))
        proposal = self._evaluated(self._row[:-1] + length * self._root @ self.rng.standard_normal(len(position)))
        if accepted := bool(proposal[-1] + self.rng.standard_exponential() > self._row[-1]):
            self._row = proposal
        if self.tune:
            self._learn(accepted)
        statistics = {"accepted": accepted, "lp": self._row[-1], "n_particles": sum(size for _, size in self._setup)}
        return point | self._layout.split(self._row), [statistics]

    def _learn(self, accepted: bool) -> None:
        self._visited.append(self._row[:-1])
        change = math.exp(2 * (accepted - _TARGET_ACCEPTANCE) / math.sqrt(4 + len(self._visited)))
        # Noise alone can keep the acceptance low, so a fitted proposal must not shrink without end.
        self._scale = float(np.clip(self._scale * change, self._least_scale, 100))
        if len(self._visited) == self._window:
            points = np.array(self._visited[self._window // 4 :])
            distinct, dim = len(np.unique(points, axis=0)), points.shape[1]
            before = self._scale**2 * self._root @ self._root.T
            share = distinct / (distinct + dim + 3) * (distinct > 2)
            self._root = np.linalg.cholesky(share * np.atleast_2d(np.cov(points.T)) + (1 - share) * before)
            self._scale, self._least_scale = 1.0, 0.3 * (distinct > 5 * dim + 10)
            self._tune_filters(list(points[:: math.ceil(len(points) / _PROBES)]))
            self._row = self._evaluated(self._row[:-1])
            self._window, self._visited = min(2 * self._window, 8 * _FIRST_WINDOW + 20 * dim), []

    def _tune_filters(self, positions: list[np.ndarray]) -> None:
        density = self._density
        if not isinstance(density, FilteredDensity):
            return
        density.link()
        thetas, setup = [density.theta(position) for position in np.resize(positions, (_PROBES, density.dim))], []
        for term, (chosen, size) in zip(density.terms, self._setup, strict=True):

            def gaps(engine: Any, size: int = term.fixed_size or tuning.FIRST_SIZE, term: Any = term) -> np.ndarray:
                return tuning.gaps(engine, [theta[term.theta] for theta in thetas], term.data, size, self.rng)

            best = tuning.best_filter(term.engines, gaps)
            if term.fixed_size is None:
                size = size if best == chosen else tuning.FIRST_SIZE
                # Far from the posterior the variance says little, so the number changes by steps.
                excess = tuning.variance(gaps(term.engines[best], size)) * len(density.terms)
                size = min(tuning.size_for(size * np.clip(excess**0.7, 0.5, 3)), 2**14)
            setup.append([best, size])
        self._setup = setup
