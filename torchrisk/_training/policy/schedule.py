"""How much noise a policy explores with over a run, beyond what its own gradient makes of that."""

import math

import numpy as np
from torch import Tensor

from ..._storage import Storable
from ..._tensors import Array
from ..goal import Goal
from ..learner import Task
from .actor import Actor
from .exploring import plain_costs

# A trained controller's doubles at these shares of the run, if it is stuck and the noise costs
# little. Little, of a price or of a gain, is under the second share of what its episodes differ by.
_RAISED_AT = 0.1, 0.2
_LITTLE = 1 / 4
# Under limits it loses this share by the end, since it is the controller without it that is to keep
# them. Otherwise that would only end its learning sooner.
_FADED = 0.7


class NoiseSchedule(Storable):
    """Only a trained controller has its attributes measured.

    Attributes:
        usual, tolerated: Its median cost without noise, and the most that noise may make that.
        hoped: A risk that shows that it has gained.
    """

    _context: Task
    usual: float
    tolerated: float
    hoped: float

    def __init__(self, task: Task) -> None:
        self._context, self.usual, self.tolerated, self.hoped = task, -math.inf, math.inf, math.inf

    def lower_if_costly(self, actor: Actor, x: Tensor, noisy: Array) -> None:
        """Halve it if `(d,)` then has costs `(E,)` that are higher by more than its own differ."""
        if not len(noisy):
            return
        if self.tolerated == math.inf:
            own = plain_costs(self._context, x[None], len(noisy))[0]
            self.usual, self.tolerated = float(np.median(own)), float(own.mean() + own.std())
        if np.median(noisy) > self.tolerated:
            actor.scale_noise(1 / 2)

    def begin(self, goal: Goal) -> None:
        """A trained controller is about to have its first update."""
        if len(goal.recent):
            self.hoped = goal.recent_risk() - _LITTLE * _spread(goal)

    def raise_if_stuck(self, actor: Actor, goal: Goal) -> None:
        """Firm feedback cancels a little noise at once, which then shows no other course."""
        due = any(goal.progress - goal.pace < share <= goal.progress for share in _RAISED_AT)
        costs = goal.recent[:, 0]
        if due and len(costs) and np.median(costs) < self.usual + _LITTLE * _spread(goal):
            broken = (goal.duals.errors > 0).any()
            if broken if goal.limits else goal.recent_risk() > self.hoped:
                actor.scale_noise(2)

    def follow(self, actor: Actor, goal: Goal) -> None:
        """Let it fade under limits, and otherwise keep an untrained controller's from doing so."""
        now, before = goal.progress, goal.progress - goal.pace
        if self._context.problem.limits:
            actor.scale_noise((1 - _FADED * now**2) / (1 - _FADED * before**2))
        elif not actor.trained:
            # Left to itself it falls early in a long run, which then ends in a poor optimum.
            actor.keep_noise(1 - now)


def _spread(goal: Goal) -> float:
    """That of the recent costs. It is NaN if one of them is infinite."""
    with np.errstate(invalid="ignore"):
        return float(goal.recent[:, 0].std())
