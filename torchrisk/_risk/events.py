"""Intervals for costs that are 0 or 1, from binomial bounds on their chances."""

import math

import torch
from torch import Tensor

from .approximate import Sides
from .binomial import highest_chance, lowest_chance
from .measures import RiskMeasure, apply_risk


def is_binary(costs: Tensor) -> bool:
    """Whether they are all 0 or 1."""
    return float(costs.flatten()[0]) in (0, 1) and bool(((costs == 0) | (costs == 1)).all())


def chance_sides(chance: float, size: float, confidence: float) -> Sides:
    """Clopper and Pearson's, for an event seen in that share of so many independent scenarios."""
    n, error = max(round(size), 1), (1 - confidence) / 2
    # The count need not be whole if the size is an effective one.
    fewest, most = math.floor(n * chance + 1e-6), math.ceil(n * chance - 1e-6)
    return lowest_chance(n, fewest, error), highest_chance(n, most, error)


def risk_at(risk: RiskMeasure, chance: float) -> float:
    """That of a cost which is 1 with that chance, and otherwise 0. It rises with the chance."""
    outcomes = torch.tensor([0, 1], dtype=torch.float64, device="cpu")
    return float(apply_risk(risk, outcomes, outcomes.new_tensor([1 - chance, chance]).clamp(0, 1)))


def difference_sides(a: float, b: float, size: float, confidence: float) -> Sides:
    """From the shares in which only the first happens, and only the second (Zou, Donner, 2008)."""
    (low_a, high_a), (low_b, high_b) = (chance_sides(each, size, confidence) for each in (a, b))
    # The two exclude each other, so they are correlated.
    twice = 2 * math.sqrt(a * b / ((1 - a) * (1 - b))) if a * b else 0.0
    down, up = (
        math.sqrt(x**2 + y**2 + twice * x * y)
        for x, y in ((a - low_a, high_b - b), (high_a - a, b - low_b))
    )
    return a - b - down, a - b + up
