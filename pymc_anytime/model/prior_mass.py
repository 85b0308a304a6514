"""The prior's mass within the range of a transform that the user chose, such as ``ordered``.

Such a transform cuts the prior's support, and PyMC does not normalise what is left. The posterior is the same either
way, but the integral of the model's density is too low by that mass, which is 1 / K! for K exchangeable values that
are ordered. So the mass is taken out of the evidence.

It is the chance that a forward draw lies within the range. Each variable's part is found in the most exact way that it
allows: by symmetry, by quadrature on its elements' distribution function, or by counting draws.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Chain, Ordered
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.traversal import ancestors
from scipy.special import gammaln, logsumexp, softmax

from pymc_anytime.compat.pymc_model import default_transform, has_own_transform
from pymc_anytime.model.distributions import with_exact_draws
from pymc_anytime.model.evaluation.batches import BatchFunction
from pymc_anytime.model.evaluation.editing import frozen, substitute
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.evaluation.rewriting import stabilised
from pymc_anytime.model.layout import Layout, as_plain_tensor, concatenated
from pymc_anytime.model.prior import why_no_draws

_MONOTONE = (LogTransform, LogOddsTransform, IntervalTransform)  # these map an interval of each element to the line
# These draws test the symmetry, and place the quadrature's points. Its error is then about 0.001 nats, or 0.03 for an
# order that is as improbable as 1e-17.
_PILOT_DRAWS = 256
_FIRST_DRAWS = 1024  # with which the counting of draws in range begins; their number grows until the share is precise
_MOST_DRAWS = 2**18  # a mass of 4% then has an error of 0.01 nats
_MOST_NUMBERS = 2**23  # in all draws, or in all quadratures, together; that takes about a second
_QUADRATURES_AT_ONCE = 32  # draws of the parents between two checks of the standard error
_PRECISE = 0.005  # nats; a standard error that no Bayes factor would notice
_MOST_ERROR = 0.35  # nats; with fewer than ten effective draws, the error is itself unknown


class PriorMass(NamedTuple):
    """The log of the mass, which is NaN if it could not be found, and its standard error."""

    log: float = 0.0
    error: float = 0.0
    names: tuple[str, ...] = ()  # of the variables that have a transform of the user's

    def warnings(self) -> list[str]:
        """Say that the evidence is not normalised, if it is not."""
        if not math.isnan(self.log):
            return []
        return [
            f"The prior's mass within the transform of {', '.join(map(repr, self.names))} could not be found, so the "
            "log evidence is that of a prior which is not normalised, and log_prior_mass is NaN. The draws are not "
            "affected. To compare models, use a prior whose support is the transform's range. More time will not help."
        ]

    def normalise(self, log_evidence: Any, error: Any) -> tuple[Any, Any]:
        """Return the log evidence under the normalised prior and its error, from those under the prior as written."""
        if math.isnan(self.log):
            return log_evidence, error
        return log_evidence - self.log, np.hypot(error, self.error)


class _Restricted(NamedTuple):
    """A variable whose transform maps each element by itself, and then perhaps orders the last axis."""

    rv: Any
    elementwise: list[Any]
    ordering: Ordered | None


def _steps_of(transform: Any) -> list[Any]:
    if isinstance(transform, Chain):
        return [step for part in transform.transform_list for step in _steps_of(part)]
    return [transform]


def _as_restricted(model: pm.Model, rv: Any) -> _Restricted | None:
    steps = _steps_of(model.rvs_to_transforms[rv])
    ordering = steps.pop() if isinstance(steps[-1], Ordered) else None
    if not all(isinstance(step, _MONOTONE) for step in steps):
        return None
    return _Restricted(rv, steps, ordering)


class _ForwardDraws:
    """Joint forward draws of some graphs."""

    def __init__(self, graphs: Sequence[Any]) -> None:
        graphs = frozen(stabilised(with_exact_draws([as_plain_tensor(graph) for graph in graphs])))
        self.layout = Layout({str(place): array for place, array in enumerate(evaluate(graphs, {}))})
        self._function = BatchFunction(pt.dvector(), concatenated(graphs), {})
        self._function.link(np.empty(0))

    def rows(self, size: int) -> np.ndarray:
        """Return the draws end to end, one in each row."""
        return self._function(np.empty((size, 0)), np.random.default_rng(0))

    def arrays(self, size: int) -> list[np.ndarray]:
        """Return the draws of each graph along a first axis."""
        return list(self.layout.split(self.rows(size)).values())


def _log_mass_by_symmetry(cut: _Restricted) -> float | None:
    """Return the exact log mass of a variable that is only ordered and whose elements are exchangeable, or None."""
    rv = cut.rv
    default = default_transform(rv)
    only_ordered = [type(step) for step in cut.elementwise] in ([], [type(default)])
    if cut.ordering is None or getattr(cut.ordering, "positive", False) or not only_ordered:
        return None
    # Every permutation is a product of these two.
    rotated = pt.roll(rv, 1, axis=-1)
    swapped = pt.concatenate([rv[..., 1:2], rv[..., :1], rv[..., 2:]], axis=-1)
    log_densities = [pm.logp(rv, value, warn_rvs=False).sum() for value in (rv, rotated, swapped)]
    values, own, *permuted = _ForwardDraws([rv, *log_densities]).arrays(_PILOT_DRAWS)
    if not all(np.allclose(other, own, rtol=1e-9, atol=1e-9, equal_nan=True) for other in permuted):
        return None
    *rows, length = values.shape[1:]
    return -math.prod(rows) * float(gammaln(length + 1))


def _grid(cut: _Restricted) -> np.ndarray:
    """Return the quadrature's points along a first axis, on the scale that the elementwise transforms give."""
    if cut.ordering is None:
        return np.reshape([-np.inf, np.inf], (2, *[1] * cut.rv.ndim))
    scaled = Chain(cut.elementwise).forward(cut.rv, *cut.rv.owner.inputs) if cut.elementwise else cut.rv
    (draws,) = _ForwardDraws([scaled]).arrays(_PILOT_DRAWS)
    draws = np.nan_to_num(draws, posinf=0, neginf=0)
    quantiles = np.quantile(draws, np.linspace(0, 1, _PILOT_DRAWS), axis=(0, -1))
    # Where the prior's means are out of order, the mass lies between them, where there are few draws.
    even = np.linspace(quantiles[0], quantiles[-1], _PILOT_DRAWS)
    ends = np.multiply.outer([-np.inf, np.inf], np.ones(quantiles.shape[1:]))
    points = np.sort(np.concatenate([quantiles, even, ends]), axis=0)[..., None]
    return np.maximum(points, 0) if getattr(cut.ordering, "positive", False) else points


