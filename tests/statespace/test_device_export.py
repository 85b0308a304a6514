"""The programs of the filters as JAX exports them for CUDA, which needs no GPU."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from statespace.jax_support import filter_of, thetas_for

import pymc_anytime as pma
from pymc_anytime.statespace.filters.device import jax_rounds, launches
from pymc_anytime.statespace.filters.device.jax_filters import (
    JaxBootstrapFilter,
    JaxTwistedFilter,
)
from pymc_anytime.statespace.filters.device.jax_twist import JACOBI_WORKSPACE
from pymc_anytime.statespace.filters.device.programs import Launch
from pymc_anytime.studies import known_likelihoods


@pytest.fixture
def wide(monkeypatch):
    """Let the CPU run the form for a GPU."""
    monkeypatch.setattr(launches, "is_wide", lambda: True)


def for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    return exported


def exported_launch(jax_filter, size):
    """Export the widest launch, from the search for its twists to the end of a round. Nothing is allocated."""
    dynamics = jax_filter.dynamics
    lanes = jax_filter.widths(size)[-1]
    programs = jax_filter.programs

    def whole(thetas, keys, data, stop):
        twists = jax_filter.search(thetas, data, lanes) if jax_filter.steered else None
        given = Launch(thetas, twists, keys, data)
        after, _ = programs.one_round(given, *programs.begin(given, size), stop)
        return after.state.states

    thetas = jax.ShapeDtypeStruct((lanes, dynamics.parameters), jnp.result_type(float))
    keys = jax.ShapeDtypeStruct((lanes, 2), np.uint32)
    exported = for_cuda(whole, thetas, keys, np.zeros((len(dynamics.grid.ends), dynamics.seen)), 1)
    # For the sake of determinism, XLA would make a loop of a scatter whose places might repeat.
    assert not re.search(r"stablehlo.scatter(?!.*unique_indices = true)", exported.mlir_module())
    return exported


def waits_in(exported):
    """Count the places at which XLA waits for a GPU: conditionals, and loops that do not count up to a constant."""
    text = exported.mlir_module()
    assert not re.search(r"@\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)", text)
    # JAX adds a fallback for cumulative sums, which loops over the length of an array.
    text = re.sub(r"func.func private @chlo.scan.impl.*?\n  \}", "", text, flags=re.DOTALL)
    counting = (
        r"cond \{\s+(?:.*stablehlo.constant.*\s+)?.*stablehlo.compare +LT, %iterArg\w*, %c\w*,.*\s+stablehlo.return"
    )
    return len(re.findall(r"stablehlo\.(while|case|if)\b", text)) - len(re.findall(counting, text))


def lorenz_filter(kind=JaxBootstrapFilter):
    return filter_of(pma.lorenz96(pt.dscalar()), 0.4 * np.arange(4), np.zeros((4, 4)), kind)


@pytest.mark.parametrize("size", [1, 100, 2**20, 3_000_000])
def test_a_launch_for_cuda_holds_a_million_particles_whatever_the_filters_size(size, wide):
    exported = exported_launch(lorenz_filter(), size)
    lanes, _, particles = exported.out_avals[0].shape
    assert particles == size and 2**20 <= lanes * size < max(2**21, size + 1)
    # Not even the integrator makes XLA wait.
    assert waits_in(exported) == 0


def test_the_twisted_filter_exports_for_cuda_and_waits_only_in_its_search(wide):
    twisted = lorenz_filter(JaxTwistedFilter)
    exported = exported_launch(twisted, 1024)
    assert exported.out_avals[0].shape == (1024, 8, 1024)
    assert waits_in(exported) == waits_in(for_cuda(twisted.search, thetas_for(twisted, 1024), np.zeros((4, 4)), 1)) > 0


def test_accumulators_are_reset_without_a_loop(wide):
    process = pma.SDE(
        np.zeros(2), lambda x, t: [-x[0], x[0]], 1.0, lambda x, t: pm.Normal.dist(x[1]), 0.5, accumulators=[1]
    )
    assert waits_in(exported_launch(filter_of(process, np.arange(3), np.zeros(3)), 64)) == 0


def twisted_autoregression(length):
    return filter_of(known_likelihoods.autoregression().process, np.arange(length), np.zeros(length), JaxTwistedFilter)


def test_the_search_for_twists_stays_within_the_batches_that_cusolver_takes(wide, monkeypatch):
    text = exported_launch(twisted_autoregression(3), 1024).mlir_module()
    # Algorithm 2 is Jacobi's.
    assert set(re.findall(r"cusolver_syevd_ffi.*algorithm = (\d)", text)) == {"2"}
    monkeypatch.setattr(launches, "memory", lambda: 2**37)
    matrices = 500 * twisted_autoregression(500).widths(64)[-1]
    assert 2**29 < matrices * JACOBI_WORKSPACE < 2**31


def test_in_single_precision_the_products_of_matrices_keep_all_their_digits(wide):
    twisted = twisted_autoregression(3)
    with jax.enable_x64(False):
        text = exported_launch(twisted, 64).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*f32", text)
    assert products and all("HIGHEST" in product for product in products)


def exported_estimate(case):
    bootstrap = filter_of(case.process, case.times, case.data)
    return for_cuda(
        partial(bootstrap.traced_estimate, size=64, key=jax.random.key(0)), thetas_for(bootstrap, 1)[0], case.data
    )


# The population has three draws: the initial one, the survivors and the recruits.
@pytest.mark.parametrize(("name", "rejection_loops"), [("autoregression", 0), ("population", 3)])
def test_the_bootstrap_filter_of_a_markov_process_has_no_loop_of_unknown_length(name, rejection_loops, wide):
    case = getattr(known_likelihoods, name)()
    assert waits_in(exported_launch(filter_of(case.process, case.times, case.data), 64)) == rejection_loops
    assert waits_in(exported_estimate(case)) == rejection_loops


def test_the_form_for_a_cpu_would_make_a_gpu_wait():
    # It has loops over the times and the steps, and conditionals for resampling and the initial draw.
    assert waits_in(exported_estimate(known_likelihoods.autoregression())) == 4


def test_a_round_makes_no_initial_draw(wide, monkeypatch):
    pieces = []
    finish = jax_rounds.finish_step
    monkeypatch.setattr(jax_rounds, "finish_step", lambda *given: pieces.append(given[-1]) or finish(*given))
    exported_launch(lorenz_filter(), 64)
    assert pieces.count(jax_rounds.INITIAL) == 1 and None not in pieces
