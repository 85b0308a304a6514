"""What every problem has: data, a model of them, and the answer."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd

STORED_ANSWERS = Path(__file__).with_name("answers.json")
CHECKSUM_TOLERANCE = 1e-6  # relative; leaves room for the rounding of another machine


class Problem:
    """A model with a known answer.

    Data are a dictionary, which ``define`` and ``solve`` take as keywords. An answer is a dictionary too: its
    ``posterior`` has a ``mean`` and an ``sd`` for some variables, and it may have ``log_evidence`` and
    ``log_evidence_se``.
    """

    seed = 0  # of the simulated data

    def __init__(self, name):
        self.name = name

    def simulate(self, rng):
        """Return simulated data."""
        return {}

    def read(self, folder):
        """Return the real data. A problem that has none keeps its simulated data."""
        return self.data(None)

    def define(self, **data):
        """Add the variables to the PyMC model in context."""
        raise NotImplementedError

    def solve(self, **data):
        """Compute the answer without pymc-anytime."""
        raise NotImplementedError

    def read_answer(self, folder):
        """Return the answer for what ``read`` returns."""
        return self.answer(None)

    def data(self, reference):
        """Return the data from the folder ``reference``, or simulated data if that is None."""
        if reference is None:
            return self.simulate(np.random.default_rng(self.seed))
        return self.read(Path(reference))

    def answer(self, reference):
        """Return the answer for ``data(reference)``."""
        if reference is not None:
            return self.read_answer(Path(reference))
        stored = json.loads(STORED_ANSWERS.read_text())[self.name]
        if not math.isclose(stored["checksum"], checksum(self.data(None)), rel_tol=CHECKSUM_TOLERANCE):
            raise RuntimeError(
                f"The stored answer of {self.name} is for other data. The simulation or NumPy's random streams have "
                f"changed. Compute it again: python -m benchmarks.models {self.name}"
            )
        return stored


class ProblemWithRealData(Problem):
    """A problem whose real data and answer are in the reference folder."""

    def read(self, folder):
        raise NotImplementedError

    def read_answer(self, folder):
        return json.loads((folder / "answers.json").read_text())[self.name]


def checksum(data):
    """Return a number that ties a stored answer to its data."""
    return float(sum(np.nansum(np.abs(np.asarray(part, dtype=float))) for part in data.values()))


def read_json(folder, name):
    fields = json.loads((folder / f"{name}.json").read_text())
    return {key: np.array(value) for key, value in fields.items()}


def read_table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0)
