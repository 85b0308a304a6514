"""Scientific likelihoods, from starved budgets to ample ones: those that the sampler was developed on, and others."""

import numpy as np

from benchmarks import sciences
from benchmarks.expensive import REAL, black_box, run_peer, scores
from benchmarks.harness import fit, on_each_core, peer_given, print_table
from benchmarks.scores import score, summary

# Multiples of a problem's evaluations, and the share of the seeds that each gets. From three on, they are ample.
MULTIPLES = {10: 0.1, 3: 0.2, 1: 1, 0.3: 0.5, 0.1: 0.5}
# The evaluations that count as one multiple for the problems of benchmarks.sciences, and the seconds of a cheap run.
UNSEEN, SECONDS = 4000, 5


def _runs(reference, name, evaluations, seeds):
    if evaluations:
        return scores(reference, name, evaluations, range(seeds))
    model, answer = black_box(reference, name)
    fit(model, 0.1, 0)
    return [score(fit(model, SECONDS, seed), answer) for seed in range(seeds)]


def _counts(runs):
    errors = np.array([run.evidence_error for run in runs])
    return {
        "right": f"{sum(run.strictly_right for run in runs)}/{len(runs)}",
        "too high": int((errors > 0).sum()),
        "mean evidence error": errors.mean(),
        "wrong and quiet": sum(run.wrong and not run.warnings for run in runs),
    }


def _table(options, budgets, shares):
    jobs = [
        (name, round(k * count), max(round(share * options.seeds), 1))
        for k, share in shares.items()
        for name, count in budgets.items()
    ]
    jobs += [(name, 0, (options.seeds + 1) // 2) for name in budgets]
    results = on_each_core(_runs, [(options.reference, *job) for job in jobs])
    rows = [
        {"problem": name, "budget": count or f"{SECONDS} s"} | summary(runs) | _counts(runs)
        for (name, count, _), runs in sorted(zip(jobs, results, strict=True), key=lambda pair: pair[0])
    ]
    runs = [run for own in results for run in own]
    print_table([*rows, {"problem": "all", "budget": None} | summary(runs) | _counts(runs)])


def real(options):
    """One chain at 10 ms a call, and with 5 s. Right: evidence within 0.1, means within 0.15 sd, sds within 20%."""
    _table(options, dict(reversed(REAL.items())), MULTIPLES)


def unseen(options):
    """The same for problems that the sampler was not developed on."""
    _table(options, dict.fromkeys(sciences.PROBLEMS, UNSEEN), MULTIPLES | {1: 0.5})


def real_peer(options):
    """One seed of nautilus, with 150 live points. It needs --nested-python."""
    if peer_given(options.nested_python, "--nested-python", "nautilus"):
        print_table(on_each_core(run_peer, [(options, "nautilus", name) for name in list(REAL)[2::-1]]))
