"""Ranks on three hosts with 20 ms of delay. `.ci/platforms hosts` makes them, and runs this file."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import EVIDENCE, subprocess_environment

SCRIPT = Path(__file__).with_name("fit_on_hosts.py")
BUDGET = 15  # seconds; the exchanges of two chains alone take ten, so the machine must be quiet


@pytest.fixture(autouse=True)
def on_the_login_node():
    if not (socket.gethostname() == "login" and Path("/run/hostfile").exists()):
        pytest.exit("These tests cut network links. Run them only by `.ci/platforms hosts`.")


class Job:
    def __init__(self, folder, *arguments):
        self.folder = folder
        for earlier in [folder / "began", *folder.glob("rank-*.json")]:
            earlier.unlink(missing_ok=True)
        command = ["mpiexec", "-n", "3", sys.executable, SCRIPT, *map(str, arguments)]
        with (folder / "output").open("w") as output:
            self.process = subprocess.Popen(
                command, cwd=folder, env=subprocess_environment(), stdout=output, stderr=output
            )

    @property
    def output(self):
        return (self.folder / "output").read_text()

    @property
    def began(self):
        """The time at which compilation was over."""
        return float((self.folder / "began").read_text())

    def result(self, rank=0):
        return json.loads((self.folder / f"rank-{rank}.json").read_text())

    def wait_for(self, name):
        while not (self.folder / name).exists():
            assert self.process.poll() is None, self.output
            time.sleep(0.05)


def process_ids_on(host):
    listed = subprocess.run(["ip", "netns", "pids", host], capture_output=True, check=True).stdout
    return [int(number) for number in listed.split()]


@contextmanager
def link_cut(host):
    """Yield the rank that is cut off. The launcher cannot reach it, so it must end by itself, and gets 40 s more."""
    processes = [psutil.Process(number) for number in process_ids_on(host)]
    (rank,) = [process for process in processes if str(SCRIPT) in process.cmdline()]
    subprocess.run(["ip", "link", "set", host, "down"], check=True)
    try:
        yield rank
        end = time.time() + 40
        while rank.pid in process_ids_on(host) and time.time() < end:
            time.sleep(0.5)
        assert rank.pid not in process_ids_on(host)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        subprocess.run(["ip", "link", "set", host, "up"], check=True)


def assert_right(result, chains):
    errors = np.array(result["errors"])
    assert len(errors) >= chains and (errors < 0.1).all()
    np.testing.assert_array_less(abs(np.array(result["evidence"]) - EVIDENCE), 4.5 * errors + 1e-3)


@pytest.mark.parametrize("engine", ["smc", "importance"])
def test_the_deadline_holds(engine, tmp_path):
    job = Job(tmp_path, engine, BUDGET, "checkpoint")
    assert job.process.wait() == 0, job.output
    result = job.result()
    print(f"Returned after {result['returned'] - job.began:.1f} s of {BUDGET}.")
    assert "The run took" not in result["warnings"]
    assert_right(result, chains=2)
    assert job.result(2)["evidence"] == result["evidence"]


@pytest.mark.parametrize(("host", "lost"), [("host3", "Rank 2 on host3"), ("host1", "Ranks 1 on host2, 2 on host3")])
def test_a_job_ends_and_resumes_after_a_link_is_cut(host, lost, tmp_path):
    job = Job(tmp_path, "smc", BUDGET, "checkpoint")
    job.wait_for("checkpoint/chain-0-answer.json")
    time.sleep(1)
    with link_cut(host):
        assert job.process.wait(BUDGET + 90) != 0
        seconds = time.time() - job.began
    print(f"With {host} cut off, the job ended after {seconds:.1f} s of {BUDGET}.")
    assert seconds < BUDGET + 10
    result = job.result()
    assert f"{lost} did not answer" in result["warnings"] and result["interrupted"]
    assert_right(result, chains=1)

    again = Job(tmp_path, "smc", BUDGET, "checkpoint")
    assert again.process.wait() == 0, again.output
    assert "Resuming from" in again.output and not again.result()["interrupted"]
    assert_right(again.result(), chains=2)


def test_a_cut_link_does_not_block_sigterm(tmp_path):
    job = Job(tmp_path, "smc", 3600, "checkpoint")
    job.wait_for("began")
    time.sleep(2)
    with link_cut("host2") as cut_off:
        time.sleep(2)
        job.process.terminate()
        # The launcher cannot reach this rank, so it is signalled apart, as a scheduler would do.
        cut_off.terminate()
        sent = time.time()
        assert job.process.wait(60) != 0
        print(f"The job ended {time.time() - sent:.1f} s after the signal.")
    assert "Rank 1 on host2 did not answer" in job.output


def test_a_checkpoint_that_the_hosts_do_not_share_is_refused_at_the_start(tmp_path):
    job = Job(tmp_path, "smc", 3600, "/run/local/checkpoint")
    assert job.process.wait() != 0
    assert "is not shared: rank 1 on host2" in job.output
    assert not (tmp_path / "began").exists()
