"""When the point that a search would return is scored again, to see that its costs still hold."""

from dataclasses import replace

import torch

from .._budget import Clock
from .._engines.agreement import Agreement
from .._engines.confirmation import confirmed, simulated
from .._engines.evaluator import Evaluator
from .._problem.point import Point
from .context import Context

# Costs that differ by this many units in the last place may be from two kinds of pass.
_ROUNDING_ULPS = 64
# A compiled pass, with the search's work around it, takes as long as about this many operations
# of eager PyTorch.
_OPERATIONS_PER_PASS = 60
# One of a series of quick searches is confirmed once their passes have taken this many times as
# long as that does. A long search is also confirmed on its way, ever more seldom, from the second.
_IN_A_SERIES, _ON_THE_WAY, _RARER = 6, 200, 4
# A controller's step has no time for a check that takes over this share of its limit.
_MOST_SHARE = 1 / 3


class Review:
    """Costs can be out of date after a callback, and wrong if compiled, chunked or shared out.

    Its passes are not counted, so that one which finds nothing leaves no trace.

    Args:
        quick: Whether the search is one of a series, as a controller's are.
    """

    def __init__(self, evaluator: Evaluator, clock: Clock, quick: bool) -> None:
        self._evaluator, self._clock, self._quick = evaluator, clock, quick
        self._price = max(evaluator.module.survey.operations / _OPERATIONS_PER_PASS, 1)
        # Under a deadline that is settled now, so that time can be kept back for it.
        fits = evaluator.engine.checking <= _MOST_SHARE * clock.limit
        self._planned = fits and self._owed
        self._compiled = evaluator.compiled
        self._edited, self._next_step, self._next_passes = False, 0, 0.0
        # The point that was confirmed last, as the search had it and as PyTorch has it.
        self._checked: Point | None = None
        self._plain: Point | None = None

    @property
    def seconds(self) -> float:
        """About what the last check will take."""
        if self._evaluator.engine.remote:
            return 2 * simulated(self._evaluator.module, self._clock.limit)[1]
        if not self._compiled:
            return 0.0
        if self._quick:
            return self._evaluator.engine.checking * self._planned
        # The survey takes about eight times as long as a plain pass, and this is two on more rows.
        return self._evaluator.module.timings[-1][1] / 2

    def edited(self, context: Context, step: int | None) -> bool:
        """After that step, or at the end: whether a callback has changed the best point's costs.

        It looks only once something that the cost can reach has been assigned to.
        """
        self._edited |= self._evaluator.ranks.any(self._evaluator.module.was_edited())
        if not self._edited or (step is not None and step < self._next_step):
            return False
        self._edited, best = False, context.incumbent.best
        costs = self._evaluator.costs(best.x[None], context.problem.training)[0]
        slack = _ROUNDING_ULPS * torch.finfo(costs.dtype).eps
        typical = float(costs.nan_to_num(0, 0, 0).abs().median())
        if torch.allclose(costs, best.costs, rtol=slack, atol=slack * typical):
            # It may be a log that the callback keeps there, so look less and less often.
            self._next_step = 2 * (step or 0)
            return False
        self.rescore(context, costs)
        return True

    def refutes(self, context: Context, point: Point, *, last: bool, ended: bool = False) -> bool:
        """Whether PyTorch gives the point other costs. The best point has then been scored anew.

        Args:
            last: Whether it is about to be returned.
            ended: Whether the search ended by itself, and so says that nothing nearby is lower.
        """
        evaluator, problem = self._evaluator, context.problem
        if self._compiled and not evaluator.compiled:
            # It was found wrong in some other pass, so its earlier scores are in doubt too.
            self.rescore(context)
            return True
        if not (last or self._compiled) or not evaluator.ranks.any(self._due(point, last)):
            return False
        before = self._clock.seconds
        found, costs = confirmed(
            evaluator,
            point.x,
            problem.training,
            point.costs,
            box=problem.box,
            around=(ended or not last) and not self._quick,
            quick=self._quick,
            hurried=not last or self._clock.limited,
            limit=self._clock.limit,
        )
        evaluator.module.forget_loan()
        self._next_passes = _RARER * max(evaluator.engine.passes, self._next_passes)
        evaluator.engine.checked(self._clock.seconds - before)
        self._checked = self._plain = point
        if found is Agreement.SENSITIVE and costs is not point.costs:
            value = context.objective.unpenalised(costs[None], problem.training)[0]
            self._plain = Point(point.x, float(value), costs)
        if found is not Agreement.DIFFERENT:
            return False
        self.rescore(context, costs if torch.equal(point.x, context.incumbent.best.x) else None)
        return True

    def reported(self, point: Point) -> Point:
        """The point, with PyTorch's costs if it magnifies rounding so that they differ."""
        return self._plain if self._plain and self._is_checked(point) else point

    def rescore(self, context: Context, costs: torch.Tensor | None = None) -> None:
        """Give the best point those costs `(n,)`, or else the ones that it has now."""
        incumbent, self._checked, self._compiled = context.incumbent, None, self._evaluator.compiled
        if costs is None:
            costs = self._evaluator.costs(incumbent.best.x[None], context.problem.training)[0]
        incumbent.move_to(incumbent.revalued(replace(incumbent.best, costs=costs)))

    @property
    def _owed(self) -> bool:
        return self._evaluator.engine.passes >= _IN_A_SERIES * self._price

    def _is_checked(self, point: Point) -> bool:
        return self._checked is not None and self._checked.costs is point.costs

    def _due(self, point: Point, last: bool) -> bool:
        evaluator, module, clock = self._evaluator, self._evaluator.module, self._clock
        if self._quick:
            due = self._planned if clock.limited else self._owed
            return last and due and self._compiled and not self._is_checked(point)
        if not last:
            return evaluator.engine.passes >= max(_ON_THE_WAY * self._price, self._next_passes)
        # No time is kept back for an uncompiled check, which is slow for a simulator.
        spare = clock.left > 2 * clock.reserve
        if module.was_lent and (spare or not module.opaque):
            return True
        chunked = spare and evaluator.splits(len(point.costs))
        return (self._compiled or chunked or evaluator.engine.remote) and not self._is_checked(
            point
        )
