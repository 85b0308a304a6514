"""Markov kernels: compiled ones, and the adapters for those of PyMC."""
