"""Chooses the terms of a surrogate's polynomial, for as many points as there are.

Points come in two forms. *Standardised* coordinates are centred and scaled one by one, and *whitened* ones are also
rotated so that they are uncorrelated.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

_HIGHEST_DEGREE = 4  # that of a squared residual which is quadratic in the parameters, as in a bent valley
_POINTS_A_TERM = 2.5  # with fewer, the polynomial would swing between the points
_POINTS_A_QUADRATIC_TERM = 1.2  # a full quadratic is worth having as soon as it is determined
_MOST_KNOTS = 9  # of each coordinate's spline; they follow a skewed margin closely enough
_SELECTED_A_DIMENSION = 6  # the most higher terms that are selected one by one, which bounds the time of that
_ROUNDING = 1e-10  # of a term's sum of squares; if no more of it is left, it is a combination of the others


class PolynomialTerms(NamedTuple):
    """Products of whitened coordinates, and splines and products of standardised ones."""

    factors: np.ndarray  # a row for each product of whitened coordinates; they count from 1, and 0 stands for a one
    knots: np.ndarray  # a row for each knot, with its place in each coordinate's cubic spline
    pairs: np.ndarray  # a row for each product of standardised coordinates: one, its power, another, and its power

    def at(self, standard: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Return a column for each term, at points that are given in both forms."""
        factors = np.vstack([np.ones(len(standard)), whitened.T])
        terms = [math.prod(factors[column] for column in self.factors.T)]
        for knots in self.knots:
            distances = abs(standard - knots).T
            terms.append(distances * distances * distances)
        if len(self.pairs):
            terms.append(_products(standard, self.pairs))
        return np.vstack(terms).T


def _products(standard: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return a row for each of the ``pairs``, with its value at each point."""
    powers = np.ones((_HIGHEST_DEGREE + 1, *standard.T.shape))
    for power in range(_HIGHEST_DEGREE):
        np.multiply(powers[power], standard.T, out=powers[power + 1])
    first, first_power, second, second_power = pairs.T
    return np.asarray(powers[first_power, first] * powers[second_power, second])


def _degree(dim: int, room: float) -> int:
    """Return the highest degree whose products are all taken, where there is ``room`` for so many terms."""
    spline_terms = _MOST_KNOTS * dim
    # In many dimensions the products of two coordinates would crowd out the splines, so they too must be selected.
    if math.comb(dim, 2) > spline_terms > room - math.comb(dim + 2, 2):
        return 1
    degree = 2
    while degree < _HIGHEST_DEGREE and math.comb(dim + degree + 1, degree + 1) < room:
        degree += 1
    return degree


def _factors(size: int, dim: int, degree: int) -> np.ndarray:
    """Return the products up to a ``degree``. A quadratic for too few points has none of two different coordinates."""
    factors = np.array(list(combinations_with_replacement(range(dim + 1), degree)))
    if degree == 2 and size < _POINTS_A_QUADRATIC_TERM * len(factors):
        first, second = factors.T
        return np.asarray(factors[(first == 0) | (first == second)])
    return factors


def choose_terms(
    standard: np.ndarray, whitened: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> PolynomialTerms:
    """Return as many terms as the points determine: whole degrees, splines, and those that the values call for."""
    size, dim = standard.shape
    room = size / _POINTS_A_TERM
    degree = _degree(dim, room)
    factors = _factors(size, dim, degree)

    knot_count = int(np.clip((room - len(factors)) / dim, 0, _MOST_KNOTS))
    levels = (np.arange(knot_count) + 1 / 2) / max(knot_count, 1)
    terms = PolynomialTerms(factors, np.quantile(standard, levels, axis=0), pairs=np.empty((0, 4), dtype=int))

    most_selected = min(int(room) - len(factors) - knot_count * dim, _SELECTED_A_DIMENSION * dim)
    if most_selected <= 0 or degree == _HIGHEST_DEGREE:
        return terms
    pairs = _pairs_above(degree, dim, most=2 * size)
    rows = np.vstack([_products(standard, pairs), values]) * weights
    known = terms.at(standard, whitened) * weights[:, None]
    return terms._replace(pairs=pairs[_forward_selection(rows, known, most_selected)])


def _pairs_above(degree: int, dim: int, most: int) -> np.ndarray:
    """Return the higher terms in one coordinate, and those in two for as many degrees as keep to about ``most``."""
    degrees = range(degree + 1, _HIGHEST_DEGREE + 1)
    pairs = [(i, total, i, 0) for total in degrees for i in range(dim)]
    for total in degrees:
        if len(pairs) + (total - 1) * math.comb(dim, 2) <= most:
            pairs += [(i, power, j, total - power) for j in range(dim) for i in range(j) for power in range(1, total)]
    return np.array(pairs)


def _forward_selection(rows: np.ndarray, known: np.ndarray, most: int) -> list[int]:
    """Return which ``rows`` explain what the ``known`` columns leave of the last row.

    Selection by least squares goes on while it lowers the extended Bayesian information criterion.
    """
    candidates, size = rows.shape
    basis, _ = qr(known, mode="economic", check_finite=False)
    rounding = _ROUNDING * np.einsum("kn,kn->k", rows, rows) + np.finfo(float).tiny
    penalty = math.log(size * candidates**2)

    # For what is still unexplained of each row, keep its sum of squares and its product with the last row.
    rows = rows - rows @ basis @ basis.T
    squares = np.einsum("kn,kn->k", rows, rows)
    products = rows @ rows[-1]
    projections = np.zeros((most, candidates))  # of each row on the orthonormal direction that each step adds
    chosen: list[int] = []
    for step in range(most):
        gains = np.where(squares > rounding, products**2 / np.maximum(squares, rounding), 0)[:-1]
        best = int(gains.argmax())
        degrees_of_freedom = size - basis.shape[1] - step
        if not gains[best] > penalty * max(squares[-1], rounding[-1]) / degrees_of_freedom:
            break
        chosen.append(best)
        projections[step] = (rows @ rows[best] - projections[:, best] @ projections) / math.sqrt(squares[best])
        squares = squares - projections[step] ** 2
        products = products - projections[step] * projections[step, -1]
    return chosen
