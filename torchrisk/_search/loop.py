"""The one loop: it steps the stages, validates their iterates, and tells observers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from .._engines.evaluator import Evaluator
from .._engines.ranks import OutOfTime
from .._problem.problem import Problem
from .._result import Progress, Result, Status
from .._risk.intervals import estimate, thin_tail_note
from .._storage import pack, unpack
from .budget import Budget, Clock
from .context import Context, Draws
from .incumbent import Incumbent, Validated
from .objective import Objective, Point
from .snapshot import Snapshot
from .stage import NOT_FINITE, UNBOUNDED, Outcome, Position, Report, Run, Stage

# A stage that works on subsamples has its point scored after this many scorings' worth of work.
_SCORING_INTERVAL = 16
_VALIDATION_CONFIDENCE = 0.95
_TIME_LIMIT = Outcome(
    Status.TIME_LIMIT, "The time limit ended the search. A larger time_limit may lower the risk."
)
_FIXED = Outcome(Status.CONVERGED, "The bounds fix every variable.")
_STOPPED = Outcome(Status.STOPPED, "The callback stopped the search.")
_OTHER_LAYOUT = (
    "The checkpoint's working state was from another version of torchrisk, so the method "
    "restarted from its stored points, and took other steps than an unbroken run."
)


class Observer:
    """Watches a search from outside."""

    def update(self, search: "Search", report: Report) -> bool:
        """Called after each step, whose record is `search.history[-1]`. True stops the search."""
        raise NotImplementedError


class Search:
    """Runs stages in order.

    Args:
        generator: For the random choices. By default, a new one with the problem's seed.

    Attributes:
        outcome: None until the search has ended.
    """

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        stages: Sequence[Stage],
        clock: Clock,
        generator: torch.Generator | None = None,
    ) -> None:
        self.evaluator, self.stages, self.clock = evaluator, stages, clock
        self.context = self._context_of(
            problem, generator or torch.Generator().manual_seed(problem.seed)
        )
        self.history: list[Progress] = []
        self.outcome: Outcome | None = None
        self._notes: list[str] = []
        self._stage = 0
        self._run: Run | None = None
        self._positions: list[Position] = []
        self._chosen: Validated | None = None
        self._latest: Validated | None = None
        self._scored_at = 0.0

    @property
    def problem(self) -> Problem:
        """What is being solved."""
        return self.context.problem

    @property
    def best(self) -> Point:
        """The lowest point on the training scenarios."""
        return self.context.incumbent.best

    @property
    def returned(self) -> Point:
        """The point to return if the search ended now."""
        return self._chosen.training if self._chosen else self.best

    @property
    def saw_finite(self) -> bool:
        """Whether any cost has been finite."""
        return self.context.objective.saw_finite

    @property
    def complete(self) -> bool:
        """Whether every stage has run to its own end."""
        return self._stage == len(self.stages)

    def run(self, observers: Sequence[Observer] = ()) -> None:
        """Search until the stages end, time runs out or an observer says to stop."""
        stop = not self.history and self._begin(observers)
        try:
            while not (stop or self.complete):
                stop = self._record(self._step(), observers)
        except OutOfTime:
            self._wind_up(_TIME_LIMIT, observers)
        else:
            if not self.complete:
                self._wind_up(_STOPPED, observers)

    def result(self, log_dir: str | None = None) -> Result:
        """What the search has come to, once it has run."""
        assert self.outcome is not None
        point, sample, validation = self.returned, self.problem.training, None
        sentences = [
            self.outcome.message,
            *self._notes,
            self.evaluator.engine.note(self.clock.seconds),
        ]
        if self._chosen is not None:
            costs = self._chosen.validation.costs
            validation = estimate(
                sample.risk, costs, None, _VALIDATION_CONFIDENCE, self.problem.seed
            )
            if point.value > self.best.value:
                sentences.append(
                    "Validation chose an earlier iterate than the best in training, whose risk "
                    f"there is {self.best.value:.6g}."
                )
        return Result(
            value=point.value,
            parameters=self.problem.variables.named(point.x),
            status=self.outcome.status,
            message=" ".join(filter(None, sentences))
            + thin_tail_note(sample.risk, sample.size, sample.weights),
            history=tuple(self.history),
            evaluations=self.context.budget.evaluations,
            seconds=self.clock.seconds,
            validation=validation,
            log_dir=log_dir,
            engine=self.evaluator.engine.name,
        )

    def snapshot(self) -> Snapshot:
        """The search after its last whole step."""
        context = self.context
        return Snapshot(
            stage=self._stage,
            outcome=self.outcome if self.complete else None,
            notes=self._notes,
            start=self.problem.start,
            start_value=context.incumbent.start_value,
            best=self.best,
            chosen=self._chosen,
            latest=self._latest,
            unbounded_at=context.objective.unbounded_at,
            random=context.random.generator.get_state(),
            evaluations=context.budget.evaluations,
            work=context.budget.work,
            reserve=self.clock.reserve,
            positions=self._run.positions() if self._run else self._positions,
            working={
                "run": pack(self._run),
                "scored_at": self._scored_at,
                "engine": self.evaluator.engine.state(),
            },
        )

    def resume(self, snapshot: Snapshot, history: list[Progress], seconds: float) -> None:
        """Go on from a snapshot, `seconds` into the run. If that fails, nothing has changed."""
        generator = torch.Generator()
        generator.set_state(snapshot.random)
        context = self._context_of(replace(self.problem, start=snapshot.start), generator)
        context.incumbent.resume(snapshot.best, snapshot.start_value)
        context.objective.resume(snapshot.unbounded_at)
        context.budget.resume(snapshot.evaluations, snapshot.work)
        run, scored_at, notes = None, snapshot.work, snapshot.notes
        if snapshot.working is not None:
            run = unpack(snapshot.working["run"], snapshot.start.device, context)
            scored_at = float(snapshot.working["scored_at"])
            self.evaluator.engine.resume(snapshot.working["engine"])
        elif snapshot.positions and _OTHER_LAYOUT not in notes:
            notes = [*notes, _OTHER_LAYOUT]
        self.context, self.history, self._notes = context, history, notes
        self._stage, self.outcome = snapshot.stage, snapshot.outcome
        self._run, self._positions, self._scored_at = run, snapshot.positions, scored_at
        self._chosen, self._latest = snapshot.chosen, snapshot.latest
        self.clock.resume(seconds, snapshot.reserve)

    def _context_of(self, problem: Problem, generator: torch.Generator) -> Context:
        budget = Budget(self.clock, self.evaluator.ranks, self.evaluator.overhead)
        objective = Objective(self.evaluator, budget)
        incumbent = Incumbent(problem, objective)
        return Context(problem, objective, incumbent, budget, Draws(generator, problem.start))

    def _begin(self, observers: Sequence[Observer]) -> bool:
        """Score the start. No time limit cuts this short: a result needs an exact value."""
        before = self.clock.seconds
        self.context.incumbent.begin()
        self._validate()
        chunk_share = min(self.evaluator.chunk_size / self.problem.training.size, 1)
        self.clock.calibrate(self.clock.seconds - before, chunk_share)
        return self._record(Report("Start"), observers)

    def _step(self) -> Report:
        incumbent, budget = self.context.incumbent, self.context.budget
        with budget.enforced():
            run = self._run = self._run or self._next_run()
            best = self.best
            report = run.step()
            interval = _SCORING_INTERVAL * budget.price(self.problem.training.size)
            overdue = budget.work - self._scored_at > interval
            if run.outcome or (overdue and self.best is best):
                incumbent.consider(run.candidate())
            if overdue or self.best is not best:
                self._scored_at = budget.work
        if run.outcome:
            self._stage, self.outcome = self._stage + 1, run.outcome
            self._run, self._positions = None, []
            if self.complete:
                self._conclude()
        self._validate()
        return report

    def _next_run(self) -> Run:
        stage = self.stages[self._stage]
        if not self._positions:
            return stage._start(self.context, self.best.x)
        for position in self._positions:
            self.context.incumbent.consider(position.x)
        return stage._continue(self.context, self._positions)

    def _wind_up(self, outcome: Outcome, observers: Sequence[Observer]) -> None:
        """End early, after the final scoring that the deadline left room for."""
        self.outcome = outcome
        if self._run is not None and outcome is _TIME_LIMIT:
            self.context.incumbent.consider(self._run.candidate())
        self._validate()
        self._conclude()
        if self.best.value < self.history[-1].best:
            self._record(Report(self.history[-1].stage), observers)

    def _conclude(self) -> None:
        incumbent, unused = self.context.incumbent, self.evaluator.unused
        if self.best.value == math.inf and self.outcome is not _STOPPED:
            self.outcome = NOT_FINITE
        elif self.complete and incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self.complete and self.problem.box.is_a_point():
            self.outcome = _FIXED
        incumbent.reset_unused(unused)
        if self._chosen is not None:
            training = incumbent.with_start_values(self._chosen.training, unused)
            self._chosen = replace(self._chosen, training=training)

    def _validate(self) -> None:
        best, latest, sample = self.best, self._latest, self.problem.validation
        if sample is None or (latest and torch.equal(latest.training.x, best.x)):
            return
        with self.context.budget.free():
            self._latest = Validated(best, self.context.objective.measure(best.x, sample))
        if self._chosen is None or self._latest.validation.value <= self._chosen.validation.value:
            self._chosen = self._latest

    def _record(self, report: Report, observers: Sequence[Observer]) -> bool:
        self.history.append(
            Progress(
                len(self.history),
                report.stage,
                self.clock.seconds,
                self.best.value,
                self.context.budget.evaluations,
                self._latest.validation.value if self._latest else None,
            )
        )
        votes = [observer.update(self, report) for observer in observers]
        return self.evaluator.ranks.any(any(votes))
