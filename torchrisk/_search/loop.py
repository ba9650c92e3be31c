"""Runs the stages, each by training or by solving, and tells observers."""

import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._budget import Budget, OutOfEvaluations
from .._engines.episodes.explorer import Explorer
from .._engines.evaluator import Evaluator
from .._engines.ranks import OutOfTime
from .._problem.box import Box
from .._problem.problem import Problem
from .._random import Draws
from .._result import Progress, Result, Status
from .._scenarios.owner import Scenarios
from .._scenarios.source import Source
from .._stage import NOT_FINITE, UNBOUNDED, Outcome, Position, Report, Stage
from .._storage import moved, pack, unpack
from .._training.learner import Task, Trainer
from .._training.loop import Training
from . import endings
from .context import Context
from .incumbent import Incumbent
from .judge import Judge
from .objective import Objective
from .plan import Leg, Planner, held
from .plateau import leaves_a_plateau
from .results import Findings
from .review import Review
from .scoring import Scoring
from .snapshot import Snapshot
from .stage import Run, Solver

# A cost that keeps changing would never let the search end.
_MOST_RESTARTS = 2
# Each worker adds as many scenarios again to a minibatch of episodes, up to so many workers.
_MOST_LANES = 8
_TRAINERS = "stochastic descent", "policy gradient"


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
        self.judge = Judge(
            self.context, evaluator, review, lambda: search._renew_run(), source.steered
        )
        self._scoring, self._schedule = Scoring(self.context, self.judge), scenarios.schedule
        self.history: list[Progress] = []
        self.outcome: Outcome | None = None
        self._notes: list[str] = []
        self._stage = 0
        self._legs: list[Leg] = []
        self._run: Run | None = None
        self._training: Training | None = None
        self._steps: Iterator[Report] | None = None
        self._held: Tensor | None = None
        self._confined, self._trained_last = self.context, False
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
        if self._training:
            return self._training.learner.x
        solving = self._run if not self.judge.limits else None
        return solving.candidate() if solving else self.judge.leading.x

    @property
    def salvaged(self) -> Tensor:
        """The point `(d,)` to leave in the module, even if an exception has ended the search."""
        training, judge = self._training, self.judge
        # There may be no way to score it now, so its minibatches have to do.
        gained = training and not self.outcome and training.has_gained()
        if training and gained and not (judge.limits and judge.limits.hold):
            return training.learner.x.cpu()
        return judge.returned.x

    @property
    def spent(self) -> bool:
        """Whether the budget has ended it, perhaps within a step."""
        return self.outcome in (endings.OUT_OF_TIME, endings.OUT_OF_EVALUATIONS)

    def run(self, observers: Sequence[Observer] = ()) -> None:
        """Search until the stages end, the budget runs out or an observer says to stop."""
        finished, stop = self.complete, not self.history and self._begin(observers)
        ended = endings.STOPPED
        while not (stop or self.complete):
            try:
                stop = self._record(self._step(), observers)
            except (OutOfTime, OutOfEvaluations) as error:
                late = isinstance(error, OutOfTime)
                ended = endings.OUT_OF_TIME if late else endings.OUT_OF_EVALUATIONS
                self._offer_the_last()
                stop = not self._trains_again()
            else:
                ended = endings.STOPPED
        if not self.complete:
            self._wind_up(ended, observers)
        self._take_up_edits(None)
        # A stored run that had finished has just been scored, in PyTorch unless it is compiled.
        if (self.evaluator.compiled or not finished) and self.judge.refuted(True, self.complete):
            self._end_again(endings.REFUTED)

    def result(self, log_dir: str | None = None, advice: Mapping[str, str] = {}) -> Result:
        """What it has come to, once it has run. `advice` maps an outcome's to the caller's own."""
        assert self.outcome is not None
        findings = Findings(self.evaluator, self.context, self.judge, self.history, self._judged)
        return findings.result(self.outcome, self._notes, log_dir, advice)

    def snapshot(self) -> Snapshot:
        """The search after its last whole step."""
        context, validation, limits = self.context, self.judge.validation, self.judge.limits
        parts: dict[str, Any] = {"run": self._run, "training": self._training, "legs": self._legs}
        parts |= {"held": self._held, "taken": context.scenarios.stream.taken}
        parts |= self._scoring.state() | self.judge.state()
        running = self._training or self._run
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
            positions=running.positions() if running else self._positions,
            working={**working, "limits": pack(limits.state())} if limits else working,
            limited=limits.summary() if limits else None,
        )

    def resume(self, snapshot: Snapshot, history: list[Progress], seconds: float) -> None:
        """Go on from a snapshot whose sizes are in force, `seconds` into the run."""
        context, notes, working = self.context, snapshot.notes, dict(snapshot.working or {})
        # First all that can fail, so that the module is left as it was if anything does.
        # Earlier versions trained inside the solver, and their state is of no use now.
        if "training" not in working and any(p.method in _TRAINERS for p in snapshot.positions):
            snapshot, working = replace(snapshot, working=None), {}
        training = moved({"it": working.pop("training", None)}, self.evaluator.module.device)
        self._schedule.resume(snapshot.start)
        self._hold(working.pop("held", None))
        self._training = unpack(training, self._task)["it"]
        engine = unpack(working.pop("engine") if working else {})
        limits = unpack(working.pop("limits") if working and self.judge.limits else {}, context)
        parts = unpack(working, self._confined)
        context.random.generator.set_state(snapshot.random)
        if snapshot.working is not None:
            self._run, self._legs = parts["run"], parts.get("legs", [])
            if self._run and not self._legs:
                stage = self.stages[snapshot.stage]
                self._legs = (
                    stage._plan(context, self._task)[-1:]
                    if isinstance(stage, Planner)
                    else [Leg(stage)]
                )
            self._scoring.resume(float(parts["scored_at"]), float(parts["refined_from"]))
            self.evaluator.engine.resume(engine)
        else:
            self._scoring.resume(snapshot.work)
            if snapshot.positions and endings.OTHER_LAYOUT not in notes:
                notes = [*notes, endings.OTHER_LAYOUT]
        # Without its count, the stream goes on beyond any place that it can have reached.
        context.scenarios.stream.resume(int(parts.get("taken", snapshot.evaluations)))
        self.judge.resume(snapshot, parts, limits)
        context.objective.resume(snapshot.unbounded_at)
        context.budget.resume(snapshot.evaluations, snapshot.work)
        self.history, self._notes, self._positions = history, notes, snapshot.positions
        self._stage, self.outcome = snapshot.stage, snapshot.outcome
        self.clock.resume(seconds, snapshot.reserve)

    def _begin(self, observers: Sequence[Observer]) -> bool:
        """Score the start. No limit cuts this short: a result needs an exact value."""
        self._scoring.begin()
        self.judge.begin()
        return self._record(Report("Start"), observers)

    def _step(self) -> Report:
        context, judge = self.context, self.judge
        context.incumbent.forget_latest()
        if not self.clock.limited:
            context.objective.forget_latest()
        with context.budget.enforced():
            if not (self._run or self._training):
                self._begin_leg()
            report = self._train(self._training) if self._training else self._solve()
        judge.validate()
        ended = (self._training or self._run).outcome  # type: ignore[union-attr]
        if self._training and context.incumbent.unbounded():
            ended, self._legs = UNBOUNDED, []
        spent = self._run and self._schedule.complete and judge.validation.exhausted(self.history)
        if ended and ended is not UNBOUNDED and self._is_last and self._trains_again():
            ended = None
        if ended or spent:
            self._end_leg(ended or endings.VALIDATED, bool(spent))
        if judge.refuted(self.complete, self.complete) and self.complete:
            self._go_on()
        return report

    def _train(self, training: Training) -> Report:
        budget, episodes = self.context.budget, self._task.episodes
        self._steps = self._steps or training.run(budget, self.judge)
        work, seconds = budget.work, self.clock.seconds
        try:
            report = next(self._steps)
        finally:
            if self.judge.limits:
                self.judge.limits.leave_minibatches()
        # The cost may have slowed, and the last scorings then need more time.
        if episodes and episodes.timing:
            self._schedule.passed(*episodes.timing)
            # A better controller's episodes may be far longer, long before a point is judged.
            self.judge.resize(
                self._schedule.shrink(self.context.incumbent.best, self.judge.best_on)
            )
        elif training.settings._uses_gradients:
            self._schedule.stepped(budget.work - work, self.clock.seconds - seconds)
        return report

    def _offer_the_last(self) -> None:
        if self._training:
            self._trained_last = True
            with self.context.budget.optional():
                self._training.offer(self.context.budget, self.judge, last=True)

    @property
    def _is_last(self) -> bool:
        """Whether no run follows the present one, unless that stalls."""
        return self._stage == len(self.stages) - 1 and all(x.if_stalled for x in self._legs[1:])

    def _trains_again(self) -> bool:
        """Training has ended. If its point is not certified, it may go on for a safer one."""
        training, limits = self._training, self.judge.limits
        if not (training and limits and training.can_go_on and limits.trains_again()):
            return False
        training.go_on(self.context.budget)
        self._steps = None
        return True

    def _solve(self) -> Report:
        assert self._run is not None
        report = self._scoring.step(self._run)
        self._adjust(self._run)
        return report

    def _begin_leg(self) -> None:
        context, stage = self.context, self.stages[self._stage]
        planned = isinstance(stage, Planner) and not self._legs and stage._plan(context, self._task)
        self._legs = self._legs or planned or [Leg(stage)]
        leg = self._legs[0]
        if self.judge.limits:
            self.judge.limits.prepare(trains=isinstance(leg.stage, Trainer))
        for position in self._positions:
            context.incumbent.consider(position.x)
        x = context.incumbent.best.x
        if isinstance(leg.stage, Trainer):
            x = self._other_start() if leg.anew else x
            aims = self.judge.aims(x, None, 0)
            self._training = Training(leg.stage, self._task, x, aims, context.budget, leg.share)
        elif self._positions:
            self._run = self._solver._continue(self._confined, self._positions)
        else:
            self._start(x)

    def _end_leg(self, outcome: Outcome, all_stages: bool) -> None:
        training, stalled = self._training, outcome.status is Status.STALLED
        self._legs = [leg for leg in self._legs[1:] if stalled or not leg.if_stalled]
        self._run, self._training, self._steps, self._positions = None, None, None, []
        self._trained_last = training is not None
        if training and self._legs and not stalled:
            self._hold(held(self.problem, training.learner.x.cpu()))
        if all_stages or not self._legs:
            self.outcome, self._legs = outcome, []
            self._stage = len(self.stages) if all_stages else self._stage + 1
        if self.complete:
            self._conclude()

    def _hold(self, entries: Tensor | None) -> None:
        """Keep those `(d,)` at their start from now on, if any."""
        self._held, box, start = entries, self.problem.box, self.problem.start
        if entries is not None and entries.any():
            box = Box(start.where(entries, box.low), start.where(entries, box.high))
            self._confined = replace(self.context, box=box)

    def _other_start(self) -> Tensor:
        """With random signs, a network's first weights are as likely as they were."""
        start, signs = (
            self.problem.start,
            self.context.random.normal(len(self.problem.start)).sign(),
        )
        kept = signs > 0 if self._held is None else self._held | (signs > 0)
        for part in self.problem.variables.split(kept):
            part |= part.ndim < 2
        return self._task.confined(start.where(kept, -start).to(self._task.cost.device))

    @property
    def _solver(self) -> Solver:
        stage = self._legs[0].stage
        assert isinstance(stage, Solver)
        return stage

    @cached_property
    def _task(self) -> Task:
        evaluator, context = self.evaluator, self.context
        episodes = Explorer.of(evaluator, context.budget.check)
        # Only a time limit lets the number of workers show in a run.
        lanes = min(*evaluator.ranks.gather(evaluator.engine.processes), _MOST_LANES)
        lanes = lanes if self.clock.limited else 1
        sources = context.objective, context.scenarios.stream, context.random, episodes
        return Task(*sources, lanes, context.budget.max_evaluations)

    def _adjust(self, run: Run) -> None:
        """Change the problem between two steps of a solver, which may start it again."""
        context, limits, last = (
            self._confined,
            self.judge.limits,
            self._stage == len(self.stages) - 1,
        )
        final = last and self._judged and not context.objective.provisional
        if final and run.converged and leaves_a_plateau(context):
            run = self._start(context.incumbent.best.x)
        if limits:
            run = limits.steer(run, self._start, last=last)
        self._scoring.take_more(run, self.history, last=last)
        if limits and last:
            limits.certify(run, self._start)

    def _start(self, x: Tensor) -> Run:
        """Run the present stage anew, from `(d,)`."""
        self._run = self._solver._start(self._confined, x)
        return self._run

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
        if self.judge.edited(step) and (self.complete or step is None):
            self._end_again(endings.EDITED)

    def _end_again(self, outcome: Outcome) -> None:
        """The cost has changed after the last step."""
        self.judge.finish(spent=self.spent, stopped=self.outcome is endings.STOPPED)
        if self.outcome and self.outcome.status is Status.CONVERGED:
            self.outcome = outcome

    def _wind_up(self, outcome: Outcome, observers: Sequence[Observer]) -> None:
        """End early, after the final scoring that the budget left room for."""
        self.outcome, start, judge = outcome, self.problem.start, self.judge
        # After a callback's stop, the point that it saw is returned, unless that is the start.
        if self._training:
            if not self.spent:
                self._offer_the_last()
        elif self.spent or (self._run and torch.equal(self.context.incumbent.best.x, start)):
            self._scoring.score_last(self._run)
        if torch.equal(judge.returned.x, start) or self._schedule.spares_validation():
            judge.validate()
        self._conclude()
        if judge.refuted(True, self.complete):
            self._conclude()
        if judge.leading.value != self.history[-1].best and self.outcome is outcome and self.spent:
            self._record(Report(self.history[-1].stage), observers)

    def _conclude(self) -> None:
        stopped = self.outcome is endings.STOPPED
        if not stopped:
            self._scoring.take_all()
        if self.judge.leading.value == math.inf and not stopped:
            self.outcome = NOT_FINITE
        elif self.complete and self.context.incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self.complete and self.problem.box.is_a_point():
            self.outcome = endings.FIXED
        self.judge.finish(spent=self.spent or self._trained_last, stopped=stopped)

    def _record(self, report: Report, observers: Sequence[Observer]) -> bool:
        latest, budget = self.judge.validation.latest, self.context.budget
        figures = self.clock.seconds, self.judge.leading.value, budget.evaluations
        validated = latest.validation.value if latest else None
        self.history.append(Progress(len(self.history), report.stage, *figures, validated))
        votes = [observer.update(self, report) for observer in observers]
        self._take_up_edits(len(self.history))
        return self.evaluator.ranks.any(any(votes))
