"""A short demonstration: ``python -m pymc_anytime``."""

import arviz as az
import numpy as np
import pymc as pm

_BUDGET = "3s"


def main() -> None:
    """Fit a robust regression under a budget, and print the summary, the evidence and the time used."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y = 1 + 2 * x + 0.5 * rng.standard_t(4, size=100)
    print(f"Fitting y = 1 + 2 x + 0.5 noise in {_BUDGET}. The first run also compiles the sampler.", flush=True)
    with pm.Model():
        mean = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 10) * x
        pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("noise", 5), observed=y)
        idata = pm.sample_smc(anytime_budget=_BUDGET, chains=2, random_seed=0)

    statistics = idata["sample_stats"]
    print(az.summary(idata))
    for chain in statistics["chain"].to_numpy():
        estimate, error = (float(statistics[f"log_marginal_likelihood{end}"][chain]) for end in ("", "_se"))
        print(f"Log evidence, chain {chain}: {estimate:.3f} +/- {error:.2g}")
    times = statistics.attrs
    print(
        f"Sampled for {times['sampling_time']:.2f} s of {_BUDGET}, after compiling for {times['compile_time']:.1f} s."
    )


if __name__ == "__main__":
    main()
