"""Each private name is taken away in turn, and then its fallback serves, or its one feature raises a clear error.

PyMC and Numba call most of these names themselves, so here they are hidden from this package alone.
``test_new_releases.py`` deletes them.
"""

import multiprocessing
import sys
import threading
import uuid
from contextlib import ExitStack

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from processes import build_drifting_model
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Op
from pytensor.graph.traversal import ancestors
from support import assert_normal_model, build_normal_model, fit, pma

from pymc_anytime.compat import (
    disk_cache,
    jax_internals,
    major_versions,
    numba_internals,
    pymc_model,
    pymc_sampling,
    pymc_steps,
    pytensor_internals,
)
from pymc_anytime.compat.internal import DECLARED, Internal, InternalField
from pymc_anytime.compiled import linking
from pymc_anytime.compiled.jit import from_source
from pymc_anytime.kernels.steps import independent_copy
from pymc_anytime.model.evaluation.functions import GraphFunction
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction
from pymc_anytime.results.progress import read_theme

ALL_NAMES = {declared.name for declared in DECLARED}
TESTED = set()


@pytest.fixture
def hide(monkeypatch):
    """Return a function that hides names from this package for the rest of the test."""
    hidden = set()
    find = Internal.find
    held_by = InternalField.held_by
    monkeypatch.setattr(Internal, "find", lambda self: None if self.name in hidden else find(self))
    monkeypatch.setattr(InternalField, "held_by", lambda self, owner: self.name not in hidden and held_by(self, owner))
    return lambda *names: hidden.update(names)


def without(*names):
    """Run a test once for each ``name``."""
    assert set(names) <= ALL_NAMES
    TESTED.update(names)
    return pytest.mark.parametrize("name", sorted(names))


def having_fate(text):
    """Return the names whose declaration has this text in what happens when they are gone."""
    return {declared.name for declared in DECLARED if text in declared.when_gone}


def asks_to_upgrade(name):
    return pytest.raises(ImportError, match=f"{name}, which is gone or has changed.*Upgrade pymc-anytime")


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        scale = pm.HalfNormal("scale")
        pm.Normal("mu", 0, scale, dims="side")
    return model


