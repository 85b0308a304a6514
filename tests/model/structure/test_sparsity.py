"""The pattern of a Jacobian is found with few evaluations."""

import numpy as np
import pytest
from scipy import sparse

from pymc_anytime.model.structure.sparsity import sparsity_of


def pattern_and_evaluations(jacobian):
    counts = []

    def changes(nudges):
        counts.append(len(nudges))
        return (jacobian @ nudges.T).T

    return sparsity_of(changes, np.arange(jacobian.shape[1]), jacobian.shape[1]), sum(counts)


def groups(codes):
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


JACOBIANS = {
    "nested": groups(np.arange(30_000) // 10),
    "shuffled": groups(np.random.default_rng(0).permutation(30_000) // 10),
    "with a scale": sparse.hstack([groups(np.arange(30_000) // 10), np.ones((30_000, 1))], "csr"),
    "differences": sparse.csr_array(sparse.eye(2999, 3000) - sparse.eye(2999, 3000, 1)),
}


@pytest.mark.parametrize("name", JACOBIANS)
def test_three_thousand_inputs_take_few_evaluations(name):
    jacobian = JACOBIANS[name]
    (rows, columns, colours), evaluations = pattern_and_evaluations(jacobian)
    assert sorted(zip(rows, columns, strict=True)) == sorted(zip(*jacobian.nonzero(), strict=True))
    # No output has two inputs of one colour.
    assert len(set(zip(rows, colours[columns], strict=True))) == len(rows)
    assert evaluations < 100


def test_a_large_dense_pattern_is_given_up():
    def changes(nudges):
        return np.broadcast_to(nudges.sum(axis=1, keepdims=True), (len(nudges), 100_000))

    assert sparsity_of(changes, np.arange(10_000), 10_000) is None
