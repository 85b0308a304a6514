"""The checks, on records that are written by hand."""

from dataclasses import replace

import pytest
from support import fit, normal_model

from pymc_anytime.diagnostics.checks import notes_of, run_checks, warnings_of
from pymc_anytime.diagnostics.finding import Context
from pymc_anytime.diagnostics.record import ChainRecord, PassRecord, Probes, Search
from pymc_anytime.passes.contract import ImportanceMeasures, SMCMeasures, Summary


def one_pass(estimate=-10.0, error=0.05, **fields):
    usual = {"engine": "smc", "from_prior": True, "seconds": 1, "spent": 1, "effective": 1000, "sound": True}
    return PassRecord(log_evidence=estimate, error=error, **usual | {"means": [0], "spreads": [1]} | fields)


def record(estimate=-10.0, size=1000, measures=None, earlier=(), **fields):
    measures, stages = measures or SMCMeasures(size, None, 0.0, 1.0), [{"particles": size, "correlation": 0.0}]
    summary = Summary(log_evidence=estimate, error=0.05, effective=size, stages=stages, measures=measures)
    passes = [*earlier, one_pass(estimate, engine=summary.engine, from_prior=summary.engine == "smc")]
    usual = {"probes": Probes(impurity=0.0, beyond_edges=0.0), "search": Search(finished=True)}
    return ChainRecord(summary=summary, passes=passes, best=len(earlier), **usual | fields)


def failures(*records, dim=1):
    findings = run_checks(records, Context(dim=dim))
    return [name for name, own in findings.items() if own[0].status == "failed"]


@pytest.mark.parametrize(("other", "failed"), [(-10.1, []), (-12.0, ["chains"])])
def test_chains_that_disagree(other, failed):
    assert failures(record(), record(other)) == failed


@pytest.mark.parametrize(("size", "overlap", "failed"), [(300, 0.3, ["tails"]), (300, 0.8, []), (3000, 0.3, [])])
def test_few_particles_with_a_poor_fit(size, overlap, failed):
    assert failures(record(size=size, measures=SMCMeasures(size, None, 0.0, overlap)), dim=25) == failed


@pytest.mark.parametrize(
    ("earlier", "failed"),
    [
        (one_pass(-10.1), False),
        (one_pass(-9.0), True),
        (one_pass(means=[1]), True),
        (one_pass(-30.0, sound=False), False),
        (one_pass(0.0, sound=False), True),
    ],
)
def test_passes_that_disagree(earlier, failed):
    assert failures(record(earlier=[earlier])) == ["passes"] * failed


def test_a_check_that_was_not_run_is_never_passed_off():
    tempered = record(search=Search(), probes=Probes())
    findings = run_checks([tempered], Context(dim=4))
    assert {findings[name][0].status for name in ("modes", "repeatable", "bounds")} == {"not run"}
    assert len(notes_of(findings)) == 3 and not warnings_of(findings)
    # Without a population from the prior, nothing else has looked for modes.
    sampled = replace(record(measures=ImportanceMeasures(1.0, 0.1, None)), search=Search())
    assert ["other modes" in message for message in warnings_of(run_checks([sampled], Context(dim=4)))] == [True]


def test_a_result_says_what_each_check_found():
    status = fit(normal_model())["checks"]["status"]
    assert status.dims == ("chain", "check")
    assert (status.sel(check=["mixing", "modes", "repeatable", "chains"]) == "passed").all()
    assert (status.sel(check="filters") == "not run").all()
