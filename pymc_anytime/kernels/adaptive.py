"""The compiled kernels: the default one, which chooses among proposals, and PyMC's IMH and MH.

All three run the loop of ``metropolis``. Between spells, they steer each proposal's scale toward a good acceptance
rate, and share out the time anew.
"""

import math

import numpy as np

from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.kernels.kernel import WALK_SCALE, Kernel, StageTarget
from pymc_anytime.kernels.metropolis import rotate_particles
from pymc_anytime.kernels.move_shares import move_frequencies, pooled_tally, with_nominal_seconds
from pymc_anytime.kernels.packing import new_tally, new_workspace
from pymc_anytime.kernels.workspace import (
    ACCEPTED,
    FUNNEL,
    HAMILTONIAN,
    INDEPENDENT,
    KINDS,
    PARTIAL,
    SITE,
    TRIED,
    WALK,
    MoveWorkspace,
)
from pymc_anytime.model.density import Density

_FIRST_LEAP = 1.2  # standard deviations over the fourth root of the dimension, which is how the best leap scales
_LONGEST_LEAP = 1.4  # standard deviations; leaps vary about this scale, and are unstable from 2 on
_LEAP_ACCEPTANCE = 0.72  # of Hamiltonian paths; a little above the 0.65 that is best on a normal in many dimensions

_FIRST_PARTIAL = 0.6  # of a whole draw; long, since an early target is close to its fit
_LONGEST_PARTIAL = 0.7  # of a whole draw; a partial draw near 1 would only repeat the independent one
_PARTIAL_ACCEPTANCE = 0.33  # of partial draws; a higher rate would need steps that go less far
_PARTIAL_FROM = 5  # continuous dimensions; in fewer, the walk does the work of partial draws

# The change in the log of a scale for each unit of error in its acceptance rate. A leap's rate falls most steeply with
# its scale, so its gain is least.
_GAINS = {WALK: 2.5, HAMILTONIAN: 1.1, PARTIAL: 2.0}
_DAMPING = 5  # imagined moves that show no error, so that a few real ones change a scale only a little


def _acceptance_rate(tally: np.ndarray) -> float:
    return float(tally[:, ACCEPTED].sum() / max(tally[:, TRIED].sum(), 1))


def _first_scales(density: Density) -> np.ndarray:
    """Return the scale of each kind of move before any tuning."""
    continuous = max(density.dim - density.discrete, 1)
    scales = np.ones(KINDS)
    scales[WALK] = WALK_SCALE / math.sqrt(continuous)
    scales[HAMILTONIAN] = _FIRST_LEAP / continuous ** (1 / 4)
    scales[PARTIAL] = _FIRST_PARTIAL
    return scales


