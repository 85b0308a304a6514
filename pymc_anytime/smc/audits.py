"""Checks of what the method assumes, made as a chain runs. They write what they find in its ledger."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from pymc_anytime.model.edges import FAR_OUT, Edges
from pymc_anytime.model.target import Target
from pymc_anytime.moves.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.smc.probing import evaluate_own
from pymc_anytime.smc.setting import Setting
from pymc_anytime.statespace.choosing import Probe, Trial, shortfall
from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.trust.ledger import Ledger

# The share of a chain's time for evaluating particles again, at each stage or only once, and the most on each worker.
_REPEAT_SHARE, _THOROUGH_SHARE, _MOST_REPEATS = 0.001, 0.008, 32
# Two values of a function differ by no more than so many nats, plus the rounding of single precision.
_NATS, _ROUNDING = 0.01, 1e-5
# The share of a chain's time for checking its twisted filters, and the particles on each worker that serve.
_FILTER_SHARE, _FILTER_PROBES = 0.04, 16
# A filter that looks too low is checked for up to this share.
_SUSPICION_SHARE = 0.15
# Mass at an edge is counted in two bands of the coordinate, each this wide, among so many particles on each worker.
_BAND, _EDGE_PROBES = 5.0, 1000
_EDGE_SHARE = 0.02
# The edge of an overflow is found by so many bisections. The density there must be so many nats below the draws'.
_HALVINGS, _DIED_OUT = 12, 20.0
_FLOOR_PROBES, _WITNESSES = 200, 3


def check_repeatable(setting: Setting, thorough: bool = False) -> None:
    """Evaluate some particles again. Moves favour values that came out too high, so the highest is among them.

    A ``thorough`` check is the only one of its chain.
    """
    population, sequence, pace, ledger, rng, _ = setting
    density, keeper = sequence.density, pace.keeper
    if density.noisy or not (density.interruptible or sequence.finished or thorough):
        return
    affordable = (
        (_THOROUGH_SHARE if thorough else _REPEAT_SHARE) * keeper.total / pace.move_cost if pace.move_cost else math.inf
    )
    count = int(min(affordable / keeper.group.size + rng.random() + (sequence.finished or thorough), _MOST_REPEATS))
    chosen = np.append(population.likelihood.argmax(), rng.integers(len(population.rows), size=count))[:count]
    fresh = density.parts(evaluate_own(density, population.positions[chosen], keeper)[0]).target()
    stored = density.parts(population.rows[chosen[: len(fresh)]]).target()
    timed_out = (fresh == -math.inf) & (pace.options.timeout is not None)
    gaps = abs(fresh - stored)[~np.isclose(fresh, stored, _ROUNDING, _NATS) & ~timed_out]
    ledger.impurity = max(ledger.impurity, float(keeper.group.max(min(gaps.max(initial=0), np.finfo(float).max))[0]))


def check_infinity(position: np.ndarray | None, target: Target, ledger: Ledger) -> None:
    """Refuse a likelihood that was +inf at a position, unless floating point may be the cause."""
    if position is None or target.edges.saturated(position[None])[0]:
        return
    if ledger.overflow is None and not target.density.overflows(position):
        raise ValueError(INFINITE_LIKELIHOOD)
    ledger.overflow = position.tolist()


def check_overflow(setting: Setting, target: Target) -> None:
    """Refuse a likelihood that overflowed, unless the posterior has long died out where that begins."""
    population, _, pace, ledger, _, _ = setting
    ledger.overflow = next(filter(None, pace.keeper.group.gather(ledger.overflow)), None)
    if ledger.overflow is None or pace.keeper.group.rank:
        return
    density = target.density
    inner, outer = population.positions[population.parts.target().argmax()], np.array(ledger.overflow)
    best = last = float(density.at(inner).target())
    for _ in range(_HALVINGS):
        parts = density.at(middle := (inner + outer) / 2)
        inner, outer = (inner, middle) if parts.likelihood == math.inf else (middle, outer)
        last = last if parts.likelihood == math.inf else float(parts.target())
    if last > best - _DIED_OUT:
        raise ValueError(INFINITE_LIKELIHOOD)


def check_edges(setting: Setting, edges: Edges) -> None:
    """Estimate the posterior's mass that is too near a bound for the likelihood to be computed.

    A power law at the bound makes the mass fall by one factor from each band of the coordinate to the next.
    """
    population, sequence, pace, ledger, _, _ = setting
    density, keeper = sequence.density, pace.keeper
    positions = population.positions[:: 1 + len(population.rows) // _EDGE_PROBES]
    outward = np.sign(positions) * (edges.transformed & (abs(positions) > FAR_OUT))
    far = np.nonzero(outward.any(axis=1))[0]
    if density.filtered or not keeper.group.count(len(far)):
        return
    counts = [float(len(positions))]
    for bands in (1, 2):
        moved = positions[far] + bands * _BAND * outward[far]
        moved = moved[edges.saturated(moved)] if len(far) else moved
        rows = evaluate_own(density, moved, keeper, until=keeper.now() + _EDGE_SHARE * keeper.total)[0]
        counts.append(len(moved) * np.mean(~density.parts(rows).alive) if len(rows) else 0.0)
    total, last, both = keeper.group.sum(np.array(counts))
    # Small counts can have any ratio, so the inner band is given two standard errors more.
    ratio = last / (max(both - last, 0) + 2 * math.sqrt(both) + 1)
    beyond = last / total * ratio / (1 - ratio) if ratio < 1 else math.inf
    ledger.beyond_edges = float(min(beyond, 1.0))


def check_filters(setting: Setting) -> None:
    """Compare each twisted filter's value with other filters', at particles of the posterior."""
    population, sequence, pace, ledger, rng, _ = setting
    density, keeper = cast(FilteredDensity, sequence.density), pace.keeper
    if (
        not density.filtered
        or keeper.now() > keeper.end
        or not (twisted := [term for term in density.terms if term.engine.twisted])
    ):
        return
    thetas = [density.theta(position) for position in rng.choice(population.positions, _FILTER_PROBES)]

    def within(share: float) -> Callable[[], bool]:
        until = min(keeper.now() + share * keeper.total / len(twisted), keeper.end)
        return lambda: keeper.now() < until and not keeper.stopping

    for term in twisted:
        trial = Trial(term.data, rng, within(_FILTER_SHARE), keeper.group.gather, within(_SUSPICION_SHARE))
        if gap := shortfall(term.engine, term.witnesses, [Probe(theta[term.theta]) for theta in thetas], trial):
            ledger.low_filters[term.name] = gap


def note_final_particles(setting: Setting) -> None:
    """Keep a few as witnesses of the model, and see whether they have left the floor on which all first draws lay."""
    population, sequence, _, ledger, _, _ = setting
    rows = population.pooled(population.parts.bare, _FLOOR_PROBES)
    if ledger.floor is not None and (sequence.density.parts(rows).likelihood > ledger.floor / 2).any():
        ledger.floor = None
    if not (sequence.density.noisy or ledger.impurity):
        ledger.witnesses = rows[:: 1 + len(rows) // _WITNESSES].tolist()
