"""Reads a chain's states from a checkpoint of any format.

Formats 1 and 2 keep a chain's latest state under its number, whether that is finished or not, with its statistics in
one "ledger". Format 2 may have an earlier answer beside it, and the evaluations with which importance sampling
finished. Format 3 is format 4 without the statistics of draws. A resumed checkpoint may hold states of several formats.
"""

import math
from dataclasses import replace
from typing import Any

from pymc_anytime.diagnostics.record import MANY_MODES, ChainRecord, PassRecord, Probes, SearchProgress
from pymc_anytime.engines.smc.summary import summarise
from pymc_anytime.passes.sample import Summary
from pymc_anytime.passes.tally import Counts
from pymc_anytime.storage.chain_state import SavedAnswer, SavedChain, SavedProgress, read_answer, read_progress
from pymc_anytime.storage.checkpoint import ANSWER, EVALUATIONS, Checkpoint

# Format 1 knows only the time that a run took, which its budget may exceed by this factor and this many seconds.
_UNRECORDED = 1.25, 1.0
# Format 3 lists each engine's measures in this order, without their names.
_MEASURES_OF_FORMAT_3 = {
    "smc": ("smallest_ess", "hurried_from", "gap", "overlap"),
    "importance": ("beta", "pareto_k", "weakest_mode", "rise", "unsettled"),
    "annealing": ("gap", "divergent", "separated", "tuned"),
}
_HISTORY = [
    "stages",
    "log_evidence",
    "evidence_variance",
    "remembered_error",
    "mean_variance",
    "smallest_ess",
    "hurried_from",
]


def _history(ledger: dict[str, Any]) -> dict[str, Any]:
    bridge = ledger["bridge"] and [*ledger["bridge"], ledger["shortfall"], ledger.get("overlap", 1.0)]
    return {name: ledger[name] for name in _HISTORY} | {"bridge": bridge}


def _counts(ledger: dict[str, Any]) -> Counts:
    known = {name: ledger[name] for name in vars(Counts()) if name in ledger}
    return Counts(**{"evaluations": math.nan} | known)


def _common(state: dict[str, Any]) -> dict[str, Any]:
    times = {"spent": state["spent"], "used": state["ledger"].get("seconds", state["spent"]) * state["done"]}
    filters = state.get("sequence", {}).get("filters") or []
    return times | {"lives": state["lives"], "passes": state.get("passes", 0), "filters": filters}


def _summary(ledger: dict[str, Any], known_start: bool) -> Summary:
    summary = summarise(_history(ledger), known_start)
    if not (archive := ledger.get("archive")):
        return summary
    measures = {"beta": archive["beta"], "pareto_k": archive["tail"], "weakest_mode": None}
    return replace(summary, engine="importance", measures=measures, overlap=1.0)


def _answer(state: dict[str, Any], known_start: bool, spent: float) -> SavedAnswer:
    ledger = state["ledger"]
    summary = _summary(ledger, known_start)
    own = {"evidence": (summary.log_evidence, summary.error), "variance": 1 / summary.effective, "sound": True}
    passes = [
        PassRecord(
            engine=summary.engine if each is own else "smc",
            cumulative=each is own and summary.engine != "smc",
            from_prior=True,
            seconds=ledger.get("seconds", state["spent"]) if each is own else math.nan,
            spent=state["spent"] if each is own else math.nan,
            log_evidence=each["evidence"][0],
            error=each["evidence"][1],
            effective=1 / each["variance"],
            sound=each["sound"],
            complete=not (each is own and ledger.get("modes_in_doubt")),
            means=each.get("means", []),
            spreads=each.get("spreads", []),
        )
        for each in [*ledger.get("other_passes", []), own]
    ]
    record = ChainRecord(
        summary=summary,
        passes=passes,
        best=len(passes) - 1,
        counts=_counts(ledger),
        probes=Probes(**{name: ledger[name] for name in vars(Probes()) if name in ledger}),
        # They made their search within the pass, and kept only whether it had left a doubt.
        search=SearchProgress(modes=MANY_MODES) if ledger.get("modes_in_doubt") else SearchProgress(),
        witnesses=ledger.get("witnesses", []),
    )
    return SavedAnswer(
        **_common(state),
        shards=state["shards"],
        finished=state["finished"],
        budget=state.get("budget", _UNRECORDED[0] * spent + _UNRECORDED[1]),
        record=record,
        regions=[],
        outputs=state["outputs"],
        log=state["tape"],
        cut=state.get("cut", []),
    )


