"""The running mean and spread of some columns."""

import numpy as np

from ..._storage import Storable
from ..._tensors import Array

# No value so far is more than this many scales from the mean. A layer cannot clip its inputs.
_MOST_SCALES = 10
# A column that has varied by less than this fraction of its size is constant.
_CONSTANT = 1e-6


class Running(Storable):
    """The `count` of rows so far, and their `mean`, `variance`, `low` and `high`, each `(n,)`."""

    count: int
    mean: Array
    variance: Array
    low: Array
    high: Array

    def __init__(self, rows: Array) -> None:
        """From the first rows `(k, n)`."""
        rows = rows.astype(np.float64)
        self.count, self.mean, self.variance = len(rows), rows.mean(0), rows.var(0)
        self.low, self.high = rows.min(0), rows.max(0)

    @property
    def scale(self) -> Array:
        """What to divide each column `(n,)` by."""
        widest = np.maximum(self.high - self.mean, self.mean - self.low)
        scale, size = np.maximum(self.variance**0.5, widest / _MOST_SCALES), np.abs(self.mean)
        return np.where(scale > _CONSTANT * (size + _CONSTANT), scale, np.maximum(size, 1))

    def add(self, rows: Array) -> None:
        """Count more rows `(k, n)`."""
        new = Running(rows)
        self.count += new.count
        share, shift = new.count / self.count, new.mean - self.mean
        self.variance = (1 - share) * (self.variance + share * shift**2) + share * new.variance
        self.mean = self.mean + share * shift
        self.low, self.high = np.minimum(self.low, new.low), np.maximum(self.high, new.high)

    def scaled(self, rows: Array) -> Array:
        """Rows `(k, n)` less their mean and over their scale."""
        return ((rows - self.mean) / self.scale).clip(-_MOST_SCALES, _MOST_SCALES)
