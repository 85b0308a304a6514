"""The versions that stored files are marked with."""

from importlib import import_module
from importlib.metadata import version

# The formats differ in the record for a replay, format 3 adds the groups "passes" and "checks", and format 4 adds
# log_prior_mass.
RESULT_FORMAT = 4
VERSION = version("pymc-anytime")
# The versions of all packages on which the last digits of a seeded run depend.
VERSIONS = {"pymc-anytime": VERSION} | {
    name: import_module(name).__version__ for name in ("pymc", "pytensor", "numba", "numpy", "scipy")
}
