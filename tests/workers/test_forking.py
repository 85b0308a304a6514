import subprocess
import sys
import textwrap
import time

import pymc as pm
import pytest
from support import boxed_model, fit

from pymc_anytime.workers import forking


def test_a_withdrawn_exception_does_not_hang_the_watch_for_jax():
    script = """
        import sys, threading, types
        import pymc as pm
        from pymc_anytime.core.alarm import raise_in
        from pymc_anytime.workers.forking import calls_jax

        sys.modules["jax._src.xla_bridge"] = types.SimpleNamespace(_backends={"cpu": None})
        done = threading.Event()
        waiting = threading.Thread(target=done.wait, daemon=True)
        waiting.start()
        raise_in(waiting.ident, KeyboardInterrupt)
        raise_in(waiting.ident, None)
        print(calls_jax(pm.Model(), lambda: sum(range(9))))
    """
    run = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=100)
    assert run.stdout.strip() == "False"


@pytest.mark.parametrize("started", [True, False])
def test_under_a_profiler_python_code_may_call_jax_if_that_has_started(started, monkeypatch):
    monkeypatch.setattr(forking, "jax_has_started", lambda: started)
    monkeypatch.setattr(sys, "getprofile", lambda: print)
    assert forking.calls_jax(pm.Model(), lambda: None) == started


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_a_stall_during_the_watch_for_jax_is_abandoned(monkeypatch):
    woken = []

    def stalls_when_watched(x):
        if sys.getprofile():
            time.sleep(60)
            woken.append(True)
        return -x @ x

    monkeypatch.setattr(forking, "jax_has_started", lambda: True)
    idata = fit(boxed_model(stalls_when_watched), moves=1, draws=100, chains=1)
    assert not woken
    assert idata.posterior.sizes["draw"] == 100
