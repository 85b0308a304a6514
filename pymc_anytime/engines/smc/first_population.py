"""A pass's first population: draws of its reference, evaluated in growing batches."""

import math

import numpy as np

from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.core.weights import on_a_floor
from pymc_anytime.engines.smc.stage_plans import MOST_GROWTH, SMALLEST
from pymc_anytime.engines.smc.tempering import Tempering
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.density import Density
from pymc_anytime.passes.budget import BYTES_A_WORKER, INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.impossible import failure, hopeless
from pymc_anytime.passes.options import Options
from pymc_anytime.passes.sample import Interrupted

# The shares of a pass for draws of the prior, for those of a fit, which are near the posterior already, and for draws
# of which almost none is possible.
_OF_THE_PRIOR, _OF_A_FIT, _SEARCHING = 0.03, 0.2, 0.5
# This many draws of each batch show how many lie on a floor.
_JUDGED = 20_000


def _next_batch(
    have: int, usable: int, began: float, reference: Reference, density: Density, options: Options, evaluator: Evaluator
) -> tuple[int, float]:
    """Return how many more draws to make now, and by when."""
    allowance, workers = evaluator.allowance, evaluator.group.size
    given = options.particles if reference.start is None else len(reference.start)
    if options.budget is None:
        return (given or max(allowance.draws, 2)) - have, math.inf
    if not have:
        # Nothing is known of the cost yet.
        return min(2 * workers, given or 2 * workers), math.inf
    share = _SEARCHING if given or usable < SMALLEST else _OF_A_FIT if reference.mixture else _OF_THE_PRIOR
    until, now = began + share * (allowance.end - began if given else allowance.seconds), evaluator.now()
    affordable = 0 if not usable and hopeless(have, now) else (until - now) * have / max(now - began, INSTANT)
    # A batch is held in four copies while it is drawn and evaluated.
    room = BYTES_A_WORKER / (4 * 8 * density.width)
    most = given or allowance.most_particles(density.width, workers)
    return int(max(min(most - have, (MOST_GROWTH - 1) * have, affordable, room), 0)), until


def first_rows(
    targets: Tempering, reference: Reference, options: Options, evaluator: Evaluator, shares: np.ndarray, informed: bool
) -> np.ndarray:
    """Return this worker's evaluations of draws of the reference. The likelihood is ``informed`` if it varies."""
    density, group, rng = targets.density, evaluator.group, targets.rng
    batches, began = [np.empty((0, density.width))], evaluator.now()
    have = alive = usable = 0
    while not (have and evaluator.stopping):
        wanted, until = _next_batch(have, usable, began, reference, density, options, evaluator)
        if wanted < 1:
            break
        sizes = split_evenly(wanted, evaluator.speeds if options.budget else shares, least=0)
        positions = reference.draw(sizes[group.rank], rng, first=have + sizes[: group.rank].sum())
        density.reseed(rng)
        rows, spell = evaluator.evaluate(density, positions, until)
        evaluator.learn(spell.moves * targets.relative_cost, spell.seconds)
        evaluator.tally.screen(rows, of_prior=reference.mixture is None)
        batches.append(rows)
        made, possible = group.sum(np.array([len(rows), density.parts(rows).alive.sum()]))
        have, alive = have + int(made), alive + int(possible)
        values = np.concatenate([density.parts(batch).likelihood[:_JUDGED] for batch in batches])
        above, finite = group.sum(np.array([(~on_a_floor(values)).sum(), np.isfinite(values).sum()]))
        # Draws on a floor are no more use than impossible ones. One counts, as they can still give a result.
        usable = min(alive, 1 + int(alive * above / max(finite, 1))) if informed and not reference.mixture else alive
        if made < wanted:
            break
    evaluator.now()
    if evaluator.stopping:
        raise Interrupted
    rows = np.concatenate(batches)
    if not alive:
        raise failure(density.parts(rows).positions, density, evaluator)
    return rows
