"""A step method for likelihoods that can only be estimated."""

import math
import warnings
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_anytime.compat.pymc_sampling import step_generator
from pymc_anytime.core.validation import SamplingWarning
from pymc_anytime.kernels.kernel import WALK_SCALE
from pymc_anytime.model.density import Density
from pymc_anytime.model.evaluation.batches import BatchFunction
from pymc_anytime.model.evaluation.functions import python_only_ops
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.statespace.backends import host_keywords, with_filters
from pymc_anytime.statespace.filtered_density import FilteredDensity
from pymc_anytime.statespace.filters import noise
from pymc_anytime.statespace.filters.witnesses import Probe, Trial, shortfall, too_low_message
from pymc_anytime.statespace.pilot import PILOT_DRAWS, run_pilot
from pymc_anytime.statespace.variable import state_spaces

# The proposal is refitted after windows of moves that double from the first, up to this many first ones and this many
# moves more for each dimension.
_FIRST_WINDOW, _LONGEST_WINDOW, _WINDOW_A_DIMENSION = 25, 8, 20
_TARGET_ACCEPTANCE = 0.2
# The first step of a continuous variable, the spread of the log of a step's length, and the range of its tuned scale.
_FIRST_STEP, _JITTER, _LEAST_SCALE, _MOST_SCALE = 0.3, 0.5, 0.3, 100
# Far from the posterior the variance says little, so the number of particles follows only a power of it, by steps.
_DAMPING, _RESIZING, _MOST_PARTICLES = 0.7, (0.5, 3), 2**14
_PROBES = 8


def _pilot_positions(flat: FlatModel, rng: np.random.Generator) -> np.ndarray:
    """Return the initial point, and draws of the prior if it has any."""
    first = flat.layout.join(flat.example)[None]
    try:
        prior = BatchFunction(flat.vector, origin(flat, drawn=True).draw, {})
    except ValueError:
        return first
    prior.link(np.empty(0))
    return np.vstack([first, prior(np.empty((PILOT_DRAWS, 0)), rng)])


class PseudoMarginal(BlockedStep):
    """Random-walk Metropolis that keeps the likelihood estimate of its current state, and so is exact.

    ``pm.sample`` assigns it to every model with a :class:`StateSpace`. It also suits ``pm.Simulator``. A pilot chooses
    the filters. While tuning, it learns the shape of its proposal and the numbers of particles left to "auto".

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
            static = GraphDensity(flat, origin(flat, drawn=False), False, host_keywords(model, compile_kwargs))
            self._density: Density = with_filters(flat, static, compile_kwargs, True) if state_spaces(model) else static
        self._density.link()
        if isinstance(self._density, FilteredDensity):
            # The choice does not depend on the seed, so all chains make the same.
            pilot = np.random.default_rng(0)
            self._density.reset(run_pilot(self._density, _pilot_positions(flat, pilot), pilot, math.inf))
        self._layout, self._first_setup = flat.layout, getattr(self._density, "setup", [])
        self.rng = step_generator(rng)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the current state and all tuning."""
        self.tune = True
        self._setup, self._row = self._first_setup, np.empty(0)
        self._root = np.diag(np.where(np.arange(self._density.dim) < self._density.discrete, 1.0, _FIRST_STEP))
        self._scale, self._least_scale = 1.0, 0.0
        self._thetas: list[np.ndarray] = []
        self._window, self._visited = _FIRST_WINDOW, list[np.ndarray]()

    def stop_tuning(self) -> None:
        """Fix the proposal and the filters, and check the value of twisted ones where the chain has been."""
        if self.tune and isinstance(self._density, FilteredDensity):
            for term, (chosen, _) in zip(self._density.terms, self._setup, strict=True):
                probes = [Probe(theta[term.theta]) for theta in self._thetas]
                if gap := shortfall(term.filters[chosen], term.witnesses, probes, Trial(term.data, self.rng)):
                    warnings.warn(too_low_message(term.name, gap), SamplingWarning, stacklevel=2)
        self.tune = False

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
        length = self._scale * math.exp(_JITTER * self.rng.standard_normal()) * WALK_SCALE / math.sqrt(len(position))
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
        self._scale = float(np.clip(self._scale * change, self._least_scale, _MOST_SCALE))
        if len(self._visited) == self._window:
            points = np.array(self._visited[self._window // 4 :])
            distinct, dim = len(np.unique(points, axis=0)), points.shape[1]
            before = self._scale**2 * self._root @ self._root.T
            share = distinct / (distinct + dim + 3) * (distinct > 2)
            self._root = np.linalg.cholesky(share * np.atleast_2d(np.cov(points.T)) + (1 - share) * before)
            self._scale, self._least_scale = 1.0, _LEAST_SCALE * (distinct > 5 * dim + 10)
            self._tune_filters(list(points[:: math.ceil(len(points) / _PROBES)]))
            self._row = self._evaluated(self._row[:-1])
            self._window, self._visited = (
                min(2 * self._window, _LONGEST_WINDOW * _FIRST_WINDOW + _WINDOW_A_DIMENSION * dim),
                [],
            )

    def _tune_filters(self, positions: list[np.ndarray]) -> None:
        density = self._density
        if not isinstance(density, FilteredDensity):
            return
        density.link()
        thetas, setup = [density.theta(position) for position in np.resize(positions, (_PROBES, density.dim))], []
        self._thetas = thetas
        for term, (chosen, size) in zip(density.terms, self._setup, strict=True):
            if term.fixed_size is None:
                gaps = noise.gaps(
                    term.filters[chosen], [theta[term.theta] for theta in thetas], term.data, size, self.rng
                )
                excess = noise.variance(gaps) * len(density.terms)
                size = min(noise.size_for(size * np.clip(excess**_DAMPING, *_RESIZING)), _MOST_PARTICLES)
            setup.append([chosen, size])
        self._setup = setup
