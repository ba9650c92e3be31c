"""The training loop: draw a minibatch, step, update the goal, and now and then offer a point."""

import math
from collections.abc import Iterator
from typing import Protocol

from torch import Tensor

from .._budget import Budget
from .._result import Status
from .._stage import Outcome, Position, Report
from .._storage import Storable
from .duals import Aims
from .goal import Goal
from .learner import Learner, Task, Trainer

# A point is offered once training has had this many times the work of judging one, and this many
# times the evaluations, and has grown by this share. The first offer waits for the last multiple.
_WORK_APART = 16
_EVALUATIONS_APART = 10
_GROWTH = 0.15
_FIRST_APART = 0.4
# To go on after its end, a run goes back to this share of its way, where the steps were longer.
_REWOUND = 0.8


class Judge(Protocol):
    """Picks among the points that it is offered."""

    @property
    def rows(self) -> int:
        """The scenarios on which it scores one."""

    def aims(self, x: Tensor, goal: Goal, progress: float) -> Aims:
        """Those for the limits, for a learner that is at `(d,)` at that share of its run."""

    def offer(self, learner: Learner, goal: Goal, *, last: bool) -> bool:
        """Score its candidate, and say whether it is now the answer."""


class Training(Storable):
    """One run of a learner. It can be stored between any two steps.

    Attributes:
        span: The budget's progress at which it began, and at which it is to end.
        rewound: What it has gone back by, as a share of a run that has no budget.
        offered: The work and the evaluations by its last offer.
        picked: The goal's recent risk when the judge last took its point, or else at first.
    """

    _context: Task
    settings: Trainer
    learner: Learner
    goal: Goal
    steps: int
    span: tuple[float, float]
    rewound: float
    offered: tuple[float, int]
    picked: float
    outcome: Outcome | None

    def __init__(
        self, settings: Trainer, task: Task, x: Tensor, aims: Aims, budget: Budget, share: float
    ) -> None:
        """It starts from `(d,)`, and may use that share of what is left of the budget."""
        self._context, self.settings = task, settings
        self.goal = Goal(task, aims, settings._uses_gradients)
        self.learner, begun = settings._learner(task, x.to(task.cost.device)), budget.progress
        self.span, self.rewound = (begun, begun + share * (1 - begun)), 0.0
        self.offered = budget.work, budget.evaluations
        self.steps, self.picked, self.outcome = 0, math.nan, None

    def run(self, budget: Budget, judge: Judge) -> Iterator[Report]:
        """Each step's report. The budget may end any pass by an exception."""
        learner, goal, stream = self.learner, self.goal, self._context.stream
        while not self.outcome:
            progress = self._progress(budget)
            goal.tighten(progress, judge.aims(learner.x, goal, progress))
            batch = stream.next(self.settings.batch_size or learner.batch_size(goal))
            outputs, scalars = learner.step(batch, goal, progress)
            if not learner.informs:
                goal.update(outputs)
            self.steps += 1
            self.outcome = learner.outcome or self._ending(budget)
            if self.outcome or self._due(budget, judge.rows):
                self.offer(budget, judge, last=self.outcome is not None)
            elif math.isnan(self.picked) and goal.informed:
                self.picked = goal.recent_risk()
            name, limits = type(self.settings).__name__, goal.duals.figures()
            yield Report(name, {"scenarios": batch.size, **scalars}, limits=limits)

    def offer(self, budget: Budget, judge: Judge, *, last: bool) -> None:
        """Have the present point judged."""
        if judge.offer(self.learner, self.goal, last=last) or math.isnan(self.picked):
            self.picked = self.goal.recent_risk()
        self.offered = budget.work, budget.evaluations

    @property
    def can_go_on(self) -> bool:
        """Whether it could take more steps, if it were given more of the budget."""
        return not self.learner.outcome and self.steps != self.settings.max_iterations

    def go_on(self, budget: Budget) -> None:
        """Make the last part of the run again, in what is left of the budget."""
        self.span = (budget.progress - _REWOUND) / (1 - _REWOUND), 1
        self.rewound, self.outcome = self.learner.age - _REWOUND, None
        self.goal.duals.strengthen()

    def has_gained(self) -> bool:
        """Whether its minibatches say that the present point is better than the judge's."""
        return self.goal.recent_risk() < self.picked

    def positions(self) -> list[Position]:
        """Where it stands."""
        return [Position(self.settings._kind, self.learner.x, self.steps)]

    def _progress(self, budget: Budget) -> float:
        (begun, end), most = self.span, self.settings.max_iterations
        spent = (budget.progress - begun) / max(end - begun, 1e-9)
        age = 0 if budget.limited else self.learner.age - self.rewound
        own = self.steps / most if most else age
        return min(max(spent, own), 1)

    def _ending(self, budget: Budget) -> Outcome | None:
        """With all of a budget, it is for that to end the run."""
        whole = budget.limited and self.span[1] >= 1
        done = self.steps == self.settings.max_iterations if whole else self._progress(budget) == 1
        message = f"{type(self.settings).__name__} took its {self.steps} steps."
        advice = "To go on for longer, give a time_limit."
        return Outcome(Status.MAX_ITERATIONS, message, advice) if done else None

    def _due(self, budget: Budget, rows: int) -> bool:
        work, evaluations = self.offered
        share = _FIRST_APART if evaluations < 2 * rows else 1
        price = share * _WORK_APART * self._context.cost.profile.price(rows)
        counted = budget.max_evaluations < math.inf
        done = budget.work - self.learner.unfinished - work
        return done >= max(price, _GROWTH * work) and (
            budget.evaluations - evaluations >= share * _EVALUATIONS_APART * rows * counted
        )
