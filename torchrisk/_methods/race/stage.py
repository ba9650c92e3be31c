"""What the default method solves with. Its steps are numbered as in docs/methods.md."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._result import Status
from ..._search.context import Context
from ..._search.stage import Run, Solver
from ..._stage import FLAT, UNBOUNDED, Outcome, Position, Report
from ..._tensors import like
from ..descent.stage import DescentRun
from ..evolution.stage import EvolutionRun
from .entrant import Entrant

# A run has slowed down if its outlook is under this fraction of the risk.
_SLOW = 0.005
# With up to the first number of variables a descent is soon done. From the second, a population
# seldom keeps up, nor with fewer evaluations than that for each variable.
_FEW, _MANY = 48, 1000
# Two runs that end this close have found equally good points, or clearly different ones.
_SAME, _DIFFERENT = 1e-4, 1e-2
# The places between two points at which a barrier is looked for.
_BETWEEN = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
# The populations in a row that must find nothing better, without a budget and with one: where all
# descents agree, and where they do not.
_FRUITLESS = (1, 2), (4, 24)
_UNFINISHED = Outcome(
    Status.MAX_ITERATIONS,
    "The risk was still falling when the search had used its steps.",
    "To go on for longer, give a time_limit.",
)


@dataclass(frozen=True)
class Restarts(Solver):
    """What the default method solves with.

    Attributes:
        patient: Whether the user has granted a budget, so that more restarts are welcome.
    """

    _kind = "default"

    patient: bool = False

    def _start(self, context: Context, x: Tensor) -> "Race":
        return Race(self, context, x)


class Race(Run):
    """Shares the work evenly between a descent and a population.

    Attributes:
        leader: The best descent so far. Where gradients are of no use, the best ended population.
        trial: A descent from the population's point. It steps in the leader's place until it is
            ahead, and becomes the leader, or will not get there.
        stalled: Whether the population has, so that the next trial decides if it goes on.
        best, to_beat: The best risk after the last step, and when the population was last judged.
        populations, fruitless: How many have started, and how many in a row led to nothing better.
        rugged: Whether two descents have come to clearly different minima.
        evolved: Whether a population has run to its own end.
    """

    _grows, _dropped = True, ("credit", "contenders", "others")

    origin: Tensor
    patient: bool
    leader: Entrant | None
    population: Entrant | None
    trial: Entrant | None
    stalled: bool
    best: float
    to_beat: float
    populations: int
    fruitless: int
    rugged: bool
    evolved: bool

    def __init__(self, settings: Restarts, context: Context, x: Tensor) -> None:
        super().__init__(context, x)
        self.origin, self.patient = context.problem.start, settings.patient
        self.best = self.to_beat = context.incumbent.best.value
        self.leader = self._descent(x, self.best, 0) if context.profile.has_gradient else None
        self.population = self.trial = None
        self.populations = self.fruitless = 0
        self.stalled = self.rugged = self.evolved = False

    def step(self) -> Report:
        incumbent, running = self._context.incumbent, self._running()
        entrant = max(running, key=lambda each: each.credit)
        spent, phase = entrant.spent, entrant.run.phase
        report, scored = entrant.step(watched=self._context.profile.has_gradient)
        for each in running:
            each.earn((1 / len(running) - (each is entrant)) * (entrant.spent - spent))
        self.x = entrant.run.x
        if entrant is self.population and (entrant.run.phase > phase or entrant.run.outcome):
            self.stalled, self.phase = True, self.phase + self._blind
        self.phase += entrant is self.leader and entrant.run.outcome is not None
        if entrant is self.trial and scored and self.leader:
            self._judge_trial(entrant, self.leader)
        self._try_the_population()
        self.best = incumbent.best.value
        if any(each.run.outcome for each in self._entrants) and incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self._explored:
            self.outcome = self._verdict()
        return report

    def positions(self) -> list[Position]:
        return [position for entrant in self._entrants for position in entrant.run.positions()]

    def candidate(self) -> Tensor:
        running = [entrant for entrant in self._entrants if entrant.run.outcome is None]
        if not any(entrant.scored_at for entrant in running):
            return self.x
        return min(running, key=lambda each: each.value).run.x

    def take_more(self) -> None:
        change = self._rebase()
        for entrant in self._entrants:
            entrant.shift(change)
            if not entrant.run.failed:
                entrant.run.take_more()
        self.outcome = None if self.leader and not self.leader.run.outcome else self.outcome

    def reweigh(self) -> None:
        for entrant in self._entrants:
            entrant.reweigh()
        self._rebase()
        self.outcome = None if self.leader and not self.leader.run.outcome else self.outcome

    def _running(self) -> list[Entrant]:
        """Those that may take the next step."""
        # 1. The descent has all the work until it slows down, unless a population can keep up.
        allowed = min(self._context.profile.allowed, self._context.budget.max_evaluations)
        large = len(self.x) >= _MANY or allowed < _MANY * len(self.x)
        first = None if self.populations else self.leader
        if first and (large or len(self.x) <= _FEW) and not self._slowed(first):
            return [first]
        # 2. Then a population joins.
        descent = self.trial or self.leader
        runs = [descent] if descent and not descent.run.outcome else []
        # Where all descents agree, the population's trial is likely to end the search.
        waits = self.stalled and self.trial and not self.rugged
        if not (waits or self._explored):
            self.population = self.population or self._new_population()
            runs += [self.population] * (self.population.run.outcome is None)
        return runs

    def _try_the_population(self) -> None:
        """3. Once it has stalled, descend from its point, if the leader has slowed down."""
        leader, population = self.leader, self.population
        if self.trial or not (self.stalled and population):
            return
        if leader is None or not self._context.profile.has_gradient:
            self._judge_population(population, population.value)
        elif not leader.spent or self._slowed(leader):
            self.trial = self._descent(population.x, population.value)

    def _judge_trial(self, trial: Entrant, leader: Entrant) -> None:
        """Make it the leader if it is ahead, and drop it if it will not get there."""
        behind, same = trial.value - leader.value, _SAME * self._scale
        won = behind < -same
        if not (won or trial.run.outcome) and trial.outlook > behind + same:
            return
        if not self.rugged and abs(behind) > self._margin:
            # Without a budget, a descent that only stopped short is to cause no more restarts.
            self.rugged = self.patient or self._barrier_between(trial, leader)
        self.leader, self.trial = trial if won else leader, None
        if self.population and self.stalled:
            self._judge_population(self.population, trial.value)

    def _judge_population(self, population: Entrant, value: float) -> None:
        """4. Its point has led to that risk. Unless that paid, a new population takes its place."""
        best, same = self._context.incumbent.best.value, _SAME * self._scale
        paid = self.to_beat - value > same and self.rugged
        self.stalled, self.to_beat, outcome = False, best, population.run.outcome
        if outcome is None and (paid or self._blind):
            return
        if outcome and self._blind:
            self.evolved, leader = True, self.leader
            self.rugged |= bool(
                leader and not math.isclose(leader.value, population.value, abs_tol=self._margin)
            )
            if leader is None or (population.run.converged and not population.value - best > same):
                self.leader = population
        self.fruitless, self.population = 0 if paid else self.fruitless + 1, None
        self._follow_the_best()

    def _verdict(self) -> Outcome | None:
        """5. Restarts no longer pay. The leader makes its last checks, and gives the status."""
        if self.leader is None:
            return FLAT
        if self.leader.run.outcome:
            self.leader.run.look_around()
        outcome = self.leader.run.verdict
        return _UNFINISHED if outcome and outcome.status is Status.MAX_ITERATIONS else outcome

    @property
    def _entrants(self) -> list[Entrant]:
        return list(filter(None, (self.leader, self.trial, self.population)))

    @property
    def _scale(self) -> float:
        return self._context.scale(self._context.incumbent.best.value)

    @property
    def _margin(self) -> float:
        return _DIFFERENT * self._scale

    @property
    def _blind(self) -> bool:
        """Whether it is left to the population to find the minimum exactly."""
        return self.leader is None or self.leader.run.explores or self.leader.run.failed

    @property
    def _explored(self) -> bool:
        """Whether enough populations in a row have found nothing better."""
        done = self.population is None and (self.evolved or not self._blind)
        return done and self.fruitless >= _FRUITLESS[self.rugged][self.patient]

    def _slowed(self, entrant: Entrant) -> bool:
        return entrant.outlook < _SLOW * self._scale or entrant.run.outcome is not None

    def _rebase(self) -> float:
        """The risk has changed. Gives what that did to the best one."""
        best = self._context.incumbent.best.value
        change = best - self.best if math.isfinite(best - self.best) else 0.0
        self.best, self.to_beat = best, self.to_beat + change
        return change

    def _barrier_between(self, a: Entrant, b: Entrant) -> bool:
        """Whether the risk rises above the line between their points, as no convex one does."""
        context, shares = self._context, like(_BETWEEN, a.x)[:, None]
        points = context.problem.box.project(a.x.lerp(b.x, shares))
        values = context.objective.values(points, context.problem.training)
        line = a.value + _BETWEEN * (b.value - a.value)
        return not (values <= line + _SAME * self._scale).all()

    def _follow_the_best(self) -> None:
        """If another run has found a lower point than the leader has, descend from there."""
        best = self._context.incumbent.best
        if self.leader and not self._blind and self.leader.value - best.value > _SAME * self._scale:
            self.leader = self._descent(best.x, best.value)

    def _new_population(self) -> Entrant:
        context, best = self._context, self._context.incumbent.best
        run = EvolutionRun.enter(context, self.origin, self.populations, self.patient)
        self.populations, self.to_beat = self.populations + 1, best.value
        entrant = Entrant(context, run)
        if torch.equal(best.x, run.x):
            entrant.record(best)
        return entrant

    def _descent(self, x: Tensor, value: float, attempt: int = 1) -> Entrant:
        run = DescentRun.enter(self._context, x, attempt, self.patient)
        return Entrant(self._context, run, value)
