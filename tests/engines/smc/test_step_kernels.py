import numpy as np
import pymc as pm
import pytest
from pymc.smc.kernels import SMC_KERNEL
from pymc.step_methods.compound import BlockedStep
from support import (
    MIXED_EVIDENCE,
    CachingWalk,
    assert_evidence,
    assert_mixed_model,
    assert_normal_model,
    fit,
    mixed_model,
    normal_model,
)


@pytest.mark.parametrize("kernel", [pm.NUTS, pm.HamiltonianMC, pm.Slice, pm.Metropolis, pm.DEMetropolisZ, CachingWalk])
def test_each_step_gives_the_posterior_and_the_evidence(kernel):
    ticks = 10_000 if kernel in (pm.NUTS, pm.HamiltonianMC, pm.Slice) else 40_000
    idata = fit(normal_model(), ticks, kernel=kernel, draws=300, chains=1)
    assert_normal_model(idata)


def test_the_stages_alone_give_the_evidence(monkeypatch):
    """Without the bridge, the evidence is right only if the steps aim at each tempered target."""
    monkeypatch.setattr("pymc_anytime.engines.smc.algorithm.bridge_estimates", lambda *_: [])
    assert_normal_model(fit(normal_model(), kernel=pm.NUTS, moves=2, draws=800, chains=1, target_accept=0.7))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        pm.NUTS,
        [
            pm.Slice,
            lambda: pm.BinaryMetropolis([mixed_model().flag]),
            lambda model: pm.CategoricalGibbsMetropolis([model.kind]),
        ],
    ],
    ids=["completed", "list"],
)
def test_several_steps(kernel):
    idata = fit(mixed_model(), 10_000, kernel=kernel, draws=200, chains=1)
    assert_mixed_model(idata, efficiency=0.5)
    assert_evidence(idata, MIXED_EVIDENCE)


class Lockstep(SMC_KERNEL):
    def __init__(self, *args, reach=1.0, **kwargs):
        super().__init__(*args, **kwargs)
        self.reach = reach

    def tune(self):
        self.scale = self.reach * self.tempered_posterior.std(axis=0)

    def mutate(self):
        proposal = self.tempered_posterior + self.scale * self.rng.standard_normal(self.tempered_posterior.shape)
        prior = np.array([self.prior_logp_func(point) for point in proposal])
        likelihood = np.array([self.likelihood_logp_func(point) for point in proposal])
        accepted = prior + self.beta * likelihood - self.tempered_posterior_logp > -self.rng.exponential(
            size=self.draws
        )
        self.tempered_posterior[accepted] = proposal[accepted]
        self.prior_logp[accepted], self.likelihood_logp[accepted] = prior[accepted], likelihood[accepted]

    def sample_stats(self):
        return {}

    def sample_settings(self):
        return {}


def test_a_users_kernel_moves_blocks():
    idata = fit(mixed_model(), kernel=Lockstep, reach=1.2, ticks=3000, particles=640, draws=640, chains=1)
    assert (idata.sample_stats["particles"] == 640).all()
    assert_mixed_model(idata, efficiency=0.3)
    assert_evidence(idata, MIXED_EVIDENCE)


def test_a_subclass_of_a_stock_kernel():
    class Mine(pm.smc.MH):
        pass

    assert_normal_model(fit(normal_model(), kernel=Mine, moves=2, draws=500, chains=1), largest_error=0.2)


def test_refusals():
    class OwnLadder(Lockstep):
        def update_beta_and_weights(self):
            self.beta = 1

    class Conjugate(BlockedStep):
        def __init__(self, vars):
            self.vars = vars

        def step(self, point):
            return point, [{}]

    with normal_model():
        built = pm.Slice()
    for kernel, reason in [
        (OwnLadder, "overrides update_beta_and_weights"),
        (Conjugate, "does not read the density"),
        (lambda: built, "does not read the density"),
        (built, "already built"),
        (pm.DEMetropolis, "other chains"),
    ]:
        with pytest.raises((TypeError, ValueError), match=reason):
            fit(normal_model(), kernel=kernel)
    with pytest.raises(TypeError, match="Did you mean 'target_accept'"):
        fit(normal_model(), kernel=pm.NUTS, target_acept=0.9)


@pytest.mark.parametrize("name", ["tolerance", "evaluation_timeout", "warm_start", "var_names"])
def test_a_kernels_own_argument_reaches_it_though_the_sampler_has_one_of_that_name(name):
    seen = []
    kernel = eval(
        f"lambda {name}=None: seen.append({name}) or CachingWalk()", {"seen": seen, "CachingWalk": CachingWalk}
    )
    fit(normal_model(), kernel=kernel, moves=5, draws=200, chains=1, **{name: 0.25})
    assert seen == [0.25]
