"""When the multipliers are updated, and when they have settled."""

import math

from torch import Tensor

from ..._storage import Storable
from ..context import Context

# Progress is judged over at least so many steps, and so many scorings' worth of work.
_LEAST_STEPS, _LEAST_SCORINGS = 8, 6
# They have settled after this many updates in a row that brought nothing.
_MOST_IDLE = 10
# An update brings something if it takes the first fraction off the distance from the limits, or
# the second off the gap.
_NEARER, _NARROWER = 0.01, 0.3
# Restoring takes at most this share of the work, unless the run has paused.
_RESTORING_SHARE = 0.15


class Pacing(Storable):
    """A window of steps, and the best that earlier ones have brought.

    Attributes:
        steps, work, value: The steps in the window, and the work and best value at its start.
        phase: The run's, then.
        judged: The point `(d,)` that the last update was made from.
        distance, gap, risk: The lowest so far of the distance from the limits, of the gap between
            the best feasible risk and the penalised minimum, and of that risk.
        restoring: The work that restoration has taken.
        narrowed_from: The best feasible risk when a VaR's band was last narrowed.
    """

    _context: Context
    steps: int
    work: float
    value: float
    phase: int
    judged: Tensor | None
    idle: int
    distance: float
    gap: float
    risk: float
    restoring: float
    narrowed_from: float

    def __init__(self, context: Context) -> None:
        self._context, self.restoring, self.judged = context, 0.0, None
        self.begin_window(0)
        self.forget()

    @property
    def spent(self) -> bool:
        """Whether updates have stopped bringing anything."""
        return self.idle >= _MOST_IDLE

    @property
    def can_restore(self) -> bool:
        """Whether restoration is within its share of the work."""
        return self.restoring <= _RESTORING_SHARE * self._context.budget.work

    def forget(self, narrowed_from: float = math.inf) -> None:
        """The problem has changed, so earlier figures say nothing."""
        self.idle, self.distance, self.gap, self.risk = 0, math.inf, math.inf, math.inf
        self.narrowed_from = narrowed_from

    def begin_window(self, phase: int) -> None:
        """Count from here."""
        context = self._context
        self.steps, self.phase = 0, phase
        self.work, self.value = context.budget.work, context.incumbent.best.value

    def stepped(self) -> float | None:
        """Count a step. If that ends the window, give what it gained."""
        context, self.steps = self._context, self.steps + 1
        best = context.incumbent.best
        long = context.budget.work - self.work >= _LEAST_SCORINGS * context.scoring
        moved = self.judged is None or not best.x.equal(self.judged)
        return self.value - best.value if long and moved and self.steps >= _LEAST_STEPS else None

    def restored(self, work: float) -> None:
        """Count that much work of restoration."""
        self.restoring += work

    def record(self, distance: float, gap: float, risk: float, negligible: float) -> None:
        """Take how things stand at an update."""
        nearer = distance < (1 - _NEARER) * self.distance
        lower = not distance and risk < self.risk - negligible
        better = nearer or lower or gap < (1 - _NARROWER) * self.gap
        self.idle, self.judged = 0 if better else self.idle + 1, self._context.incumbent.best.x
        if better:
            self.distance, self.gap = min(distance, self.distance), min(gap, self.gap)
            self.risk = math.inf if distance else risk
