"""Deadlines, overheads, start-up and scaling."""

import compileall
import subprocess
import sys
import time
import tracemalloc
from unittest import mock

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

import pymc_anytime as pma
from benchmarks.harness import fit, median_times, on_each_core, print_table, reference_argument, timed
from benchmarks.problems import model_of
from benchmarks.state_space import volatility_data, volatility_model
from pymc_anytime.core.schedule import COMPLETED, new_rota
from pymc_anytime.kernels.adaptive import AdaptiveKernel
from pymc_anytime.kernels.metropolis import rotate_particles
from pymc_anytime.kernels.workspace import HAMILTONIAN, INDEPENDENT, KINDS, SITE, WALK
from pymc_anytime.model.signature import call_density


class Slow(Op):
    """The identity, after a wait."""

    def __init__(self, seconds):
        self.seconds = seconds

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        end = time.perf_counter() + self.seconds
        while time.perf_counter() < end:
            pass
        outputs[0][0] = inputs[0].copy()


def costly_model(cost):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=2)
        if cost < 1e-4:
            columns = np.random.default_rng(0).normal(size=max(1, int(cost / 1e-8) - 10))
            pm.StudentT("y", nu=4, mu=x[0] + x[1] * columns, observed=columns)
        else:
            pm.Normal("y", Slow(cost)(x), 0.5, observed=[1, -1])
    return model


def _deadline(cost, budgets, **options):
    model, row = costly_model(cost), {"likelihood (s)": cost}
    for budget in budgets:
        idata, seconds = timed(fit, model, budget, 0, chains=3, compute_convergence_checks=True, **options)
        row[f"{budget} s"] = f"{(seconds - idata.attrs['compile_time']) / budget:.1%}"
    return row


def deadlines(options):
    """Time from the end of compilation to the return, over the budget, for three chains: on one core, then on two."""
    print_table(on_each_core(_deadline, [(cost, (1, 5, 60)) for cost in (1e-7, 0.05)]))
    print_table([_deadline(cost, (1, 5), cores=2) for cost in (1e-7, 1e-5, 1e-3, 0.05)])


@numba.njit
def _bare(address, handle, rows, nothing):
    for index in range(len(rows)):
        call_density(address, (handle, rows[index], nothing, 1.0))


def _last_workspace(model):
    seen, tune = [], AdaptiveKernel.tune

    def watch(kernel, log):
        # The workspace holds only the address of the density, which the stage keeps alive.
        seen[:] = [kernel._workspace, kernel._stage]
        return tune(kernel, log)

    with mock.patch.object(AdaptiveKernel, "tune", watch):
        fit(model, 2, 0)
    return seen


def _move_cost(reference, name, size=10_000):
    work, _stage = _last_workspace(model_of(reference, name))
    shares = np.diff(work.thresholds, prepend=0) * (np.arange(KINDS) != HAMILTONIAN)
    alone = {"one coordinate": SITE, "walk": WALK, "independent": INDEPENDENT}
    mixes = {"more for a move": shares} | {label: np.arange(KINDS) == kind for label, kind in alone.items()}
    rows, rota = work.rows[:size].copy(), np.array(new_rota(0.0))

    def mover(mix):
        fields = work._replace(thresholds=mix.cumsum() / mix.cumsum()[-1])[:-2]
        return lambda: rotate_particles(fields, np.inf, work.rng, rota, np.inf, rota[COMPLETED] + len(rows))

    functions = [lambda: _bare(work.address, work.handle, rows, np.empty(0)), *map(mover, mixes.values())]
    bare, *moving = 1e6 * median_times(functions, 60) / len(rows)
    return {
        "problem": name,
        "dimensions": work.dim,
        "components": work.components.max(),
        "density": bare,
    } | {label: cost - bare for label, cost in zip(mixes, moving, strict=True)}


def moves(options):
    """Microseconds for the density; then more for the last stage's mix of moves that evaluate it once, and for each."""
    print_table([_move_cost(options.reference, name) for name in ("blr", "ark", "pima", "two_modes", "eight_schools")])


