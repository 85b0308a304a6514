"""The ablation patches the package by dotted names, which no linter follows. Nothing is sampled here."""

import ast
import inspect
import pkgutil
import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parents[1]))

from benchmarks.ablation import OF_IMPORTANCE, OF_SMC, OF_THE_SEARCH

PLACES = [place for rules in (OF_THE_SEARCH, OF_SMC, OF_IMPORTANCE) for place, _ in rules.values()]


@pytest.mark.parametrize("place", PLACES)
def test_a_patched_name_exists_and_is_read_where_it_is_patched(place):
    path, _, name = place.rpartition(".")
    owner = pkgutil.resolve_name(f"pymc_anytime.{path}")
    assert hasattr(owner, name)
    if inspect.ismodule(owner):
        # A patch does not reach a module that has imported the name for itself.
        nodes = ast.walk(ast.parse(inspect.getsource(owner)))
        assert name in {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
