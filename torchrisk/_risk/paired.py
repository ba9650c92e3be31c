"""A confidence interval for the difference of two risks that were taken on the same scenarios."""

import math

import torch
from torch import Tensor

from .._result import Estimate
from .binomial import highest_chance, lowest_chance
from .intervals import (
    HEAVY,
    bootstrap,
    effective_size,
    heavy_sides,
    influences,
    is_binary,
    of_a_mean,
)
from .measures import BUILT_IN, Expectation, RiskMeasure, VaR, WorstCase, apply_risk, tail_mass


def difference(
    risk: RiskMeasure, costs: Tensor, weights: Tensor | None, confidence: float, seed: int
) -> Estimate:
    """The risk of the first row of `(2, N)` costs, less that of the second."""
    first, second = (float(apply_risk(risk, row, weights)) for row in costs)
    if weights is not None:
        costs, weights = costs[:, weights > 0], weights[weights > 0]
    value, note, n = first - second, "", effective_size(costs.shape[1], weights)
    if not math.isfinite(value):
        note = "Some scenarios cost NaN or infinity, so a risk is not finite. Use a VaR."
        sides = (-math.inf, math.inf) if math.isnan(value) else (value, value)
        return Estimate(value, *sides, note)
    if type(risk) is WorstCase or n * tail_mass(risk) < 2:
        low, high = -math.inf, math.inf
    elif type(risk) is Expectation and weights is None and is_binary(costs):
        low, high = _of_events(costs, confidence)
    elif type(risk) is VaR or type(risk) not in BUILT_IN:
        low, high = bootstrap(risk, costs, weights, confidence, seed)
    else:
        pairs = list(zip(costs.double(), (first, second), strict=True))
        (ours, tail), (theirs, _) = (influences(risk, row, weights, own) for row, own in pairs)
        low, high = of_a_mean(ours - theirs, weights, tail, value, confidence)
        # Their difference has a long tail where they seldom part, which is no heavy one.
        heavy = any(any(heavy_sides(risk, row, weights, own)) for row, own in pairs)
        under, over = heavy_sides(Expectation(), ours - theirs, weights, 0) if heavy else (0, 0)
        low, high = -math.inf if under else low, math.inf if over else high
        note = HEAVY if under or over else ""
    return Estimate(value, min(low, value), max(high, value), note)


def _of_events(costs: Tensor, confidence: float) -> tuple[float, float]:
    """From exact bounds on the chances that only one happens (Zou and Donner, 2008)."""
    n, error = costs.shape[1], (1 - confidence) / 2
    counts = [int(torch.gt(a, b).sum()) for a, b in (costs, costs.flip(0))]
    below = [k / n - lowest_chance(n, k, error) for k in counts]
    above = [highest_chance(n, k, error) - k / n for k in counts]
    # The two exclude each other, so they are correlated.
    a, b = (k / n for k in counts)
    twice = 2 * math.sqrt(a * b / ((1 - a) * (1 - b))) if a * b else 0.0
    down, up = (
        math.sqrt(x**2 + y**2 + twice * x * y)
        for x, y in zip((below[0], above[0]), (above[1], below[1]), strict=True)
    )
    return a - b - down, a - b + up