def _log_cdf_on_a_grid(cut: _Restricted) -> Any:
    """Return the graph of each element's log distribution function at the grid, or None if PyMC has none."""
    rv = cut.rv
    if getattr(rv.owner.op, "ndim_supp", None) != 0:
        return None
    points = pt.as_tensor(_grid(cut))
    values = Chain(cut.elementwise).backward(points, *rv.owner.inputs) if cut.elementwise else points
    try:
        log_cdf = pm.logcdf(rv, values, warn_rvs=False)
    except NotImplementedError:
        return None
    # Some distribution functions are NaN at infinity.
    log_cdf = pt.switch(pt.isinf(values), pt.minimum(values, 0), log_cdf)
    return pt.broadcast_to(log_cdf, (points.shape[0], *rv.shape))


def _log_mass_by_quadrature(cut: _Restricted, log_cdf: np.ndarray) -> np.ndarray:
    """Return the log mass for each draw of the parents. The axes are that draw, the grid, and the variable's own."""
    higher = np.maximum(log_cdf[:, 1:], log_cdf[:, :-1])
    lower = np.minimum(log_cdf[:, 1:], log_cdf[:, :-1])
    log_cells = np.where(higher > lower, higher + np.log(-np.expm1(lower - higher)), -np.inf)
    if cut.ordering is None:
        return log_cells.reshape(len(log_cells), -1).sum(axis=1)
    elements = np.moveaxis(log_cells, -1, 0)
    # The log chance that the elements so far are in order and below each point, by the trapezoidal rule.
    below = np.zeros(log_cdf.shape[:-1])
    for element in elements if getattr(cut.ordering, "ascending", True) else elements[::-1]:
        in_each_cell = element + np.logaddexp(below[:, 1:], below[:, :-1]) - math.log(2)
        below[:, 0] = -np.inf
        below[:, 1:] = np.logaddexp.accumulate(in_each_cell, axis=1)
    return below[:, -1].reshape(len(below), -1).sum(axis=1)


def _is_within_range(model: pm.Model, rv: Any) -> Any:
    """Return the graph of whether a draw is unchanged by the transform followed by its inverse."""
    transform = model.rvs_to_transforms[rv]
    restored = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
    return pt.isclose(as_plain_tensor(restored), as_plain_tensor(rv)).all()


