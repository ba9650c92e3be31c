"""The gradient of a risk on one minibatch, guarded against scenarios that go out of control.

In a real tail, a scenario's gradient grows about as its cost does, and it is not clipped. One that
has become chaotic has a gradient that is far steeper than that, and that points nowhere.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._engines.base import PullBack
from ..._problem.outputs import column
from ..._problem.sample import Sample
from ..._risk.measures import tail_mass
from ..._search.context import Context
from ..._storage import Storable
from ..._tensors import wide

# A gradient counts for at most the first number of usual ones, or up to the second as far as its
# costs explain that. What is usual follows at the third rate.
_CLIP, _EXPLAINED_CLIP, _FADING = 3.0, 30.0, 0.3
# Costs are measured from this quantile. One is an outlier at twice the height of the median, or
# of the last scenario in twice the tail.
_LOW = 0.1
# Outliers are left out if they make the gradient this many times as steep for its height.
_STEEPER = 10


@dataclass(frozen=True)
class Slope:
    """A gradient `(d,)`, and what it was taken from.

    Attributes:
        costs: Those `(n,)` of the sample, with any that were left out replaced by a low one.
        rows: The positions of the scenarios that it depends on.
        length, height: Its norm, and how far those scenarios' costs lie above the low one.
    """

    gradient: Tensor
    sample: Sample
    costs: Tensor
    rows: Tensor
    length: float
    height: float


class Gradients(Storable):
    """Takes them, and remembers their usual `length` and `height`. Those are 0 at first."""

    length: float
    height: float

    def __init__(self) -> None:
        self.length = self.height = 0.0

    def at(self, context: Context, x: Tensor, sample: Sample) -> tuple[Tensor, Slope | None]:
        """The minimised costs `(n,)` at `(d,)`, and the slope, unless it is zero or not finite."""
        costs, pull_back = context.objective.differentiate(x, sample)
        own, lost = column(costs), ~costs.isfinite().reshape(len(costs), -1).all(1)
        if lost.all():
            return own, None
        order = own.masked_fill(lost, math.inf).argsort()[: int((~lost).sum())]
        low = int(order[int(_LOW * (len(order) - 1))])
        slope = _without(lost, low, context, x, sample, costs, pull_back)
        if slope.length > _CLIP * self.length:
            edge = own[order[int(max(1 - 2 * tail_mass(sample.risk), 0.5) * (len(order) - 1))]]
            outliers = ~lost & (own > 2 * edge - own[low])
            if outliers.any():
                again = context.objective.pull_back_again(x, sample)
                rest = _without(lost | outliers, low, context, x, sample, costs, again)
                chaotic = slope.length * rest.height > _STEEPER * rest.length * slope.height > 0
                slope = rest if chaotic else slope
        return own, slope if 0 < slope.length < math.inf else None

    def clipped(self, slope: Slope) -> Tensor:
        """Its gradient `(d,)` in units of the usual length, which it then adds to."""
        length, height = self.length or slope.length, self.height or slope.height
        explained = slope.height / height if height else 1
        most = min(_CLIP * max(explained, 1), _EXPLAINED_CLIP)
        self.length = length + _FADING * (min(slope.length, most * length) - length)
        self.height = height + _FADING * (min(slope.height, _EXPLAINED_CLIP * height) - height)
        return (wide(slope.gradient) / max(length, slope.length / most)).to(slope.gradient)


def _without(
    left_out: Tensor,
    low: int,
    context: Context,
    x: Tensor,
    sample: Sample,
    costs: Tensor,
    pull_back: PullBack,
) -> Slope:
    """The slope if the scenarios that are `left_out` `(n,)` had the costs of the `low` one."""
    kept = costs.clone()
    kept[left_out] = costs[low]
    _, weights, linear = context.objective.slopes(x, kept, sample)
    weights = torch.zeros_like(kept) if weights is None else weights
    weights[left_out] = 0
    gradient = pull_back(weights).nan_to_num(0, 0, 0) + (0 if linear is None else linear)
    rows = weights.reshape(len(weights), -1).any(1).nonzero()[:, 0]
    height = float((wide(weights) * (wide(kept) - kept[low])).abs().sum())
    return Slope(gradient, sample, kept, rows, float(wide(gradient).norm()), height)
