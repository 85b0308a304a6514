"""The vectorised draws, from tiny counts to huge ones, against SciPy's distribution functions."""

import numpy as np
import pytest
from scipy import stats

from pymc_anytime.compiled import variates
from pymc_anytime.compiled.normals import LANES, STATE_SIZE
from pymc_anytime.compiled.variates import BINOMIAL, GAMMA, POISSON, UNIFORM

FIRST, SECOND, RESULT = (LANES * (variates.OWN_ROWS + row) for row in range(3))


def rows_of(kind, parameters, size, count=LANES):
    """Return draws for each pair of parameters. They share the lanes, so each row mixes all methods."""
    lanes = np.resize(np.arange(len(parameters)), LANES)
    work = np.zeros(RESULT + LANES)
    rows = np.empty((size, count))
    work[FIRST:RESULT] = np.array(parameters, dtype=float)[lanes].T.ravel()
    streams = np.random.default_rng(0).integers(2**32, size=STATE_SIZE, dtype=np.uint32)
    for row in rows:
        variates.draw_row(kind, count, work, FIRST, SECOND, RESULT, streams)
        row[:] = work[RESULT : RESULT + count]
    return [rows[:, lanes[:count] == place].ravel() for place in range(len(parameters))]


def assert_counts(draws, exact):
    """Compare in up to some hundreds of bins, the outermost of which hold about ten draws."""
    shares = np.concatenate([tail := np.geomspace(10 / len(draws), 0.01, 6), np.linspace(0.01, 0.99, 200), 1 - tail])
    edges = np.unique(np.append(np.floor(stats.norm.ppf(shares, exact.mean(), exact.std() + 1e-300)), np.arange(40)))
    cdf = exact.cdf(edges) if exact.var() < 1e12 else stats.norm.cdf(edges + 0.5, exact.mean(), exact.std())
    inner = (cdf > 5 / len(draws)) & (cdf < 1 - 5 / len(draws))
    seen = np.bincount(np.searchsorted(edges[inner], draws), minlength=inner.sum() + 1)
    assert (draws == np.floor(draws)).all()
    if inner.any():
        assert stats.chisquare(seen, len(draws) * np.diff(cdf[inner], prepend=0, append=1)).pvalue > 1e-4, exact.args
    assert abs(draws.mean() - exact.mean()) <= 4.5 * exact.std() / len(draws) ** 0.5, exact.args


def test_poisson():
    rates = [0, 1e-4, 0.3, 1, 7, 19.99, 20, 33.3, 1e3, 1e6, 1e10, 1e15]
    for rate, draws in zip(rates, rows_of(POISSON, [(rate, 0) for rate in rates], 60_000), strict=True):
        assert_counts(draws, stats.poisson(rate))


def test_binomial():
    pairs = [
        (0, 0.3),
        (5, 0),
        (5, 1),
        (1, 0.5),
        (9, 0.97),
        (39, 0.5),
        (40, 0.5),
        (100, 0.8),
        (3000, 0.0066),
        (3000, 0.007),
    ]
    pairs += [(10**6, 0.3), (10**12, 1e-11), (10**12, 1e-9), (10**9, 1 - 1e-7), (10**15, 0.4)]
    for pair, draws in zip(pairs, rows_of(BINOMIAL, pairs, 60_000), strict=True):
        assert_counts(draws, stats.binom(*pair))


def test_gamma_and_uniform():
    shapes = [0.02, 0.355, 0.999, 1, 2.5, 100, 1e6, 1e14]
    for shape, draws in zip(shapes, rows_of(GAMMA, [(shape, 0) for shape in shapes], 30_000), strict=True):
        exact = stats.gamma(shape) if shape < 1e9 else stats.norm(shape, shape**0.5)
        assert stats.kstest(draws, exact.cdf).pvalue > 1e-4, shape
    (draws,) = rows_of(UNIFORM, [(0, 0)], 10_000)
    assert stats.kstest(draws, "uniform").pvalue > 1e-4 and len(np.unique(draws)) == len(draws)


@pytest.mark.parametrize("count", [1, 5, 64])
@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (POISSON, [(-1, 0), (np.nan, 0), (np.inf, 0), (1e19, 0)]),
        (BINOMIAL, [(-1, 0.5), (5, -0.1), (5, 1.1), (np.nan, 0.5), (50, np.nan), (np.inf, 0.5)]),
        (GAMMA, [(0, 0), (-1, 0), (np.nan, 0), (np.inf, 0)]),
    ],
)
def test_parameters_out_of_range_give_nan_in_their_own_lanes(kind, parameters, count):
    good, *bad = rows_of(kind, [(100, 0.5), *parameters], 10, count)
    assert np.isfinite(good).all() and np.isnan(np.concatenate(bad)).all()
