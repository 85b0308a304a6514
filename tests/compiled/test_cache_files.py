"""A damaged file of the disk cache is compiled again, and replaced."""

import subprocess
import sys
import uuid
from pathlib import Path

import numba
import pytest
from support import subprocess_environment

from pymc_anytime.compiled.jit import from_source

SOURCE = "def scaled(x):\n    return 1234.5 * x"


def flipped(content):
    """Change the constant in the machine code, which still unpickles, or any byte of an index."""
    constant = bytes.fromhex("00000000004a9340")
    if constant in content:
        return content.replace(constant, bytes.fromhex("00000000004a9440"))
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGES = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "text": lambda content: b"Disk quota exceeded\n",
    "flipped": flipped,
}


@pytest.fixture
def load():
    """Return a function that makes one cached function anew, as a new process would."""
    key = uuid.uuid4().hex

    def made():
        return from_source(SOURCE, "scaled", {}, key)

    yield made
    for path in files_of(made()):
        path.unlink()


def files_of(function, suffix=""):
    return list(Path(function._cache.cache_path).glob(f"{function._cache._impl.filename_base}*{suffix}"))


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_compiled_again_and_mended(damage, suffix, load):
    assert load()(2.0) == 2469
    (path,) = files_of(load(), suffix)
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    compiled = load()
    assert compiled(2.0) == 2469 and not compiled.stats.cache_hits
    mended = load()
    assert mended(2.0) == 2469 and mended.stats.cache_hits


def test_a_full_disk_does_not_end_the_run(load, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert load()(2.0) == 2469


def test_the_caches_of_other_libraries_are_left_to_numba():
    files = numba.njit(flipped, cache=True)._cache._cache_file
    assert type(files).__module__ == "numba.core.caching"


BOTH_SAMPLERS = """
import pymc as pm
from support import MEAN, QUIET, assert_normal_model, fit, normal_model, pma

assert_normal_model(fit(normal_model()))
with normal_model():
    draws = pma.sample(2, pm.Slice(), chains=1, cores=1, **QUIET)["posterior"]["mu"]
assert abs(draws.mean(("chain", "draw")) - MEAN).max() < 0.3
"""


@pytest.mark.slow
def test_both_samplers_run_after_every_cache_file_was_cut_short(tmp_path):
    environment = subprocess_environment() | {"PYTENSOR_FLAGS": f"mode=NUMBA,base_compiledir={tmp_path}"}
    subprocess.run([sys.executable, "-c", BOTH_SAMPLERS], env=environment, check=True)
    files = list(tmp_path.rglob("*.nb[ic]"))
    for path in files:
        path.write_bytes(path.read_bytes()[:10])
    subprocess.run([sys.executable, "-c", BOTH_SAMPLERS], env=environment, check=True)
    assert sum(path.stat().st_size > 10 for path in files) > 0.9 * len(files)
