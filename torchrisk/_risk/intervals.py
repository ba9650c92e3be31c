"""Confidence intervals for a risk measured on independent scenarios."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from .._result import Estimate
from .._tensors import host
from .binomial import highest_chance, lowest_chance
from .heavy import is_heavy
from .measures import (
    BUILT_IN,
    CVaR,
    Entropic,
    Expectation,
    MeanCVaR,
    RiskMeasure,
    VaR,
    WorstCase,
    apply_risk,
    tail_mass,
)
from .tails import mean, normalised, quantile

# The level of the intervals that a search reports.
CONFIDENCE = 0.95
# Enough for the percentiles of a 95% interval, taken in batches of a few dozen megabytes.
_RESAMPLES = 1000
_RESAMPLED_AT_ONCE = 2**22
# With fewer scenarios than this in the tail, a search fits those and not the tail.
_FEW, _ENOUGH = 10, 50
# Under this skew, Hall's correction is nothing but rounding error.
_NEGLIGIBLE_SKEW = 1e-6
# Enough for a standard error to within a quarter.
_PARTS = 8
HEAVY = (
    "The tail is too heavy for an interval: it seems to have no finite variance, so the true risk "
    "may be far from the value. Use a VaR, or cap the cost."
)


def effective_size(n: int, weights: Tensor | None) -> float:
    """How many equally likely scenarios the weighted ones are worth (Kish)."""
    return n if weights is None else float(1 / normalised(weights).square().sum())


def thin_tail_note(risk: RiskMeasure, n: int, weights: Tensor | None) -> tuple[str, str]:
    """A sentence and a cure if the tail holds only a handful of scenarios."""
    if not isinstance(risk, VaR | CVaR | MeanCVaR) or risk.alpha == 0:
        return "", ""
    tail = (1 - risk.alpha) * effective_size(n, weights)
    if round(tail, 9) >= _FEW:
        return "", ""
    # Rounded first, or 1000.0000001 would become 1001.
    enough = math.ceil(round(n * _ENOUGH / tail, 6))
    return (
        f"The tail holds only {tail:.2g} scenarios, so the risk on fresh ones may be much higher.",
        f"About {enough} scenarios would put {_ENOUGH} in it.",
    )


def is_binary(costs: Tensor) -> bool:
    """Whether they are all 0 or 1."""
    return bool(((costs == 0) | (costs == 1)).all())


def doubted(found: Estimate, doubt: str) -> Estimate:
    """With no interval, if there is that reason to think its scenarios are not independent."""
    return Estimate(found.value, -math.inf, math.inf, doubt) if doubt else found


def is_resampled(risk: RiskMeasure) -> bool:
    """Whether its interval takes a bootstrap, which is slow on many scenarios."""
    return type(risk) not in BUILT_IN


def rough_error(risk: RiskMeasure, costs: Tensor) -> float:
    """The standard error of the risk of `(N,)` costs, from its spread over a few parts of them."""
    if len(costs) < _PARTS:
        return math.inf
    parts = costs[: len(costs) // _PARTS * _PARTS].view(_PARTS, -1)
    return float(apply_risk(risk, parts, None).std()) / math.sqrt(_PARTS)


def estimate(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, confidence: float, seed: int
) -> Estimate:
    """The risk of `(N,)` costs, with an interval that holds the true risk at that confidence."""
    with torch.no_grad():
        value = float(apply_risk(risk, costs, weights))
        if weights is not None:
            costs, weights = costs[weights > 0], weights[weights > 0]
        if math.isnan(value) or value == math.inf:
            return Estimate(math.inf, math.inf, math.inf)
        if type(risk) is WorstCase:
            # No sample bounds the worst case from above.
            return Estimate(value, value, math.inf)
        if type(risk) in BUILT_IN:
            costs, weights = costs.cpu().double(), None if weights is None else weights.cpu()
        note = ""
        if type(risk) is VaR:
            low, high = _order_statistics(risk.alpha, costs, weights, confidence)
        elif len(costs) < 2 or value == -math.inf:
            low, high = -math.inf, math.inf
        elif type(risk) in BUILT_IN and is_binary(costs):
            low, high = _of_an_event(risk, costs, weights, confidence)
        elif type(risk) in BUILT_IN:
            low, high = _by_influence(risk, costs, weights, value, confidence)
            under, over = heavy_sides(risk, costs, weights, value)
            low, high = -math.inf if under else low, math.inf if over else high
            note = HEAVY if under or over else ""
        else:
            low, high = bootstrap(risk, costs, weights, confidence, seed)
    return Estimate(value, min(low, value), max(high, value), note)


def _of_an_event(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, confidence: float
) -> tuple[float, float]:
    """The risk of costs that are 0 or 1 rises with the chance of a 1, whose bounds are binomial."""
    chance, error = float(mean(costs, weights)), (1 - confidence) / 2
    if weights is not None and costs.min() < costs.max():
        sides = _by_influence(Expectation(), costs, weights, chance, confidence)
    else:
        n = round(effective_size(len(costs), weights))
        sides = (
            lowest_chance(n, round(n * chance), error),
            highest_chance(n, round(n * chance), error),
        )
    laws = (costs.new_tensor([1 - side, side]).clamp(0, 1) for side in sides)
    low, high = (float(apply_risk(risk, costs.new_tensor([0, 1]), law)) for law in laws)
    return low, high


def heavy_sides(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, value: float
) -> tuple[bool, bool]:
    """Whether the terms that the risk averages have a heavy lower tail, and a heavy upper one."""
    # What CVaR leaves out cannot matter to it, and the entropic risk's terms are positive.
    mixed = isinstance(risk, MeanCVaR) and risk.weight < 1
    lower = mixed or (tail_mass(risk) == 1 and not isinstance(risk, Entropic))
    terms = (risk.theta * (costs - value)).expm1() if isinstance(risk, Entropic) else costs
    if weights is not None:
        terms = normalised(weights) * (terms - mean(terms, weights))
    values = host(terms[terms.isfinite()])
    return lower and is_heavy(-values), is_heavy(values)


def _order_statistics(
    alpha: float, costs: Tensor, weights: Tensor | None, confidence: float
) -> tuple[float, float]:
    """The count of costs under the true quantile is binomial, whatever their distribution."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    n = len(costs)
    variance = alpha * (1 - alpha) / n
    if weights is not None:
        under = (costs <= quantile(costs, weights, alpha)).double()
        variance = float((normalised(weights) * (under - alpha)).square().sum())
    spread = z * math.sqrt(variance)
    low, high = alpha - spread, alpha + spread + 0.5 / n
    return (
        float(quantile(costs, weights, low)) if low > 0 else -math.inf,
        float(quantile(costs, weights, high)) if high < 1 else math.inf,
    )


