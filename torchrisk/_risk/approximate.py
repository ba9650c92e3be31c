"""Large-sample intervals: by influence, by order statistics, and by the bootstrap.

An `effect` is how many rows are worth one independent row.
"""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from .._tensors import Array
from .measures import Entropic, RiskMeasure, apply_risk
from .ranged import tail_of
from .tails import normalised, quantile

Sides = tuple[float, float]
# Enough for the percentiles of a 95% interval, taken in batches of a few dozen megabytes.
_RESAMPLES = 1000
_RESAMPLED_AT_ONCE = 2**22
# Under this skew, Hall's correction is nothing but rounding error.
_NEGLIGIBLE_SKEW = 1e-6


def effective_size(n: int, weights: Tensor | None) -> float:
    """How many equally likely scenarios the weighted ones are worth (Kish)."""
    return n if weights is None else float(1 / normalised(weights).square().sum())


def influence(risk: RiskMeasure, value: float, level: float) -> Callable[[Array], Array]:
    """From costs `(n,)` to terms `(n,)` whose mean errs as the risk does.

    Args:
        value, level: The sample's risk, and the VaR at which any CVaR's tail starts.
    """
    alpha, share = tail_of(risk)

    def terms(costs: Array) -> Array:
        if isinstance(risk, Entropic):
            with np.errstate(over="ignore"):
                return np.expm1(risk.theta * (costs - value)) / risk.theta
        if not share:
            return costs
        tail = np.maximum(costs - level, 0) * (share / (1 - alpha))
        return tail if share == 1 else (1 - share) * costs + tail

    return terms


def of_a_mean(pulls: Array, tail: float, value: float, confidence: float, effect: float) -> Sides:
    """The interval around `value`, corrected for skew (Hall, 1992).

    Args:
        pulls: Each term's `(N,)` distance from their mean, times its probability.
        tail: How many of them count.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        error = math.sqrt(pulls @ pulls)
    if not 0 < error < math.inf or tail < 2:
        return (value, value) if error == 0 else (-math.inf, math.inf)
    scores = pulls / error
    skew, error = float((scores * scores) @ scores), error * math.sqrt(effect)
    # One scenario that decides the mean alone gives it a skew of 1, and so does one burst.
    skew = min(max(skew * math.sqrt(effect), -1), 1)
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    z += (z**3 + z) / (4 * (tail - 1))  # Student's t, to first order.

    def offset(t: float) -> float:
        if abs(skew) < _NEGLIGIBLE_SKEW:
            return -error * t
        return -error * 3 / skew * (math.cbrt(1 + skew * (t - skew / 6)) - 1)

    return value + offset(z), value + offset(-z)


def order_statistics(
    alpha: float, costs: Tensor, weights: Tensor | None, confidence: float, effect: float
) -> Sides:
    """The count of `(N,)` costs under the true quantile is binomial, whatever their law."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    n = len(costs)
    variance = alpha * (1 - alpha) / n
    if weights is not None:
        under = (costs <= quantile(costs, weights, alpha)).double()
        variance = float((normalised(weights) * (under - alpha)).square().sum())
    spread = z * math.sqrt(effect * variance)
    low, high = alpha - spread, alpha + spread + 0.5 / n
    return (
        float(quantile(costs, weights, low)) if low > 0 else -math.inf,
        float(quantile(costs, weights, high)) if high < 1 else math.inf,
    )


def bootstrap(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, confidence: float, seed: int
) -> Sides:
    """Percentiles over resamples of the risk of `(1, N)` costs, or the difference of `(2, N)`."""
    generator, n = torch.Generator().manual_seed(seed), costs.shape[-1]
    values = []
    for rows in torch.arange(_RESAMPLES, device="cpu").split(max(1, _RESAMPLED_AT_ONCE // n)):
        index = torch.randint(n, (len(rows), n), generator=generator, device="cpu")
        if weights is None:
            values.append(torch.stack([apply_risk(risk, row[index], None) for row in costs]))
        else:
            each = [apply_risk(risk, costs[:, i], weights[i]) for i in index]
            values.append(torch.stack(each, -1))
    spread, outside = torch.cat(values, -1), (1 - confidence) / 2
    spread = spread[0] if len(costs) == 1 else spread[0] - spread[1]
    return float(quantile(spread, None, outside)), float(quantile(spread, None, 1 - outside))
