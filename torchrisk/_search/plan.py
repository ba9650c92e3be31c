"""The runs that a stage consists of."""

import abc
from dataclasses import dataclass

from torch import Tensor

from .._problem.problem import Problem
from .._stage import Stage
from .._storage import Storable
from .._training.learner import Task
from .context import Context


@dataclass(frozen=True)
class Leg(Storable):
    """One run, of a `Trainer` or a `Solver`. It begins at the best point so far.

    Attributes:
        share: Of the budget that is left, for training.
        anew: Whether it begins from other random weights instead.
        if_stalled: Whether it runs only if the one before has stalled.
    """

    stage: Stage
    share: float = 1.0
    anew: bool = False
    if_stalled: bool = False


class Planner(Stage):
    """A stage that chooses others."""

    @abc.abstractmethod
    def _plan(self, context: Context, task: Task) -> list[Leg]:
        """Once the start has been scored. Only the last may be a `Solver`."""


def held(problem: Problem, trained: Tensor) -> Tensor:
    """The entries `(d,)` that training left alone, in parameters that it moved, as pruned ones."""
    entries = trained == problem.start
    for part in problem.variables.split(entries):
        part &= ~part.all()
    return entries
