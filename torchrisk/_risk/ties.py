"""Tells a sample whose ties hide its spread: an outcome that it lacks could have any size."""

import numpy as np

from .._tensors import Array

# A spread is believed if this many scenarios differ from the value that most of them have.
_LEAST_UNTIED = 10
# Costs with at most this many values are a list of prices, which may lack its rarest entry.
_FEW_LEVELS = 3
# Rounding may part equal costs by this many units in the last place.
_ULPS = 4
# So many scenarios, evenly spread, show whether the rest are worth looking at.
_GLANCE = 64


def rounding(costs: Array, eps: float) -> Array:
    """How far `(N,)` rounding may have moved finite costs `(K, N)`, or their differences."""
    sizes = np.abs(costs).sum(0)
    return _ULPS * eps * (sizes + np.sort(_glance(sizes))[len(_glance(sizes)) // 2])


def nearly_all_tie(values: Array, slack: Array) -> bool:
    """Whether most of `(N,)` values are one, to within that `(N,)` slack, and few are not."""
    # With at most so few untied, the middle one of some more than twice as many is tied.
    first = np.sort(values[: 2 * _LEAST_UNTIED + 1])
    untied = int((np.abs(values - first[len(first) // 2]) > slack).sum())
    return untied < min(_LEAST_UNTIED, len(values) / 2)


def has_few_levels(values: Array, slack: Array) -> bool:
    """Whether `(N,)` values take only two or three, over and over."""

    def few(values: Array, slack: Array) -> bool:
        for _ in range(_FEW_LEVELS):
            others = np.abs(values - values[:1]) > slack
            values, slack = values[others], slack[others]
        return not len(values)

    repeated = len(values) > 2 * _FEW_LEVELS
    return repeated and few(_glance(values), _glance(slack)) and few(values, slack)


def tail_ties(values: Array, slack: Array, level: float, tail: float) -> bool:
    """Whether the `tail` highest of `(N,)` values are nearly all at the `level` where it starts."""
    over = values - level
    above, tied = int((over > slack).sum()), int((np.abs(over) <= slack).sum())
    return above < min(_LEAST_UNTIED, tail / 2) and tied >= max(tail, 2)


def _glance(values: Array) -> Array:
    return values[:: max(len(values) // _GLANCE, 1)]