@pytest.fixture(scope="module")
def steps(model):
    """Some of PyMC's steps, which are left uncompiled."""
    options = {"model": model, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return {kind: kind(**options) for kind in (pm.NUTS, pm.Slice, pm.DEMetropolis, pm.DEMetropolisZ)}


def test_each_name_has_a_test():
    assert TESTED == ALL_NAMES


def test_a_run_without_any_of_them(hide):
    hide(*ALL_NAMES)
    assert_normal_model(fit(build_normal_model(), compute_convergence_checks=True))


# Models


@without("_default_transform")
def test_a_transform_of_the_user_is_told_from_the_default(name, hide):
    with pm.Model() as model:
        pm.Normal("free")
        pm.Beta("bounded", 2, 2)
        pm.Normal("positive", default_transform=pm.distributions.transforms.log)
    hide(name)
    assert [pymc_model.has_own_transform(model, rv) for rv in model.free_RVs] == [False, False, True]
    assert len(model.free_RVs) == 3


@without("CustomDistRV", "CustomSymbolicDistRV")
def test_a_custom_distribution_is_known(name, hide):
    drawn = pm.CustomDist.dist(random=lambda rng, size: rng.normal(size=size), class_name="Drawn")
    symbolic = pm.CustomDist.dist(dist=lambda size: pm.Normal.dist(size=size), class_name="Symbolic")
    hide(name)
    assert [pymc_model.is_custom(rv) for rv in (drawn, symbolic, pm.Normal.dist())] == [True, True, False]


@without("replace_rvs_by_values")
def test_variables_are_replaced_by_values(name, hide, model):
    hide(name)
    value = pt.scalar()
    (graph,) = pymc_model.replace_rvs(model, [2 * model["scale"]], {model["scale"]: value})
    assert graph.eval({value: np.log(3)}, mode="FAST_COMPILE") == pytest.approx(6)


@without("make_initial_point_fn")
def test_only_initvals_need_the_function_for_starting_points(name, hide, model):
    expected = pymc_model.initial_point_function(model, None)(1)
    hide(name)
    np.testing.assert_equal(pymc_model.initial_point_function(model, None)(1), expected)
    with asks_to_upgrade(name):
        pymc_model.initial_point_function(model, {"scale": 2.0})


@without("make_initial_point_expression")
def test_the_starting_point_has_no_graphs(name, hide, model):
    assert len(pymc_model.initial_point_graphs(model)) == 2
    hide(name)
    assert pymc_model.initial_point_graphs(model) is None


@without("_logprob.register", "_support_point.register")
def test_a_state_space_is_refused(name, hide):
    hide(name)
    with asks_to_upgrade(name):
        build_drifting_model()


# Arguments and results


@without("_get_seeds_per_chain")
def test_seeds_are_read(name, hide):
    hide(name)
    assert len(set(pymc_sampling.seeds_per_chain(1, 3))) == 3
    assert pymc_sampling.seeds_per_chain(np.random.default_rng(1), 3) == pymc_sampling.seeds_per_chain(1, 3)
    assert pymc_sampling.seeds_per_chain([4, 5], 2) == [4, 5]
    with pytest.raises(ValueError, match="random_seed has 2 entries"):
        pymc_sampling.seeds_per_chain([4, 5], 3)


@without("get_random_generator")
def test_the_generator_of_a_step_is_read(name, hide):
    hide(name)
    rng = np.random.default_rng(1)
    assert pymc_sampling.step_generator(rng, copied=False) is rng
    assert pymc_sampling.step_generator(rng).random() == pymc_sampling.step_generator(1).random() == rng.random()


@without("_initialize_multiprocessing_context")
def test_the_process_context_is_read(name, hide):
    hide(name)
    spawn = multiprocessing.get_context("spawn")
    assert pymc_sampling.process_context(None, uses_jax=True) is spawn
    assert pymc_sampling.process_context("spawn", uses_jax=False) is spawn
    assert pymc_sampling.process_context(spawn, uses_jax=False) is spawn


@without("default_progress_theme")
def test_the_progress_bar_needs_no_theme(name, hide):
    hide(name)
    assert read_theme(pymc_sampling._PROGRESS_THEME.find()) is None


@without("coords_and_dims_for_inferencedata", "get_default_varnames")
def test_a_result_has_the_same_labels(name, hide, model):
    def labels():
        return pymc_sampling.coords_and_dims(model), pymc_sampling.reported_names(["mu", "scale_log__"], False)

    expected = labels()
    hide(name)
    np.testing.assert_equal(labels(), expected)


@without("Draw")
def test_a_callback_gets_the_same_fields(name, hide):
    expected = pymc_sampling.draw_for_callback(1, 7, True, [], {})._asdict()
    hide(name)
    assert vars(pymc_sampling.draw_for_callback(1, 7, True, [], {})) == expected


@pytest.fixture
def chain(model):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        chain = NDArray(model=model)
    chain.setup(draws=1, chain=0)
    return chain


@without("MultiTrace._straces")
def test_a_callback_is_refused(name, hide, chain):
    assert pymc_sampling.first_chain(MultiTrace([chain])) is chain
    hide(name)
    with asks_to_upgrade(name):
        pymc_sampling.first_chain(MultiTrace([chain]))


@without("NDArray._stats")
def test_a_trace_lacks_its_statistics(name, hide, chain):
    hide(name)
    pymc_sampling.set_statistics(chain, {"energy": np.zeros(1)})
    assert not chain.stat_names


@without("run_convergence_checks", "log_warnings")
def test_the_checks_of_pymc_are_left_out(name, hide, model):
    idata = major_versions.result_of(
        {"posterior": major_versions.draws_dataset({"scale": np.ones((1, 5))}, None, None)}
    )
    assert pymc_sampling.check_convergence(idata, model, most_draws=100, quiet=True)
    hide(name)
    assert not pymc_sampling.check_convergence(idata, model, most_draws=100)


# Step methods


@without("assign_step_methods", "instantiate_steppers")
def test_given_steps_need_no_assignment(name, hide, model, steps):
    hide(name)
    assert pymc_steps.with_usual_steps(model, [steps[pm.Slice]]) is steps[pm.Slice]
    with asks_to_upgrade(name) as caught:
        pymc_steps.with_usual_steps(model, [])
    caught.match("Give step=")


@without("assign_step_methods")
def test_a_state_space_warns_of_inexact_steps(name, hide):
    hide(name)
    with pytest.warns(pma.SamplingWarning, match="step=pymc_anytime.PseudoMarginal"):
        build_drifting_model()


@without("BlockedStep._competence")
def test_the_competence_of_a_step_is_asked(name, hide):
    hide(name)
    variables = [pm.Normal.dist(), pm.Bernoulli.dist(0.5)]
    assert [pymc_steps.can_move(pm.NUTS, rv) for rv in variables] == [True, False]
    assert [pymc_steps.can_move(pm.BinaryMetropolis, rv) for rv in variables] == [False, True]


@without("PopulationArrayStepShared", "BaseHMC")
def test_the_kinds_of_step_are_known(name, hide, steps):
    hide(name)
    assert [kind for kind, step in steps.items() if pymc_steps.moves_a_population(step)] == [pm.DEMetropolis]
    assert [kind for kind, step in steps.items() if pymc_steps.is_hamiltonian(step)] == [pm.NUTS]


@without("ValueGradFunction")
def test_a_copy_of_nuts_moves_as_ever(name, hide, model, steps):
    def move():
        point, _statistics = independent_copy(steps[pm.NUTS], np.random.default_rng(1)).step(start)
        return point

    start = {"scale_log__": np.array(0.1), "mu": np.array([0.2, 0.3])}
    expected = move()
    hide(name)
    np.testing.assert_equal(move(), expected)


@without(*having_fate("NUTS or HamiltonianMC as the kernel"))
def test_nuts_is_refused_as_a_kernel(name, hide, steps):
    step = independent_copy(steps[pm.NUTS], np.random.default_rng(1))
    pymc_steps.set_metric(step, np.eye(3), 0.1)
    hide(name)
    with asks_to_upgrade(name):
        pymc_steps.set_metric(step, np.eye(3), 0.1)


@without("DEMetropolisZ._history")
def test_differential_evolution_is_refused_as_a_kernel(name, hide, steps):
    pymc_steps.set_history(steps[pm.DEMetropolisZ], np.eye(3))
    hide(name)
    with asks_to_upgrade(name):
        pymc_steps.set_history(steps[pm.DEMetropolisZ], np.eye(3))


@without("BlockedStep._progressbar_config", "BlockedStep._make_progressbar_update_functions")
def test_the_progress_bar_has_no_columns_that_it_cannot_fill(name, hide, steps):
    hide(name)
    assert pymc_steps.progress_columns(steps[pm.NUTS], 2) == ([], {})
    assert [update({}) for update in pymc_steps.progress_updates(steps[pm.NUTS])] == [{}]


# PyTensor


@without("inline_ofg_node")
def test_an_inner_graph_is_inlined(name, hide):
    inner = pt.scalar()
    outer = pt.scalar()
    node = OpFromGraph([inner], [2 * inner])(outer).owner
    hide(name)
    (output,) = pytensor_internals.inlined_outputs(node)
    assert not isinstance(output.owner.op, OpFromGraph)
    assert output.eval({outer: 3.0}, mode="FAST_COMPILE") == 6


@without("RandomVariable._supp_shape_from_params")
def test_the_shape_of_a_draw_is_found(name, hide):
    hide(name)
    assert pytensor_internals.support_shape(pm.Dirichlet.dist(np.ones(3)).owner.op, [np.ones((5, 3))]) == (3,)


@without("infer_shape_db.default_query", "ShapeFeature")
def test_a_length_stays_a_graph_of_its_variable(name, hide):
    rv = pm.Normal.dist(size=pytensor.shared(4))
    assert rv not in ancestors(pytensor_internals.inferred_lengths([rv.shape[0]]))
    hide(name)
    (length,) = pytensor_internals.inferred_lengths([rv.shape[0]])
    assert length.eval(mode="FAST_COMPILE") == 4


@without("PyTensorConfigParser._config_var_dict")
def test_the_main_flags_are_carried(name, hide):
    hide(name)
    with pytensor.config.change_flags(floatX="float32"):
        flags = pytensor_internals.pytensor_flags()
    with pytensor.config.change_flags(floatX="float64"):
        pytensor_internals.set_pytensor_flags(flags)
        assert pytensor.config.floatX == "float32"


@without("Function.vm")
def test_a_graph_is_called_through_python(name, hide):
    hide(name)
    x = pt.vector()
    function = GraphFunction([x], [2 * x], {})
    assert "does not expose" in function.obstacle
    assert function(np.ones(1)) == [2]


@without("numba_funcify_ensure_cache", "register_funcify_and_cache_key")
def test_an_op_reaches_numba(name, hide):
    class Double(Op):
        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, *_):
            raise NotImplementedError

    hide(name)
    doubled = numba.njit(lambda x: 2 * x)
    pytensor_internals.register_with_numba(Double)(lambda _op, **_: (doubled, None))
    node = Double()(pt.scalar()).owner
    assert pytensor_internals.numba_function(node.op, node=node)(3.0) == 6


