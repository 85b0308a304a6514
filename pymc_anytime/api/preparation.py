"""Prepares what the chains begin with: their starts, a warm start, and the choice of filters."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pymc_anytime.api.request import Request
from pymc_anytime.api.resumption import Resumption
from pymc_anytime.api.warm_start import FEWEST_DRAWS, WARM_DRAWS, WarmStart
from pymc_anytime.chain.answer import Answer, Assignment
from pymc_anytime.chain.program import Program
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, current_clock
from pymc_anytime.fitted.fitting import fit_draws
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.particles import within_cells
from pymc_anytime.model.target import read_start
from pymc_anytime.passes.draws import evenly_spaced
from pymc_anytime.results.progress import Stopwatch
from pymc_anytime.statespace.pilot import PILOT_DRAWS, run_pilot

_log = logging.getLogger("pymc.anytime")

_PILOT_SHARE = 0.04  # of the time, for the trial of the filters; the right one repays that many times over
_PILOT_AT_MOST = 0.5  # of the time, after which a trial that is stuck in the user's code is abandoned
# An engine that is not the first choice seldom runs, so the fit to a warm start for it must take little of the budget.
_SPARE_FIT_DRAWS = 1000  # the most draws that are fitted; that takes some tens of milliseconds
_SPARE_FIT_DIMENSIONS = 250  # in more there is no such fit, as its covariance would be slow to fit and large to store


def affords_a_fit(program: Program) -> bool:
    """Return whether a warm start is fitted for the engines that use a reference."""
    return program.engines[0].uses_reference or program.density.dim <= _SPARE_FIT_DIMENSIONS


def _usable_positions(program: Program) -> np.ndarray | None:
    """Return the positions of the warm start that the prior allows, if they are enough."""
    positions = program.warm_positions
    if positions is None:
        return None
    # The workers need only the fit to them.
    program.warm_positions = None
    positions = positions[np.isfinite(positions).all(axis=1)]
    positions = positions[program.target.density.bases(positions) > -math.inf]
    if len(positions) >= FEWEST_DRAWS:
        discrete = program.density.discrete
        positions[:, :discrete] += within_cells((len(positions), discrete), np.random.default_rng(0))
        return positions
    if not program.target.has_prior:
        raise ValueError("The draws of warm_start are impossible under this model's prior, which has no draws either.")
    _log.warning("The draws of warm_start are impossible under this model's prior, so the run starts from that.")
    return None


def _require_use_for_initvals(request: Request, program: Program) -> None:
    """Refuse ``initvals`` if nothing would use them.

    An engine that draws from a reference has no starting point, so only the search for modes could use one.
    """
    if not any(request.problem.initvals) or not program.engines[0].uses_reference:
        return
    if program.density.noisy or program.density.discrete or not request.options.several_passes:
        raise ValueError(
            "initvals is where NUTS and the search for modes begin, and this run has neither: its likelihood is noisy, "
            "it has discrete variables, or it is the paper's algorithm. Give warm_start or start instead."
        )


class Beginnings:
    """Where the user has asked the chains to begin, as positions of the compiled model."""

    def __init__(self, request: Request, program: Program) -> None:
        _require_use_for_initvals(request, program)
        self._request = request
        self._program = program
        layout = program.target.layout
        self._starts = [None if start is None else read_start(start, layout) for start in request.problem.starts]
        self._warm_positions = _usable_positions(program)
        self.warm_start: WarmStart | None = None

    @property
    def known_positions(self) -> np.ndarray | None:
        """Positions at which to look at the model, if the user has given any."""
        return self._starts[0] if self._warm_positions is None else self._warm_positions

    def fit_warm_start(self) -> None:
        """Set ``warm_start``, if the user has given one, in each form that one of the engines takes."""
        replay = self._request.placement.replay
        positions = self._warm_positions
        if replay:
            recorded = replay.recording.warm_start
            self.warm_start = WarmStart.from_plain(recorded) if recorded else None
        elif positions is not None:
            wants_draws = not all(engine.uses_reference for engine in self._program.engines)
            draws = positions[evenly_spaced(len(positions), WARM_DRAWS)] if wants_draws else None
            self.warm_start = WarmStart(fit=self._fit(positions), draws=draws)

    def _fit(self, positions: np.ndarray) -> Mixture | None:
        """Return the mixture that follows the positions of a warm start, if an engine may have use for it."""
        engines = self._program.engines
        placement = self._request.placement
        if not (any(engine.uses_reference for engine in engines) and affords_a_fit(self._program)):
            return None
        if not engines[0].uses_reference and len(positions) > _SPARE_FIT_DRAWS:
            positions = positions[evenly_spaced(len(positions), _SPARE_FIT_DRAWS)]
        fit: Mixture = placement.from_leader(fit_draws(positions) if placement.leads else None)
        return fit

    def assignments(self, resumption: Resumption, answers: Mapping[int, Answer]) -> list[Assignment]:
        """Return what each chain that is not finished has to do."""
        replay = self._request.placement.replay
        warm_start = self.warm_start or WarmStart()
        to_do = []
        for chain, (seed, start) in enumerate(zip(self._request.problem.seeds, self._starts, strict=True)):
            given = Assignment(
                number=chain,
                seed=seed,
                start=None if start is None else np.random.default_rng(seed).permutation(start),
                warm=warm_start.fit,
                warm_draws=warm_start.draws,
                log=replay.logs[chain] if replay else None,
                answer=answers.get(chain, Answer()),
            )
            if assignment := resumption.assignment(given, self._program):
                to_do.append(assignment)
        return to_do


def choose_filters(request: Request, program: Program, to_do: list[Assignment], stopwatch: Stopwatch) -> list[int]:
    """Choose the filters once for all chains, within the budget."""
    density: Any = program.density
    chosen = [0] * len(program.filter_terms)
    if not (chosen and density.filtered):
        return chosen
    if request.placement.leads:
        budget = request.options.budget
        clock = current_clock()
        rng = np.random.default_rng(request.problem.seeds)
        positions = Reference(program.target, to_do[0].warm, 0.0, start=to_do[0].start).draw(PILOT_DRAWS, rng)
        seconds = budget.total if budget and budget.scope == "moves" else min(request.seconds, stopwatch.to_deadline)
        pilot = partial(run_pilot, density, positions, rng, _PILOT_SHARE * seconds)
        with suppress(Abandoned):
            latest = clock.glance() + _PILOT_AT_MOST * seconds
            chosen = abandonable(pilot, clock, latest) if density.interruptible else pilot()
    return list(request.placement.from_leader(chosen))
