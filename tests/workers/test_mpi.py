import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import fit, normal_model, subprocess_environment

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the test extra brings no MPI on Windows")


def launch(ranks, folder, *scenarios, runner=("-m", "mpi4py")):
    # -m mpi4py ends all ranks if an assertion fails on one.
    script = Path(__file__).with_name("on_ranks.py")
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *runner, script, folder, *scenarios]
    environment = subprocess_environment() | {"MPIEXEC_TIMEOUT": "200"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=210, check=False)


@pytest.mark.parametrize(
    ("ranks", "more"),
    [
        (1, ["separate_fits", "traffic"]),
        (2, ["replay", "checkpoint", "lack_of_memory", "unshared_checkpoint"]),
        pytest.param(
            2, ["importance", "kept_work", "timeouts", "many_dimensions", "many_calls"], marks=pytest.mark.slow
        ),
        pytest.param(3, ["refusals", "exception", "trees", "exception"], marks=pytest.mark.slow),
    ],
)
def test_ranks_share_one_population(ranks, more, tmp_path):
    scenarios = ["tempering", "smc_squared", *more]
    done = launch(ranks, tmp_path, *scenarios)
    assert done.stdout.split()[1::2] == scenarios, done.stderr[-4000:]
    assert done.returncode == 0


@pytest.mark.slow
def test_an_exception_ends_ranks_that_do_not_answer(tmp_path):
    done = launch(2, tmp_path, "exception_while_others_are_stuck")
    assert done.returncode != 0
    assert "Rank 1 failed" in done.stderr and "in box" in done.stderr


@pytest.mark.slow
def test_the_leader_returns_its_last_answer_without_a_silent_rank_and_ends_the_job(tmp_path):
    done = launch(3, tmp_path, "silent_rank")
    assert re.search(r"^Rank 1 on \S+ did not answer", done.stdout), done.stderr[-4000:]
    assert "The result holds only what its chains had handed over" in done.stdout
    # The status is 1, unless the alarm ends the leader on a busy host. The job must not last until the ranks' timer.
    assert done.returncode != 0 and "A rank was lost 60 s ago" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        ("silent_in_a_second_job", "the time had run out"),
        ("silent_in_an_inner_call", "the time had run out"),
        ("silent_before_the_job_and_terminated", "a signal had come"),
    ],
)
def test_no_wait_for_a_silent_rank_lasts(scenario, reason, tmp_path):
    done = launch(2, tmp_path, scenario)
    assert re.search(rf"Rank 1 on \S+ did not answer after {reason}", done.stdout), done.stdout + done.stderr[-4000:]


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["terminated_while_compiling", "terminated_after_the_fit"])
def test_all_ranks_leave_cleanly_on_sigterm(scenario, tmp_path):
    done = launch(2, tmp_path, scenario, runner=())
    # The launcher reports a rank that ends without MPI_Finalize.
    assert "BAD TERMINATION" not in done.stdout and "Abort" not in done.stderr, done.stdout + done.stderr[-4000:]
    assert done.returncode == 143


def test_a_launcher_of_another_mpi_library():
    script = (
        "from mpi4py import MPI; import os; os.environ['OMPI_COMM_WORLD_SIZE'] = '4'\n"
        "from pymc_anytime.workers.mpi import MPIGroup; MPIGroup(MPI.COMM_WORLD)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=False)
    assert "started 4 processes, but each sees a communicator of one" in done.stderr


@pytest.mark.parametrize(("option", "module"), [({"comm": object()}, "mpi4py.MPI"), ({"backend": "jax"}, "jax")])
def test_a_missing_extra_is_named(option, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pymc-anytime\[{module[:3]}\]"):
        fit(normal_model(), **option)
