import multiprocessing
import os
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytest
from processes import drifting_answer, drifting_data, drifting_model
from scipy import stats
from support import (
    assert_evidence,
    assert_normal_model,
    black_box_model,
    fit,
    normal_model,
    subprocess_environment,
)

import pymc_anytime as pma
from pymc_anytime.core.resampling import plan_transfers, split_evenly
from pymc_anytime.workers.local_group import LocalGroup


@pytest.mark.parametrize("seed", range(30))
def test_redistribution_keeps_the_resampled_multiset(seed):
    rng = np.random.default_rng(seed)
    workers = int(rng.integers(2, 7))
    held = [rng.random((rng.integers(1, 20), 3)) for _ in range(workers)]
    counts = [rng.poisson(rng.choice([0, 0.5, 4]), len(rows)) for rows in held]
    parents = [np.repeat(np.arange(len(own)), own) for own in counts]
    born = np.array([len(part) for part in parents])
    wanted = split_evenly(born.sum(), rng.random(workers) ** 3, least=0)
    transfers, inboxes = plan_transfers(born, wanted), [queue.SimpleQueue() for _ in held]
    with ThreadPoolExecutor(workers) as pool:
        after = list(
            pool.map(lambda p: LocalGroup(p, inboxes).redistribute(held[p], counts[p], transfers), range(workers))
        )
    assert [len(rows) for rows in after] == wanted.tolist()
    offspring = np.concatenate([rows[part] for rows, part in zip(held, parents, strict=True)])
    assert sorted(np.concatenate(after).tolist()) == sorted(offspring.tolist())
    assert sum(transfer.stop - transfer.start for transfer in transfers) == np.maximum(born - wanted, 0).sum()


def test_the_number_of_processes_does_not_change_separate_chains():
    one, two = (fit(normal_model(), moves=5, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one.posterior["mu"], two.posterior["mu"])


def test_cores_beyond_chains_share_a_population():
    idata = fit(normal_model(), moves=10, chains=1, cores=3, partition=[1, 2, 3], draws=3000)
    assert_normal_model(idata)
    assert idata.sample_stats["busy_time"].shape[2] == 3
    assert len(pma.plot_profile(idata).collections) == 6


@pytest.mark.slow
def test_smc_squared_on_spawned_workers():
    idata = fit(drifting_model(method="bootstrap"), moves=5, chains=1, cores=2, mp_ctx="spawn")
    assert_evidence(idata, drifting_answer(drifting_data())[2])


SCRIPT = """
import pymc as pm, pytensor.tensor as pt, numpy as np, pymc_anytime
from pytensor.graph import Apply, Op

class Square(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])
    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 2)

with pm.Model():
    pm.Potential("box", -Square()(pm.Normal("x")))
    for method in ("fork", "spawn"):
        idata = pm.sample_smc(500, moves=5, cores=2, mp_ctx=method, random_seed=1, progressbar=False)
        print(float(idata.sample_stats["log_marginal_likelihood"].mean()))
"""


@pytest.mark.slow
def test_an_op_defined_in_main_without_a_file_as_in_a_notebook():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=subprocess_environment(), capture_output=True, text=True, check=False
    )
    assert [float(line) for line in done.stdout.split()] == pytest.approx([-np.log(3) / 2] * 2, abs=0.02), done.stderr


@pytest.mark.parametrize("chains", [1, 2])
def test_an_exception_in_a_worker_reaches_the_caller(chains):
    parent = os.getpid()

    def box(x):
        if os.getpid() != parent and x > 2:
            raise KeyError("in the worker")
        return -x * x

    with pytest.raises(KeyError, match="in the worker") as caught:
        fit(black_box_model(box), moves=5, chains=chains, cores=2)
    assert "in box" in str(caught.value.__cause__)
    assert not multiprocessing.active_children()


def test_a_worker_that_crashes_is_reported():
    parent = os.getpid()
    with pytest.raises(RuntimeError, match="exit code 7"):
        fit(black_box_model(lambda x: -x * x if os.getpid() == parent else os._exit(7)), moves=5, cores=2)
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_a_model_that_calls_jax_runs_on_two_cores():
    with pm.Model() as model:
        double = pytensor.wrap_jax(lambda x: 2 * x)
        pm.Normal("y", double(pm.Normal("x", shape=1)), 1, observed=[1.0])
    idata = fit(model, moves=2, draws=500, cores=2)
    assert_evidence(idata, stats.norm.logpdf(1, 0, 5**0.5))
