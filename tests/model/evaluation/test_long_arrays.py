"""The forms that only long arrays get agree with PyTensor, in odd cases too."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from scipy import special

from pymc_anytime.model.evaluation.codegen.special_rule import has_vector_form
from pymc_anytime.model.evaluation.op_kinds import op_name
from pymc_anytime.model.evaluation.sparse_products import with_sparse_products
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction

SIZE = 400
ODD = [0, 1, -1, 2, -2.5, 10, np.inf, -np.inf, np.nan, 1e-300, 1e300]


def compiled(model, graphs, gradient=False):
    function = VectorFunction(FlatModel(model), model.replace_rvs_by_values(graphs), {}, "a test", gradient)
    function.link()
    assert function.generated
    return function


def test_special_functions():
    with pm.Model() as model:
        x, y = pm.Flat("x", shape=SIZE), pm.Flat("y", shape=SIZE)
    graphs = [pt.gammaln(x), pt.psi(abs(x)), x**y, pt.expm1(x), pt.log1mexp(x), pt.tanh(x), pt.clip(x, y, 1)]
    assert all(has_vector_form(graph.owner) for graph in graphs[:-1])
    rng = np.random.default_rng(0)
    xs = rng.choice([-1, 1, 1], SIZE) * 10 ** rng.uniform(-8, 4, SIZE)
    ys = rng.normal(0, 3, SIZE)
    xs[: len(ODD) ** 2], ys[: len(ODD) ** 2] = (grid.ravel() for grid in np.meshgrid(ODD, ODD))
    position = np.append(xs, ys)
    function = compiled(model, graphs)
    ours = function.at_each(position[None], len(graphs) * SIZE).reshape(-1, SIZE)
    with np.errstate(all="ignore"):
        theirs = function.reference(position).reshape(-1, SIZE)
    whole = (xs == 10) & (ys == 2)
    assert ours[2][whole].tolist() == [100]
    # The logs of the gamma function and its derivative have zeros, near which only the absolute error is small.
    np.testing.assert_allclose(ours[0][np.isfinite(xs)], theirs[0][np.isfinite(xs)], rtol=1e-13, atol=1e-13)
    positive = (xs != 0) & np.isfinite(xs)
    np.testing.assert_allclose(ours[1][positive], special.psi(abs(xs[positive])), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(ours[2:], theirs[2:], rtol=1e-12, atol=1e-305)


def test_a_sparse_matrix_gives_the_same_product_and_gradient():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(70, 80)) * (rng.random((70, 80)) < 0.02)
    with pm.Model() as model:
        x = pm.Flat("x", shape=80)
    square = pt.square(pt.dot(matrix, x)).sum()
    assert "Dot" not in map(op_name, toposort(with_sparse_products([square])))
    assert "Dot" in map(op_name, toposort(with_sparse_products([pt.dot(matrix + 1, x)])))
    point = rng.normal(size=80)
    (ours,) = compiled(model, [square, x.sum()], gradient=True).at_each(np.append(point, [0, 0])[None], 82)
    np.testing.assert_allclose(ours[0], np.square(matrix @ point).sum())
    np.testing.assert_allclose(ours[2:], 2 * matrix.T @ matrix @ point, atol=1e-12)


def outputs_of(build):
    with pm.Model() as model:
        pm.Deterministic("out", build(pm.Normal("x", shape=(2, 2))))
    outputs = Outputs(FlatModel(model), {}, {})
    outputs.link()
    points = np.random.default_rng(0).normal(size=(5, 2, 2))
    return outputs, points, outputs.groups(outputs.at(points.reshape(5, 4), np.random.default_rng(0)))["posterior"]


def test_outputs_that_numpy_takes_at_once_are_not_compiled():
    outputs, points, values = outputs_of(lambda x: x**3)
    assert outputs.vectorised
    np.testing.assert_allclose(values["out"], points**3)


def test_outputs_that_would_need_a_call_for_each_draw_are_compiled():
    outputs, points, values = outputs_of(lambda x: pt.linalg.cholesky(x @ x.T + np.eye(2)))
    assert not outputs.function.quick and outputs._compiled.generated
    np.testing.assert_allclose(values["out"], np.linalg.cholesky(points @ points.transpose(0, 2, 1) + np.eye(2)))


def test_an_output_whose_shape_changes_is_refused_and_not_compiled():
    with pytest.raises(ValueError, match="shape of a Deterministic changes"):
        outputs_of(lambda x: x[x > 0])