def _by_influence(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, value: float, confidence: float
) -> tuple[float, float]:
    """Treat the risk as a mean of per-scenario terms."""
    terms, tail = influences(risk, costs, weights, value)
    if tail < 2 and costs.min() < costs.max():
        return -math.inf, math.inf
    return of_a_mean(terms, weights, tail, value, confidence)


def influences(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, value: float
) -> tuple[Tensor, float]:
    """Terms `(N,)` whose mean errs as the risk's `value` does, and how many of them count."""
    terms, tail = costs, effective_size(len(costs), weights)
    if isinstance(risk, CVaR | MeanCVaR) and risk.alpha > 0:
        share = risk.weight if isinstance(risk, MeanCVaR) else 1.0
        excess = (costs - quantile(costs, weights, risk.alpha)).clamp(min=0) / (1 - risk.alpha)
        terms = (1 - share) * costs + share * excess
        tail *= 1 - risk.alpha if share else 1
    elif isinstance(risk, Entropic):
        terms = (risk.theta * (costs - value)).expm1() / risk.theta
        tilted = (1 + risk.theta * terms) * (1 if weights is None else weights)
        tail = effective_size(len(costs), tilted)
    return terms, tail


def of_a_mean(
    terms: Tensor, weights: Tensor | None, tail: float, value: float, confidence: float
) -> tuple[float, float]:
    """The interval around `value`, corrected for the terms' skew (Hall, 1992)."""
    p = torch.full_like(terms, 1 / len(terms)) if weights is None else normalised(weights)
    pulls = p * (terms - p @ terms)
    error = float(pulls.norm())
    if not 0 < error < math.inf or tail < 2:
        return (value, value) if error == 0 else (-math.inf, math.inf)
    skew = float((pulls / error).pow(3).sum())
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    z += (z**3 + z) / (4 * (tail - 1))  # Student's t, to first order.

    def offset(t: float) -> float:
        if abs(skew) < _NEGLIGIBLE_SKEW:
            return -error * t
        return -error * 3 / skew * (math.cbrt(1 + skew * (t - skew / 6)) - 1)

    return value + offset(z), value + offset(-z)


def bootstrap(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, confidence: float, seed: int
) -> tuple[float, float]:
    """Percentiles over resamples of the risk of `(N,)` costs, or of the difference of `(2, N)`."""
    generator, n = torch.Generator().manual_seed(seed), costs.shape[-1]
    values = []
    for rows in torch.arange(_RESAMPLES, device="cpu").split(max(1, _RESAMPLED_AT_ONCE // n)):
        index = torch.randint(n, (len(rows), n), generator=generator, device="cpu")
        if weights is None:
            values.append(apply_risk(risk, costs[..., index], None))
        else:
            each = [apply_risk(risk, costs[..., i], weights[i]) for i in index]
            values.append(torch.stack(each, -1))
    spread, outside = torch.cat(values, -1), (1 - confidence) / 2
    spread = spread if costs.ndim == 1 else spread[0] - spread[1]
    return float(quantile(spread, None, outside)), float(quantile(spread, None, 1 - outside))
