"""What differs on laptops, on unlike hosts, with several devices and under Slurm, as far as it can be made here."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
import psutil
import pytest
from scipy import stats
from support import subprocess_environment

from pymc_anytime.compiled.jit import cache_folder

ROOT = Path(__file__).parents[2]


def run(script, folder, **variables):
    (folder / "script.py").write_text(script)
    environment = subprocess_environment() | variables
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def block_of(page, language, containing=""):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), flags=re.DOTALL)
    return next(block for block in blocks if containing in block)


@pytest.mark.slow
def test_the_readme_example_runs_as_a_script_without_a_guard_where_workers_are_spawned(tmp_path):
    example = block_of("README.md", "python").replace('anytime_budget="10s"', 'moves=5, cores=2, mp_ctx="spawn"')
    printed = run(example + "print('mean', float(idata['posterior']['mu'].mean()))", tmp_path)
    assert [float(mean) for mean in re.findall(r"mean (\S+)", printed)] == pytest.approx([5 / 3.01], abs=0.08)


WITHOUT_CLOCK_GETTIME = """
import runpy, sys, time, numba, numpy as np
from pymc_anytime.core import clock
del time.clock_gettime
names = runpy.run_path(clock.__file__)
read = numba.njit(lambda state: compiled(state))
compiled, state = names["read"], np.zeros(3)
read(state)
assert names["Clock"]().now() <= read(state) <= time.perf_counter()
code = read.inspect_llvm(read.signatures[0])
assert "PerfCounter" in code and "numba_gil_ensure" not in code
"""


def test_the_clock_of_windows_needs_no_interpreter(tmp_path):
    assert run(WITHOUT_CLOCK_GETTIME + "print('read')", tmp_path) == "read\n"


def test_unlike_processors_cache_apart(monkeypatch):
    folders = set()
    for name, features in (("znver3", "+avx2"), ("skylake", "+avx2"), ("skylake", "+avx2,+avx512f")):
        monkeypatch.setattr(numba.config, "CPU_NAME", name)
        monkeypatch.setattr(numba.config, "CPU_FEATURES", features)
        folders.add(cache_folder.__wrapped__())
    assert len(folders) == 3


ON_DEVICES = """
import os, jax, pymc as pm, pymc_anytime as pma

def box(x):
    (device,) = jax.numpy.zeros(1).devices()
    open(f"{os.getpid()} {device.id} {os.environ.get('XLA_PYTHON_CLIENT_PREALLOCATE')}.seen", "w").close()
    return -x * x

with pm.Model():
    pma.BlackBox("box", box, pm.Normal("x"))
    pma.sample_smc(50, moves=1, chains=2, cores=2, mp_ctx=METHOD, progressbar=False, compute_convergence_checks=False)
print(os.getpid())
"""


@pytest.mark.parametrize("method", [None, "forkserver"])
@pytest.mark.slow
def test_local_workers_each_take_a_device_and_reserve_none(method, tmp_path):
    caller = run(
        ON_DEVICES.replace("METHOD", repr(method)), tmp_path, XLA_FLAGS="--xla_force_host_platform_device_count=3"
    ).strip()
    seen = [path.stem.split() for path in tmp_path.glob("*.seen")]
    assert sorted(rest for pid, *rest in seen if pid != caller) == [["0", "false"], ["1", "false"]]


FIT = """
import os, signal, pymc as pm, pymc_anytime as pma
from support import VirtualClock, boxed_model, fit

def slow(x):
    clock.spend(0.01)
    print(os.environ["SLURM_RESTART_COUNT"], flush=True)
    if clock.glance() > 12 and not os.path.exists("near the limit"):
        open("near the limit", "w").close()
        signal.pause()
    return -2 * ((x - 1) ** 2).sum()

clock = VirtualClock(tick=1e-6)
idata = fit(boxed_model(slow), clock=clock, anytime_budget=20, chains=1, checkpoint="fit.checkpoint")
open("evidence", "w").write(str(idata["sample_stats"]["log_marginal_likelihood"].item()))
"""


def sbatch(script, folder):
    """Run a job as Slurm would. Its time limit is near once it says so. Return the lines of its output."""
    options = dict(re.findall(r"^#SBATCH --([\w-]+)=?(\S*)", script, flags=re.MULTILINE))
    warning = signal.Signals["SIG" + re.fullmatch(r"B:(\w+)@\d+", options["signal"])[1]]
    for name, body in {"srun": 'exec "$@"', "scontrol": 'touch "$1 $2"'}.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    requeued, limit = folder / "requeue 7", folder / "near the limit"
    for restarts in range(2):
        variables = {"PATH": path, "SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
        with (folder / "out").open("a" if options.get("open-mode") == "append" else "w") as out:
            environment, warned = subprocess_environment() | variables, limit.exists()
            job = subprocess.Popen(["bash", "-c", script], cwd=folder, env=environment, stdout=out, process_group=0)
        while job.poll() is None and not requeued.exists():
            if not warned and (warned := limit.exists()):
                job.send_signal(warning)
            time.sleep(0.05)
        if not (requeued.exists() and "requeue" in options):
            assert job.wait() == 0
            break
        requeued.unlink()
        steps = psutil.Process(job.pid).children(recursive=True)
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGTERM)
        job.wait()
        while any(step.is_running() and step.status() != psutil.STATUS_ZOMBIE for step in steps):
            time.sleep(0.05)
    return (folder / "out").read_text().split()


@pytest.mark.skipif(sys.platform == "win32", reason="Slurm needs POSIX signals")
@pytest.mark.slow
def test_the_batch_script_of_the_manual_spreads_a_budget_over_jobs(tmp_path):
    (tmp_path / "fit.py").write_text(FIT)
    lives = sbatch(block_of("docs/clusters.md", "bash", "scontrol"), tmp_path)
    assert 1100 < lives.count("0") < 1300 and 600 < lives.count("1") < 900
    exact = 2 * (stats.norm.logpdf(1, 0, 9.25**0.5) + np.log(np.pi / 2) / 2)
    assert float((tmp_path / "evidence").read_text()) == pytest.approx(exact, abs=0.1)
