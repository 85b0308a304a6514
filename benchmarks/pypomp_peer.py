"""Times pypomp's particle filter, in an environment of its own, and prints the nanoseconds of a particle's sub-step."""

import sys
import time

import jax
import numpy as np
import pypomp


def main(name, size, rounds):
    if name == "dhaka":
        model, steps = pypomp.models.dacca(), 12_000
    else:
        estimates = pypomp.models.UKMeasles.AK_mles()["London"].to_dict()
        model, steps = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(estimates)), 5110
    seconds = []
    for seed in range(1 + rounds):
        began = time.perf_counter()
        model.pfilter(J=size, key=jax.random.key(seed))
        seconds.append(time.perf_counter() - began)
    print(1e9 * np.median(seconds[1:]) / size / steps)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
