"""No option is dropped without a word, no failed check is hidden, and a warning names the right chains."""

import pymc as pm
import pytest
from support import QUIET, CachingWalk, fit, normal_model, stop_after

import pymc_anytime as pma
from pymc_anytime.api.assessment import Assessment
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.diagnostics.checks import warnings_of
from pymc_anytime.diagnostics.finding import failed
from pymc_anytime.engines.mcmc.nuts import CompiledNUTS

# The runs are too short to pass their checks.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")


def sample(budget=1, ticks=300, make=lambda: None, **options):
    with normal_model(), using_clock(VirtualClock(tick=1 / ticks)):
        return pma.sample(budget, make(), **{"chains": 1, "cores": 1, "random_seed": 1, "tune": 10} | QUIET | options)


def watch(trace, draw):
    pass


def test_a_checkpoint_of_the_compiled_nuts_refuses_options_that_it_would_ignore(tmp_path):
    sample(checkpoint=tmp_path)
    for option in ({"callback": watch}, {"init": "adapt_diag"}, {"nuts_sampler": "pymc"}):
        with pytest.raises(ValueError, match="engine 'nuts', which does not take"):
            sample(2, checkpoint=tmp_path, **option)
    assert sample(2, checkpoint=tmp_path).attrs["sampling_time"] < 1.2


def test_a_checkpoint_of_pymcs_steps_goes_on_without_its_callback(tmp_path):
    with stop_after(4):
        sample(checkpoint=tmp_path, callback=watch)
    assert sample(checkpoint=tmp_path).attrs["sampling_time"] < 0.9


@pytest.mark.parametrize(
    ("run", "options", "idle"),
    [
        (sample, {"budget": pma.Budget(1, scope="moves")}, "scope"),
        (sample, {"target_accept": 0.9, "nuts": {"target_accept": 0.7}}, "target_accept=0.9"),
        (sample, {"budget": pma.Budget(1), "target_accept": 0.9, "nuts": {"target_accept": 0.9}}, None),
        (fit, {"moves": 1, "extra": "resume"}, "extra"),
        (fit, {"moves": 1, "correlation_threshold": 0.3}, "correlation_threshold"),
        (fit, {"particles": 100, "correlation_threshold": 0.3}, "correlation_threshold"),
        (fit, {"anytime_budget": pma.Budget(1, offset=2)}, "offset"),
        (fit, {"extra": "resume", "correlation_threshold": 0.3}, None),
    ],
)
def test_an_option_without_effect_gets_a_warning_in_the_log(run, options, idle, caplog):
    if run is fit:
        fit(normal_model(), ticks=3000, chains=1, draws=100, **options)
    else:
        sample(**options)
    messages = {message for message in caplog.messages if "no effect" in message}
    assert [idle in message for message in messages] == ([True] if idle else [])


class Stuck(CachingWalk):
    def astep(self, point, logp):
        return point, [{}]


def test_chains_that_stay_at_their_start_fail_and_reach_no_target():
    idata = sample(2, ticks=500, make=Stuck, chains=2, target_ess=50)
    assert (idata["checks"]["status"].sel(check=["r_hat", "mixing"]) == "failed").all()
    assert idata.attrs["warnings"].count("The chains never moved") == 1
    assert idata.attrs["sampling_time"] > 1.9


def test_a_discrete_variable_that_is_certain_passes():
    with pm.Model() as model:
        pm.Normal("y", 20 * pm.Bernoulli("flag", 0.5), observed=20)
    idata = fit(model, moves=2, draws=200)
    assert (idata.posterior["flag"] == 1).all()
    assert (idata["checks"]["status"].sel(check="r_hat") == "passed").all()


def test_an_engines_own_check_of_mixing_stands_and_names_the_chains_of_the_result(monkeypatch):
    def checks(summary, run):
        return {"mixing": failed("Too slow in {chains}.")}

    given = []
    findings = Assessment.findings
    monkeypatch.setattr(CompiledNUTS, "checks", staticmethod(checks))
    monkeypatch.setattr(Assessment, "findings", lambda *arguments: given.append(arguments) or findings(*arguments))
    idata = sample(ticks=3000, chains=2)
    assert "Too slow in chains 0, 1." in idata.attrs["warnings"]
    assert (idata["checks"]["status"].sel(check="mixing") == "failed").all()

    # Of two workers with three chains, the second has made the third chain alone.
    assessment, (record,), traces, context = given[-1]
    of_two = findings(assessment, [record, record], [*traces, traces[0]], context)
    assert warnings_of({"mixing": of_two["mixing"][1:]})[0].startswith("Too slow in chain 2.")
