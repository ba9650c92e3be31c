"""The running mean and spread of some columns."""

import numpy as np
import torch
from torch import Tensor

from ..._storage import Storable
from ..._tensors import Array, host, like, wide

# No value so far is more than this many scales from the mean. A layer cannot clip its inputs.
_MOST_SCALES = 10
# A column that has varied by less than this fraction of its size is constant.
_CONSTANT = 1e-6
# Of more rows than this, only some are counted.
_MEASURED = 2048


class Running(Storable):
    """The `count` of rows so far, and their `mean`, `variance`, `low` and `high`, each `(n,)`."""

    count: int
    mean: Array
    variance: Array
    low: Array
    high: Array

    def __init__(self, rows: Tensor) -> None:
        """From the first rows `(k, n)`, which stay on their device."""
        rows = wide(rows[measured(len(rows))])
        moments = *torch.var_mean(rows, 0, correction=0), *rows.aminmax(dim=0)
        self.variance, self.mean, self.low, self.high = host(torch.stack(moments)).astype(float)
        self.count = len(rows)

    @property
    def scale(self) -> Array:
        """What to divide each column `(n,)` by."""
        widest = np.maximum(self.high - self.mean, self.mean - self.low)
        scale, size = np.maximum(self.variance**0.5, widest / _MOST_SCALES), np.abs(self.mean)
        return np.where(scale > _CONSTANT * (size + _CONSTANT), scale, np.maximum(size, 1))

    def add(self, rows: Tensor) -> None:
        """Count more rows `(k, n)`."""
        new = Running(rows)
        self.count += new.count
        share, shift = new.count / self.count, new.mean - self.mean
        self.variance = (1 - share) * (self.variance + share * shift**2) + share * new.variance
        self.mean = self.mean + share * shift
        self.low, self.high = np.minimum(self.low, new.low), np.maximum(self.high, new.high)

    def scaled(self, rows: Tensor) -> Tensor:
        """Rows `(k, n)` less their mean and over their scale."""
        mean, scale = like(np.stack([self.mean, self.scale]), rows)
        return ((rows - mean) / scale).clamp_(-_MOST_SCALES, _MOST_SCALES)


def measured(n: int) -> Tensor:
    """The positions of enough of `n` rows. No period in the episodes falls in with them."""
    places = torch.arange(min(n, _MEASURED), device="cpu")
    return places if n <= _MEASURED else (places.double() * (5**0.5 - 1) / 2 % 1 * n).long()
