"""Upper confidence bounds on a true risk, for certificates. Those on a chance are exact."""

import math
from dataclasses import replace

from torch import Tensor

from .._result import Estimate
from .._tensors import wide
from . import ranged
from .binomial import allowed, highest_chance
from .events import is_binary
from .intervals import CONFIDENCE, IN_TIME_ORDER, Inflate, estimate
from .measures import Expectation, RiskMeasure, VaR
from .ranged import Range
from .tails import mean, quantile

# An interval from the normal law is believed with this many scenarios in the tail. It takes as
# many to believe that an output is never anything but 0 or 1.
_LEAST_TAIL = 30


def fewest(
    risk: RiskMeasure,
    error: float,
    at_most: float = math.inf,
    *,
    event: bool = False,
    between: Range | None = None,
) -> int:
    """The least number of scenarios that give a bound which is wrong with the chance `error`.

    Args:
        at_most: The bound that is wanted.
        event, between: As for `bounded`.
    """
    usual = math.ceil(round(_LEAST_TAIL / risk.tail_mass(), 6))
    if type(risk) is VaR:
        return math.ceil(math.log(error) / math.log(risk.alpha))
    if event and type(risk) is Expectation and 0 < at_most < 1:
        return max(math.ceil(math.log(error) / math.log1p(-at_most)), usual)
    if between is None or not is_capped(risk, between):
        return usual
    room = at_most - between[0]
    gap = ranged.least_gap(risk, between, error)
    return max(math.ceil(gap / room), 2) if 0 < room < math.inf else 2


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
    between: Range | None = None,
    inflate: Inflate | None = None,
) -> Estimate:
    """The risk of `(N,)` costs, with a `high` that the true risk exceeds with that chance.

    With weights, it counts the scenarios by their `worth`, and takes the largest weight seen for
    the largest that there is.

    Args:
        event: Whether the costs are known to be 0 or 1. A sample of zeros does not show that.
        between, inflate: As for `estimate`.
    """
    event = event and type(risk) is Expectation and is_binary(costs)
    between = None if event and between and between[1] <= 1 else between
    found = estimate(
        risk, costs, weights, 1 - 2 * error, seed, between=between, event=event, inflate=inflate
    )
    if between and is_capped(risk, between):
        return found
    n, high = math.floor(worth(len(costs), weights) + 1e-6), found.high
    if n < fewest(risk, error):
        high = math.inf
    elif event:
        bad = math.ceil(n * float(mean(wide(costs), weights)) - 1e-6)
        high = highest_chance(n, bad, error)
    elif type(risk) is VaR:
        high = float(quantile(costs, weights, 1 - allowed(n, 1 - risk.alpha, error) / n))
    # Those counts are exact only for independent rows.
    high = max(high, found.high) if found.note == IN_TIME_ORDER else high
    return replace(found, high=min(high, between[1]) if between and type(risk) is VaR else high)


def chance_of(
    failed: Tensor,
    weights: Tensor | None,
    error: float | None = None,
    outputs: Tensor | None = None,
) -> Estimate:
    """That of an event `(N,)`, which may be cut from `outputs`. `error` is that of each bound."""
    level = CONFIDENCE if error is None else 1 - 2 * error
    return estimate(Expectation(), failed.double(), weights, level, 0, outputs=outputs)


def is_exact(risk: RiskMeasure, between: Range | None) -> bool:
    """Whether its upper bound holds for any law, whatever the output."""
    return type(risk) is VaR or bool(between and is_capped(risk, between))


def is_capped(risk: RiskMeasure, between: Range) -> bool:
    """Whether that range gives it an upper bound for any law."""
    return between[1] < math.inf and ranged.has_bounds(risk)
