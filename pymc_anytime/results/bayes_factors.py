"""``compare``: Bayes factors between fitted models, with their errors.

Each chain estimates the evidence without bias, so the chains are averaged on that scale and not on the logarithm's.
Different models are fitted independently, so the variances of their log evidences add up.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from pymc_anytime.compat.major_versions import get_group
from pymc_anytime.core.validation import warn
from pymc_anytime.storage.result_files import opened


def _log_evidence_of_each_chain(statistics: xr.Dataset) -> np.ndarray:
    """Return the chains' estimates. PyMC's own SMC gives each a list of stages, of which only the last has a number."""
    chains = statistics["log_marginal_likelihood"].to_numpy()
    # Where its chains have different numbers of stages, PyMC puts all their lists in one row.
    if chains.dtype == object and len(chains) == 1 and isinstance(chains.flat[0], list):
        chains = chains[0]
    estimates = []
    for chain in chains:
        stages = np.array(np.ravel(chain).tolist(), dtype=float).ravel()
        estimates.append(stages[~np.isnan(stages)][-1])
    return np.array(estimates)


def _evidence(name: str, result: Any) -> tuple[float, float]:
    """Return the log of the chains' mean evidence, and the larger of the errors that they report and that they show."""
    statistics = get_group(result, "sample_stats")
    if statistics is None or "log_marginal_likelihood" not in statistics:
        raise ValueError(
            f"The result of {name!r} has no evidence. Get it with sample_smc(anytime_budget=..., warm_start=result)."
        )
    messages = statistics.attrs.get("warnings", "")
    if "There is no log evidence" in messages:
        raise ValueError(f"The result of {name!r} cannot be compared. {messages}")

    estimates = _log_evidence_of_each_chain(statistics)
    chains = len(estimates)
    errors_of_a_chain = []
    if chains > 1:
        errors_of_a_chain.append(float(estimates.std(ddof=1)))
    if "log_marginal_likelihood_se" in statistics:
        reported = statistics["log_marginal_likelihood_se"].to_numpy()
        errors_of_a_chain.append(math.sqrt((reported**2).mean()))
    log_mean = float(logsumexp(estimates)) - math.log(chains)
    error = max(errors_of_a_chain, default=math.nan) / math.sqrt(chains)
    return log_mean, error


def _sorted_data(result: Any) -> np.ndarray | None:
    """Return all observed numbers in order of size, since models may name and arrange the same data differently."""
    observed = get_group(result, "observed_data")
    if observed is None or not observed.data_vars:
        return None
    values = np.concatenate([np.ravel(array).astype(float) for array in observed.data_vars.values()])
    return np.sort(values[~np.isnan(values)])


def _warnings(result: Any) -> str:
    """Return the reasons to doubt a result's evidence, one a line."""
    attributes = get_group(result, "sample_stats").attrs  # type: ignore[union-attr]
    lines = attributes.get("warnings", "").splitlines()
    if attributes.get("improper_prior"):
        lines.insert(0, "Its prior is improper, so its evidence has no scale.")
    return "\n".join(lines)


def _different_data_warnings(results: Mapping[str, Any]) -> list[str]:
    """Return a warning if some results hold other data than the first that holds any."""
    data = {}
    for name, result in results.items():
        values = _sorted_data(result)
        if values is not None:
            data[name] = values
    if not data:
        return []
    first = next(iter(data))
    others = [name for name, own in data.items() if own.shape != data[first].shape or not np.allclose(own, data[first])]
    if not others:
        return []
    return [f"The data of {others} differ from those of {first!r}. Bayes factors need the same data, on one scale."]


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
    estimates = table["log_evidence"].to_numpy()
    errors = table["log_evidence_se"].to_numpy()
    table.insert(2, "log_bayes_factor", estimates - estimates[0])
    table.insert(3, "log_bayes_factor_se", np.append(0.0, np.hypot(errors[1:], errors[0])))
    table.insert(4, "probability", softmax(estimates))

    warn(_different_data_warnings(results))
    flagged = table.index[table["warnings"] != ""].tolist()
    if flagged:
        warn([f"The evidence of {flagged} may be wrong. The column of warnings says why."])
    return table
