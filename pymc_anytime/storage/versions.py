"""The versions that stored files are marked with."""

from importlib import import_module
from importlib.metadata import version

# Formats 1 and 2 differ in the record for a replay.
RESULT_FORMAT = 2
VERSION = version("pymc-anytime")
# Of all that decides the bits of a seeded run.
VERSIONS = {"pymc-anytime": VERSION} | {
    name: import_module(name).__version__ for name in ("pymc", "pytensor", "numba", "numpy", "scipy")
}
