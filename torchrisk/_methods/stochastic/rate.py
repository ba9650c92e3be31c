"""The line search that takes the place of a learning rate.

The best step on one minibatch is too short for a long run, since it takes no account of how
momentum averages out the steep directions (Wu et al., "Understanding Short-Horizon Bias", 2018).
A search along the momentum, which need not lead downhill on that minibatch, sinks without end. So
this searches along the minibatch's own direction, and the steps are a fixed multiple of the result.
"""

import math

import numpy as np
from torch import Tensor

from ..._search.context import Context
from ..._storage import Storable
from ..._tensors import Array
from ..linesearch import search
from .gradient import Slope

# Steps along the momentum are this many times the best one on a minibatch.
_BOLDNESS = 3.0
# The first trial, and the highest rate, in units of the variables' scales. After so many steps the
# highest falls as the cube root of their number.
_FIRST, _MOST, _EARLY = 2e-4, 0.06, 100
# The window reaches this factor each way. As in Search & Accelerate, it widens while the winner
# stays at one edge, and narrows otherwise.
_NARROWEST, _WIDEST, _WIDEN, _NARROW = math.log(2), math.log(30), 1.5, 0.7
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

    def update(self, context: Context, x: Tensor, slope: Slope, direction: Tensor) -> None:
        """Search from `(d,)` along a direction `(d,)`, in one batch."""
        sample, objective, box = slope.sample, context.objective, context.problem.box

        def values(trials: Tensor) -> Array:
            # Only the scenarios that gave the gradient move, and only they need be run.
            costs, rows = slope.costs.repeat(len(steps[0]), *[1] * slope.costs.ndim), slope.rows
            if len(rows) and context.profile.separable:
                costs[:, rows] = objective.costs(trials[0], sample.rows(rows))
            elif len(rows):
                costs[:, rows] = objective.costs(trials[0], sample)[:, rows]
            return objective.risks(trials[0], costs, sample)[None]

        here = np.array([context.risk(x, slope.costs, sample)])
        steps = self.centre * np.exp(self.reach * np.array([[-1, 0, 1]]))
        _, _, winner, found = search(values, box, x[None], here, direction[None], steps)
        # Steps that change nothing are too short, and those that all raise the risk too long.
        side = 1 if (found == here).all() else max(int(winner[0]), 0) - 1
        self.centre = min(self.centre * math.exp(_FOLLOWED * self.reach * side), _MOST)
        reach = self.reach * (_WIDEN if side * self.side > 0 and self.centre < _MOST else _NARROW)
        self.reach, self.side = min(max(reach, _NARROWEST), _WIDEST), side
