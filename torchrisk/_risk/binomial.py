"""Exact bounds on a chance, from the number of times that its event was seen."""

import bisect
import math

import numpy as np

_BISECTIONS = 50


def allowed(n: int, chance: float, error: float) -> int:
    """The most of `n` scenarios that may be bad, to show that bad ones have at most that chance.

    It is -1 if not even none would show it.
    """
    most = min(math.ceil(n * chance), n - 1)
    return bisect.bisect(_cdf(n, chance, most), error) - 1


def highest_chance(n: int, bad: int, error: float) -> float:
    """The chance at which as few as `bad` of `n` are seen with probability `error`.

    That is Clopper and Pearson's (1934) upper bound.
    """
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS if bad < n else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if _cdf(n, middle, bad)[-1] > error else (low, middle)
    return high


def lowest_chance(n: int, bad: int, error: float) -> float:
    """The chance at which as many as `bad` of `n` are seen with probability `error`."""
    return highest_chance(n, bad - 1, 1 - error) if bad else 0.0


def at_least(n: int, chance: float, count: int) -> float:
    """The probability of `count` or more successes in `n` trials."""
    return float(_cdf(n, 1 - chance, n - count)[-1])


def _cdf(n: int, chance: float, most: int) -> np.ndarray:
    """The probabilities of at most 0, 1, ... `most` successes."""
    k = np.arange(most)
    ratios = np.log((n - k) / (k + 1)) + math.log(chance) - math.log1p(-chance)
    return np.exp(n * math.log1p(-chance) + np.concatenate([[0], ratios.cumsum()])).cumsum()
