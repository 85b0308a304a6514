"""Finite differences and Laplace's approximation, which are exact for a normal density."""

import numpy as np
import pytest

from pymc_anytime.fitted.finite_differences import gradient_and_hessian, stencil
from pymc_anytime.fitted.laplace import laplace


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_differences_recover_several_quadratics_at_once(dim):
    rng = np.random.default_rng(dim)
    gradients = rng.normal(size=(3, dim))
    halves = rng.normal(size=(3, dim, dim))
    hessians = halves + halves.transpose(0, 2, 1)
    offsets = stencil(dim)
    rises = gradients @ offsets.T + np.einsum("ni,kij,nj->kn", offsets, hessians, offsets) / 2

    found_gradients, found_hessians = gradient_and_hessian(rises, dim)
    np.testing.assert_allclose(found_gradients, gradients)
    np.testing.assert_allclose(found_hessians, hessians)


@pytest.mark.parametrize("differentiable", [False, True])
def test_a_rough_covariance_gives_way_to_that_of_a_normal_density(differentiable):
    mean = np.array([1.0, -2.0, 0.5])
    root = np.array([[2.0, 0.0, 0.0], [0.5, 0.3, 0.0], [-1.0, 0.2, 1.0]])
    precision = np.linalg.inv(root @ root.T)

    def surface(points, _):
        gradients = (mean - points) @ precision
        return ((points - mean) * gradients).sum(axis=1) / 2, gradients

    # Without a gradient the optimiser stops short of the top.
    position = mean if differentiable else mean + 0.1
    value = surface(position[None], False)[0][0]
    found_mean, found_root = laplace(position, value, np.eye(3), surface, differentiable)
    np.testing.assert_allclose(found_mean, mean)
    np.testing.assert_allclose(found_root, root, atol=1e-12)
