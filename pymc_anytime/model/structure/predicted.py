"""Finds the variables on which nothing depends, such as missing data and predictions.

Such a variable integrates to one whatever its parents are, so the samplers leave it out. It is drawn afterwards, from
its own distribution at each draw of the others.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors, toposort

from pymc_anytime.compat.pymc_model import has_own_transform, is_custom
from pymc_anytime.model.evaluation.interpreter import is_interpretable
from pymc_anytime.model.guards.refusals import has_point_masses


def _has_plain_draws(model: pm.Model, rv: Any) -> bool:
    """Whether a variable is of one of PyMC's families of single numbers, whose draws are quick and exact."""
    op = rv.owner.op
    of_pymc = type(op).__module__.startswith(("pytensor.tensor.", "pymc.distributions.")) and not is_custom(rv)
    if not of_pymc or hasattr(rv.type, "dims") or getattr(op, "ndim_supp", None) != 0:
        return False
    if isinstance(op, pm.Flat | pm.HalfFlat) or has_own_transform(model, rv) or has_point_masses(model, rv):
        return False
    return is_interpretable(getattr(op, "inner_outputs", []))


def _parameter_checks(term: Any, value: Any, shape: tuple[int, ...]) -> Any:
    """Return a log density that is zero where a variable's parameters are valid, and -inf elsewhere."""
    checks = [node for node in toposort([term]) if isinstance(node.op, CheckParameterValue)]
    conditions = [part for node in checks for part in node.inputs[1:] if value not in set(ancestors([part]))]
    check = CheckParameterValue("the parameters of a prediction", can_be_replaced_by_ninf=True)
    zeros = pt.zeros(shape, dtype="float64")
    return check(zeros, *conditions) if conditions else zeros


def leave_out_predictions(model: pm.Model, terms: dict[Any, Any], example: dict[str, Any]) -> list[Any]:
    """Return the variables that are drawn afterwards. Their ``terms`` of the log density change in place.

    A model without data keeps all its variables, since sampling its prior is then what the user has asked for.
    """
    if not (model.observed_RVs or model.potentials):
        return []
    inputs = [entry for variable in model.basic_RVs for entry in variable.owner.inputs]
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    used = set(ancestors([*inputs, *data, *model.potentials]))
    # A joint density, such as that of a partly observed vector, reads a value without its variable.
    used |= set(ancestors([terms[rv] for rv in model.observed_RVs + model.potentials if rv in terms]))
    unused = [rv for rv in model.free_RVs if rv not in used and model.rvs_to_values[rv] not in used]
    predicted = [rv for rv in unused if _has_plain_draws(model, rv)]
    if len(predicted) == len(model.free_RVs):
        return []
    for rv in predicted:
        value = model.rvs_to_values[rv]
        terms[rv] = _parameter_checks(terms[rv], value, example[value.name].shape)
    return predicted
