"""Upper confidence bounds on a true risk. Those on a chance are exact."""

import math
from dataclasses import replace

from torch import Tensor

from .._result import Estimate
from .._tensors import wide
from .binomial import allowed, highest_chance
from .intervals import estimate, is_binary
from .measures import Expectation, RiskMeasure, VaR, tail_mass
from .tails import mean, quantile

# An interval from the normal law is believed with this many scenarios in the tail, and this many
# that do not tie with most of the others.
_LEAST_TAIL, _LEAST_UNTIED = 30, 10


def fewest(risk: RiskMeasure, error: float, chance: float | None = None) -> int:
    """The least number of scenarios that give a bound which is wrong with the chance `error`.

    Args:
        chance: For the mean of an event, the bound that is wanted.
    """
    chance = 1 - risk.alpha if type(risk) is VaR else chance
    if chance is not None and 0 < chance < 1:
        return math.ceil(math.log(error) / math.log1p(-chance))
    return math.ceil(round(_LEAST_TAIL / tail_mass(risk), 6))


def worth(n: int, weights: Tensor | None) -> float:
    """How many equally likely scenarios the weighted ones are sure to be worth.

    That is how many would be left if each were kept with a chance of its weight over the largest.
    Kish's effective size is more, and too many where the large weights are on the tail.
    """
    return n if weights is None else float(wide(weights).sum() / weights.max())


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

    With weights, it counts the scenarios by their `worth`, and takes the largest weight seen for
    the largest that there is.

    Args:
        event: Whether the costs are known to be 0 or 1. A sample of zeros does not show that.
    """
    found = estimate(risk, costs, weights, 1 - 2 * error, seed)
    n, high = math.floor(worth(len(costs), weights) + 1e-6), found.high
    if event and type(risk) is Expectation and is_binary(costs):
        bad = math.ceil(n * float(mean(wide(costs), weights)) - 1e-6)
        high = highest_chance(n, bad, error)
    elif n < fewest(risk, error):
        high = math.inf
    elif type(risk) is VaR:
        high = float(quantile(costs, weights, 1 - allowed(n, 1 - risk.alpha, error) / n))
    elif int((costs != costs.median()).sum()) < _LEAST_UNTIED:
        high = math.inf  # The rare scenarios decide it, and these say nothing of their size.
    return replace(found, high=high)
