"""The compiled kernels: the default one, which chooses among proposals, and PyMC's IMH and MH."""

import math
from typing import Any

import numpy as np

from pymc_anytime.compiled.normals import LANES, STATE_SIZE
from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.fitted.funnel import Funnel
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.kernels.kernel import Kernel, Stage
from pymc_anytime.kernels.metropolis import rotate_particles
from pymc_anytime.kernels.workspace import (
    ACCEPTED,
    EVALUATED,
    FUNNEL,
    HAMILTONIAN,
    INDEPENDENT,
    JUMPS,
    KINDS,
    PARTIAL,
    SECONDS,
    SIMD_WIDTH,
    SITE,
    TRIED,
    WALK,
    Workspace,
)
from pymc_anytime.model.density import Density

# Stand in for measured times in a run that must depend on its seed alone.
_NOMINAL_COSTS = np.array([1.0, 1.2, 2.5, 1.0, 1.1, 1.3])
# How often each kind is made before any is measured, with and without discrete variables.
_FIRST_SHARES = {False: [0.2, 0.4, 0.15, 0.1, 0.2, 0.2], True: [0.2, 0.4, 0.15, 0.5, 0.2, 0.2]}
# The first step sizes: of the walk over the root of the dimension, of a leap over its fourth root, of a partial draw.
_FIRST_WALK, _FIRST_LEAP, _FIRST_PARTIAL = 2.2, 1.2, 0.6
# A leap is unstable from 2 on, and a partial draw near 1 repeats the independent one.
_LONGEST_LEAP, _LONGEST_PARTIAL = 1.4, 0.7
_LEAP_ACCEPTANCE, _PARTIAL_ACCEPTANCE = 0.72, 0.33
# The log of a step size changes by its gain times the error in acceptance, as if this many more moves had shown none.
_GAINS, _DAMPING = {WALK: 2.5, HAMILTONIAN: 1.1, PARTIAL: 2.0}, 5
# Old stages keep at most this weight, and count for at most this many moves of a kind.
_MEMORY, _REMEMBERED = 0.8, 100
# The least shares of the time: of a kind that is measured, one that is not, the best local one, and the funnel's.
_MEASURED, _UNMEASURED, _LOCAL, _FUNNEL = 0.02, 0.1, 0.15, 0.2
# The least share of a kind that helps without jumping far, and the acceptance of a poor independent proposal.
_INDIRECT, _SELDOM = 0.25, 0.4
_PARTIAL_FROM = 5  # dimensions


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    """Stack one array for each fold, padding the first axis."""
    out = np.zeros((2, max(map(len, arrays)), *arrays[0].shape[1:]))
    for fold, array in enumerate(arrays):
        out[fold, : len(array)] = array
    return out


