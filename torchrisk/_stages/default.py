"""The default search: `Descent`, challenged by `HullSearch` and `Evolution` as it slows."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._problem.problem import Problem
from .._result import Status
from .base import Outcome, Report, Run, Stage, yardstick
from .descent import Descent, DescentRun
from .evolution import Evolution, EvolutionRun, default_population
from .gaussian import first_spread
from .hull import HullRun, HullSearch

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

    patient: bool = False

    def _start(self, problem: Problem, x: Tensor) -> "DefaultRun":
        return DefaultRun(self, problem, x)

    def _identity(self, problem: Problem) -> Any:
        return "default"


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

    def __init__(self, settings: Default, problem: Problem, x: Tensor) -> None:
        super().__init__(problem, x)
        self.origin, self.patient = x, settings.patient
        self.leader, self.led = self._descent(x), problem.best.value
        self.explorer: Run | None = None
        self.challenger: DescentRun | None = None
        self.credit, self.before_leading = 0.0, -math.inf
        self.rounds = 0
        self.fruitless, self.rugged, self.blind = 0, False, False
        self.settled: Outcome | None = None

    def step(self) -> Report:
        problem = self._problem
        # The loop may have scored the leader's point since its step, so credit it only now.
        if problem.best.value < self.before_leading:
            self.led = problem.best.value
        share, work, self.before_leading = self._leader_share(), problem.work, -math.inf
        if share == 1 or (share and self.credit > 0):
            report = self._lead()
            self.credit -= (1 - share) * (problem.work - work)
        else:
            report = self._challenge(self.challenger) if self.challenger else self._explore()
            self.credit += share * (problem.work - work)
        ended = self.leader.outcome
        if ended and (ended.status is Status.UNBOUNDED or self._explored):
            self.outcome = self.settled if self.settled and _stuck(self.leader) else ended
        return report

    def favourite(self) -> Tensor:
        problem, other = self._problem, self.challenger or self.explorer
        preview = problem.preview()
        # With few scenarios every run scores its own points often enough.
        if other is None or preview is problem.all:
            return self.x
        points = torch.stack([self.leader.x, other.x])
        if problem.values(points, preview).argmin():
            self.before_leading = -math.inf
            return other.x
        self.before_leading = problem.best.value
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
        self.before_leading = self._problem.best.value
        report = self.leader.step()
        self.x = self.leader.x
        if self.leader.outcome:
            self._problem.consider(self.x)
        return report

    def _explore(self) -> Report:
        if self.explorer is None:
            self.explorer = self._next_explorer()
        explorer = self.explorer
        phase = explorer.phase
        report = explorer.step()
        self.x = explorer.x
        if explorer.outcome or (explorer.phase > phase and not self.blind):
            if self._problem.preview() is not self._problem.all:
                # On subsamples, the leader may have come far since it was last scored.
                self.led = min(self.led, self._problem.consider(self.leader.x))
            self._problem.consider(explorer.x)
            overtook = self._gap(self.led) > _SAME
            self.challenger = self._descent(self._problem.best.x if overtook else explorer.x)
            self.challenger.rival = self.led
        return report

    def _challenge(self, challenger: DescentRun) -> Report:
        report = challenger.step()
        self.x = challenger.x
        gain = challenger.recent_gain(1)
        gap = self._gap(challenger.trail[-1]) if challenger.trail else math.inf
        ahead = self._gap(self.led) > _SAME and gap <= _SAME
        if challenger.outcome or ahead or gain < max(_PAYING, gap / 4):
            self._judge(challenger)
        return report

    def _judge(self, challenger: DescentRun) -> None:
        """Crown or drop a challenger, and decide whether its explorer goes on."""
        problem, explorer = self._problem, self.explorer
        value = problem.consider(challenger.x)
        won = self._gap(self.led) > _SAME
        apart = (challenger.x - self.leader.x).abs() > 1e-3 * challenger.scale
        self.rugged |= self._gap(max(value, self.led)) > _DIFFERENT and bool(apart.any())
        if won:
            at_best = self._gap(value) <= _SAME
            self.leader = challenger if at_best else self._descent(problem.best.x)
            self.led, self.settled, self.credit = problem.best.value, None, 0.0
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
        problem, self.rounds = self._problem, self.rounds + 1
        spread, d = first_spread(problem, self.origin), len(self.origin)
        if self.rounds % 4 == 2:
            starts = problem.box.reflect(
                self.origin + 2 * spread * problem.normal(_HULL.n_design, d)
            )
            return HullRun(_HULL, problem, self.origin, starts)
        restarts = max(self.rounds - 2, 0)
        centre = self.origin + (spread * problem.normal(d) if restarts else 0)
        population = default_population(d) * 2 ** min(restarts, 3 if d < 1000 else 0)
        return EvolutionRun(Evolution(population), problem, problem.box.reflect(centre))

    def _descent(self, x: Tensor) -> DescentRun:
        return DescentRun(Descent(max_iterations=10**9 if self.patient else 1000), self._problem, x)

    def _gap(self, value: float) -> float:
        """How far a risk is above the best one, as a fraction."""
        best = self._problem.best.value
        return 0.0 if value == best else (value - best) / yardstick(best, self._problem.first)


def _stuck(run: Run) -> bool:
    return run.outcome is not None and run.outcome.status in (Status.STALLED, Status.FAILED)
