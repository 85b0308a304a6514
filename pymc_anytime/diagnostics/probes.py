"""Measurements for the checks that need further evaluations, at draws of the posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pymc_anytime.core.weights import on_a_floor
from pymc_anytime.diagnostics.record import Probes
from pymc_anytime.fitted.mixture import coarsened
from pymc_anytime.kernels.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.model.density import Density
from pymc_anytime.model.structure.edges import FAR_OUT
from pymc_anytime.model.target import Target
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.sample import Sample
from pymc_anytime.statespace.filtered_density import FilteredDensity
from pymc_anytime.statespace.filters.witnesses import Probe, Trial, shortfall

# The share of a pass's time for evaluating draws again, and the most on each worker.
_REPEAT_SHARE, _MOST_REPEATS = 0.01, 32
# Two values of a function differ by no more than this many nats, plus the rounding of single precision.
_NATS, _ROUNDING = 0.01, 1e-5
# The share of a pass's time for checking its twisted filters, and the draws on each worker that serve. A filter that
# looks too low is checked for up to this share.
_FILTER_SHARE, _FILTER_PROBES, _SUSPICION_SHARE = 0.06, 16, 0.3
# Mass at a bound is counted in two bands of the coordinate, each this wide, in this share of a pass's time.
_BAND, _EDGE_SHARE = 5.0, 0.02
# The edge of an overflow is found by this many bisections. The density there must be this many nats below the draws'.
_HALVINGS, _DIED_OUT = 12, 20.0
# Fewer prior draws do not show a floor.
_SHOWING_A_FLOOR = 16
# An evaluation lay near the posterior if the fit has more density there than at this share of the draws.
_NEAR = 0.002


@dataclass(frozen=True)
class Prober:
    """Probes the posterior's ``density`` within the evaluator's allowance. All workers make the same calls."""

    target: Target
    density: Density
    evaluator: Evaluator
    rng: np.random.Generator
    timeouts: bool  # whether evaluation_timeout may cut an evaluation off

    def evaluated(self, sample: Sample, before: Probes) -> Probes:
        """Return what is known after the probes that take time. A fault that was found ``before`` stays found."""
        group = self.evaluator.group
        own = sample.rows[group.rank % len(sample.rows) :: group.size]
        if not self.density.noisy and (gap := self._impurity(own)) is not None:
            before = replace(before, impurity=max(gap, before.impurity or 0.0))
        if not self.density.filtered and (beyond := self._beyond_edges(own)) is not None:
            before = replace(before, beyond_edges=beyond)
        if self.density.filtered and (low := self._low_filters(own)) is not None:
            before = replace(before, low_filters=(before.low_filters or {}) | low)
        return before

    def counted(self, sample: Sample, before: Probes) -> Probes:
        """Return what is known after the probes that need no evaluations."""
        parts, tally, near = self.density.parts(sample.rows), self.evaluator.tally, before.near_timeouts
        if tally.timed_out and sample.fit:
            # A close fit has learnt the edge that the timeouts cut, so it would put them all outside.
            fit = coarsened(sample.fit)
            least = np.quantile(fit.log_density(parts.positions), _NEAR)
            near = int((fit.log_density(np.array(tally.timed_out)) >= least).sum())
        values = np.concatenate(self.evaluator.group.gather(tally.prior_likelihoods))
        flat = self.target.informed and len(values) >= _SHOWING_A_FLOOR and on_a_floor(values).all()
        floor = float(values.max()) if flat and parts.likelihood.max() < values.max() / 2 else None
        return replace(before, near_timeouts=near, floor=floor)

    def _until(self, share: float) -> float:
        allowance = self.evaluator.allowance
        return min(self.evaluator.now() + share * allowance.seconds, allowance.end)

    def _impurity(self, rows: np.ndarray) -> float | None:
        """Evaluate some draws again. Moves favour values that came out too high, so the highest is among them."""
        density, evaluator, group = self.density, self.evaluator, self.evaluator.group
        affordable = _REPEAT_SHARE * evaluator.allowance.seconds / max(evaluator.cost * group.size, INSTANT)
        chosen = np.roll(rows, -density.parts(rows).likelihood.argmax(), 0)[: int(min(1 + affordable, _MOST_REPEATS))]
        fresh = evaluator.evaluate(density, density.parts(chosen).positions, evaluator.allowance.end)[0]
        stored, again = density.parts(chosen[: len(fresh)]).target(), density.parts(fresh).target()
        differ = ~np.isclose(again, stored, _ROUNDING, _NATS) & ~((again == -math.inf) & self.timeouts)
        largest, made = group.max(min(abs(again - stored)[differ].max(initial=0), np.finfo(float).max), len(fresh))
        return float(largest) if made else None

    def _beyond_edges(self, rows: np.ndarray) -> float | None:
        """Estimate the posterior's mass that is too near a bound for the likelihood to be computed.

        A power law at the bound makes the mass fall by one factor from each band of the coordinate to the next.
        """
        density, edges, group = self.density, self.target.edges, self.evaluator.group
        positions = density.parts(rows).positions
        outward = np.sign(positions) * (edges.transformed & (abs(positions) > FAR_OUT))
        if not group.count(len(far := np.flatnonzero(outward.any(axis=1)))):
            return 0.0
        counts, skipped = [float(len(positions))], False
        for bands in (1, 2):
            moved = positions[far] + bands * _BAND * outward[far]
            moved = moved[edges.saturated(moved)] if len(far) else moved
            fresh = self.evaluator.evaluate(density, moved, self._until(_EDGE_SHARE))[0]
            counts.append(len(moved) * np.mean(~density.parts(fresh).alive) if len(fresh) else 0.0)
            skipped = skipped or len(moved) > len(fresh) == 0
        total, last, both, without_time = group.sum(np.array([*counts, skipped]))
        # Small counts can have any ratio, so the inner band is given two standard errors more.
        ratio = last / (max(both - last, 0) + 2 * math.sqrt(both) + 1)
        beyond = last / total * ratio / (1 - ratio) if ratio < 1 else math.inf
        return None if without_time == group.size else float(min(beyond, 1.0))

    def _low_filters(self, rows: np.ndarray) -> dict[str, float] | None:
        """Compare each twisted filter's value with other filters'."""
        density, evaluator = cast(FilteredDensity, self.density), self.evaluator
        if not (twisted := [term for term in density.terms if term.filter.steered]) or evaluator.left() <= 0:
            return None
        thetas = [density.theta(x) for x in self.rng.choice(density.parts(rows).positions, _FILTER_PROBES)]

        def within(share: float) -> Callable[[], bool]:
            until = self._until(share / len(twisted))
            return lambda: evaluator.now() < until and not evaluator.stopping

        gaps = {}
        for term in twisted:
            trial = Trial(term.data, self.rng, within(_FILTER_SHARE), evaluator.group.gather, within(_SUSPICION_SHARE))
            gaps[term.name] = shortfall(
                term.filter, term.witnesses, [Probe(each[term.theta]) for each in thetas], trial
            )
        return {name: gap for name, gap in gaps.items() if gap}

    def refuse_overflow(self, sample: Sample, position: list[float]) -> None:
        """Refuse a likelihood that overflowed at a position, unless the posterior has died out where that begins."""
        density, parts = self.target.density, self.density.parts(sample.rows)
        inner, outer = parts.positions[parts.target().argmax()], np.array(position)
        best = last = float(density.at(inner).target())
        for _ in range(_HALVINGS):
            parts = density.at(middle := (inner + outer) / 2)
            inner, outer = (inner, middle) if parts.likelihood == math.inf else (middle, outer)
            last = last if parts.likelihood == math.inf else float(parts.target())
        if last > best - _DIED_OUT:
            raise ValueError(INFINITE_LIKELIHOOD)
