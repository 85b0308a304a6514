"""What differs on laptops, on unlike hosts and with several devices, as far as it can be made here."""

import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest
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
vars(time).pop("clock_gettime", None)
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
