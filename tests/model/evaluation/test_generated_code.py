"""The loops that are written for a graph, and the interpreter, agree with PyTensor at random points."""

import gc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.environment import lookup_environment

from pymc_anytime.model.evaluation.codegen import routine
from pymc_anytime.model.evaluation.interpreter import Interpreter, is_interpretable
from pymc_anytime.model.evaluation.numpy_rules import Value
from pymc_anytime.model.evaluation.performing import without_c
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction

DATA = np.random.default_rng(0).normal(size=(5, 3))
INDEX = np.array([2, 0, 0, -1, 1])


def recursion(x, m):
    def step(row, older, old, m):
        return pt.tanh(m @ row)[0] + old / 2 - older / 3

    return pytensor.scan(step, [pt.as_tensor(DATA)], [{"initial": x[:2], "taps": [-2, -1]}], [m], return_updates=False)


def matrices(x, m):
    square = m.T @ m + np.eye(3)
    lower = pt.linalg.cholesky(square)
    upper = pt.linalg.cholesky(pt.stack([square, square**2]), lower=False)
    solutions = pt.linalg.solve_triangular(lower, x, lower=True), pt.linalg.solve_triangular(upper, m.T, b_ndim=2)
    return [lower, upper, *solutions, pt.diagonal(m, 1), pt.diag(x)]


GRAPHS = {
    "elements": lambda x, m: [
        pt.switch(x > 0, pt.log1p(x**2), pt.exp(m)),
        pt.gammaln(1 + abs(x)),
        pt.clip(m, 0, x) % 0.3,
    ],
    "reductions": lambda x, m: [m.sum(0), m.max(1), m.min(), pt.logsumexp(m, 1), (m > 0).any(0) * x, m.var()],
    "products": lambda x, m: [DATA @ x, m @ DATA.T, x @ x, pt.outer(x, m[0]), m.T @ m],
    "slices": lambda x, m: [m[::-1, 1:], m.T[1], m.reshape((3, 2))[:, -1], pt.concatenate([m, x[None]]), x[:0].sum()],
    "gathers": lambda x, m: [x[INDEX], m[:, INDEX], m[INDEX % 2, INDEX], x[(m[0, 0] > 0).astype("int64")]],
    "updates": lambda x, m: [pt.inc_subtensor(x[INDEX], DATA @ x), pt.set_subtensor(m[:, 1], x[:2]), m + 0],
    "other Ops": lambda x, m: [pt.sort(m * x, 1)],
    "running": lambda x, m: [pt.cumsum(m * x, 1), pt.cumprod(m, 0), m.prod(1), (x * (x > 0)).prod()],
    "matrices": lambda x, m: matrices(x, m),
    "a loop": lambda x, m: [recursion(x, m)],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients(name):
    with pm.Model() as model:
        pm.Normal("x", shape=3)
        pm.Normal("m", shape=(2, 3))
    flat = FlatModel(model)
    rng = np.random.default_rng(1)
    x, m = model.value_vars
    values = pt.concatenate([part.ravel() for part in GRAPHS[name](x, m)])
    total = pt.sin(values).sum()
    with without_c():
        plain = pytensor.function([x, m], [values, total, *pt.grad(total, [x, m])], mode="FAST_COMPILE")
    written = VectorFunction(flat, [total, x.sum()], {}, "a test", gradient=True)
    written.link()
    assert isinstance(written._code, routine.Routine)

    points = rng.normal(size=(6, 9))
    parts = flat.layout.split(points)
    expected = [plain(*point) for point in zip(parts["x"], parts["m"], strict=True)]
    for point, (_, value, *slopes) in zip(points, expected, strict=True):
        out = np.empty(11)
        written.fill(np.append(point, [0.0, 0.0]), out)
        assert out[0] == pytest.approx(value, rel=1e-10)
        np.testing.assert_allclose(out[2:], flat.layout.join({"x": slopes[0], "m": slopes[1]}), 1e-8, 1e-10)
    if is_interpretable([values]):
        given = {variable: Value(np.moveaxis(parts[variable.name], 0, -1), True) for variable in (x, m)}
        (interpreted,) = Interpreter(len(points), rng).run([values], given)
        np.testing.assert_allclose(interpreted.array.T, [row[0] for row in expected], 1e-10)


def test_what_a_routine_calls_stays_alive():
    """The second routine's factorisation comes from the disk cache, and nothing else holds it."""
    with pm.Model() as model:
        pm.Normal("m", shape=(2, 3))
    (m,) = model.value_vars
    for outer in (pt.sin, pt.cos):
        written = VectorFunction(
            FlatModel(model), [outer(pt.linalg.cholesky(pt.outer(*[pt.repeat(m, 8)] * 2) + np.eye(48)))], {}, "a test"
        )
        written.link()
    gc.collect()
    (result,) = [*routine._compiled.values()][-1].overloads.values()
    names = [variable.name for variable in result.library._final_module.global_variables]
    assert all(lookup_environment(name) for name in names if "NumbaEnv" in name and "potrf_pointer" in name)
    written.fill(np.ones(8), out := np.empty(48**2))
    np.testing.assert_allclose(out, np.cos(np.linalg.cholesky(1 + np.eye(48))).ravel())


def test_an_ill_conditioned_gradient_is_not_taken_for_wrong():
    """With so little noise, two right computations of the density differ in the fourth digit."""
    times = np.linspace(0, 15, 40)[:, None]
    with pm.Model() as model:
        covariance = pm.HalfCauchy("size", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("span", 4, 0.1))
        observed = times[:, 0] / 5 + np.random.default_rng(0).normal(0, 0.04, 40)
        pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", times, observed, sigma=pm.HalfNormal("noise"))
    flat = FlatModel(model)
    density = GraphDensity(flat, origin(flat, drawn=False), True, {})
    density.link()
    points = np.random.default_rng(0).normal([10, 3.3, -3], 0.1, (10, 3))
    assert np.isfinite([density.at(point).target() for point in points]).all()
    assert not list(density.differences(points))
