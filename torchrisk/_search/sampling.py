"""How many scenarios a search trains on: ever more as its work grows, and fresh ones at its end."""

import bisect
import math
from dataclasses import replace

import torch

from .._engines.evaluator import Evaluator
from .._errors import first_line
from .._problem.outputs import column
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._problem.sampler import BLOCK, Sampler
from .._result import Progress
from .._risk.intervals import is_resampled, rough_error
from . import independence
from .budget import Clock
from .context import Context
from .sizing import Sizes, Sizing
from .supply import Supply

CONFIDENCE = 0.95
# The scenarios may double once the work so far is this many scorings on the doubled number, or
# the second for a slow cost that has no gradient,
_SCORINGS_PER_SAMPLE, _SCORINGS_PER_SLOW_SAMPLE = 24, 64
# if there is time for this many more, and drawing has taken less than this share of the limit.
_SCORINGS_LEFT, _DRAWING_SHARE = 8, 0.1
# Under limits, the point must be brought within them again: that takes this many times as long,
# and so many scorings at the very end.
_UNDER_LIMITS, _RESTORING = 4, 3
# They do if the last third of the evaluations gained less than the risk's standard error.
_EARLIER = 2 / 3
# The answer is scored on all the given scenarios if that takes at most this share of the limit.
_EXACT_SHARE = 1 / 3
# A step of this much work shows a slow cost's pace.
_TIMED_WORK = 8
# The seconds in which a slow sampler makes one draw.
_SLOW_DRAW = 0.01
# Enough fresh scenarios for a narrow interval. Scoring them ends at this multiple of the limit.
_MOST_FRESH, _LAST_MOMENT = 10_000, 1.02
# Validating the last point may end at this one.
_LATEST = 1.1
# Fresh scenarios may take this share of the work.
_FRESH_SHARE = 1 / 32


