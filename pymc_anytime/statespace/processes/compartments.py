"""``euler_multinomial``: the flows out of a compartment within one step (Bretó, He, Ionides and King, 2009)."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

_IMPOSSIBLE_CHANCE = -1.0  # a probability out of range, which gives the particle zero weight


def _rate_of_each_way(rates: Any) -> list[Any]:
    """Return a sequence or a tensor of rates as a list of tensors."""
    if not isinstance(rates, list | tuple):
        tensor = pt.atleast_1d(rates if isinstance(rates, Variable) else pt.as_tensor(rates))
        length = tensor.type.shape[0]
        if length is None:
            raise ValueError("The number of rates is not known. Give them as a list, with one entry for each way.")
        rates = [tensor[place] for place in range(length)]
    if not rates:
        raise ValueError("euler_multinomial needs the rate of at least one way.")
    return [pt.as_tensor(rate).astype("float64") for rate in rates]


def euler_multinomial(n: Any, rates: Any, dt: Any) -> Any:
    """Draw how many of ``n`` leave by each of several competing ways within a time ``dt``.

    Each leaves with the probability 1 - exp(-sum(rates) dt), and takes a way in proportion to its rate. A negative
    count or rate gives the particle zero weight.

    Parameters
    ----------
    n : int or tensor
        The size of the compartment, or of several.
    rates : sequence, tensor or dict
        The rate of each way, for one individual.
    dt : float or tensor
        The length of the step.

    Returns
    -------
    TensorVariable or dict
        The counts, with the ways along the first axis, or by name if the rates are a dict.
    """
    if isinstance(rates, Mapping):
        counts = euler_multinomial(n, list(rates.values()), dt)
        return {name: counts[place] for place, name in enumerate(rates)}
    ways = _rate_of_each_way(rates)
    valid = reduce(pt.and_, [rate >= 0 for rate in ways])
    chance_of_leaving = pt.switch(valid, -pt.expm1(-sum(ways) * dt), _IMPOSSIBLE_CHANCE)
    unassigned = pm.Binomial.dist(pt.as_tensor(n).astype("int64"), chance_of_leaving)
    # Each way takes its share of those who have not taken an earlier one, and the last takes the rest.
    drawn = []
    for place, rate in enumerate(ways[:-1]):
        remaining_rate = sum(ways[place:])
        share = pt.switch(remaining_rate > 0, pt.minimum(rate / remaining_rate, 1), 0.0)
        drawn.append(pm.Binomial.dist(unassigned, share))
        unassigned = unassigned - drawn[-1]
    return pt.stack([*drawn, unassigned])
