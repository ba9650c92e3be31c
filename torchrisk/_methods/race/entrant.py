"""One run in the race, and how fast it is gaining."""

import math

from torch import Tensor

from ..._problem.point import Point
from ..._search.context import Context
from ..._stage import Report
from ..._storage import Storable
from ..contender import Contender

# Its point is scored when its work has grown by this share, and by so many scorings and steps.
# A descent's first time waits for no steps, which on rough ground are dear.
_GROWTH, _LEAST_SCORINGS, _LEAST_STEPS = 0.3, 6, 5
# Gains come in bursts, so a rate is taken to be at least this share of the one before.
_REMEMBERED = 1 / 4


class Entrant(Storable):
    """A run, and its record on the training scenarios.

    Attributes:
        x, value: Its lowest point so far `(d,)`, and that point's risk.
        level: Its lowest under the risk that it steps on, which for a population may be milder.
        rates: What the level fell by for each unit of work, before each of the last two scorings.
        spent, scored_at: The work that it has had, and had when it was last scored.
        steps: Those since then.
        credit: The work that it is owed.
    """

    _context: Context
    run: Contender
    x: Tensor
    value: float
    level: float
    rates: list[float]
    spent: float
    scored_at: float
    steps: int
    credit: float = 0.0

    def __init__(self, context: Context, run: Contender, value: float = math.inf) -> None:
        self._context, self.run, self.x, self.value, self.level = context, run, run.x, value, value
        self.rates, self.spent, self.scored_at, self.steps = [], 0.0, 0.0, 0

    @property
    def rate(self) -> float:
        """Its recent gain for each unit of work. NaN until that is known."""
        return max(self.rates[-1], _REMEMBERED * self.rates[0]) if self.rates else math.nan

    @property
    def outlook(self) -> float:
        """What it would gain at that rate if its work doubled. Infinite until it has two."""
        if self.run.outcome:
            return 0.0
        return self.rate * self.spent if len(self.rates) > 1 else math.inf

    def step(self, *, watched: bool = True) -> tuple[Report, bool]:
        """Take a step, and say whether its point was then scored. It always is if it stalled."""
        budget, run = self._context.budget, self.run
        work, phase = budget.work, run.phase
        report = run.step()
        self.spent, self.steps = self.spent + budget.work - work, self.steps + 1
        needed = max(_GROWTH * self.scored_at, _LEAST_SCORINGS * self._context.scoring)
        worked, stepped = self.spent - self.scored_at >= needed, self.steps >= _LEAST_STEPS
        first = stepped if run.explores else worked
        due = watched and run.checked and (worked and stepped if self.rates else first)
        if run.phase > phase:
            self.level = math.inf  # It now steps on another risk.
        elif not (due or run.outcome):
            return report, False
        self.record(run.score())
        return report, True

    def earn(self, work: float) -> None:
        """Add to its credit."""
        self.credit += work

    def shift(self, change: float) -> None:
        """More scenarios have changed the best risk by that much, and so its own."""
        self.value += change
        if self.run.risk is self._context.problem.training.risk:
            self.level += change

    def reweigh(self) -> None:
        """The penalty for limits has changed."""
        value = self._context.incumbent.consider(self.x).value
        if math.isfinite(value - self.value):
            self.level += value - self.value
        self.value = value
        self.run.reweigh()

    def record(self, point: Point) -> None:
        """Take its present point, as scored on the training scenarios."""
        level = self._level(point)
        if self.level < math.inf:
            # A fall from a wild start says nothing of the gains to come.
            gain = min(self.level - level, abs(level)) if level < self.level else 0
            self.rates = [*self.rates[-1:], gain / max(self.spent - self.scored_at, 1)]
        if point.value <= self.value:
            self.x, self.value = point.x, point.value
        self.level, self.scored_at, self.steps = min(level, self.level), self.spent, 0

    def _level(self, point: Point) -> float:
        training = self._context.problem.training
        if self.run.risk is training.risk:
            return point.value
        return self._context.risk(point.x, point.costs, training.under(self.run.risk))