def _count(model: pm.Model, counted: list[Any], parents: list[Any]) -> tuple[float, float, np.ndarray, Layout]:
    """Return the log share of draws with all ``counted`` variables in range, its error, and their ``parents``."""
    flags = [_is_within_range(model, rv) for rv in counted]
    draws = _ForwardDraws([*parents, pt.all(pt.stack([np.True_, *flags]))])
    numbers = draws.layout.size + sum(map(np.size, evaluate([as_plain_tensor(rv) for rv in counted], {})))
    most = min(_MOST_DRAWS, _MOST_NUMBERS // numbers)
    size = min(_FIRST_DRAWS, most)
    while True:
        rows = draws.rows(max(size, 2))
        inside = rows[rows[:, -1] == 1]
        error = math.sqrt(1 / len(inside) - 1 / len(rows)) if len(inside) else math.inf
        if error < _PRECISE or size >= most:
            return float(np.log(len(inside) / len(rows))), error, inside, draws.layout
        size = min(4 * size, most)


def _average_quadratures(
    log_cdfs: dict[Any, Any], cuts: dict[Any, _Restricted], parents: list[Any], rows: np.ndarray, layout: Layout
) -> tuple[float, float]:
    """Return the log of the mean mass of some variables, over ``rows`` of draws of their parents, and its error."""
    vector = pt.dvector()
    values = {rv: layout.symbolic(vector, str(place)) for place, rv in enumerate(parents)}
    graphs = list(log_cdfs.values())
    # Children come first, as PyTensor 2 cannot replace a variable together with its parent.
    for rv in reversed(parents):
        graphs = substitute(graphs, {rv: values[rv]})
    graphs = frozen(stabilised(graphs))
    tables = Layout({rv.name: array for rv, array in zip(log_cdfs, evaluate(graphs, {vector: rows[0]}), strict=True)})
    function = BatchFunction(vector, concatenated(graphs), {})
    function.link(rows[0])
    rows = rows[: max(_MOST_NUMBERS // tables.size, 2) if parents else 1]
    log_masses = np.empty(0)
    for start in range(0, len(rows), _QUADRATURES_AT_ONCE):
        arrays = tables.split(function(rows[start : start + _QUADRATURES_AT_ONCE], np.random.default_rng(0)))
        batch = sum(_log_mass_by_quadrature(cuts[rv], arrays[rv.name]) for rv in log_cdfs)
        log_masses = np.append(log_masses, batch)
        error = math.sqrt(max(np.square(softmax(log_masses)).sum() - 1 / len(log_masses), 0))
        if error < _PRECISE:
            break
    return float(logsumexp(log_masses)) - math.log(len(log_masses)), error


@np.errstate(all="ignore")
def prior_mass(model: pm.Model) -> PriorMass:
    """Return the mass of a model's prior within its transforms. Improper priors are passed over."""
    variables = [rv for rv in model.free_RVs if has_own_transform(model, rv) and not why_no_draws([rv])]
    above = set(ancestors([entry for rv in variables for entry in rv.owner.inputs]))
    # A restricted variable that is an ancestor of another is counted, since the other's mass depends on its value.
    cuts = {rv: cut for rv in variables if rv not in above and (cut := _as_restricted(model, rv))}
    exact = {rv: mass for rv, cut in cuts.items() if (mass := _log_mass_by_symmetry(cut)) is not None}
    log_cdfs = {rv: _log_cdf_on_a_grid(cut) for rv, cut in cuts.items() if rv not in exact}
    log_cdfs = {rv: graph for rv, graph in log_cdfs.items() if graph is not None}
    counted = [rv for rv in variables if rv not in exact and rv not in log_cdfs]

    log_mass = sum(exact.values(), 0.0)
    error = 0.0
    if counted or log_cdfs:
        needed = set(ancestors([entry for rv in log_cdfs for entry in rv.owner.inputs]))
        parents = [rv for rv in model.free_RVs if rv in needed]
        log_share, error, rows, layout = _count(model, counted, parents)
        log_mass += log_share
        if log_cdfs and len(rows):
            log_mean, error_of_mean = _average_quadratures(log_cdfs, cuts, parents, rows, layout)
            log_mass += log_mean
            error = math.hypot(error, error_of_mean)
    known = math.isfinite(log_mass) and error < _MOST_ERROR
    return PriorMass(log_mass if known else math.nan, error, tuple(rv.name for rv in variables))
