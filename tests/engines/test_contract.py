"""An engine is one class and one line of registration. One rule chooses among them, and no option is ignored."""

import math

import numpy as np
import pymc as pm
import pytest
from hierarchies import assert_groups_model, groups_model
from scipy.special import logsumexp, softmax
from support import Y, assert_moments, assert_normal_model, assert_same, fit, mixed_model, normal_model, stop_after

import pymc_anytime as pma
from pymc_anytime.chain.publishing import keeps_earlier_answer
from pymc_anytime.diagnostics.finding import PASSED, failed
from pymc_anytime.diagnostics.record import PassRecord
from pymc_anytime.engines import registry
from pymc_anytime.engines.contract import Engine
from pymc_anytime.fitted.fitting import fit_draws
from pymc_anytime.passes.products import Sample, Summary


class PriorSampling(Engine):
    """Weights draws of the prior by their likelihood."""

    name = "prior"
    uses_reference = False
    cumulative = True
    rows = np.empty((0, 4))

    def run(self, reference, allowance, saved):
        evaluator = self.chain.evaluator
        evaluator.begin(allowance)
        if saved:
            self.rows = self.chain.saver.rows(self.density)
        while evaluator.left() > 0:
            points = self.target.draw_prior(5000, self.chain.rng)
            rows, _ = evaluator.evaluate(self.density, points, allowance.end)
            evaluator.tally.screen(rows, of_prior=True)
            self.rows = np.vstack([self.rows, rows])
            self.chain.saver.save(lambda: ({}, self.rows))
        log_weights = self.density.parts(self.rows).likelihood
        weights = softmax(log_weights)
        summary = Summary(
            engine=self.name,
            log_evidence=logsumexp(log_weights) - math.log(len(weights)),
            error=math.sqrt(weights @ weights),
            effective=1 / (weights @ weights),
            measures={"heaviest": weights.max()},
        )
        rows = self.chain.rng.choice(self.rows, allowance.draws, p=weights)
        return Sample(summary=summary, rows=rows, fit=fit_draws(self.density.parts(rows).positions))

    @classmethod
    def checks(cls, summary, run):
        even = summary.measures["heaviest"] < 0.001
        return {"weights": PASSED if even else run.needs_time("One draw has much of the weight in {chains}.")}


class Hopeless(PriorSampling):
    name = "hopeless"

    @classmethod
    def checks(cls, summary, run):
        return {"weights": failed("It never works.")}


@pytest.fixture
def register():
    usual = list(registry.ENGINES)
    yield lambda engine: registry.ENGINES.insert(0, engine)
    registry.ENGINES[:] = usual


def test_a_fourth_engine_gets_checks_a_checkpoint_and_a_replay(register, tmp_path):
    register(PriorSampling)
    idata = fit(normal_model(), ticks=300_000)
    assert_normal_model(idata)
    assert (idata["passes"]["engine"] == "prior").all()
    assert idata.attrs["kernel"] == "none" and math.isnan(idata.attrs["threshold"])
    assert (idata["checks"]["status"].sel(check=["weights", "repeatable", "passes", "r_hat"]) == "passed").all()
    assert_same(idata, fit(normal_model(), replay=idata))

    with stop_after(20):
        fit(normal_model(), ticks=300_000, checkpoint=tmp_path)
    resumed = fit(normal_model(), ticks=300_000, checkpoint=tmp_path)
    assert_normal_model(resumed)
    assert resumed.attrs["sampling_time"] < 0.9
    assert_same(resumed, fit(normal_model(), checkpoint=tmp_path))

    with pytest.warns(pma.SamplingWarning, match="much of the weight in chains 0, 1. Use .* about 5 s"):
        fit(normal_model(), ticks=20_000)


def test_an_engine_that_keeps_failing_gives_way(register):
    register(Hopeless)
    idata = fit(normal_model(), ticks=300_000, anytime_budget=2, chains=1)
    assert_normal_model(idata)
    engines = idata["passes"]["engine"][0].to_numpy().tolist()
    assert engines[:3] == ["hopeless", "hopeless", "smc"] and engines[idata["passes"]["returned"].item()] == "smc"


class Declining(PriorSampling):
    name = "declining"

    def suits(self, situation):
        return False


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_a_warm_start_reaches_the_engine_that_takes_over(register, monkeypatch, caplog):
    options = {"ticks": 20_000, "chains": 1, "warm_start": fit(normal_model(), ticks=20_000, chains=1)}
    register(Declining)
    # This prior has no draws, so SMC has nothing else to start from.
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu", shape=2), observed=Y)
    idata = fit(model, **options)
    assert_moments(idata.posterior["mu"], Y.mean(axis=0), len(Y) ** -0.5)
    assert_same(idata, fit(model, replay=idata))

    monkeypatch.setattr("pymc_anytime.api.preparation._SPARE_FIT_DIMENSIONS", 1)
    with caplog.at_level("INFO", "pymc"):
        fit(normal_model(), **options)
    assert "warm_start had no effect in chain 0" in caplog.text


def one_pass(log_evidence, seconds, sound):
    usual = {"engine": "smc", "from_prior": False, "spent": 0, "error": 0.05, "effective": 500}
    return PassRecord(log_evidence=log_evidence, seconds=seconds, sound=sound, means=[], spreads=[], **usual)


@pytest.mark.parametrize(
    ("later", "sound", "kept"),
    [(0.0, False, True), (-3, False, True), (3, False, False), (0, True, False), (-0.5, True, True)],
)
def test_a_sound_answer_stands_against_a_longer_pass_that_is_unsound_or_has_lost_mass(later, sound, kept):
    assert keeps_earlier_answer(one_pass(0.0, 1, True), 500, one_pass(later, 2, sound), 1000, cut_short=False) == kept


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
@pytest.mark.parametrize(
    "option", [{"resampling": "multinomial"}, {"threshold": 0.4}, {"extra": "resume"}, {"shuffle": True}]
)
def test_an_option_of_smc_gives_smc_in_many_dimensions(option):
    idata = fit(groups_model(), ticks=20_000, chains=1, **option)
    assert (idata["passes"]["engine"] == "smc").all()
    assert (idata.attrs["kernel"], idata.attrs["threshold"]) == ("adaptive", option.get("threshold", 0.6))


def test_target_accept_gives_nuts_or_an_error():
    idata = fit(normal_model(), ticks=200_000, chains=1, target_accept=0.99, initvals={"mu": [5, 5]})
    assert_normal_model(idata)
    assert (idata["passes"]["engine"] == "annealing").all()
    careful = fit(groups_model(), ticks=400_000, chains=1, target_accept=0.97)
    assert_groups_model(careful, 0.05)
    assert (careful.sample_stats["accept_rate"] > 0.93).all()
    with pytest.raises(ValueError, match="target_accept is an option of NUTS"):
        fit(mixed_model(), target_accept=0.9)
    with pytest.raises(ValueError, match="No method takes all of particles, target_accept"):
        fit(normal_model(), target_accept=0.9, particles=100)
    with pytest.raises(ValueError, match="initvals is where NUTS and the search for modes begin"):
        fit(mixed_model(), initvals={"flag": 1})
