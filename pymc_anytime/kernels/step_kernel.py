"""PyMC's step methods, and users' own, as the moves of SMC.

The steps are built on a model whose ``logp`` is the tempered density, with beta as a shared variable, so they compile
only once. Their own tuning is off, as a kernel must not change while it moves. Each spell shapes them to the stage's
fits instead.
"""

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
from pymc_anytime.kernels.kernel import StageTarget
from pymc_anytime.kernels.python_kernel import PythonKernel
from pymc_anytime.kernels.steps import Step, complete, independent_copy
from pymc_anytime.model.density import Density
from pymc_anytime.model.evaluation.functions import python_only_ops
from pymc_anytime.model.particles import within_cells
from pymc_anytime.model.prior import Origin
from pymc_anytime.model.structure.flat_model import FlatModel

_BEST_WALK_SCALE = 2.38  # standard deviations; the best random walk on a normal (Gelman, Roberts and Gilks, 1996)
_ACCEPTANCE_IN_ONE = 0.44  # that walk's rate in one dimension, which suits Metropolis, as it moves one at a time
_ACCEPTANCE_IN_MANY = 0.25  # about its rate in many dimensions, which suits differential evolution
_LEAST_DISCRETE_STEP = 0.8  # units of a discrete variable; a shorter step mostly rounds to zero
_SLICE_WIDTH = 3  # standard deviations of a slice's first interval; about a usual slice, so it seldom steps out far
_EVOLUTION_NOISE = 0.01  # standard deviations; differential evolution needs only enough noise to reach every point
_EVOLUTION_HISTORY = 100  # draws of the fit, whose differences are its steps; they give thousands of pairs
_METRIC_RIDGE = 1e-9  # of each variance, added so that rounding leaves a metric positive definite
_GAIN = 1.5  # the change in the log of a scale for each unit of error in acceptance; a higher one would overshoot
_DAMPING = 5  # imagined moves that show no error, so that a few real ones change a scale only a little


def _call_factory(factory: Any, model: pm.Model, keywords: dict[str, Any]) -> Any:
    """Call a user's function that builds steps. It gets the model if that is all that it requires."""
    parameters = inspect.signature(factory).parameters.values()
    required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    if required == ["model"]:
        return factory(model, **keywords)
    return factory(**keywords)


def _instantiate(kind: Any, model: pm.Model, keywords: dict[str, Any], compile_kwargs: dict[str, Any]) -> Any:
    """Call a step-method class with the variables that it is competent for, or with all if there are none."""
    if compile_kwargs and kind.__module__.startswith("pymc."):
        keywords = {"compile_kwargs": compile_kwargs, **keywords}
    suited = [value for value in model.value_vars if can_move(kind, model.values_to_rvs[value])]
    takes_only_self = len(inspect.signature(kind.__init__).parameters) <= 1
    if takes_only_self:
        return kind(**keywords)
    return kind(suited if suited else model.value_vars, **keywords)


