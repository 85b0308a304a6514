"""What a result reports for each draw: variables, Deterministics and pointwise log densities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_anytime.target.batches import BatchFunction
from pymc_anytime.target.functions import evaluate, simplified
from pymc_anytime.target.graphs import FlatModel
from pymc_anytime.target.layout import Layout, as_plain_tensor, concatenated

DENSITY_GROUPS = ("log_likelihood", "log_prior")


def _selected(option: Any, group: str, candidates: Sequence[Any]) -> list[Any]:
    if option is None or isinstance(option, bool):
        return list(candidates) if option else []
    names = [option] if isinstance(option, str) else list(option)
    by_name = {rv.name: rv for rv in candidates}
    if unknown := [name for name in names if name not in by_name]:
        raise ValueError(f"idata_kwargs[{group!r}] names {unknown}, but it can hold only {list(by_name)}.")
    return [by_name[name] for name in names]


class Outputs:
    """Turns positions into the arrays of a result's groups."""

    def __init__(self, flat: FlatModel, idata_kwargs: Mapping[str, Any], compile_kwargs: dict[str, Any]) -> None:
        model = flat.model
        graphs = {f"posterior/{variable.name}": variable for variable in model.unobserved_value_vars}
        observed = [rv for rv in model.observed_RVs if rv not in flat.omitted]
        for group, candidates in zip(DENSITY_GROUPS, (observed, model.free_RVs), strict=True):
            if rvs := _selected(idata_kwargs.get(group), group, candidates):
                terms = model.logp(vars=rvs, jacobian=False, sum=False)
                graphs |= {f"{group}/{rv.name}": term for rv, term in zip(rvs, terms, strict=True)}
        outputs = simplified(flat.on_vector([as_plain_tensor(graph) for graph in graphs.values()]), model.check_bounds)
        self.example = np.nan_to_num(flat.layout.join(flat.example))
        with np.errstate(all="ignore"):
            self.layout = Layout(dict(zip(graphs, evaluate(outputs, {flat.vector: self.example}), strict=True)))
        self.function = BatchFunction(flat.vector, concatenated(outputs), compile_kwargs)

    def groups(self, values: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        """Sort the results of ``function``, with any leading axes, by group and name."""
        groups: dict[str, dict[str, np.ndarray]] = {}
        for key, array in self.layout.split(values).items():
            group, name = key.split("/", 1)
            groups.setdefault(group, {})[name] = array
        return groups
