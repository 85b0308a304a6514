"""Runs every check on the chains of a run, and words the findings."""

from collections.abc import Iterator, Sequence

from pymc_anytime.diagnostics import coverage, effort, likelihood
from pymc_anytime.diagnostics.finding import Context, Finding
from pymc_anytime.diagnostics.record import ChainRecord

# For each check by name, its finding on each chain.
Findings = dict[str, list[Finding]]


def _of_a_chain(record: ChainRecord, run: Context) -> Iterator[tuple[str, Finding]]:
    assert record.summary is not None
    for check in likelihood.CHECKS:
        yield check.__name__, check(record, run)
    explained = False
    for of_a_pass in effort.CHECKS:
        finding = of_a_pass(record.summary, run)
        yield of_a_pass.__name__, finding._replace(warns=finding.warns and not explained)
        explained = explained or finding.warns
    for check in coverage.CHECKS:
        finding = check(record, run)
        # A pass that had too little time has said so, and more time is also what lets a check run.
        yield check.__name__, finding._replace(warns=finding.warns and not (explained and finding.status == "not run"))


def run_checks(records: Sequence[ChainRecord], run: Context) -> Findings:
    """Return what all checks find."""
    of_each = [dict(_of_a_chain(record, run)) for record in records]
    findings = {name: [own[name] for own in of_each] for name in of_each[0]}
    return findings | {"chains": [coverage.chains(records, run)] * len(records)}


def _worded(findings: Sequence[Finding], chosen: Sequence[bool]) -> str:
    numbers = [chain for chain, flag in enumerate(chosen) if flag]
    chains = f"chain{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
    return findings[numbers[0]].message.replace("{chains}", chains)


def warnings_of(findings: Findings) -> list[str]:
    """Return one message for each check that warns of any chain."""
    return [_worded(own, flags) for own in findings.values() if any(flags := [finding.warns for finding in own])]


def notes_of(findings: Findings) -> list[str]:
    """Return one message for each other check that applies and could not be made."""
    return [
        _worded(own, flags)
        for own in findings.values()
        if any(flags := [each.status == "not run" and bool(each.message) and not each.warns for each in own])
    ]
