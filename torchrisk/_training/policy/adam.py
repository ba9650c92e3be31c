"""Adam's direction (Kingma and Ba, 2015), for a flat vector whose state a checkpoint can share.

Creating one of PyTorch's optimisers imports its compiler, which takes a second or two.
"""

import math

import torch
from torch import Tensor

from ..._storage import Storable

_MOMENTUM, _MEMORY = 0.9, 0.999
# A gradient is measured by a running mean of the lengths, which follows at this rate, and counts
# as at most so many of those. By its own length, one with a rare large loss would count too little.
_FOLLOWED, _LONGEST = 0.05, 4


class Adam(Storable):
    """The running `mean` and `square` `(d,)` of so many `steps`, and their `usual` length."""

    mean: Tensor
    square: Tensor
    steps: int
    usual: float = 0.0

    def __init__(self, x: Tensor) -> None:
        self.mean, self.square, self.steps = torch.zeros_like(x), torch.zeros_like(x), 0

    def direction(self, gradient: Tensor) -> Tensor:
        """That `(d,)` after one more gradient `(d,)`, whose unit does not count."""
        if not 0 < (length := float(gradient.norm())) < math.inf:
            return torch.zeros_like(gradient)
        self.usual += (length - self.usual) * max(_FOLLOWED, 1 / (self.steps + 1))
        unit, self.steps = gradient / max(self.usual, length / _LONGEST), self.steps + 1
        self.mean = self.mean.lerp(unit, (1 - _MOMENTUM) / (1 - _MOMENTUM**self.steps))
        self.square = self.square.lerp(unit * unit, (1 - _MEMORY) / (1 - _MEMORY**self.steps))
        return self.mean / self.square.sqrt().add_(1e-8)
