"""The private parts of PyMC's step methods, and of how ``pm.sample`` assigns them to variables."""

import functools
import inspect
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import CompoundStep

from pymc_anytime.compat.internal import Internal, InternalField

_MCMC = "pymc.sampling.mcmc"
_STEPS = "pymc.step_methods"

_ASSIGN_IN_SAMPLE = Internal(_MCMC, "assign_step_methods", "StateSpace warns that plain pm.sample needs a step.")
_ALL_STEPS_NEEDED = "Where PyMC would choose a step for a variable, an error asks for one."
_ASSIGN = Internal(_MCMC, "assign_step_methods", _ALL_STEPS_NEEDED, takes=("model", "step"))
_INSTANTIATE = Internal(
    _MCMC,
    "instantiate_steppers",
    _ALL_STEPS_NEEDED,
    takes=("model", "steps", "selected_steps", "step_kwargs", "compile_kwargs"),
)
_COMPETENCE = Internal(_STEPS, "BlockedStep._competence", "The public competence is asked.", ("vars", "have_grad"))
_POPULATION_STEP = Internal(f"{_STEPS}.arraystep", "PopulationArrayStepShared", "Only DEMetropolis is known as one.")
_HAMILTONIAN_STEP = Internal(f"{_STEPS}.hmc.base_hmc", "BaseHMC", "Only NUTS and HamiltonianMC are known as such.")
_GRADIENT_FUNCTION = Internal("pymc.model.core", "ValueGradFunction", "Each chain has a copy of this thin wrapper.")

_NO_HAMILTONIAN_KERNEL = "NUTS or HamiltonianMC as the kernel of sample_smc raises an error."
_POTENTIAL = Internal(f"{_STEPS}.hmc.quadpotential", "QuadPotentialFull", _NO_HAMILTONIAN_KERNEL, ("cov", "rng"))
_INTEGRATOR = Internal(
    f"{_STEPS}.hmc.integration", "CpuLeapfrogIntegrator", _NO_HAMILTONIAN_KERNEL, ("potential", "logp_dlogp_func")
)
_STEP_SIZE_TUNER = Internal(
    f"{_STEPS}.step_sizes",
    "DualAverageAdaptation",
    _NO_HAMILTONIAN_KERNEL,
    takes=("initial_step", "target", "gamma", "k", "t0"),
)
_GRADIENT = InternalField(_STEPS, "NUTS._logp_dlogp_func", _NO_HAMILTONIAN_KERNEL)
_HISTORY = InternalField(_STEPS, "DEMetropolisZ._history", "DEMetropolisZ as the kernel of sample_smc raises an error.")

_NO_COLUMNS = "The progress bar of AnytimeStep lacks the columns of the steps within it."
_COLUMNS = Internal(_STEPS, "BlockedStep._progressbar_config", _NO_COLUMNS, takes=("n_chains",))
_COLUMN_UPDATES = Internal(_STEPS, "BlockedStep._make_progressbar_update_functions", _NO_COLUMNS, takes=())

# The start of the error for when PyMC can no longer choose step methods. ``Internal.error`` completes the sentence.
_CHOOSING = "Give step= with a step method for every variable. To choose one itself, pymc-anytime"
# PyMC's defaults, which are those of Hoffman and Gelman (2014). With tuning off, they have no effect.
_DUAL_AVERAGING = {"gamma": 0.05, "k": 0.75, "t0": 10}


def _unhooked(function: Any) -> Any:
    return getattr(function, "without_anytime", function)


def step_assignment_is_hooked() -> bool:
    """Whether ``hook_step_assignment`` has taken effect."""
    return hasattr(_ASSIGN_IN_SAMPLE.find(), "without_anytime")


def hook_step_assignment(methods_for: Callable[[pm.Model], list[type]], check: Callable[[pm.Model, Any], None]) -> None:
    """Make ``pm.sample`` choose among ``methods_for(model)`` where there are any, and ``check`` each given step.

    For other models PyMC's own function gets the very arguments that it was called with, whatever they are.
    """
    original = _unhooked(_ASSIGN_IN_SAMPLE.find())
    if not callable(original):
        return

    @functools.wraps(original)
    def assign(*arguments: Any, **keywords: Any) -> Any:
        model = next((value for value in (*arguments, *keywords.values()) if hasattr(value, "free_RVs")), None)
        if model is None:
            model = pm.Model.get_context(error_if_none=False)
        methods = [] if model is None else methods_for(model)
        if not methods:
            return original(*arguments, **keywords)
        call = inspect.signature(original).bind(*arguments, **keywords)
        if not {"step", "methods"} <= call.signature.parameters.keys():
            raise _ASSIGN_IN_SAMPLE.error("On this model, pm.sample without a time budget")
        call.arguments["methods"] = methods
        assigned = original(*call.args, **call.kwargs)
        given = call.arguments.get("step")
        if given is not None:
            check(model, given)
        return assigned

    assign.without_anytime = original  # type: ignore[attr-defined]
    setattr(import_module(_MCMC), _ASSIGN_IN_SAMPLE.name, assign)


