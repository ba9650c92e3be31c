"""The iterate that does best on the validation scenarios, and when to give up on a better one."""

import math
from dataclasses import dataclass, replace

import torch

from .._problem.point import Point, gain_scale
from .._problem.sample import Sample
from .._result import Progress
from .context import Context

# Validation has stopped improving when it has not fallen by this fraction while the training
# risk did so many times, and the evaluations and the steps grew by this factor.
_IMPROVEMENT, _PATIENCE, _PATIENCE_FACTOR = 1e-4, 10, 3


@dataclass(frozen=True)
class Validated:
    """An iterate on the training scenarios, and the same parameters on the validation scenarios."""

    training: Point
    validation: Point


class Validation:
    """Follows the incumbent.

    Attributes:
        chosen, latest: The iterate that did best, and the last one tried. None without scenarios.
    """

    def __init__(
        self, context: Context, chosen: Validated | None = None, latest: Validated | None = None
    ) -> None:
        self._context, self.chosen, self.latest = context, chosen, latest
        self._read, self._lowest, self._since = 0, Progress(0, "", 0, math.inf, 0, math.inf), 0

    def update(self, best: Point) -> None:
        """Validate the best point, if it is new."""
        latest, sample = self.latest, self._context.problem.validation
        if sample is None or (latest and torch.equal(latest.training.x, best.x)):
            return
        self.latest = Validated(best, self._measured(best, sample))
        if self.chosen is None or self.latest.validation.value <= self.chosen.validation.value:
            self.chosen = self.latest

    def rescore(self) -> None:
        """The scenarios have grown."""
        incumbent = self._context.incumbent
        if self.chosen is not None:
            x = self.chosen.training.x
            point = incumbent.best if torch.equal(x, incumbent.best.x) else incumbent.measure(x)
            point = self._context.objective.plain(point, incumbent.problem.training)
            self.chosen, sample = replace(self.chosen, training=point), incumbent.problem.validation
            if sample and sample.size != len(self.chosen.validation.costs):
                self.latest = self.chosen = Validated(point, self._measured(point, sample))

    def reset_unused(self, unused: list[int]) -> None:
        """Put the chosen point's unused parameters back at their start."""
        if self.chosen is not None:
            training = self._context.incumbent.with_start_values(self.chosen.training, unused)
            self.chosen = replace(self.chosen, training=training)

    def exhausted(self, history: list[Progress]) -> bool:
        """Whether it has stopped improving. All that decides it is in the history."""
        if self.chosen is None:
            return False
        first = history[0].validation or 0.0
        for record in history[self._read :]:
            value = math.inf if record.validation is None else record.validation
            lowest = math.inf if self._lowest.validation is None else self._lowest.validation
            if lowest == math.inf or lowest - value > _IMPROVEMENT * gain_scale(value, first):
                self._lowest, self._since = record, 0
            elif value > lowest:
                fall = history[record.step - 1].best - record.best
                self._since += fall > _IMPROVEMENT * gain_scale(record.best, history[0].best)
        self._read, now = len(history), history[-1]
        return (
            self._since >= _PATIENCE
            and now.evaluations >= _PATIENCE_FACTOR * self._lowest.evaluations
            and now.step >= _PATIENCE_FACTOR * max(self._lowest.step, _PATIENCE)
        )

    def _measured(self, point: Point, sample: Sample) -> Point:
        objective = self._context.objective
        with self._context.budget.free():
            return objective.plain(objective.measure(point.x, sample), sample)
