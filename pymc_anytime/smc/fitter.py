"""Fits each stage's proposals, with as much effort and as many evaluations as the pace can spare."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_anytime.moves.fitting import FoldFits
from pymc_anytime.moves.kernel import Kernel, Stage
from pymc_anytime.moves.quadratic import Probe, terms_in
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.pacing.timed import INSTANT
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.probing import evaluate_own
from pymc_anytime.smc.scouts import Found
from pymc_anytime.smc.targets.tempering import Tempering

# In fewer dimensions the particles alone give a good fit.
_FEWEST_PROBED = 5
# A fit serves two stages once all fits have taken this share of the time so far, and this share of the whole.
_MOST_SHARE, _NEGLIGIBLE_SHARE = 0.25, 0.03
# The last stage does without its careful fit if a fit takes this share of the time that is left.
_LAST_FIT_SHARE = 0.15
# A fit looks at one point for so many seconds of budget, and as many for each dimension beyond a few. That makes the
# fits a few per cent of the time, and a careful one takes this many times the points.
_BUDGET_A_POINT, _FEW_DIMENSIONS, _CAREFUL = 2e-4, 5, 3
# The regression on values takes so many seconds for each term and squared dimension. It is made if that is within
# this share of the budget and so many seconds, or so many without a budget.
_REGRESSION_TIME, _REGRESSION_SHARE, _LONGEST_TIMED, _LONGEST_UNTIMED = 2e-9, 0.015, 10.0, 0.5
# Its draws may take this share of each stage's evaluations, and this share of all once. So many stages may be past.
_USUAL_DRAWS, _FIRST_DRAWS, _PAST_STAGES = 0.12, 0.1, 10
# The share of the time left that one fit may spend on values, or on gradients.
_VALUES_SHARE, _GRADIENTS_SHARE = 0.15, 0.05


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

    @property
    def fresh(self) -> bool:
        """Whether there was time to fit the current stage."""
        return self._last is not None or not self._pace.timed

    def refit_with(self, modes: Sequence[Found]) -> Stage:
        """Refit to a population that these modes have joined."""
        for mode in modes:
            self._fits.adopt(*mode)
        self._last = None
        return self.fit(explore=False)

    def _can_wait(self, now: float, explore: bool) -> bool:
        if self._sequence.finished:
            return explore and self._latest_seconds > _LAST_FIT_SHARE * self._pace.left(now)
        return self._seconds > max(_MOST_SHARE * now, _NEGLIGIBLE_SHARE * self._keeper.total)

    def _refit(self, explore: bool) -> Stage:
        population, density = self._population, self._sequence.density
        effort = min(self._keeper.total / _BUDGET_A_POINT / (_FEW_DIMENSIONS + population.dim), population.size)
        effort *= _CAREFUL if explore else 1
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
        arithmetic = _REGRESSION_TIME * terms_in(density.dim) * density.dim**2 / self._population.group.size
        longest = min(_REGRESSION_SHARE * self._keeper.total, _LONGEST_TIMED if pace.timed else _LONGEST_UNTIMED)
        if density.dim < _FEWEST_PROBED or arithmetic > longest:
            return None
        stages = _PAST_STAGES + len(self._sequence.outlook().costs)
        if pace.timed:
            evaluations = self._keeper.total / max(pace.move_cost, INSTANT)
        else:
            evaluations = stages * self._population.size * (pace.options.moves or 0)
        return Probe(
            lambda points: self._evaluate(points)[0],
            self._sequence.beta,
            usual=_USUAL_DRAWS * evaluations / stages,
            once=_FIRST_DRAWS * evaluations,
            rng=self._rng,
        )

    def _evaluate(self, points: np.ndarray, beta: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the points that the time reaches, and with ``beta`` the gradients, or NaN, of all."""
        now = self._keeper.now()
        until = now + (_VALUES_SHARE if beta is None else _GRADIENTS_SHARE) * self._pace.left(now)
        return evaluate_own(self._sequence.density, points, self._keeper, beta, until)

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points, self._sequence.beta)[1]
