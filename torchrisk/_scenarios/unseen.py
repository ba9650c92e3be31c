"""Scenarios that chose nothing, for the final estimate and for certificates."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._budget import Budget
from .._engines.evaluator import Evaluator
from .._problem.outputs import column
from .._problem.sample import Sample, Shuffle
from .._problem.scenarios import Tree
from .._result import UNKNOWN, Estimate
from .._risk.bounds import chance_of
from .._risk.intervals import CONFIDENCE, estimate, is_resampled
from .._risk.measures import VaR
from . import independence
from .inflated import Inflation, Lookout
from .sampler import BLOCK
from .schedule import LAST_MOMENT, MOST_UNSEEN, Schedule
from .source import Source

# The seconds in which a slow sampler makes one draw.
_SLOW_DRAW = 0.01
# The final estimate may take this share of the work.
_SHARE = 1 / 32
# The bootstrap is slow on more than this.
MOST_RESAMPLED = 4000


class Unseen:
    """Gives those of one world, and says when they are not what they should be.

    Attributes:
        late: Says whether the time limit has passed, by more than the last scorings may take.
    """

    def __init__(
        self, source: Source, schedule: Schedule, evaluator: Evaluator, budget: Budget, world: int
    ) -> None:
        self._source, self._schedule, self._evaluator = source, schedule, evaluator
        self._world = world
        self._budget, self.late = budget, partial(budget.overdue, LAST_MOMENT)

    @property
    def exist(self) -> bool:
        """Whether any were set aside, or can be drawn."""
        return bool(self._source.given.reserved) or self.drawn

    @property
    def drawn(self) -> bool:
        """Whether there is a sampler."""
        return self._source.sampler is not None

    def sample(self, n: int) -> Sample | None:
        """About `n` of them: reserved ones, or else new draws."""
        source, reserved = self._source, self._source.given.reserved
        if reserved is not None or source.sampler is None:
            return reserved and source.cut(reserved, n)
        n = min(n, max(source.room, self._schedule.size))
        return next(source.unseen(n, n, self.late, twice=True), None)

    def pieces(self) -> Iterator[Sample]:
        """New draws for the final estimate, if there is a sampler and time for any."""
        sampler, schedule, evaluator = self._source.sampler, self._schedule, self._evaluator
        if sampler is None:
            return iter(())
        if self.late() and evaluator.ranks.any(
            schedule.sizing.dear(2) or sampler.pace > _SLOW_DRAW
        ):
            return iter(())
        problem, size, slow = schedule.problem, schedule.size, evaluator.profile.slow
        wanted = size if slow else max(size, int(_SHARE * self._budget.work))
        wanted = min(wanted, BLOCK if any(map(is_resampled, problem.risks)) else MOST_UNSEEN)
        # A slow cost gets little at a time, so that the clock is seen.
        piece = min(evaluator.at_once, size // 2) if slow else wanted
        piece = max(piece, evaluator.engine.side_by_side)
        return self._source.unseen(wanted, piece, self.late)

    @cached_property
    def inflation(self) -> Inflation | None:
        """The inflated draws of the sampler that they are from, if they are from one."""
        given, sampler = self._source.given, self._source.sampler
        source = sampler.source if sampler and not (given.validation or given.reserved) else None
        source = source if given.validation_sampler is None else given.validation_sampler
        if source is None:
            return None
        return Inflation(source, given.variables.model, given.labels, given.seed)

    def in_given_order(self, costs: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Their costs `(n,)` and weights in the order of the user's rows, which a cut loses."""
        given = self._source.given
        whole = given.reserved or given.validation
        if whole is None or len(costs) >= whole.size:
            return costs, weights
        order = Shuffle(whole, given.seed).order[: len(costs)].argsort()
        return costs[order], None if weights is None else weights[order]

    def estimates(
        self,
        x: Tensor,
        costs: Tensor,
        weights: Tensor | None,
        *,
        skipped: Collection[int] = (),
        allowed: float | None = None,
    ) -> list[Estimate]:
        """Those of the problem's `risks` at `(d,)`, from its costs `(n,)`. See `looking`.

        They are unknown for other worlds, for rare limits, and for the `skipped` rows of limits.
        """
        problem, events = self._schedule.problem, self._evaluator.module.logical
        limits, (costs, weights) = problem.limits, self.in_given_order(costs, weights)

        def of(place: int, lookout: Lookout) -> Estimate:
            risk, i, between = problem.risks[place], 0, None
            if place - 1 in skipped or not (self._has(place - 1) if place else not self._world):
                return UNKNOWN
            if limits and place:
                i, between = limits.columns[place - 1], limits.risks[place - 1].between
            rows = slice(MOST_RESAMPLED if is_resampled(risk) else None)
            return estimate(
                risk,
                column(costs, i)[rows],
                None if weights is None else weights[rows],
                CONFIDENCE,
                problem.seed,
                between=between,
                event=events[i],
                inflate=lookout.of(slice(i, i + 1)),
            )

        places = range(len(problem.risks))
        return self.looking(
            x, len(costs), lambda lookout: [of(i, lookout) for i in places], allowed
        )

    def chances(self, costs: Tensor, weights: Tensor | None, share: float = 1) -> list[Estimate]:
        """From costs `(n,)`, how often each limit's output is over it, and then any VaR's.

        An upper bound is wrong with that `share` of the chance that its limit's confidence allows.
        """
        problem, (costs, weights) = self._schedule.problem, self.in_given_order(costs, weights)
        if (limits := problem.limits) is None:
            return []

        outputs = [column(costs, i) for i in limits.columns]
        over = [~(own <= limit.at_most) for own, limit in zip(outputs, limits.risks, strict=True)]
        errors = [x._error(share) if x.confidence else None for x in limits.risks]
        found = [
            chance_of(over[i], weights, errors[i], outputs[i]) if self._has(i) else UNKNOWN
            for i in range(len(over))
        ]
        joint = [i for i, limit in enumerate(limits.risks) if type(limit.risk) is VaR]
        if len(joint) < 2 or not all(map(self._has, joint)):
            return [*found, UNKNOWN]
        return [*found, chance_of(torch.stack([over[i] for i in joint]).any(0), weights)]

    def looking(
        self,
        x: Tensor,
        plain: int,
        estimates: Callable[[Lookout], list[Estimate]],
        allowed: float | None = None,
    ) -> list[Estimate]:
        """Those estimates from so many plain draws, with a lookout for runaways at `(d,)`.

        Args:
            allowed: The evaluations that it may take from the budget. None leaves them uncounted.
        """
        evaluator, ranks, clock = self._evaluator, self._evaluator.ranks, self._budget.clock

        def score(scenarios: Tree, noise: int) -> Tensor:
            sample = self._source.given.training.on(scenarios, noise)
            return evaluator.own_costs(x[None], sample)[0].reshape(sample.size, -1).T

        def late() -> bool:
            return clock.seconds > LAST_MOMENT * clock.limit

        # Each rank looks by itself, since its sampler may be its own.
        share = (math.inf if allowed is None else allowed) / ranks.size
        lookout = Lookout(self.inflation, score, plain, evaluator.profile, share, late)
        found, spent = zip(*ranks.gather((estimates(lookout), lookout.spent)), strict=True)
        self._budget.charge(0 if allowed is None else sum(spent), 0)
        return [
            replace(max(each, key=lambda one: one.high), low=min(one.low for one in each))
            for each in zip(*found, strict=True)
        ]

    def doubt(self, sample: Sample | None) -> str:
        """Why those scenarios are not independent draws that chose nothing, or nothing."""
        given, sampler, ranks = self._source.given, self._source.sampler, self._evaluator.ranks
        problem, drawn = self._schedule.problem, given.reserved is None and given.validation is None
        if drawn and ranks.any(sampler is not None and sampler.repeats):
            return independence.FIXED_SEED
        if sample is None:
            return ""
        # What a sampler repeats, it has drawn in its first call already.
        trained = [each.training for each in problem.worlds]
        trained = trained or [given.training if drawn else problem.pool or problem.training]
        doubts = (
            independence.of_rows(
                self._evaluator,
                sample,
                training,
                block=BLOCK * drawn,
                split=given.split and world == self._world,
            )
            for world, training in enumerate(trained)
        )
        return ranks.gather(self._evaluator.module.dependence)[0] or next(filter(None, doubts), "")

    def _has(self, row: int) -> bool:
        """Whether its scenarios give the output of that limit. A rare one's column holds none."""
        limits = self._source.given.limits
        return limits is not None and limits.worlds[row] == self._world and row not in limits.rare


def merged(*worlds: list[Estimate]) -> list[Estimate]:
    """Each entry from the first of those lists that knows it."""
    columns = zip(*worlds, strict=True)
    return [next((x for x in each if not math.isnan(x.value)), each[0]) for each in columns]
