"""The search for modes: multistart optimisation, and a Laplace approximation of each optimum.

Tempering loses a mode that is narrow or that gains its weight late, and what is left agrees with itself. So points
that the sampler has seen on its way start local optimisations, and once those are used up, fresh draws of the prior do.
The search is made of short steps, and can be left and taken up again between any two: its longer tasks are generators,
which yield wherever they may pause.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.fitted.laplace import laplace
from pymc_anytime.fitted.mixture import Mixture, merge
from pymc_anytime.fitted.mode_copies import SymmetrySearch, across_walls
from pymc_anytime.fitted.optimiser import Optimiser, Surface
from pymc_anytime.fitted.reference import Prior
from pymc_anytime.fitted.regions import NEGLIGIBLE, Region, covering, log_density_of, log_total_mass, most_explained
from pymc_anytime.fitted.starts import Start, StartQueue, Trail

_PRIOR_BATCHES = 12  # of draws of the prior, after which the search is finished; more would find rarer modes
_DRAWS_A_DIMENSION = 25  # a batch has this many times (dimension + 1) draws; only isolated ones are optimised
_MOST_STEPS = 40  # of an optimisation, after which its point is taken as it is; a curved ridge could take far more
_STEPS_A_DIMENSION = 6  # more for each dimension, since BFGS learns about one direction a step
_ACROSS_A_WALL_RANK = -3  # in the queue, before all chosen starts; such a start is very likely to lead to a mode
_OVERSTATED = 2 * NEGLIGIBLE  # nats below what the known regions predict; a point so low is not one of theirs

_SAME_OPTIMUM = 1.0  # squared standard deviations, within which two optimisations have ended at the same point
_VOLUME_ERROR = 0.5  # nats for each dimension by which the optimiser's rough covariance may understate a mode's mass
_LEAST_DEGREES = 6.0  # of freedom of a mode's fit; the tails are heavy, since only the top has been measured
_DEGREES_A_DIMENSION = 2.0  # if that gives more; in many dimensions heavy tails would put most draws beside the mode
_WEIGHING_DRAWS = 8  # of a mode's fit, and one for each dimension, that estimate its mass; each is an evaluation
_UNCUT_SHARE = 0.75  # their weights are capped at this quantile, so that one lucky draw does not inflate the mass
_LEAST_MARGIN = 1  # nats above a negligible mass, at least, for a mode that is kept; it must not be dropped at once


class ModeSearch:
    """One worker's part of a search on a ``surface``. The ``walls`` are the bounds of uniform coordinates.

    The ``place`` is this worker's number, and the number of workers.
    """

    def __init__(
        self,
        surface: Surface,
        differentiable: bool,
        walls: np.ndarray,
        prior: Prior | None,
        place: tuple[int, int] = (0, 1),
    ) -> None:
        worker, workers = place
        self._surface = surface
        self._differentiable = differentiable
        self._walls = walls
        self._dim = walls.shape[1]
        self._prior = prior
        self._queue = StartQueue(prior, worker, workers)
        self._batches_left = _PRIOR_BATCHES if prior else 0
        # All workers know the same regions, so one of them finds all images.
        self._symmetries = SymmetrySearch(self._log_likelihood, prior, walls) if prior and worker == 0 else None
        self._task: Iterator[None] | None = None  # the one that is under way

        self._known: list[Region] = []  # the regions that the caller has
        self._found: list[Region] = []  # the modes that the caller has yet to take
        self._images: list[Region] = []  # the images that the caller has yet to take
        self._laplace_fits: list[Mixture] = []  # of all modes found so far
        self._optima: list[tuple[np.ndarray, np.ndarray]] = []  # the position and precision of each, even without mass
        self.finished = 0  # optimisations that have ended
        self.at_once = 1  # optimisations that are made side by side; the caller may change it

    @property
    def symmetric(self) -> bool:
        """Whether each mode is known to have copies."""
        return self._symmetries is not None and self._symmetries.symmetric

    @property
    def idle(self) -> bool:
        """Whether the search has nothing more to do."""
        return self._task is None and not (self._queue or self._batches_left or self._awaiting_copies())

    @property
    def has_modes(self) -> bool:
        """Whether any modes have been found since they were last taken, and their images too."""
        return bool(self._found) and not self._awaiting_copies()

    def offer(self, trail: Trail, known: Sequence[Region]) -> None:
        """Take this worker's starts among some sets of points, for a posterior with these ``known`` regions."""
        self._known = list(known)
        self._queue.offer(trail, self._shapes_of_modes())

    def start_at(self, position: np.ndarray) -> None:
        """Make the next optimisation from a position that the user has given."""
        start = Start(-math.inf, position, np.ones(len(position)), math.inf)
        if self._queue.owns(start):
            self._queue.put_first([start])

    def step(self, rng: np.random.Generator) -> bool:
        """Make one step, and return whether there is more to do."""
        if self._symmetries and (regions := self._awaiting_copies()):
            self._images += self._symmetries.images(regions[0], self._regions, rng)
            self._start_across_walls(regions[0])
            return not self.idle
        task = self._task or self._next_task(rng)
        # An evaluation may be abandoned by an exception. The task is then lost, with its optimisations.
        self._task = None
        with suppress(StopIteration):
            next(task)
            self._task = task
        return not self.idle

    def take_modes(self) -> tuple[list[Region], list[Region]]:
        """Return the modes that have been found since the last call, and the images of all known regions."""
        found = self._found
        images = self._images
        self._found = []
        self._images = []
        return found, images

    def abandon(self) -> None:
        """Give up all that is left to do, as a start has led where the density is too slow."""
        self._queue.clear()
        self._task = None
        self._batches_left = 0
        self._symmetries = None

    @property
    def _regions(self) -> list[Region]:
        return self._known + self._found + self._images

    def _negligible_log_mass(self) -> float:
        """Return the log mass below which a mode does not matter beside the heaviest region."""
        return max((region.log_mass for region in self._regions), default=-math.inf) - NEGLIGIBLE

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        return self._surface(points, False)[0]

    def _log_likelihood(self, points: np.ndarray) -> np.ndarray:
        assert self._prior is not None
        return np.asarray(self._log_density(points) - self._prior.log_prior(points))

    def _shapes_of_modes(self) -> list[Mixture]:
        """Return one component for each known mode, by which to judge how surprising a point is."""
        # The curvature at a mode predicts the density at far points better than a fit to a sample does.
        others = [region.fit for region in self._known if not self._holds_a_found_mode(region.fit)]
        return self._laplace_fits + [merge(fit) for fit in others]

    def _holds_a_found_mode(self, fit: Mixture) -> bool:
        if not self._laplace_fits:
            return False
        tops = np.vstack([mode.means for mode in self._laplace_fits])
        return bool(fit.accounts_for(tops, np.full(len(tops), -math.inf)).any())

    def _are_known(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return which points belong to known regions, given their log densities. Those may be -inf if unknown."""
        regions = self._regions
        if not regions:
            return np.zeros(len(positions), dtype=bool)
        # A fit to a pass that was still tempering may have a wide component that far overstates the density.
        overstated = np.isfinite(values) & (values < log_density_of(regions, positions) - _OVERSTATED)
        explained = covering(regions).accounts_for(positions, values - log_total_mass(regions))
        return np.asarray(explained & ~overstated)

    def _awaiting_copies(self) -> list[Region]:
        """Return the regions that matter and whose copies have yet to be looked for."""
        if self._symmetries is None:
            return []
        negligible = self._negligible_log_mass()
        return self._symmetries.pending([region for region in self._regions if region.log_mass > negligible])

    def _start_across_walls(self, region: Region) -> None:
        """If a region touches a bound, queue a start at the opposite bound, provided the density is high there."""
        points = across_walls(region.fit, self._walls)
        points = points[~self._are_known(points, np.full(len(points), -math.inf))]
        if not len(points):
            return
        top = log_density_of([region], region.fit.means).max()
        high = self._log_density(points) > top - NEGLIGIBLE
        scale = np.linalg.norm(region.fit.pooled_root, axis=1)
        self._queue.put_first([Start(_ACROSS_A_WALL_RANK, point, scale, math.inf) for point in points[high]])

    def _next_task(self, rng: np.random.Generator) -> Iterator[None]:
        """Optimise from the next starts outside the known regions, or look for more starts if none is left."""
        if self._queue:
            starts = self._queue.take(self.at_once)
            positions = np.array([start.position for start in starts])
            scales = np.array([start.scale for start in starts])
            outside = ~self._are_known(positions, np.array([start.value for start in starts]))
            if outside.any():
                yield from self._optimise(positions[outside], scales[outside], rng)
        elif self._prior and self._batches_left:
            yield from self._explore(self._prior, rng)

    def _explore(self, prior: Prior, rng: np.random.Generator) -> Iterator[None]:
        """Look for starts among a batch of fresh draws of the prior."""
        self._batches_left -= 1
        points = prior.draw_prior(_DRAWS_A_DIMENSION * (self._dim + 1), rng)
        parts = []
        # A part has as many points as the gradients of one step of the optimiser take by finite differences.
        for part in np.array_split(points, math.ceil(_DRAWS_A_DIMENSION / self.at_once)):
            parts.append(self._log_likelihood(part))
            yield
        log_likelihoods = np.concatenate(parts)
        finite = np.isfinite(log_likelihoods)
        self.offer([(points[finite], log_likelihoods[finite])], self._known)

    def _optimise(self, positions: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> Iterator[None]:
        """Climb from some positions side by side, and consider each end point as a mode."""
        optimiser = Optimiser(positions, scales, self._surface, self._differentiable)
        under_way = np.ones(len(positions), dtype=bool)
        most_steps = _MOST_STEPS + _STEPS_A_DIMENSION * self._dim
        for steps in range(most_steps + 1):
            yield
            # A run that has entered a known region would only find its mode again.
            known = self._are_known(optimiser.positions, optimiser.values)
            optimiser.active[known] = False
            if steps == most_steps:
                optimiser.active[:] = False
            ended = np.flatnonzero(under_way & ~optimiser.active)
            under_way = optimiser.active.copy()

            # The highest come first, since their modes may account for the others.
            for run in ended[np.argsort(-optimiser.values[ended], kind="stable")]:
                position = optimiser.positions[run]
                value = optimiser.values[run]
                if math.isfinite(value) and not (known[run] or self._are_known(position[None], np.array([value]))[0]):
                    self._consider(position, value, optimiser.covariances[run], rng)
                    yield
                self.finished += 1
            if not under_way.any():
                return
            optimiser.step()

    def _consider(self, position: np.ndarray, value: float, covariance: np.ndarray, rng: np.random.Generator) -> None:
        """Keep an optimum as a mode, unless it has been seen before or its mass is negligible."""
        for earlier, precision in self._optima:
            if (position - earlier) @ precision @ (position - earlier) < _SAME_OPTIMUM:
                return
        self._optima.append((position, np.linalg.pinv(covariance, hermitian=True)))

        # This first look costs no evaluations.
        log_volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
        if not value + log_volume + _VOLUME_ERROR * self._dim > self._negligible_log_mass():
            return
        normal = laplace(position, value, covariance, self._surface, self._differentiable)
        if normal is None:
            return
        mean, root = normal
        fit = Mixture.single(mean, root, max(_LEAST_DEGREES, _DEGREES_A_DIMENSION * self._dim))
        log_mass = self._new_log_mass(fit, rng)
        if log_mass is not None:
            self._found.append(Region(fit, log_mass))
            self._laplace_fits.append(fit)
            self.offer((), self._known)

    def _new_log_mass(self, fit: Mixture, rng: np.random.Generator) -> float | None:
        """Estimate by importance sampling the log mass that a mode adds to the regions. None means a negligible one."""
        points = fit.draw(_WEIGHING_DRAWS + self._dim, rng)
        values = self._log_density(points)
        log_weights = np.nan_to_num(values - fit.log_density(points), nan=-math.inf, neginf=-math.inf)
        new_log_weights = np.where(values < most_explained(self._regions, points), -math.inf, log_weights)
        negligible = self._negligible_log_mass()
        if not logsumexp(new_log_weights) - math.log(len(points)) > negligible:
            return None
        ordered = np.sort(log_weights[np.isfinite(log_weights)])
        highest = ordered[int(_UNCUT_SHARE * len(ordered))]
        log_mass = float(logsumexp(np.minimum(new_log_weights, highest))) - math.log(len(points))
        return max(log_mass, negligible + _LEAST_MARGIN)
