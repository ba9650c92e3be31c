"""How the default search shares out its work, and when it ends."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._result import Status
from ..._search.context import Context
from ..._search.stage import FLAT, UNBOUNDED, Outcome, Position, Report, Run, gain_scale
from ..._tensors import like
from ..descent.endings import NO_GRADIENT, UNPROVEN, UNTESTED
from ..descent.run import DescentRun
from ..descent.stage import Descent
from ..evolution.gaussian import FEW_VARIABLES
from ..evolution.run import ELSEWHERE, EvolutionRun
from ..evolution.sizes import first_sizes, one_by_one
from ..evolution.spread import first_spread
from ..evolution.stage import Evolution
from .entrant import Entrant

# Neither side gets less than this share, while it has anything to give.
_LEAST_SHARE = 0.12
# A population has all the work until its rate is known, or this share if a scoring takes so many
# generations.
_FIRST_SHARE, _SHORT = 0.2, 3
# With this many variables it waits for the descent, and restarts are no larger.
_MANY = 2000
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
    "The risk was still falling when the search had used its steps. Call minimize again to go on, "
    "or give a time_limit, which lifts that cap.",
)
_NOT_SETTLED = Outcome(
    Status.STALLED,
    "No gradient shows the best point to be a minimum, and no population gathered there. It may "
    "be at a jump in the cost. Tighter bounds may lead to a lower one.",
)


class Race(Run):
    """Shares work between a descent and a population, in proportion to how fast each is gaining.

    Work is counted and not timed, so that a seed repeats exactly.

    Attributes:
        leader: The best descent so far. Where gradients are of no use, the best ended population.
        trial: A descent from the population's point. It steps in the leader's place until it is
            ahead, and becomes the leader, or will not get there.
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
    credit: float
    stalled: bool
    best: float
    to_beat: float
    populations: int
    fruitless: int
    rugged: bool
    evolved: bool

    def __init__(self, context: Context, x: Tensor, *, patient: bool) -> None:
        super().__init__(context, x)
        self.origin, self.patient = x, patient
        self.best = self.to_beat = context.incumbent.best.value
        self.leader = self.population = self.trial = None
        if context.objective.has_gradient:
            self.leader = self._descent(x, self.best, warm=False)
        self.credit, self.populations, self.fruitless = 0.0, 0, 0
        self.stalled = self.rugged = self.evolved = False

    def positions(self) -> list[Position]:
        return [position for entrant in self._entrants for position in entrant.run.positions()]

    def step(self) -> Report:
        incumbent, budget = self._context.incumbent, self._context.budget
        share, work, descent = self._population_share(), budget.work, self.trial or self.leader
        if descent is None or share == 1 or (share and self.credit > 0):
            report = self._evolve()
            self.credit -= (1 - share) * (budget.work - work)
        else:
            report = self._descend(self._moved_up(descent))
            self.credit += share * (budget.work - work)
        self._start_trial_if_due()
        self._probe_if_due()
        self.best = incumbent.best.value
        if any(entrant.run.outcome for entrant in self._entrants) and incumbent.unbounded():
            self.outcome = UNBOUNDED
        elif self._explored:
            self.outcome = _reworded(self.leader.run.outcome) if self.leader else FLAT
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
            if not _stuck(entrant):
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
        return [entrant for entrant in (self.leader, self.trial, self.population) if entrant]

    @property
    def _scale(self) -> float:
        incumbent = self._context.incumbent
        return gain_scale(incumbent.best.value, incumbent.start_value)

    @property
    def _blind(self) -> bool:
        """Whether it is left to the population to find the minimum exactly."""
        leader = self.leader
        return leader is None or isinstance(leader.run, EvolutionRun) or _stuck(leader)

    @property
    def _explored(self) -> bool:
        """Whether enough populations in a row have found nothing better."""
        if self.rugged:
            needed = 24 if self.patient else 4 if len(self.x) <= FEW_VARIABLES else 2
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
            return 1.0 if self._first_turn_is_short() else _FIRST_SHARE
        if math.isnan(descent.rate):
            return 0.5
        best = min(entrant.value for entrant in self._entrants)
        own, other = population.merit(best), descent.merit(best)
        share = own / (own + other) if own + other > 0 else 0.5
        return min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)

    def _first_turn_is_short(self) -> bool:
        """Whether a population's rate is soon known, since a scoring is about a generation."""
        context = self._context
        generation = context.budget.price(math.prod(first_sizes(context)))
        scoring = context.budget.price(context.problem.training.size)
        return scoring < _SHORT * generation

    def _head_start(self, leader: Entrant) -> bool:
        """Whether the first descent runs alone until it is spent.

        With few variables it is soon done, and with thousands a population seldom keeps up.
        """
        run, d = leader.run, len(self.x)
        if self.populations or not isinstance(run, DescentRun):
            return False
        if d <= FEW_VARIABLES and self._context.objective.provisional:
            return True
        alone = d >= _MANY or (d <= FEW_VARIABLES and run.iterations <= _STEPS_PER_VARIABLE * d)
        return alone and not leader.outlook < _SPENT * self._scale

    def _evolve(self) -> Report:
        population = self.population = self.population or self._new_population()
        run, phase = population.run, population.run.phase
        descends = self._context.objective.has_gradient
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
            descent = self.leader = self._descent(best.x, best.value, warm=False)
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
        if isinstance(run, DescentRun) and run.outcome and not run.probes:
            cheap = context.budget.work > _PROBE_SCORINGS * context.problem.training.size
            if cheap or self._explored:
                run.allow_probes()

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
        if self.leader and not self._blind and self.leader.value - best > same:
            self.leader = self._descent(self._context.incumbent.best.x, best)

    def _new_population(self) -> Entrant:
        """The first starts at the start. Later ones are larger, and start away from it."""
        context, problem, restarts = self._context, self._context.problem, self.populations
        spread, d = first_spread(problem, self.origin, slow=one_by_one(context)), len(self.origin)
        centre = self.origin + (spread * context.random.normal(d) if restarts else 0)
        size = first_sizes(context)[0] * 2 ** min(restarts, 2 if d < _MANY else 0)
        settings = Evolution(size, max_generations=10**9) if self.patient else Evolution(size)
        best = context.incumbent.best
        self.populations, self.to_beat = restarts + 1, best.value
        run = EvolutionRun(settings, context, problem.box.reflect(centre))
        entrant = Entrant(context, run)
        if torch.equal(best.x, run.x):
            entrant.record(best)
        return entrant

    def _descent(self, x: Tensor, value: float, *, warm: bool = True) -> Entrant:
        settings = Descent(10**9) if self.patient else Descent()
        run = DescentRun(settings, self._context, x, warm=warm, probes=False)
        return Entrant(self._context, run, value)


def _reworded(outcome: Outcome | None) -> Outcome | None:
    """A stage's advice is to change its settings or to use the default, which has none."""
    if outcome and outcome.status is Status.MAX_ITERATIONS:
        return _UNFINISHED
    return _NOT_SETTLED if outcome in (NO_GRADIENT, ELSEWHERE) else outcome


def _stuck(entrant: Entrant) -> bool:
    outcome = entrant.run.outcome
    if outcome is None or outcome in (UNPROVEN, UNTESTED):
        return False
    return outcome.status in (Status.STALLED, Status.FAILED)
