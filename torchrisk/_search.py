"""The one loop: it steps the stages, keeps the clock and the best point, and tells observers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._clock import Clock
from ._intervals import estimate, thin_tail_note
from ._problem.problem import Point, Problem
from ._problem.ranks import OutOfTime
from ._problem.sample import Sample
from ._result import Progress, Result, Status
from ._stages.base import NOT_FINITE, UNBOUNDED, Outcome, Report, Run, Stage
from ._storage import Storable, pack, unpack

# A stage that works on subsamples has its point scored after this many scorings' worth of work.
_SCORING_INTERVAL = 16
_TIME_LIMIT = Outcome(
    Status.TIME_LIMIT, "The time limit ended the search. A larger time_limit may lower the risk."
)
_FIXED = Outcome(Status.CONVERGED, "The bounds fix every variable.")
_STOPPED = Outcome(Status.STOPPED, "The callback stopped the search.")


class Observer:
    """Watches a search from outside."""

    def update(self, search: "Search", report: Report) -> bool:
        """Called after each step, whose record is `search.history[-1]`. True stops the search."""
        raise NotImplementedError


@dataclass(frozen=True)
class Choice(Storable):
    """An iterate, and the same parameters on the validation scenarios."""

    trained: Point
    validated: Point


class Search:
    """Runs stages in order on a surveyed problem.

    Attributes:
        outcome: None until the search has ended.
        choice: With validation scenarios, the iterate that did best on them.
    """

    def __init__(
        self,
        problem: Problem,
        stages: Sequence[Stage],
        clock: Clock,
        validation: Sample | None = None,
    ) -> None:
        self.problem, self.stages, self.validation = problem, stages, validation
        self.history: list[Progress] = []
        self.outcome: Outcome | None = None
        self.choice: Choice | None = None
        self.clock = clock
        self._stage = 0
        self._run: Run | None = None
        self._latest: Choice | None = None
        self._scored_at = 0.0

    @property
    def chosen(self) -> Point | None:
        """The point to return if the search ended now. None before the start has been scored."""
        return self.choice.trained if self.choice else getattr(self.problem, "best", None)

    @property
    def complete(self) -> bool:
        """Whether every stage has run to its own end."""
        return self._stage == len(self.stages)

    def run(self, observers: Sequence[Observer] = ()) -> None:
        """Search until the stages end, time runs out or an observer says to stop."""
        problem = self.problem
        stop = not self.history and self._begin(observers)
        try:
            while not (stop or self.complete):
                stop = self._record(self._step(), observers)
        except OutOfTime:
            self._wind_up(_TIME_LIMIT, observers)
        else:
            if not self.complete:
                self._wind_up(_STOPPED, observers)
        finally:
            problem.expired = lambda: False

    def result(self, log_dir: str | None = None) -> Result:
        """What the search has come to, once it has run."""
        problem, point, outcome = self.problem, self.chosen, self.outcome
        assert point is not None and outcome is not None
        sample, validation, message = problem.all, None, outcome.message
        if self.choice is not None:
            costs = self.choice.validated.costs
            validation = estimate(sample.risk, costs, None, 0.95, problem.batched.seed)
            if point.value > problem.best.value:
                message += (
                    " Validation chose an earlier iterate than the best in training, whose risk "
                    f"there is {problem.best.value:.6g}."
                )
        return Result(
            value=point.value,
            parameters=problem.variables.named(point.x),
            status=outcome.status,
            message=message + thin_tail_note(sample.risk, sample.size, sample.weights),
            history=tuple(self.history),
            evaluations=problem.evaluations,
            seconds=self.clock.seconds,
            validation=validation,
            log_dir=log_dir,
        )

    def state(self) -> dict[str, Any]:
        """All that is needed to go on from the last step, but for the history."""
        problem = self.problem
        return {
            "stage": self._stage,
            "run": pack(self._run),
            "outcome": pack(self.outcome if self.complete else None),
            "start": problem.start,
            "best": pack(problem.best),
            "choice": pack(self.choice),
            "latest": pack(self._latest),
            "random": problem.generator.get_state(),
            "counters": [problem.evaluations, problem.work, problem.first, self._scored_at],
            "seen": [problem.saw_finite, problem.abyss],
            "batching": problem.batched.state(),
            "records": len(self.history),
            "scoring_seconds": self.clock.reserve,
        }

    def resume(self, state: dict[str, Any], history: list[Progress], seconds: float) -> None:
        """Go on from a `state`, `seconds` into the run."""
        problem = self.problem
        names = ("run", "outcome", "start", "best", "choice", "latest")
        stored = unpack([state[name] for name in names], problem.start.device, _problem=problem)
        self._run, self.outcome, problem.start, problem.best, self.choice, self._latest = stored
        self._stage, self.clock.reserve = state["stage"], state["scoring_seconds"]
        problem.generator.set_state(state["random"])
        problem.evaluations, problem.work, problem.first, self._scored_at = state["counters"]
        problem.saw_finite, problem.abyss = unpack(state["seen"], problem.start.device)
        problem.batched.resume(state["batching"])
        self.history = history
        self.clock.started -= seconds

    def _begin(self, observers: Sequence[Observer]) -> bool:
        """Score the start. No time limit cuts this short: a result needs an exact value."""
        problem, clock = self.problem, self.clock
        before = clock.seconds
        problem.begin()
        self._validate()
        scoring = clock.seconds - before
        clock.reserve = 1.3 * scoring  # With room for a machine that has become busier.
        # A gradient takes about three times as long as this did, but only of one chunk.
        clock.expect(3 * scoring * min(problem.chunk_size / problem.all.size, 1))
        return self._record(Report("Start"), observers)

    def _step(self) -> Report:
        problem = self.problem
        problem.expired = self.clock.expired
        if problem.ranks.any(problem.expired()):
            raise OutOfTime
        if self._run is None:
            self._run = self.stages[self._stage]._start(problem, problem.best.x)
        run, best = self._run, problem.best
        report = run.step()
        interval = _SCORING_INTERVAL * problem.price(problem.all.size)
        overdue = problem.work - self._scored_at > interval
        if run.outcome or (overdue and problem.best is best):
            problem.consider(run.favourite())
        if overdue or problem.best is not best:
            self._scored_at = problem.work
        problem.expired = lambda: False
        if run.outcome:
            self._stage, self._run, self.outcome = self._stage + 1, None, run.outcome
            if self.complete:
                self._conclude()
        self._validate()
        return report

    def _wind_up(self, outcome: Outcome, observers: Sequence[Observer]) -> None:
        """End early, after the final scoring that the deadline left room for."""
        problem, self.outcome = self.problem, outcome
        problem.expired = lambda: False
        if self._run is not None and outcome is _TIME_LIMIT:
            problem.consider(self._run.favourite())
        self._validate()
        self._conclude()
        if problem.best.value < self.history[-1].best:
            self._record(Report(self.history[-1].stage), observers)

    def _conclude(self) -> None:
        problem = self.problem
        if problem.best.value == math.inf and self.outcome is not _STOPPED:
            self.outcome = NOT_FINITE
        elif self.complete and problem.unbounded():
            self.outcome = UNBOUNDED
        elif self.complete and problem.box.is_a_point():
            self.outcome = _FIXED
        problem.best = problem.tidy(problem.best)
        if self.choice is not None:
            self.choice = Choice(problem.tidy(self.choice.trained), self.choice.validated)

    def _validate(self) -> None:
        best = self.problem.best
        if self.validation is None or (self._latest and _same(self._latest.trained.x, best.x)):
            return
        # Validation must not move the clock by which stages share out their work.
        work = self.problem.work
        self._latest = Choice(best, self.problem.measure(best.x, self.validation))
        self.problem.work = work
        if self.choice is None or self._latest.validated.value <= self.choice.validated.value:
            self.choice = self._latest

    def _record(self, report: Report, observers: Sequence[Observer]) -> bool:
        problem = self.problem
        validation = self._latest.validated.value if self._latest else None
        self.history.append(
            Progress(
                len(self.history),
                report.stage,
                self.clock.seconds,
                problem.best.value,
                problem.evaluations,
                validation,
            )
        )
        votes = [observer.update(self, report) for observer in observers]
        return problem.ranks.any(any(votes))


def _same(a: Tensor, b: Tensor) -> bool:
    return a is b or torch.equal(a, b)