def wrapper(options):
    """Microseconds for a Metropolis step on eight_schools, alone and within AnytimeStep with an interval of 10 ms."""
    with model_of(options.reference, "eight_schools") as model:
        step = pm.step_methods.CompoundStep([pm.Metropolis(blocked=True)])
        wrapped = pma.AnytimeStep(step, 0.01)
    plain_point = point = model.initial_point()
    times = []
    for _ in range(41):
        began, count = time.perf_counter(), 0
        for _ in range(5):
            point, statistics = wrapped.step(point)
            count += statistics[-1]["moves"]
        middle = time.perf_counter()
        for _ in range(count):
            plain_point, _ = step.step(plain_point)
        times.append([(time.perf_counter() - middle) / count, (middle - began) / count])
    plain, ours = np.array(times[1:]).T * 1e6
    print_table(
        [{"alone": np.median(plain), "wrapped": np.median(ours), "added": f"{np.median(ours / plain) - 1:.1%}"}]
    )


_START = """
import sys, time, logging
began = time.perf_counter()
import pymc as pm
from benchmarks.problems import model_of
model, options = model_of(sys.argv[1] or None, sys.argv[2]), {"chains": 1, "cores": 1, "progressbar": False}
logging.disable()
if sys.argv[3] == "ours":
    from pymc_anytime.engines.smc.population import Population as owner
    options["anytime_budget"], method = 0.2, "weigh"
else:
    owner, method = pm.smc.IMH, "update_beta_and_weights"
weigh, stages = getattr(owner, method), []
setattr(owner, method, lambda *arguments: (stages.append(time.perf_counter()), weigh(*arguments))[1])
for _ in range(2):
    pm.sample_smc(100, model=model, compute_convergence_checks=False, **options)
    print(stages[0] - began)
    stages.clear()
    began = time.perf_counter()
"""


def _start_up(reference, name):
    def seconds(sampler):
        command = [sys.executable, "-W", "ignore", "-c", _START, reference_argument(reference), name, sampler]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split()

    runs = np.array([[seconds("stock"), seconds("ours")] for _ in range(6)][1:], dtype=float)
    labels = [f"{sampler}, {call}" for sampler in ("stock", "ours") for call in ("new process", "second call")]
    return {"problem": name} | dict(zip(labels, np.median(runs, axis=0).ravel(), strict=True))


def start_up(options):
    """Seconds until the first stage, imports included, with a warm cache. Each is the median of five runs."""
    # An installed package has its bytecode, which a checkout may lack.
    compileall.compile_dir(pma.__path__[0], quiet=1)
    print_table(on_each_core(_start_up, [(options.reference, name) for name in ("eight_schools", "pima")]))


def _cost(model, budget, **options):
    fit(model, 0.1, 0)
    idata = fit(model, budget, 0, **options)
    # A particle's passes over the data: one to be weighted, and one for each move. SMC² sees only what has arrived.
    stats = idata["sample_stats"]
    passes = 1.0 if budget else 1 + float((stats["moves"] * (stats["beta"] if "n_particles" in stats else 1)).sum())
    tracemalloc.start()
    fit(model, budget, 0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([idata.attrs["sampling_time"], peak / 2**20, passes])


def _regression(size):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(size, 4))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pt.dot(design, pm.Normal("beta", shape=4)), observed=rng.random(size) < 0.5)
    return model


def _scaling(reference, work):
    y, schools = volatility_data(reference), model_of(reference, "eight_schools")
    small, large = (
        {
            "particles": lambda k: _cost(schools, None, moves=5, particles=20_000 * k),
            "observations": lambda k: _cost(_regression(300 * k), None, moves=5),
            "budget": lambda k: _cost(schools, k),
            "SMC², state particles": lambda k: _cost(volatility_model(y[:50], 64 * k), None, moves=2, draws=1000),
            "SMC², observations": lambda k: _cost(volatility_model(y[: 75 * k], 256), None, moves=2, draws=500),
        }[work](factor)
        for factor in (1, 10)
    )
    seconds, memory, passes = large / small
    return {"ten times the": work, "work": 10 * passes, "time": seconds, "memory": memory, "peak (MiB)": large[1]}


def scaling(options):
    """The factors by which the likelihood's work, the sampling time and the peak of allocated arrays grow."""
    kinds = "budget", "particles", "observations", "SMC², state particles", "SMC², observations"
    print_table(on_each_core(_scaling, [(options.reference, kind) for kind in kinds]))
