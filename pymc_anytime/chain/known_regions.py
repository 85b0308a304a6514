"""What a chain knows of the posterior, from its passes and its search for modes. It makes each pass's reference."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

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
from pymc_anytime.passes.allowance import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.products import Sample

# The share of its mass that a fit must have in common with the posterior, for a pass to start from it. Particles are
# slow to spread into the tails that a poor fit lacks, while those from the prior have been there all along.
_LEAST_OVERLAP = 0.65
_LEAST_POSSIBLE = 0.25  # of the draws of a fit to discrete variables; if the prior allows fewer, most are wasted
_TRIAL_DRAWS = 200  # from a fit, which measure either of those shares to within a few percent
_COMPARED_DRAWS = 2000  # of a pass; a region with the least mass that matters has some tens of them
_STEP_SECONDS = 1e-3  # that a step of the search should take, so that Python's share of the time is small
_MOST_AT_ONCE = 16  # optimisations that run side by side; with more, the first would end later
_EVALUATIONS_A_GRADIENT = 2  # about what an automatic gradient costs


class _FoundMode(NamedTuple):
    """When the search found a mode, and how much it weighs."""

    after_tries: float  # the optimisations that had ended by then
    log_mass: float


class KnownRegions:
    """The parts of the posterior that a chain has found. They are the same on all its workers.

    The first of the ``regions`` is the fit to a pass, once there has been one. The others are modes that the search has
    found, and parts of earlier fits that the first lacks.
    """

    def __init__(self, program: Program, given: Assignment, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._target = program.target
        self._density = program.density
        self._evaluator = evaluator
        self._rng = rng
        self._start = given.start

        saved = given.saved.answer
        self.regions = [Region.from_plain(region) for region in saved.regions] if saved else []
        # With an unnormalised prior, the evidence from a fit and that from the prior differ by its mass.
        keeps_its_scale = self._target.normalised or bool(given.warm)
        self.builds_on_fits = program.takes_fits and given.start is None and keeps_its_scale
        # The fit to a warm start serves until a pass has built on it.
        self.warm = None if self.regions and self.builds_on_fits else given.warm

        self._first_is_of_a_pass = bool(self.regions)
        self._first_is_sound = bool(self.regions)
        self._first_is_provisional = False  # whether the next fit replaces it whole
        self._overlap = 1.0  # the share of its mass that the best fit has in common with the posterior
        self._latest_pass: FittedDraws | None = None

        self._search = self._new_search(program.initial[given.number] if program.initial else None)
        self._search_was_abandoned = False
        self._modes: list[Region] = []  # that the search has found, with their copies by symmetry
        self._modes_in_references = 0  # how many of the first of those a pass has started from
        self._finds: list[_FoundMode] = []
        self._tries_of_earlier_calls = given.answer.record.search.tries
        self.progress = given.answer.record.search
        self.symmetric = False  # whether each mode is known to have copies

    def _new_search(self, initial: np.ndarray | None) -> ModeSearch | None:
        """Return this worker's search, which begins at any ``initial`` position, if the density is smooth."""
        density = self._density
        if density.noisy or density.discrete:
            return None
        group = self._evaluator.group
        surface = partial(self._evaluator.surface, density)
        prior = self._target if self._target.has_prior else None
        search = ModeSearch(surface, density.differentiable, self._target.edges.walls, prior, (group.rank, group.size))
        if initial is not None:
            search.start_at(initial)
        return search

    @property
    def can_search(self) -> bool:
        """Whether modes can be searched for, which needs a smooth density."""
        return self._search is not None

    @property
    def beats_the_prior(self) -> bool:
        """Whether a pass would do better to start from what is known than from the prior."""
        if not self.builds_on_fits:
            return False
        if self.warm or self._overlap >= _LEAST_OVERLAP:
            return True
        # Even a poor fit is the better start if it holds a mode that the latest pass has missed.
        return self._latest_pass is not None and not self.covers(self._latest_pass)

    def reference(self, from_prior: bool) -> Reference:
        """Return the reference for the next pass. Once there is a fit, only a normalised prior can replace it."""
        has_a_fit = self.builds_on_fits and bool(self.regions or self.warm)
        if not has_a_fit or (self._target.normalised and (from_prior or not self.beats_the_prior)):
            return Reference(self._target, regions=self.regions, start=self._start)
        if not self.warm:
            return Reference.around(self.regions, self._target, sampled=self._first_is_of_a_pass)
        # A warm start may be of other data, so its own mass is unknown.
        log_mass = max((region.log_mass for region in self.regions), default=0.0)
        return Reference.around([Region(self.warm, log_mass), *self.regions], self._target, sampled=True)

    def learn(self, sample: Sample, reference: Reference, record: PassRecord) -> FittedDraws | None:
        """Add a pass's fit to the regions, and return its draws. Earlier regions that it does not cover are kept."""
        if sample.fit is None:
            return None
        latest = self._fitted_draws(sample, sample.fit, trusts_evidence=record.sound and reference.normalised)
        self._latest_pass = latest
        region = Region(sample.fit, latest.log_mass)

        from_prior = not (record.cumulative or reference.mixture)
        fits_no_better = not record.sound or self._overlap >= max(sample.summary.overlap, _LEAST_OVERLAP)
        if from_prior and self._first_is_sound and fits_no_better:
            # A pass from the prior looks for what is lacking, and its fit need not replace a better one.
            if latest.share_beyond(self.regions) > MOST_MISSING:
                self.regions = with_what_they_lack(self.regions, [region])
        else:
            self._put_first(region, record, sample.summary.overlap)

        if not from_prior:
            self.warm = None
            self._modes_in_references = len(self._modes)
        if self._density.discrete and not reference.mixture and not self.warm:
            possible = np.isfinite(self._target.log_prior(sample.fit.draw(_TRIAL_DRAWS, self._rng)))
            if possible.mean() <= _LEAST_POSSIBLE:
                self.builds_on_fits = False
        self.offer(sample.trail)
        return latest

    def _fitted_draws(self, sample: Sample, fit: Mixture, trusts_evidence: bool) -> FittedDraws:
        """Return some draws of a pass with its mass: the evidence, or else the median ratio of density to fit."""
        parts = self._density.parts(sample.rows[:_COMPARED_DRAWS])
        if trusts_evidence:
            log_mass = sample.summary.log_evidence
        else:
            log_mass = float(np.median(parts.target() - fit.log_density(parts.positions)))
        return FittedDraws(parts.positions, parts.target(), fit, log_mass)

    def _put_first(self, region: Region, record: PassRecord, overlap: float) -> None:
        """Make the fit to a pass the first region. Only a sound pass can stand in for the regions that it covers."""
        older = self.regions[1:] if self._first_is_provisional else self.regions
        self.regions = with_what_they_lack([region], older) if record.sound else [region, *older]
        self._first_is_of_a_pass = True
        self._first_is_sound = record.sound
        # The next fit of a cumulative engine has all the evaluations of this one.
        self._first_is_provisional = record.cumulative or not record.sound
        self._overlap = overlap

    @property
    def _trusted(self) -> list[Region]:
        """The regions, without the fit to a pass that failed its checks, which may misrepresent the posterior."""
        if self._first_is_of_a_pass and not self._first_is_sound:
            return self.regions[1:]
        return list(self.regions)

    def offer(self, trail: Trail) -> None:
        """Let the search choose starts among some sets of points with their log-likelihoods."""
        if self._search:
            self._search.offer(trail, self._trusted)

    def search(self, until: float, evaluations: float = math.inf, just_one: bool = False) -> None:
        """Search for modes until a time, or until this worker has made about this many more ``evaluations``.

        With ``just_one``, a worker also stops once it has found a mode.
        """
        search = self._search
        group = self._evaluator.group
        if search is None or not group.count(not search.idle):
            return
        search.at_once = self._optimisations_at_once() if until < math.inf else _MOST_AT_ONCE
        rng = np.random.default_rng([int(self._rng.integers(2**63)), group.rank])
        most_evaluations = self._density.evaluations + evaluations

        def step() -> bool:
            has_more_to_do = search.step(rng)
            satisfied = just_one and search.has_modes
            return has_more_to_do and self._density.evaluations < most_evaluations and not satisfied

        if not self._evaluator.repeat(step, until):
            search.abandon()
            self._search_was_abandoned = True
        self._pool_findings(search)
        # The search learns of the regions that the other workers have found.
        self.offer(())

    def _optimisations_at_once(self) -> int:
        """Return how many optimisations make a step of about the intended length."""
        density = self._density
        evaluations = _EVALUATIONS_A_GRADIENT if density.differentiable else density.dim + 1
        seconds_a_gradient = self._evaluator.cost * self._evaluator.group.size * evaluations
        return int(np.clip(_STEP_SECONDS / max(seconds_a_gradient, INSTANT), 1, _MOST_AT_ONCE))

    def _pool_findings(self, search: ModeSearch) -> None:
        """Add the modes that all workers have found to the regions, and bring the progress up to date."""
        group = self._evaluator.group
        own_modes, own_copies = search.take_modes()
        tried_every_start = search.idle and not self._search_was_abandoned
        reports = group.gather((own_modes, own_copies, search.finished, tried_every_start))
        self.symmetric = bool(group.count(search.symmetric))
        modes_by_worker, copies_by_worker, tries_by_worker, finished_by_worker = zip(*reports, strict=True)

        trusted = self._trusted
        heaviest_first = sorted((mode for modes in modes_by_worker for mode in modes), key=lambda mode: -mode.log_mass)
        new_modes = with_what_they_lack(trusted, heaviest_first)[len(trusted) :]
        # The first worker alone looks for symmetries.
        new_regions = with_what_they_lack(trusted + new_modes, copies_by_worker[0])[len(trusted) :]
        self.regions = self.regions + new_regions
        self._modes = self._modes + new_regions

        tries = self._tries_of_earlier_calls + sum(tries_by_worker)
        # Which try found a mode is not recorded, so it is taken to be the middle one of this turn.
        middle_try = (self.progress.tries + tries) / 2
        self._finds += [_FoundMode(middle_try, mode.log_mass) for mode in new_modes]
        self.progress = SearchProgress(
            tries=tries,
            modes=self._distinct_modes(self.progress.modes + len(new_modes)),
            late=self._share_found_after(tries / 2),
            finished=all(finished_by_worker),
        )

    def _share_found_after(self, tries: float) -> float:
        """Return the share of the known mass that lies in modes which were found after this many tries."""
        log_total = logsumexp([region.log_mass for region in self.regions]) if self.regions else 0.0
        return sum(math.exp(min(find.log_mass - log_total, 0)) for find in self._finds if find.after_tries > tries)

    def _distinct_modes(self, optima: int) -> int:
        """Return the number of modes among some local ``optima``. Those in one cluster of the regions count once."""
        if optima <= 1 or not self.regions:
            return optima
        clusters = int(covering(self.regions).clusters().max()) + 1
        return min(optima, clusters)

    def try_modes(self) -> None:
        """Measure how well the modes alone stand for the posterior, before there has been any pass."""
        if not self.regions:
            return
        evaluator = self._evaluator
        group = evaluator.group
        fit = covering(self.regions)
        own_points = np.array_split(fit.draw(_TRIAL_DRAWS, self._rng), group.size)[group.rank]
        own_rows, _ = evaluator.evaluate(self._density, own_points, evaluator.allowance.end)
        parts = self._density.parts(np.concatenate(group.gather(own_rows)))
        self._overlap = 0.0
        if parts.alive.any():
            log_weights = np.where(parts.alive, parts.target() - fit.log_density(parts.positions), -math.inf)
            # The fit gives each draw the same weight, and the posterior gives it its importance weight.
            self._overlap = np.minimum(softmax(log_weights), 1 / len(log_weights)).sum()
        self._first_is_sound = self._overlap >= _LEAST_OVERLAP

    def covers(self, draws: FittedDraws) -> bool:
        """Return whether the draws of a pass hold the modes that the search has found."""
        return draws.share_lacking(self._modes) <= MOST_MISSING

    def verdict(self, answer: FittedDraws | None) -> SearchProgress:
        """Return how far the search has come, and what it has found that an ``answer`` lacks."""
        # A pass that started from a mode has weighed it, even if it has no draws there.
        unweighed = self._modes[self._modes_in_references :]
        return replace(
            self.progress,
            missing=answer.share_lacking(unweighed) if answer else 0.0,
            modes=self._distinct_modes(self.progress.modes),
            apart_in=self._apart_in(),
        )

    def _apart_in(self) -> int | None:
        """Return the coordinate in which the known modes lie furthest apart, for their own widths."""
        if not self._modes or len(self.regions) < 2:
            return None
        centres = np.vstack([region.fit.means for region in self.regions])
        widths = np.linalg.norm(self._modes[-1].fit.pooled_root, axis=1)
        return int((np.ptp(centres, axis=0) / widths).argmax())
