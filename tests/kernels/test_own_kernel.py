"""A user's subclass of the package's own ``Kernel``, written from its docstrings alone, as the moves of SMC."""

import doctest

import numpy as np
import pytest
from support import SD, assert_mixed_model, assert_normal_model, assert_same, fit, mixed_model, normal_model

from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.kernels.kernel import Kernel
from pymc_anytime.kernels.python_kernel import PythonKernel

TICKS = 20_000  # moves in a chain's budget; each is a call of Python


class TunedWalk(Kernel):
    """A random walk that keeps the schedule by itself, and tunes its scale between spells."""

    most_components = 1

    def __init__(self, first_scale):
        self.first_scale = first_scale

    def reset(self, timed):
        self.scale = self.first_scale

    def start(self, rows, folds, stage, rng):
        self.rows = rows
        self.folds = folds
        self.stage = stage
        self.rng = rng
        self.outcomes = []
        return self

    def log_target(self, row):
        return self.stage.density.parts(row).target(self.stage.beta)

    def move(self, index):
        density = self.stage.density
        row = self.rows[index]
        step = self.stage.fits[self.folds[index]].pooled_root @ self.rng.standard_normal(density.dim)
        proposal = density.blank(density.parts(row).positions + self.scale * step)
        density.evaluate(proposal)
        accepted = self.log_target(proposal) - self.log_target(row) > -self.rng.standard_exponential()
        if accepted:
            row[:] = proposal
        self.outcomes.append(accepted)

    def rotate(self, rota, deadline, limit):
        rotate = serial_schedule(TunedWalk.move, lambda kernel: kernel.stage.clock.now())
        rotate(self, rota, len(self.rows), deadline, limit)

    def acceptance(self):
        return np.mean(self.outcomes) if self.outcomes else 0.0

    def tune(self, log):
        rate = super().tune(log)
        self.scale *= np.exp(rate - 0.35)
        return rate


class OverheatedWalk(TunedWalk):
    """Breaks the contract: it leaves the square root of the stage's target invariant."""

    def log_target(self, row):
        return super().log_target(row) / 2


def documented_walk():
    """Return the kernel that the docstring of ``PythonKernel`` gives as its example."""
    names = {"PythonKernel": PythonKernel, "__name__": __name__}
    (example,) = doctest.DocTestParser().get_examples(PythonKernel.__doc__)
    exec(example.source, names)
    return names["RandomWalk"]


def test_a_subclass_gives_the_posterior_and_the_evidence_and_is_replayed():
    idata = fit(normal_model(), TICKS, kernel=TunedWalk, first_scale=1.5)
    assert_normal_model(idata, efficiency=0.3)
    assert_same(idata, fit(normal_model(), kernel=TunedWalk, first_scale=1.5, replay=idata))


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_the_subclass_is_what_moves_the_particles():
    idata = fit(normal_model(), TICKS, kernel=OverheatedWalk, first_scale=1.5, chains=1)
    assert idata["posterior"]["mu"].std("draw").min() > 1.2 * SD


def test_the_documented_example_is_right_for_discrete_variables_too():
    assert_mixed_model(fit(mixed_model(), 3 * TICKS, kernel=documented_walk()), efficiency=0.15)


@pytest.mark.parametrize(("base", "missing"), [(Kernel, "start"), (PythonKernel, "move")])
def test_an_unfinished_subclass_is_told_what_it_lacks(base, missing):
    class Unfinished(base):
        pass

    with pytest.raises(NotImplementedError, match=f"Unfinished must define {missing}"):
        fit(normal_model(), TICKS, kernel=Unfinished, chains=1)
