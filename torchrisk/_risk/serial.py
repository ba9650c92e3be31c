"""How much less a sample tells when its rows are in time order, and resemble their neighbours."""

import math
from statistics import NormalDist

import numpy as np

from .._tensors import Array

# With fewer rows, the tests are too far from their limiting laws.
_FEWEST = 40
# Each test's threshold, in standard deviations. Together they stop about one sound sample in 100.
_THRESHOLD = 3.0
# The longest batches that are tested are this many. Each further test has batches so many times
# shorter.
_TESTED_BATCHES = 10
_SHORTER = 5
# A batch is to span this many autocorrelation times, as far as these numbers of batches allow. More
# would miss a slow drift under noise, and narrow an interval by under a fifth (Schmeiser, 1982).
_SPAN = 10
_FEWEST_BATCHES = 4
_MOST_BATCHES = 8


def design_effect(series: list[Array], signs: list[Array], confidence: float) -> float:
    """How many rows are worth one independent row. It is 1 unless they show dependence.

    It is the ratio of the variance of batch means to what independent rows would give, raised for
    how few the batches are (Korn and Graubard, 1998).

    Args:
        series: Functions `(N,)` of the rows. The one with the longest memory decides.
        signs: Others, which only help to tell whether there is any dependence.
    """
    n = len(series[0])
    scores = _standardised(series)
    if n < _FEWEST or not scores or not any(map(_is_correlated, scores + _standardised(signs))):
        return 1.0
    time = max(*map(_autocorrelation_time, scores), *(_ratio(s, _MOST_BATCHES) for s in scores))
    batches = int(min(max(n / (_SPAN * time), _FEWEST_BATCHES), _MOST_BATCHES))
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    ratio = max(time, *(_ratio(score, batches) for score in scores))
    return max(ratio * (_student(z, batches - 1) / z) ** 2, 1.0)


def is_sorted(values: Array) -> bool:
    """Whether `(N,)` values only rise or only fall. Sorting does not make them dependent."""
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _standardised(series: list[Array]) -> list[Array]:
    """Those that vary, with a mean of 0 and a variance of 1."""
    with np.errstate(all="ignore"):
        centred = [each - each.mean() for each in series]
        deviations = [math.sqrt(each @ each / len(each)) for each in centred]
    return [a / b for a, b in zip(centred, deviations, strict=True) if 0 < b < math.inf]


def _is_correlated(scores: Array) -> bool:
    """From the products of neighbours, and of all the pairs within batches of several lengths."""
    n, squares = len(scores), scores * scores
    own_skew = float(squares @ scores / n) ** 2

    def stands_out(products: float, pairs: float, skew: float) -> bool:
        # Cornish and Fisher's correction, since a few large values meet now and then by chance.
        skew += own_skew / math.sqrt(pairs)
        return products / math.sqrt(pairs) > _THRESHOLD + (_THRESHOLD**2 - 1) * skew / 6

    found, batches = stands_out(float(scores[1:] @ scores[:-1]), n, 0), _TESTED_BATCHES
    while not found and (length := n // batches) >= _SHORTER - 1:
        used = length * batches
        sums = scores[:used].reshape(batches, length) @ np.ones(length)
        products = (sums @ sums - scores[:used] @ scores[:used]) / 2
        found = stands_out(products, used * (length - 1) / 2, math.sqrt(8 / batches))
        batches *= _SHORTER
    return found


def _ratio(scores: Array, batches: int) -> float:
    """The variance of a batch's sum over its length, by overlapping batch means."""
    n, length = len(scores), len(scores) // batches
    totals = np.concatenate([[0], scores.cumsum()])
    return float(np.square(totals[length:] - totals[:-length]).mean()) / length * n / (n - length)


def _autocorrelation_time(scores: Array) -> float:
    """By the initial monotone sequence of Geyer (1992)."""
    n = len(scores)
    lags = np.fft.irfft(np.abs(np.fft.rfft(scores, 2 * n)) ** 2)[: n - n % 2] / n
    pairs = np.minimum.accumulate(lags[::2] + lags[1::2])
    return max(2 * float(pairs[pairs > 0].sum()) - 1, 1.0)


def _student(z: float, freedom: int) -> float:
    """The quantile of Student's law that goes with a normal one, by Fisher's expansion."""
    first, second = (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + (first + (second + third / freedom) / freedom) / freedom
