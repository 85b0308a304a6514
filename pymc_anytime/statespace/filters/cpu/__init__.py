"""Filters and simulation in Numba, vectorised across particles."""
