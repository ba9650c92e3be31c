"""The gradient of the goal on one minibatch, guarded against scenarios that go out of control.

In a real tail, a scenario's gradient grows about as its cost does, and it counts in full. One that
has become chaotic has a gradient that is far steeper than that, and that points nowhere.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._cost import Cost
from ..._engines.base import PullBack
from ..._problem.sample import Sample
from ..._storage import Storable
from ..._tensors import Array, host

# A gradient counts for at most so many usual ones, times the growth of its costs.
_CLIP = 3.0
# That growth counts for at most so many usual ones, or for as many as there have been.
_MOST_EXPLAINED = 30.0
# What is usual follows at this rate.
_FADING = 0.3
# Costs are measured from this quantile. One is an outlier at twice the height of the median, or
# of the last scenario in twice the tail.
_LOW = 0.1
# Outliers are left out if they make the gradient this many times as steep for its height.
_STEEPER = 10
# The median of so many shows how high a real tail is.
_SPIKES = 5

# From a point's outputs `(n,)` to the weight of each.
Weigh = Callable[[Tensor], Tensor]


class Slope(NamedTuple):
    """A gradient `(d,)`, and what it was taken from.

    Attributes:
        outputs: Those `(n,)` of the minibatch, with any that were left out replaced by a low one.
        weights, rows: Those `(n,)` that were pulled back, and the positions of any that are not 0.
        length, height: Its norm, and how far those scenarios' outputs lie above the low one.
    """

    gradient: Tensor
    outputs: Tensor
    weights: Tensor
    rows: Array
    length: float
    height: float


class Gradients(Storable):
    """Takes them, and remembers what is usual.

    Attributes:
        length, height: The usual ones. They are 0 at first.
        count: The gradients so far.
        excess: The mean square of what a real tail has added to one, in usual lengths.
        spikes, frequency: The heights of the last few that it added to, and how often it does.
    """

    length: float
    height: float
    count: int
    excess: float
    spikes: list[float]
    frequency: float

    def __init__(self) -> None:
        self.length, self.height, self.count, self.excess = 0.0, 0.0, 0, 0.0
        self.spikes, self.frequency = [], 0.0

    def forget(self) -> None:
        """What is usual, since the point has jumped. A rare tail is still there."""
        self.length = self.height = 0.0

    def at(
        self, cost: Cost, x: Tensor, batch: Sample, weigh: Weigh, known: Tensor | None
    ) -> tuple[Array, Slope | None]:
        """The outputs `(n, m)` at `(d,)`, and the slope, unless it is zero or not finite.

        Args:
            known: The weights `(n,)`, if they do not depend on the outputs.
        """
        outputs, pull_back = cost.differentiate(x, batch, known)
        table = host(outputs).reshape(batch.size, -1)
        own, lost = table[:, 0], np.asarray(~np.isfinite(table).all(1))
        if lost.all():
            return table, None
        order = np.where(lost, math.inf, own).argsort()[: len(own) - lost.sum()]
        low = int(order[int(_LOW * (len(order) - 1))])
        slope = _without(lost, low, outputs, weigh, pull_back)
        if slope.length > _CLIP * self.length:
            edge = own[order[int(max(1 - 2 * batch.risk.tail_mass(), 0.5) * (len(order) - 1))]]
            outliers = ~lost & (own > 2 * float(edge) - float(own[low]))
            if outliers.any():
                rest = _without(
                    lost | outliers, low, outputs, weigh, cost.pull_back_again(x, batch)
                )
                chaotic = slope.length * rest.height > _STEEPER * rest.length * slope.height > 0
                slope = rest if chaotic else slope
        return table, slope if 0 < slope.length < math.inf else None

    def scaled(self, slope: Slope) -> tuple[float, float]:
        """What to divide its gradient by, and the share of the result that is of a usual length."""
        length, height = self.length or slope.length, self.height or slope.height
        self.count += 1
        explained = slope.height / height if height else 1
        most = min(_CLIP * max(explained, 1), max(_MOST_EXPLAINED, self.count))
        size = min(slope.length / length, most)
        self.length = length + _FADING * (min(size, _CLIP) - 1) * length
        self.height = height + _FADING * (min(explained, _CLIP) - 1) * height
        self.excess += (max(size - _CLIP, 0) ** 2 - self.excess) * 2 / (self.count + 1)
        self.frequency += ((size > 2 * _CLIP) - self.frequency) * 2 / (self.count + 1)
        self.spikes = [*self.spikes, slope.height][-_SPIKES:] if size > 2 * _CLIP else self.spikes
        return slope.length / size, min(_CLIP / size, 1)

    @property
    def rare_share(self) -> float:
        """About how much of the risk comes from scenarios that most minibatches lack."""
        return (
            self.frequency * sorted(self.spikes)[(len(self.spikes) - 1) // 2] if self.spikes else 0
        )

    @property
    def steepness(self) -> float:
        """How many times the costs' height a usual gradient promises, for a step of length 1."""
        return self.length / self.height if self.height else 0

    @property
    def spikiness(self) -> float:
        """How many times larger a real tail makes the gradients' root mean square."""
        return math.sqrt(1 + self.excess)


def _without(
    left_out: Array, low: int, outputs: Tensor, weigh: Weigh, pull_back: PullBack
) -> Slope:
    """The slope if the scenarios that are `left_out` `(n,)` had the outputs of the `low` one."""
    if some := left_out.any():
        outputs = outputs.clone()
        outputs[torch.from_numpy(left_out)] = outputs[low].clone()
    weights = weigh(outputs)
    if some:
        weights[torch.from_numpy(left_out)] = 0
    gradient, shares, kept = pull_back(weights), host(weights), host(outputs).astype(float)
    # Scaled first, since the squares of a float32 gradient may overflow or vanish.
    largest = float(gradient.abs().max())
    length = largest * float((gradient / largest).norm()) if 0 < largest < math.inf else 0.0
    rows = np.flatnonzero(shares.reshape(len(shares), -1).any(1))
    height = float(np.abs(shares * (kept - kept[low])).sum())
    return Slope(gradient, outputs, weights, rows, length, height)