def _padded(array: np.ndarray) -> np.ndarray:
    out = np.zeros((*array.shape[:-1], -(-array.shape[-1] // SIMD_WIDTH) * SIMD_WIDTH))
    out[..., : array.shape[-1]] = array
    return out


def best_shares(rates: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the shares of time that minimise the coordinates' mean time to mix.

    ``rates[k, j]`` is the squared jump distance a second that kind k achieves in coordinate j.
    """
    rates = rates[:, rates.max(axis=0) > 0]
    shares = usable / usable.sum()
    if rates.size:
        rates = rates / rates.max()
        for _ in range(10):
            shares = shares * (rates @ np.maximum(shares @ rates, 1e-100) ** -2.0)
            shares /= shares.sum()
    return shares


class AdaptiveKernel(Kernel):
    """Shares the time among six proposals by the squared distance that each jumps in a second."""

    follows_funnels = True
    _jitter = 0.6
    _walk_target = 0.27

    def link(self, density: Density, example: np.ndarray) -> None:
        """Call the compiled loop once, with nothing to do."""
        fit = Mixture(np.ones(1), example[None], np.eye(density.dim)[None], 5.0)
        stage = Stage(density, 1.0, (fit, fit), (None, None), 1.0, Clock())
        self.reset(timed=False)
        self.start(np.zeros((2, density.width)), np.zeros(2, dtype=np.int8), stage, np.random.default_rng(0))
        self.rotate(np.array(new_rota(0.0)), 0.0, 0.0)
        del self._workspace

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        self._timed = timed
        self._history = np.empty((KINDS, 0))

    def _usable(self, stage: Stage) -> np.ndarray:
        density = stage.density
        continuous = density.dim - density.discrete
        # Hamiltonian moves do the work of partial draws better, and in few dimensions the walk does it.
        partial = continuous >= _PARTIAL_FROM and not density.differentiable
        return np.array([continuous > 0, True, density.differentiable, True, any(stage.funnels), partial], dtype=float)

    def _begin_tuning(self, stage: Stage) -> None:
        continuous = max(stage.density.dim - stage.density.discrete, 1)
        self._history = np.zeros((KINDS, JUMPS + stage.density.dim + 1))
        self._scales = np.ones(KINDS)
        self._scales[WALK], self._scales[PARTIAL] = _FIRST_WALK / math.sqrt(continuous), _FIRST_PARTIAL
        self._scales[HAMILTONIAN] = _FIRST_LEAP / continuous ** (1 / 4)

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: Stage, rng: np.random.Generator) -> "AdaptiveKernel":
        """Take charge of ``rows``."""
        if not self._history.size:
            self._begin_tuning(stage)
        self._stage = stage
        density, fits = stage.density, stage.fits
        probabilities = self._probabilities()
        square = np.zeros((density.dim, density.dim))
        funnels = [
            funnel or Funnel(density.dim - 1, square[0], square, square, square[0], 0.0) for funnel in stage.funnels
        ]
        metric = np.array([fit.pooled_root for fit in fits], order="C")
        spreads = np.linalg.norm(metric, axis=2)
        variances = np.append((spreads**2).mean(axis=0), stage.likelihood_sd**2)
        settings: dict[str, Any] = dict(
            rows=rows,
            folds=folds,
            address=density.address,
            handle=density.handle,
            beta=float(stage.beta),
            dim=density.dim,
            discrete=density.discrete,
            first_walked=density.discrete,
            thresholds=np.cumsum(probabilities) / np.cumsum(probabilities)[-1],
            scales=self._scales,
            jitter=self._jitter,
            metric=_padded(metric),
            metric_transposed=_padded(metric.transpose(0, 2, 1)),
            spreads=spreads,
            precisions=np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0),
            components=np.array([len(fit.weights) for fit in fits]),
            component_thresholds=_stack([np.cumsum(fit.weights) for fit in fits]),
            means=_stack([fit.means for fit in fits]),
            roots_transposed=_padded(_stack([fit.roots.transpose(0, 2, 1) for fit in fits])),
            inverse_roots_transposed=_padded(_stack([fit.inverse_roots.transpose(0, 2, 1) for fit in fits])),
            log_tops=np.array([fit.log_heights.max() for fit in fits]),
            handicaps=_stack(
                [np.exp(2 * (fit.log_heights.max() - fit.log_heights) / (fit.degrees + density.dim)) for fit in fits]
            ),
            degrees=np.array([fit.degrees for fit in fits]),
            funnel_drivers=np.array([funnel.driver for funnel in funnels]),
            funnel_centres=np.array([funnel.centre for funnel in funnels]),
            funnel_roots_transposed=_padded(np.array([funnel.root.T for funnel in funnels])),
            funnel_inverse_roots_transposed=_padded(np.array([funnel.inverse_root.T for funnel in funnels])),
            funnel_slopes=np.array([funnel.slopes for funnel in funnels]),
            funnel_spreads=np.array([funnel.spread for funnel in funnels]),
            known_proposal_density=np.full(len(rows), np.nan),
            known_gradient=np.full((len(rows) if probabilities[HAMILTONIAN] else 0, density.dim), np.nan),
            proposal=np.zeros(density.width),
            infinite_at=np.full(density.dim, np.nan),
            gradient=np.zeros(density.dim),
            no_gradient=np.empty(0),
            noise=np.zeros(density.dim),
            product=_padded(np.zeros(density.dim)),
            distances=np.zeros(self.most_components),
            shares=np.zeros(self.most_components),
            normals=(normals := np.zeros(LANES * (4 + density.dim // 8))),
            cursor=np.array([len(normals)]),
            stretches=np.zeros((4, LANES)),
            stretches_left=np.zeros(4, dtype=np.int64),
            spare_normals=np.zeros(3 * LANES),
            streams=rng.integers(2**32, size=STATE_SIZE, dtype=np.uint32),
            tally=np.zeros_like(self._history),
            timing=np.zeros(2),
            clock=stage.clock.state,
            abandon_at=math.inf,
            rng=rng,
        )
        self._workspace = Workspace(**settings | self._overrides(settings))
        return self

    def _overrides(self, settings: dict[str, Any]) -> dict[str, Any]:
        return {}

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Move the particles in place."""
        abandon_at = float(self._stage.density.abandon_at)
        rotate_particles(self._workspace[:-2], abandon_at, self._workspace.rng, rota, deadline, limit)

    def infinite_at(self) -> np.ndarray | None:
        """Return the last position proposed since ``start`` whose likelihood was +inf, if there was one."""
        position = self._workspace.infinite_at
        return None if np.isnan(position[0]) else position

    def acceptance(self) -> float:
        """Return the share of proposals accepted since ``start``."""
        tally = self._workspace.tally
        return float(tally[:, ACCEPTED].sum() / max(tally[:, TRIED].sum(), 1))

    def tune(self, log: ReplayLog) -> float:
        """Adjust the step sizes and the shares of the proposals."""
        # The tally counts the dropped move, which a replay does not make, so it is logged.
        tally = log.sum(self._workspace.tally).copy()
        del self._workspace
        if not self._timed:
            tally[:, SECONDS] = tally[:, EVALUATED] * _NOMINAL_COSTS
        for kind, target in (
            (WALK, self._walk_target),
            (HAMILTONIAN, _LEAP_ACCEPTANCE),
            (PARTIAL, _PARTIAL_ACCEPTANCE),
        ):
            error = (tally[kind, ACCEPTED] - target * tally[kind, TRIED]) / (tally[kind, TRIED] + _DAMPING)
            self._scales[kind] *= math.exp(_GAINS[kind] * error)
        self._scales[HAMILTONIAN] = min(self._scales[HAMILTONIAN], _LONGEST_LEAP)
        self._scales[PARTIAL] = min(self._scales[PARTIAL], _LONGEST_PARTIAL)
        # Old stages count only while the new ones have made few moves of a kind.
        self._history = tally + self._history * np.minimum(_MEMORY, _REMEMBERED / (self._history[:, [TRIED]] + 1))
        # A pause of the host can make a kind look so slow that it is never tried again.
        self._history[tally[:, TRIED] == 0, SECONDS] /= 2
        return float(tally[:, ACCEPTED].sum() / max(tally[:, TRIED].sum(), 1))

    def _probabilities(self) -> np.ndarray:
        """Return how often to make each kind of move, up to a factor."""
        history, stage = self._history, self._stage
        usable = self._usable(stage)
        measured = usable * (history[:, SECONDS] > 0)
        if not measured.any():
            return usable * _FIRST_SHARES[bool(stage.density.discrete)]
        seconds = np.where(measured, history[:, SECONDS], 1)
        rates = measured[:, None] * history[:, JUMPS:] / seconds[:, None]
        speeds = np.where(measured, history[:, TRIED] / seconds, 0)
        # Every kind goes on being measured. Local moves free the particles that an independent proposal
        # strands in the tails. Distance does not show the use of reaching another mode, or a funnel's neck.
        floors = np.where(measured, _MEASURED, _UNMEASURED)
        floors[max((WALK, HAMILTONIAN, SITE), key=lambda kind: rates[kind].sum())] = _LOCAL
        floors[FUNNEL] = _FUNNEL
        # Nor does it show that independent draws which seldom succeed leave the tails too thin.
        if history[INDEPENDENT, ACCEPTED] < _SELDOM * history[INDEPENDENT, TRIED]:
            floors[PARTIAL] = _INDIRECT
        if any(len(fit.weights) > 1 for fit in stage.fits):
            floors[INDEPENDENT] = _INDIRECT
        return np.maximum(best_shares(rates, measured), floors) * usable * np.where(measured, speeds, speeds.max() / 2)


def _compile_moves() -> None:
    blank = Density()
    blank.dim = 1
    AdaptiveKernel().link(blank, np.zeros(1))


MOVES = Loop("the sampler's moves", rotate_particles, _compile_moves)


class IndependentKernel(AdaptiveKernel):
    """The algorithm of ``pm.smc.IMH``: proposals from one normal distribution fitted to the population."""

    most_components = 1
    follows_funnels = False

    def _usable(self, stage: Stage) -> np.ndarray:
        return np.eye(KINDS)[INDEPENDENT]

    def _overrides(self, settings: dict[str, Any]) -> dict[str, Any]:
        # The fit is a Student-t; the normal takes its covariance.
        widths = np.sqrt(settings["degrees"] / (settings["degrees"] - 2))[:, None, None, None]
        return {
            "degrees": np.full(2, np.inf),
            "roots_transposed": settings["roots_transposed"] * widths,
            "inverse_roots_transposed": settings["inverse_roots_transposed"] / widths,
        }


class WalkKernel(AdaptiveKernel):
    """The algorithm of ``pm.smc.MH``: a normal random walk with the population's covariance, scaled."""

    most_components = 1
    follows_funnels = False
    _jitter = 0.0
    _walk_target = 0.234

    def _usable(self, stage: Stage) -> np.ndarray:
        return np.eye(KINDS)[WALK]

    def _overrides(self, settings: dict[str, Any]) -> dict[str, Any]:
        return {"first_walked": 0}
