"""What a search aims at for each limited risk, which may be tighter than the limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np
from torch import Tensor

from ..._problem.limits import Limit, Limits
from ..._problem.outputs import column
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._risk.approximate import effective_size
from ..._risk.binomial import allowed
from ..._risk.bounds import is_capped
from ..._risk.intervals import rough_error
from ..._risk.measures import RiskMeasure, SmoothedVaR, StandIn, VaR, apply_risk
from ..._risk.ranged import least_gap
from ..._risk.tails import mean
from ..._storage import Storable
from ..._tensors import Array, wide
from ..penalty import risks_of

# The safe end of a certificate's path lies this many standard errors inside what would pass.
_STANDARD_ERRORS = 2.5
# It leaves some of the room between a limit and the low end of its output's range.
_MOST_ROOM = 0.95
# A chance is cut by at most the first factor at first, and by the second at each further try.
_MOST_CUT, _CUT = 5, 4
# Overfitting is taken to add this share of a scenario to the tail for each variable, up to the
# second share of the tail.
_OVERFITTED, _MOST_OVERFITTED = 0.25, 0.3
# With fewer scenarios than this to average, a VaR is too jagged to descend on.
_LEAST_AVERAGED = 20
# The average leaves out this share of the tail, whose scenarios may be past saving.
_LOW = 0.4
# A tail of fewer scenarios than this is extrapolated, from the spacing of the worst few.
_THIN, _WORST_FEW = 3, 10


@dataclass(frozen=True)
class Targets(Storable):
    """For each limit on a risk, how it is tightened.

    Attributes:
        chances: For a VaR, the probability that is allowed beyond it. Otherwise NaN.
        margins: Added to the risk.
    """

    chances: Array
    margins: Array

    @classmethod
    def as_given(cls, limits: Limits) -> Self:
        """The limits themselves."""
        chances = [1 - i.risk.alpha if type(i.risk) is VaR else math.nan for i in limits.risks]
        return cls(np.array(chances), np.zeros(len(chances)))

    @classmethod
    def tightened(
        cls,
        problem: Problem,
        point: Point,
        sizes: list[int],
        distinct: Callable[[int], float],
        tries: int,
        rare: dict[int, float],
    ) -> Self:
        """So tight that a point which meets them is all but sure to be certified.

        Args:
            sizes: For each limit, the number of scenarios that will judge it.
            distinct: How many different training scenarios a world has at most.
            tries: How many have failed.
            rare: The margins of the rare limits, by their rows.
        """
        limits, sample = problem.limits, problem.training
        assert limits is not None
        given, rows = cls.as_given(limits), effective_size(sample.size, sample.weights)
        chances, margins = given.chances, given.margins
        margins[list(rare)] = list(rare.values())
        for i in limits.counted:
            limit, costs = limits.risks[i], wide(column(point.costs, limits.columns[i]))
            error, chance, certifying = limit._error(), chances[i], sizes[i]
            n = min(rows, distinct(limits.worlds[i]))
            if math.isnan(chance):
                margins[i] = margin(limit, costs, error, certifying, n, _STANDARD_ERRORS, tries)
                continue
            safe = allowed(certifying, chance, error) / certifying
            safe -= _STANDARD_ERRORS * math.sqrt(chance * (1 - chance) * (1 / n + 1 / certifying))
            safe -= min(_OVERFITTED * len(point.x) / n, _MOST_OVERFITTED * chance)
            chances[i] = max(safe, chance / _MOST_CUT) / _CUT**tries
            top = costs.topk(min(_WORST_FEW, len(costs))).values
            margins[i] = float(top.mean() - top[-1]) * max(math.log(_THIN / n / chances[i]), 0)
        return cls(chances, np.nan_to_num(margins, posinf=0))

    def values(self, limits: Limits, costs: Tensor, weights: Tensor | None) -> Array:
        """The tightened risks of a point's costs, which are to be at most the limits."""
        risks = [
            limit.risk if math.isnan(chance) else VaR(1 - chance)
            for limit, chance in zip(limits.risks, self.chances, strict=True)
        ]
        return risks_of(risks, limits, costs[None], weights)[0] + self.margins

    def stand_ins(
        self, limits: Limits, size: int, band: float, slopes: Array, jumps: Array
    ) -> list[RiskMeasure]:
        """The measures to descend on, for that many scenarios.

        Args:
            band: The fraction of its `reach` that a VaR is averaged over.
            slopes: For each VaR, what a unit of probability beyond the limit adds to it.
            jumps: Where that is all there is to go by.
        """
        risks = [limit.risk for limit in limits.risks]
        for i in np.flatnonzero(np.isfinite(self.chances)):
            chance = float(self.chances[i])
            low, width = _LOW * chance, band * reach(chance, size)
            smoothed = SmoothedVaR(max(chance - width, low), chance + width)
            risks[i] = smoothed if width * size >= 1 else VaR(1 - chance)
            if slopes[i]:
                own = None if jumps[i] else risks[i]
                risks[i] = _Counting(own, limits.risks[i].at_most, chance, float(slopes[i]))
        return risks

    def room(self, problem: Problem, costs: Tensor, unknown: Array) -> Array:
        """For each VaR that ties with other scenarios, how much lower it would be if it did not.

        An output that is cut off at its limit, as by `relu`, has that VaR however safe it is.

        Args:
            unknown: What to say where no scenario is over the limit.
        """
        limits, weights = problem.limits, problem.training.weights
        assert limits is not None
        levels, room = self.values(limits, costs, weights) - self.margins, np.zeros_like(unknown)
        for i in np.flatnonzero(np.isfinite(self.chances + levels)):
            output, at_most = wide(column(costs, limits.columns[i])), limits.risks[i].at_most
            if levels[i] <= at_most and int((output == levels[i]).sum()) > 1:
                chance = float(mean((output > levels[i]).to(output), weights))
                excess = float(mean((output - levels[i]).clamp(min=0), weights))
                if chance:  # As if the tail were exponential.
                    room[i] = excess / chance * max(math.log(self.chances[i] / chance), 0)
                elif levels[i] == at_most:
                    room[i] = unknown[i]
        return room