class Sampling:
    """Sizes the scorings of a search, and keeps back time for the last ones.

    Args:
        paced: Whether the time limit may decide sizes.
        checking: The seconds to keep back for confirming the answer.

    Attributes:
        sizes: Those in force.
    """

    def __init__(
        self, supply: Supply, evaluator: Evaluator, clock: Clock, paced: bool, checking: float
    ) -> None:
        self._checking = checking
        self._paced = paced and clock.limited
        self._supply, self._evaluator, self._clock = supply, evaluator, clock
        self._ranks, self.sizes = evaluator.ranks, Sizes(supply.auto)
        self._sizing, self._notes = Sizing(evaluator, clock), list[str]()
        self._pace = self._sizing.pace

    @property
    def draws(self) -> bool:
        """Whether more time would bring more draws."""
        return self._supply.auto and self._size < self._supply.most

    @property
    def complete(self) -> bool:
        """Whether it has all the scenarios that it will ever have."""
        return self._size >= self._supply.most and self.sizes.validation is None

    def begin(self, context: Context) -> None:
        """Score the start, on as many scenarios as there is time for."""
        given, sizing = self._supply.given, self._sizing
        total = given.training.size
        self.adopt(replace(self.sizes, chunk_size=self._evaluator.shareable_chunk(total)))
        n = sizing.next_size(total) if self._paced else total
        while n >= min(2 * (self.sizes.training or 0), total) and n != self.sizes.training:
            before = self._clock.seconds
            context.budget.resume(0, 0.0)  # Only the last counts, so that the plan repeats.
            context.incumbent.begin(self._supply.problem(n))
            sizing.timed(n, self._clock.seconds - before)
            self.sizes = replace(self.sizes, training=n)
            n = sizing.next_size(total) if n < total else n
        if self._paced and sizing.doubts_overhead():
            few, before = (
                self._supply.cut(given.training, 2 * self._ranks.size),
                self._clock.seconds,
            )
            with context.budget.free():
                context.objective.measure(given.start, few)
            self._pace.refit(few.size, self._clock.seconds - before)
        if self._paced:
            context.incumbent.relabel(self.adopt(sizing.measured(self.sizes, given.validation)))
            context.budget.plan(self._evaluator.overhead, self.sizes.pairs)
        self.scored(self._pace.last[1])

    def adopt(self, sizes: Sizes) -> Problem:
        """Put these sizes in force, and give the problem that has them."""
        self.sizes = sizes
        self._evaluator.resize(sizes.chunk_size, sizes.overhead)
        return self._supply.problem(self._size, sizes.validation or math.inf)

    def scored(self, seconds: float) -> None:
        """Take what the latest scoring took: a better controller's episodes may last longer."""
        self._pace.add(self._size, seconds, fit=False)
        given, sampler, later = self._supply.given, self._supply.sampler, seconds + self._checking
        if given.limits:
            later += _RESTORING * seconds * (2 if given.limits.certified else 1)
        if self._finishes_on_all():
            later += self._pace.seconds(given.training.size)
        if given.validation is not None:
            later += self._pace.seconds(self.sizes.validation or given.validation.size)
        elif sampler and not sampler.dry and not (given.limits and given.limits.certified):
            n = min(self._size, _MOST_FRESH)
            later += self._pace.seconds(n) + sampler.pace * n
        chunk = seconds * min(self._evaluator.chunk_size / self._size, 1)
        # A slow cost's last chunk ends well after the clock was read.
        self._clock.calibrate(later + (chunk if self.sizes.pairs else 0), chunk)

    def stepped(self, work: float, seconds: float) -> None:
        """Take what a step took, in case a slow cost has become slower since it was scored."""
        if self.sizes.pairs and work >= min(self._size / 2, _TIMED_WORK):
            scoring = seconds * (self._evaluator.overhead + self._size) / work
            if scoring > self._pace.seconds(self._size):
                self.scored(scoring)

    def spares_a_scoring(self) -> bool:
        """Whether one more, and those kept back for, would end about on time."""
        end = self._clock.seconds + self._clock.reserve
        return not self._ranks.any(end > _LAST_MOMENT * self._clock.limit)

    def spares_validation(self) -> bool:
        """Whether the last point can be validated, though it was far slower than was planned."""
        given = self._supply.given.validation
        n = 0 if given is None or not self.sizes.pairs else self.sizes.validation or given.size
        end = self._clock.seconds + self._pace.each * n
        return not self._ranks.any(n > 0 and end > _LATEST * self._clock.limit)

    def due(self, context: Context, history: list[Progress]) -> bool:
        """Whether it is now the scenarios, and not the search, that limit the true risk."""
        budget, best = context.budget, context.incumbent.best
        doubled = budget.price(2 * self._size)
        if self.sizes.pairs and not context.objective.has_gradient:
            # Its minibatches are from all the scenarios anyway, and a scoring only picks a point.
            due = budget.work > _SCORINGS_PER_SLOW_SAMPLE * doubled
            return due and not self._ranks.any(self._sizing.slow(2 * self._size))
        if budget.work <= _SCORINGS_PER_SAMPLE * doubled or self._size >= self._supply.most:
            return False
        then = bisect.bisect(history, _EARLIER * budget.evaluations, key=lambda r: r.evaluations)
        sample, penalty = context.problem.training, context.objective.penalty
        gain = history[max(then - 1, 0)].best - context.objective.plain(best, sample).value
        error = rough_error(sample.risk, column(best.costs))
        return not gain > error + (penalty.error(best.costs) if penalty else 0)

    def grow(self, context: Context, factor: int) -> bool:
        """Score the best point on that many times the scenarios, if there are any and time too."""
        supply, clock = self._supply, self._clock
        if self._size >= supply.most:
            return False
        if clock.limited:
            drawing = supply.sampler.seconds if supply.sampler else 0
            if self._ranks.any(drawing > _DRAWING_SHARE * clock.limit):
                supply.stop_drawing(self._size)
            scorings = _SCORINGS_LEFT * (_UNDER_LIMITS if supply.given.limits else 1)
            if self._ranks.any(scorings * self._pace.seconds(factor * self._size) > clock.left):
                return False
        return self._resize(context, min(factor * self._size, supply.most))

    def shrink(self, context: Context) -> bool:
        """Score the best point on fewer scenarios, if a slow cost has become much slower."""
        n = self._sizing.fewer(self._size, self.sizes.pairs) if self.sizes.pairs else None
        if n is None or not self._resize(context, n):
            return False
        self.sizes = replace(self.sizes, pairs=self._clock.limit / self._pace.each)
        return True

    def finish(self, context: Context) -> bool:
        """Score the best point on all the given scenarios, if it was not and there is time."""
        if self._ranks.any(not self._finishes_on_all()):
            return False
        return self._resize(context, self._supply.given.training.size)

    def pairs_in(self, seconds: float) -> float:
        """How many candidate-scenario pairs the slowest rank would score in that time."""
        n, taken = self._pace.last
        fixed = min(self._pace.overhead, self._evaluator.overhead)
        return min(self._ranks.gather(seconds / taken * (n + fixed)))

    def fitting(self, seconds: float) -> float:
        """How many passes that long fit in the time that is left, beside one more scoring."""
        left = self._clock.limit - self._clock.seconds - self._pace.seconds(self._size)
        return min(self._ranks.gather(max(left, 0) / max(seconds, 1e-9)))

    def overdue(self) -> bool:
        """Whether the time limit has passed, by more than the last scorings may take."""
        return self._ranks.any(self._late())

    def unseen(self, context: Context, n: int) -> Sample | None:
        """About `n` scenarios that have chosen nothing: reserved ones, or else new draws."""
        reserved = context.problem.reserved
        if reserved is not None or self._supply.sampler is None:
            return reserved and self._supply.cut(reserved, n)
        n = min(n, max(self._supply.room, self._size))
        return next(self._supply.fresh(n, n, self._late, twice=True), None)

    def confirmed(
        self, context: Context, x: torch.Tensor, sample: Sample, costs: torch.Tensor
    ) -> torch.Tensor:
        """Costs `(n,)` at `(d,)` on unseen scenarios, or PyTorch's if compiled ones differ."""
        if context.objective.confirms(x, sample, costs, context.problem.box):
            return costs
        return self._evaluator.costs(x[None], sample)[0]

    def doubt(self, context: Context, unseen: Sample | None) -> str:
        """Why those scenarios are not independent draws that chose nothing, or nothing."""
        problem, sampler = context.problem, self._supply.sampler
        drawn = problem.reserved is None and problem.validation is None
        if drawn and self._ranks.any(sampler is not None and sampler.repeats):
            return independence.FIXED_SEED
        if unseen is None:
            return ""
        # What a sampler repeats, it has drawn in its first call already.
        training = self._supply.given.training if drawn else problem.pool or problem.training
        return self._ranks.gather(self._evaluator.module.dependence)[0] or independence.of_rows(
            self._evaluator, unseen, training, drawn=drawn, split=problem.split
        )

    def fresh_costs(self, context: Context, x: torch.Tensor) -> tuple[torch.Tensor, str] | None:
        """The costs `(n,)` at `(d,)` on new draws, and any `doubt` of those. None without any."""
        if self._supply.sampler is None or self._ranks.any(self._too_late(self._supply.sampler)):
            return None
        risk, limits = context.problem.training.risk, context.problem.limits
        risks = [risk, *(limit.risk for limit in limits.risks)] if limits else [risk]
        wanted = max(self._size, int(_FRESH_SHARE * context.budget.work))
        wanted = self._size if self.sizes.pairs else wanted
        wanted = min(wanted, BLOCK if any(map(is_resampled, risks)) else _MOST_FRESH)
        # A slow cost gets little at a time, so that the clock is seen.
        piece = min(self._evaluator.at_once, self._size // 2) if self.sizes.pairs else wanted
        parts, doubt = list[torch.Tensor](), ""
        try:
            for sample in self._supply.fresh(wanted, piece, self._late):
                costs = self._evaluator.costs(x[None], sample)[0]
                parts.append(self.confirmed(context, x, sample, costs))
                doubt = doubt or self.doubt(context, sample)
        except Exception as error:
            if self._ranks.size > 1:
                raise
            # Nobody asked for these, so they must not cost the result.
            self._notes.append(
                f"Scoring fresh draws raised {type(error).__name__}: {first_line(error)}."
            )
            return None
        if not parts:
            return None
        costs = torch.cat(parts)
        return costs, doubt or independence.of_costs(column(costs))

    def notes(self) -> list[str]:
        """Sentences for the result's message, on scenarios that were left out or were lacking."""
        given, sampler, notes = self._supply.given, self._supply.sampler, list(self._notes)
        if self._supply.auto:
            notes.append(f"It trained on {self._size:,} scenarios.")
        elif self._size < given.training.size:
            notes.append(
                f"There was time to score only {self._size:,} of the {given.training.size:,} "
                "scenarios, so value is the risk on those, picked at random."
            )
        if self.sizes.validation:
            notes.append(f"There was time for only {self.sizes.validation:,} in validation.")
        if dry := next(filter(None, self._ranks.gather(sampler and sampler.dry)), None):
            notes.append(f"The sampler ran dry ({dry}).")
        return notes

    @property
    def _size(self) -> int:
        return self.sizes.training or self._supply.given.training.size

    def _resize(self, context: Context, n: int) -> bool:
        supply, incumbent, validation = self._supply, context.incumbent, self.sizes.validation
        if validation and supply.given.validation and n < supply.given.training.size:
            validation = max(validation * n // self._size, 2)
            validation = validation if validation < supply.given.validation.size else None
        problem = supply.problem(n, validation or math.inf, context.budget.check)
        if problem.training.size == self._size:
            return False
        before = self._clock.seconds
        point = context.objective.measure(incumbent.best.x, problem.training)
        if supply.auto and incumbent.best.value < point.value == math.inf:
            supply.stop_drawing(self._size)
            self._notes.append(
                "Some further draws gave NaN or infinity, so the true risk is not finite. They "
                "were not trained on."
            )
            return False
        incumbent.move_to(problem, point)
        self.sizes = replace(self.sizes, training=problem.training.size, validation=validation)
        self.scored(self._clock.seconds - before)
        return True

    def _finishes_on_all(self) -> bool:
        total = self._supply.given.training.size
        cut = self._size < total and not self._supply.auto
        return cut and self._pace.seconds(total) <= _EXACT_SHARE * self._clock.limit

    def _late(self) -> bool:
        return self._clock.seconds > _LAST_MOMENT * self._clock.limit

    def _too_late(self, sampler: Sampler) -> bool:
        """Whether even the fewest fresh scenarios would take long, with no time left."""
        return self._late() and (self._sizing.slow(2) or sampler.pace > _SLOW_DRAW)