@without("numba_deepcopy")
def test_compiled_code_copies_a_generator(name, hide):
    hide(name)
    copy = pytensor_internals.generator_copier()
    rng = np.random.default_rng(1)
    assert numba.njit(lambda rng: copy(rng).random())(rng) == rng.random()


@without("numba_funcify_ensure_cache", "populate_array")
def test_an_op_without_a_rule_is_computed(name, hide):
    with pm.Model() as model:
        # The variable's name is in the key of the disk cache, so one case cannot load the other's code.
        pm.Normal(name, shape=2)
    flat = FlatModel(model)
    (x,) = flat.values
    function = VectorFunction(flat, [pt.sort(x)], {}, "the order")
    hide(name)
    function.link()
    out = np.empty(2)
    function.fill(np.array([8.0, 2.0, 0.0, 0.0]), out)
    assert out.tolist() == [2, 8]
    assert function.generated == (name != "populate_array")


# Numba


def uncached_function():
    return from_source("def double(x):\n    return 2 * x", "double", {}, uuid.uuid4().hex)


@without("NUMBA_CACHE_PATH", "CACHED_SRC_FUNCTIONS")
def test_a_function_is_compiled_and_not_cached(name, hide):
    hide(name)
    function = uncached_function()
    assert not disk_cache.awaits_caching(function)
    assert function(2) == 4
    assert function.stats.cache_path is None
    assert disk_cache.cache_root().is_relative_to(pytensor.config.base_compiledir)


