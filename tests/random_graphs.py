"""Seeded random graphs of real, whole and boolean arrays that broadcast, for comparing evaluators."""

import numpy as np
import pytensor.tensor as pt

SHAPE = (2, 3)
_DATA = np.array([[0.5, -2.25, 7.0], [40.0, 1e-3, -0.75]])


def _real(x):
    return x.astype("float64")


def _whole(x):
    return pt.clip(x, -1e6, 1e6).astype("int64") if x.dtype.startswith("float") else x.astype("int64")


def _row(x):
    return pt.broadcast_to(x, SHAPE)[1]


def _full(x):
    return x + pt.zeros(SHAPE, x.dtype) if x.dtype != "bool" else x | np.zeros(SHAPE, bool)


UNARY = [
    *(lambda x, f=f: f(_real(x)) for f in (pt.exp, pt.log, pt.log1p, pt.expm1, pt.sqrt, pt.sigmoid, pt.softplus)),
    *(lambda x, f=f: f(_real(x)) for f in (pt.tanh, pt.arctan, pt.erf, pt.log2, pt.log10, pt.exp2, pt.sqr, pt.sign)),
    *(lambda x, f=f: f(_real(x)) for f in (pt.floor, pt.ceil, pt.round, pt.trunc, pt.isnan, pt.isinf, pt.abs, pt.neg)),
    lambda x: pt.gammaln(abs(_real(x))),
    lambda x: ~(x > 0),
    lambda x: _real(x) ** 3,
    lambda x: abs(_real(x)) ** 0.7,
    lambda x: _whole(pt.switch(pt.isnan(x), 0, x)) // 3,
    lambda x: _whole(pt.switch(pt.isnan(x), 0, x)) % 7,
    lambda x: _full(x).sum(0),
    lambda x: _full(x).sum(1, keepdims=True),
    lambda x: _full(_real(x)).prod(1, keepdims=True),
    lambda x: _full(pt.switch(pt.isnan(x), 0, _real(x))).max(0),
    lambda x: _full(x > 1).any(0),
    lambda x: _full(x > 1).all(1, keepdims=True),
    lambda x: pt.cumsum(_full(x), 1),
    lambda x: pt.cumsum(_full(x > 0), 0),
    lambda x: _full(x)[::-1, ::-1],
    lambda x: _full(x)[:, [2, 2, 0]],
    lambda x: _full(x).T.reshape(SHAPE),
    lambda x: _full(_real(x)) @ (_DATA.T @ _DATA),
]
BINARY = [
    *(lambda x, y, f=f: f(_real(x), y) for f in (pt.add, pt.sub, pt.mul, pt.true_div, pt.maximum, pt.minimum)),
    *(pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq),
    lambda x, y: (x > 0) & (y < 1),
    lambda x, y: (x > 0) ^ (y > 0),
    lambda x, y: (x > 0) * _real(y),
    lambda x, y: pt.switch(x > 0, y, _DATA),
    lambda x, y: pt.clip(_real(x), -1, _real(y)),
    lambda x, y: pt.stack([_row(_real(x)), _row(_real(y))]),
    lambda x, y: _full(_real(x))[:, 1].set(_full(y)[:, 0]),
    lambda x, y: _full(_real(x))[:, [0, 0, 2]].inc(_full(_real(y))),
    lambda x, y: _row(x)[(_row(y) > 0).sum() % 3],
]


def random_graphs(inputs, seed, count=40):
    """Return graphs of at most three Ops each. Every Op is used before any is used again."""
    rng, leaves = np.random.default_rng(seed), [*inputs, inputs[0] > 0, pt.constant(_DATA)]
    operations = [(1, f) for f in UNARY] + [(2, f) for f in BINARY]
    order = iter(np.concatenate([rng.permutation(len(operations)) for _ in range(count)]))

    def grow(depth):
        if not depth:
            return leaves[rng.integers(len(leaves))]
        arity, function = operations[next(order)]
        return function(*[grow(depth - 1), grow(0)][:arity][:: rng.choice([1, -1])])

    return [grow(1 + place % 3) for place in range(count)]


def awkward_numbers(rng, shape):
    """Return usual numbers, whole ones, halves and extreme ones."""
    kinds = [rng.normal(size=shape), rng.integers(-9, 50, shape), rng.integers(-5, 5, shape) / 2]
    kinds.append(rng.choice([0, 1, 8, 1e-300, 1e300, 710, -746, 37, -1e-9], shape))
    return np.choose(rng.integers(len(kinds), size=shape), kinds).astype(float)