def _build_steps(
    makers: Sequence[Any], model: pm.Model, log_target: Any, keywords: dict[str, Any], compile_kwargs: dict[str, Any]
) -> Step:
    """Return one step for all of a model's variables, which aims at the graph ``log_target``."""
    was_read = False

    def logp(vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        nonlocal was_read
        if vars is not None or not jacobian or not sum:
            raise ValueError("As an SMC move, a step must use the whole of model.logp(): its parts are not tempered.")
        was_read = True
        return log_target

    steps: list[Any] = []
    with with_logp(model, logp) as tempered, python_only_ops():
        for maker in makers:
            was_read = False
            if isinstance(maker, type):
                made = _instantiate(maker, tempered, keywords, compile_kwargs)
            else:
                made = _call_factory(maker, tempered, keywords)
            if not was_read:
                raise ValueError(
                    f"{getattr(maker, '__name__', maker)} cannot be an SMC move: it does not read the density "
                    "of the model in context, so it would aim at the posterior in place of each stage's target. "
                    "Build it on pm.modelcontext(None).compile_logp(), and pass it no other model."
                )
            steps += made if isinstance(made, list | tuple) else [made]
        return complete(tempered, steps, compile_kwargs=compile_kwargs)


def _shape_to_fit(step: BlockedStep, fit: Mixture, columns: np.ndarray, factor: float) -> None:
    """Shape one of PyMC's steps, which moves the coordinates in some ``columns``, to the population."""
    dim = len(columns)
    # The spread of each coordinate given all the others.
    spreads = 1 / np.linalg.norm(fit.pooled_inverse_root, axis=0)[columns]
    if is_hamiltonian(step):
        root = fit.pooled_root[columns]
        covariance = root @ root.T + np.diag(_METRIC_RIDGE * (root**2).sum(axis=1))
        set_metric(step, covariance, factor / dim**0.25)
    elif isinstance(step, pm.Metropolis):
        shortest = np.where(step.discrete, _LEAST_DISCRETE_STEP, 0.0)
        step.scaling = np.maximum(_BEST_WALK_SCALE * factor * spreads, shortest)
    elif isinstance(step, pm.Slice):
        step.w = _SLICE_WIDTH * spreads
    elif isinstance(step, pm.DEMetropolisZ):
        set_history(step, fit.draw(_EVOLUTION_HISTORY, step.rng)[:, columns])
        step.scaling = _EVOLUTION_NOISE * spreads
        # The difference of two draws has twice the variance of one.
        step.lamb = factor * _BEST_WALK_SCALE / math.sqrt(2 * dim)


def _acceptance_error(step: BlockedStep, statistics: dict[str, Any]) -> float:
    """Return by how much one move's acceptance exceeds the ideal, or zero for a step that has no ideal."""
    if is_hamiltonian(step):
        # NUTS and HamiltonianMC have their own names for it.
        acceptance = statistics.get("mean_tree_accept", statistics.get("accept", 0.0))
        return min(acceptance, 1) - step.target_accept
    if isinstance(step, pm.Metropolis):
        return statistics["accepted"] - _ACCEPTANCE_IN_ONE
    if isinstance(step, pm.DEMetropolisZ):
        return statistics["accepted"] - _ACCEPTANCE_IN_MANY
    return 0.0


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a step's attributes, with copies of the lists and dictionaries, to which a move might add."""
    return {name: value.copy() if type(value) in (list, dict) else value for name, value in attributes.items()}


class StepKernel(PythonKernel):
    """Steps on the tempered density, compiled once, with one copy for each fold.

    The ``makers`` are step-method classes, or functions that build steps.
    """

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
        log_target = (start.base + self._beta * start.likelihood).astype(pytensor.config.floatX)
        self._step = _build_steps(makers, flat.model, log_target, keywords, compile_kwargs)
        self._step.stop_tuning()
        self._columns = [self._columns_of(step) for step in flatten_steps(self._step)]

    def _columns_of(self, step: BlockedStep) -> np.ndarray:
        """Return the columns of a row that one step moves."""
        slots = [self._layout.slots[value.name] for value in step.vars]
        return np.concatenate([np.arange(slot.start, slot.stop) for slot in slots])

    def link(self, density: Density, example: np.ndarray) -> None:
        """Make one move, since PyTensor compiles at the first call."""
        with python_only_ops(), np.errstate(all="ignore"), suppress(SamplingError):
            density.at(example)
            independent_copy(self._step, np.random.default_rng(0)).step(self._layout.split(example))

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        self._scale_factors = np.ones(len(self._columns))

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: StageTarget, rng: np.random.Generator) -> PythonKernel:
        """Begin a spell, with steps shaped to the population."""
        self._beta.set_value(np.float64(stage.beta))
        self._acceptance_errors = np.zeros(len(self._columns))  # summed over the moves, for each step
        self._steps_by_fold = []  # each step, with its attributes before any move
        for fit in stage.fits:
            own_rng = np.random.default_rng(rng.integers(2**63))
            steps = flatten_steps(independent_copy(self._step, own_rng))
            for step, columns, factor in zip(steps, self._columns, self._scale_factors, strict=True):
                _shape_to_fit(step, fit, columns, factor)
            self._steps_by_fold.append([(step, dict(vars(step))) for step in steps])
        return super().start(rows, folds, stage, rng)

    def move(self, index: int) -> None:
        """Move one particle by each step in turn."""
        density = self.stage.density
        row = self.rows[index]
        point = self._layout.split(row)
        before = self._layout.join(point)
        for place, (step, first_attributes) in enumerate(self._steps_by_fold[self.folds[index]]):
            # Whatever the step remembers of the last particle must not reach this one.
            step.__dict__ = _copied(first_attributes)
            point, statistics = step.step(point)
            self._acceptance_errors[place] += _acceptance_error(step, statistics[0] if statistics else {})
        after = self._layout.join(point)
        self.tried += 1
        if (after != before).any():
            self.changed += 1
            row[: density.dim] = after
            density.evaluate(row)
        # The steps see only whole numbers, so a discrete coordinate's place in its cell is drawn afresh.
        row[: density.discrete] = after[: density.discrete] + within_cells(density.discrete, self.rng)

    def tune(self, log: ReplayLog) -> float:
        """Scale each step toward its ideal acceptance rate, and return the share of moves that changed a particle."""
        tried, *errors = log.share(self.tried, *self._acceptance_errors).sum(axis=1)
        self._scale_factors *= np.exp(_GAIN * np.array(errors) / (tried + _DAMPING))
        return super().tune(log)