def _importance(state: dict[str, Any], anchor: list[Any] | None) -> dict[str, Any]:
    """An archive's first draws came from the ``anchor``, if it had one, and its rows hold the ratio to that."""
    archive, stages = state["archive"], state["ledger"]["stages"]
    return {
        "engine": "importance",
        "iterations": [each + bool(anchor) for each in archive["rounds"]],
        "proposals": [[anchor, [], []]] * bool(anchor) + archive["proposals"],
        "clusters": archive["islands"],
        "stages": stages,
        "beta": max((beta for _, beta, _ in archive["islands"]), default=0.0),
        "from_reference": bool(anchor),
    }


def _progress(state: dict[str, Any]) -> SavedProgress:
    ledger, anchor = state["ledger"], state["sequence"].get("anchor")
    smc = {
        "engine": "smc",
        "targets": state["sequence"],
        "history": _history(ledger),
        "reference": anchor and [anchor, 0],
    }
    return SavedProgress(
        **_common(state),
        shards=state["shards"],
        seconds=ledger.get("seconds", 0.0) if state.get("last") is False else math.inf,
        counts=_counts(ledger),
        engine=_importance(state, anchor) if "archive" in state else smc,
        cumulative="archive" in state,
    )


def _answer_of_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """Return a state in format 4."""
    record = state["record"]
    engine = record["passes"][record["best"]]["engine"]
    measures = dict(zip(_MEASURES_OF_FORMAT_3[engine], record["summary"]["measures"], strict=True))
    overlap = measures.pop("overlap", 1.0)
    summary = record["summary"] | {"engine": engine, "measures": measures, "overlap": overlap}
    passes = [each | {"cumulative": each["engine"] != "smc"} for each in record["passes"]]
    return state | {"record": record | {"summary": summary, "passes": passes}}


def _any_answer(state: dict[str, Any], known_start: bool, spent: float) -> SavedAnswer:
    if "record" not in state:
        return _answer(state, known_start, spent)
    return read_answer(state if "contents" in state else _answer_of_format_3(state))


def _any_progress(state: dict[str, Any]) -> SavedProgress:
    if "engine" not in state:
        return _progress(state)
    return read_progress({"cumulative": state["engine"]["engine"] != "smc"} | state)


def read_chains(checkpoint: Checkpoint, chains: int, known_start: bool) -> dict[int, SavedChain]:
    """Return each chain's states. With a ``known_start``, the user gave no ``start``."""
    stored = [[checkpoint.state(f"{chain}{part}") for part in ("", ANSWER, EVALUATIONS)] for chain in range(chains)]
    spent = max((state["spent"] for own in stored for state in own if state), default=0.0)
    saved = {}
    for chain, (latest, answered, archive) in enumerate(stored):
        if latest and latest.get("finished"):
            # Formats 1 and 2 keep a finished chain's answer in the place of its progress.
            answered = answered if answered and "record" in answered else latest
            latest = archive if latest["ledger"].get("archive") else None
        answer = _any_answer(answered, known_start, spent) if answered else None
        progress = _any_progress(latest) if latest else None
        if answer and progress and not progress.cumulative and progress.passes < answer.passes:
            # The particles of a pass that has ended are of no more use.
            progress = None
        saved[chain] = SavedChain(answer, progress)
    return saved
