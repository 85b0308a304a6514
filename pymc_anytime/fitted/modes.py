"""The search for modes: multistart optimisation, and a Laplace approximation of each optimum.

Tempering loses a mode that is narrow or that gains its weight late, and what is left agrees with itself. So points
that the sampler has seen on its way start local optimisations. The search is made of short steps, and can be left
and taken up again between any two.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.fitted.laplace import laplace
from pymc_anytime.fitted.mixture import CLAIM, Mixture, merge
from pymc_anytime.fitted.optimiser import Optimiser, Surface
from pymc_anytime.fitted.reference import NEGLIGIBLE, Prior, Region, covering, log_density_of
from pymc_anytime.fitted.symmetry import Mirror, across_walls

# Sets of points, each with their log-likelihoods.
Trail = Sequence[tuple[np.ndarray, np.ndarray]]

# Once no start is left, it makes a batch of draws of the prior, with this many for each dimension and one more.
# After this many batches it is finished.
_BATCH, _BATCHES = 25, 12
# Of each set of points, about this many are looked at, and this many of each kind become starts.
_WATCHED, _KEPT = 300, 12
# This many sets are kept, since their points may become surprising once more modes are known.
_MOST_SETS = 20
# An optimisation is given up after this many steps, and this many more for each dimension.
_STEPS, _STEPS_A_DIMENSION = 40, 6
# A mode's proposal has at least this many degrees of freedom. This many draws weigh it, and one a dimension.
_DEGREES, _DRAWS = 6.0, 8
# Its weights are cut off at this quantile, so that its mass is what the fit surely accounts for.
_UNCUT = 0.75
# This many points for each dimension count as the most surprising.
_SURPRISING = 3
# A point that lies this many nats below what the known regions have there is not one of theirs.
_OVERSTATED = 2 * NEGLIGIBLE


@dataclass(frozen=True)
class Start:
    """Where an optimisation begins, the scale of its first step, and its place in the queue."""

    rank: float
    position: np.ndarray
    scale: np.ndarray
    value: float = -math.inf  # the log density, if it is known


def isolated_points(points: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the points farthest from any better one (nearest-better clustering; Preuss, 2010)."""
    spread = points.std(axis=0)
    scores = (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1)
    squares = np.einsum("nd,nd->n", scores, scores)
    distances = np.where(values > values[:, None], squares + squares[:, None] - 2 * scores @ scores.T, np.inf)
    return np.argsort(-distances.min(axis=1), kind="stable")[:count]


