"""What the race expects of its descent and its population."""

import abc
from typing import ClassVar

from torch import Tensor

from .._result import Status
from .._risk.measures import RiskMeasure
from .._search.context import Context
from .._search.stage import Run
from .._stage import Outcome

NOT_SETTLED = Outcome(
    Status.STALLED,
    "The risk has stopped falling, but this may be no minimum. It may be at a jump in the cost.",
    "Tighter bounds may lead to a lower risk.",
)


class Contender(Run):
    """A run that can take part in the race.

    Its training scenarios and its penalty may change between two steps.
    """

    _grows = True
    # Whether it searches widely. Otherwise it follows gradients.
    explores: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def enter(cls, context: Context, x: Tensor, attempt: int, patient: bool) -> "Contender":
        """A run from the `(d,)` point `x`, with settings of its own choice.

        Args:
            attempt: 0 for the first, and higher once the search has come some way.
            patient: Whether a budget will end the search, so that no cap on steps is needed.
        """

    @property
    def risk(self) -> RiskMeasure:
        """The one that it now steps on. When that changes, so does its `phase`."""
        return self._context.problem.training.risk

    @property
    def checked(self) -> bool:
        """Whether this is a good step after which to score its point."""
        return True

    @property
    def failed(self) -> bool:
        """Whether it has ended with no sign of being near a minimum."""
        return self.outcome is not None and self.outcome.status in (Status.STALLED, Status.FAILED)

    @property
    def verdict(self) -> Outcome | None:
        """Its outcome, for a user who did not choose this method."""
        return self.outcome

    def look_around(self) -> None:
        """It has ended in the lead. If it left out any last checks, it now goes on with those."""
