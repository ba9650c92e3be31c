"""Bounds on the risk of costs that never leave a known range. They hold for any law and any size.

With weights, they take the largest weight seen for the largest that there is.
"""

import math
from typing import Any

import numpy as np
import torch

from .._errors import InputError, check_number
from .._tensors import Array
from .measures import CVaR, Entropic, Expectation, MeanCVaR, RiskMeasure, apply_risk
from .tails import quantile

Range = tuple[float, float]
# A bet stakes at most this share of the wealth.
_MOST_STAKE = 0.9
# The rows before these shares of the sample estimate the VaR for those after.
_STAGES = (1 / 32, 1 / 8, 1 / 2)
# A bound is sought between this share of its greatest distance from the mean, and all of that.
_NEAREST = 1e-15
_BISECTIONS = 16
# Successive ranks at which a tail's chances are bounded grow by this factor.
_RANK_GROWTH = 1.1
# A cost may pass an end of its range by this share of that end, from rounding in float32.
_ROUNDING = 5e-7
# The square of its exponential is still finite.
_LARGEST_EXPONENT = 300


def check_range(between: Any) -> Range | None:
    """The `between` argument as two floats, of which one may be infinite."""
    if between is None:
        return None
    try:
        sides = zip(between, (-math.inf, math.inf), strict=True)
        low, high = (end if side is None else check_number("between", side) for side, end in sides)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and (math.isfinite(low) or math.isfinite(high))):
        raise InputError(
            f"between must be a pair (low, high) with low < high, got {between!r}. Give the range "
            "that the output never leaves, with None for at most one open side."
        )
    return low, high


def check_inside(costs: torch.Tensor, between: Range | None, output: str, kept: str = "") -> None:
    """Refuse costs of that output which leave their range. `kept` says what work is not lost."""
    if between is None:
        return
    (low, high), least, most = between, float(costs.min()), float(costs.max())
    under, over = least < low - _ROUNDING * abs(low), most > high + _ROUNDING * abs(high)
    if under or over:
        seen = "NaN or infinite" if over and most == math.inf else f"{most if over else least:.7g}"
        raise InputError(
            f"between=({low:g}, {high:g}) is not the range of {output!r}, which is {seen} in one "
            f"scenario. Give a range that it never leaves, or clamp it. {kept}".strip()
        )


def has_bounds(risk: RiskMeasure) -> bool:
    """Whether `highest` and `lowest` take that measure."""
    return type(risk) in (Expectation, CVaR, MeanCVaR, Entropic)


def least_gap(risk: RiskMeasure, between: Range, error: float) -> float:
    """About how far `highest` is over the risk of n costs without any spread, times n."""
    alpha, share = tail_of(risk)
    reach = (between[1] - between[0]) * (1 - share + share / (1 - alpha))
    return -math.log(error) * reach / _MOST_STAKE / (1 - _STAGES[0] * (share > 0))


def tail_of(risk: RiskMeasure) -> tuple[float, float]:
    """The level of the CVaR that is a part of it, and that part's share. Zeros if none is."""
    if isinstance(risk, CVaR | MeanCVaR) and risk.alpha > 0:
        return risk.alpha, risk.weight if isinstance(risk, MeanCVaR) else 1.0
    return 0.0, 0.0


def highest(risk: RiskMeasure, costs: Array, weights: Array, top: float, evidence: float) -> float:
    """A bound over the risk of `(N,)` costs that are at most `top`, under `(N,)` weights.

    Args:
        evidence: Minus the logarithm of the chance that it is wrong.
    """
    if isinstance(risk, Entropic):
        terms = np.exp(risk.theta * (costs - top))
        return top + math.log(highest(Expectation(), terms, weights, 1.0, evidence)) / risk.theta
    # A bet may use only the rows before it, so these must not be sorted.
    n, (alpha, share) = len(costs), tail_of(risk)
    order = np.random.default_rng(0).permutation(n)
    costs, weights = costs[order], weights[order] / weights.max()
    if not share:
        return _by_betting(costs, np.full(n, top), weights, top, evidence)
    # Whatever the level, a CVaR is at most the mean of these terms (Rockafellar and Uryasev).
    starts, levels = [math.ceil(stage * n) for stage in _STAGES], np.empty(n)
    for start in starts:
        before = (torch.from_numpy(each[:start]) for each in (costs, weights))
        levels[start:] = float(quantile(next(before), next(before), alpha))
    costs, weights, levels = (each[starts[0] :] for each in (costs, weights, levels))
    terms, tops = (
        (1 - share) * each + share * (levels + np.maximum(each - levels, 0) / (1 - alpha))
        for each in (costs, top)
    )
    return _by_betting(terms, tops, weights, top, evidence)


