"""``compare``: Bayes factors between fitted models, with their errors."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from pymc_anytime.compat.versions import get_group
from pymc_anytime.core.validation import warn
from pymc_anytime.storage.result_files import opened


def _evidence(name: str, result: Any) -> tuple[float, float]:
    """Return the log of the chains' mean evidence, and the larger of the errors that they report and that they show."""
    statistics = get_group(result, "sample_stats")
    if statistics is None or "log_marginal_likelihood" not in statistics:
        raise ValueError(
            f"The result of {name!r} has no evidence. Get it with sample_smc(anytime_budget=..., warm_start=result)."
        )
    if "There is no log evidence" in (messages := statistics.attrs.get("warnings", "")):
        raise ValueError(f"The result of {name!r} cannot be compared. {messages}")
    # PyMC's own SMC gives each chain a list of stages, of which only the last has a number.
    values = statistics["log_marginal_likelihood"].to_numpy()
    rows = values[0] if values.dtype == object and values.shape[0] == 1 and isinstance(values.flat[0], list) else values
    stages = [np.array(np.ravel(row).tolist(), dtype=float).ravel() for row in rows]
    estimates = np.array([row[~np.isnan(row)][-1] for row in stages])
    errors = [float(estimates.std(ddof=1))] if len(estimates) > 1 else []
    if "log_marginal_likelihood_se" in statistics:
        errors.append(math.sqrt((statistics["log_marginal_likelihood_se"].to_numpy() ** 2).mean()))
    return float(logsumexp(estimates)) - math.log(len(estimates)), max(errors, default=math.nan) / math.sqrt(
        len(estimates)
    )


def _data(result: Any) -> np.ndarray | None:
    """Return all observed numbers in order of size, since models may name and arrange the same data differently."""
    observed = get_group(result, "observed_data")
    if observed is None or not observed.data_vars:
        return None
    values = np.concatenate([np.ravel(array).astype(float) for array in observed.data_vars.values()])
    return np.sort(values[~np.isnan(values)])


def _warnings(result: Any) -> str:
    attributes = get_group(result, "sample_stats").attrs  # type: ignore[union-attr]
    improper = ["Its prior is improper, so its evidence has no scale."] * bool(attributes.get("improper_prior"))
    return "\n".join([*improper, *attributes.get("warnings", "").splitlines()])


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Compare models of the same data by their evidence.

    Parameters
    ----------
    results : dict
        The result of ``sample_smc``, or its path, for each model's name.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the best first: its ``log_evidence`` and the standard error ``log_evidence_se``; its
        ``log_bayes_factor`` against the best, with ``log_bayes_factor_se``; its ``probability``, if all were equally
        probable before; and the ``warnings`` of its result.

    Warns
    -----
    SamplingWarning
        If the results hold different data, or one of them has a warning.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('compare takes a dict of results by name, as in compare({"linear": first, "cubic": second}).')
    results = {name: opened(result, repr(name)) for name, result in results.items()}
    rows = {name: (*_evidence(name, result), _warnings(result)) for name, result in results.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["log_evidence", "log_evidence_se", "warnings"])
    table = table.sort_values("log_evidence", ascending=False, kind="stable")
    estimates, errors = table["log_evidence"].to_numpy(), table["log_evidence_se"].to_numpy()
    table.insert(2, "log_bayes_factor", estimates - estimates[0])
    table.insert(3, "log_bayes_factor_se", np.append(0.0, np.hypot(errors[1:], errors[0])))
    table.insert(4, "probability", softmax(estimates))

    data = {name: values for name, result in results.items() if (values := _data(result)) is not None}
    first = next(iter(data), "")
    if others := [
        name for name, own in data.items() if own.shape != data[first].shape or not np.allclose(own, data[first])
    ]:
        warn([f"The data of {others} differ from those of {first!r}. Bayes factors need the same data, on one scale."])
    if flagged := table.index[table["warnings"] != ""].tolist():
        warn([f"The evidence of {flagged} may be wrong. The column of warnings says why."])
    return table
