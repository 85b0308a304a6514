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
    dear,
    devices,
    epidemics,
    exactness,
    hard,
    state_space,
    static,
    timing,
    waits,
)

SECTIONS = {
    function.__name__: function
    for function in (
        *(static.accuracy, static.race, hard.regression, hard.lynx_hare, hard.shapes, ablation.ablation),
        *(calibration.calibration, calibration.hidden_markov),
        *(dear.evaluations, dear.evaluation_peers, dear.real_clock),
        *(anytime.stalls, anytime.overheads, anytime.early_answers, anytime.kept_work),
        *(timing.deadlines, timing.moves, timing.wrapper, timing.start_up, waits.waits, timing.scaling),
        *(exactness.length_bias, exactness.transient_bias),
        *(state_space.filter_speed, state_space.filter_accuracy, state_space.lorenz, state_space.lorenz_long),
        devices.devices,
        *(epidemics.epidemic_filters, epidemics.dhaka, epidemics.heston, epidemics.panels),
        *(cluster.slow_rank, cluster.ranks, cluster.many_ranks, cluster.kills, cluster.idle_simulation),
    )
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--reference", type=Path, required=True, help="folder with the reference data and answers")
    parser.add_argument("--particles-python", type=Path, help="interpreter of an environment with `particles`")
    parser.add_argument("--nested-python", type=Path, help="interpreter of one with nautilus and pocoMC")
    parser.add_argument("--pypomp-python", type=Path, help="interpreter of one with pypomp")
    parser.add_argument("--picture", type=Path, help="where the section race draws its picture")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if not (options.reference / "answers.json").is_file():
        parser.error(f"{options.reference} holds no answers.json")
    print(platform.platform(), *(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numba")), sep=", ")
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
