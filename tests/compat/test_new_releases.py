"""What a new release of PyMC, PyTensor, Numba or JAX may do, and that neither this package nor plain PyMC breaks."""

import ast
import subprocess
import sys
from pathlib import Path

import pymc as pm
import pytest
from processes import drifting_model
from support import normal_model, pma, subprocess_environment

from pymc_anytime.compat.internal import DECLARED, UPSTREAM, Internal
from pymc_anytime.kernels.steps import install_assignment

# Those of JAX are left out, since it is optional.
INTERNALS = [name for name in DECLARED if isinstance(name, Internal) and name.module.startswith(UPSTREAM)]

PLAIN_PYMC = """
with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model():
    pm.Normal("y", pm.Normal("mu"), observed=1.0)
    quiet = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    assert pm.sample(5, tune=5, **quiet)["posterior"].sizes["draw"] == 5
    assert pm.sample_smc(20, **quiet)["posterior"].sizes["draw"] == 20
"""

# PyMC and Numba call these names themselves, so they are put back after the import, as a release would have its own.
IMPORT_WITHOUT_PRIVATE_NAMES = """
import functools, importlib
import pymc as pm, pytensor, pytensor.link.numba.dispatch, pytest

owners = []
for module, name in NAMES:
    *path, last = name.split(".")
    owners.append((functools.reduce(getattr, path, importlib.import_module(module)), last))
with pytest.MonkeyPatch.context() as patch:
    for owner, name in owners:
        holder = next((base for base in (owner, *getattr(owner, "__mro__", ())) if name in vars(base)), None)
        if holder is not None:
            patch.delattr(holder, name)
    from pymc_anytime import *
"""

IMPORT_WITHOUT_AN_OP = """
import pymc as pm, pytensor, pytest

own = pm.sample, pm.sample_smc
with pytest.MonkeyPatch.context() as patch:
    patch.delattr("pytensor.tensor.extra_ops.CumOp")
    import pymc_anytime
assert (pm.sample, pm.sample_smc) == own
for name in pymc_anytime.__all__:
    with pytest.raises(ImportError, match="does not fit the installed versions.*CumOp.*Upgrade"):
        getattr(pymc_anytime, name)
"""


def run(script):
    """Run a script in a new process, and return its log."""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=subprocess_environment(), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_the_installed_versions_have_every_name():
    """A fallback is silent, so this is what tells that a new release needs attention."""
    assert [name for name in INTERNALS if name.find() is None] == []


def test_the_package_imports_and_pymc_samples_without_the_private_names():
    names = [(internal.module, internal.name) for internal in INTERNALS]
    assert "does not fit" not in run(f"NAMES = {names}" + IMPORT_WITHOUT_PRIVATE_NAMES + PLAIN_PYMC)


def test_pymc_samples_where_the_package_does_not_fit():
    assert "PyMC works as usual" in run(IMPORT_WITHOUT_AN_OP + PLAIN_PYMC)


@pytest.mark.parametrize(
    "replacement", [None, lambda random_state, n_chains: [], lambda random_state, chains, more: []]
)
def test_a_function_that_is_gone_or_has_other_parameters_is_not_called(replacement, monkeypatch):
    (seeds,) = (internal for internal in INTERNALS if internal.name == "_get_seeds_per_chain")
    monkeypatch.delattr("pymc.util._get_seeds_per_chain")
    if replacement is not None:
        monkeypatch.setattr("pymc.util._get_seeds_per_chain", replacement, raising=False)
    assert seeds.find() is None


@pytest.fixture
def hooked(monkeypatch):
    """Return a function that makes another function PyMC's ``assign_step_methods``, and returns our hook on it."""

    def install(function):
        monkeypatch.setattr(pm.sampling.mcmc, "assign_step_methods", function)
        install_assignment()
        assert pm.sampling.mcmc.assign_step_methods is not function
        return pm.sampling.mcmc.assign_step_methods

    return install


def test_the_assignment_of_steps_passes_on_any_arguments(hooked):
    assign = hooked(lambda *arguments, **keywords: (arguments, keywords))
    model = normal_model()
    assert assign(1, model, 2, new=3) == ((1, model, 2), {"new": 3})
    assert assign(model=model) == ((), {"model": model})
    assert assign() == ((), {})


def test_a_state_space_keeps_its_step_beside_new_arguments(hooked):
    assign = hooked(lambda model, new, step=None, *, methods=None, newer=None: (new, methods, newer))
    assert assign(drifting_model(), 1, newer=2) == (1, [pma.PseudoMarginal], 2)


def test_a_state_space_is_refused_where_its_step_cannot_be_chosen(hooked):
    assign = hooked(lambda model, step=None: "inexact steps")
    with pytest.raises(ImportError, match=r"without a time budget needs .*assign_step_methods"):
        assign(drifting_model())


def test_no_private_name_is_imported_outside_compat():
    declared = {(internal.module, internal.name) for internal in INTERNALS}
    found = []
    for path in Path(pma.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] in (*UPSTREAM, "jax"):
                for alias in node.names:
                    if "._" in f"{node.module}.{alias.name}" or (node.module, alias.name) in declared:
                        found.append(f"{path.name}: {node.module}.{alias.name}")
    assert found == []
