"""The key of the disk cache changes with every module that a function's module imports."""

import pytest

from pymc_anytime.compiled import jit

IMPORTS = {
    "one line": "from pymc_anytime.room.callee import first, second",
    "several lines": "from pymc_anytime.room.callee import (\n    first,  # (a remark)\n    second,\n)",
    "modules": "from pymc_anytime.room import (\n    other,\n    callee,\n)",
    "a renamed module": "from pymc_anytime.room import other, callee as renamed  # a remark",
    "a whole module": "import pymc_anytime.room.callee as renamed",
    "within a function": "def later():\n    from pymc_anytime.room.callee import first",
    "through a circle": "from pymc_anytime.room.circle import first",
}


@pytest.fixture
def digest(tmp_path, monkeypatch):
    """Return a function that writes some modules of a package, and returns the digest of the one named caller."""
    room = tmp_path / "pymc_anytime" / "room"
    room.mkdir(parents=True)
    monkeypatch.setattr(jit, "_ROOT", tmp_path)
    monkeypatch.setattr(jit, "_read", jit._read.__wrapped__)

    def write(**sources):
        for name, source in sources.items():
            (room / f"{name}.py").write_text(source + "\n")
        return jit.source_digest.__wrapped__("pymc_anytime.room.caller")

    return write


@pytest.mark.parametrize("form", IMPORTS)
def test_the_digest_follows_an_import(form, digest):
    circle = "from pymc_anytime.room import callee, caller"
    before = digest(__init__="", caller=IMPORTS[form], callee="first = 1", other="", circle=circle, unused="")
    assert digest(unused="first = 2") == before
    assert digest(callee="first = 2") != before


def test_the_digest_follows_a_package_that_gives_both_a_module_and_a_name(digest):
    before = digest(__init__="first = 1", caller="from pymc_anytime.room import callee, first", callee="")
    assert digest(__init__="first = 2") != before
