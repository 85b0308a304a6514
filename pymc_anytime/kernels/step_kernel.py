"""PyMC's step methods, and users' own, as the moves of SMC."""

import inspect
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import SamplingError
from pymc.step_methods.compound import BlockedStep

from pymc_anytime.compat.pymc_model import with_logp
from pymc_anytime.compat.pymc_steps import can_move, flatten_steps, is_hamiltonian, set_history, set_metric
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.kernels.kernel import Stage
from pymc_anytime.kernels.python_kernel import PythonKernel
from pymc_anytime.kernels.steps import complete, independent_copy
from pymc_anytime.model.density import Density
from pymc_anytime.model.functions import python_only_ops
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.particles import within_cells
from pymc_anytime.model.prior import Origin

# The best random walk on a normal has this scale, and these acceptance rates in one dimension and in many (Gelman,
# Roberts and Gilks, 1996). A discrete step that is shorter than this mostly rounds to zero.
_WALK_SCALE, _ACCEPT_ONE, _ACCEPT_MANY, _LEAST_DISCRETE = 2.38, 0.44, 0.25, 0.8
# In spreads: a slice's first width, and the noise of differential evolution, which gets a history of this many draws.
_SLICE_WIDTH, _EVOLUTION_NOISE, _HISTORY = 3, 0.01, 100
# The log of a scale changes by this times the error in acceptance, as if this many more moves had shown none.
_GAIN, _DAMPING = 1.5, 5


def _instantiate(maker: Any, model: pm.Model, keywords: dict[str, Any], compile_kwargs: dict[str, Any]) -> Any:
    """Call a step-method class with the variables that it is fit for, or call a factory."""
    is_class = isinstance(maker, type)
    if not is_class:
        required = [entry for entry in inspect.signature(maker).parameters.values() if entry.default is entry.empty]
        return maker(model, **keywords) if [entry.name for entry in required] == ["model"] else maker(**keywords)
    parameters = inspect.signature(maker.__init__).parameters
    if compile_kwargs and maker.__module__.startswith("pymc."):
        keywords = {"compile_kwargs": compile_kwargs, **keywords}
    fit = [value for value in model.value_vars if can_move(maker, model.values_to_rvs[value])]
    return maker(fit or model.value_vars, **keywords) if len(parameters) > 1 else maker(**keywords)


def _fresh(state: dict[str, Any]) -> dict[str, Any]:
    return {name: value.copy() if type(value) in (list, dict) else value for name, value in state.items()}


def _fit_step(leaf: BlockedStep, fit: Mixture, places: np.ndarray, factor: float) -> None:
    """Shape one of PyMC's steps, which moves the coordinates at ``places``, to the population."""
    # The spread of each coordinate given all the others.
    spreads = 1 / np.linalg.norm(fit.pooled_inverse_root, axis=0)[places]
    if is_hamiltonian(leaf):
        root = fit.pooled_root[places]
        set_metric(leaf, root @ root.T + np.diag(1e-9 * (root**2).sum(axis=1)), factor / len(places) ** 0.25)
    elif isinstance(leaf, pm.Metropolis):
        leaf.scaling = np.maximum(_WALK_SCALE * factor * spreads, _LEAST_DISCRETE * leaf.discrete)
    elif isinstance(leaf, pm.Slice):
        leaf.w = _SLICE_WIDTH * spreads
    elif isinstance(leaf, pm.DEMetropolisZ):
        set_history(leaf, fit.draw(_HISTORY, leaf.rng)[:, places])
        leaf.scaling, leaf.lamb = _EVOLUTION_NOISE * spreads, factor * _WALK_SCALE / math.sqrt(2 * len(places))


def _acceptance_error(leaf: BlockedStep, statistics: dict[str, Any]) -> float:
    """Return by how much one move's acceptance exceeds the ideal."""
    if is_hamiltonian(leaf):
        return min(statistics.get("mean_tree_accept", statistics.get("accept", 0.0)), 1) - leaf.target_accept
    if isinstance(leaf, pm.Metropolis | pm.DEMetropolisZ):
        return statistics["accepted"] - (_ACCEPT_ONE if isinstance(leaf, pm.Metropolis) else _ACCEPT_MANY)
    return 0.0


