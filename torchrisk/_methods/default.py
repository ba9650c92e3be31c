"""The default search: `Descent`, challenged by `HullSearch` and `Evolution` as it slows."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._problem.problem import Problem
from .._result import Status
from .._search.context import Context
from .._search.stage import Outcome, Position, Report, Run, Stage, gain_scale
from .descent.run import DescentRun
from .descent.stage import Descent
from .evolution.gaussian import first_spread
from .evolution.run import EvolutionRun, default_population
from .evolution.stage import Evolution
from .hull.run import HullRun
from .hull.stage import HullSearch

# A descent's gain over its last three checks, as a fraction of its risk, sets its share of work.
_CHECKS = 3
_RACING, _PAYING = 0.1, 0.003
_LEAST_SHARE = 0.1
# With this many variables, a search without gradients gets half of its usual share.
_MANY = 2000
# With this few, restarts are cheap enough to make several without being granted time.
_FEW = 48
# Two descents that end this close have found equally good points, or clearly different ones.
_SAME, _DIFFERENT = 1e-4, 1e-2
_HULL = HullSearch(n_design=16, hull_rounds=1, warm_iterations=8)


@dataclass(frozen=True)
class Default(Stage):
    """Not exported: `method=None` selects it, so that its rule is free to improve.

    Attributes:
        patient: Whether the user has granted time, so that more restarts are welcome.
    """

    _kind = "default"

    patient: bool = False

    def _settings(self, problem: Problem) -> dict[str, Any]:
        return {}

    def _start(self, context: Context, x: Tensor) -> "DefaultRun":
        return DefaultRun(self, context, x)


class DefaultRun(Run):
    """Shares out work, which is counted and not timed, so that a seed repeats exactly.

    Attributes:
        leader: The descent that holds the best point, and `led` that point's risk.
        explorer: The `HullSearch` or `Evolution` that looks elsewhere. None once that is over.
        challenger: A descent from the explorer's point. It becomes the leader or is dropped.
        credit: The work that the leader is owed.
        before_leading: The best risk before the last step, if that step was the leader's.
        fruitless: Evolutions in a row that led to nothing better.
        rugged: Whether two descents have ended at clearly different points and risks.
        blind: Whether the last challenger found no usable gradient, so that the next can wait.
        settled: The outcome of an `Evolution` that ran to its end at the best point.
    """

    origin: Tensor
    patient: bool
    leader: DescentRun
    led: float
    explorer: Run | None
    challenger: DescentRun | None
    credit: float
    before_leading: float
    rounds: int
    fruitless: int
    rugged: bool
    blind: bool
    settled: Outcome | None

    def __init__(self, settings: Default, context: Context, x: Tensor) -> None:
        super().__init__(context, x)
        self.origin, self.patient = x, settings.patient
        self.leader, self.led = self._descent(x), context.incumbent.best.value
        self.explorer = self.challenger = self.settled = None
        self.credit, self.before_leading = 0.0, -math.inf
        self.rounds = 0
        self.fruitless, self.rugged, self.blind = 0, False, False

    def positions(self) -> list[Position]:
        runs = (self.leader, self.explorer, self.challenger)
        return [position for run in runs if run for position in run.positions()]

    def step(self) -> Report:
        incumbent, budget = self._context.incumbent, self._context.budget
        # The loop may have scored the leader's point since its step, so credit it only now.
        if incumbent.best.value < self.before_leading:
            self.led = incumbent.best.value
        share, work, self.before_leading = self._leader_share(), budget.work, -math.inf
        if share == 1 or (share and self.credit > 0):
            report = self._lead()
            self.credit -= (1 - share) * (budget.work - work)
        else:
            report = self._challenge(self.challenger) if self.challenger else self._explore()
            self.credit += share * (budget.work - work)
        ended = self.leader.outcome
        if ended and (ended.status is Status.UNBOUNDED or self._explored):
            self.outcome = self.settled if self.settled and _stuck(self.leader) else ended
        return report

    def candidate(self) -> Tensor:
        problem, other = self._context.problem, self.challenger or self.explorer
        # With few scenarios every run scores its own points often enough.
        if other is None or problem.screening is problem.training:
            return self.x
        points = torch.stack([self.leader.x, other.x])
        if self._context.objective.values(points, problem.screening).argmin():
            self.before_leading = -math.inf
            return other.x
        self.before_leading = self._context.incumbent.best.value
        return self.leader.x

    @property
    def _explored(self) -> bool:
        """Whether enough evolutions in a row have found nothing better."""
        if self.rugged:
            needed = 24 if self.patient else 4 if len(self.x) <= _FEW else 2
        else:
            needed = 2 if self.patient else 1
        return self.fruitless >= needed and self.rounds >= 2 and self.explorer is None

    def _leader_share(self) -> float:
        if self.leader.outcome:
            return 0.0
        if self._explored:
            return 1.0
        if self._gap(self.led) > _SAME:
            return 0.0  # Overtaken: its successor is on the way.
        gain = self.leader.recent_gain(_CHECKS)
        if gain >= _PAYING and self.leader.smooth:
            return 1.0
        share = 2 / 3 if gain >= _RACING else min(max(0.5 * gain / _PAYING, _LEAST_SHARE), 0.5)
        return 1 - (1 - share) * _MANY / (_MANY + len(self.x))

    def _lead(self) -> Report:
        self.before_leading = self._context.incumbent.best.value
        report = self.leader.step()
        self.x = self.leader.x
        if self.leader.outcome:
            self._context.incumbent.consider(self.x)
        return report

    def _explore(self) -> Report:
        if self.explorer is None:
            self.explorer = self._next_explorer()
        explorer = self.explorer
        phase = explorer.phase
        report = explorer.step()
        self.x = explorer.x
        if explorer.outcome or (explorer.phase > phase and not self.blind):
            problem, incumbent = self._context.problem, self._context.incumbent
            if problem.screening is not problem.training:
                # On subsamples, the leader may have come far since it was last scored.
                self.led = min(self.led, incumbent.consider(self.leader.x))
            incumbent.consider(explorer.x)
            overtook = self._gap(self.led) > _SAME
            self.challenger = self._descent(incumbent.best.x if overtook else explorer.x, self.led)
        return report

    def _challenge(self, challenger: DescentRun) -> Report:
        report = challenger.step()
        self.x = challenger.x
        gain = challenger.recent_gain(1)
        gap = self._gap(challenger.checks[-1]) if challenger.checks else math.inf
        ahead = self._gap(self.led) > _SAME and gap <= _SAME
        if challenger.outcome or ahead or gain < max(_PAYING, gap / 4):
            self._judge(challenger)
        return report

    def _judge(self, challenger: DescentRun) -> None:
        """Crown or drop a challenger, and decide whether its explorer goes on."""
        incumbent, explorer = self._context.incumbent, self.explorer
        value = incumbent.consider(challenger.x)
        won = self._gap(self.led) > _SAME
        apart = (challenger.x - self.leader.x).abs() > 1e-3 * challenger.scale
        self.rugged |= self._gap(max(value, self.led)) > _DIFFERENT and bool(apart.any())
        if won:
            at_best = self._gap(value) <= _SAME
            self.leader = challenger if at_best else self._descent(incumbent.best.x)
            self.led, self.settled, self.credit = incumbent.best.value, None, 0.0
        self.challenger, self.blind = None, _stuck(challenger)
        if isinstance(explorer, EvolutionRun):
            if explorer.outcome is None and ((won and self.rugged) or _stuck(self.leader)):
                return
            converged = explorer.outcome and explorer.outcome.status is Status.CONVERGED
            if converged and self._gap(value) <= _SAME:
                self.settled = explorer.outcome
            self.fruitless = 0 if won and self.rugged else self.fruitless + 1
        self.explorer = None

    def _next_explorer(self) -> Run:
        context, problem, self.rounds = self._context, self._context.problem, self.rounds + 1
        spread, d = first_spread(problem, self.origin), len(self.origin)
        if self.rounds % 4 == 2:
            starts = problem.box.reflect(
                self.origin + 2 * spread * context.random.normal(_HULL.n_design, d)
            )
            return HullRun(_HULL, context, self.origin, starts)
        restarts = max(self.rounds - 2, 0)
        centre = self.origin + (spread * context.random.normal(d) if restarts else 0)
        population = default_population(d) * 2 ** min(restarts, 3 if d < 1000 else 0)
        return EvolutionRun(Evolution(population), context, problem.box.reflect(centre))

    def _descent(self, x: Tensor, cutoff: float = math.inf) -> DescentRun:
        settings = Descent(max_iterations=10**9 if self.patient else 1000)
        return DescentRun(settings, self._context, x, cutoff=cutoff)

    def _gap(self, value: float) -> float:
        """How far a risk is above the best one, as a fraction."""
        best, first = self._context.incumbent.best.value, self._context.incumbent.start_value
        return 0.0 if value == best else (value - best) / gain_scale(best, first)


def _stuck(run: Run) -> bool:
    return run.outcome is not None and run.outcome.status in (Status.STALLED, Status.FAILED)
