"""Chooses a filter by its noise and its cost, after checking its value.

A small variance is no proof: a twisted filter that follows one of two paths agrees with itself perfectly. But an
unbiased estimate exceeds the truth by k nats with a chance of exp(-k) at most, so even a noisy *witness* can prove
another filter too low.
"""

import math
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.statespace.filters import tuning
from pymc_anytime.statespace.filters.engine import Engine

WITNESS_SIZE = 2048  # the particles of a bootstrap filter that checks a twisted one
CHECKED_SIZE = 2 * tuning.FIRST_SIZE  # and those of the twisted one
_MOST_COMPARISONS = 32
# Parameters that are this many nats less likely than the best do not matter.
_IRRELEVANT = 8.0
# A filter is too low if the odds against its value are so high, and it falls short by more than this many nats.
_ODDS, _HARMLESS = 300.0, 0.1
# A last check that is cut short also accepts the odds that are on course for those, and at least these. One lucky
# witness must not give them, so each gap then counts for no more than this many nats.
_LEAST_ODDS, _MOST_COUNTED = 3.0, 1.0
# The shares of a stake that are bet on each comparison. A small one suits a noisy witness.
_BETS = np.array([[0.1], [0.5], [0.9]])
# Noise is measured by this many pairs of estimates, at the likeliest few parameters.
_PAIRS, _LIKELIEST = 8, 3
# Stands in for the measured time of a search for a twist, where the result must depend on the seed alone.
_NOMINAL_SEARCH = 5.0


class Probe(NamedTuple):
    """A process's theta, with the log density of all else in the model."""

    theta: np.ndarray
    rest: float = 0.0


class Trial(NamedTuple):
    """The data and the means for trying filters.

    ``going_on()`` says whether there is time for more. A trial that is the last word also has ``overtime()``, which
    says whether there is time to follow up a suspicion.
    """

    data: np.ndarray
    rng: np.random.Generator
    going_on: Callable[[], bool] = lambda: True
    gather: Callable[[Any], list[Any]] = lambda value: [value]
    overtime: Callable[[], bool] | None = None


def _proven_gap(comparisons: np.ndarray, odds: float) -> float:
    """Return by how much pairs of estimates are below a witness's, beyond these odds, or 0."""
    first, second, witness, rest = comparisons.T
    own = np.logaddexp(first, second) - math.log(2)
    best = np.maximum(own, witness) + rest
    matter = (best > best.max() - _IRRELEVANT) & (best > -math.inf)
    if not matter.any():
        return 0.0
    gaps, spreads = (witness - own)[matter], np.nan_to_num(abs(first - second), posinf=0)[matter]
    # The filter's own noise raises the mean ratio. Capped, as a filter that is often far too low is at fault.
    allowance = _HARMLESS + min(np.mean(spreads**2) / 2, 1.0)
    counted = gaps - allowance if odds >= _ODDS else np.minimum(gaps - allowance, _MOST_COUNTED)
    stakes = np.logaddexp(np.log1p(-_BETS), np.log(_BETS) + counted).sum(axis=1)
    if logsumexp(stakes) - math.log(len(stakes)) < math.log(odds):
        return 0.0
    return float(min(logsumexp(gaps) - math.log(len(gaps)), np.finfo(float).max))


def _largest_gap(rows: list[list[float]], odds: float) -> float:
    """Return the most that any witness proves. A row has two estimates, the rest of the density, and the witnesses'."""
    table = np.nan_to_num(rows, nan=-math.inf, neginf=-math.inf)
    with np.errstate(all="ignore"):
        return max(_proven_gap(table[:, [0, 1, place, 2]], odds) for place in range(3, table.shape[1]))


def shortfall(engine: Engine, witnesses: Sequence[Engine], probes: Sequence[Probe], trial: Trial) -> float:
    """Return by how many nats a twisted filter is proved too low at the likely ones of some parameters, or 0."""
    others = [witness for witness in witnesses if witness.starts != engine.starts and witness.starts != 1]
    rows: list[list[float]] = []
    for probe in cycle(probes if engine.twisted and others else []):
        own = [engine.estimate(probe.theta, trial.data, CHECKED_SIZE, trial.rng) for _ in range(2)]
        sizes = [CHECKED_SIZE if witness.twisted else WITNESS_SIZE for witness in others]
        seen = [other.estimate(probe.theta, trial.data, n, trial.rng) for other, n in zip(others, sizes, strict=True)]
        rows += trial.gather([*own, probe.rest, *seen])
        if len(rows) >= _MOST_COMPARISONS:
            break
        if not (trial.going_on() or (trial.overtime and _largest_gap(rows, 1.0) and trial.overtime())):
            break
    on_course = max(_ODDS ** min(len(rows) / _MOST_COMPARISONS, 1), _LEAST_ODDS)
    return max(_largest_gap(rows, odds) for odds in (_ODDS, on_course)[: 1 + bool(trial.overtime)]) if rows else 0.0


def choose_filter(
    engines: Sequence[Engine],
    witnesses: Sequence[Engine],
    probes: Sequence[Probe],
    trial: Trial,
    now: Callable[[], float] | None = None,
    aim: float = 0.5,
) -> int:
    """Return the sound filter that reaches the variance ``aim`` soonest. The likeliest ``probes`` come first."""
    if len(engines) == 1 or not probes:
        return 0
    thetas, efforts = [probe.theta for probe in probes[:_LIKELIEST]], []
    for engine in engines[:2]:
        engine.guide_by(thetas[0], trial.data)
        began, gaps = now() if now else 0.0, []
        for theta in cycle(thetas):
            gaps += [*tuning.gaps(engine, [theta], trial.data, tuning.FIRST_SIZE, trial.rng)]
            if len(gaps) == _PAIRS or (len(gaps) > 1 and not trial.going_on()):
                break
        cost = (now() - began) / len(gaps) if now else 1 + _NOMINAL_SEARCH * engine.starts
        engine.guide_by(None, trial.data)
        # Above one, the variance falls more slowly than the inverse of the particles.
        variance = tuning.variance(np.array(gaps))
        efforts.append(cost * max(variance, aim) * max(variance, 1) ** (1 / 4))
    # Several searches cost as much as this many single ones, and serve only where one fails.
    efforts += [efforts[-1] * engine.starts for engine in engines[2:]]
    order = sorted(range(len(engines)), key=lambda place: (engines[0].twisted and place, efforts[place]))
    return next((place for place in order if not shortfall(engines[place], witnesses, probes, trial)), order[-1])


def too_low_message(name: str, gap: float) -> str:
    """Return the warning that a twisted filter failed its check."""
    return (
        f"The twisted filter of {name!r} is too low, by about {gap:.2g} in the log-likelihood: the states have "
        'explanations that it does not find, so the result may be wrong. Use method="bootstrap".'
    )