def surprising_points(points: np.ndarray, values: np.ndarray, known: Sequence[Mixture], count: int) -> np.ndarray:
    """Return the places of some points, far apart, that lie much less deep than the ``known`` modes explain."""
    dim, distances = points.shape[1], np.vstack([fit.distances(points) for fit in known]).min(axis=0)
    # A usual depth is added, so that points near the top do not seem shallow by chance.
    best = np.argsort((2 * dim + values.max() - values) / distances, kind="stable")[: _SURPRISING * (dim + 1)]
    return best[isolated_points(points[best], -np.arange(len(best)), count)]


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
        self._surface, self._differentiable, self._dim, self._prior = surface, differentiable, walls.shape[1], prior
        self._mirror = Mirror(self._likelihood, prior, walls) if prior and not place[0] else None
        self._walls, self._images = walls, list[Region]()
        self._batches = _BATCHES if prior else 0  # of the prior's draws, that it has yet to make
        self._starts: list[Start] = []
        self._trail: list[tuple[np.ndarray, np.ndarray]] = []
        self._tried: set[bytes] = set()
        self._peaks: list[Mixture] = []  # the normal approximations of the modes that it has found
        self._worker, self._workers = place
        self._known: list[Region] = []
        self._steps: Iterator[None] | None = None
        self._found: list[Region] = []
        self._optima: list[tuple[np.ndarray, np.ndarray]] = []  # also those that hold no mass, with their precision
        self.finished = 0  # starts whose mode has been found
        self.at_once = 1  # how many are made side by side

    def offer(self, trail: Trail, known: Sequence[Region]) -> None:
        """Take this worker's starts among some sets of points, for a posterior with these ``known`` regions."""
        self._known, starts = list(known), list[Start]()
        trail = [(x[:: 1 + len(x) // _WATCHED], y[:: 1 + len(x) // _WATCHED]) for x, y in trail if len(x) > 2]
        for points, values in trail:
            # The worst third are isolated only because they lie far out.
            better = np.argsort(-values, kind="stable")[: math.ceil(len(values) * 2 / 3)]
            tops = better[isolated_points(points[better], values[better], _KEPT)]
            heights = values[tops] + (self._prior.log_prior(points[tops]) if self._prior else -math.inf)
            scale = points.std(axis=0) / 2
            starts += [Start(rank, points[top], scale, heights[rank]) for rank, top in enumerate(tops)]
        self._trail = trail + self._trail[: max(_MOST_SETS - len(trail), 0)]
        if self._trail:
            points, values = (np.concatenate(parts) for parts in zip(*self._trail, strict=True))
            best = np.argsort(-values, kind="stable")[: 2 * (points.shape[1] + 1)]
            starts.append(Start(-2, points[best[0]], points[best].std(axis=0) / 2, math.inf))
            # The curvature at a mode foretells far points better than a fit to a sample does.
            others = [fit for fit, _ in self._known if not self._peaks or not self._holds_a_peak(fit)]
            fits = self._peaks + [merge(fit) for fit in others]
            places = surprising_points(points, values, fits, _KEPT) if fits else np.zeros(0, dtype=int)
            starts += [Start(rank - 1, points[place], points.std(axis=0) / 2) for rank, place in enumerate(places)]
        distinct = {start.position.tobytes(): start for start in sorted(starts, key=lambda start: -start.rank)}
        own = [start for key, start in distinct.items() if start.scale.all() and self._is_own(key)]
        fresh = [start for start in own if start.position.tobytes() not in self._tried]
        older = [s for s in self._starts if s.position.tobytes() not in distinct]
        older = [replace(start, rank=start.rank + bool(trail)) for start in older]
        self._starts = sorted(fresh + older, key=lambda start: start.rank)

    def start_at(self, position: np.ndarray) -> None:
        """Make the next optimisation from a position that the user has given."""
        if self._is_own(position.tobytes()):
            self._starts.insert(0, Start(-math.inf, position, np.ones(len(position)), math.inf))

    def _is_own(self, key: bytes) -> bool:
        return zlib.crc32(key) % self._workers == self._worker

    def _holds_a_peak(self, fit: Mixture) -> bool:
        means = np.vstack([peak.means for peak in self._peaks])
        return bool(fit.accounts_for(means, np.full(len(means), -math.inf)).any())

    def abandon(self) -> None:
        """Give up the starts that are left, as one has led where the density is too slow."""
        self._starts, self._steps, self._batches, self._mirror = [], None, 0, None

    @property
    def _regions(self) -> list[Region]:
        return self._known + self._found + self._images

    @property
    def _unmirrored(self) -> list[Region]:
        least = max((region.log_mass for region in self._regions), default=0.0) - NEGLIGIBLE
        return self._mirror.pending([each for each in self._regions if each.log_mass > least]) if self._mirror else []

    def _likelihood(self, points: np.ndarray) -> np.ndarray:
        assert self._prior is not None
        return np.asarray(self._surface(points, False)[0] - self._prior.log_prior(points))

    @property
    def symmetric(self) -> bool:
        """Whether it knows that each mode has copies."""
        return bool(self._mirror and self._mirror.symmetric)

    @property
    def idle(self) -> bool:
        """Whether it has nothing more to do."""
        return self._steps is None and not (self._starts or self._batches or self._unmirrored)

    def step(self, rng: np.random.Generator) -> bool:
        """Make one step, and return whether there is more to do. If it is abandoned, its optimisations are lost."""
        if self._mirror and (regions := self._unmirrored):
            self._images += self._mirror.images(regions[0], self._regions, rng)
            self._wrap(regions[0])
            return not self.idle
        steps, self._steps = self._steps or self._optimise(rng), None
        self._steps = steps if next(steps, False) is None else None
        return not self.idle

    def _wrap(self, region: Region) -> None:
        """Start from the opposite walls to those that a region touches, where the density is high there."""
        points = across_walls(region.fit, self._walls)
        if len(points := points[~self._is_known(points, np.full(len(points), -math.inf))]):
            high = self._surface(points, False)[0] > log_density_of([region], region.fit.means).max() - NEGLIGIBLE
            scale = np.linalg.norm(region.fit.pooled_root, axis=1)
            self._starts[:0] = [Start(-3, point, scale, math.inf) for point in points[high]]

    @property
    def has_modes(self) -> bool:
        """Whether it has found any since they were last taken, and their images."""
        return bool(self._found) and not self._unmirrored

    def take_modes(self) -> tuple[list[Region], list[Region]]:
        """Return the modes that it has found since the last time, and the images of all that it knows."""
        found, self._found, self._images = (self._found, self._images), [], []
        return found

    def _is_known(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not (regions := self._regions):
            return np.zeros(len(positions), dtype=bool)
        # A fit to a pass may have a wide part, still tempering, that claims far more than is there.
        overstated = np.isfinite(values) & (values < log_density_of(regions, positions) - _OVERSTATED)
        total = logsumexp([each.log_mass for each in regions])
        return np.asarray(covering(regions).accounts_for(positions, values - total) & ~overstated)

    def _next_starts(self) -> list[Start]:
        """Take the first starts, and return those that are not in a known region."""
        starts, self._starts = self._starts[: self.at_once], self._starts[self.at_once :]
        self._tried.update(start.position.tobytes() for start in starts)
        known = self._is_known(np.array([start.position for start in starts]), np.array([s.value for s in starts]))
        return [start for start, skipped in zip(starts, known, strict=True) if not skipped]

    def _explore(self, prior: Prior, rng: np.random.Generator) -> Iterator[None]:
        """Look for starts among fresh draws of the prior."""
        dim, self._batches = self._dim, self._batches - 1
        points, values = prior.draw_prior(_BATCH * (dim + 1), rng), []
        for part in np.array_split(points, math.ceil(_BATCH / self.at_once)):
            values.append(self._likelihood(part))
            yield
        finite = np.isfinite(likelihoods := np.concatenate(values))
        self.offer([(points[finite], likelihoods[finite])], self._known)

    def _optimise(self, rng: np.random.Generator) -> Iterator[None]:
        if self._prior and self._batches and not self._starts:
            yield from self._explore(self._prior, rng)
            return
        if not (self._starts and (starts := self._next_starts())):
            return
        positions = np.array([start.position for start in starts])
        optimiser = Optimiser(positions, np.array([s.scale for s in starts]), self._surface, self._differentiable)
        under_way = np.ones(len(starts), dtype=bool)
        for left in range(_STEPS + _STEPS_A_DIMENSION * positions.shape[1], -1, -1):
            yield
            known = self._is_known(optimiser.positions, optimiser.values)
            optimiser.active &= ~known & (left > 0)
            ended, under_way = np.flatnonzero(under_way & ~optimiser.active), optimiser.active.copy()
            for place in ended[np.argsort(-optimiser.values[ended], kind="stable")]:
                position, value = optimiser.positions[place], optimiser.values[place]
                if math.isfinite(value) and not (known[place] or self._is_known(position[None], np.array([value]))[0]):
                    self._weigh(position, value, optimiser.covariances[place], rng)
                    yield
                self.finished += 1
            if not under_way.any():
                return
            optimiser.step()

    def _weigh(self, position: np.ndarray, value: float, covariance: np.ndarray, rng: np.random.Generator) -> None:
        """Keep a new optimum as a mode, unless its mass is negligible."""
        dim = len(position)
        if any((position - x) @ precision @ (position - x) < 1 for x, precision in self._optima):
            return
        self._optima.append((position, np.linalg.pinv(covariance, hermitian=True)))
        least = max((region.log_mass for region in self._regions), default=-math.inf) - NEGLIGIBLE
        # The optimiser's own covariance is rough, so this first look allows it an error of a half in each dimension.
        if not value + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2 + dim / 2 > least:
            return
        if (normal := laplace(position, value, covariance, self._surface, self._differentiable)) is None:
            return
        fit = Mixture(np.ones(1), normal[0][None], normal[1][None], max(_DEGREES, 2.0 * dim))
        points = fit.draw(_DRAWS + dim, rng)
        values = self._surface(points, False)[0]
        every = np.nan_to_num(values - fit.log_density(points), nan=-math.inf, neginf=-math.inf)
        # Only what the known regions do not account for is this mode's.
        ratios = np.where(values < log_density_of(self._regions, points) + math.log(CLAIM), -math.inf, every)
        if logsumexp(ratios) - math.log(len(points)) > least:
            cut = np.sort(every[np.isfinite(every)])[int(_UNCUT * np.isfinite(every).sum())]
            log_mass = float(logsumexp(np.minimum(ratios, cut))) - math.log(len(points))
            self._found.append(Region(fit, max(log_mass, least + 1)))
            self._peaks.append(fit)
            self.offer((), self._known)
