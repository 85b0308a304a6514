"""What every adapter of PyMC's step methods needs: to check, complete and copy them."""

import io
import pickle
from collections.abc import Sequence
from types import FunctionType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from numba.extending import is_jitted
from pymc.step_methods import BlockedStep, CompoundStep
from pytensor.compile import Function
from pytensor.graph.basic import Variable

from pymc_anytime.compat.pymc_steps import (
    flatten_steps,
    hook_step_assignment,
    is_gradient_function,
    moves_a_population,
    seed_step,
    with_usual_steps,
)
from pymc_anytime.core.clock import Clock
from pymc_anytime.kernels.pseudo_marginal import PseudoMarginal
from pymc_anytime.model.structure.flat_model import is_noisy
from pymc_anytime.statespace.variable import state_spaces

Step: TypeAlias = BlockedStep | CompoundStep

_SHARED_TYPES = (Function, Variable, pm.Model, type, FunctionType, ModuleType, Clock)


def _as_list(step: Any) -> list[Any]:
    if step is None:
        return []
    return list(step) if isinstance(step, list | tuple) else [step]


def complete(model: pm.Model, step: Step | Sequence[Step] | None, **instantiation: Any) -> Step:
    """Return one step for all variables, with PyMC's usual choices for those that ``step`` leaves out."""
    given = _as_list(step)
    for entry in given:
        if not isinstance(entry, Step):
            raise TypeError(f"step must be a step method such as pm.NUTS(), or a list of them, not {entry!r}.")
    if not given and is_noisy(model):
        return PseudoMarginal(model=model, compile_kwargs=instantiation.get("compile_kwargs"))
    with model:
        steps = with_usual_steps(model, given, **instantiation)
    whole = CompoundStep(steps) if isinstance(steps, list) else steps
    for leaf in flatten_steps(whole):
        if moves_a_population(leaf):
            raise ValueError(
                f"{type(leaf).__name__} cannot be made anytime: its moves depend on the other chains, whose waiting "
                "times would then depend on their own states. Use pm.DEMetropolisZ."
            )
    return whole


def refuse_recomputing(model: pm.Model, step: Step | Sequence[Step]) -> None:
    """Refuse PyMC's own steps on a noisy likelihood."""
    stock = [type(leaf).__name__ for leaf in flatten_steps(step) if type(leaf).__module__.startswith("pymc.")]
    if stock and is_noisy(model):
        raise ValueError(
            f"{stock[0]} would recompute the model's noisy likelihood for the current state, which is not exact. "
            "Use pymc_anytime.PseudoMarginal(), which keeps its estimate."
        )


def _exact_methods(model: pm.Model) -> list[type]:
    return [PseudoMarginal] if state_spaces(model) else []


def install_assignment() -> None:
    """Make ``pm.sample`` exact on a model with a ``StateSpace``. Other models are assigned as ever.

    A step's ``competence`` cannot do this, since it sees one variable and not its model.
    """
    hook_step_assignment(_exact_methods, refuse_recomputing)


def _is_shared(value: Any) -> bool:
    """Whether the copies of a step can share something that it holds, since a move leaves no state in it."""
    if isinstance(value, _SHARED_TYPES) or is_jitted(value) or is_gradient_function(value):
        return True
    return getattr(value, "shared_between_chains", False) is True


def independent_copy(step: Step, rng: np.random.Generator) -> Step:
    """Return a copy with its own state and random stream, which shares the compiled functions."""
    # A round trip through pickle, in which each shared object is replaced by its place in this list.
    shared: list[Any] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if _is_shared(value):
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
