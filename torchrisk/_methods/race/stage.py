"""The default search: how it shares out its work, and when it ends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..._result import Status
from ..._search.context import Context
from ..._search.stage import FLAT, UNBOUNDED, Outcome, Position, Report, Run, Stage
from ..._tensors import like
from ..contender import Contender
from .contenders import CONTENDERS
from .entrant import Entrant

# Neither side gets less than this share, while it has anything to give.
_LEAST_SHARE = 0.12
# A population has all the work until its rate is known, or this share if a scoring takes so many
# generations.
_FIRST_SHARE, _SHORT = 0.2, 3
# With up to the first number of variables, or from the second, it waits for the descent.
_FEW, _MANY = 48, 2000
# A descent is spent if its outlook is under the first fraction of the risk. Under the second, it
# can wait while the population's point is tried.
_SPENT, _SLOW = 0.002, 0.01
# A smooth problem takes at most about this many steps for each variable.
_STEPS_PER_VARIABLE = 5
# A probe takes about a hundred scorings, so it waits until the work so far is several times that.
_PROBE_SCORINGS = 500
# Two runs that end this close have found equally good points, or clearly different ones.
_SAME, _DIFFERENT = 1e-4, 1e-2
# Points are apart if a variable differs by this fraction of its scale.
_APART = 1e-3
# The places between two points at which a barrier is looked for.
_BETWEEN = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
_UNFINISHED = Outcome(
    Status.MAX_ITERATIONS,
    "The risk was still falling when the search had used its steps.",
    "Call minimize again to go on, or give a time_limit or max_evaluations, which lifts that cap.",
)


@dataclass(frozen=True)
class Default(Stage):
    """Not exported: `method=None` selects it, so that its rule is free to improve.

    Attributes:
        patient: Whether the user has granted a budget, so that more restarts are welcome.
    """

    _kind = "default"

    patient: bool = False
    contenders: tuple[type[Contender], ...] = CONTENDERS

    def _settings(self, problem: Problem) -> dict[str, Any]:
        return {}

    def _start(self, context: Context, x: Tensor) -> "Race":
        return Race(self, context, x)


class Race(Run):
    """Shares work between a descent and a population, in proportion to how fast each is gaining.

    Work is counted and not timed, so that a seed repeats exactly.

    Attributes:
        leader: The best descent so far. Where gradients are of no use, the best ended population.
        trial: A descent from the population's point. It steps in the leader's place until it is
            ahead, and becomes the leader, or will not get there.
        others: The runs of any further contenders, until they have no more to give.
        credit: The work that the population is owed.
        stalled: Whether it has stopped gaining, so that the next trial decides if it goes on.
        best, to_beat: The best risk after the last step, and when the population was last judged.
        populations, fruitless: How many have started, and how many in a row led to nothing better.
        rugged: Whether two descents have come to clearly different points and risks.
        evolved: Whether a population has run to its own end.
    """

    _grows = True

    origin: Tensor
    patient: bool
    leader: Entrant | None
    population: Entrant | None
    trial: Entrant | None
    contenders: tuple[type[Contender], ...] = CONTENDERS
    others: tuple[Entrant, ...] = ()
    credit: float
    stalled: bool
    best: float
    to_beat: float
    populations: int
    fruitless: int
    rugged: bool
    evolved: bool

    def __init__(self, settings: Default, context: Context, x: Tensor) -> None:
        super().__init__(context, x)
        self.origin, self.patient, self.contenders = x, settings.patient, settings.contenders
        self.best = self.to_beat = context.incumbent.best.value
        self.leader = self.population = self.trial = None
        if context.profile.has_gradient:
            self.leader = self._descent(x, self.best, 0)
        self.others = tuple(
            Entrant(context, kind.enter(context, x, 0, self.patient), self.best)
            for kind in self.contenders
            if kind is not self._first(explores=kind.explores)
            and (kind.explores or context.profile.has_gradient)
        )
        self.credit, self.populations, self.fruitless = 0.0, 0, 0
        self.stalled = self.rugged = self.evolved = False

    def positions(self) -> list[Position]:
        return [position for entrant in self._entrants for position in entrant.run.positions()]

    def step(self) -> Report:
        incumbent, budget = self._context.incumbent, self._context.budget
        share, work, descent = self._population_share(), budget.work, self.trial or self.leader
        owed = max(self.others, key=lambda other: other.credit, default=None)
        if owed and (owed.credit > 0 or self._explored):
            report = self._step_other(owed)
        elif descent is None or share == 1 or (share and self.credit > 0):
            report = self._evolve()
            self.credit -= (1 - share) * (budget.work - work)
        else:
            report = self._descend(self._moved_up(descent))
            self.credit += share * (budget.work - work)
        for other in self.others:
            other.earn(self._share_of(other) * (budget.work - work))
        self._start_trial_if_due()
        self._probe_if_due()
        self.best = incumbent.best.value
        if any(entrant.run.outcome for entrant in self._entrants) and incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self._explored and not self.others:
            outcome = self.leader.run.verdict if self.leader else FLAT
            capped = outcome is not None and outcome.status is Status.MAX_ITERATIONS
            self.outcome = _UNFINISHED if capped else outcome
        return report

    def candidate(self) -> Tensor:
        running = [entrant for entrant in self._entrants if entrant.run.outcome is None]
        if not any(entrant.scored_at for entrant in running):
            return self.x
        return min(running, key=lambda entrant: entrant.value).run.x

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

    def _rebase(self) -> float:
        """The risk has changed. Gives what that did to the best one."""
        best = self._context.incumbent.best.value
        change = best - self.best if math.isfinite(best - self.best) else 0.0
        self.best, self.to_beat = best, self.to_beat + change
        return change

    @property
    def _entrants(self) -> list[Entrant]:
        return list(filter(None, (self.leader, self.trial, self.population, *self.others)))

    @property
    def _scale(self) -> float:
        return self._context.scale(self._context.incumbent.best.value)

    @property
    def _blind(self) -> bool:
        """Whether it is left to the population to find the minimum exactly."""
        leader = self.leader
        return leader is None or leader.run.explores or leader.run.failed

    @property
    def _explored(self) -> bool:
        """Whether enough populations in a row have found nothing better."""
        if self.rugged:
            needed = 24 if self.patient else 4 if len(self.x) <= _FEW else 2
        else:
            needed = 2 if self.patient else 1
        done = self.population is None and (self.evolved or not self._blind)
        return done and self.fruitless >= needed

    def _population_share(self) -> float:
        descent, population = self.trial or self.leader, self.population
        if self._explored or (population and population.run.outcome):
            return 0.0
        if self.leader is None or descent is None or descent.run.outcome:
            return 1.0
        # Where all descents agree, the population's last trial is likely to end the search.
        if (self.stalled and self.trial and not self.rugged) or self._head_start(self.leader):
            return 0.0
        if descent.outlook < _SPENT * self._scale:
            return 1 - _LEAST_SHARE
        if population is None or math.isnan(population.rate):
            generation = self._first(explores=True).step_work(self._context)
            return 1.0 if self._context.scoring < _SHORT * generation else _FIRST_SHARE
        return self._share_of(population, descent)

    def _share_of(self, entrant: Entrant, *rivals: Entrant) -> float:
        """By its merit against the best of theirs, or of all the rest."""
        rivals = rivals or tuple(e for e in self._entrants if e is not entrant and e.rates)
        if not (rivals and all(each.rates for each in (entrant, *rivals))):
            return 0.5
        best = min(each.value for each in self._entrants)
        own, other = entrant.merit(best), max(rival.merit(best) for rival in rivals)
        share = own / (own + other) if own + other > 0 else 0.5
        return min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)

    def _head_start(self, leader: Entrant) -> bool:
        """Whether the first descent runs alone until it is spent.

        With few variables it is soon done, and with thousands a population seldom keeps up.
        """
        run, d = leader.run, len(self.x)
        if self.populations or run.explores:
            return False
        if d <= _FEW and self._context.objective.provisional:
            return True
        alone = d >= _MANY or (d <= _FEW and run.positions()[0].steps <= _STEPS_PER_VARIABLE * d)
        return alone and not leader.outlook < _SPENT * self._scale

    def _step_other(self, other: Entrant) -> Report:
        spent, (report, _) = other.spent, other.step()
        other.earn(spent - other.spent)
        self.x = other.run.x
        if other.outlook < _SPENT * self._scale:
            self.others = tuple(each for each in self.others if each is not other)
            self._follow_the_best()
        return report

    def _evolve(self) -> Report:
        population = self.population = self.population or self._new_population()
        run, phase = population.run, population.run.phase
        descends = self._context.profile.has_gradient
        report, _ = population.step(watched=descends)
        self.x = run.x
        if run.phase > phase or run.outcome:
            self.stalled, self.phase = True, self.phase + self._blind
            if not descends:
                self._judge_population(population, population.value)
        return report

    def _moved_up(self, descent: Entrant) -> Entrant:
        """A first descent that has yet to begin does so from the best point that is known."""
        best = self._context.incumbent.best
        if descent is self.leader and not descent.spent and best.value < descent.value:
            descent = self.leader = self._descent(best.x, best.value, 0)
        return descent

    def _descend(self, descent: Entrant) -> Report:
        report, scored = descent.step()
        self.x = descent.run.x
        self.phase += descent is self.leader and descent.run.outcome is not None
        if scored and self.trial and self.leader:
            self._judge_trial(self.trial, self.leader)
        return report

    def _start_trial_if_due(self) -> None:
        """When the population has stalled, and the leader has less to gain than its point may."""
        leader, population = self.leader, self.population
        if self.trial or not (self.stalled and leader and population):
            return
        lead = leader.value - population.value
        if leader.outlook < max(_SLOW * self._scale, lead if lead > 0 else 0):
            self.trial = self._descent(population.x, population.value)

    def _probe_if_due(self) -> None:
        """Let a leader that has ended look around its point, once that is cheap or all there is."""
        run, context = self.leader and self.leader.run, self._context
        cheap = context.budget.work > _PROBE_SCORINGS * context.problem.training.size
        if run and run.outcome and (cheap or self._explored):
            run.look_around()

    def _judge_trial(self, trial: Entrant, leader: Entrant) -> None:
        """Make it the leader if it is ahead, and drop it if it will not get there."""
        behind, same = trial.value - leader.value, _SAME * self._scale
        won = behind < -same
        if not (won or trial.run.outcome) and trial.outlook > behind + same:
            return
        apart = (trial.x - leader.x).abs() > _APART * self._context.problem.box.scale(self.x)
        if not self.rugged and abs(behind) > _DIFFERENT * self._scale and apart.any():
            # Where time has not been granted, a descent that only stopped short is to cost none.
            self.rugged = self.patient or self._barrier_between(trial, leader)
        self.leader, self.trial = trial if won else leader, None
        if self.population and self.stalled:
            self._judge_population(self.population, trial.value)

    def _barrier_between(self, a: Entrant, b: Entrant) -> bool:
        """Whether the risk rises above the line between their points, as no convex one does."""
        context, shares = self._context, like(_BETWEEN, a.x)[:, None]
        points = context.problem.box.project(a.x.lerp(b.x, shares))
        values = context.objective.values(points, context.problem.training)
        line = a.value + _BETWEEN * (b.value - a.value)
        return not (values <= line + _SAME * self._scale).all()

    def _judge_population(self, population: Entrant, value: float) -> None:
        """It has stalled, and its point has led to that risk. It goes on only if that paid."""
        best, same = self._context.incumbent.best.value, _SAME * self._scale
        paid = self.to_beat - value > same and self.rugged
        self.stalled, self.to_beat, outcome = False, best, population.run.outcome
        level = self.rugged and population.value - best < _DIFFERENT * self._scale
        if outcome is None and (paid or level or self._blind):
            return
        if outcome and self._blind:
            self.evolved = True
            converged = outcome.status is Status.CONVERGED
            self.rugged |= self.leader is not None and not math.isclose(
                self.leader.value, population.value, abs_tol=_DIFFERENT * self._scale
            )
            if self.leader is None or (converged and not population.value - best > same):
                self.leader = population
        self.fruitless, self.population = 0 if paid else self.fruitless + 1, None
        self._follow_the_best()

    def _follow_the_best(self) -> None:
        """If another run has found a lower point than the leader has, descend from there."""
        best = self._context.incumbent.best
        if self.leader and not self._blind and self.leader.value - best.value > _SAME * self._scale:
            self.leader = self._descent(best.x, best.value)

    def _new_population(self) -> Entrant:
        context, best = self._context, self._context.incumbent.best
        run = self._first(explores=True).enter(context, self.origin, self.populations, self.patient)
        self.populations, self.to_beat = self.populations + 1, best.value
        entrant = Entrant(context, run)
        if torch.equal(best.x, run.x):
            entrant.record(best)
        return entrant

    def _descent(self, x: Tensor, value: float, attempt: int = 1) -> Entrant:
        run = self._first(explores=False).enter(self._context, x, attempt, self.patient)
        return Entrant(self._context, run, value)

    def _first(self, *, explores: bool) -> type[Contender]:
        return next(kind for kind in self.contenders if kind.explores == explores)
