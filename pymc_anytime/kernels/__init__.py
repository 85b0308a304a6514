"""Markov kernels: compiled ones, and the adapters for those of PyMC.

``kernel`` has the contract that the kernels of SMC meet, and ``python_kernel`` the simplest way to meet it. The default
is in ``adaptive``, and its compiled loop in ``metropolis``.
"""
