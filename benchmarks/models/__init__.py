"""The benchmarks' models, a file for each family. ``benchmarks.problems`` finds them by name.

A problem simulates its data, unless it is given a folder with the real data. The simulated data have the size and
roughly the parameters of the real ones. Their answers are computed by code that shares nothing with pymc-anytime, and
are stored in ``answers.json``. ``python -m benchmarks.models`` computes them again.
"""
