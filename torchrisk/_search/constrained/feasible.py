"""The best point that keeps the limits, or else the one that comes nearest."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._problem.limits import Limits
from ..._problem.outputs import column
from ..._problem.point import Point
from ..._risk.measures import VaR
from ..._risk.tails import mean
from ..._storage import Storable
from ..._tensors import Array
from ..context import Context
from ..penalty import risks_of
from .targets import Targets

# A risk is on target once it is this many units in the last place under its limit.
_ROUNDING_ULPS = 2
# Among points whose VaR is just at its limit, this much room tells the safer from the others.
_TIED_ROOM = 1e-6


@dataclass(frozen=True)
class Judged(Storable):
    """A point on all the training scenarios, with its risk alone for its value.

    Attributes:
        values: Those of the limits' rows.
        excess: How far each row is outside its sides. For a linear one, rounding does not count.
        missed: How far each limited risk is over its target, or less than zero if it is under.
    """

    point: Point
    values: Array
    excess: Array
    missed: Array

    @property
    def holds(self) -> bool:
        """Whether it keeps the limits."""
        return not self.excess.any()

    @property
    def on_target(self) -> bool:
        """Whether it keeps the tightened ones too."""
        return self.holds and not (self.missed > 0).any()


class Feasible(Storable):
    """Sees every point that is scored on all the training scenarios.

    Attributes:
        best: The one to return. None until the start has been scored.
        deepest: Of the points `(d,)` that were on target, the one with the most room, if any.
        room, risk: That point's least distance from a target, in `units`, and its risk.
        units: For each row, a distance that counts as much as the others'.
    """

    _context: Context
    best: Judged | None
    deepest: Tensor | None
    room: float
    risk: float
    targets: Targets
    units: Array

    def __init__(self, context: Context, limits: Limits) -> None:
        self._context, self.best, self.deepest, self.room, self.risk = context, None, None, 0.0, 0.0
        self.targets, self.units = Targets.as_given(limits), np.ones(len(limits.high))

    def judged(self, point: Point) -> Judged:
        """How a point, scored on all the training scenarios, stands to the limits."""
        problem = self._context.problem
        limits, weights = problem.limits, problem.training.weights
        assert limits is not None
        risks = [limit.risk for limit in limits.risks]
        values = risks_of(risks, limits, point.costs[None], weights)[0]
        aimed = self.targets.values(limits, point.costs, weights) if limits.certified else values
        high = limits.high[: len(risks)]
        # Another order of summing must not find the limit broken. A tie has nothing to round.
        rounding = _ROUNDING_ULPS * problem.eps * np.abs(high) * (aimed != high)
        return Judged(
            self._context.objective.plain(point, problem.training),
            np.concatenate([values, limits.linear.values(point.x)]),
            np.concatenate([(values - high).clip(min=0), limits.linear.excess(point.x)]),
            aimed - high + rounding,
        )

    def offer(self, point: Point) -> Judged:
        """Keep the point if it is the best so far."""
        judged = self.judged(point)
        if self.best is None or self._rank(judged) < self._rank(self.best):
            self.best = judged
        room = self.room_of(judged) or _TIED_ROOM * self._spare_chance(point)
        if (
            judged.on_target
            and room > (self.room if self.room < math.inf else 0)
            and judged.point.value < math.inf
        ):
            self.deepest, self.room, self.risk = point.x, room, judged.point.value
        return judged

    def room_of(self, judged: Judged) -> float:
        """Its least distance from a target, in `units`. That is negative if it misses one."""
        return -float((judged.missed / self.units[: len(judged.missed)]).max(initial=-math.inf))

    def has_room_for(self, margins: Array) -> bool:
        """Whether the `deepest` point would still be on target with so much more `(k,)`."""
        return self.room > float((margins / self.units[: len(margins)]).max(initial=0))

    def anchor(self, point: Point) -> None:
        """Take this point for the `deepest`, if it is on target."""
        judged = self.judged(point)
        if judged.on_target:
            self.deepest, self.room, self.risk = point.x, self.room_of(judged), judged.point.value

    def distance(self, judged: Judged) -> float:
        """How far it is from keeping all the limits and targets, in `units`."""
        return sum(self._rank(judged)[1:4])

    def aim(self, targets: Targets, units: Array) -> None:
        """Judge by these from now on."""
        self.targets, self.units = targets, units
        if self.best is not None:
            self.best = self.judged(self.best.point)

    def choose(self, point: Point) -> None:
        """Take this point, whatever was best."""
        self.best = self.judged(point)

    def _spare_chance(self, point: Point) -> float:
        """The least by which it passes a VaR's limit less often than it may, as an event can."""
        return min(self._spares(point, self.targets.chances.tolist()), default=0.0)

    def _spares(self, point: Point, chances: list[float]) -> list[float]:
        """How much less often it passes each limit than that chance, for those that have one."""
        limits, weights = self._context.problem.limits, self._context.problem.training.weights
        assert limits is not None
        return [
            chance - float(mean((column(point.costs, i) > limit.at_most).double(), weights))
            for limit, i, chance in zip(limits.risks, limits.columns, chances, strict=True)
            if not math.isnan(chance)
        ]

    def _rank(self, judged: Judged) -> tuple[float, ...]:
        """Linear limits come first, since no scenario can make them hard to keep."""
        excess, risks = judged.excess / self.units, len(judged.missed)
        return (
            judged.point.value == math.inf,
            float(excess[risks:].sum()),
            float(excess[:risks].sum()),
            float((judged.missed / self.units[:risks]).clip(min=0).sum()),
            0 if judged.holds else self._surplus_chance(judged.point),
            judged.point.value,
        )

    def _surplus_chance(self, point: Point) -> float:
        """How much too often it passes the VaRs' limits. An event's VaR is 1 however often."""
        limits = self._context.problem.limits
        assert limits is not None
        chances = [x.risk.tail_mass() if type(x.risk) is VaR else math.nan for x in limits.risks]
        return sum(max(-spare, 0) for spare in self._spares(point, chances))
