"""What every adapter of PyMC's step methods needs: to check, complete and copy them."""

import io
import pickle
from collections.abc import Sequence
from types import FunctionType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from numba.core.dispatcher import Dispatcher
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pytensor.graph.basic import Variable

from pymc_anytime.core.clock import Clock
from pymc_anytime.kernels.pseudo_marginal import PseudoMarginal
from pymc_anytime.model.compat import (
    Function,
    ValueGradFunction,
    assign_step_methods,
    instantiate_steppers,
    replace_step_assignment,
    seed_step,
)
from pymc_anytime.model.graphs import is_noisy
from pymc_anytime.statespace.variable import state_spaces

Step: TypeAlias = BlockedStep | CompoundStep

_SHARED = (Function, ValueGradFunction, Variable, pm.Model, type, FunctionType, ModuleType, Dispatcher, Clock)


def complete(model: pm.Model, step: Step | Sequence[Step] | None, **instantiation: Any) -> Step:
    """Return one step for all variables, with PyMC's usual choices for those that ``step`` leaves out."""
    given = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
    for entry in given:
        if not isinstance(entry, Step):
            raise TypeError(f"step must be a step method such as pm.NUTS(), or a list of them, not {entry!r}.")
    if not given and is_noisy(model):
        return PseudoMarginal(model=model, compile_kwargs=instantiation.get("compile_kwargs"))
    with model:
        provided, selected = assign_step_methods(model, given)
        steps = instantiate_steppers(model, steps=provided, selected_steps=selected, **instantiation)
    whole = CompoundStep(steps) if isinstance(steps, list) else steps
    for leaf in flatten_steps(whole):
        if isinstance(leaf, PopulationArrayStepShared):
            raise ValueError(
                f"{type(leaf).__name__} cannot be made anytime: its moves depend on the other chains, whose waiting "
                "times would then depend on their own states. Use pm.DEMetropolisZ."
            )
    return whole


def refuse_recomputing(model: pm.Model, step: Step) -> None:
    """Refuse PyMC's own steps on a noisy likelihood."""
    stock = [type(leaf).__name__ for leaf in flatten_steps(step) if type(leaf).__module__.startswith("pymc.")]
    if stock and is_noisy(model):
        raise ValueError(
            f"{stock[0]} would recompute the model's noisy likelihood for the current state, which is not exact. "
            "Use pymc_anytime.PseudoMarginal(), which keeps its estimate."
        )


def install_assignment() -> None:
    """Make ``pm.sample`` exact on a model with a ``StateSpace``. Other models are assigned as ever.

    A step's ``competence`` cannot do this, since it sees one variable and not its model.
    """

    def assign(model: pm.Model, step: Any = None, methods: Any = None) -> Any:
        if not state_spaces(model):
            return assign_step_methods(model, step, methods)
        provided, selected = assign_step_methods(model, step, [PseudoMarginal])
        for entry in provided:
            refuse_recomputing(model, entry)
        return provided, selected

    replace_step_assignment(assign)


def independent_copy(step: Step, rng: np.random.Generator) -> Step:
    """Return a copy with its own state and random stream, which shares the compiled functions."""
    shared: list[Any] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, _SHARED) or getattr(value, "shared_between_chains", False) is True:
                shared.append(value)
                return len(shared) - 1
            return None

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(step)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"Each chain needs its own copy of the step method, which cannot be made: {error}.") from error
    copy: Step = Unpickler(io.BytesIO(buffer.getvalue())).load()
    seed_step(copy, rng)
    return copy
