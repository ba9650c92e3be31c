"""The line search that takes the place of a learning rate.

The best step on one minibatch is too short for a long run, since it takes no account of how
momentum averages out the steep directions (Wu et al., "Understanding Short-Horizon Bias", 2018).
A search along the momentum, which need not lead downhill on that minibatch, sinks without end. So
this searches along the minibatch's own direction, and the steps are a fixed multiple of the result.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._storage import Storable
from ..._tensors import Array

# Steps along the momentum are this many times the best one on a minibatch.
_BOLDNESS = 3.0
# The first trial, and the highest rate, in units of the variables' scales. After so many steps the
# highest falls as the cube root of their number.
_FIRST = 2e-4
_MOST = 0.06
_EARLY = 100
# The least and the most for the middle trial, under a faded gradient.
_FADED = 6e-3, 1.2e-2
# The window reaches this factor each way. As in Search & Accelerate, it widens while the winner
# stays at one edge, and narrows otherwise.
_NARROWEST = math.log(2)
_WIDEST = math.log(30)
_WIDEN = 1.5
_NARROW = 0.7
# Its centre goes this share of the way to the winner, since one minibatch says little.
_FOLLOWED = 0.3


class Rate(Storable):
    """A window of three trial steps.

    Attributes:
        centre: The middle one.
        reach: The logarithm of the ratio of an edge to that.
        side: -1, 0 or 1, for where the last winner lay.
        care: Divides the rate. It doubles whenever the run has had to go back.
    """

    centre: float
    reach: float
    side: int
    care: float

    def __init__(self) -> None:
        self.centre, self.reach, self.side, self.care = _FIRST, _WIDEST / 2, 0, 1.0

    def after(self, steps: int) -> float:
        """The length of a step along the momentum, after so many."""
        return min(_BOLDNESS * self.centre, _MOST / (1 + steps / _EARLY) ** (1 / 3)) / self.care

    def cool(self) -> None:
        """Take shorter steps from now on, and start again from short ones."""
        self.centre, self.care = min(self.centre, _FIRST), 2 * self.care

    def bound(self) -> None:
        """A faded gradient need not lead downhill at once, and so misleads the search."""
        self.centre = min(max(self.centre, _FADED[0]), _FADED[1])

    def update(self, values: Callable[[Array], Array]) -> None:
        """Search by a function from steps `(T,)` to the values `(1 + T,)` before and after them."""
        found = values(self.centre * np.exp(self.reach * np.array([-1, 0, 1])))
        # Steps that change nothing are too short, and those that all raise the risk too long.
        side = 1 if (found == found[0]).all() else max(int(found.argmin()), 1) - 2
        self.centre = min(self.centre * math.exp(_FOLLOWED * self.reach * side), _MOST)
        reach = self.reach * (_WIDEN if side * self.side > 0 and self.centre < _MOST else _NARROW)
        self.reach, self.side = min(max(reach, _NARROWEST), _WIDEST), side
