"""The one loop: it steps the stages, validates their iterates, and tells observers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from .._engines.confirmation import distrust
from .._engines.evaluator import Evaluator
from .._engines.ranks import OutOfTime
from .._problem.problem import Problem
from .._result import LimitResult, Progress, Result, Status
from .._storage import pack, unpack
from . import message
from .budget import Budget, Clock
from .context import Context, Draws
from .incumbent import Incumbent
from .objective import Objective, Point
from .plateau import leaves_a_plateau
from .results import Findings
from .review import Review
from .sampling import Sampling
from .sizing import Sizes
from .snapshot import Snapshot
from .stage import NOT_FINITE, UNBOUNDED, Outcome, Position, Report, Run, Stage, gain_scale
from .supply import Supply
from .validation import Validation

# A stage that works on subsamples has its point scored after this many scorings' worth of work.
# Without a time limit, the first times come sooner.
_SCORING_INTERVAL, _FIRST_INTERVAL = 16, 2
# A search that has converged takes this many times the scenarios. No more are drawn while it has
# gained less than this fraction of the risk on the last ones.
_REFINEMENT, _REFINED = 4, 2e-4
# A cost that keeps changing would never let the search end.
_MOST_RESTARTS = 2
_TIME_LIMIT = Outcome(
    Status.TIME_LIMIT, "The time limit ended the search. A larger time_limit may lower the risk."
)
_FIXED = Outcome(Status.CONVERGED, "The bounds fix every variable.")
_STOPPED = Outcome(Status.STOPPED, "The callback stopped the search.")
_VALIDATED = Outcome(Status.STALLED, "The search ended because validation had stopped improving.")
_EDITED = Outcome(
    Status.STALLED, "The callback changed the cost too late for the search. Call minimize again."
)
_REFUTED = Outcome(
    Status.STALLED,
    "The best point had other costs when it was scored again, so it may be no minimum. Call "
    "minimize again.",
)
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
        supply: Lets it choose, and judge, the number of scenarios. Otherwise they are as given.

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
        supply: Supply | None = None,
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
        self._validation = Validation(self.context)
        self._review = Review(evaluator, clock, quick=supply is None)
        source = supply or Supply(problem, evaluator.ranks, None, False)
        self._sampling = Sampling(source, evaluator, clock, bool(supply), self._review.seconds)
        self._restarts = 0
        self._scored_at, self._judged = 0.0, supply is not None
        # The best risk just after the scenarios last grew.
        self._refined_from = math.inf

    @property
    def problem(self) -> Problem:
        """What is being solved."""
        return self.context.problem

    @property
    def best(self) -> Point:
        """The lowest point on the training scenarios, by the value that the stages minimise."""
        return self.context.incumbent.best

    @property
    def leading(self) -> Point:
        """The best answer on the training scenarios, with its risk for its value."""
        return self.best

    @property
    def returned(self) -> Point:
        """The point to return if the search ended now."""
        chosen = self._validation.chosen
        return chosen.training if chosen else self.leading

    @property
    def reported(self) -> Point:
        """The same, with PyTorch's own costs if rounding has made compiled ones differ."""
        return self._review.reported(self.returned)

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
        finished, stop = self.complete, not self.history and self._begin(observers)
        try:
            while not (stop or self.complete):
                stop = self._record(self._step(), observers)
        except OutOfTime:
            self._wind_up(_TIME_LIMIT, observers)
        else:
            if not self.complete:
                self._wind_up(_STOPPED, observers)
        self._take_up_edits(None)
        # A stored run that had finished has just been scored, in PyTorch unless it is compiled.
        if (self.evaluator.compiled or not finished) and self._refuted(last=True):
            self._end_again(_REFUTED)

    def result(self, log_dir: str | None = None) -> Result:
        """What the search has come to, once it has run."""
        assert self.outcome is not None
        with self._findings(self.outcome).in_service() as findings:
            unseen = findings.unseen([(self.problem.training.risk, 0)])
            return findings.result(self.outcome, unseen[0] if unseen else None, log_dir)

    def standing(self) -> tuple[LimitResult, ...]:
        """How the leading point stands to each limit."""
        return ()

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
            chosen=self._validation.chosen,
            latest=self._validation.latest,
            unbounded_at=context.objective.unbounded_at,
            random=context.random.generator.get_state(),
            evaluations=context.budget.evaluations,
            work=context.budget.work,
            reserve=self.clock.reserve,
            sizes=self._sampling.sizes,
            positions=self._run.positions() if self._run else self._positions,
            working={
                "run": pack(self._run),
                "scored_at": self._scored_at,
                "refined_from": self._refined_from,
                "engine": self.evaluator.engine.state(),
            },
        )

    def adopt(self, sizes: Sizes) -> None:
        """Take the scenarios that a stored run had come to."""
        self.context.incumbent.relabel(self._sampling.adopt(sizes))

    def resume(self, snapshot: Snapshot, history: list[Progress], seconds: float) -> None:
        """Go on from a snapshot, `seconds` into the run. If that fails, nothing has changed."""
        generator = torch.Generator()
        generator.set_state(snapshot.random)
        context = self._context_of(replace(self.problem, start=snapshot.start), generator)
        context.incumbent.resume(snapshot.best, snapshot.start_value)
        context.budget.plan(self.evaluator.overhead, snapshot.sizes.pairs)
        context.objective.resume(snapshot.unbounded_at)
        context.budget.resume(snapshot.evaluations, snapshot.work)
        run, scored_at, refined_from, notes = None, snapshot.work, math.inf, snapshot.notes
        if snapshot.working is not None:
            run = unpack(snapshot.working["run"], context)
            scored_at = float(snapshot.working["scored_at"])
            refined_from = float(snapshot.working["refined_from"])
            self.evaluator.engine.resume(snapshot.working["engine"])
        elif snapshot.positions and _OTHER_LAYOUT not in notes:
            notes = [*notes, _OTHER_LAYOUT]
        self.context, self.history, self._notes = context, history, notes
        self._stage, self.outcome = snapshot.stage, snapshot.outcome
        self._run, self._positions, self._scored_at = run, snapshot.positions, scored_at
        self._validation = Validation(context, snapshot.chosen, snapshot.latest)
        self._refined_from = refined_from
        self.clock.resume(seconds, snapshot.reserve)

    def _context_of(self, problem: Problem, generator: torch.Generator) -> Context:
        budget = Budget(self.clock, self.evaluator.ranks, self.evaluator.overhead)
        objective = Objective(self.evaluator, budget)
        incumbent = Incumbent(problem, objective)
        return Context(objective, incumbent, budget, Draws(generator, problem.start))

    def _begin(self, observers: Sequence[Observer]) -> bool:
        """Score the start. No time limit cuts this short: a result needs an exact value."""
        self._score_start()
        self._validate()
        return self._record(Report("Start"), observers)

    def _score_start(self) -> None:
        self._sampling.begin(self.context)

    def _validate(self) -> None:
        self._validation.update(self.leading)

    def _step(self) -> Report:
        budget = self.context.budget
        self.context.incumbent.forget_latest()
        with budget.enforced():
            run = self._run = self._run or self._next_run()
            best, work, seconds = self.best, budget.work, self.clock.seconds
            report = run.step()
            self._sampling.stepped(budget.work - work, self.clock.seconds - seconds)
            self._take_fewer(run)
            overdue = budget.work - self._scored_at > self._scoring_interval()
            if run.outcome or (overdue and self.best is best):
                self._score(run.candidate())
                self._take_fewer(run)
            if overdue or self.best is not best:
                self._scored_at = budget.work
            if self._may_be_on_a_plateau(run) and leaves_a_plateau(self.context):
                run = self._run = self.stages[self._stage]._start(self.context, self.best.x)
            run = self._adjust(run)
        self._validate()
        spent = self._sampling.complete and self._validation.exhausted(self.history)
        if run.outcome or spent:
            self.outcome = run.outcome or _VALIDATED
            self._stage = len(self.stages) if spent else self._stage + 1
            self._run, self._positions = None, []
            if self.complete:
                self._conclude()
        if self._refuted(last=self.complete) and self.complete:
            self._go_on()
        return report

    def _may_be_on_a_plateau(self, run: Run) -> bool:
        converged = run.outcome is not None and run.outcome.status is Status.CONVERGED
        last = self._stage == len(self.stages) - 1 and not self.context.objective.provisional
        return converged and last and self._judged

    def _refuted(self, *, last: bool) -> bool:
        """Whether PyTorch gives the returned point other costs. Those are then in force."""
        review, point = self._review, self.returned
        if not review.refutes(self.context, point, last=last, ended=self.complete):
            if not last or self._stands(review.reported(point)):
                return False
            distrust(self.evaluator)
            review.rescore(self.context)
        self._cost_changed()
        return True

    def _stands(self, point: Point) -> bool:
        """Whether the returned point is still an answer, with the costs that PyTorch gives it."""
        return True

    def _cost_changed(self) -> None:
        """The best point has been scored anew, and no other score holds."""
        self._validation = Validation(self.context)
        self._rescored()
        self._validate()

    def _go_on(self) -> None:
        """Start the last stage again, since it ended on costs that no longer hold."""
        self._restarts += 1
        if self._restarts <= _MOST_RESTARTS:
            self._stage, self.outcome = len(self.stages) - 1, None
        else:
            self._end_again(_REFUTED)

    def _take_up_edits(self, step: int | None) -> None:
        if self._review.edited(self.context, step):
            self._cost_changed()
            if self.complete or step is None:
                self._end_again(_EDITED)

    def _end_again(self, outcome: Outcome) -> None:
        """The cost has changed after the last step."""
        self._finish()
        if self.outcome and self.outcome.status is Status.CONVERGED:
            self.outcome = outcome

    def _scoring_interval(self) -> float:
        scoring = self.context.budget.price(self.problem.training.size)
        first = _SCORING_INTERVAL if self.clock.limited else _FIRST_INTERVAL
        return min(_SCORING_INTERVAL * scoring, max(self._scored_at, first * scoring))

    def _score(self, x: torch.Tensor) -> None:
        if not torch.equal(x, self.best.x):
            before = self.clock.seconds
            self.context.incumbent.consider(x)
            self._sampling.scored(self.clock.seconds - before)

    def _adjust(self, run: Run) -> Run:
        """Change the problem between two steps, and give the run that is to go on."""
        if self._may_resize(run):
            self._take_more(run)
        return run

    def _may_resize(self, run: Run) -> bool:
        return run._grows

    def _take_fewer(self, run: Run) -> None:
        """As soon as the cost has slowed. Otherwise the last scorings would take all the time."""
        with self.context.budget.exempt():
            if self._may_resize(run) and not run.outcome and self._sampling.shrink(self.context):
                self._rescored()

    def _take_more(self, run: Run) -> None:
        """More scenarios as the work grows, and when the last stage has solved those it has."""
        sampling, best = self._sampling, self.best.value
        size = gain_scale(best, self.context.incumbent.start_value)
        pays = self._refined_from - best > _REFINED * size or not sampling.draws
        last = self._stage == len(self.stages) - 1
        solved = last and run.outcome is not None and run.outcome.status is Status.CONVERGED
        wanted = pays and (solved or (not run.outcome and sampling.due(self.context, self.history)))
        if wanted and sampling.grow(self.context, _REFINEMENT if solved else 2):
            self._refined_from = self.best.value
            self._rescored()

    def _rescored(self) -> None:
        """Tell those who hold scores that the best point has been scored on more scenarios."""
        if self._run is not None:
            self._run.take_more()
        with self.context.budget.exempt():
            self._validation.rescore()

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
        # After a callback's stop, the point that it saw is returned, unless that is the start.
        if self._run and (outcome is _TIME_LIMIT or torch.equal(self.best.x, self.problem.start)):
            best, latest = self.best, self.context.objective.latest
            self._score(self._run.candidate())
            if latest is not None and self.best is best and self._sampling.spares_a_scoring():
                self._score(latest.clone())
        unmoved = torch.equal(self.returned.x, self.problem.start)
        if unmoved or self._sampling.spares_validation():
            self._validate()
        self._conclude()
        if self._refuted(last=True):
            self._conclude()
        if self.leading.value != self.history[-1].best and outcome is _TIME_LIMIT:
            self._record(Report(self.history[-1].stage), observers)

    def _conclude(self) -> None:
        incumbent = self.context.incumbent
        if self.outcome is not _STOPPED and self._sampling.finish(self.context):
            self._rescored()
        if self.leading.value == math.inf and self.outcome is not _STOPPED:
            self.outcome = NOT_FINITE
        elif self.complete and incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self.complete and self.problem.box.is_a_point():
            self.outcome = _FIXED
        self._finish()

    def _finish(self) -> None:
        """The last changes to the point that is returned."""
        self.context.incumbent.reset_unused(self.evaluator.unused)
        self._validation.reset_unused(self.evaluator.unused)

    def _findings(self, outcome: Outcome) -> Findings:
        context, point = self.context, self.returned
        choice = message.choice(context, outcome, self.history, point, self.leading)
        return Findings(
            self.evaluator,
            context,
            self._sampling,
            self.history,
            self._notes,
            self.reported,
            self._validation.chosen,
            "" if self.outcome is _FIXED else choice,
            self._judged,
        )

    def _record(self, report: Report, observers: Sequence[Observer]) -> bool:
        latest = self._validation.latest
        self.history.append(
            Progress(
                len(self.history),
                report.stage,
                self.clock.seconds,
                self.leading.value,
                self.context.budget.evaluations,
                latest.validation.value if latest else None,
            )
        )
        votes = [observer.update(self, report) for observer in observers]
        self._take_up_edits(len(self.history))
        return self.evaluator.ranks.any(any(votes))
