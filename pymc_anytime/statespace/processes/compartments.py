"""``euler_multinomial``: the flows out of a compartment within one step (Bretó, He, Ionides and King, 2009)."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable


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
    if not isinstance(rates, list | tuple):
        rates = pt.atleast_1d(rates if isinstance(rates, Variable) else pt.as_tensor(rates))
        if (length := rates.type.shape[0]) is None:
            raise ValueError("The number of rates is not known. Give them as a list, with one entry for each way.")
        rates = [rates[place] for place in range(length)]
    if not rates:
        raise ValueError("euler_multinomial needs the rate of at least one way.")
    ways = [pt.as_tensor(rate).astype("float64") for rate in rates]
    valid = reduce(pt.and_, [rate >= 0 for rate in ways])
    left = pm.Binomial.dist(pt.as_tensor(n).astype("int64"), pt.switch(valid, -pt.expm1(-sum(ways) * dt), -1.0))
    drawn = []
    for place, rate in enumerate(ways[:-1]):
        rest = sum(ways[place:])
        drawn.append(pm.Binomial.dist(left, pt.switch(rest > 0, pt.minimum(rate / rest, 1), 0.0)))
        left = left - drawn[-1]
    return pt.stack([*drawn, left])
