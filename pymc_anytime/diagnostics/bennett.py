"""The evidence from paths in both directions, by Bennett's acceptance ratio (1976).

Forward log weights are too low on average, and reverse ones too high (Grosse, Ghahramani and Adams, 2015). So their
gap bounds the error, whatever the paths have missed between the reference and the draws.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp, softmax

# With fewer pairs of paths, their spread is unknown.
_FEWEST_PAIRS = 4
# Beyond this gap in nats, under a third of the paths in one direction are like any in the other.
WIDEST_GAP = 4.0
_MOST_ERROR = 4.0  # nats; the gap is then twelve, and no path in one direction is like any in the other


def bennett(weights: np.ndarray) -> tuple[float, float, float]:
    """Return the log evidence, its standard error, and the gap between the directions.

    Each row has a forward and a reverse log weight, and the length of those paths, by which they count. The evidence is
    NaN if the two directions have nothing in common: any value between them would then solve the equation as well.
    """
    forward, reverse, lengths = weights[np.isfinite(weights[:, 1])].T
    if not np.isfinite(forward).any():
        return math.nan, math.inf, math.inf

    def sides(estimate: float) -> np.ndarray:
        return np.asarray(np.log(lengths) + log_expit([forward - estimate, estimate - reverse]))

    ends, margin = np.append(forward[np.isfinite(forward)], reverse), 1 + math.log(lengths.sum() / lengths.min())
    low = min(forward.max(), reverse.min()) - margin
    estimate = brentq(lambda x: np.subtract(*logsumexp(sides(x), axis=1)), low, ends.max() + margin, disp=False)
    shares, even = softmax(sides(estimate), axis=1), lengths / lengths.sum()
    # The delta method. The slope of the balance is one where all paths are alike.
    variance = ((shares - even) ** 2).sum() * len(lengths) / max(len(lengths) - 1, 1)
    longest = (lengths >= lengths.max()) & np.isfinite(forward)
    gap = float(np.median((reverse - forward)[longest])) if longest.any() else math.inf
    error = max(math.sqrt(variance), (abs(gap) - WIDEST_GAP) / 2) if len(lengths) >= _FEWEST_PAIRS else math.inf
    return float(estimate) if error < _MOST_ERROR else math.nan, error, gap
