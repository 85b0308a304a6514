"""Filters and simulation in JAX. Importing these modules imports JAX."""
