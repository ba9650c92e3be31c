"""The one loop: it steps the stages, and tells observers."""

import math
import weakref
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._budget import Budget, OutOfEvaluations
from .._engines.evaluator import Evaluator
from .._engines.ranks import OutOfTime
from .._problem.problem import Problem
from .._result import Progress, Result, Status
from .._scenarios.owner import Scenarios
from .._scenarios.source import Source
from .._storage import pack, unpack
from . import endings
from .answer import Answer
from .context import Context, Draws
from .incumbent import Incumbent
from .objective import Objective
from .plateau import leaves_a_plateau
from .results import Findings
from .review import Review
from .scoring import Scoring
from .snapshot import Snapshot
from .stage import NOT_FINITE, UNBOUNDED, Outcome, Position, Report, Run, Stage

# A cost that keeps changing would never let the search end.
_MOST_RESTARTS = 2


class Observer:
    """Watches a search from outside."""

    def update(self, search: "Search", report: Report) -> bool:
        """Called after each step, whose record is `search.history[-1]`. True stops the search."""
        raise NotImplementedError


class Search:
    """Runs stages in order.

    Args:
        generator: For the random choices. By default, a new one with the problem's seed.
        source: Lets it choose, and judge, the number of scenarios. Otherwise they are as given.

    Attributes:
        outcome: None until the search has ended.
    """

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        stages: Sequence[Stage],
        budget: Budget,
        generator: torch.Generator | None = None,
        source: Source | None = None,
    ) -> None:
        self.evaluator, self.stages, self.clock = evaluator, stages, budget.clock
        self._judged, self._restarts = source is not None, 0
        generator = generator or torch.Generator().manual_seed(problem.seed)
        review = Review(evaluator, self.clock, quick=not self._judged)
        source, objective = source or Source(problem, evaluator.ranks), Objective(evaluator, budget)
        scenarios = Scenarios(source, evaluator, budget, generator, self._judged, review.seconds)
        incumbent, random = Incumbent(scenarios, objective), Draws(generator, problem.start)
        self.context = Context(scenarios, objective, incumbent, budget, random)
        search = weakref.proxy(self)  # A cycle would keep the scenarios until a collection.
        self.answer = Answer(
            self.context, evaluator, review, lambda: search._renew_run(), source.steered
        )
        self._scoring, self._schedule = Scoring(self.context, self.answer), scenarios.schedule
        self.history: list[Progress] = []
        self.outcome: Outcome | None = None
        self._notes: list[str] = []
        self._stage = 0
        self._run: Run | None = None
        self._positions: list[Position] = []

    @property
    def problem(self) -> Problem:
        """What is being solved."""
        return self.context.problem

    @property
    def complete(self) -> bool:
        """Whether every stage has run to its own end."""
        return self._stage == len(self.stages)

    @property
    def present(self) -> Tensor:
        """The point `(d,)` that it has come to, which may not have been scored yet."""
        return (
            self._run.candidate() if self._run and not self.answer.limits else self.answer.leading.x
        )

    @property
    def spent(self) -> bool:
        """Whether the budget has ended it, perhaps within a step."""
        return self.outcome in (endings.OUT_OF_TIME, endings.OUT_OF_EVALUATIONS)

    def run(self, observers: Sequence[Observer] = ()) -> None:
        """Search until the stages end, the budget runs out or an observer says to stop."""
        finished, stop = self.complete, not self.history and self._begin(observers)
        try:
            while not (stop or self.complete):
                stop = self._record(self._step(), observers)
        except OutOfTime:
            self._wind_up(endings.OUT_OF_TIME, observers)
        except OutOfEvaluations:
            self._wind_up(endings.OUT_OF_EVALUATIONS, observers)
        else:
            if not self.complete:
                self._wind_up(endings.STOPPED, observers)
        self._take_up_edits(None)
        # A stored run that had finished has just been scored, in PyTorch unless it is compiled.
        if (self.evaluator.compiled or not finished) and self.answer.refuted(True, self.complete):
            self._end_again(endings.REFUTED)

    def result(self, log_dir: str | None = None, advice: Mapping[str, str] = {}) -> Result:
        """What it has come to, once it has run. `advice` maps an outcome's to the caller's own."""
        assert self.outcome is not None
        findings = Findings(self.evaluator, self.context, self.answer, self.history, self._judged)
        return findings.result(self.outcome, self._notes, log_dir, advice)

    def snapshot(self) -> Snapshot:
        """The search after its last whole step."""
        context, validation, limits = self.context, self.answer.validation, self.answer.limits
        parts = {"run": self._run, **self._scoring.state(), "taken": context.scenarios.stream.taken}
        working = {**pack(parts), "engine": pack(self.evaluator.engine.state())}
        return Snapshot(
            stage=self._stage,
            outcome=self.outcome if self.complete else None,
            notes=self._notes,
            start=self.problem.start,
            start_value=context.incumbent.start_value,
            best=context.objective.plain(context.incumbent.best, self.problem.training),
            chosen=validation.chosen,
            latest=validation.latest,
            unbounded_at=context.objective.unbounded_at,
            random=context.random.generator.get_state(),
            evaluations=context.budget.evaluations,
            work=context.budget.work,
            reserve=self.clock.reserve,
            sizes=self._schedule.sizes,
            positions=self._run.positions() if self._run else self._positions,
            working={**working, "limits": pack(limits.state())} if limits else working,
            limited=limits.summary() if limits else None,
        )

    def resume(self, snapshot: Snapshot, history: list[Progress], seconds: float) -> None:
        """Go on from a snapshot whose sizes are in force, `seconds` into the run."""
        context, notes, working = self.context, snapshot.notes, dict(snapshot.working or {})
        # First all that can fail, so that the module is left as it was if anything does.
        engine = unpack(working.pop("engine") if working else {})
        limits = unpack(working.pop("limits") if working and self.answer.limits else {}, context)
        parts = unpack(working, context)
        context.random.generator.set_state(snapshot.random)
        if snapshot.working is not None:
            self._run = parts["run"]
            self._scoring.resume(float(parts["scored_at"]), float(parts["refined_from"]))
            self.evaluator.engine.resume(engine)
        else:
            self._scoring.resume(snapshot.work)
            if snapshot.positions and endings.OTHER_LAYOUT not in notes:
                notes = [*notes, endings.OTHER_LAYOUT]
        # Without its count, the stream goes on beyond any place that it can have reached.
        context.scenarios.stream.resume(int(parts.get("taken", snapshot.evaluations)))
        self._schedule.resume(snapshot.start)
        self.answer.resume(snapshot, limits)
        context.objective.resume(snapshot.unbounded_at)
        context.budget.resume(snapshot.evaluations, snapshot.work)
        self.history, self._notes, self._positions = history, notes, snapshot.positions
        self._stage, self.outcome = snapshot.stage, snapshot.outcome
        self.clock.resume(seconds, snapshot.reserve)

    def _begin(self, observers: Sequence[Observer]) -> bool:
        """Score the start. No limit cuts this short: a result needs an exact value."""
        self._scoring.begin()
        self.answer.begin()
        return self._record(Report("Start"), observers)

    def _step(self) -> Report:
        self.context.incumbent.forget_latest()
        if not self.clock.limited:
            self.context.objective.forget_latest()
        with self.context.budget.enforced():
            run = self._run = self._run or self._next_run()
            report = self._scoring.step(run)
            run = self._adjust(run)
        self.answer.validate()
        spent = self._schedule.complete and self.answer.validation.exhausted(self.history)
        if run.outcome or spent:
            self.outcome = run.outcome or endings.VALIDATED
            self._stage = len(self.stages) if spent else self._stage + 1
            self._run, self._positions = None, []
            if self.complete:
                self._conclude()
        if self.answer.refuted(self.complete, self.complete) and self.complete:
            self._go_on()
        return report

    def _adjust(self, run: Run) -> Run:
        """Change the problem between two steps, and give the run that is to go on."""
        context, limits, last = (
            self.context,
            self.answer.limits,
            self._stage == len(self.stages) - 1,
        )
        final = last and self._judged and not context.objective.provisional
        if final and run.converged and leaves_a_plateau(context):
            run = self._start(context.incumbent.best.x)
        if limits:
            run = limits.steer(run, self._start, last=last)
        self._scoring.take_more(run, self.history, last=last)
        return limits.certify(run, self._start) if limits and last else run

    def _start(self, x: Tensor) -> Run:
        """Run the present stage anew, from `(d,)`."""
        self._run = self.stages[self._stage]._start(self.context, x)
        return self._run

    def _next_run(self) -> Run:
        if self.answer.limits:
            self.answer.limits.prepare()
        if not self._positions:
            return self._start(self.context.incumbent.best.x)
        for position in self._positions:
            self.context.incumbent.consider(position.x)
        return self.stages[self._stage]._continue(self.context, self._positions)

    def _renew_run(self) -> None:
        if self._run is not None:
            self._run.take_more()

    def _go_on(self) -> None:
        """Start the last stage again, since it ended on costs that no longer hold."""
        self._restarts += 1
        if self._restarts <= _MOST_RESTARTS:
            self._stage, self.outcome = len(self.stages) - 1, None
        else:
            self._end_again(endings.REFUTED)

    def _take_up_edits(self, step: int | None) -> None:
        if self.answer.edited(step) and (self.complete or step is None):
            self._end_again(endings.EDITED)

    def _end_again(self, outcome: Outcome) -> None:
        """The cost has changed after the last step."""
        self.answer.finish(spent=self.spent, stopped=self.outcome is endings.STOPPED)
        if self.outcome and self.outcome.status is Status.CONVERGED:
            self.outcome = outcome

    def _wind_up(self, outcome: Outcome, observers: Sequence[Observer]) -> None:
        """End early, after the final scoring that the budget left room for."""
        self.outcome, start, answer = outcome, self.problem.start, self.answer
        # After a callback's stop, the point that it saw is returned, unless that is the start.
        if self.spent or (self._run and torch.equal(self.context.incumbent.best.x, start)):
            self._scoring.score_last(self._run)
        if torch.equal(answer.returned.x, start) or self._schedule.spares_validation():
            answer.validate()
        self._conclude()
        if answer.refuted(True, self.complete):
            self._conclude()
        if answer.leading.value != self.history[-1].best and self.outcome is outcome and self.spent:
            self._record(Report(self.history[-1].stage), observers)

    def _conclude(self) -> None:
        stopped = self.outcome is endings.STOPPED
        if not stopped:
            self._scoring.take_all()
        if self.answer.leading.value == math.inf and not stopped:
            self.outcome = NOT_FINITE
        elif self.complete and self.context.incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self.complete and self.problem.box.is_a_point():
            self.outcome = endings.FIXED
        self.answer.finish(spent=self.spent, stopped=stopped)

    def _record(self, report: Report, observers: Sequence[Observer]) -> bool:
        latest, budget = self.answer.validation.latest, self.context.budget
        figures = self.clock.seconds, self.answer.leading.value, budget.evaluations
        validated = latest.validation.value if latest else None
        self.history.append(Progress(len(self.history), report.stage, *figures, validated))
        votes = [observer.update(self, report) for observer in observers]
        self._take_up_edits(len(self.history))
        return self.evaluator.ranks.any(any(votes))