class StepKernel(PythonKernel):
    """Steps on the tempered density, compiled once, with one copy for each fold."""

    def __init__(
        self,
        makers: Sequence[Any],
        flat: FlatModel,
        start: Origin,
        keywords: dict[str, Any],
        compile_kwargs: dict[str, Any],
    ) -> None:
        self._layout = flat.layout
        self._beta = pytensor.shared(np.float64(1), name="beta")
        tempered_logp = (start.base + self._beta * start.likelihood).astype(pytensor.config.floatX)
        calls: list[None] = []

        def logp(vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
            if vars is not None or not jacobian or not sum:
                raise ValueError(
                    "As an SMC move, a step must use the whole of model.logp(): its parts are not tempered."
                )
            calls.append(None)
            return tempered_logp

        steps: list[Any] = []
        with with_logp(flat.model, logp) as tempered, python_only_ops():
            for maker in makers:
                calls.clear()
                made = _instantiate(maker, tempered, keywords, compile_kwargs)
                if not calls:
                    raise ValueError(
                        f"{getattr(maker, '__name__', maker)} cannot be an SMC move: it does not read the density "
                        "of the model in context, so it would aim at the posterior in place of each stage's target. "
                        "Build it on pm.modelcontext(None).compile_logp(), and pass it no other model."
                    )
                steps += made if isinstance(made, list | tuple) else [made]
            self._step = complete(tempered, steps, compile_kwargs=compile_kwargs)
        self._step.stop_tuning()
        slots = flat.layout.slots
        self._places = [
            np.concatenate([np.arange(*slots[value.name][:2]) for value in leaf.vars])
            for leaf in flatten_steps(self._step)
        ]

    def link(self, density: Density, example: np.ndarray) -> None:
        """Make one move, since PyTensor compiles at the first call."""
        with python_only_ops(), np.errstate(all="ignore"), suppress(SamplingError):
            density.at(example)
            independent_copy(self._step, np.random.default_rng(0)).step(self._layout.split(example))

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        self._factors = np.ones(len(self._places))

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: Stage, rng: np.random.Generator) -> PythonKernel:
        """Take charge of ``rows``, with steps shaped to the population."""
        self._beta.set_value(np.float64(stage.beta))
        self._errors = np.zeros(len(self._places))
        self._leaves = []
        for fit in stage.fits:
            leaves = flatten_steps(independent_copy(self._step, np.random.default_rng(rng.integers(2**63))))
            for leaf, places, factor in zip(leaves, self._places, self._factors, strict=True):
                _fit_step(leaf, fit, places, factor)
            self._leaves.append([(leaf, dict(vars(leaf))) for leaf in leaves])
        return super().start(rows, folds, stage, rng)

    def move(self, index: int) -> None:
        """Move one particle by each step in turn."""
        row, density = self.rows[index], self.stage.density
        point = self._layout.split(row)
        before = self._layout.join(point)
        for place, (leaf, state) in enumerate(self._leaves[self.folds[index]]):
            # Whatever the step remembers of the last particle must not reach this one.
            leaf.__dict__ = _fresh(state)
            point, statistics = leaf.step(point)
            self._errors[place] += _acceptance_error(leaf, statistics[0] if statistics else {})
        after = self._layout.join(point)
        self.tried += 1
        if (after != before).any():
            self.changed += 1
            row[: density.dim] = after
            density.evaluate(row)
        row[: density.discrete] = after[: density.discrete] + within_cells(density.discrete, self.rng)

    def tune(self, log: ReplayLog) -> float:
        """Scale each step toward its ideal acceptance rate."""
        tried, *errors = log.share(self.tried, *self._errors).sum(axis=1)
        self._factors *= np.exp(_GAIN * np.array(errors) / (tried + _DAMPING))
        return super().tune(log)
