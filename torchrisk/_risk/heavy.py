"""Tells a tail that has no finite variance, for which a sample's spread says nothing."""

import itertools
import math

import numpy as np

from .._tensors import Array

# A generalised Pareto tail of this shape or more has no variance. There, a shape that is fitted to
# m values has a standard error of the second number over the root of m.
_NO_VARIANCE, _SHAPE_ERROR = 0.5, 1.5
# Fewer values show no shape. In a tail of under the second number, it has to be clear by a
# standard error.
_FEWEST, _FEW = 500, 250
# A fit takes at least and at most so many values.
_LEAST_FITTED, _MOST_FITTED = 40, 1000
# The fit is checked in bands of ranks that double from this many. Each may be off by so many
# standard errors, which count as those of the last number of values if there are more.
_FIRST_BAND, _BAND_ERRORS, _WIDE_BAND = 8, 3, 64


def is_heavy(values: Array) -> bool:
    """Whether the upper tail of `(N,)` finite values falls off no faster than a square.

    One law has to fit the upper half of those above the median, and the very highest must have
    about that shape too. So neither a steep penalty counts, nor a cluster of failures at one price.
    """
    n, ordered = len(values), np.sort(values)
    if n < _FEWEST:
        return False
    tail = _excess(ordered, int((ordered > ordered[n // 2]).sum()) // 2)
    top = _excess(ordered, min(3 * math.isqrt(n), len(tail)))
    if len(top) < _LEAST_FITTED:
        return False
    with np.errstate(all="ignore"):
        shape, rate = _fit(tail)
        return (
            shape > _NO_VARIANCE + (len(tail) < _FEW) * _SHAPE_ERROR / math.sqrt(len(tail))
            and _fit(top)[0] > _NO_VARIANCE - _SHAPE_ERROR / math.sqrt(len(top))
            and _is_exponential(np.log1p(rate * tail) / shape)
        )


def _excess(ordered: Array, count: int) -> Array:
    """That of the highest so many over the next."""
    excess = ordered[len(ordered) - count :] - ordered[-1 - count]
    return excess[excess > 0]


def _fit(excess: Array) -> tuple[float, float]:
    """The shape of rising excesses, and that over their scale (Zhang and Stephens, 2009)."""
    stride = math.ceil(len(excess) / _MOST_FITTED)
    excess = excess[stride // 2 :: stride]
    n = len(excess)
    grid = np.arange(0.5, 20 + math.isqrt(n))
    rates = (np.sqrt(len(grid) / grid) - 1) / (3 * excess[round(n / 4) - 1]) - 1 / excess[-1]
    shapes = np.log1p(rates[:, None] * excess).mean(1)
    likelihoods = np.nan_to_num(n * (np.log(rates / shapes) - shapes), nan=-math.inf)
    weights = np.exp(likelihoods - likelihoods.max())
    rate = float(rates @ weights / weights.sum())
    return float(np.log1p(rate * excess).mean()), rate


def _is_exponential(rising: Array) -> bool:
    """Whether the gaps, each times its rank from the top, have the mean 1 all along (Rényi)."""
    n = len(rising)
    gaps = np.diff(rising, prepend=0)[::-1] * np.arange(1, n + 1)
    ends = [_FIRST_BAND << i for i in range(n.bit_length()) if _FIRST_BAND << i < 2 * n / 3]
    for start, end in itertools.pairwise([0, *ends, n]):
        # The cube root of their mean is nearly normal.
        off = np.cbrt(gaps[start:end].mean()) - 1 + 1 / (9 * (end - start))
        if not abs(off) <= _BAND_ERRORS / (3 * math.sqrt(min(end - start, _WIDE_BAND))):
            return False
    return True
