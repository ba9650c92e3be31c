"""Tests of whether scenarios are independent draws. Each has few false alarms, whatever the law."""

import math
from statistics import NormalDist

import numpy as np

from .._tensors import Array
from .binomial import at_least

_FALSE_ALARM = 1e-4
_THRESHOLD = NormalDist().inv_cdf(1 - _FALSE_ALARM)
# With fewer values, the statistics are too far from their limiting laws.
_FEWEST = 40
# So many counts are all even, or all match, by a chance of about one in a million.
_MANY_COUNTS = 20
# Values are taken for continuous if there are so many, if their least gap is this many times under
# the mean one, as on no grid, and if they have more than so many digits.
_MANY_VALUES, _IRREGULAR, _DIGITS = 50, 20, 5
# Of a bootstrap sample's values, two in five repeat. This share is too many for chance.
_REPEATED = 0.25
_MOST_VALUES = 200_000


def are_clustered(values: Array, size: int) -> bool:
    """Whether `(N,)` values resemble their neighbours, or the others in their run of `size`.

    These are the serial correlation of the ranks, and the test of Kruskal and Wallis (1952).
    """
    n, (_, places, counts) = len(values), np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[places] - n / 2
    steps = np.diff(ranks)
    # Sorting values does not make them depend on one another.
    if n < _FEWEST or (steps >= 0).all() or (steps <= 0).all():
        return False
    ranks /= ranks.std()
    if ranks[1:] @ ranks[:-1] / math.sqrt(n) > _THRESHOLD:
        return True
    runs = np.arange(n) // size
    statistic, freedom = (np.bincount(runs, ranks) ** 2 / np.bincount(runs)).sum(), runs[-1]
    if not freedom:
        return False
    # The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty, 1931).
    variance = 2 / (9 * freedom)
    return bool(np.cbrt(statistic / freedom) > 1 - variance + _THRESHOLD * math.sqrt(variance))


def overlap(first: Array, second: Array) -> bool:
    """Whether two sets of keys share more than two samples of one law would.

    A discrete law repeats its values too, but as often within a sample as between the two.
    """
    _, places = np.unique(np.concatenate([first, second]), return_inverse=True)
    totals = np.bincount(places)
    own = np.bincount(places[: len(first)], minlength=len(totals))
    if len(totals) >= _MANY_COUNTS and (2 * own == totals).all():
        return True
    share, twice = len(first) / len(places), own[totals == 2]
    return at_least(len(twice), 2 * share * (1 - share), int((twice == 1).sum())) < 5 * _FALSE_ALARM


def are_copies(keys: Array) -> bool:
    """Whether the keys are a smaller set, several times over."""
    counts = np.unique(keys, return_counts=True)[1]
    return len(counts) >= _MANY_COUNTS and bool(np.gcd.reduce(counts) > 1)


def are_resampled(column: Array) -> bool:
    """Whether many of `(N,)` values repeat, though such values never do by chance."""
    values, counts = np.unique(column[:_MOST_VALUES], return_counts=True)
    if len(values) < _MANY_VALUES or (counts > 1).mean() < _REPEATED:
        return False
    gaps, sizes = np.diff(values), np.abs(values[values != 0])
    digits = sizes / 10 ** (np.floor(np.log10(sizes)) + 1 - _DIGITS)
    # A short decimal is this near a whole number even in float32.
    short = (np.abs(digits - digits.round()) < 0.02).mean() > 0.5 or (values % 1 == 0).all()
    return not short and bool(_IRREGULAR * gaps.min() < gaps.mean())
