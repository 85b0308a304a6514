"""The versions that stored files are marked with."""

from importlib import import_module
from importlib.metadata import version

RESULT_FORMAT = 1
VERSION = version("pymc-anytime")
# Of all that decides the bits of a seeded run.
VERSIONS = {"pymc-anytime": VERSION} | {
    name: import_module(name).__version__ for name in ("pymc", "pytensor", "numba", "numpy", "scipy")
}