def margin(
    limit: Limit, costs: Tensor, error: float, tested: float, seen: float, errors: float, tries: int
) -> float:
    """How far inside a limit on no chance the risk of outputs `(n,)` has to be, to pass a test.

    Args:
        error, tested: The test's chance of an error, and its number of scenarios.
        seen: The number by which the search knows that risk.
        errors: The standard errors of both to allow for.
        tries: How many tests have failed.
    """
    spread, z = (
        rough_error(limit.risk, costs) * math.sqrt(len(costs)),
        NormalDist().inv_cdf(1 - error),
    )
    if limit.between and (risk := float(apply_risk(limit.risk, costs, None))) > limit.at_most:
        # Outputs that are far over the limit will have shrunk by the time of the test.
        low = limit.between[0]
        spread *= (limit.at_most - low) / (risk - low) if low > -math.inf else 1
    found = z / math.sqrt(tested) + errors * math.sqrt(1 / seen + 1 / tested)
    found *= spread * (1 + tries) ** 2
    if limit.between and is_capped(limit.risk, limit.between):
        # A bound for any law is further out, and has a gap even without any spread.
        found += (math.sqrt(-2 * math.log(error)) - z) * spread / math.sqrt(tested)
        found += least_gap(limit.risk, limit.between, error) / tested
        return min(found, _MOST_ROOM * (limit.at_most - limit.between[0]))
    return found


def reach(chance: float, size: int) -> float:
    """The probability, each way from a VaR, that it is first averaged over."""
    return min(max(chance, _LEAST_AVERAGED / size), (1 - chance) / 2)


class _Counting(StandIn):
    """A multiple of the chance of passing a limit, added to a VaR or else to the limit itself.

    An output such as "crashed" has the same VaR whether half of the scenarios crash, or all.
    """

    def __init__(
        self, risk: RiskMeasure | None, at_most: float, chance: float, slope: float
    ) -> None:
        super().__init__()
        self.risk, self.at_most, self.chance, self.slope = risk, at_most, chance, slope

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        chance = mean((costs > self.at_most).to(costs), weights)
        level = self.at_most if self.risk is None else self.risk._reduce(costs, weights)
        return level + self.slope * (chance - self.chance)
