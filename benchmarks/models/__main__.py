"""Computes the answers for the simulated data, and stores them in benchmarks/models/answers.json."""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from benchmarks.models.problem import STORED_ANSWERS, checksum
from benchmarks.problems import PROBLEMS

DIGITS = 10  # significant; an evidence of five figures keeps five decimals


def _plain(value):
    """Return a part of an answer as what JSON can hold."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if np.ndim(value) > 0:
        return [_plain(part) for part in value]
    return value if isinstance(value, int) else float(f"{value:.{DIGITS}g}")


def _store(name, answer):
    """Replace one answer. Each has its own line, so that a change shows which were computed again."""
    stored = json.loads(STORED_ANSWERS.read_text()) | {name: _plain(answer)}
    lines = [f" {json.dumps(key)}: {json.dumps(stored[key])}" for key in PROBLEMS if key in stored]
    STORED_ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _differences(answer, known):
    """Return how far an answer is from a known one: in the logs, and at worst in a mean, in sds, and in an sd."""
    gaps = {key: answer[key] - known[key] for key in ("log_evidence", "log_likelihood") if key in known}
    pairs = [(answer["posterior"][name], theirs) for name, theirs in known.get("posterior", {}).items()]
    if pairs:
        gaps["mean"] = max(np.max(np.abs(ours["mean"] - theirs["mean"]) / theirs["sd"]) for ours, theirs in pairs)
        gaps["sd"] = max(np.max(np.abs(ours["sd"] / theirs["sd"] - 1)) for ours, theirs in pairs)
    return {f"difference in {key}": gap for key, gap in gaps.items()}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.models", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="problem", help=f"by default all: {', '.join(PROBLEMS)}")
    parser.add_argument(
        "--reference", type=Path, help="store nothing, but solve this folder's data and compare with its answers"
    )
    options = parser.parse_args()
    unknown = set(options.names) - set(PROBLEMS)
    if unknown:
        parser.error(f"unknown problems: {', '.join(unknown)}")
    for name in options.names or PROBLEMS:
        problem = PROBLEMS[name]
        data = problem.data(options.reference)
        began = time.process_time()
        answer = problem.solve(**data)
        report = {"seconds": time.process_time() - began}
        report |= {key: value for key, value in answer.items() if not isinstance(value, dict)}
        if options.reference is None:
            _store(name, answer | {"checksum": checksum(data)})
        elif answer:
            report |= _differences(answer, problem.answer(options.reference))
        print(f"{name}:", ", ".join(f"{key} {round(value, 4)}" for key, value in report.items()), flush=True)


if __name__ == "__main__":
    main()
