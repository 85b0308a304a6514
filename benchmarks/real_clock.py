"""An expensive likelihood on the real clock, and the share of the time that the sampler's own arithmetic takes."""

import time
from unittest import mock

from benchmarks.expensive import COST, black_box
from benchmarks.harness import fit, print_table, timed
from benchmarks.scores import score, summary
from pymc_anytime.engines.importance.algorithm import AdaptiveImportance
from pymc_anytime.engines.importance.evaluations import Evaluations


def _busy(seconds=COST):
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        pass


def _timing(owner, name, seconds):
    plain = getattr(owner, name)

    def method(*arguments):
        result, taken = timed(plain, *arguments)
        seconds.append(taken)
        return result

    return mock.patch.object(owner, name, method)


def real_clock(options):
    """thurber at 10 ms a call, with one chain of 60 s. Arithmetic is the fits and the weights, for one worker."""
    (model, answer), rows = black_box(options.reference, "thurber", _busy), []
    for workers in (1, 2):
        seconds = []
        with _timing(AdaptiveImportance, "_fit", seconds), _timing(Evaluations, "add", seconds):
            runs = [timed(fit, model, 60, seed, cores=workers) for seed in range(options.seeds)]
        shares = {
            "budget used": max(taken - idata.attrs["compile_time"] for idata, taken in runs) / 60,
            "arithmetic": sum(seconds) / 60 / options.seeds if workers == 1 else None,
        }
        rows.append({"workers": workers} | summary([score(idata, answer) for idata, _ in runs]) | shares)
    print_table(rows)
