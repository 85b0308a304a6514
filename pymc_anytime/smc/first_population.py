"""A chain's first population: new draws, or the rows of a checkpoint."""

import math
from collections.abc import Callable

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.core.weights import on_a_floor, shared_weights
from pymc_anytime.model.particles import within_cells
from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.smc.audits import check_infinity
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.source import Positions, Source
from pymc_anytime.smc.targets.tempering import Interrupted, Tempering
from pymc_anytime.storage.identity import agree
from pymc_anytime.trust.importance import tail_shape
from pymc_anytime.trust.ledger import Ledger

# So many draws of each batch show how many lie on a floor.
_JUDGED = 20_000
# The particles of a checkpoint that are evaluated again, as far as this share of the time allows.
_CHECKED, _CHECKING = 8, 0.01
# Fresh noisy estimates may differ from the stored ones by so many nats on average, besides what their noise explains.
_NOISY_SLACK, _CHANCE = 1.0, 5

# Draws of an anchor need no tempering if this share of them is effective, with weights of a finite variance. At least
# so many must show it, and this share of the effective ones makes a population with few copies.
_DIRECT, _FINITE_VARIANCE, _SHOWING, _DISTINCT = 0.25, 0.5, 16, 0.75


def direct_worth(log_weights: np.ndarray, group: Group) -> float:
    """Return the distinct draws that an importance sample gives if it is a good one, or else 0."""
    size, worth = group.count(len(log_weights)), shared_weights(log_weights, group)[2]
    # A few weights say nothing of a tail.
    tail = tail_shape(log_weights, worth / group.size) if len(log_weights) > _SHOWING**2 else 0.0
    good = group.max(tail)[0] < _FINITE_VARIANCE and size >= _SHOWING and worth > _DIRECT * size
    return _DISTINCT * worth * good


def first_population(
    sequence: Tempering,
    source: Source,
    draw: Positions,
    pace: Pace,
    ledger: Ledger,
    rng: np.random.Generator,
    enough: Callable[[int], bool],
) -> Population:
    """Evaluate positions from ``draw`` in batches that the pace chooses, or until so many are ``enough``."""
    keeper, density, informed = pace.keeper, sequence.density, source.target.informed
    group, dim = keeper.group, density.dim
    batches = [np.empty((0, density.width))]
    have = alive = usable = 0
    while not (have and keeper.stopping):
        wanted, until = pace.wanted_draws(have, usable, density, source.available)
        if wanted < 1:
            break
        sizes = split_evenly(wanted, pace.speeds if pace.timed else pace.shares(), least=0)
        positions = draw(sizes)
        if not source.anchor:
            # The place of a discrete value within its unit cell is uniform.
            positions[:, : density.discrete] += within_cells((len(positions), density.discrete), rng)
        evaluation = Evaluation(density, positions, keeper.clock)
        density.reseed(rng)
        done = keeper.run(evaluation, max(len(positions), 1), 0, until, limit=len(positions))
        pace.spent(done.moves, done.seconds, sequence.relative_cost)
        rows = evaluation.rows[: int(done.moves[group.rank])]
        parts = density.parts(rows)
        for position in parts.positions[parts.likelihood == math.inf][:1]:
            check_infinity(position, source.target, ledger)
        invalid, dead = np.isnan(parts.densities).any(axis=1), ~parts.alive
        parts.densities[dead] = -math.inf
        batches.append(rows)
        counts = group.sum(np.array([len(rows), len(rows) - dead.sum(), invalid.sum()]))
        have, alive = have + int(counts[0]), alive + int(counts[1])
        ledger.invalid_draws += int(counts[2])
        values = np.concatenate([density.parts(batch).likelihood[:_JUDGED] for batch in batches])
        share = group.sum(np.array([(~on_a_floor(values)).sum(), np.isfinite(values).sum()]))
        # Draws on a floor are no more use than impossible ones. One counts, as they can still give a result.
        usable = min(alive, 1 + int(alive * share[0] / max(share[1], 1))) if informed else alive
        if source.anchor and pace.options.unconstrained:
            pace.direct = direct_worth(np.concatenate([density.parts(batch).likelihood for batch in batches]), group)
        if counts[0] < wanted or (usable > 1 and enough(have)):
            break
    ledger.prior_draws = have
    keeper.now()
    if keeper.stopping or (not alive and group.count(len(keeper.slow))):
        raise Interrupted
    population = Population(np.concatenate(batches), dim, group)
    if alive == 0 and ledger.overflow:
        raise ValueError(INFINITE_LIKELIHOOD)
    if alive == 0:
        cut = group.count(len(getattr(density, "cut", [])))
        causes = f"{ledger.invalid_draws} were NaN" + f", and evaluation_timeout cut off {cut}" * bool(cut)
        raise ValueError(
            f"None of the {have} starting particles has a finite log density ({causes})"
            f"{sequence.explain_failure(population.positions)}. Check that the data are possible under the model with "
            "model.debug(), or use priors, or a start, where the likelihood is not zero."
        )
    values, top = (
        population.pooled(population.likelihood, _JUDGED),
        group.max(population.likelihood.max(initial=-math.inf)),
    )
    if informed and alive >= _SHOWING and on_a_floor(np.append(values, top)).all():
        ledger.floor = float(top[0])
    return population


def resumed_population(sequence: Tempering, rows: np.ndarray, pace: Pace) -> Population:
    """Take saved rows, after checking on a few that the model still gives them the same density."""
    keeper, density = pace.keeper, sequence.density
    refusal = ValueError(
        "The checkpoint is of another model or other data: its particles now have other densities. "
        "It was left as it is; use another path to start afresh."
    )
    if rows.shape[1] != density.width:
        raise refusal
    population = Population(rows, density.dim, keeper.group)
    for size in (1, _CHECKED):
        if size * pace.move_cost < _CHECKING * keeper.total:
            sample = rows[:: max(len(rows) // size, 1)][:size]
            evaluation = Evaluation(density, density.parts(sample).positions, keeper.clock)
            done = keeper.run(evaluation, size, 0, keeper.end, limit=len(sample))
            pace.spent(done.moves, done.seconds, sequence.relative_cost)
            made = int(done.moves[keeper.group.rank])
            stored, fresh = density.parts(sample[:made]).target(), evaluation.parts.target()[:made]
            if not (_agree_within_noise(stored - fresh) if density.noisy else agree(fresh, stored).all()):
                raise refusal
    return population


def _agree_within_noise(gaps: np.ndarray) -> bool:
    """Moves favour estimates that came out high, so the stored ones exceed fresh ones by about their variance."""
    if len(gaps) < _CHECKED or not np.isfinite(gaps).all():
        return True
    return bool(abs(gaps.mean()) < _NOISY_SLACK + _CHANCE * (gaps.var() + gaps.std()))
