"""What is known of a cost before a search. Methods and sample sizes plan by this alone."""

import math
from dataclasses import dataclass, field

from torch import Tensor

# A forward and a backward pass take about this many times as long as the forward one alone.
GRADIENT_PRICE = 3
# With a lower fixed price than this many pairs, a pass has none to speak of.
_NO_OVERHEAD = 8


@dataclass(frozen=True)
class Profile:
    """A pair is one candidate on one scenario, and work is counted in pairs.

    Attributes:
        has_gradient: Whether autograd led from the costs to any variable, at the start.
        noisy: Whether the cost draws random numbers.
        separable: Whether a scenario costs the same in any sample: no noise, and no mixing of rows.
        opaque: Whether the cost is a simulator outside PyTorch.
        operations: How many a pass has in eager PyTorch.
        block: Fewer scenarios than this cost as much as this many.
        overhead: The fixed price of a pass, as the number of pairs that take as long.
        allowed: For a slow cost, the work that the whole budget allows. Otherwise infinite.
        input_sizes: For each parameter that is a network's first layer `(m, n)`, by its position,
            the root mean squares `(n,)` of its inputs at the start.
        seeded_together: Whether it is episodes that draw from one generator.
        length: The steps of a pass over which its gradient can be faded, or 0.
        time_scales: How many of its plant's a pass lasts, as a network's inputs show them.
        margins: Whether the outputs that lack a gradient are events, whose margins have one.
    """

    has_gradient: bool
    noisy: bool
    separable: bool
    opaque: bool
    operations: int
    block: int
    overhead: float
    allowed: float = math.inf
    input_sizes: dict[int, Tensor] = field(default_factory=dict, compare=False, repr=False)
    margins: bool = False
    seeded_together: bool = False
    length: int = 0
    time_scales: float = 1.0

    @property
    def slow(self) -> bool:
        """Whether the budget allows so few passes that their sizes are cut to it."""
        return self.allowed < math.inf

    @property
    def one_by_one(self) -> bool:
        """Whether a larger batch is no cheaper for each pair."""
        return self.opaque or self.overhead < _NO_OVERHEAD

    def price(self, pairs: float, passes: int = 1) -> float:
        """The work of so many forward passes, over that many pairs in all."""
        return passes * self.overhead + pairs
