"""The unseen scenarios of one world, and the test of its limits on them."""

import math
from functools import partial

import torch
from torch import Tensor

from ..._problem.limits import Limits
from ..._problem.outputs import column
from ..._problem.sample import Sample
from ..._result import Estimate
from ..._risk.bounds import bounded, is_exact, worth
from ..._risk.intervals import doubted, is_resampled
from ..._scenarios import independence
from ..._scenarios.inflated import Lookout, how_many
from ..._scenarios.unseen import MOST_RESAMPLED
from ..._tensors import Array
from ..context import Context

# A sampler is asked for enough to put this many in the tail, within these bounds.
_IN_THE_TAIL, _LEAST, _MOST = 2000, 20_000, 200_000


class Holdout:
    """The same scenarios serve every try, since no try's candidates depend on what one saw.

    Attributes:
        rows: Those of the limits that are certified on its plain draws.
        decides: Whether any of its limits has a confidence. Otherwise it only gives estimates.
        sample: None until it is drawn, or if there are none.
    """

    def __init__(self, context: Context, limits: Limits, world: int) -> None:
        self._context, self._limits, self.world = context, limits, world
        self.problem, self._unseen = context.problem.world(world), context.scenarios.unseens[world]
        self.rows = [i for i in limits.counted if limits.worlds[i] == world]
        self.decides = any(limits.worlds[i] == world for i in limits.certified)
        self.sample: Sample | None = None

    @property
    def wanted(self) -> int:
        """The number of draws beyond which a test would gain little."""
        risks = [self._limits.risks[i].risk for i in self.rows]
        if not risks or any(map(is_resampled, risks)):
            return MOST_RESAMPLED
        mass = min(risk.tail_mass() for risk in risks)
        return min(max(round(_IN_THE_TAIL / mass), _LEAST), _MOST)

    @property
    def worth(self) -> int:
        """How many equally likely scenarios its sample is worth."""
        return math.floor(worth(self.sample.size, self.sample.weights)) if self.sample else 0

    def draw(self, n: int) -> None:
        """Take about so many, unless it has its sample."""
        self.sample = self.sample or self._unseen.sample(n)

    def inflated(self, plain: float) -> int:
        """The inflated draws that a candidate gets beside so many plain ones."""
        limits = (self._limits.risks[i] for i in self.rows)
        looks = self._unseen.inflation and not all(is_exact(x.risk, x.between) for x in limits)
        return how_many(plain, self._context.profile) if looks else 0

    def doubt(self, x: Tensor) -> str:
        """Why its scenarios, and their noise at `(d,)`, are not independent draws, or nothing."""
        context, profile, doubt = (
            self._context,
            self._context.profile,
            self._unseen.doubt(self.sample),
        )
        if doubt or not self.sample or profile.separable or profile.seeded_together:
            return doubt
        with context.budget.free():
            return independence.of_noise(partial(self._costs, x), self.sample, profile.opaque)

    def costs(self, x: Tensor) -> Tensor:
        """Those `(n,)` of `(d,)`."""
        context, limits = self._context, self._limits
        assert self.sample is not None
        first, *rest = independence.batches(self.sample, context.profile)
        with context.budget.free():
            # A rare limit's column is the same in all rows, so its tail is run only once.
            costs = self._costs(x, first)
            costs = torch.cat([costs, *(context.objective.own_costs(x[None], p)[0] for p in rest)])
        for i in (limits.columns[row] for row in limits.rare):
            costs[1:, i] = costs[0, i]
        limits.check_ranges(costs, trained=True)
        return costs

    def bounds(
        self, x: Tensor, costs: Tensor, share: float, events: Array, allowed: float
    ) -> tuple[dict[int, Estimate], str]:
        """Its limits' risks by their rows, from the costs `(n,)` of `(d,)`, and any doubt of those.

        Args:
            share: That of each limit's chance of an error.
            events: Whether the output of each row is one.
            allowed: The evaluations that a look for runaways may take.
        """
        assert self.sample is not None
        limits, seed = self._limits, self._context.problem.seed
        ordered, weights = self._unseen.in_given_order(costs, self.sample.weights)
        doubts = (independence.of_costs(column(ordered, limits.columns[i])) for i in self.rows)

        def bound(row: int, lookout: Lookout) -> Estimate:
            limit, i = limits.risks[row], limits.columns[row]
            return bounded(
                limit.risk,
                column(ordered, i),
                weights,
                limit._error(share),
                seed,
                event=events[row] and limit.at_most < 1,
                between=limit.between,
                inflate=lookout.of(slice(i, i + 1)),
            )

        found = self._unseen.looking(
            x, len(costs), lambda lookout: [bound(row, lookout) for row in self.rows], allowed
        )
        return dict(zip(self.rows, found, strict=True)), next(filter(None, doubts), "")

    def others(
        self, x: Tensor, costs: Tensor, share: float
    ) -> tuple[list[Estimate], list[Estimate]]:
        """The estimates that decide nothing, and the chances, as `Unseen` gives them."""
        assert self.sample is not None
        weights, left, certified = (
            self.sample.weights,
            self._context.budget.left,
            self._limits.certified,
        )
        found = (
            self._unseen.estimates(x, costs, weights, skipped=certified, allowed=left),
            self._unseen.chances(costs, weights, share),
        )
        doubt = "" if self.decides else self._unseen.doubt(self.sample)
        estimates, chances = ([doubted(each, doubt) for each in own] for own in found)
        return estimates, chances

    def _costs(self, x: Tensor, sample: Sample) -> Tensor:
        return self._context.objective.costs(x[None], sample)[0]
