"""Every reason to doubt an SMC result, with what to change. A mere shortfall of draws is none."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_anytime.statespace.choosing import too_low_message
from pymc_anytime.trust.evidence import discrepancy, evidence
from pymc_anytime.trust.ledger import Ledger

FEWEST_ANCESTORS = 10
MOST_NAMED = 3  # slow evaluations
# In the calibration benchmark, smaller populations lose modes and tails and yet report a small error.
FEWEST_PARTICLES = 150
# A population has not mixed if it is worth fewer independent draws than this, and than this share of its size.
_FEWEST_EFFECTIVE, _LEAST_WORTH = 50, 0.25
# A stage is stuck above this correlation, and the last stage above this, with so few particles for each dimension.
_STUCK, _STUCK_AT_THE_END, _FEW_A_DIMENSION = 0.65, 0.15, 20
# From so many dimensions, a bridge with less overlap than this runs low unless the particles are many.
_MANY_DIMENSIONS, _LEAST_OVERLAP = 10, 0.45
# Above these, a filter's moves are almost never accepted, and the evidence's error is itself poorly known.
_MOST_NOISE, _MOST_ERROR = 3.0, 0.35
# Chains disagree if they span so many standard errors, with that span kept within this range of nats.
_CHANCE, _DISAGREEMENT = 4, (0.5, 3.0)
# Importance weights with a Pareto shape above this converge too slowly for their error to be known.
HEAVIEST_TAIL = 0.6
# The share of the posterior that may be too near a bound to compute.
_MOST_BEYOND = 0.03
# A pause of the host can cut off any evaluation, so this many near the posterior may be chance.
_CHANCE_TIMEOUTS = 2


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    """What is known of a run besides its ledgers."""

    dim: int
    from_prior: bool = True
    more: str = "a larger anytime_budget"  # how to get more particles and moves
    quieter: str = "Raise n_particles"  # how to get less noise from the filters
    describe: Callable[[np.ndarray], str] = str  # names the values at a position


def _chains(flags: Sequence[object]) -> str:
    numbers = [str(chain) for chain, flag in enumerate(flags) if flag]
    return f"chain{'s' if len(numbers) > 1 else ''} {', '.join(numbers)}"


def _worth(ledger: Ledger) -> float:
    return 1 / ledger.mean_variance if ledger.mean_variance else np.inf


def _strained(ledger: Ledger, dim: int) -> bool:
    """Whether few particles for the dimension kept their ancestors' accidents from stage to stage, and to the end.

    They then agree with the proposals fitted to them, so both estimates of the evidence can be wrong together.
    """
    stuck = sum(
        stage["correlation"] > _STUCK and stage["particles"] < _FEW_A_DIMENSION * dim for stage in ledger.stages
    )
    return stuck > max(3, len(ledger.stages) / 3) and ledger.stages[-1]["correlation"] > _STUCK_AT_THE_END


def _of_the_model(ledgers: Sequence[Ledger], run: Circumstances) -> Iterator[str]:
    if invalid := sum(ledger.invalid_draws for ledger in ledgers):
        yield (
            f"The log density was NaN at {invalid} of {sum(ledger.prior_draws for ledger in ledgers)} prior draws, "
            "which got zero weight. If that is not meant, bound the priors so that every term is defined."
        )
    if impurity := max(ledger.impurity for ledger in ledgers):
        yield (
            f"The likelihood is not a function of its parameters: the same values gave log densities that differ by "
            f"{impurity:.2g}, so the draws and the evidence may be wrong. If it works through a file or other shared "
            "state, give each call its own, as with tempfile, or use cores=1. If it draws random numbers, seed them "
            "within each call, or write it as a pm.Simulator."
        )
    if levels := [ledger.floor for ledger in ledgers if ledger.floor is not None]:
        yield (
            f"The log-likelihood is about {min(levels):.3g} at every draw, so the result is the prior. If that value "
            "stands for an impossible region, no possible point was found: use priors, or a start, that reach one."
        )
    if (beyond := max(ledger.beyond_edges for ledger in ledgers)) > _MOST_BEYOND:
        yield (
            f"The posterior piles up at a bound: about {beyond / (1 + beyond):.0%} of it or more is too near for the "
            "likelihood to be computed, so the draws miss it, and it may not be normalisable. Let the likelihood take "
            "the logarithm of the distance to the bound, or keep the prior away from it."
        )
    if (beyond := max(ledger.beyond_rounding for ledger in ledgers)) > _MOST_BEYOND:
        yield (
            f"About {beyond / (1 + beyond):.0%} of the posterior lies where the terms of the log density are so large "
            "that it is rounding noise, as with 1e13 degrees of freedom. The draws leave that part out, and the "
            "evidence only extrapolates it. Keep the priors away from such values."
        )
    for name, gap in {name: gap for ledger in ledgers for name, gap in ledger.low_filters.items()}.items():
        yield too_low_message(name, gap)
    if (noise := max(np.nan_to_num(ledger.stages[-1].get("loglik_sd", 0)) for ledger in ledgers)) > _MOST_NOISE:
        yield (
            f"The filters' log-likelihood has a standard deviation of about {noise:.1f}, so the particles can hardly "
            f"move. {run.quieter}."
        )


def _of_the_population(ledgers: Sequence[Ledger], run: Circumstances) -> Iterator[str]:
    yield from _of_the_archive(ledgers, run)
    if any(hurried := [ledger.hurried_from is not None for ledger in ledgers]):
        reached = min(ledger.hurried_from for ledger in ledgers if ledger.hurried_from is not None)
        yield (
            f"The budget was too short to reach beta = 1 by stages in {_chains(hurried)}. The particles were weighted "
            f"from beta = {reached:.3g} to the posterior in one step, so the draws and the evidence are not "
            f"reliable. Use {run.more}."
        )
    if any(collapsed := [(ledger.smallest_ess or np.inf) < FEWEST_ANCESTORS for ledger in ledgers]):
        yield (
            f"The population collapsed in {_chains(collapsed)}: at one stage it was worth only "
            f"{min(ledger.smallest_ess or np.inf for ledger in ledgers):.1f} particles. Use {run.more}, or priors that "
            "put more mass where the likelihood is not zero."
        )
    histories = [[stage["particles"] for stage in ledger.stages] for ledger in ledgers]
    sizes = [min(np.median(history), history[-1]) for history in histories]
    if any(
        small := [size < FEWEST_PARTICLES and not ledger.archive for size, ledger in zip(sizes, ledgers, strict=True)]
    ) and not any(hurried + collapsed):
        yield (
            f"The population was too small to trust in {_chains(small)}: with about {min(sizes):.0f} particles it may "
            f"miss a mode or a tail, so the answer and its error bar may both be wrong. Use {run.more}."
        )
    unmixed = [
        _worth(ledger) < min(_FEWEST_EFFECTIVE, _LEAST_WORTH * ledger.stages[-1]["particles"])
        or _strained(ledger, run.dim)
        for ledger in ledgers
    ]
    unmixed = [flag and not ledger.archive for flag, ledger in zip(unmixed, ledgers, strict=True)]
    gaps = [max(discrepancy(ledger) * run.from_prior, ledger.shortfall) for ledger in ledgers]
    if any(unmixed):
        yield (
            f"The particles did not mix in {_chains(unmixed)}: they remain too close to a few ancestors. "
            f"Use {run.more}, or a parametrisation with simpler geometry."
        )
    elif any(gaps):
        yield (
            f"The particles did not mix in {_chains(gaps)}: two estimates of the log evidence differ by "
            f"{max(gaps):.1f}. Use {run.more}."
        )
    if any(lacking := [ledger.modes_in_doubt for ledger in ledgers]):
        yield (
            f"Modes were found late in {_chains(lacking)}, so their weights are uncertain, and there may be "
            f"more. Use {run.more}."
        )


def _of_the_archive(ledgers: Sequence[Ledger], run: Circumstances) -> Iterator[str]:
    few = [bool(ledger.archive) and _worth(ledger) < FEWEST_PARTICLES for ledger in ledgers]
    heavy = [bool(ledger.archive and ledger.archive["tail"] > HEAVIEST_TAIL) for ledger in ledgers]
    if any(few):
        yield (
            f"The evaluations were too few to trust in {_chains(few)}: they are worth only about "
            f"{min(map(_worth, ledgers)):.0f} draws, so the answer and its error bar may both be wrong. Use {run.more}."
        )
    elif any(heavy):
        yield (
            f"The weights have a heavy tail in {_chains(heavy)}: the proposals seldom reach part of the posterior, so "
            f"the answer and its error bar may both be wrong. Use {run.more}."
        )
    elif any(unsearched := [bool(ledger.archive and ledger.archive.get("unsearched")) for ledger in ledgers]):
        yield (
            f"The evaluations were too few to search for other modes in {_chains(unsearched)}, and the known ones do "
            f"not explain all that was seen. Use {run.more}."
        )


def _of_the_error(ledgers: Sequence[Ledger], run: Circumstances) -> Iterator[str]:
    sparse = [ledger.overlap < _LEAST_OVERLAP and _worth(ledger) < _FEW_A_DIMENSION * run.dim for ledger in ledgers]
    if run.dim >= _MANY_DIMENSIONS and any(sparse):
        yield (
            f"The log evidence may be too low in {_chains(sparse)}, by more than its standard error: the particles "
            f"are few for a posterior of {run.dim} dimensions that the proposals fit poorly. Use {run.more}."
        )
    if (error := max(evidence(ledger, run.from_prior)[1] for ledger in ledgers)) > _MOST_ERROR:
        yield (
            f"The log evidence has a standard error of {error:.1f}. With so few evaluations the true "
            f"error, and that of the draws, may be larger still. Use {run.more}."
        )


def _of_the_chains(ledgers: Sequence[Ledger], run: Circumstances) -> Iterator[str]:
    estimates, errors = np.array([evidence(ledger, run.from_prior) for ledger in ledgers]).T
    if np.ptp(estimates) > np.clip((_CHANCE + np.log(len(errors))) * errors.max(), *_DISAGREEMENT):
        yield (
            f"The chains disagree on the log evidence, from {estimates.min():.2f} to {estimates.max():.2f}. "
            f"Some may have missed part of the posterior. Use {run.more}."
        )
    if failure := max(ledger.save_failure for ledger in ledgers):
        yield (
            f"A checkpoint could not be saved ({failure}). The run went on, and the last good checkpoint was kept. "
            "Free some space, and save this result yourself."
        )


def slow_message(slow: Sequence[Any], describe: Callable[[np.ndarray], str]) -> str:
    """Name evaluations that were abandoned, each given as its seconds and then its position."""
    slowest = sorted(slow, reverse=True)[:MOST_NAMED]
    places = "; and ".join(f"{seconds:.2g} s at {describe(np.array(position))}" for seconds, *position in slowest)
    return f"The likelihood was too slow to wait for. It had run for {places}."


SLOW_REMEDY = 'Keep the priors away from such values, or let evaluation_timeout="..." count them as impossible.'


def _of_the_time(ledgers: Sequence[Ledger], run: Circumstances) -> Iterator[str]:
    if slow := [entry for ledger in ledgers for entry in ledger.slow]:
        yield f"{slow_message(slow, run.describe)} The result may miss that region, and had less time. {SLOW_REMEDY}"
    if (near := sum(ledger.near_timeouts for ledger in ledgers)) > _CHANCE_TIMEOUTS:
        yield (
            f"evaluation_timeout cut off {sum(ledger.timeouts for ledger in ledgers)} evaluations, and {near} of them "
            "lay near the posterior, so the draws and the evidence may miss part of it. Raise evaluation_timeout."
        )
    if any(conflicts := [ledger.conflict for ledger in ledgers]):
        yield (
            f"The passes disagree in {_chains(conflicts)}: {max(conflicts)}. One has missed part of the posterior. "
            f"Use {run.more}."
        )


def _of_the_effort(ledgers: Sequence[Ledger], run: Circumstances) -> list[str]:
    """A poor error bar is named if nothing else is."""
    return [*_of_the_population(ledgers, run)] or [*_of_the_error(ledgers, run)]


def is_sound(ledger: Ledger, dim: int, from_prior: bool) -> bool:
    """Whether one pass had enough time, as far as it can tell."""
    return not _of_the_effort([ledger], Circumstances(dim=dim, from_prior=from_prior))


def diagnose(ledgers: Sequence[Ledger], run: Circumstances) -> list[str]:
    """Return a message for each kind of trouble in these chains."""
    kinds = _of_the_model, _of_the_time, _of_the_effort, _of_the_chains
    return [message for kind in kinds for message in kind(ledgers, run)]
