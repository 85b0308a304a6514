"""Says what is wrong with an SMC result, and what to change."""

from collections.abc import Sequence

import numpy as np

from pymc_anytime.trust.evidence import discrepancy, evidence
from pymc_anytime.trust.ledger import Ledger

FEWEST_ANCESTORS = 10
_FEWEST_EFFECTIVE = 50
_MOST_NOISE = 3.0
_MOST_ERROR = 0.35
_LEAST_OVERLAP = 0.45
_EFFECTIVE_A_DIMENSION = 20


def _chains(flags: Sequence[object]) -> str:
    numbers = [str(chain) for chain, flag in enumerate(flags) if flag]
    return f"chain{'s' if len(numbers) > 1 else ''} {', '.join(numbers)}"


def _strained(ledger: Ledger, dim: int) -> bool:
    """Whether few particles for the dimension kept their ancestors' accidents from stage to stage, and to the end.

    They then agree with the proposals fitted to them, so both estimates of the evidence can be wrong together.
    """
    stuck = sum(stage["correlation"] > 0.65 and stage["particles"] < 20 * dim for stage in ledger.stages)
    return stuck > max(3, len(ledger.stages) / 3) and ledger.stages[-1]["correlation"] > 0.15


def diagnose(
    ledgers: Sequence[Ledger], dim: int, from_prior: bool, returned: int, draws: int, timed: bool
) -> list[str]:
    """Return a message for each kind of trouble in these chains."""
    more = "a larger anytime_budget, or fewer chains for each core" if timed else "more moves and particles"
    messages = []
    if invalid := sum(ledger.invalid_draws for ledger in ledgers):
        messages.append(
            f"The log density was NaN at {invalid} of {sum(ledger.prior_draws for ledger in ledgers)} prior draws, "
            "which got zero weight. If that is not meant, bound the priors so that every term is defined."
        )
    if any(hurried := [ledger.hurried_from is not None for ledger in ledgers]):
        reached = min(ledger.hurried_from for ledger in ledgers if ledger.hurried_from is not None)
        messages.append(
            f"The budget was too short to reach beta = 1 by stages in {_chains(hurried)}. The particles were weighted "
            f"from beta = {reached:.3g} to the posterior in one step, so the draws and the evidence are not "
            f"reliable. Use {more}."
        )
    if any(collapsed := [(ledger.smallest_ess or np.inf) < FEWEST_ANCESTORS for ledger in ledgers]):
        messages.append(
            f"The population collapsed in {_chains(collapsed)}: at one stage it was worth only "
            f"{min(ledger.smallest_ess or np.inf for ledger in ledgers):.1f} particles. Use {more}, or priors that "
            "put more mass where the likelihood is not zero."
        )
    effective = [1 / max(ledger.mean_variance, 1e-300) for ledger in ledgers]
    sizes = [ledger.stages[-1]["particles"] for ledger in ledgers]
    unmixed = [worth < min(_FEWEST_EFFECTIVE, size / 4) for worth, size in zip(effective, sizes, strict=True)]
    unmixed = [few or _strained(ledger, dim) for few, ledger in zip(unmixed, ledgers, strict=True)]
    gaps = [max(discrepancy(ledger) * from_prior, ledger.shortfall) for ledger in ledgers]
    if any(unmixed):
        messages.append(
            f"The particles did not mix in {_chains(unmixed)}: they remain too close to a few ancestors. "
            f"Use {more}, another kernel, or a parametrisation with simpler geometry."
        )
    elif any(gaps):
        messages.append(
            f"The particles did not mix in {_chains(gaps)}: two estimates of the log evidence differ by "
            f"{max(gaps):.1f}. Use {more}."
        )
    sparse = [
        dim >= 10 and ledger.overlap < _LEAST_OVERLAP and worth < _EFFECTIVE_A_DIMENSION * dim
        for worth, ledger in zip(effective, ledgers, strict=True)
    ]
    if any(sparse) and not (any(unmixed) or any(gaps) or any(hurried) or any(collapsed)):
        messages.append(
            f"The log evidence may be too low in {_chains(sparse)}, by more than its standard error: the particles "
            f"are few for a posterior of {dim} dimensions that the proposals fit poorly. Use {more}."
        )
    if (noise := max(np.nan_to_num(ledger.stages[-1].get("loglik_sd", 0)) for ledger in ledgers)) > _MOST_NOISE:
        messages.append(
            f"The filters' log-likelihood has a standard deviation of about {noise:.1f}, so the particles can hardly "
            f'move. Raise n_particles or leave it to "auto", try method="twisted", or use {more}.'
        )
    estimates, errors = np.array([evidence(ledger, from_prior) for ledger in ledgers]).T
    if np.ptp(estimates) > np.clip((4 + np.log(len(errors))) * errors.max(), 0.5, 3):
        messages.append(
            f"The chains disagree on the log evidence, from {estimates.min():.2f} to {estimates.max():.2f}. "
            f"Some may have missed part of the posterior. Use {more}."
        )
    if errors.max() > _MOST_ERROR and not (any(unmixed) or any(gaps) or any(hurried) or any(collapsed)):
        messages.append(
            f"The log evidence has a standard error of {errors.max():.1f}. With so few particles and moves the true "
            f"error, and that of the draws, may be larger still. Use {more}."
        )
    if returned < draws:
        messages.append(
            f"Only {returned} of the {draws} draws asked for could be afforded in each chain. "
            f"Use {more}, or ask for fewer draws."
        )
    if failure := max(ledger.save_failure for ledger in ledgers):
        messages.append(
            f"A checkpoint could not be saved ({failure}). The run went on, and the last good checkpoint was kept. "
            "Free some space, and save this result yourself."
        )
    return messages
