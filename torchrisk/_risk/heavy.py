"""Tells a tail that has no finite variance, for which a sample's spread says nothing."""

import math

import numpy as np

from .._tensors import Array

# A generalised Pareto tail of this shape or more has no variance. There, a shape that is fitted to
# m values has a standard error of the second number over the root of m.
_NO_VARIANCE, _SHAPE_ERROR = 0.5, 1.5
# Fewer values show no shape. Under the second number, it has to be clear by a standard error.
_FEWEST, _FEW = 200, 1000
# A fit takes at least and at most so many values.
_LEAST_FITTED, _MOST_FITTED = 10, 1000
# The highest few of a heavy tail lie apart, by about its shape in the logarithm.
_HIGHEST, _LEAST_APART = 8, 0.15


def is_heavy(values: Array) -> bool:
    """Whether the upper tail of `(N,)` finite values falls off no faster than a square.

    The top quarter has to show it, and ever smaller tops must not contradict it. So a tail that
    only begins slowly does not count, and neither does a cluster of failures at one price.
    """
    n = len(values)
    if n < _FEWEST:
        return False
    ordered = np.sort(values)
    highest = ordered[-1 - _HIGHEST :] - ordered[n // 2]
    if not highest[0] > 0 or np.log(highest[1:] / highest[0]).mean() < _LEAST_APART:
        return False
    root = math.isqrt(n)
    for top, errors in ((n // 4, n < _FEW), (3 * root, -1), (root, -2)):
        excess = ordered[-top:] - ordered[-1 - top]
        excess = excess[excess > 0]
        if len(excess) < _LEAST_FITTED:
            return False
        if not _shape(excess) > _NO_VARIANCE + errors * _SHAPE_ERROR / math.sqrt(len(excess)):
            return False
    return True


def _shape(excess: Array) -> float:
    """That of rising, positive excesses, by the estimator of Zhang and Stephens (2009)."""
    stride = math.ceil(len(excess) / _MOST_FITTED)
    excess = excess[stride // 2 :: stride]
    n = len(excess)
    grid = np.arange(0.5, 20 + math.isqrt(n))
    rates = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * excess[round(n / 4) - 1])
    with np.errstate(all="ignore"):
        shapes = np.log1p(-rates[:, None] * excess).mean(1)
        likelihoods = n * (np.log(-rates / shapes) - shapes)
        weights = np.nan_to_num(np.exp(likelihoods - np.nanmax(likelihoods)))
        return float(np.log1p(-(rates @ weights) / weights.sum() * excess).mean())
