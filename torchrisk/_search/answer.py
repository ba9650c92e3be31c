"""The point that a search would return: within any limits, validated, and confirmed."""

from collections.abc import Callable
from typing import Any

from .._engines.confirmation import distrust
from .._engines.evaluator import Evaluator
from .._engines.tails import WithTails
from .._problem.point import Point
from .._scenarios.steered import Steered
from .constrained.constraints import Constraints
from .constrained.rare import Rare
from .context import Context
from .review import Review
from .snapshot import Snapshot
from .validation import Validation


class Answer:
    """Keeps all those scores in step with the incumbent.

    Args:
        renew_run: Tells the running stage that the best point has been scored anew.

    Attributes:
        limits: None if there are none.
    """

    def __init__(
        self,
        context: Context,
        evaluator: Evaluator,
        review: Review,
        renew_run: Callable[[], None],
        steered: Steered | None = None,
    ) -> None:
        self._context, self._evaluator, self._review = context, evaluator, review
        self._renew_run, self.validation = renew_run, Validation(context)
        limits, logical = context.problem.limits, evaluator.module.logical
        rare = (
            Rare(context, evaluator, steered)
            if steered and isinstance(evaluator, WithTails)
            else None
        )
        self.limits = Constraints(context, limits, logical, rare) if limits else None

    @property
    def leading(self) -> Point:
        """The best answer on the training scenarios, with its risk for its value."""
        return self.limits.leading if self.limits else self._context.incumbent.best

    @property
    def returned(self) -> Point:
        """The point to return if the search ended now."""
        return self.validation.chosen.training if self.validation.chosen else self.leading

    @property
    def reported(self) -> Point:
        """The same, with PyTorch's own costs if rounding has made compiled ones differ."""
        return self._review.reported(self.returned)

    def begin(self) -> None:
        """The start has been scored."""
        if self.limits:
            self.limits.begin()
        if not self.limits or self.limits.hold:
            self.validation.update(self.leading)

    def resume(self, snapshot: Snapshot, limits: dict[str, Any]) -> None:
        """Go on from a snapshot, and from the working state of any limits."""
        if self.limits:
            self.limits.check(snapshot.limited)
        self._context.incumbent.begin(snapshot.best, snapshot.start_value)
        self.validation = Validation(self._context, snapshot.chosen, snapshot.latest)
        if self.limits and snapshot.limited:
            self.limits.resume(snapshot.limited, limits)

    def validate(self) -> None:
        """Validate the leading point, if it is new, keeps the limits and can be afforded."""
        if not self.limits or self.limits.hold:
            with self._context.budget.optional():
                self.validation.update(self.leading)

    def rescored(self) -> None:
        """The best point has been scored on other scenarios."""
        with self._context.budget.exempt():
            if self.limits:
                self.limits.rescore()
            self._renew_run()
            self.validation.rescore()
        chosen = self.validation.chosen
        if self.limits and chosen and not self.limits.hold_at(chosen.training):
            self.validation = Validation(self._context)

    def refuted(self, last: bool, ended: bool) -> bool:
        """Whether PyTorch gives the returned point other costs. Those are then in force."""
        review, point, limits = self._review, self.returned, self.limits
        if not review.refutes(self._context, point, last=last, ended=ended):
            plain = review.reported(point)
            # Rounding alone may have put it within the limits.
            if not (last and limits and plain is not point):
                return False
            if limits.hold_at(plain) or not limits.hold_at(point):
                return False
            distrust(self._evaluator)
            review.rescore(self._context)
        self._cost_changed()
        return True

    def edited(self, step: int | None) -> bool:
        """After that step, or at the end: whether a callback has changed the cost."""
        if changed := self._review.edited(self._context, step):
            self._cost_changed()
        return changed

    def finish(self, *, spent: bool, stopped: bool) -> None:
        """The last changes to it. The budget may have ended the search, or a callback."""
        unused, limits = self._evaluator.unused, self.limits
        if limits:
            if not stopped and limits.restore(spent):
                self.validate()
            limits.certify_at_last()
            unused = limits.unlimited(unused)
        with self._context.budget.optional():
            (limits or self._context.incumbent).reset_unused(unused)
            self.validation.reset_unused(unused)

    def _cost_changed(self) -> None:
        """The best point has been scored anew, and no other score holds."""
        if self.limits:
            self.limits.reopen()
        self.validation = Validation(self._context)
        self.rescored()
        self.validate()
        if self.limits:
            self.limits.aim_as_given()
