"""Calls the user's functions with symbolic arguments, and lowers the graphs that they give."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_anytime.model.evaluation.editing import substitute
from pymc_anytime.model.evaluation.rewriting import stabilised_as_written
from pymc_anytime.model.evaluation.subscripts import OutOfRange, indices_of
from pymc_anytime.model.guards.indices import Lookup, describe_fault, first_fault, lookups_in
from pymc_anytime.model.layout import as_plain_tensor
from pymc_anytime.statespace.processes.covariates import Span, watching_covariates
from pymc_anytime.statespace.processes.series import Times
from pymc_anytime.statespace.tracing.draws import Draws
from pymc_anytime.statespace.tracing.lowering import Lowering, Theta
from pymc_anytime.statespace.tracing.scalars import FIXED, Scalar, write_code
from pymc_anytime.statespace.tracing.verification import Step

# A function is called this many times more to see that it has no noise of its own. A count may repeat a few times.
_RETRACES = 4
# What Python, NumPy, pandas and PyTensor say when a symbolic value is taken for a number, and how to write it instead.
_ADVICE = {
    r"^RecursionError": (
        "indexes a tensor by a name, or calls itself without end. Only a dict of states, and the covariate of a "
        "DataFrame, have names"
    ),
    r"only integers, slices|arrays used as indices|indices must be integers or slices|array element with a sequence"
    r"|^(\w*(Key|Index)\w*): (t|u|\w+\.\d)$|pandas": (
        "indexes a NumPy array, a list or a table by a symbolic value. Write z = pma.covariate(z, times) once, and "
        "then z(t). For a whole-numbered time, a unit or a state, pt.as_tensor(z)[t] also works"
    ),
    r"([Ii]ndex|indices) must be integer|must be integers? or boolean|Expected an integer|[Ii]ndex.* (float|integer)": (
        "indexes a tensor by a value that is no whole number, as the time is between whole times. Write "
        "z = pma.covariate(z, times) once, and then z(t)"
    ),
    r"boolean|interpreted as an integer|converted to (a )?Python|(int|float)\(\) argument|must be real number": (
        "takes a symbolic value for a number, as if, while, range, math and the index of a list do. It is called only "
        "once, for all particles. Write a choice with pt.switch, a table with pma.covariate, sub-steps with dt=, "
        "events with pma.JumpProcess, and any other loop in NumPy, with pma.SimulatedProcess"
    ),
}


@contextmanager
def advising(role: str) -> Iterator[None]:
    """Say how to write a function that has treated a symbolic value as a number."""
    try:
        yield
    except Exception as error:
        text = (
            f"{type(error).__module__} {error}"
            if "pandas" in type(error).__module__
            else f"{type(error).__name__}: {error}"
        )
        if advice := next((advice for pattern, advice in _ADVICE.items() if re.search(pattern, text)), None):
            kind = next((kind for kind in (IndexError, ValueError) if isinstance(error, kind)), TypeError)
            raise kind(f"The {role} {advice}.") from error
        raise


def is_random(variable: Any) -> bool:
    """Whether a variable is a draw."""
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def model_variables(graph: Any) -> list[Any]:
    """Return the named random variables that a graph reads directly."""
    named = {variable for variable in ancestors([graph]) if variable.name and is_random(variable)}
    return [variable for variable in ancestors([graph], blockers=named) if variable in named]


def as_tensor(value: Any, role: str) -> Any:
    """Return what a user gave as one tensor."""
    try:
        if isinstance(value, list | tuple):
            return pt.stack([as_tensor(entry, role) for entry in value])
        return as_plain_tensor(value) if isinstance(value, Variable) else pt.as_tensor(value)
    except (TypeError, NotImplementedError, ValueError) as error:
        raise TypeError(f"The {role} must be a distribution or a tensor, not {value!r}.") from error


def _same_numbers(first: Any, second: Any) -> bool:
    def numbers(graphs: Any) -> list[bytes]:
        constants = (entry for entry in ancestors(graphs) if isinstance(entry, Constant) and hasattr(entry, "dtype"))
        return [np.asarray(constant.data).tobytes() for constant in constants]

    return numbers(first) == numbers(second)


def _reads_shared_data(graph: Any) -> bool:
    return any(isinstance(source, SharedVariable) for source in ancestors([graph]))


class Tracer:
    """Lowers all graphs of a process with one theta. In a panel, ``unit`` is symbolic and is below ``units``."""

    def __init__(self, times: Times, unit: Any = None, units: int = 0, distrusted: Any = ()) -> None:
        self._distrusted = list(distrusted)
        # The first lowering of each role, and the Ops that PyTensor computes.
        self.steps: dict[str, list[Step]] = {}
        self.foreign: set[str] = set()
        self.theta, self._times, self._units = Theta(), times, np.arange(max(units, 1))[:, None]
        self._dummies: dict[Any, Any] = {}
        self._spans: dict[str, list[Span]] = {}
        self._given = {}
        self.lookups: list[Lookup] = []  # at all times and units, in terms of the model's variables
        if units:
            self._given[unit] = Scalar(f"theta[{self.theta.start_of(unit, pt.zeros(1), 1)}]", FIXED)

    def graphs(self, role: str, call: Callable[[], list[Any]]) -> list[Any]:
        """Return what a call gives, with dummies for the model's variables. Unnamed random ones are noise."""

        def tensors() -> tuple[list[Any], list[Span]]:
            with advising(role), watching_covariates(self._times) as spans:
                values = call()
            return [as_tensor(value, role) for value in values], spans

        model = pm.Model.get_context(error_if_none=False)
        before = set(model.named_vars) if model else set()
        outputs, spans = tensors()
        if model and (added := set(model.named_vars) - before):
            raise ValueError(f"The {role} added {sorted(added)} to the model. Use .dist(), as in pm.Normal.dist(x, 1).")
        if not all(_same_numbers(outputs, tensors()[0]) for _ in range(_RETRACES)):
            raise ValueError(
                f"The {role} gives other numbers at each call, as with NumPy's random draws. It is traced once, so "
                "they would become constants. Write noise with PyMC's distributions, as in x + pm.Normal.dist(0, 1)."
            )
        for variable in (variable for output in outputs for variable in model_variables(output)):
            if variable not in self._dummies:
                self._dummies[variable] = variable.type()
        # The indices that are the same at all times are checked before any rewrite stumbles on them.
        if fault := first_fault(list(lookups_in(outputs)), {}):
            raise OutOfRange(describe_fault(f"The {role}", *fault))
        self._spans[role] = [span for span in spans if not model_variables(span.time)]
        outputs = substitute(outputs, self._dummies)
        # An observation must keep the form by which PyMC finds its density.
        return outputs if role == "observation" else stabilised_as_written(outputs)

    def _values(self, number: Any, times: np.ndarray, lengths: Any) -> np.ndarray | None:
        """Return a symbolic number for each unit and time, if it depends on nothing else."""
        code = write_code([number])
        if re.search(
            r"theta|\b[xyz]\[|\b(uniform|gamma|poisson|binomial)\(",
            str(code).replace("theta[0]", "" if self._given else "theta"),
        ):
            return None
        values = code.evaluate(t=times, dt=lengths, elapsed=0.0, h=0.0, theta=[self._units])[0]
        return np.broadcast_to(values, (len(self._units), len(times)))

    @contextmanager
    def lowering(
        self, role: str, given: dict[Any, Any], draws: Draws, times: np.ndarray, lengths: Any = 0.0
    ) -> Iterator[Lowering]:
        """Lower graphs of one role, and check that indices and covariates are in range at ``times``."""
        stand_ins = {dummy: variable for variable, dummy in self._dummies.items()}
        lowering = Lowering(given | self._given, self.theta, stand_ins, draws, self._distrusted)
        try:
            yield lowering
        except NotImplementedError as error:
            raise NotImplementedError(
                f"The {role} uses {error}, which cannot be compiled across particles. It may act on parameters and "
                "data alone, or within the NumPy code of a SimulatedProcess."
            ) from None
        is_first = f"{role}{len(given)}" not in self.steps
        self.steps.setdefault(f"{role}{len(given)}", lowering.steps)
        self.foreign |= set(map(str, lowering.foreign))
        for span in self._spans.get(role, []):
            values = (
                self._values(lowering.value(span.time).item(), times, lengths) if lowering.knows(span.time) else None
            )
            if values is not None:
                span.require(values, f"The {role} reads")
        for index, length in lowering.bounds:
            values = self._values(index, times, lengths)
            if values is not None and (wrong := (values >= length) | (values < -length)).any():
                unit, time = np.argwhere(wrong)[0]
                raise IndexError(
                    f"The {role} reads element {values[unit, time]:.0f} of an array of {length}, at t = "
                    f"{times[time]:g}{f' in unit {unit}' * bool(self._given)}. A covariate must cover all times, those "
                    "of a forecast too."
                )
        if is_first:
            self._check_lookups(role, lowering.indexed, given, times)

    def _check_lookups(self, role: str, indexed: list[Any], given: dict[Any, Any], times: np.ndarray) -> None:
        """Check the indices that come from data, such as ``codes[t]``, and keep them for when the data change."""
        stand_ins = {dummy: variable for variable, dummy in self._dummies.items()}
        clocks = [variable for variable, value in given.items() if getattr(value, "operation", None) == "t"]
        batches = {clock: pt.constant(times[None].astype(clock.dtype)) for clock in clocks}
        batches |= {unit: pt.constant(self._units.astype(unit.dtype)) for unit in self._given}
        lookups = [
            Lookup(node.inputs[0], axis, index).on(stand_ins).across(batches)
            for node in indexed
            for axis, index in indices_of(node)
        ]
        if fault := first_fault(lookups, {}):
            raise OutOfRange(describe_fault(f"The {role}", *fault))
        self.lookups += [lookup for lookup in lookups if _reads_shared_data(lookup.subscript)]
