"""The confidence interval of a risk, or of a difference of two. Every call gets its own here."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from .._result import Estimate
from . import events, ranged
from .approximate import Sides, bootstrap, effective_size, of_a_mean, order_statistics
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
)
from .observed import Observed
from .ranged import Range
from .runaways import Inflated, unseen_excess

# Makes inflated draws of the same outputs, if it can. It is called only if they are needed.
Inflate = Callable[[], Inflated | None]
# The level of the intervals that a search reports.
CONFIDENCE = 0.95
# With fewer scenarios than this in the tail, a search fits those and not the tail.
_FEW, _ENOUGH = 10, 50
# Enough for a standard error to within a quarter.
_PARTS = 8
# Runaways that move a risk by less than this many standard errors cost its interval little.
_NEGLIGIBLE = 0.5
_OPEN = -math.inf, math.inf
HEAVY = (
    "The tail is too heavy for an interval: it seems to have no finite variance, so the true risk "
    "may be far from the value. Use a VaR, or cap the cost."
)
_NOT_FINITE = "Some scenarios cost NaN or infinity, so a risk is not finite. Use a VaR."
TIED = (
    "Nearly all of them tie, or take two or three values, so the scenarios say nothing of how "
    "large a rarer outcome is. Give between=(low, high), the range that the output never leaves."
)
RUNAWAYS = (
    "Inflated draws found runaways: scenarios that are too rare for the plain draws, and cost far "
    "more than any of them. The interval allows for those. Use more scenarios, or cap the cost."
)
IN_TIME_ORDER = (
    "Neighbouring rows give like results, as in a time series, so the interval counts several as "
    "one. If the rows are independent and were merely sorted, shuffle them."
)
# These say why an interval that holds is wide, and so call for no warning.
ALLOWED_FOR = TIED, RUNAWAYS, IN_TIME_ORDER


def estimate(
    risk: RiskMeasure,
    costs: Tensor,
    weights: Tensor | None,
    confidence: float,
    seed: int,
    *,
    between: Range | None = None,
    event: bool = True,
    inflate: Inflate | None = None,
    outputs: Tensor | None = None,
) -> Estimate:
    """The risk of `(N,)` costs, or of the first row of `(2, N)` less that of the second.

    Its interval holds the truth at that confidence. It allows for rows in time order, ties, heavy
    tails and, if the sampler can be inflated, runaways.

    Args:
        between: A range that the costs never leave, and have been checked against.
        event: Whether costs that are all 0 can be nothing but 0 or 1.
        outputs: Those `(N,)` that an event was cut from. Their order tells more than its own.
    """
    with torch.no_grad():
        seen = Observed(risk, torch.atleast_2d(costs), weights)
        value = seen.value
        if seen.paired and not math.isfinite(value):
            return Estimate(value, *(_OPEN if math.isnan(value) else (value, value)), _NOT_FINITE)
        if math.isnan(value) or value == math.inf:
            return Estimate(math.inf, math.inf, math.inf)
        effect = seen.design_effect(confidence, outputs) if risk.tail_mass() else 1.0
        ranged_sides = _in_a_range(seen, between, confidence, effect)
        if None in ranged_sides:
            found = _from_the_spread(seen, confidence, effect, seed, event, inflate)
        else:
            found = Estimate(value, *_OPEN)
    own = zip(ranged_sides, (found.low, found.high), strict=True)
    low, high = (usual if side is None else side for side, usual in own)
    if between is not None and type(risk) in BUILT_IN:
        width = between[1] - between[0]
        least, most = (-width, width) if seen.paired else between
        low, high = max(low, least), min(high, most)
    note = found.note or IN_TIME_ORDER * (effect > 1)
    return Estimate(found.value, min(low, found.value), max(high, found.value), note)


def doubted(found: Estimate, doubt: str) -> Estimate:
    """With no interval, if there is that reason to think its scenarios are not independent."""
    return Estimate(found.value, -math.inf, math.inf, doubt) if doubt else found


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


def is_resampled(risk: RiskMeasure) -> bool:
    """Whether its interval takes a bootstrap, which is slow on many scenarios."""
    return type(risk) not in BUILT_IN


def rough_error(risk: RiskMeasure, costs: Tensor) -> float:
    """The standard error of the risk of `(N,)` costs, from its spread over a few parts of them."""
    if len(costs) < _PARTS:
        return math.inf
    parts = costs[: len(costs) // _PARTS * _PARTS].view(_PARTS, -1)
    return float(apply_risk(risk, parts, None).std()) / math.sqrt(_PARTS)


def _in_a_range(
    seen: Observed, between: Range | None, confidence: float, effect: float
) -> tuple[float | None, float | None]:
    """The sides that a range bounds for any law, and None for the others."""
    risk, chances = seen.risk, seen.chances
    if between is None or not ranged.has_bounds(risk):
        return None, None
    (floor, top), rows = between, seen.rows.clip(*between)
    if seen.paired and top - floor == math.inf:
        return None, None
    if seen.paired and risk.tail_mass() == 1 and not isinstance(risk, Entropic):
        (floor, top), rows = (floor - top, top - floor), rows[:1] - rows[1:]
    evidence = effect * math.log(2 * len(rows) / (1 - confidence))
    lows = [ranged.lowest(risk, row, chances, floor, evidence) for row in rows if floor > -math.inf]
    highs = [ranged.highest(risk, row, chances, top, evidence) for row in rows if top < math.inf]
    return lows[0] - sum(highs[1:]) if lows else None, highs[0] - sum(lows[1:]) if highs else None


def _from_the_spread(
    seen: Observed,
    confidence: float,
    effect: float,
    seed: int,
    event: bool,
    inflate: Inflate | None,
) -> Estimate:
    """With a side left open where the sample cannot show that spread."""
    risk, value = seen.risk, seen.value
    if type(risk) is WorstCase:
        # No sample bounds the worst case from above.
        return Estimate(value, -math.inf if seen.paired else value, math.inf)
    if type(risk) is VaR:
        return Estimate(value, *_of_a_quantile(seen, confidence, effect, seed))
    if seen.rows.shape[1] < 2 or value == -math.inf:
        return Estimate(value, *_OPEN)
    binary = type(risk) in BUILT_IN and events.is_binary(seen.costs)
    under = over = False
    if binary and (event or np.ptp(seen.rows) > 0):
        low, high = _of_events(seen, confidence, effect)
        inflated, note = inflate() if inflate and not event else None, ""
    else:
        low, high = _sides(seen, confidence, effect, seed)
        inflated = inflate() if inflate else None
        if type(risk) in BUILT_IN and any(heavy := seen.heavy_sides()):
            (under, over), note = heavy, HEAVY
        else:
            (under, over), note = _tied_sides(seen, looked=inflated is not None), TIED
        if any(seen.tails_tie()) and not seen.paired:
            low = min(low, _under_a_tied_tail(seen, confidence, effect))
        note *= under or over
    if inflated is not None and note != HEAVY:
        (less, least), (more, most) = (
            _runaways(seen, inflated, sign, confidence) for sign in (-1, 1)
        )
        if least or most:
            # They have shown what the ties hid.
            low, high = (-math.inf if under and not least and seen.paired else low), high
            high = math.inf if over and not most else high
            return Estimate(value + more - less, low - least, high + most, RUNAWAYS)
    return Estimate(value, -math.inf if under else low, math.inf if over else high, note)


def _sides(seen: Observed, confidence: float, effect: float, seed: int) -> Sides:
    """By each scenario's influence where that is known, and otherwise by the bootstrap."""
    if seen.tail < 2:
        return _OPEN
    if type(seen.risk) in BUILT_IN and type(seen.risk) is not VaR:
        return of_a_mean(seen.pulls, seen.tail, seen.value, confidence, effect)
    low, high = bootstrap(seen.risk, seen.costs, seen.weights, confidence, seed)
    wider = math.sqrt(effect)
    return seen.value + wider * (low - seen.value), seen.value + wider * (high - seen.value)


