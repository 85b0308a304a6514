"""Prints the tables of docs/performance.md."""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    ablation,
    anytime,
    calibration,
    cluster,
    devices,
    epidemics,
    everyday,
    exactness,
    expensive,
    gradients,
    hard,
    hierarchical,
    multilevel,
    real,
    series,
    state_space,
    static,
    timing,
    waits,
)

# These simulate their own data.
SELF_CONTAINED = (
    *(hard.regression, hard.shapes, anytime.stalls, anytime.overheads, timing.deadlines, waits.waits),
    *(exactness.length_bias, exactness.transient_bias, devices.devices, epidemics.panels),
    *(cluster.slow_rank, cluster.many_ranks, everyday.everyday, multilevel.multilevel, real.unseen),
    *(series.unseen_series, series.exact_filters, state_space.other_lorenz, waits.growing_waits),
)
# The others, by the outside data that they read from --reference.
OUTSIDE_DATA = {
    "posteriordb's data and answers, and UCI's Pima and Sonar sets": (
        *(static.accuracy, static.race, hard.lynx_hare, calibration.hidden_markov, cluster.kills, cluster.ranks),
        *(anytime.early_answers, timing.moves, timing.wrapper, timing.start_up),
    ),
    "black_boxes.py, of synthetic likelihoods, and posteriordb's lynx_hare": (
        *(expensive.evaluations, expensive.evaluation_peers),
    ),
    "real_problems.py, with data from NIST, Pantheon, RadVel and the British Medical Journal": (
        *(real.real, real.real_peer, expensive.real_clock),
    ),
    "the Lorenz '96 data of LibBi's package Anytime, and the exchange rates that ship with `particles`": (
        *(state_space.filter_speed, state_space.filter_accuracy, state_space.lorenz, state_space.lorenz_long),
        cluster.idle_simulation,
    ),
    "series.py and published.py, with series from statsmodels, pomp and `particles`": (series.series,),
    "hierarchical.py, posteriors.py and small_faults.py, with posteriordb's data": (
        *(hierarchical.hierarchical, hierarchical.beside_nutpie, hierarchical.more_groups, gradients.gradients),
    ),
    "pypomp's Dhaka, London and S&P 500 files": (epidemics.epidemic_filters, epidemics.dhaka, epidemics.heston),
    "most of the files that docs/performance.md lists": (
        *(calibration.calibration, ablation.ablation, anytime.kept_work, timing.scaling),
    ),
}
NEEDS = {function.__name__: data for data, functions in OUTSIDE_DATA.items() for function in functions}
SECTIONS = {function.__name__: function for group in (SELF_CONTAINED, *OUTSIDE_DATA.values()) for function in group}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--reference", type=Path, help="folder with the outside data and their answers")
    parser.add_argument("--particles-python", type=Path, help="interpreter of an environment with `particles`")
    parser.add_argument("--nested-python", type=Path, help="interpreter of one with nautilus and pocoMC")
    parser.add_argument("--pypomp-python", type=Path, help="interpreter of one with pypomp")
    parser.add_argument("--picture", type=Path, help="where the section race draws its picture")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if options.reference and not (options.reference / "answers.json").is_file():
        parser.error(f"{options.reference} holds no answers.json")
    print(platform.platform(), *(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numba")), sep=", ")
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}", flush=True)
        if name in NEEDS and not options.reference:
            print(f"\nSkipped. It needs --reference, with {NEEDS[name]}.")
        else:
            SECTIONS[name](options)


if __name__ == "__main__":
    main()
