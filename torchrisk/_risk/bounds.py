"""Upper confidence bounds on a true risk. Those on a chance are exact."""

import bisect
import math

import numpy as np
from torch import Tensor

from .._result import Estimate
from .._tensors import wide
from .intervals import effective_size, estimate
from .measures import Expectation, RiskMeasure, VaR, tail_mass
from .tails import mean, quantile

# An interval from the normal law is believed with this many scenarios in the tail, and this many
# that do not tie with most of the others.
_LEAST_TAIL, _LEAST_UNTIED = 30, 10
_BISECTIONS = 40


def fewest(risk: RiskMeasure, error: float, chance: float | None = None) -> int:
    """The least number of scenarios that give a bound which is wrong with the chance `error`.

    Args:
        chance: For the mean of an event, the bound that is wanted.
    """
    chance = 1 - risk.alpha if type(risk) is VaR else chance
    if chance is not None and 0 < chance < 1:
        return math.ceil(math.log(error) / math.log1p(-chance))
    return math.ceil(round(_LEAST_TAIL / tail_mass(risk), 6))


def allowed(n: int, chance: float, error: float) -> int:
    """The most of `n` scenarios that may be bad, to show that bad ones have at most that chance.

    It is -1 if not even none would show it.
    """
    most = min(math.ceil(n * chance), n - 1)
    return bisect.bisect(_binomial_cdf(n, chance, most), error) - 1


def bounded(
    risk: RiskMeasure,
    costs: Tensor,
    weights: Tensor | None,
    error: float,
    seed: int,
    *,
    event: bool = False,
) -> Estimate:
    """The risk of `(N,)` costs, with a `high` that the true risk exceeds with that chance.

    With weights, the binomial bounds take the effective number of scenarios, and are approximate.

    Args:
        event: Whether the costs are known to be 0 or 1. A sample of zeros does not show that.
    """
    found = estimate(risk, costs, weights, 1 - 2 * error, seed)
    n, high = math.floor(effective_size(len(costs), weights) + 1e-6), found.high
    if event and type(risk) is Expectation and bool(((costs == 0) | (costs == 1)).all()):
        bad = math.ceil(n * float(mean(wide(costs), weights)) - 1e-6)
        high = _clopper_pearson(n, bad, error)
    elif n < fewest(risk, error):
        high = math.inf
    elif type(risk) is VaR:
        high = float(quantile(costs, weights, 1 - allowed(n, 1 - risk.alpha, error) / n))
    elif int((costs != costs.median()).sum()) < _LEAST_UNTIED:
        high = math.inf  # The rare scenarios decide it, and these say nothing of their size.
    return Estimate(found.value, found.low, high)


def _clopper_pearson(n: int, bad: int, error: float) -> float:
    """The chance at which as few as `bad` of `n` would be seen with probability `error`."""
    low, high = bad / n, 1.0
    for _ in range(_BISECTIONS if bad < n else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if _binomial_cdf(n, middle, bad)[-1] > error else (low, middle)
    return high


def _binomial_cdf(n: int, chance: float, most: int) -> np.ndarray:
    """The probabilities of at most 0, 1, ... `most` successes."""
    k = np.arange(most)
    ratios = np.log((n - k) / (k + 1)) + math.log(chance) - math.log1p(-chance)
    return np.exp(n * math.log1p(-chance) + np.concatenate([[0], ratios.cumsum()])).cumsum()