def _of_a_quantile(seen: Observed, confidence: float, effect: float, seed: int) -> Sides:
    alpha, rows = 1 - seen.risk.tail_mass(), seen.costs.double()
    if not seen.paired:
        return order_statistics(alpha, rows[0], seen.weights, confidence, effect)
    if seen.size * (1 - alpha) < 2:
        return _OPEN
    if not seen.all_tie() and (sides := _sides(seen, confidence, effect, seed))[0] < sides[1]:
        return sides
    # Resamples of ties all agree. Each module's own bounds hold whatever the law.
    each = (1 + confidence) / 2
    ours, theirs = (order_statistics(alpha, row, seen.weights, each, effect) for row in rows)
    return ours[0] - theirs[1], ours[1] - theirs[0]


def _of_events(seen: Observed, confidence: float, effect: float) -> Sides:
    risk, size, chances = seen.risk, seen.size / effect, seen.rows @ seen.chances
    if seen.paired and type(risk) is Expectation:
        first, second = (seen.chances @ (a > b) for a, b in (seen.rows, seen.rows[::-1]))
        if seen.weights is None or not (first and second):
            return events.difference_sides(first, second, size, confidence)
        return of_a_mean(seen.pulls, seen.size, seen.value, confidence, effect)
    each, sides = (1 + confidence) / 2 if seen.paired else confidence, []
    for row, chance in zip(seen.rows, map(float, chances), strict=True):
        if seen.weights is not None and np.ptp(row):
            ends = of_a_mean(seen.chances * (row - chance), seen.size, chance, each, effect)
        else:
            ends = events.chance_sides(chance, size, each)
        sides.append([events.risk_at(risk, end) for end in ends])
    others = sides[1] if seen.paired else (0, 0)
    return sides[0][0] - others[1], sides[0][1] - others[0]


