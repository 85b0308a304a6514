import os

os.environ.setdefault("MPLBACKEND", "Agg")
# Where PyMC 5 would compile C, the tests use Numba, which needs no compiler and shares one cache.
os.environ.setdefault("PYTENSOR_FLAGS", "mode=NUMBA")
