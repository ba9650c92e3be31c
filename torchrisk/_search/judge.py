"""Picks the point that a search returns, for both drivers, and has it certified and confirmed."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engines.confirmation import distrust
from .._engines.evaluator import Evaluator
from .._engines.tails import WithTails
from .._problem.point import Point
from .._problem.sample import Sample
from .._risk.paired import clearly_lower
from .._scenarios.steered import Steered
from .._training.duals import Aims
from .._training.goal import Goal
from .._training.learner import Learner
from .constrained.constraints import Constraints
from .constrained.rare import Rare
from .context import Context
from .review import Review
from .snapshot import Snapshot
from .validation import Validation

# The rows double only once training has had this many times as many evaluations.
_SCORINGS = 100
_NO_AIMS = Aims(*np.empty((3, 0)))


class Judge:
    """It goes by rows that no candidate was trained on, wherever there are any.

    Those are the validation scenarios. Training on a sampler never sees the training sample either.
    The start is always a candidate.

    Args:
        renew_run: Tells the running stage that the best point has been scored anew.

    Attributes:
        limits: None if there are none.
        start, trained: The start, and the point that it took from training, as last scored.
        advice: The last learner's.
    """

    def __init__(
        self,
        context: Context,
        evaluator: Evaluator,
        review: Review,
        renew_run: Callable[[], None],
        steered: Mapping[int, Steered] = {},
    ) -> None:
        self._context, self._evaluator, self._review = context, evaluator, review
        self._renew_run, self.validation = renew_run, Validation(context)
        limits, module = context.problem.limits, evaluator.module
        rare = (
            Rare(context, evaluator, steered)
            if steered and isinstance(evaluator, WithTails)
            else None
        )
        self.limits = (
            Constraints(context, limits, module.logical, module.events, rare) if limits else None
        )
        self.start: Point | None = None
        self.trained: Point | None = None
        self.advice = ""

    @property
    def rows(self) -> int:
        """The scenarios on which it scores a point."""
        return self._context.problem.training.size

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
        self.start = self._context.incumbent.best
        if self.limits:
            self.limits.begin()
        if not self.limits or self.limits.hold:
            self.validation.update(self.leading)

    def aims(self, x: Tensor, goal: Goal | None, progress: float) -> Aims:
        """Those for the limits, for a learner that is at `(d,)` at that share of its run."""
        return self.limits.aims(x, goal, progress) if self.limits else _NO_AIMS

    def offer(self, learner: Learner, goal: Goal, *, last: bool) -> bool:
        """Score its candidate, and say whether it now leads."""
        context, incumbent = self._context, self._context.incumbent
        if self.limits:
            self.limits.leave_minibatches()
        with (schedule := context.scenarios.schedule).timing():
            point = incumbent.measure(x := learner.candidate.cpu())
        if self.limits:
            self.limits.take(point, goal, last=last)
        elif schedule.auto:
            incumbent.move_to(self._picked(point, learner.unseen))
        else:
            incumbent.offer(point)
        self.trained, self.advice = self.leading, learner.advice
        if not last:
            self.resize(schedule.shrink(incumbent.best, self.best_on))
            self.resize(schedule.catch_up(incumbent.best, self.best_on))
            # Episodes are picked on few rows, whose number is then worth some of the time.
            spares = context.profile.opaque and context.budget.max_evaluations == math.inf
            if schedule.due(bool) and (
                spares or context.budget.evaluations > _SCORINGS * self.rows
            ):
                self.resize(schedule.grow(2, incumbent.best, self.best_on))
        return torch.equal(self.leading.x, x)

    def best_on(self, sample: Sample) -> Point:
        """The incumbent's point, scored on other scenarios."""
        return self._context.objective.measure(self._context.incumbent.best.x, sample)

    def resize(self, best: Point | None) -> None:
        """Take that for the incumbent, if the schedule has moved to other scenarios."""
        if best is not None:
            self._context.incumbent.move_to(best)
            self.rescored()

    @property
    def from_training(self) -> bool:
        """Whether the leading point is one that training came to."""
        return self.trained is not None and torch.equal(self.trained.x, self.leading.x)

    def reconsidered(self, sample: Sample, costs: Tensor) -> bool:
        """Whether the answer's costs `(n,)` on new draws have made it take another.

        The solver fits its sample. So it has to be clearly better than what training had come to,
        and not clearly worse than the start.
        """
        context, before = self._context, self.leading
        for rival in (self.trained, self.start) if not (self.limits or self.from_training) else ():
            suspect = rival and context.objective.unpenalised(costs[None], sample)[0] > rival.value
            if rival and (suspect or rival is self.trained) and not rival.x.equal(self.leading.x):
                theirs = self._evaluator.costs(rival.x[None], sample)[0]
                if clearly_lower(sample.risk, theirs, costs) or (
                    rival is self.trained and not clearly_lower(sample.risk, costs, theirs)
                ):
                    with context.budget.uncounted():
                        context.incumbent.move_to(context.measure(rival.x))
                    costs = theirs
        return self.leading is not before

    def state(self) -> dict[str, Any]:
        """What a resumed run needs to pick alike."""
        return {"start": self.start, "trained": self.trained}

    def resume(self, snapshot: Snapshot, parts: dict[str, Any], limits: dict[str, Any]) -> None:
        """Go on from a snapshot, any `state`, and the working state of any limits."""
        self.start = parts.get("start") or Point(
            snapshot.start, snapshot.start_value, snapshot.start[:0]
        )
        self.trained = parts.get("trained")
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

    def _picked(self, point: Point, unseen: float) -> Point:
        """A later point has learnt from more, so it wins unless it is clearly worse than the best.

        Either has to be clearly better than the start, or tie with it. `unseen` is what a rare
        tail that these rows may lack could be worth.
        """
        best, risk = self._context.incumbent.best, self._context.problem.training.risk
        assert self.start is not None
        if len(self.start.costs) != self.rows:
            self.start = self._context.measure(self.start.x)
        point = best if clearly_lower(risk, best.costs + unseen, point.costs) else point
        better = point.value == self.start.value or clearly_lower(
            risk, point.costs + unseen, self.start.costs
        )
        return point if better else self.start

    def _cost_changed(self) -> None:
        """The best point has been scored anew, and no other score holds."""
        self.trained = None
        self.start = Point(x := self._context.problem.start, math.inf, x[:0])
        if self.limits:
            self.limits.reopen()
        self.validation = Validation(self._context)
        self.rescored()
        self.validate()
        if self.limits:
            self.limits.aim_as_given()
