"""When a run's point is scored on all the training scenarios, and when those change."""

import bisect
import math
from functools import partial

import torch
from torch import Tensor

from .._problem.outputs import column
from .._result import Progress
from .._risk.intervals import rough_error
from .._stage import Report
from .context import Context
from .judge import Judge
from .stage import Run

# A stage that works on subsamples has its point scored after this many scorings' worth of work.
# Without a budget, the first times come sooner.
_INTERVAL, _FIRST_INTERVAL = 16, 2
# A search that has converged takes this many times the scenarios. No more are drawn while it has
# gained less than this fraction of the risk on the last ones.
_REFINEMENT, _REFINED = 4, 2e-4
# It is still gaining if it has fallen by its standard error since this share of the evaluations.
_EARLIER = 2 / 3


class Scoring:
    """Makes the passes that the scenarios' schedule calls for."""

    def __init__(self, context: Context, judge: Judge) -> None:
        self._context, self._judge, self._schedule = context, judge, context.scenarios.schedule
        self._budget, self._incumbent = context.budget, context.incumbent
        self.resume(0.0)

    def state(self) -> dict[str, float]:
        """The work at the last scoring, and the best risk just after the scenarios last grew."""
        return {"scored_at": self._scored_at, "refined_from": self._refined_from}

    def resume(self, scored_at: float, refined_from: float = math.inf) -> None:
        """Go on from a `state`."""
        self._scored_at, self._refined_from = scored_at, refined_from

    def begin(self) -> None:
        """Score the start."""
        start = self._schedule.begin(self._judge.best_on)
        self._incumbent.begin(start, start.value)

    def step(self, run: Run) -> Report:
        """Have the run take a step, and score its point if it has ended or that is overdue."""
        budget, incumbent = self._budget, self._incumbent
        best, work, seconds = incumbent.best, budget.work, budget.clock.seconds
        report = run.step()
        self._schedule.stepped(budget.work - work, budget.clock.seconds - seconds)
        self._take_fewer(run)
        scoring, first = self._context.scoring, _INTERVAL if budget.limited else _FIRST_INTERVAL
        interval = min(_INTERVAL * scoring, max(self._scored_at, first * scoring))
        overdue = budget.work - self._scored_at > interval
        if run.outcome or (overdue and incumbent.best is best):
            self._score(run.candidate())
            self._take_fewer(run)
        if overdue or incumbent.best is not best:
            self._scored_at = budget.work
        return report

    def score_last(self, run: Run | None) -> None:
        """The point of a run that was cut short, or else the best of its last batch."""
        best, latest = self._incumbent.best, self._context.objective.latest
        with self._budget.optional():
            self._score(run.candidate() if run else best.x)
        if (
            latest is not None
            and self._incumbent.best is best
            and self._schedule.spares_a_scoring()
        ):
            with self._budget.optional(
                self._budget.reserved - self._context.problem.training.evaluations
            ):
                self._score(latest.clone())

    def take_more(self, run: Run, history: list[Progress], *, last: bool) -> None:
        """More scenarios as the work grows, and when the `last` stage has solved those it has."""
        if not self._may_resize(run):
            return
        self._judge.resize(self._schedule.catch_up(self._incumbent.best, self._judge.best_on))
        schedule, best, solved = self._schedule, self._incumbent.best, last and run.converged
        gained = self._refined_from - best.value > _REFINED * self._context.scale(best.value)
        if schedule.draws and not gained:
            return
        if solved or (not run.outcome and schedule.due(partial(self._gaining, history))):
            point = schedule.grow(_REFINEMENT if solved else 2, best, self._judge.best_on)
            self._refined_from = point.value if point else self._refined_from
            self._judge.resize(point)

    def take_all(self) -> None:
        """At the end, all the given scenarios, if some were left out and there is budget."""
        self._judge.resize(self._schedule.finish(self._incumbent.best, self._judge.best_on))

    def _take_fewer(self, run: Run) -> None:
        """As soon as the cost has slowed. Otherwise the last scorings would take all the time."""
        if self._may_resize(run) and not run.outcome:
            with self._budget.exempt():
                self._judge.resize(self._schedule.shrink(self._incumbent.best, self._judge.best_on))

    def _may_resize(self, run: Run) -> bool:
        return run._grows and not (self._judge.limits and self._judge.limits.certifying)

    def _score(self, x: Tensor) -> None:
        if not torch.equal(x, self._incumbent.best.x):
            with self._schedule.timing():
                self._incumbent.consider(x)

    def _gaining(self, history: list[Progress]) -> bool:
        objective, sample = self._context.objective, self._context.problem.training
        best, earlier = self._incumbent.best, _EARLIER * self._budget.evaluations
        then = bisect.bisect(history, earlier, key=lambda record: record.evaluations)
        gain = history[max(then - 1, 0)].best - objective.plain(best, sample).value
        error = rough_error(sample.risk, column(best.costs))
        return gain > error + (objective.penalty.error(best.costs) if objective.penalty else 0)
