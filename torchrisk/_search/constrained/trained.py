"""The limits of a search while it trains: its aims, the points that it offers, and its budget."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._problem.limits import Limits
from ..._problem.point import Point
from ..._storage import Storable
from ..._tensors import Array
from ..._training.duals import Aims
from ..context import Context
from .aims import Test, aims
from .certificate import Certificate
from .feasible import Feasible, Judged
from .rare import Rare
from .shortlist import Shortlist
from .steering import Steering

# The passes of a restoration of its last point.
_RESTORING = 3
# The share of the budget for a test, and if that fails, for more training and another.
_ASIDE = 0.16
# In a small budget it is that of so many tests, up to the next share.
_TESTS = 3
_MOST_ASIDE = 0.3
# The last point is known by about this share of the run's scenarios.
_SEEN = 0.05
# Rare limits get tails from this share of the run on, for a third of the work. An untrained
# network has none worth finding, so until then their outputs are only measured, this often.
_RARE_FROM = 0.2
_CALIBRATED_EVERY = 0.02
_RENEWED_AFTER = 2
# It trains again at most so often, and only if this share of the budget is left for that.
_MOST_AGAIN = 2
_LEAST_AGAIN = 0.01
# The next test may take this many times as long as the last.
_SLOWER = 1.2


class Trained(Storable):
    """What the limits keep from training. A solver uses only its `shortlist`.

    Attributes:
        active: Whether the last run is one of training.
        aims: None until training begins.
        aside: The share of the budget that is kept for tests.
        again: How often it has gone on after its end.
        slack: Whether no limit was near binding at the last offer. One test will then do.
        outside: Without a confidence, the latest point `(d,)` that broke a limit.
        broke: With one, whether the latest point did.
        calibrated: The progress at which the aims of rare limits were last set.
    """

    _context: Context
    shortlist: Shortlist
    active: bool
    aims: Aims | None
    aside: float
    again: int
    slack: bool
    outside: Tensor | None
    broke: bool
    calibrated: float

    def __init__(self, context: Context, aside: float) -> None:
        self._context, self.shortlist, self.aside = context, Shortlist(context), aside
        self.active, self.aims, self.again, self.outside = False, None, 0, None
        self.calibrated, self.slack, self.broke = -math.inf, False, False

    def begin(self, active: bool, certificate: Certificate) -> None:
        """A run is about to start, which is one of training if `active`."""
        self.active, pairs = active, self._context.scenarios.schedule.sizing.pairs()
        self.calibrated, self.slack = -math.inf, False
        certificate.expect(alone=active)
        if active and self._limits.certified:
            tests = 1 + (self.shortlist.start is not None)
            each = certificate.size() / pairs
            wanted = max(_ASIDE, _TESTS * each) + (tests - 1) * each
            self.aside = max(self.aside, tests * each, min(wanted, _MOST_ASIDE))
        self.reserve(certificate)

    def reserve(self, certificate: Certificate) -> None:
        """Keep back what the end of the search takes."""
        schedule, aside = self._context.scenarios.schedule, self.aside
        if self.slack:
            each = certificate.least_evaluations(None) / schedule.sizing.pairs()
            aside = min(aside, _SLOWER * each)
        self._context.budget.set_aside(aside)
        scorings = 1 if self.again or self.slack else _RESTORING
        schedule.expect_restoring(scorings if self.active else None)

    def expect(self, certificate: Certificate, *, slack: bool) -> None:
        """Take whether all the limits are now slack."""
        self.slack = slack and not (self.again or self._limits.rare)
        self.reserve(certificate)

    def aim(
        self, costs: Tensor, certificate: Certificate, events: list[bool], progress: float
    ) -> None:
        """For the next test, by costs `(n,)` at that share of the run. Rare limits keep theirs."""
        context, schedule = self._context, self._context.scenarios.schedule
        whole = context.budget.evaluations / progress if progress else math.inf
        tests = [
            Test(certificate.share, size, min(_SEEN * whole, schedule.distinct(world)), self.again)
            for size, world in zip(certificate.sizes(), self._limits.worlds, strict=True)
        ]
        old, new = self.aims, aims(self._limits, costs, events, tests)
        for row in self._limits.rare if old else ():
            assert old is not None
            new.bounds[row], new.units[row] = old.bounds[row], old.units[row]
        self.aims = new

    def follow(self, rare: Rare, x: Tensor, progress: float, steering: Steering) -> None:
        """Give rare limits their next minibatches, and first the tails of `(d,)` if that is due."""
        budget, renewed = self._context.budget, False
        if progress >= _RARE_FROM and rare.due(_RENEWED_AFTER, slowing=False):
            budget.require(rare.evaluations() + 4 * rare.rows)
            rare.renew(x)
            with budget.exempt():
                self._rescore_tails(steering)
            renewed = True
        if renewed or (self.calibrated + _CALIBRATED_EVERY <= progress < _RARE_FROM):
            assert self.aims is not None
            bounds, units = self.aims.bounds.copy(), self.aims.units.copy()
            for row, (bound, spread) in rare.calibrated(x, 1 + self.again).items():
                # One search can miss a cause that the last one found, so a bound rises by halves.
                bounds[row] = min(bound, (bound + bounds[row]) / 2)
                units[row] = spread if 0 < spread < math.inf else math.nan
            self.aims, self.calibrated = replace(self.aims, bounds=bounds, units=units), progress
        rare.use_minibatches()

    def take(self, point: Point, steering: Steering, *, last: bool) -> None:
        """A point has been offered, which may be the `last` of its run."""
        context, feasible, before = self._context, steering.feasible, steering.best
        context.incumbent.offer(point)
        here = feasible.judged(point)
        if not self._limits.certified:
            self.outside = self.outside if here.holds else point.x
            if last and not here.holds:
                context.incumbent.move_to(point)  # Restoration starts from there.
            elif last and self.outside is not None and not context.scenarios.schedule.auto:
                # On fixed data, the best answer is just within the limits.
                with context.budget.optional():
                    context.incumbent.move_to(context.measure(self.outside))
            return
        if last:
            here = self._restored(point, steering)
            feasible.offer(before.point)
        if here.holds and before.holds and here.point.value < math.inf:
            assert self.aims is not None
            feasible.choose(self.shortlist.pick(before, here, self.aims).point)
        if last and steering.best.point.x.equal(here.point.x):
            self.shortlist.finish(here.point.x)
        self.broke = not here.holds
        context.incumbent.move_to(context.incumbent.revalued(steering.best.point))

    def goes_on(self, certificate: Certificate, rare: Rare | None, seconds: float) -> bool:
        """Whether there is budget to train again, and for a test like one that took so long."""
        context, budget = self._context, self._context.budget
        tests = 1 + (self.shortlist.start is not None)
        if self.again >= _MOST_AGAIN or certificate.tries_left < tests:
            return False
        each = certificate.least_evaluations(rare) / context.scenarios.schedule.sizing.pairs()
        each = max(each, budget.share_of(_SLOWER * seconds))
        self.aside, self.again = min(tests * each, self.aside), self.again + 1
        self.expect(certificate, slack=False)
        return budget.progress < 1 - _LEAST_AGAIN

    def _restored(self, point: Point, steering: Steering) -> Judged:
        """A last point, moved within the limits and to the aims of those that are on no chance.

        The training scenarios show a chance too roughly to correct it, but not a mean.
        """
        feasible, given, limits = steering.feasible, steering.feasible.targets, self._limits
        assert self.aims is not None
        margins = limits.high[: len(limits.risks)] - self.aims.bounds
        margins[~np.isnan(self.aims.chances)] = 0
        margins[list(limits.rare)] = 0
        feasible.choose(point)
        feasible.aim(replace(given, margins=margins), feasible.units)
        last, start = steering.best, self.shortlist.start
        with self._context.budget.optional(self._context.budget.aside):
            if start is not None and self._needs_the_start(feasible, last, margins):
                feasible.anchor(self._context.measure(start))
            steering.restore(last, _RESTORING - 1)
        if start is not None and steering.best.point.x.equal(start):
            feasible.choose(point)
        feasible.aim(given, feasible.units)
        return steering.best

    def _needs_the_start(self, feasible: Feasible, last: Judged, margins: Array) -> bool:
        """Without a gradient, restoration needs a safe point, and training may have left none."""
        if self._context.profile.has_gradient or last.on_target or not margins.any():
            return False
        # The start is far, so a point that breaks a limit does better to be trained again first.
        return (last.holds or self.again > 0) and not feasible.has_room_for(margins)

    def _rescore_tails(self, steering: Steering) -> None:
        """Only the columns of rare limits have changed, and those are the same in every row."""
        context, best = self._context, steering.best.point
        own, costs = [self._limits.columns[row] for row in self._limits.rare], best.costs.clone()
        few = context.problem.training.rows(torch.arange(2, device="cpu"))
        costs[:, own] = context.objective.costs(best.x[None], few)[0, 0, own]
        context.incumbent.move_to(context.incumbent.revalued(replace(best, costs=costs)))
        steering.feasible.choose(context.incumbent.best)

    @property
    def _limits(self) -> Limits:
        assert self._context.problem.limits is not None
        return self._context.problem.limits
