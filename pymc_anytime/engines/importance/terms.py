"""Chooses the terms of a surrogate's polynomial, for as many points as there are."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

# The polynomial has the highest degree, up to this, with this many points for each term. A full quadratic needs
# fewer, and with fewer still it has no products of two coordinates.
_HIGHEST_DEGREE, _POINTS_A_TERM, _POINTS_A_QUADRATIC_TERM = 4, 2.5, 1.2
_MOST_KNOTS = 9
# Where not all terms can be had, up to this many for each dimension are chosen one by one.
_PAIRS_A_DIMENSION = 6
# A term is known to this share of its sum of squares.
_ROUNDING = 1e-10


class Terms(NamedTuple):
    """Products of whitened coordinates, and splines and products of the coordinates as they are."""

    factors: np.ndarray  # of each product, among a row of ones and the whitened coordinates
    knots: np.ndarray  # of each coordinate's cubic spline
    pairs: np.ndarray  # a coordinate and its power, and another and its power

    def at(self, standard: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Return a column for each term, at points that are given in both forms."""
        factors = np.vstack([np.ones(len(standard)), whitened.T])
        terms = [math.prod(factors[column] for column in self.factors.T)]
        for knots in self.knots:
            distances = abs(standard - knots).T
            terms.append(distances * distances * distances)
        return np.vstack([*terms, _products(standard, self.pairs)] if len(self.pairs) else terms).T


def _products(standard: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    powers = np.ones((_HIGHEST_DEGREE + 1, *standard.T.shape))
    for power in range(_HIGHEST_DEGREE):
        np.multiply(powers[power], standard.T, out=powers[power + 1])
    first, first_power, second, second_power = pairs.T
    return np.asarray(powers[first_power, first] * powers[second_power, second])


def _all_factors(dim: int, degree: int) -> np.ndarray:
    return np.array(list(combinations_with_replacement(range(dim + 1), degree)))


def _quadratic(size: int, dim: int) -> Terms:
    factors = _all_factors(dim, 2)
    if size < _POINTS_A_QUADRATIC_TERM * len(factors):
        factors = factors[(factors[:, 0] == 0) | (factors[:, 0] == factors[:, 1])]
    return Terms(factors, np.empty((0, dim)), np.empty((0, 4), dtype=int))


def choose_terms(standard: np.ndarray, whitened: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Terms:
    """Return as many terms as the points determine: whole degrees, splines, and those that the values call for."""
    size, dim = standard.shape
    room, terms = size / _POINTS_A_TERM, _quadratic(size, dim)
    degree = max(k for k in range(2, _HIGHEST_DEGREE + 1) if k == 2 or math.comb(dim + k, k) < room)
    # In many dimensions the products would crowd out the splines, so they too must earn their place.
    if math.comb(dim, 2) > _MOST_KNOTS * dim > room - math.comb(dim + 2, 2):
        degree = 1
    factors = terms.factors if degree == 2 else _all_factors(dim, degree)
    knots = int(np.clip((room - len(factors)) / dim, 0, _MOST_KNOTS))
    terms = Terms(factors, np.quantile(standard, (np.arange(knots) + 1 / 2) / max(knots, 1), axis=0), terms.pairs)
    most = min(int(room) - len(factors) - knots * dim, _PAIRS_A_DIMENSION * dim)
    if most <= 0 or degree == _HIGHEST_DEGREE:
        return terms
    pairs = _pairs_above(degree, dim, 2 * size)
    rows, known = np.vstack([_products(standard, pairs), values]) * weights, terms.at(standard, whitened)
    return terms._replace(pairs=pairs[_selected(rows, known * weights[:, None], most)])


def _pairs_above(degree: int, dim: int, most: int) -> np.ndarray:
    """Return the higher terms in one coordinate, and those in two for as many degrees as keep to about ``most``."""
    degrees = range(degree + 1, _HIGHEST_DEGREE + 1)
    pairs = [(i, total, i, 0) for total in degrees for i in range(dim)]
    for total in degrees:
        if len(pairs) + (total - 1) * math.comb(dim, 2) <= most:
            pairs += [(i, k, j, total - k) for j in range(dim) for i in range(j) for k in range(1, total)]
    return np.array(pairs)


def _selected(rows: np.ndarray, known: np.ndarray, most: int) -> list[int]:
    """Return which ``rows`` explain what the ``known`` columns leave of the last.

    Forward selection by least squares goes on while it lowers the extended Bayesian information criterion.
    """
    basis = qr(known, mode="economic", check_finite=False)[0]
    floor = _ROUNDING * np.einsum("kn,kn->k", rows, rows) + np.finfo(float).tiny
    rows = rows - rows @ basis @ basis.T
    squares, products = np.einsum("kn,kn->k", rows, rows), rows @ rows[-1]
    chosen, shadows, price = list[int](), np.zeros((most, len(rows))), math.log(rows.shape[1] * len(rows) ** 2)
    for step in range(most):
        gains = np.where(squares > floor, products**2 / np.maximum(squares, floor), 0)[:-1]
        best = int(gains.argmax())
        if not gains[best] > price * max(squares[-1], floor[-1]) / (rows.shape[1] - basis.shape[1] - step):
            break
        chosen.append(best)
        shadows[step] = (rows @ rows[best] - shadows[:, best] @ shadows) / math.sqrt(squares[best])
        squares, products = squares - shadows[step] ** 2, products - shadows[step] * shadows[step, -1]
    return chosen
