"""The method of multipliers: between a run's steps, it changes the penalty that the run sees."""

import math

import numpy as np

from ..._problem.limits import Limits
from ..._problem.point import Point
from ..._problem.problem import diverged
from ..._result import Status
from ..._storage import Storable
from ..._tensors import Array
from ..context import Context
from ..stage import Run
from .feasible import Feasible, Judged
from .multipliers import Multipliers, Prices
from .pacing import Pacing
from .restoration import restore
from .targets import Targets

# It has settled when a point that keeps the limits is within this fraction of the risk of the
# penalised minimum, which for a convex problem is under the true one.
_GAP, _ROUNDING_ULPS = 2e-5, 16
# A risk near zero is measured against this fraction of what a small move changes it by.
_LEAST_SCALE = 0.01
# A gap, a drift or a gain from less smoothing is slight if it is under this many times as much.
_CLOSE = 50
# The passes of a restoration on the way, and of one that may be the last.
_QUICK, THOROUGH = 3, 8


class Steering(Storable):
    """Updates the multipliers once a run gains less from its steps than the update would change.

    Attributes:
        gap: At the last look, by how much the best feasible risk was above the penalised minimum.
        prices: The multipliers as that look showed them.
        retried: Whether a run that found no point within the limits has been made again.
    """

    _context: Context
    feasible: Feasible
    multipliers: Multipliers
    pacing: Pacing
    gap: float
    prices: Array
    retried: bool
    _tolerance = _GAP

    def __init__(self, context: Context, limits: Limits) -> None:
        self._context, self.feasible = context, Feasible(context, limits)
        self.multipliers, self.pacing = Multipliers(context, limits), Pacing(context)
        self.gap, self.prices, self.retried = math.inf, self.multipliers.values, False

    @property
    def best(self) -> Judged:
        """The point to return."""
        assert self.feasible.best is not None
        return self.feasible.best

    @property
    def scale(self) -> float:
        """What a gain is measured against: the risk, unless that is mostly a constant."""
        unit, value = self.multipliers.unit or 0.0, self.best.point.value
        fall = abs(self._context.incumbent.start_value - value)
        return max(min(abs(value), max(unit, fall)), _LEAST_SCALE * unit)

    @property
    def negligible(self) -> float:
        """A gain that is not worth going on for."""
        rounding = _ROUNDING_ULPS * self._context.problem.eps * abs(self.best.point.value)
        return max(self._tolerance * self.scale, rounding)

    def attach(self) -> None:
        """Put the penalty in force."""
        self._context.objective.penalise(self.multipliers.penalty(self.feasible.targets))

    def resume(self, point: Point, prices: Array) -> None:
        """Go on from a stored point and multipliers alone."""
        self.feasible.choose(point)
        self.multipliers.resume(prices)
        self.prices, self.gap = prices, 0.0

    def adopt(self, prices: Array) -> None:
        """Report those, which training has found for the first rows."""
        self.prices = np.concatenate([prices, self.prices[len(prices) :]])

    def loosen(self, tolerance: float) -> None:
        """Settle at a gap of that fraction of the risk."""
        self._tolerance = tolerance

    def prepare(self, earlier: Prices | None = None) -> None:
        """Before the first step, find the scales, or take those of a like problem."""
        if self.multipliers.unit is None:
            if earlier is None:
                self.multipliers.measure(self.feasible.targets)
            else:
                self.multipliers.follow(earlier)
            self.prices = self.multipliers.values
            self.aim(self.feasible.targets)

    def aim(self, targets: Targets) -> None:
        """Take these targets, and go on updating whatever the earlier ones had come to."""
        self.feasible.aim(targets, self.multipliers.units)
        self.multipliers.settle(False)
        self.pacing.forget()
        self._enforce()

    def rescore(self) -> None:
        """The incumbent has been scored on other scenarios."""
        incumbent, x = self._context.incumbent, self.best.point.x
        self.feasible.choose(incumbent.best)
        if not x.equal(incumbent.best.x):
            self.feasible.offer(incumbent.measure(x))
        self.aim(self.feasible.targets)

    def steer(self, run: Run, *, narrows: bool) -> bool:
        """After a step. Says whether the penalty has changed.

        Args:
            narrows: Whether a VaR is to be fitted to the very scenarios, and not only their law.
        """
        gain, changed = self.pacing.stepped(), False
        if run.outcome and run.outcome.status is Status.UNBOUNDED:
            return self._hold_back()
        paused = run.outcome is not None or run.phase != self.pacing.phase
        if not paused and (gain is None or not run._grows):
            return False
        here = self.feasible.judged(self._context.incumbent.best)
        pulls, bound = self._dual(here.point)
        with np.errstate(all="ignore"):
            change = ((pulls - self.multipliers.values) ** 2 / self.multipliers.stiffness).sum()
        # Smoothed risks drift from the exact ones as the point moves.
        drift = abs(self._context.incumbent.best.value - bound)
        if math.isfinite(bound) and (paused or not (gain or 0) > change + drift):
            if paused or self.pacing.can_restore:
                self.restore(here, THOROUGH if run.outcome else _QUICK, bound)
            elif not self.best.holds:
                self.restore(here, 0)  # Only points within the linear limits can be the nearest.
            changed = self._update(pulls, bound, drift)
        if paused and not changed and self.multipliers.provisional:
            self._settle(narrows)
            changed = True
        if changed:
            self._enforce()
        self.pacing.begin_window(run.phase)
        return changed

    def retries(self) -> bool:
        """Whether a run that has ended outside the limits is to be made again, from the start.

        Without a gradient, it may have gathered on a plateau while the penalty was still soft.
        """
        due = not (self.retried or self.best.holds or self._context.profile.has_gradient)
        if due:
            self.retried = True
            self.pacing.forget()
        return due

    def restore(self, here: Judged, tries: int, bound: float = -math.inf) -> None:
        """Look for a point near it that keeps the limits, unless the best is near the `bound`."""
        context, best = self._context, self.best
        gain = best.point.value - max(here.point.value, bound) if best.on_target else math.inf
        if not here.on_target and gain > self.negligible:
            work = context.budget.work
            restore(context, self.feasible, here, tries, self.negligible)
            self.pacing.restored(context.budget.work - work)

    def _dual(self, point: Point) -> tuple[Array, float]:
        """The next multipliers, and the penalised risk there, both with no smoothing."""
        penalty = self._context.objective.penalty
        assert penalty is not None
        rows = self.multipliers.exact(point, self.feasible.targets)
        return penalty.pulls(rows), point.value + float(penalty.at(rows))

    def _update(self, pulls: Array, bound: float, drift: float) -> bool:
        """Update the multipliers, unless they have settled."""
        best, pacing, negligible = self.best, self.pacing, self.negligible
        self.gap = best.point.value - bound if best.on_target else math.inf
        # Once a VaR is hardly smoothed, its slopes are those of single scenarios.
        self.prices = self.prices if self.multipliers.narrowed else pulls
        pacing.record(self.feasible.distance(best), max(self.gap, 0), best.point.value, negligible)
        if max(self.gap, drift / _CLOSE) <= negligible or pacing.spent:
            return False
        close = self.gap < _CLOSE * negligible
        self.multipliers.update(pulls, negligible if best.on_target else 0, close=close)
        return True

    def _settle(self, narrows: bool) -> None:
        """Smooth less if that may pay. Otherwise the run is now to find its minimum exactly."""
        value, pacing = self.best.point.value, self.pacing
        pays = narrows and pacing.narrowed_from - value > _CLOSE * self.negligible
        if pays and self.best.on_target and self.multipliers.narrow(self.feasible.targets):
            pacing.forget(value)
        else:
            self.multipliers.settle(True)

    def _hold_back(self) -> bool:
        """The steps ran away. That only shows a weak penalty, unless they kept the limits."""
        context, problem = self._context, self._context.problem
        here, before = self.feasible.judged(context.incumbent.best), self.best.point
        self.restore(here, _QUICK)
        best = self.best
        if here.holds or (best.holds and diverged(best.point.x, best.point.value, problem.start)):
            return False
        self.pacing.record(math.inf, math.inf, math.inf, 0)
        if self.pacing.spent:
            return False
        start = context.measure(problem.start)
        self.multipliers.hold_back(here.excess, self.feasible.judged(start).excess)
        sane = not diverged(before.x, before.value, problem.start)
        self.feasible.choose(before if sane else start)
        context.incumbent.move_to(start)
        self._enforce()
        return True

    def _enforce(self) -> None:
        """Put the penalty in force, and value the best points by it."""
        incumbent, targets = self._context.incumbent, self.feasible.targets
        self.multipliers.match(incumbent.best, targets)
        self.attach()
        points = map(incumbent.revalued, (incumbent.best, self.best.point))
        incumbent.move_to(min(points, key=lambda point: point.value))
        self.pacing.begin_window(self.pacing.phase)
