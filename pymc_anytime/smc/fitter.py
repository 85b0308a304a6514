"""Fits each stage's proposals, with as much effort and as many evaluations as the pace can spare."""

from dataclasses import replace

import numpy as np

from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.fitting import FoldFits
from pymc_anytime.moves.kernel import Kernel, Stage
from pymc_anytime.moves.quadratic import Probe, terms_in
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.targets.tempering import Tempering

# In fewer dimensions the particles alone give a good fit.
_FEWEST_PROBED = 5
_MOST_SHARE = 0.25


class Fitter:
    """Turns a weighted population into the ``Stage`` in which its kernel moves."""

    def __init__(
        self, population: Population, sequence: Tempering, kernel: Kernel, pace: Pace, rng: np.random.Generator
    ) -> None:
        self._population, self._sequence, self._kernel = population, sequence, kernel
        self._pace, self._keeper, self._rng = pace, pace.keeper, rng
        self._fits = FoldFits(population.group, kernel.most_components)
        self._last: Stage | None = None
        self._seconds = self._latest_seconds = 0.0

    def fit(self, explore: bool) -> Stage:
        """Refit to the current target. With ``explore``, take more care, and look for more components.

        Where fits take much of a short budget, each serves two stages.
        """
        if not self._pace.timed:
            return self._refit(explore)
        began, last = self._keeper.now(), self._last
        if last and self._can_wait(began, explore):
            self._last = None
            return replace(last, beta=self._sequence.beta, likelihood_sd=self._population.likelihood_sd())
        self._last = stage = self._refit(explore)
        self._latest_seconds = self._keeper.now() - began
        self._seconds += self._latest_seconds
        return stage

    def _can_wait(self, now: float, explore: bool) -> bool:
        if self._sequence.finished:
            return explore and self._latest_seconds > 0.15 * self._pace.left(now)
        return self._seconds > max(_MOST_SHARE * now, 0.03 * self._keeper.total)

    def _refit(self, explore: bool) -> Stage:
        population, density = self._population, self._sequence.density
        # The fits may take a few per cent of the time: a point costs them about a microsecond a dimension.
        effort = min(self._keeper.total / 2e-4 / (5 + population.dim), population.size) * (3 if explore else 1)
        population.balance_folds()
        gradients = self._gradients if density.differentiable and not density.discrete else None
        fits = self._fits.update(
            population.positions, population.weights, population.folds, effort, explore, gradients, self._probe()
        )
        funnels = self._fits.funnels(density.discrete) if self._kernel.follows_funnels else (None, None)
        return Stage(density, self._sequence.beta, fits, funnels, population.likelihood_sd(), self._keeper.clock)

    def _probe(self) -> Probe | None:
        """Return access to the target for a fit to its values, where that is possible and affordable."""
        density, pace = self._sequence.density, self._pace
        if not self._kernel.probes_target or density.differentiable or density.discrete or density.noisy:
            return None
        # The regression takes about this many seconds at each stage.
        arithmetic = 2e-9 * terms_in(density.dim) * density.dim**2 / self._population.group.size
        longest = min(0.015 * self._keeper.total, 10 if pace.timed else 0.5)
        if density.dim < _FEWEST_PROBED or arithmetic > longest:
            return None
        stages = 10 + len(self._sequence.outlook().costs)
        if pace.timed:
            evaluations = self._keeper.total / max(pace.move_cost, 1e-9)
        else:
            evaluations = stages * self._population.size * (pace.options.moves or 0)
        return Probe(
            lambda points: self._evaluate(points)[0],
            self._sequence.beta,
            usual=0.12 * evaluations / stages,
            once=0.1 * evaluations,
            rng=self._rng,
        )

    def _evaluate(self, points: np.ndarray, beta: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the points that the time reaches, and with ``beta`` the gradients, or NaN, of all."""
        evaluation = Evaluation(self._sequence.density, points, self._keeper.clock, beta)
        now = self._keeper.now()
        until = now + (0.15 if beta is None else 0.05) * self._pace.left(now)
        moves = self._keeper.run(evaluation, max(len(points), 1), 0, until, len(points)).moves
        done = int(moves[self._population.group.rank])
        evaluation.gradients[done:] = np.nan
        return evaluation.rows[:done], evaluation.gradients

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points, self._sequence.beta)[1]
