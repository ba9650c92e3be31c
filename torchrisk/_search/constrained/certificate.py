"""Shows, on scenarios that chose nothing, that limits hold for the whole distribution.

The candidates lie on the line from a point that was trained to be safe to one that only just keeps
the limits. They are tested in that order until one fails. The first that breaks a limit then has
to pass that limit's test for the claim to be wrong, so neither the number of candidates nor that of
limits calls for a correction (fixed-sequence testing, as in Angelopoulos et al., "Learn then Test",
2021). Further tries do, and share the chance of an error.

Training aims at the test itself, so each of its tries has one candidate alone, on more scenarios.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..._problem.limits import Limits
from ..._problem.outputs import column
from ..._problem.point import Point
from ..._result import UNKNOWN, Estimate
from ..._risk.bounds import worth
from ..._risk.events import is_binary
from ..._risk.intervals import doubted
from ..._risk.measures import Expectation
from ..._scenarios import independence
from ..._scenarios.unseen import merged
from ..._storage import Storable
from ..._tensors import Array
from ..context import Context
from .feasible import Feasible
from .holdout import Holdout
from .rare import Rare
from .restoration import inside

# The share of the chance of an error that each try gets: along a line, and for a candidate alone.
_SHARES = (0.8, 0.1, 0.1)
_SHARES_ALONE = (0.5, 0.3, 0.2)
# It may take this share of the budget, or the second if fewer scenarios would show nothing.
SHARE, _MOST_SHARE = 0.12, 0.3
# A candidate alone may take this share, or the second if fewer scenarios would show little.
_SHARE_ALONE = 0.04
_MOST_SHARE_ALONE = 0.2
# There are at most this many candidates, and this many for each that there is time to test.
_CANDIDATES, _TRIED = 16, 1.2
# At most this many of those that pass are scored on the training scenarios.
_CHOICES = 4
# With less than this multiple of the fewest that could do, a limit is tightened by much.
ROOMY = 10


@dataclass(frozen=True)
class Verdict:
    """What a test found at one point.

    Attributes:
        scenarios: Their number in the first world in which it failed, or else the least in any.
        estimates: Of the minimised risk, and then of each limited one.
        doubt: Why the scenarios show nothing of the distribution, if they do not.
        chances: That each limit's output is over it, and then that any VaR's is. May be empty.
        costs: By world, those `(n,)` that it was reached on, unless it was read from a checkpoint.
    """

    passed: bool
    scenarios: int
    estimates: list[Estimate]
    doubt: str = ""
    chances: list[Estimate] = field(default_factory=list)
    costs: dict[int, Tensor] = field(default_factory=dict, compare=False, repr=False)


class Certificate(Storable):
    """The tries so far.

    Attributes:
        bold, prices: The point `(d,)` that only just keeps the limits, and its multipliers. None
            until it has been trained.
        aimed: Whether the targets are those of the next try's safe point.
        tries: How many have been made.
        alone: Whether each has one candidate.
        tops: For each limited mean, 1 if its output has been an event, and NaN if it has been
            anything but 0 and 1. Otherwise 0.
    """

    _context: Context
    bold: Tensor | None
    prices: Array | None
    aimed: bool
    tries: int
    tops: Array
    alone: bool = False

    def __init__(self, context: Context, logical: list[bool]) -> None:
        """`logical` says which columns of the costs are true or false."""
        self._context, self.tries, self.aimed = context, 0, False
        self.bold = self.prices = None
        self.tops = np.array([float(logical[i]) for i in self._limits.columns])

    def expect(self, *, alone: bool) -> None:
        """Whether each try is to have one candidate. The first try settles that."""
        self.alone = self.alone if self.tries else alone

    @property
    def tries_left(self) -> int:
        """How many more may be made."""
        return len(_SHARES) - self.tries

    @property
    def share(self) -> float:
        """That of the chance of an error which the next try gets."""
        return (_SHARES_ALONE if self.alone else _SHARES)[min(self.tries, len(_SHARES) - 1)]

    def watch(self, point: Point) -> None:
        """Learn from a point's costs which outputs are events."""
        limits, tops = self._limits, self.tops.copy()
        for i in limits.counted:
            if type(limits.risks[i].risk) is Expectation and not math.isnan(tops[i]):
                output = column(point.costs, limits.columns[i])
                tops[i] = max(tops[i], float(output.max())) if is_binary(output) else math.nan
        self.tops = tops

    def needed(self, share: float = 1, world: int | None = None) -> int:
        """The fewest scenarios with which a test can pass there, with that share of the error."""
        return needed(self._limits, share, self.tops == 1, world)

    def sizes(self) -> list[int]:
        """For each limit, the number of scenarios that its test would have now."""
        sizes = {each.world: self._size(each) for each in self._holdouts}
        return [sizes.get(world, 2) for world in self._limits.worlds]

    def size(self) -> int:
        """That of all the scenarios of a test."""
        return sum(map(self._size, self._holdouts))

    def lacking(self) -> tuple[int, str, int] | None:
        """If no test can pass, a world, the argument to blame and the least that it needs."""
        holdouts = [each for each in self._holdouts if each.rows]
        for world, problem in ((each.world, each.problem) for each in holdouts):
            given, least = problem.reserved, self.needed(world=world)
            if problem.split and not (given and worth(given.size, given.weights) >= least):
                return world, self._limits.argument(world), 2 * least
            if given and worth(given.size, given.weights) < least:
                return world, "validation", least
        least = sum(self.needed(world=each.world) for each in holdouts)
        if self._context.budget.max_evaluations * _MOST_SHARE < least:
            return 0, "max_evaluations", math.ceil(least / _MOST_SHARE)
        return None

    def can_try(self, rare: Rare | None) -> bool:
        """Whether another test could pass."""
        if self.tries >= len(_SHARES):
            return False
        share = self.share if self.tries else 1
        enough = all(self._size(x) >= self.needed(share, x.world) for x in self._holdouts)
        return enough and self.least_evaluations(rare) <= self._context.budget.left

    def least_evaluations(self, rare: Rare | None) -> int:
        """Those of a test that has one candidate."""
        return self._plain + self._beside + (rare.least_testing if rare else 0)

    def reopen(self) -> None:
        """The cost has changed, so that no earlier try was of this one."""
        self.tries, self.aimed, self.bold, self.prices = 0, False, None, None

    def give_up_the_line(self) -> None:
        """The next candidate has nothing to do with the earlier ones."""
        self.bold = None

    def aim(self, x: Tensor, prices: Array) -> None:
        """A safe point is about to be made from this one `(d,)`. The first such is the bold one."""
        self.aimed = True
        if self.bold is None:
            self.bold, self.prices = x, prices

    def test(self, feasible: Feasible, safe: Tensor, rare: Rare | None) -> Verdict:
        """Test the line from a safe point `(d,)`, and give `feasible` the last that passed.

        If none did, it gets the safe one, as long as that keeps the limits in training.
        """
        context, holdouts = self._context, self._holdouts
        for each, n in [(each, self._size(each)) for each in holdouts]:
            each.draw(n)
        share, self.tries, self.aimed = self.share, self.tries + 1, False
        bold = safe if self.bold is None or self.alone else self.bold
        deciding = [each for each in holdouts if each.decides]
        if empty := [each for each in deciding if not each.sample]:
            self.tries = len(_SHARES)
            return Verdict(False, 0, [], empty[0].doubt(safe))
        if any(each.worth < self.needed(share, each.world) for each in deciding):
            share, self.tries = 1 if self.tries == 1 else share, len(_SHARES)
        doubt = next(filter(None, (each.doubt(safe) for each in deciding)), "")
        x, verdict = self._choose(feasible, self._along(safe, bold, share, doubt, rare))
        confirms = partial(context.objective.confirms, x, box=context.problem.box)
        same = all(confirms(h.sample, verdict.costs[h.world]) for h in deciding if h.sample)
        if not same or (rare and not rare.confirms(x)):
            # PyTorch has taken over, and the search will come back here under its costs.
            self.tries = len(_SHARES)
            return Verdict(False, verdict.scenarios, [])
        self.tries = len(_SHARES) if verdict.doubt else self.tries
        return self._completed(x, verdict, share) if verdict.estimates else verdict

    def _along(
        self, safe: Tensor, bold: Tensor, share: float, doubt: str, rare: Rare | None
    ) -> list[tuple[Tensor, Verdict]]:
        """The safe point `(d,)`, and those that pass after it on the way to the bold one."""
        context, schedule = self._context, self._context.scenarios.schedule
        steered, each = self._steered(rare) if rare else 0, 0
        if rare and not self.alone:
            with context.budget.free():
                each = rare.survey([safe] if torch.equal(safe, bold) else [bold, safe], steered)
        before = context.budget.clock.seconds
        judge = partial(self._verdict, share=share, rare=rare, steered=steered)
        found = [(safe, judge(safe, doubt=doubt))]
        timely = schedule.sizing.fitting(context.budget.clock.seconds - before, schedule.size)
        each += self._plain + (rare.rows if rare else 0)
        afforded = (context.budget.left - self._beside) / each
        count = int(min(_TRIED * timely, afforded, _CANDIDATES))
        for i in range(1, count + 1):
            if not found[0][1].passed or torch.equal(safe, bold) or context.scenarios.unseen.late():
                break
            if context.budget.left - self._beside < each:
                break  # Following runaways has taken the rest.
            # Few tests of a rare limit can be afforded, so they crowd where it is likely to bind.
            x = inside(context, safe.lerp(bold, 1 - (1 - i / count) ** (2 if rare else 1)))
            verdict = judge(x)
            if not verdict.passed:
                break
            found.append((x, verdict))
        return found

    @property
    def _limits(self) -> Limits:
        assert self._context.problem.limits is not None
        return self._context.problem.limits

    @cached_property
    def _holdouts(self) -> list[Holdout]:
        unseens = self._context.scenarios.unseens
        found = (Holdout(self._context, self._limits, world) for world in range(len(unseens)))
        return [each for each in found if each.decides or unseens[each.world].exist]

    def _size(self, holdout: Holdout) -> int:
        context, reserved = self._context, holdout.problem.reserved
        if holdout.sample:
            return holdout.sample.size
        passes, least = _CANDIDATES / 2, ROOMY * self.needed(world=holdout.world)
        if context.budget.limited:
            pairs = context.scenarios.schedule.sizing.pairs()
            afforded = max(SHARE * pairs / passes, min(least, _MOST_SHARE * pairs))
            if self.alone:
                barely = min(self.needed(self.share, holdout.world), _MOST_SHARE * pairs)
                afforded = max(_SHARE_ALONE * pairs, min(least, _MOST_SHARE_ALONE * pairs), barely)
            room = (context.budget.left - self._beside) / len(self._holdouts)
            afforded = min(afforded, room - holdout.inflated(room))
        else:
            afforded = math.inf if reserved else max(context.budget.work / passes, least)
        return max(int(min(reserved.size if reserved else max(holdout.wanted, least), afforded)), 2)

    @property
    def _plain(self) -> int:
        """The evaluations of one candidate on the scenarios of a test, and on inflated ones."""
        return sum(self._size(each) + each.inflated(self._size(each)) for each in self._holdouts)

    @property
    def _beside(self) -> int:
        """The evaluations of a test that are not on its own scenarios."""
        problem, noisy = self._context.problem, not self._context.profile.separable
        choices, checks = 1 if self.alone else _CHOICES, noisy * len(self._holdouts)
        return choices * problem.training.evaluations + checks * independence.NOISE_EVALUATIONS

    def _steered(self, rare: Rare) -> int:
        """The evaluations of a search for the causes of a rare limit."""
        budget = self._context.budget
        evaluations = min(SHARE * budget.max_evaluations, budget.left)
        return rare.testing(evaluations, SHARE * budget.clock.limit, alone=self.alone)

    def _verdict(
        self, x: Tensor, share: float, rare: Rare | None, steered: int, doubt: str = ""
    ) -> Verdict:
        """Its `estimates` are still unknown but for the limits that have a confidence."""
        context, limits, found = self._context, self._limits, dict[int, Estimate]()
        holdouts = {each.world: each for each in self._holdouts if each.decides}
        costs = {world: each.costs(x) for world, each in holdouts.items()}
        for world, each in holdouts.items():
            left = context.budget.left - self._beside - (rare.evaluations(steered) if rare else 0)
            bounds, own = each.bounds(x, costs[world], share, self.tops == 1, left)
            found, doubt = found | bounds, doubt or own
        chances = [UNKNOWN] * (len(limits.risks) + 1)
        for row in limits.rare if rare else ():
            assert rare is not None
            error = limits.risks[row]._error(share)
            with context.budget.free():
                found[row], chances[row] = rare.bounded(row, x, steered, error, alone=self.alone)
        failed = [i for i in sorted(found) if not found[i].high <= limits.risks[i].at_most]
        estimates = [
            doubted(found.get(row, UNKNOWN), doubt) for row in range(-1, len(limits.risks))
        ]
        size = min(holdouts[limits.worlds[i]].worth for i in failed[:1] or limits.counted or found)
        return Verdict(not (doubt or failed), size, estimates, doubt, chances, costs)

    def _completed(self, x: Tensor, verdict: Verdict, share: float) -> Verdict:
        """With the estimates that decide nothing, which only the chosen point `(d,)` needs."""
        found = [(verdict.estimates, verdict.chances)]
        for each in (each for each in self._holdouts if each.sample):
            costs = verdict.costs[each.world] if each.decides else each.costs(x)
            found.append(each.others(x, costs, share))
        estimates, chances = (
            [doubted(each, verdict.doubt) for each in merged(*own)]
            for own in zip(*found, strict=True)
        )
        return replace(verdict, estimates=estimates, chances=chances)

    def _choose(
        self, feasible: Feasible, found: list[tuple[Tensor, Verdict]]
    ) -> tuple[Tensor, Verdict]:
        """All that passed are certified together, so any of them may be taken."""
        measure, best = self._context.incumbent.measure, list[tuple[Point, Verdict]]()
        for i in dict.fromkeys([len(found) - 1, max(len(found) - 2, 0), len(found) // 2, 0]):
            # Between two points in different valleys, the risk can be higher than at either.
            if not best or i == 0:
                known = feasible.best and feasible.best.point
                x = found[i][0]
                judged = feasible.judged(known if known and known.x is x else measure(x))
                best += [(judged.point, found[i][1])] * judged.holds
        if not best:
            return found[0][0], replace(found[0][1], passed=False, estimates=[])
        point, verdict = min(best, key=lambda pair: pair[0].value)
        feasible.choose(point)
        return point.x, verdict


def needed(
    limits: Limits, share: float = 1, events: Array | None = None, world: int | None = None
) -> int:
    """The fewest scenarios that could certify the limits of a world, or else of any.

    Args:
        events: Whether the output of each is one.
    """
    rows = (i for i in limits.counted if world in (None, limits.worlds[i]))
    found = (limits.risks[i]._fewest(share, event=events is not None and events[i]) for i in rows)
    return max(found, default=1)
