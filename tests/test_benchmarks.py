"""The benchmarks import, and their simulated problems build and match their stored answers. Nothing is sampled."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from benchmarks.__main__ import SECTIONS, section_function  # noqa: E402
from benchmarks.problems import PROBLEMS, answer_of, model_and_answer  # noqa: E402


def test_every_section_imports_and_describes_itself():
    assert [name for name in SECTIONS if not section_function(name).__doc__] == []


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_simulated_model_has_the_variables_of_its_answer(name):
    model, answer = model_and_answer(None, name)
    assert model.observed_RVs or model.potentials
    for variable, known in answer.get("posterior", {}).items():
        shape = model[variable].type.shape
        assert None in shape or np.prod(shape) == len(known["mean"])
        assert np.isfinite(known["mean"]).all()
        assert min(known["sd"]) > 0


def test_a_stored_answer_is_refused_for_other_data(monkeypatch):
    monkeypatch.setattr(PROBLEMS["ark"], "seed", 99)
    with pytest.raises(RuntimeError, match=r"python -m benchmarks\.models ark"):
        answer_of(None, "ark")


def _imported_modules(module, found):
    """Add what a module of the benchmarks imports, directly or through the others."""
    path = ROOT.joinpath(*module.split(".")).with_suffix(".py")
    if module in found:
        return
    found.add(module)
    if not module.startswith("benchmarks") or not path.is_file():
        return
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            for alias in node.names:
                _imported_modules(alias.name, found)
        elif isinstance(node, ast.ImportFrom):
            _imported_modules(node.module, found)
            if node.module.startswith("benchmarks"):
                for alias in node.names:
                    _imported_modules(f"{node.module}.{alias.name}", found)


def test_the_sections_that_compare_releases_import_no_internals():
    found = set()
    for section in ("calibration", "race", "beside_nutpie", "waits"):
        _imported_modules(f"benchmarks.{SECTIONS[section]}", found)
    _imported_modules("benchmarks.__main__", found)
    ours = {module for module in found if module.startswith("pymc_anytime")}
    assert ours == {"pymc_anytime", "pymc_anytime.core.clock"}