@without(*having_fate("no checksums"))
def test_numba_keeps_its_own_cache_files(name, hide):
    installed = numba.core.caching.IndexDataCacheFile
    hide(name)
    disk_cache.replace_cache_files(object)
    assert numba.core.caching.IndexDataCacheFile is installed


@without("Dispatcher._cache", "Cache._cache_file", "IndexDataCacheFile._load_index")
def test_no_loop_is_compiled_on_a_second_core(name, hide):
    function = uncached_function()
    assert disk_cache.awaits_caching(function)
    hide(name)
    assert not disk_cache.awaits_caching(function)


@without(*having_fate("The option is left out"))
def test_an_unknown_option_is_left_out(name, hide):
    hide(name)
    option = name.removeprefix("CPUTargetOptions.")
    assert option not in numba_internals.njit(lambda: 1, **{option: False}).targetoptions


@without("get_host_cpu_features")
def test_the_features_of_the_processor_are_known(name, hide):
    hide(name)
    assert "+" in numba_internals.processor_features()


@without("global_compiler_lock")
def test_the_compiler_has_a_lock(name, hide):
    hide(name)
    with numba_internals.compiler_lock(), numba_internals.compiler_lock():
        assert isinstance(numba_internals.compiler_lock(), type(threading.RLock()))


@without("Listener", "install_listener")
def test_compilation_goes_unannounced(name, hide):
    hide(name)
    with numba_internals.around_each_compilation(pytest.fail):
        assert numba.njit(lambda: 1)() == 1


@without(*having_fate("Numba links as it usually does"), "global_compiler_lock", "NUMBA_CACHE_PATH")
def test_numba_links_in_its_usual_way(name, hide, monkeypatch):
    codegen = numba_internals.adaptable_codegen()
    # The tests otherwise defer all callees, and the package asks Numba only once.
    monkeypatch.delattr(codegen, "_library_class")
    monkeypatch.setattr(linking, "adaptable_codegen", numba_internals.adaptable_codegen.__wrapped__)
    hide(name)
    with linking.link_time_optimisation():
        assert type(codegen.create_library("test")) is numba.core.codegen.JITCodeLibrary


# JAX


@without("_backends")
def test_jax_is_taken_to_have_started(name, hide, monkeypatch):
    hide(name)
    monkeypatch.setitem(sys.modules, "jax", object())
    assert jax_internals.jax_has_started()
    monkeypatch.delitem(sys.modules, "jax")
    assert not jax_internals.jax_has_started()


@without("config_states", "State.get_global")
def test_the_precision_of_jax_is_carried(name, hide):
    jax = pytest.importorskip("jax")
    hide(name)
    other = not jax.config.jax_enable_x64
    with jax.enable_x64(other):
        settings = jax_internals.jax_settings_of_this_thread()
    with ExitStack() as stack:
        for setting in settings:
            stack.enter_context(setting())
        assert jax.config.jax_enable_x64 == other
