"""A point to go back to, should the steps throw away what they had gained."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..._storage import Storable
from ..._tensors import Array

# Minibatches are judged in runs of this many, by the median of their costs' upper quartiles.
_RUN = 8
# That is suspect once it has risen by this many times the costs' spread.
_SPREADS = 0.5


class Fallback(Storable):
    """Minibatches raise the alarm, and a comparison on the same scenarios decides.

    Attributes:
        x, alarm: The point `(d,)`, and the level that would be clearly worse than its own.
        first: The point `(d,)` at which the present run of minibatches began.
        quantiles: For each of those, its costs' lowest tenth, upper quartile and highest tenth.
    """

    x: Tensor
    alarm: float
    first: Tensor
    quantiles: list[list[float]]

    def __init__(self, x: Tensor) -> None:
        self.x, self.first, self.alarm, self.quantiles = x, x, math.inf, []

    def lost(self, x: Tensor, costs: Array, slack: float, better: Callable[[Tensor], bool]) -> bool:
        """Take a minibatch's costs `(n,)` at `(d,)`, and say whether to go back.

        Args:
            slack: What a lower rare tail may be worth.
            better: Says whether an earlier point `(d,)` is clearly better than this one.
        """
        ordered, last = np.sort(costs), len(costs) - 1
        found = [float(ordered[round(share * last)]) for share in (0.1, 0.75, 0.9)]
        self.quantiles = [*self.quantiles, found]
        if len(self.quantiles) < _RUN:
            return False
        low, levels, high = np.sort(np.array(self.quantiles).T)
        level, first, self.first, self.quantiles = levels[_RUN // 2], self.first, x, []
        with np.errstate(invalid="ignore"):
            alarm = level + _SPREADS * (np.median(high - low) + levels[-2] - levels[1])
        if level > self.alarm + slack or level == math.inf:
            if better(self.x):
                self.first = self.x
                return True
            self.alarm = math.inf
        if alarm < self.alarm:
            self.x, self.alarm = first, float(alarm)
        return False
