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
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._problem.limits import Limits
from ..._problem.outputs import column
from ..._problem.point import Point
from ..._problem.sample import Sample
from ..._result import UNKNOWN, Estimate
from ..._risk.bounds import bounded, fewest, is_capped, worth
from ..._risk.events import is_binary
from ..._risk.intervals import doubted, is_resampled
from ..._risk.measures import Expectation, VaR
from ..._scenarios import independence
from ..._scenarios.inflated import Lookout, how_many
from ..._scenarios.unseen import MOST_RESAMPLED
from ..._storage import Storable
from ..._tensors import Array
from ..context import Context
from .feasible import Feasible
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
# A sampler is asked for enough to put this many in the tail, within these bounds.
_IN_THE_TAIL, _LEAST, _MOST = 2000, 20_000, 200_000
# With less than this multiple of the fewest that could do, a limit is tightened by much.
ROOMY = 10


@dataclass(frozen=True)
class Verdict:
    """What a test found at one point.

    Attributes:
        estimates: Of the minimised risk, and then of each limited one.
        doubt: Why the scenarios show nothing of the distribution, if they do not.
        chances: That each limit's output is over it, and then that any VaR's is. May be empty.
        costs: Those `(n,)` that it was reached on, unless it was read from a checkpoint.
    """

    passed: bool
    scenarios: int
    estimates: list[Estimate]
    doubt: str = ""
    chances: list[Estimate] = field(default_factory=list)
    costs: Tensor = field(default_factory=Tensor, compare=False, repr=False)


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
    _sample: Sample | None = None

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

    def needed(self, share: float = 1) -> int:
        """The fewest scenarios with which a test can pass, if it has that share of the error."""
        return needed(self._limits, share, self.tops == 1)

    def size(self) -> int:
        """The number of scenarios that a test would have now."""
        context, limits = self._context, self._limits
        if self._sample:
            return self._sample.size
        risks, reserved = [limits.risks[i].risk for i in limits.counted], context.problem.reserved
        mass = min((risk.tail_mass() for risk in risks), default=1)
        wanted = min(max(round(_IN_THE_TAIL / mass), _LEAST), _MOST) if risks else MOST_RESAMPLED
        wanted = MOST_RESAMPLED if any(map(is_resampled, risks)) else wanted
        passes, least = _CANDIDATES / 2, ROOMY * self.needed()
        if context.budget.limited:
            pairs = context.scenarios.schedule.sizing.pairs()
            afforded = max(SHARE * pairs / passes, min(least, _MOST_SHARE * pairs))
            if self.alone:
                barely = min(self.needed(self.share), _MOST_SHARE * pairs)
                afforded = max(_SHARE_ALONE * pairs, min(least, _MOST_SHARE_ALONE * pairs), barely)
            room = context.budget.left - self._beside
            afforded = min(afforded, room - self._inflated(room))
        else:
            afforded = math.inf if reserved else max(context.budget.work / passes, least)
        return max(int(min(reserved.size if reserved else max(wanted, least), afforded)), 2)

    def lacking(self) -> tuple[str, int] | None:
        """If no test can pass, the argument to blame and the least that it needs."""
        problem, least = self._context.problem, self.needed()
        given = problem.reserved
        if problem.split and not given:
            return "scenarios", 2 * least
        if given and worth(given.size, given.weights) < least:
            return ("scenarios", 2 * least) if problem.split else ("validation", least)
        if self._context.budget.max_evaluations * _MOST_SHARE < least:
            return "max_evaluations", math.ceil(least / _MOST_SHARE)
        return None

    def can_try(self, rare: Rare | None) -> bool:
        """Whether another test could pass."""
        if self.tries >= len(_SHARES):
            return False
        fits = self.least_evaluations(rare) <= self._context.budget.left
        return fits and self.size() >= self.needed(self.share if self.tries else 1)

    def least_evaluations(self, rare: Rare | None) -> int:
        """Those of a test that has one candidate."""
        steered = rare.least_testing if rare else 0
        size = self.size()
        return size + self._inflated(size) + self._beside + steered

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
        context, sample = self._context, self._scenarios()
        share, self.tries, self.aimed = self.share, self.tries + 1, False
        bold = safe if self.bold is None or self.alone else self.bold
        if sample is None:
            self.tries = len(_SHARES)
            return Verdict(False, 0, [], context.scenarios.unseen.doubt(None))
        if worth(sample.size, sample.weights) < self.needed(share):
            share, self.tries = 1 if self.tries == 1 else share, len(_SHARES)
        doubt = context.scenarios.unseen.doubt(sample)
        if not (doubt or context.profile.separable or context.profile.seeded_together):
            with context.budget.free():
                doubt = independence.of_noise(
                    partial(self._costs, safe), sample, context.profile.opaque
                )
        found = self._along(sample, safe, bold, share, doubt, rare)
        x, verdict = self._choose(feasible, found)
        same = context.objective.confirms(x, sample, verdict.costs, context.problem.box)
        if not same or (rare and not rare.confirms(x)):
            # PyTorch has taken over, and the search will come back here under its costs.
            self.tries = len(_SHARES)
            return Verdict(False, verdict.scenarios, [])
        self.tries = len(_SHARES) if verdict.doubt else self.tries
        return self._completed(x, verdict, sample, share) if verdict.estimates else verdict

    def _along(
        self,
        sample: Sample,
        safe: Tensor,
        bold: Tensor,
        share: float,
        doubt: str,
        rare: Rare | None,
    ) -> list[tuple[Tensor, Verdict]]:
        """The safe point `(d,)`, and those that pass after it on the way to the bold one."""
        context, schedule = self._context, self._context.scenarios.schedule
        steered, each = self._steered(rare) if rare else 0, 0
        if rare and not self.alone:
            with context.budget.free():
                each = rare.survey([safe] if torch.equal(safe, bold) else [bold, safe], steered)
        before = context.budget.clock.seconds
        judge = partial(self._verdict, sample=sample, share=share, rare=rare, steered=steered)
        found = [(safe, judge(safe, doubt=doubt))]
        timely = schedule.sizing.fitting(context.budget.clock.seconds - before, schedule.size)
        each += sample.size + self._inflated(sample.size) + (rare.rows if rare else 0)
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

    def _scenarios(self) -> Sample | None:
        """The same for every try, since no try's candidates depend on what an earlier one saw."""
        if self._sample is None:
            self._sample = self._context.scenarios.unseen.sample(self.size())
        return self._sample

    @property
    def _beside(self) -> int:
        """The evaluations of a test that are not on its own scenarios."""
        problem, noisy = self._context.problem, not self._context.profile.separable
        choices = 1 if self.alone else _CHOICES
        return choices * problem.training.size + noisy * independence.NOISE_EVALUATIONS

    def _inflated(self, plain: float) -> int:
        """The inflated draws that a candidate gets beside so many plain ones."""
        limits, context = self._limits, self._context
        exact = (
            type(limit.risk) is VaR or (limit.between and is_capped(limit.risk, limit.between))
            for limit in (limits.risks[i] for i in limits.counted)
        )
        looks = context.scenarios.unseen.inflation is not None and not all(exact)
        return how_many(plain, context.profile) if looks else 0

    def _steered(self, rare: Rare) -> int:
        """The evaluations of a search for the causes of a rare limit."""
        budget = self._context.budget
        evaluations = min(SHARE * budget.max_evaluations, budget.left)
        return rare.testing(evaluations, SHARE * budget.clock.limit, alone=self.alone)

    def _costs(self, x: Tensor, sample: Sample) -> Tensor:
        return self._context.objective.costs(x[None], sample)[0]

    def _verdict(
        self,
        x: Tensor,
        sample: Sample,
        share: float,
        rare: Rare | None,
        steered: int,
        doubt: str = "",
    ) -> Verdict:
        """Its `estimates` are still unknown but for the limits that have a confidence."""
        context, limits, unseen = self._context, self._limits, self._context.scenarios.unseen
        block = context.profile.block if context.profile.seeded_together else 1
        parts = [sample] if context.profile.separable else independence.batches(sample, block)
        with context.budget.free():
            # A rare limit's column is the same in all rows, so its tail is run only once.
            costs = self._costs(x, parts[0])
            costs = torch.cat(
                [costs, *(context.objective.own_costs(x[None], p)[0] for p in parts[1:])]
            )
        for i in (limits.columns[row] for row in limits.rare):
            costs[1:, i] = costs[0, i]
        limits.check_ranges(costs, trained=True)
        ordered, weights = unseen.in_given_order(costs, sample.weights)
        for i in limits.counted:
            doubt = doubt or independence.of_costs(column(ordered, limits.columns[i]))
        errors = {i: share * (1 - (limits.risks[i].confidence or 0)) for i in limits.certified}

        def bound(row: int, lookout: Lookout) -> Estimate:
            limit, i = limits.risks[row], limits.columns[row]
            return bounded(
                limit.risk,
                column(ordered, i),
                weights,
                errors[row],
                context.problem.seed,
                event=self.tops[row] == 1 and limit.at_most < 1,
                between=limit.between,
                inflate=lookout.of(slice(i, i + 1)),
            )

        counted = unseen.looking(
            x,
            sample.size,
            lambda lookout: [bound(row, lookout) for row in limits.counted],
            context.budget.left - self._beside - (rare.evaluations(steered) if rare else 0),
        )
        found = dict(zip(limits.counted, counted, strict=True))
        chances = [UNKNOWN] * (len(limits.risks) + 1)
        for row in limits.rare if rare else ():
            assert rare is not None
            with context.budget.free():
                found[row], chances[row] = rare.bounded(
                    row, x, steered, errors[row], alone=self.alone
                )
        passed = not doubt and all(e.high <= limits.risks[i].at_most for i, e in found.items())
        rows = range(-1, len(limits.risks))
        estimates = [doubted(found.get(row, UNKNOWN), doubt) for row in rows]
        size = math.floor(worth(sample.size, sample.weights))
        return Verdict(passed, size, estimates, doubt, chances, costs)

    def _completed(self, x: Tensor, verdict: Verdict, sample: Sample, share: float) -> Verdict:
        """With the estimates that decide nothing, which only the chosen point `(d,)` needs."""
        context, estimates = self._context, list(verdict.estimates)
        places = [i for i in range(len(estimates)) if i - 1 not in self._limits.certified]
        found = context.scenarios.unseen.estimates(
            x, verdict.costs, sample.weights, places, context.budget.left
        )
        for i, each in zip(places, found, strict=True):
            estimates[i] = doubted(each, verdict.doubt)
        plain = context.scenarios.unseen.chances(verdict.costs, sample.weights, share)
        pairs = zip(plain, verdict.chances, strict=True)
        chances = [doubted(rare if own is UNKNOWN else own, verdict.doubt) for own, rare in pairs]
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


def needed(limits: Limits, share: float = 1, events: Array | None = None) -> int:
    """The fewest scenarios that could certify the limits, whose outputs may be `events`."""

    def of(i: int) -> int:
        limit, event = limits.risks[i], events is not None and events[i]
        error = share * (1 - (limit.confidence or 0))
        return fewest(limit.risk, error, limit.at_most, event=bool(event), between=limit.between)

    return max(map(of, limits.counted), default=1)
