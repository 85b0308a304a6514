"""What a chain knows of the posterior, from its passes and its search for modes. It makes each pass's reference."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_anytime.chain.answer import Assignment
from pymc_anytime.chain.program import Program
from pymc_anytime.diagnostics.record import MOST_MISSING, PassRecord, SearchProgress
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.modes import ModeSearch
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.fitted.regions import FittedDraws, Region, covering, with_what_they_lack
from pymc_anytime.fitted.starts import Trail
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.sample import Sample

# A fit to discrete variables serves as a reference only if the prior allows this share of this many of its draws.
_LEAST_POSSIBLE, _TRIED = 0.25, 200
# Particles are slow to spread into the tails that a poor fit lacks, while those from the prior have been there all
# along. So a fit serves only if it has this share of its mass in common with the posterior.
_LEAST_OVERLAP = 0.65
# This many draws of a pass show whether it lacks a region.
_COMPARED = 2000
# Optimisations run side by side until a step takes about this many seconds, so that Python's share is small.
_STEP_SECONDS, _MOST_AT_ONCE = 1e-3, 16


class KnownRegions:
    """It is the same on all workers. The first of its ``regions`` is the fit to a pass, once there has been one."""

    def __init__(self, program: Program, given: Assignment, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._target, self._density, self._evaluator, self._rng = program.target, program.density, evaluator, rng
        self._start, self.warm, saved = given.start, given.warm, given.saved.answer
        self.regions = [Region.from_plain(region) for region in saved.regions] if saved else []
        # The evidence from a fit has another scale than that from a prior which is not normalised.
        self.builds_on_fits = (
            program.takes_fits and given.start is None and (self._target.normalised or bool(given.warm))
        )
        self.warm = None if self.regions and self.builds_on_fits else given.warm
        # Whether the first region is a fit to a pass, whether that was sound, and whether the next fit supersedes it.
        self._sampled = self._sound = bool(self.regions)
        self._superseded, self._overlap = False, 1.0
        self._latest: FittedDraws | None = None
        self._modes: list[Region] = []
        self._finds: list[tuple[float, float]] = []  # after how many tries each was found, and its log mass
        self._tried = 0  # how many of them a reference has held
        self._search: ModeSearch | None = None
        if not (self._density.noisy or self._density.discrete):
            surface, prior = partial(evaluator.surface, self._density), self._target if self._target.has_prior else None
            place = evaluator.group.rank, evaluator.group.size
            self._search = ModeSearch(surface, self._density.differentiable, self._target.edges.walls, prior, place)
        initial = program.initial[given.number] if program.initial else None
        if self._search and initial is not None:
            self._search.start_at(initial)
        self._earlier, self.progress = given.answer.record.search, given.answer.record.search
        self._gave_up = self.symmetric = False

    @property
    def can_search(self) -> bool:
        """Whether modes can be searched for, which needs a smooth density."""
        return self._search is not None

    @property
    def beats_the_prior(self) -> bool:
        """Whether a pass would do better to start from what is known than from the prior."""
        lacking = self._latest is not None and not self.covers(self._latest)
        return self.builds_on_fits and bool(self._overlap >= _LEAST_OVERLAP or self.warm or lacking)

    def reference(self, from_prior: bool) -> Reference:
        """Return the reference for the next pass. It is the prior only where the evidence would keep its scale."""
        if (
            not self.builds_on_fits
            or ((from_prior or not self.beats_the_prior) and self._target.normalised)
            or not (self.regions or self.warm)
        ):
            return Reference(self._target, regions=self.regions, start=self._start)
        # A warm start may be of other data, so its own mass is unknown.
        mass = max((region.log_mass for region in self.regions), default=0.0)
        regions = [Region(self.warm, mass), *self.regions] if self.warm else self.regions
        return Reference.around(regions, self._target, sampled=self._sampled or bool(self.warm))

    def _footprint(self, sample: Sample, fit: Mixture, trusted: bool) -> FittedDraws:
        """Unless its evidence can be ``trusted``, a sample's mass is read off the density at its draws."""
        parts = self._density.parts(sample.rows[:_COMPARED])
        level = float(np.median(parts.target() - fit.log_density(parts.positions)))
        return FittedDraws(parts.positions, parts.target(), fit, sample.summary.log_evidence if trusted else level)

    def learn(self, sample: Sample, reference: Reference, record: PassRecord) -> FittedDraws | None:
        """Take in a pass, if it has a fit. Whatever an earlier one found and this one lacks is kept."""
        if sample.fit is None:
            return None
        sound = record.sound
        independent = not record.cumulative
        self._latest = latest = self._footprint(sample, sample.fit, sound and reference.normalised)
        new = Region(sample.fit, latest.log_mass)
        overlap = sample.summary.overlap
        as_good = self._overlap >= max(overlap, _LEAST_OVERLAP) or not sound
        if independent and not reference.mixture and self._sound and as_good:
            # A pass from the prior looks for what is lacking, and its fit need not replace a better one.
            if latest.share_beyond(self.regions) > MOST_MISSING:
                self.regions = with_what_they_lack(self.regions, [new])
        else:
            older = self.regions[self._superseded :]
            self.regions = with_what_they_lack([new], older) if sound else [new, *older]
            # The next fit of a cumulative engine has all the evaluations of this one.
            self._sampled, self._sound, self._superseded, self._overlap = (
                True,
                sound,
                not (sound and independent),
                overlap,
            )
        if reference.mixture or not independent:
            self.warm, self._tried = None, len(self._modes)
        if self._density.discrete and not reference.mixture and not self.warm:
            possible = np.isfinite(self._target.log_prior(sample.fit.draw(_TRIED, self._rng))).mean()
            self.builds_on_fits = self.builds_on_fits and bool(possible > _LEAST_POSSIBLE)
        self.offer(sample.trail)
        return latest

    @property
    def _known(self) -> list[Region]:
        """The regions that account for the posterior where they lie, as the fit to an unsound pass may not."""
        return self.regions[self._sampled and not self._sound :]

    def offer(self, trail: Trail) -> None:
        """Let the search choose starts among some sets of points with their log-likelihoods."""
        if self._search:
            self._search.offer(trail, self._known)

    def search(self, until: float, evaluations: float = math.inf, just_one: bool = False) -> None:
        """Search for modes until a time, or until this worker has made about this many more ``evaluations``."""
        search, evaluator, density = self._search, self._evaluator, self._density
        if search is None or not evaluator.group.count(not search.idle):
            return
        gradient = evaluator.cost * evaluator.group.size * (2 if density.differentiable else density.dim + 1)
        at_once = _STEP_SECONDS / max(gradient, INSTANT) if until < math.inf else _MOST_AT_ONCE
        search.at_once = int(np.clip(at_once, 1, _MOST_AT_ONCE))
        rng, limit = np.random.default_rng([int(self._rng.integers(2**63)), evaluator.group.rank]), density.evaluations

        def step() -> bool:
            return (
                search.step(rng) and density.evaluations < limit + evaluations and not (just_one and search.has_modes)
            )

        if not evaluator.repeat(step, until):
            search.abandon()
            self._gave_up = True
        reports = evaluator.group.gather((*search.take_modes(), search.finished, search.idle and not self._gave_up))
        self.symmetric = bool(evaluator.group.count(search.symmetric))
        found, images, tries, finished = zip(*reports, strict=True)
        modes = sorted((mode for own in found for mode in own), key=lambda mode: -mode.log_mass)
        new = with_what_they_lack(self._known, modes)[len(self._known) :]
        count, made = self.progress.modes + len(new), self._earlier.tries + sum(tries)
        self._finds += [((self.progress.tries + made) / 2, mode.log_mass) for mode in new]
        new = with_what_they_lack(self._known + new, images[0])[len(self._known) :]
        self.regions, self._modes = self.regions + new, self._modes + new
        total = logsumexp([region.log_mass for region in self.regions] or [0.0])
        late = sum(math.exp(min(log_mass - total, 0)) for at, log_mass in self._finds if at > made / 2)
        self.progress = SearchProgress(tries=made, modes=self._separate(count), late=late, finished=all(finished))
        self.offer(())

    def _separate(self, optima: int) -> int:
        """Return how many modes some optima make. Those along one curved valley are one, as the known regions show."""
        return min(optima, int(covering(self.regions).clusters().max()) + 1) if optima > 1 and self.regions else optima

    def try_modes(self) -> None:
        """Measure how well the modes alone stand for the posterior, before there has been any pass."""
        if self.regions:
            fit, evaluator = covering(self.regions), self._evaluator
            own = np.array_split(fit.draw(_TRIED, self._rng), evaluator.group.size)[evaluator.group.rank]
            rows = evaluator.evaluate(self._density, own, evaluator.allowance.end)[0]
            parts = self._density.parts(np.concatenate(evaluator.group.gather(rows)))
            ratios = np.where(parts.alive, parts.target() - fit.log_density(parts.positions), -math.inf)
            self._overlap = np.minimum(softmax(ratios), 1 / len(ratios)).sum() if parts.alive.any() else 0.0
            self._sound = self._overlap >= _LEAST_OVERLAP

    def covers(self, footprint: FittedDraws) -> bool:
        """Whether a pass holds the modes that the search has found."""
        return footprint.share_lacking(self._modes) <= MOST_MISSING

    def verdict(self, answer: FittedDraws | None) -> SearchProgress:
        """Return how far the search has come, and what it has found that an ``answer`` lacks."""
        missing = answer.share_lacking(self._modes[self._tried :]) if answer else 0.0
        return replace(
            self.progress, missing=missing, modes=self._separate(self.progress.modes), apart_in=self._apart_in()
        )

    def _apart_in(self) -> int | None:
        """Return the coordinate in which the known modes lie furthest apart, for their own widths."""
        if not self._modes or len(self.regions) < 2:
            return None
        centres = np.vstack([region.fit.means for region in self.regions])
        widths = np.linalg.norm(self._modes[-1].fit.pooled_root, axis=1)
        return int((np.ptp(centres, axis=0) / widths).argmax())
