"""The mechanical part of the style that CONTRIBUTING.md asks for."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import pymc_anytime

PACKAGE = Path(pymc_anytime.__file__).parent


def packed_statements(text):
    """Return the lines that assign several unrelated things at once. Unpacking one value and swapping are fine."""
    lines = []
    for node in ast.walk(ast.parse(text)):
        if not isinstance(node, ast.Assign):
            continue
        target = node.targets[0]
        if len(node.targets) > 1:
            lines.append(node.lineno)
        elif isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
            left = sorted(map(ast.unparse, target.elts))
            right = sorted(map(ast.unparse, node.value.elts))
            if left != right:
                lines.append(node.lineno)
    return lines


def is_number(node):
    parts = [part for part in ast.walk(node) if isinstance(part, ast.expr)]
    arithmetic = all(isinstance(part, ast.Constant | ast.BinOp | ast.UnaryOp) for part in parts)
    return arithmetic and all(type(part.value) in (int, float) for part in parts if isinstance(part, ast.Constant))


def unexplained_constants(text):
    """Return the lines that give a name to a number, with no comment beside or above them."""
    source = ["", *text.splitlines()]
    lines = []
    for node in ast.parse(text).body:
        if not (isinstance(node, ast.Assign) and is_number(node.value)):
            continue
        if "#" not in source[node.end_lineno] and not source[node.lineno - 1].startswith("#"):
            lines.append(node.lineno)
    return lines


@pytest.fixture(scope="module")
def sources():
    return {str(path.relative_to(PACKAGE)): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def test_the_rules_find_what_they_are_for():
    assert packed_statements("a, b = 1, 2\na, b = b, a\na, b = pair\na = b = 0") == [1, 4]
    assert unexplained_constants("A = 2**8\nB = 3  # moves; fewer do not mix\nC = 'text'") == [1]


@pytest.mark.parametrize("faults_in", [packed_statements, unexplained_constants])
def test_the_source_is_plain(sources, faults_in):
    assert not [f"{name}:{line}" for name, text in sources.items() for line in faults_in(text)]


def test_no_two_classes_share_a_name(sources):
    names = Counter(re.findall(r"^class _?(\w+)", "\n".join(sources.values()), flags=re.MULTILINE))
    assert not [name for name, count in names.items() if count > 1]