def _tied_sides(seen: Observed, *, looked: bool) -> tuple[bool, bool]:
    """Whether ties leave the low side unknown, and the high one.

    Args:
        looked: Whether inflated draws are there to find a rarer level than the few that were seen.
    """
    tails = seen.tails_tie()
    if seen.all_tie() or (not looked and seen.has_few_levels()):
        # An unseen gain can hardly lower one module's CVaR or entropic risk.
        upward = ranged.tail_of(seen.risk)[1] == 1 or isinstance(seen.risk, Entropic)
        return seen.paired or not upward, True
    return seen.paired and tails[1], tails[0]


def _under_a_tied_tail(seen: Observed, confidence: float, effect: float) -> float:
    """The risk if the tied costs are as much rarer than they seem as chance allows."""
    (alpha, share), z = ranged.tail_of(seen.risk), NormalDist().inv_cdf((1 + confidence) / 2)
    alpha = max(alpha - z * math.sqrt(alpha * (1 - alpha) * effect / seen.size), 0)
    return float(apply_risk(MeanCVaR(alpha, share), seen.costs[0], seen.weights))


def _runaways(seen: Observed, inflated: Inflated, sign: int, confidence: float) -> Sides:
    """How far they move the risk, up or down by the sign, and a bound on that."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    least = _NEGLIGIBLE * math.sqrt(seen.pulls @ seen.pulls)
    # Rounding must not pass for a runaway where the costs tie.
    least = max(least, seen.rounding)
    mean, most = unseen_excess(
        sign * seen.terms,
        seen.reach(sign),
        inflated,
        lambda costs: sign * seen.terms_of(costs),
        least,
        z,
    )
    if type(seen.risk) not in BUILT_IN:
        return 0.0, math.inf if most else 0.0
    if isinstance(seen.risk, Entropic) and (sign > 0 or seen.paired):
        theta = seen.risk.theta
        return math.log1p(theta * mean) / theta, math.log1p(theta * most) / theta
    return mean, most
