from contextlib import suppress

import numpy as np
import pytest

from pymc_anytime.core.resampling import SCHEMES, balanced_resample, offspring_counts, split_evenly, thin
from pymc_anytime.core.weights import effective_size, tempering_step


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_unbiased(scheme):
    rng = np.random.default_rng(0)
    weights = np.array([0.0, 0.05, 0.3, 0.0, 0.42, 0.23, 0.0])
    counts = np.array([offspring_counts(weights, 9, scheme, rng) for _ in range(4000)])
    assert (abs(counts.mean(axis=0) - 9 * weights) <= 4 * counts.std(axis=0) / np.sqrt(4000)).all()
    if scheme != "multinomial":
        assert counts.var(axis=0).sum() < 0.6 * (9 * weights * (1 - weights)).sum()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_add_up_and_skip_the_dead(scheme):
    rng = np.random.default_rng(1)
    for _ in range(300):
        weights = rng.dirichlet(np.full(rng.integers(1, 40), 0.2))
        weights[weights < weights.max() * rng.random() ** 3] = 0
        size = int(rng.integers(1, 100))
        counts = offspring_counts(weights / weights.sum(), size, scheme, rng)
        assert counts.sum() == size
        assert (counts >= 0).all()
        assert not counts[weights == 0].any()


def test_shares_add_up():
    rng = np.random.default_rng(2)
    for _ in range(300):
        shares = rng.random(rng.integers(1, 9)) ** 4
        total = int(rng.integers(len(shares), 200))
        sizes = split_evenly(total, shares)
        assert sizes.sum() == total
        assert sizes.min() >= 1


def test_thinning_is_fair_and_balanced():
    rng = np.random.default_rng(3)
    points = rng.standard_normal((230, 2))
    choices = np.array([thin(points, 50, rng) for _ in range(3000)])
    assert all(len(set(row)) == 50 for row in choices)
    chance = 50 / 230
    assert abs(np.bincount(choices.ravel()) / 3000 - chance).max() < 4.5 * np.sqrt(chance * (1 - chance) / 3000)
    assert points[choices].mean(axis=1).std(axis=0).max() < 0.6 / np.sqrt(50)


def test_balanced_resampling_is_unbiased_and_only_rounds():
    rng = np.random.default_rng(3)
    points, weights = rng.standard_normal((230, 2)), rng.dirichlet(np.full(230, 0.7))
    choices = np.array([balanced_resample(points, weights, 50, rng) for _ in range(2000)])
    counts = np.array([np.bincount(row, minlength=230) for row in choices])
    assert (abs(counts - 50 * weights) < 1).all()
    assert abs(counts.mean(axis=0) - 50 * weights).max() < 4.5 * 0.5 / np.sqrt(2000)
    assert points[choices].mean(axis=1).std(axis=0).max() < 0.6 / np.sqrt(50)


@pytest.mark.parametrize("scale", [10.0, 1e8, 1e30, 1e250])
def test_tempering_has_no_absolute_scale(scale):
    values = np.append(-scale * np.random.default_rng(4).chisquare(3, 500), [-np.inf] * 900)
    assert effective_size(tempering_step(values, 0.7, 1.0) * values) == pytest.approx(350, rel=0.01)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("seed", range(10))
def test_ranks_that_share_only_totals_resample_as_one(scheme, seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(60) ** rng.choice([1, 30]) * (rng.random(60) < 0.7)
    weights, size = weights / weights.sum(), int(rng.integers(1, 5000))
    parts = np.split(weights, np.sort(rng.integers(61, size=rng.integers(1, 9))))
    totals = []
    for part in parts:
        with suppress(StopIteration):
            offspring_counts(part, size, scheme, rng, 0, lambda total: totals.append(total) or next(iter([])))
    counts = np.concatenate(
        [
            offspring_counts(part, size, scheme, np.random.default_rng(seed), rank, lambda _: totals)
            for rank, part in enumerate(parts)
        ]
    )
    assert counts.sum() == size and not counts[weights == 0].any()
    if scheme in ("systematic", "stratified"):
        np.testing.assert_array_equal(counts, offspring_counts(weights, size, scheme, np.random.default_rng(seed)))
    assert (abs(counts - size * weights) < 2 + 4.5 * np.sqrt(size * weights)).all()
