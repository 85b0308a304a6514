"""Runs every check on the chains of a run, and words the findings."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from pymc_anytime.diagnostics import coverage, likelihood
from pymc_anytime.diagnostics.finding import DOES_NOT_APPLY, Context, Finding
from pymc_anytime.diagnostics.record import ChainRecord
from pymc_anytime.passes.sample import Summary

# For each check by name, its finding on each chain.
Findings = dict[str, list[Finding]]

# Every result lists these, so that a program can look one up whichever engine has run. An engine may add others.
_USUAL_NAMES = ("tempering", "sample_size", "mixing", "tails", "settling", "reversal", "precision")


class Checker(Protocol):
    """The part of an engine that judges its passes. See ``engines.contract``."""

    def checks(self, summary: Summary, run: Context) -> dict[str, Finding]:
        """Return what the engine's own checks find."""

    def check_modes(self, summary: Summary, settled: bool, run: Context) -> Finding | None:
        """Return the engine's verdict on the modes, or None to leave that to the search."""


def _of_a_chain(record: ChainRecord, engines: Mapping[str, Checker], run: Context) -> dict[str, Finding]:
    summary = record.summary
    assert summary is not None
    engine = engines[summary.engine]
    findings = {check.__name__: check(record, run) for check in likelihood.CHECKS}
    findings |= dict.fromkeys(_USUAL_NAMES, DOES_NOT_APPLY)

    # A lack of time fails several checks at once. They have one remedy, so only the most basic of them is a warning.
    short_of_time = False
    for name, finding in engine.checks(summary, run).items():
        findings[name] = finding._replace(warns=False) if short_of_time and finding.wants_time else finding
        short_of_time = short_of_time or finding.wants_time

    modes = coverage.modes(record, run, engine.check_modes(summary, record.modes_are_settled, run))
    # More time is also what would let the search run.
    findings["modes"] = modes._replace(warns=False) if short_of_time and modes.status == "not run" else modes
    return findings | {"passes": coverage.passes(record, run)}


def run_checks(records: Sequence[ChainRecord], engines: Mapping[str, Checker], run: Context) -> Findings:
    """Return what all checks find."""
    of_each = [_of_a_chain(record, engines, run) for record in records]
    names = dict.fromkeys(name for own in of_each for name in own)
    findings = {name: [own.get(name, DOES_NOT_APPLY) for own in of_each] for name in names}
    return findings | {"chains": [coverage.chains(records, run)] * len(records)}


def _worded(by_chain: Mapping[int, Finding]) -> str:
    """Return the message of the chain that needs the most time, for all of them."""
    chains = f"{'chains' if len(by_chain) > 1 else 'chain'} {', '.join(map(str, by_chain))}"
    worst = max(by_chain.values(), key=lambda finding: finding.shortfall)
    return worst.message.replace("{chains}", chains)


def warnings_of(findings: Findings) -> list[str]:
    """Return one message for each check that warns of any chain."""
    warning = [{chain: each for chain, each in enumerate(own) if each.warns} for own in findings.values()]
    return [_worded(by_chain) for by_chain in warning if by_chain]


def notes_of(findings: Findings) -> list[str]:
    """Return one message for each other check that applies and could not be made."""

    def was_left_out(finding: Finding) -> bool:
        return finding.status == "not run" and bool(finding.message) and not finding.warns

    left_out = [{chain: each for chain, each in enumerate(own) if was_left_out(each)} for own in findings.values()]
    return [_worded(by_chain) for by_chain in left_out if by_chain]
