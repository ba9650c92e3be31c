"""What the solver's loop expects of a method."""

import abc
from typing import ClassVar

from torch import Tensor

from .._problem.point import Point
from .._result import Status
from .._stage import Outcome, Position, Report, Stage
from .._storage import Storable
from .context import Context


class Run(Storable, abc.ABC):
    """A stage in progress. It can be stored between any two steps.

    Attributes:
        x: Its current point `(d,)`, which need not have been scored on all the scenarios.
        phase: Counts the moments at which `x` was worth a closer look.
        outcome: None until it has ended.
    """

    # Whether the training scenarios may grow, and the penalty for limits change, between its steps.
    _grows: ClassVar[bool] = False
    _context: Context
    x: Tensor
    phase: int
    outcome: Outcome | None

    def __init__(self, context: Context, x: Tensor) -> None:
        self._context = context
        self.x, self.phase, self.outcome = x, 0, None

    @property
    def converged(self) -> bool:
        """Whether it has ended at a minimum."""
        return self.outcome is not None and self.outcome.status is Status.CONVERGED

    @abc.abstractmethod
    def step(self) -> Report:
        """Do one iteration. Points scored on all scenarios are offered to the incumbent."""

    @abc.abstractmethod
    def positions(self) -> list[Position]:
        """Where it stands: one entry, or one for each method that it runs."""

    def candidate(self) -> Tensor:
        """The point `(d,)` most worth scoring on all the scenarios."""
        return self.x

    def score(self) -> Point:
        """Its point after this step, on all the training scenarios. The incumbent is offered it."""
        return self._context.incumbent.consider(self.x)

    def take_more(self) -> None:
        """Go on with the problem's new scenarios. One that had ended may take that back."""

    def reweigh(self) -> None:
        """Go on under a new penalty for the limits. One that stays ended is started again."""


class Solver(Stage):
    """The settings of a method for a fixed sample."""

    @abc.abstractmethod
    def _start(self, context: Context, x: Tensor) -> Run:
        """A run from the `(d,)` point `x`."""

    def _continue(self, context: Context, positions: list[Position]) -> Run:
        """A run in place of one whose working state is lost. Its positions have been scored."""
        return self._start(context, context.incumbent.best.x)
