"""Models with exact answers, and helpers that run the samplers on the virtual clock."""

import gc
import multiprocessing
import os
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import cloudpickle
import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods import metropolis
from pymc.step_methods.arraystep import ArrayStep
from pytensor.graph import Apply, Op
from scipy import special, stats

import pymc_anytime as pma
from pymc_anytime.compiled import linking
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.storage.checkpoint import Checkpoint

Y = np.array([[1.2, -0.3], [2.1, 0.4], [1.7, -0.9]])
MEAN = Y.sum(axis=0) / (3 + 1 / 9)
SD = (3 + 1 / 9) ** -0.5
EVIDENCE = stats.multivariate_normal(np.zeros(3), 9 + np.eye(3)).logpdf(Y.T).sum()


def build_normal_model(y=Y):
    with pm.Model(coords={"side": ["left", "right"], "trial": [10, 20, 30]}) as model:
        mu = pm.Normal("mu", 0, 3, dims="side")
        pm.Deterministic("gap", mu[0] - mu[1])
        pm.Normal("y", mu, 1, observed=pm.Data("data", y, dims=("trial", "side")), dims=("trial", "side"))
    return model


@cache
def normal_model():
    return build_normal_model()


QUIET = {"progressbar": False, "compute_convergence_checks": False}


def fit(model, ticks=100_000, clock=None, **options):
    """Sample with a budget of one virtual second, in which each move takes one tick."""
    options = {"chains": 2, "cores": 1, "random_seed": 1, "draws": 1000} | QUIET | options
    if "moves" not in options and "replay" not in options:
        options.setdefault("anytime_budget", 1)
    with using_clock(clock or VirtualClock(tick=1 / ticks)):
        return pma.sample_smc(model=model, **options)


def assert_evidence(idata, exact, largest_error=0.1):
    statistics = idata["sample_stats"]
    errors = statistics["log_marginal_likelihood_se"].to_numpy()
    assert (errors < largest_error).all()
    np.testing.assert_array_less(abs(statistics["log_marginal_likelihood"].to_numpy() - exact), 4.5 * errors + 1e-3)


def assert_moments(draws, mean, sd, efficiency=0.5):
    """Check draws with the axes chain and draw, whose effective number is the share ``efficiency`` of all."""
    draws = np.asarray(draws)
    error = 4.5 / np.sqrt(efficiency * draws.shape[0] * draws.shape[1])
    np.testing.assert_array_less(abs(draws.mean(axis=(0, 1)) - mean) / sd, error)
    np.testing.assert_array_less(abs(draws.std(axis=(0, 1)) / sd - 1), error)


def assert_normal_model(idata, efficiency=0.5, largest_error=0.1):
    assert_moments(idata["posterior"]["mu"], MEAN, SD, efficiency)
    assert_evidence(idata, EVIDENCE, largest_error)


def assert_same(first, second):
    """Check that two results agree bit for bit."""
    for group in ("posterior", "sample_stats"):
        for name, array in first[group].data_vars.items():
            np.testing.assert_array_equal(second[group][name], array, name)


_SESSION = ExitStack()


def speed_up_pymc():
    """Spare PyMC's own steps and functions some work that changes none of their values."""
    gc.set_threshold(200_000)
    # They compile in about half the time if their callees stay as bitcode, as ours do.
    _SESSION.enter_context(linking.deferring_callees())
    # SciPy's logsumexp, for one statistic, takes two thirds of the time of a Metropolis step.
    if hasattr(metropolis, "special"):
        metropolis.special = SimpleNamespace(**vars(special) | {"logsumexp": partial(np.logaddexp.reduce, axis=None)})


def subprocess_environment():
    return os.environ | {"PYTHONPATH": str(Path(__file__).parent)}


HAS_FORK = "fork" in multiprocessing.get_all_start_methods()
needs_fork = pytest.mark.skipif(not HAS_FORK, reason="Windows cannot fork.")
needs_a_shell = pytest.mark.skipif(os.name != "posix", reason="Windows has no sh, sleep or process groups.")
KILLED = -9 if os.name == "posix" else 15  # the exit code of a process that `die` has ended


def die():
    """End this process as a kill does, without any cleaning up."""
    psutil.Process().kill()


def _call(pickled):
    cloudpickle.loads(pickled)()


def in_child(function, daemon=False):
    """Call a function in another process, and return its exit code. Where that is forked, it need not import PyMC."""
    if HAS_FORK:
        process = multiprocessing.get_context("fork").Process(target=function, daemon=daemon)
    else:
        process = multiprocessing.Process(target=_call, args=[cloudpickle.dumps(function)], daemon=daemon)
    process.start()
    process.join(300)
    return process.exitcode


class BlackBox(Op):
    """A Python-only function of one scalar."""

    def __init__(self, function):
        self.function = function

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(self.function(float(inputs[0])), dtype=float)


def black_box_model(function):
    """x ~ N(0, 1) with the log-likelihood function(x)."""
    with pm.Model() as model:
        pm.Potential("box", BlackBox(function)(pm.Normal("x")))
    return model


def boxed_model(function, dim=2, width=3):
    """x ~ N(0, width) with the log-likelihood function(x). All such models of one size share their compiled code."""
    with pm.Model() as model:
        pma.BlackBox("box", function, pm.Normal("x", 0, width, shape=dim))
    return model


@cache
def mixed_model():
    """Independent real, binary and categorical variables, each with one normal observation."""
    with pm.Model() as model:
        x, flag = pm.Normal("x", shape=2), pm.Bernoulli("flag", 0.3)
        pm.Normal(
            "y", pt.concatenate([x, [flag, pm.Categorical("kind", [0.2, 0.5, 0.3])]]), 0.5, observed=[1, -2, 1, 2]
        )
    return model


FLAG = np.array([0.7, 0.3]) * stats.norm.pdf(1, [0, 1], 0.5)
KIND = np.array([0.2, 0.5, 0.3]) * stats.norm.pdf(2, [0, 1, 2], 0.5)
MIXED_EVIDENCE = stats.norm.logpdf([1, -2], 0, 1.25**0.5).sum() + np.log(FLAG.sum() * KIND.sum())


def assert_mixed_model(idata, efficiency):
    assert_moments(idata["posterior"]["x"], [0.8, -1.6], 0.2**0.5, efficiency)
    for name, masses in (("flag", FLAG), ("kind", KIND)):
        exact = stats.rv_discrete(values=(range(len(masses)), masses / masses.sum()))
        assert_moments(idata["posterior"][name], exact.mean(), exact.std(), efficiency)


class CachingWalk(ArrayStep):
    """A user's random walk that remembers the density of its current state."""

    name = "caching_walk"

    def __init__(self, vars=None, rng=None):
        model = pm.modelcontext(None)
        super().__init__(vars or model.value_vars, [model.compile_logp()], rng=rng)
        self.current = None

    def astep(self, point, logp):
        if self.current is None:
            self.current = logp(point)
        proposal = point._replace(data=point.data + 0.8 * self.rng.standard_normal(point.data.shape))
        if (density := logp(proposal)) > self.current - self.rng.exponential():
            point, self.current = proposal, density
        return point, [{}]


@contextmanager
def stop_after(saves):
    """Let a run die once it has saved its checkpoint this many times."""
    save, made = Checkpoint.save, []

    def save_and_die(*arguments):
        made.append(save(*arguments))
        if len(made) == saves:
            raise SystemExit
        return made[-1]

    with (
        mock.patch.object(Checkpoint, "save", save_and_die),
        mock.patch("pymc_anytime.chain.saving._TIME_PER_SAVE", 0),
        pytest.raises(SystemExit),
    ):
        yield