class AdaptiveKernel(Kernel):
    """Shares the time among six proposals by the squared distance that each jumps in a second."""

    follows_funnels = True
    _jitter = 0.6  # of the walk's scale, to either side, so that some steps suit narrow parts and some suit wide ones
    _walk_target = 0.27  # its acceptance rate; the best is 0.234 in many dimensions, and higher in few

    def link(self, density: Density, example: np.ndarray) -> None:
        """Call the compiled loop once, with nothing to do."""
        fit = Mixture.single(example, np.eye(density.dim), degrees=5.0)
        stage = StageTarget(density, beta=1.0, fits=(fit, fit), funnels=(None, None), likelihood_sd=1.0, clock=Clock())
        self.reset(timed=False)
        self.start(np.zeros((2, density.width)), np.zeros(2, dtype=np.int8), stage, np.random.default_rng(0))
        self.rotate(np.array(new_rota(0.0)), 0.0, 0.0)
        del self._workspace

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        self._timed = timed
        self._past_tally = np.empty(0)  # empty until the pass's first spell

    def start(
        self, rows: np.ndarray, folds: np.ndarray, stage: StageTarget, rng: np.random.Generator
    ) -> "AdaptiveKernel":
        """Begin a spell."""
        if not self._past_tally.size:
            self._past_tally = new_tally(stage.density.dim)
            self._scales = _first_scales(stage.density)
        self._stage = stage
        frequencies = self._frequencies(stage)
        work = new_workspace(rows, folds, stage, rng, frequencies=frequencies, scales=self._scales, jitter=self._jitter)
        self._workspace = self._adjusted(work)
        return self

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Move the particles in turn."""
        abandon_at = float(self._stage.density.abandon_at)
        rotate_particles(self._workspace[:-2], abandon_at, self._workspace.rng, rota, deadline, limit)

    def infinite_at(self) -> np.ndarray | None:
        """Return the last position proposed in this spell whose likelihood was +inf, if there was one."""
        position = self._workspace.infinite_at
        return None if np.isnan(position[0]) else position

    def acceptance(self) -> float:
        """Return the share of this worker's proposals in this spell that were accepted."""
        return _acceptance_rate(self._workspace.tally)

    def tune(self, log: ReplayLog) -> float:
        """Adjust the scales and the shares of the proposals, and return the acceptance rate of all workers."""
        # The tally counts the dropped move, which a replay does not make, so it is logged.
        tally = log.sum(self._workspace.tally)
        del self._workspace
        if not self._timed:
            tally = with_nominal_seconds(tally)
        self._tune_scales(tally)
        self._past_tally = pooled_tally(self._past_tally, tally)
        return _acceptance_rate(tally)

    def _tune_scales(self, tally: np.ndarray) -> None:
        targets = {WALK: self._walk_target, HAMILTONIAN: _LEAP_ACCEPTANCE, PARTIAL: _PARTIAL_ACCEPTANCE}
        for kind, target in targets.items():
            error = (tally[kind, ACCEPTED] - target * tally[kind, TRIED]) / (tally[kind, TRIED] + _DAMPING)
            self._scales[kind] *= math.exp(_GAINS[kind] * error)
        self._scales[HAMILTONIAN] = min(self._scales[HAMILTONIAN], _LONGEST_LEAP)
        self._scales[PARTIAL] = min(self._scales[PARTIAL], _LONGEST_PARTIAL)

    def _frequencies(self, stage: StageTarget) -> np.ndarray:
        return move_frequencies(self._past_tally, self._kinds(stage), stage)

    def _kinds(self, stage: StageTarget) -> list[int]:
        """Return the kinds of move that suit a stage."""
        density = stage.density
        continuous = density.dim - density.discrete
        kinds = [INDEPENDENT, SITE]
        if continuous > 0:
            kinds.append(WALK)
        if any(stage.funnels):
            kinds.append(FUNNEL)
        # Hamiltonian moves do the work of partial draws better.
        if density.differentiable:
            kinds.append(HAMILTONIAN)
        elif continuous >= _PARTIAL_FROM:
            kinds.append(PARTIAL)
        return kinds

    def _adjusted(self, work: MoveWorkspace) -> MoveWorkspace:
        """Return the workspace, with any changes that a subclass's algorithm needs."""
        return work


def _compile_moves() -> None:
    blank = Density()
    blank.dim = 1
    AdaptiveKernel().link(blank, np.zeros(1))


MOVES = Loop("the sampler's moves", rotate_particles, _compile_moves)


class IndependentKernel(AdaptiveKernel):
    """The algorithm of ``pm.smc.IMH``: proposals from one normal distribution fitted to the population."""

    most_components = 1
    follows_funnels = False

    def _kinds(self, stage: StageTarget) -> list[int]:
        return [INDEPENDENT]

    def _adjusted(self, work: MoveWorkspace) -> MoveWorkspace:
        """Replace each fold's Student-t by the normal that has its covariance."""
        widths = np.sqrt(work.degrees / (work.degrees - 2))[:, None, None, None]
        return work._replace(
            degrees=np.full(len(work.degrees), np.inf),
            roots_transposed=work.roots_transposed * widths,
            inverse_roots_transposed=work.inverse_roots_transposed / widths,
        )


class WalkKernel(AdaptiveKernel):
    """The algorithm of ``pm.smc.MH``: a normal random walk with the population's covariance, scaled."""

    most_components = 1
    follows_funnels = False
    _jitter = 0.0  # PyMC's steps all have one scale
    _walk_target = 0.234  # PyMC's acceptance rate

    def _kinds(self, stage: StageTarget) -> list[int]:
        return [WALK]

    def _adjusted(self, work: MoveWorkspace) -> MoveWorkspace:
        """Let the walk move the discrete coordinates too, since no other move does."""
        return work._replace(first_walked=0)