def flatten_steps(step: Any) -> list[Any]:
    """Return the single step methods within a step, a compound step or a sequence of them."""
    members = step.methods if isinstance(step, CompoundStep) else step
    if not isinstance(members, Sequence):
        return [step]
    return [leaf for member in members for leaf in flatten_steps(member)]


def usual_step_classes(model: pm.Model) -> list[type]:
    """Return the classes of the step methods that PyMC chooses for a model."""
    _given, chosen = _unhooked(_ASSIGN.require(_CHOOSING))(model, None)
    return list(chosen)


def with_usual_steps(model: pm.Model, given: list[Any], **instantiation: Any) -> Any:
    """Return a step or a list of them: those ``given``, and PyMC's choices for the variables that they leave out."""
    if _ASSIGN.find() is None or _INSTANTIATE.find() is None:
        moved = {variable for leaf in flatten_steps(given) for variable in leaf.vars}
        if moved == set(model.value_vars) and not instantiation.get("step_kwargs"):
            return given[0] if len(given) == 1 else given
    provided, chosen = _unhooked(_ASSIGN.require(_CHOOSING))(model, given)
    return _INSTANTIATE.require(_CHOOSING)(model, steps=provided, selected_steps=chosen, **instantiation)


def can_move(step_class: Any, rv: Any) -> bool:
    """Whether a class of step methods declares itself fit for a variable that has a gradient."""
    if _COMPETENCE.find() is not None:
        return bool(step_class._competence(rv, True)[0])
    asks_about_gradient = len(inspect.signature(step_class.competence).parameters) > 1
    return bool(step_class.competence(rv, True) if asks_about_gradient else step_class.competence(rv))


def moves_a_population(step: Any) -> bool:
    """Whether a step's moves depend on the other chains."""
    base = _POPULATION_STEP.find()
    return isinstance(step, pm.DEMetropolis if base is None else base)


def is_hamiltonian(step: Any) -> bool:
    """Whether a step has a metric and a step size."""
    base = _HAMILTONIAN_STEP.find()
    return isinstance(step, (pm.NUTS, pm.HamiltonianMC) if base is None else base)


def is_gradient_function(value: Any) -> bool:
    """Whether something is the compiled gradient of a Hamiltonian step."""
    kind = _GRADIENT_FUNCTION.find()
    return kind is not None and isinstance(value, kind)


def seed_step(step: Any, rng: np.random.Generator, tune: int = 0, draws: int = 0) -> None:
    """Prepare a step method for one chain. PyMC 6 has renamed the method that does so."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def set_metric(step: Any, covariance: np.ndarray, step_size: float) -> None:
    """Fix the metric and the step size of NUTS or HamiltonianMC."""
    feature = f"kernel={type(step).__name__}"
    _GRADIENT.require(step, feature)
    step.potential = _POTENTIAL.require(feature)(covariance, rng=step.rng.spawn(1)[0])
    step.integrator = _INTEGRATOR.require(feature)(step.potential, step._logp_dlogp_func)
    step.step_adapt = _STEP_SIZE_TUNER.require(feature)(step_size, step.target_accept, **_DUAL_AVERAGING)


def set_history(step: Any, points: np.ndarray) -> None:
    """Give DEMetropolisZ the points whose differences it proposes."""
    _HISTORY.require(step, f"kernel={type(step).__name__}")
    step._history = list(points)


def _has_columns() -> bool:
    return _COLUMNS.find() is not None and _COLUMN_UPDATES.find() is not None


def progress_columns(step: Any, chains: int) -> Any:
    """Return a step method's columns in the progress bar of ``pm.sample``, and their first values."""
    if not _has_columns():
        return [], {}
    return step._progressbar_config(chains)


def progress_updates(step: Any) -> list[Any]:
    """Return the functions from each of a step method's statistics to its columns."""
    if not _has_columns():
        return [lambda _: {} for _ in step.stats_dtypes]
    return list(step._make_progressbar_update_functions())