def lowest(risk: RiskMeasure, costs: Array, weights: Array, floor: float, evidence: float) -> float:
    """A bound under the risk of costs that are at least `floor`. See `highest`."""
    alpha, share = tail_of(risk)
    if isinstance(risk, Entropic):
        # Capping the costs only lowers the risk, and keeps the terms finite.
        peak = min(float(costs.max()), floor + _LARGEST_EXPONENT / risk.theta)
        terms = np.exp(risk.theta * (np.minimum(costs, peak) - floor))
        mean = lowest(Expectation(), terms, weights, 1.0, evidence)
        return floor + math.log(mean) / risk.theta
    evidence += math.log(2) * (0 < share < 1)
    mean = -highest(Expectation(), -costs, weights, -floor, evidence) if share < 1 else 0.0
    tail = _under_a_tail(alpha, costs, weights, floor, evidence) if share else 0.0
    return (1 - share) * mean + share * tail


def _by_betting(terms: Array, tops: Array, weights: Array, most: float, evidence: float) -> float:
    """The least mean, up to `most`, against which betting on `(N,)` terms gains that evidence.

    These are the predictable plug-in bets of Waudby-Smith and Ramdas (2024). If the mean were
    that high, the wealth would be a supermartingale.

    Args:
        tops: What each term `(N,)` could have been at most. None is under `most`.
    """
    n, counts = len(terms), np.arange(1, len(terms) + 1)
    if n < 2:
        return most
    means = ((weights * terms).cumsum() / weights.cumsum())[:-1]
    if (widest := most - means[-1]) <= 0:
        return most
    terms, tops, weights = terms[1:], tops[1:], weights[1:]
    squares = np.square(weights * (terms - means))
    # The variance so far, with one made-up term that is half way to the top.
    variances = (squares.cumsum() - squares + np.square(tops - means) / 4) / counts[:-1]
    with np.errstate(divide="ignore"):
        bets = np.sqrt(2 * evidence / (n * variances))
    near, far = _NEAREST * widest, widest
    for _ in range(_BISECTIONS):
        gap = math.sqrt(near * far)
        mean = means[-1] + gap
        stakes = np.minimum(bets, _MOST_STAKE / np.maximum(tops - mean, _NEAREST * widest))
        refuted = np.log1p(weights * stakes * (mean - terms)).sum() >= evidence
        near, far = (near, gap) if refuted else (gap, far)
    return float(means[-1] + far)


def _under_a_tail(
    alpha: float, costs: Array, weights: Array, floor: float, evidence: float
) -> float:
    """The CVaR of the lowest law that Chernoff's bounds on some order statistics allow."""
    order = np.argsort(-costs)
    counts = weights[order].cumsum() / weights.max()
    n, steps = counts[-1], math.ceil(math.log(counts[-1]) / math.log(_RANK_GROWTH)) + 1
    ranks = np.unique(np.minimum(np.floor(_RANK_GROWTH ** np.arange(steps)), math.floor(n)))
    seen, low, high = ranks / n, np.zeros_like(ranks), ranks / n
    for _ in range(2 * _BISECTIONS):
        chance = (low + high) / 2
        rest = (1 - seen) * np.log(np.maximum(1 - seen, 1e-300) / (1 - chance))
        refuted = n * (seen * np.log(seen / chance) + rest) > evidence + math.log(len(ranks))
        low, high = np.where(refuted, chance, low), np.where(refuted, high, chance)
    values = np.append(costs[order][np.searchsorted(counts, ranks)], floor)
    law = np.diff(low, prepend=0, append=1)
    return float(apply_risk(CVaR(alpha), torch.from_numpy(values), torch.from_numpy(law)))
