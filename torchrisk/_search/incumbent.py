"""The best point so far on the training scenarios."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._problem.point import Point
from .._problem.problem import Problem, diverged
from .._scenarios.owner import Scenarios
from .._tensors import Array
from .objective import Objective

# A risk of minus infinity this near the best point, relatively, is where the search was heading.
_NEIGHBOURHOOD = 0.01


class Incumbent:
    """Only an exact score on all the training scenarios changes it. Only more of them raise it.

    Attributes:
        best: The lowest point scored.
        start_value: The risk at the start.
    """

    def __init__(self, scenarios: Scenarios, objective: Objective) -> None:
        self._scenarios, self._objective, start = scenarios, objective, scenarios.problem.start
        self._watcher: Callable[[Point], object] | None = None
        self._latest: Point | None = None
        self.best, self.start_value = Point(start, math.inf, start[:0]), math.inf

    @property
    def problem(self) -> Problem:
        """What is being solved."""
        return self._scenarios.problem

    def tell(self, watcher: Callable[[Point], object]) -> None:
        """Pass every point that is offered on to this function."""
        self._watcher = watcher

    def move_to(self, best: Point) -> None:
        """Take that for the best point, as when it has been scored on other scenarios."""
        self.best, self._latest = best, None
        self._objective.trust(best)

    def begin(self, best: Point, start_value: float) -> None:
        """Go on from the start as it was scored, or from a stored best point."""
        self._objective.trust(replace(best, x=self.problem.start))
        self.move_to(best)
        self.start_value = start_value

    def rebase(self, fall: float) -> None:
        """Judge gains as if the risk had fallen by that much from the start."""
        self.start_value = self.best.value + fall

    def measure(self, x: Tensor) -> Point:
        """The point `(d,)`, scored on all the training scenarios."""
        for known in (self.best, self._latest):
            if known is not None and len(known.costs) and torch.equal(x, known.x):
                return self.revalued(known)
        return self._objective.measure(x, self.problem.training)

    def forget_latest(self) -> None:
        """Before each step, so that a resumed run makes the passes that an unbroken one does."""
        self._latest = None

    def offer(self, point: Point) -> None:
        """Keep a point that was scored on all the training scenarios, if it is the best so far."""
        if self._watcher and point is not self.best:
            self._watcher(point)
        # On a small part of the scenarios, points tie at a floor. The later has learnt from more.
        level = self.problem.pool is not None and point.value == self.best.value < self.start_value
        if point.value < self.best.value or level:
            self.move_to(point)
        else:
            self._latest = point

    def revalued(self, point: Point) -> Point:
        """A point that was scored on all the training scenarios, under the present penalty."""
        value = self._objective.risks(point.x[None], point.costs[None], self.problem.training)
        return Point(point.x, float(value[0]), point.costs)

    def consider(self, x: Tensor) -> Point:
        """The point `(d,)` on all the training scenarios. It is kept if it is the best so far."""
        point = self.best if torch.equal(x, self.best.x) else self.measure(x)
        self.offer(point)
        return point

    def keep_lowest(self, x: Tensor, values: Array) -> None:
        """Of `(K, d)` candidates with training risks `(K,)`, keep the lowest if it is the best."""
        if values.min() < self.best.value:
            # Scored again alone, so that the value is what a plain call gives, to the last bit.
            self.consider(x[int(values.argmin())].clone())

    def unbounded(self) -> bool:
        """Whether the best point has diverged, or lies beside one whose risk was minus infinity."""
        x, other = self.best.x, self._objective.unbounded_at
        beside = other is not None and bool(
            ((other - x).abs() <= _NEIGHBOURHOOD * (1 + x.abs())).all()
        )
        return beside or diverged(x, self.best.value, self.problem.start)

    def reset_unused(self, unused: list[int]) -> None:
        """Put the best point's unused parameters back at their start."""
        self.best = self.with_start_values(self.best, unused)

    def with_start_values(self, point: Point, unused: list[int]) -> Point:
        """The point with those of the parameters at their start that change none of its costs."""
        x, variables = point.x.clone(), self.problem.variables
        parts, starts = variables.split(x), variables.split(self.problem.start)
        for i in unused:
            parts[i].copy_(starts[i])
        if torch.equal(x, point.x):
            return point
        if torch.equal(self.measure(x).costs, point.costs):
            return replace(point, x=x)
        # Some were only idle near the start. Each half is tried, while there is time.
        half, budget = len(unused) // 2, self._objective.budget
        for part in (unused[:half], unused[half:]) if half else ():
            point = point if budget.overdue() else self.with_start_values(point, part)
        return point
