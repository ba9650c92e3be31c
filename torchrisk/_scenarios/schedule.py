"""How many scenarios a search trains on: as many as it can afford, and more as its work grows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from torch import Tensor

from .._budget import Budget
from .._engines.evaluator import Evaluator
from .._problem.point import Point
from .._problem.sample import Sample
from .sizing import Sizes, Sizing
from .source import Source

# Scores the best point on a sample.
Score = Callable[[Sample], Point]

# The scenarios may double once the work so far is this many scorings on the doubled number, or
# the second for a slow cost that has no gradient,
_SCORINGS_PER_SAMPLE, _SCORINGS_PER_SLOW_SAMPLE = 24, 64
# if there is budget for this many more, and drawing has taken less than this share of the time.
_SCORINGS_LEFT, _DRAWING_SHARE = 8, 0.1
# Under limits, the point must be brought within them again: that takes this many times as long,
# and so many scorings at the very end.
_UNDER_LIMITS, _RESTORING = 4, 3
# The answer is scored on all the given scenarios if that takes at most this share of the time,
# and with all that follows from it, the second of the evaluations.
_EXACT_SHARE, _EXACT_EVALUATIONS = 1 / 3, 1 / 2
# A step of this much work shows a slow cost's pace.
_TIMED_WORK = 8
# Enough unseen scenarios for a narrow interval. Scoring them ends at this multiple of the limit.
MOST_UNSEEN, LAST_MOMENT = 10_000, 1.02
# Validating the last point may end at this one.
_LATEST = 1.1


class Schedule:
    """Sizes the scorings of a search, and keeps back budget for the last ones.

    Args:
        planned: Whether the budget may decide sizes.
        checking: The seconds to keep back for confirming the answer.

    Attributes:
        problem, sizes: Those in force.
    """

    def __init__(
        self, source: Source, evaluator: Evaluator, budget: Budget, planned: bool, checking: float
    ) -> None:
        self._source, self._evaluator, self._ranks = source, evaluator, evaluator.ranks
        self._budget, self._clock, self._checking = budget, budget.clock, checking
        self._planned, self._notes = planned and budget.limited, list[str]()
        self.problem, self.sizes = source.given, Sizes(source.auto)
        self.sizing = Sizing(evaluator, budget)
        self._pace = self.sizing.pace
        self._restoring: int | None = None

    @property
    def size(self) -> int:
        """The number of training scenarios."""
        return self.problem.training.size

    @property
    def draws(self) -> bool:
        """Whether a larger budget would bring more draws."""
        return self._source.auto and self.size < self._source.most

    @property
    def complete(self) -> bool:
        """Whether it has all the scenarios that it will ever have."""
        return self.size >= self._source.most and self.sizes.validation is None

    def begin(self, score: Score) -> Point:
        """Score the start, on as many scenarios as the budget affords."""
        given, sizing, timed = (
            self._source.given,
            self.sizing,
            self._planned and self._clock.limited,
        )
        total = sizing.counted(given.training)
        self.adopt(replace(self.sizes, chunk_size=self._evaluator.shareable_chunk(self.size)))
        n = sizing.next_size(total) if timed else total
        while n >= min(2 * (self.sizes.training or 0), total) and n != self.sizes.training:
            before = self._clock.seconds
            self._budget.resume(0, 0.0)  # Only the last counts, so that the plan repeats.
            self.problem, self.sizes = self._source.problem(n), replace(self.sizes, training=n)
            start = score(self.problem.training)
            sizing.timed(n, self._clock.seconds - before)
            n = sizing.next_size(total) if n < total else n
        if timed and sizing.doubts_overhead():
            few, before = (
                self._source.cut(given.training, 2 * self._ranks.size),
                self._clock.seconds,
            )
            with self._budget.free():
                score(few)
            self._pace.refit(few.size, self._clock.seconds - before)
        if self._planned:
            self.adopt(sizing.measured(self.sizes, given.validation))
        self.scored(self._pace.last[1])
        return start

    def adopt(self, sizes: Sizes) -> None:
        """Put these sizes in force."""
        self.sizing.apply(sizes)
        n = sizes.training or self._source.given.training.size
        self.problem, self.sizes = self._source.problem(n, sizes.validation or math.inf), sizes
        self._budget.reserve(self._ending(self.size) + self._finishing())

    def expect_restoring(self, scorings: int | None) -> None:
        """Keep back so many to get within the limits at the end. None is what a solver takes."""
        self._restoring = scorings
        self._budget.reserve(self._ending(self.size) + self._finishing())

    def resume(self, start: Tensor) -> None:
        """Take the start `(d,)` of a stored run."""
        self._source.resume(start)
        self.problem = replace(self.problem, start=start)

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Time a scoring. One whose costs were known already says nothing of the pace."""
        before, evaluations = self._clock.seconds, self._budget.evaluations
        yield
        if self._budget.evaluations > evaluations:
            self.scored(self._clock.seconds - before)

    def scored(self, seconds: float) -> None:
        """Take what the latest scoring took: a better controller's episodes may last longer."""
        self._pace.add(self.size, seconds, fit=False)
        given, sampler, later = self._source.given, self._source.sampler, seconds + self._checking
        later += self._restorings * seconds
        if self._finishing():
            later += self._pace.seconds(given.training.size)
        if self.problem.validation is not None:
            later += self._pace.seconds(self.problem.validation.size)
        elif sampler and not sampler.dry and not (given.limits and given.limits.certified):
            n = min(self.size, MOST_UNSEEN)
            later += self._pace.seconds(n) + sampler.pace * n
        chunk = seconds * min(self._evaluator.chunk_size / self.size, 1)
        # A slow cost's last chunk ends well after the clock was read.
        profile = self._evaluator.profile
        chunk = 0 if self._evaluator.engine.interruptible else chunk
        self._clock.calibrate(later + chunk * profile.slow, chunk)

    def stepped(self, work: float, seconds: float) -> None:
        """Take what a step took, in case a slow cost has become slower since it was scored."""
        if work >= min(self.size / 2, _TIMED_WORK):
            self._slowed(seconds * self._evaluator.profile.price(self.size) / work)

    def passed(self, n: int, seconds: float) -> None:
        """Likewise what a pass on `n` scenarios took."""
        self._slowed(seconds * self._pace.seconds(self.size) / self._pace.seconds(n))

    def _slowed(self, scoring: float) -> None:
        if self._evaluator.profile.slow and scoring > self._pace.seconds(self.size):
            self.scored(scoring)

    def spares_a_scoring(self) -> bool:
        """Whether one more, and those kept back for, would end about on time."""
        end = self._clock.seconds + self._clock.reserve
        return not self._ranks.any(end > LAST_MOMENT * self._clock.limit)

    def spares_validation(self) -> bool:
        """Whether the last point can be validated, though it was far slower than was planned."""
        sample = self.problem.validation
        n = sample.size if sample and self._evaluator.profile.slow else 0
        end = self._clock.seconds + self._pace.each * n
        return not self._ranks.any(n > 0 and end > _LATEST * self._clock.limit)

    def due(self, gaining: Callable[[], bool]) -> bool:
        """Whether it is now the scenarios, and not the search, that limit the true risk."""
        profile = self._evaluator.profile
        scorings = self._budget.work / profile.price(2 * self.size)
        if profile.slow and not profile.has_gradient:
            # Its minibatches are from all the scenarios anyway, and a scoring only picks a point.
            due = scorings > _SCORINGS_PER_SLOW_SAMPLE
            return due and not self._ranks.any(self.sizing.dear(2 * self.size))
        return scorings > _SCORINGS_PER_SAMPLE and self.size < self._source.most and not gaining()

    def grow(self, factor: int, best: Point, score: Score) -> Point | None:
        """The best point on that many times the scenarios, if there are any and budget too."""
        source, clock, n = self._source, self._clock, factor * self.size
        scorings = _SCORINGS_LEFT * (_UNDER_LIMITS if source.given.limits else 1)
        validated = self.problem.validation.size if self.problem.validation else 0
        pairs = scorings * self._worlds * min(n, source.most) + 2 * factor * validated
        if self.size >= source.most or not self._budget.allows(pairs):
            return None
        if clock.limited:
            drawing = source.sampler.seconds if source.sampler else 0
            if self._ranks.any(drawing > _DRAWING_SHARE * clock.limit):
                source.stop_drawing(self.size)
            if self._ranks.any(scorings * self._pace.seconds(n) > clock.left):
                return None
        return self._resize(min(n, source.most), best, score)

    def catch_up(self, best: Point, score: Score) -> Point | None:
        """The best point on as many as a stored run would have begun with, under today's budget."""
        given, used = self._source.given, self.sizes.validation
        if self._clock.limited or (used is None and self.size >= given.training.size):
            return None
        n = max(self.sizing.counted(given.training), self.size)
        validation = self.sizing.validated(given.validation) if used else None
        validation = validation and max(validation, used or 0)
        due = (n, validation) != (self.size, used) and self._budget.allows(self._rescoring(n))
        return self._move(n, validation, best, score) if due else None

    def shrink(self, best: Point, score: Score) -> Point | None:
        """The best point on fewer scenarios, if a slow cost has become much slower."""
        n = self.sizing.fewer(self.size, self.sizes.pairs) if self.sizes.pairs else None
        point = None if n is None else self._resize(n, best, score)
        if point:
            self.sizes = replace(self.sizes, pairs=self._clock.limit / self._pace.each)
        return point

    def finish(self, best: Point, score: Score) -> Point | None:
        """The best point on all the given scenarios, if it was not and there is budget."""
        if self._ranks.any(not 0 < self._finishing() <= self._budget.left):
            return None
        return self._resize(self._source.given.training.size, best, score)

    @property
    def auto(self) -> bool:
        """Whether the search decides how many scenarios are drawn."""
        return self._source.auto

    def distinct(self, world: int) -> float:
        """How many different scenarios of that world its minibatches can have."""
        source = [self._source, *self._source.others][world]
        return math.inf if source.auto else self._source.given.world(world).training.size

    def notes(self, fitted: bool) -> list[str]:
        """Sentences on scenarios that were left out or lacking, which may have been `fitted` to."""
        given, sampler, notes = self._source.given, self._source.sampler, list(self._notes)
        what = "time" if self._clock.limited or self.sizes.pairs else "budget"
        if self._source.auto and not fitted:
            notes.append(f"The answer was picked on {self.size:,} scenarios.")
        elif self._source.auto:
            notes.append(f"It trained on {self.size:,} scenarios.")
        elif self.size < given.training.size:
            notes.append(
                f"There was {what} to evaluate only {self.size:,} of the {given.training.size:,} "
                "scenarios, so value is the risk on those, picked at random."
            )
        if self.sizes.validation:
            notes.append(f"There was {what} for only {self.sizes.validation:,} in validation.")
        if dry := next(filter(None, self._ranks.gather(sampler and sampler.dry)), None):
            notes.append(f"The sampler ran dry ({dry}).")
        return notes

    def _resize(self, n: int, best: Point, score: Score) -> Point | None:
        source, validation = self._source, self.sizes.validation
        if validation and source.given.validation and n < source.given.training.size:
            validation = max(validation * n // self.size, 2)
            validation = validation if validation < source.given.validation.size else None
        return self._move(n, validation, best, score)

    def _move(self, n: int, validation: int | None, best: Point, score: Score) -> Point | None:
        source = self._source
        problem = source.problem(n, validation or math.inf, self._budget.check)
        if problem.training.size == self.size and validation == self.sizes.validation:
            return None
        before, point = self._clock.seconds, score(problem.training)
        if source.auto and best.value < point.value == math.inf:
            source.stop_drawing(self.size)
            self._notes.append(
                "Some further draws gave NaN or infinity, so the true risk is not finite. They "
                "were not trained on."
            )
            return None
        self.problem = problem
        self.sizes = replace(self.sizes, training=self.size, validation=validation)
        self._budget.reserve(self._ending(self.size) + self._finishing())
        self.scored(self._clock.seconds - before)
        return point

    @property
    def _worlds(self) -> int:
        """The evaluations of one training row."""
        return 1 + len(self._source.given.training.others)

    @property
    def _restorings(self) -> int:
        limits = self.problem.limits
        return 0 if limits is None else self._restoring or _RESTORING * (1 + bool(limits.certified))

    def _ending(self, n: int) -> int:
        """The evaluations that ending on `n` scenarios may take."""
        validated = self.problem.validation.size if self.problem.validation else 0
        return n * self._worlds * (1 + bool(self._evaluator.unused) + self._restorings) + validated

    def _rescoring(self, n: int) -> int:
        """Those of moving to `n`: every point that is held is scored again."""
        validation = self._source.given.validation
        validated = (self.sizing.validated(validation) or validation.size) if validation else 0
        points = 1 + (validation is not None) + 2 * (self.problem.limits is not None)
        return n * self._worlds * points + validated

    def _finishing(self) -> int:
        """Those of ending on all the given scenarios, or 0 if it is not to."""
        total = self._source.given.training.size
        if self.size >= total or self._source.auto:
            return 0
        needed = self._rescoring(total) + self._ending(total) - total
        timely = self._pace.seconds(total) <= _EXACT_SHARE * self._clock.limit
        return (
            needed if timely and needed <= _EXACT_EVALUATIONS * self._budget.max_evaluations else 0
        )
