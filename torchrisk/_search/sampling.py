"""How many scenarios a search trains on: few enough for its time, and more as its work grows."""

import math
from dataclasses import dataclass, replace

import torch

from .._engines.evaluator import Evaluator
from .._errors import first_line
from .._problem.problem import Problem
from .._problem.sampler import BLOCK, Sampler
from .._result import Estimate
from .._risk.intervals import estimate, is_resampled
from .budget import Clock
from .context import Context
from .pace import Pace
from .supply import Supply

CONFIDENCE = 0.95
# The scenarios double once the work so far is this many scorings on the doubled number, or the
# second for a cost that was sized to its time limit,
_SCORINGS_PER_SAMPLE, _SCORINGS_PER_SLOW_SAMPLE = 32, 64
# if there is time for this many more, and drawing has taken less than this share of the limit.
_SCORINGS_LEFT, _DRAWING_SHARE = 8, 0.1
# A scoring that takes more than this share of the limit, and more than so many seconds, is slow.
_SLOW_SHARE, _SLOW_SECONDS = 0.05, 0.1
# It is then cut to the first share, and a chunk to the second.
_SCORING_SHARE, _CHUNK_SHARE = 0.02, 0.015
# Until the pace is known, a scoring is at most this much larger than the last, and would fit in
# this share of the time left if none of that one's time was a fixed price.
_MOST_JUMP, _RISKED_SHARE = 16, 0.3
# A second size is timed if this many times the first one's seconds are left.
_SECOND_TIMING = 4
# The survey's fixed price is not believed if it is this many times the measured one.
_WRONG_OVERHEAD = 8
# The answer is scored on all the given scenarios if that takes at most this share of the limit.
_EXACT_SHARE = 1 / 3
# Enough fresh scenarios for a narrow interval. Scoring them ends at this multiple of the limit.
_MOST_FRESH, _LAST_MOMENT = 10_000, 1.02


@dataclass(frozen=True)
class Sizes:
    """What a stored run needs to get its scenarios back. None is as given, or as surveyed.

    Attributes:
        training, validation: The numbers of scenarios in use.
        overhead, pairs: As measured: the fixed price of a pass, and the work that the time allows.
    """

    auto: bool = False
    training: int | None = None
    validation: int | None = None
    chunk_size: int | None = None
    overhead: float | None = None
    pairs: float | None = None


class Sampling:
    """Sizes the scorings of a search, and keeps back time for the last ones.

    Args:
        paced: Whether the time limit may decide sizes.

    Attributes:
        sizes: Those in force.
    """

    def __init__(self, supply: Supply, evaluator: Evaluator, clock: Clock, paced: bool) -> None:
        self._paced = paced and clock.limited
        self._supply, self._evaluator, self._clock = supply, evaluator, clock
        self._ranks, self.sizes = evaluator.ranks, Sizes(supply.auto)
        first, *later = ((n * self._ranks.size, s) for n, s in evaluator.module.timings)
        self._pace, self._notes = Pace(*first), list[str]()
        for timing in later:
            self._pace.add(*timing)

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
        total, limited = self._supply.given.training.size, self._paced
        self.adopt(replace(self.sizes, chunk_size=self._evaluator.shareable_chunk(total)))
        n = self._next_size(total, 2) if limited else total
        while n:
            before = self._clock.seconds
            context.budget.resume(0, 0.0)  # Only the last counts, so that the plan repeats.
            context.incumbent.begin(self._supply.problem(n))
            seconds, shared = self._clock.seconds - before, self._evaluator.engine.processes > 1
            # The first that workers do includes their start.
            self._pace.add(
                n, min(seconds, self._pace.seconds(n)) if shared else seconds, fit=not shared
            )
            self.sizes = replace(self.sizes, training=n)
            larger = self._next_size(total, 0) if limited and n < total else 0
            n = larger if larger >= min(2 * n, total) else 0
        if limited:
            context.incumbent.relabel(
                self.adopt(
                    min(self._ranks.gather(self._measured()), key=lambda s: s.pairs or math.inf)
                )
            )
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
        given, sampler, later = self._supply.given, self._supply.sampler, seconds
        if self._finishes_on_all():
            later += self._pace.seconds(given.training.size)
        if given.validation is not None:
            later += self._pace.seconds(self.sizes.validation or given.validation.size)
        elif sampler and not sampler.dry:
            n = min(self._size, _MOST_FRESH)
            later += self._pace.seconds(n) + sampler.pace * n
        self._clock.calibrate(later, seconds * min(self._evaluator.chunk_size / self._size, 1))

    def stepped(self, work: float, seconds: float) -> None:
        """Take what a step took, in case a slow cost has become slower since it was scored."""
        if self.sizes.pairs and work >= self._size / 2:
            scoring = seconds * (self._evaluator.overhead + self._size) / work
            if scoring > self._pace.seconds(self._size):
                self.scored(scoring)

    def spares_a_scoring(self) -> bool:
        """Whether one more, and those kept back for, would end about on time."""
        end = self._clock.seconds + self._clock.reserve
        return not self._ranks.any(end > _LAST_MOMENT**2 * self._clock.limit + self._pace.each)

    def due(self, context: Context) -> bool:
        """Whether the work so far calls for twice the scenarios."""
        budget, slow = context.budget, self.sizes.pairs is not None
        scorings = _SCORINGS_PER_SLOW_SAMPLE if slow else _SCORINGS_PER_SAMPLE
        return budget.work > scorings * budget.price(2 * self._size)

    def grow(self, context: Context, factor: int) -> bool:
        """Score the best point on that many times the scenarios, if there are any and time too."""
        supply, clock = self._supply, self._clock
        if self._size >= supply.most:
            return False
        if clock.limited:
            drawing = supply.sampler.seconds if supply.sampler else 0
            if self._ranks.any(drawing > _DRAWING_SHARE * clock.limit):
                supply.stop_drawing(self._size)
            needed = _SCORINGS_LEFT * self._pace.seconds(factor * self._size)
            if self._ranks.any(clock.seconds + needed > clock.limit):
                return False
        return self._resize(context, min(factor * self._size, supply.most))

    def finish(self, context: Context) -> bool:
        """Score the best point on all the given scenarios, if it was not and there is time."""
        if self._ranks.any(not self._finishes_on_all()):
            return False
        return self._resize(context, self._supply.given.training.size)

    def fresh_estimate(self, context: Context, x: torch.Tensor) -> Estimate | None:
        """The risk at `(d,)` on new draws, if there is a sampler and it has any left."""
        if self._supply.sampler is None or self._ranks.any(self._too_late(self._supply.sampler)):
            return None
        risk = context.problem.training.risk
        wanted = max(self._size, int(context.budget.work / _SCORINGS_PER_SAMPLE))
        wanted = self._size if self.sizes.pairs else wanted
        wanted = min(wanted, BLOCK if is_resampled(risk) else _MOST_FRESH)
        # A slow cost gets little at a time, so that the clock is seen.
        piece = self._evaluator.at_once if self.sizes.pairs else wanted
        samples = self._supply.fresh(wanted, piece, self._late)
        try:
            parts = [self._evaluator.costs(x[None], sample)[0] for sample in samples]
        except Exception as error:
            if self._ranks.size > 1:
                raise
            # Nobody asked for these, so they must not cost the result.
            self._notes.append(
                f"Scoring fresh draws raised {type(error).__name__}: {first_line(error)}."
            )
            return None
        seed = context.problem.seed
        return estimate(risk, torch.cat(parts), None, CONFIDENCE, seed) if parts else None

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
            validation = validation * n // self._size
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
        slow = self._slow(2) or 2 * sampler.pace > _SLOW_SECONDS
        return slow and self._late()

    def _slow(self, n: int) -> bool:
        return self._pace.each * n > max(_SLOW_SHARE * self._clock.limit, _SLOW_SECONDS)

    def _next_size(self, total: int, least: int) -> int:
        pace, clock, (n, seconds) = self._pace, self._clock, self._pace.last
        wanted = _SCORING_SHARE * clock.limit / pace.each if self._slow(total) else total
        if not pace.fits and self._evaluator.engine.processes == 1:
            wanted = max(wanted, 2 * n)  # All the time so far may have been a fixed price.
        if pace.level > (self._evaluator.module.opaque or n == 2):
            wanted, seconds = total, 1e-9  # It is nearly all a fixed price.
        harmless = max(_SLOW_SHARE * clock.limit, _SLOW_SECONDS) / seconds
        risked = min(_RISKED_SHARE * (clock.limit - clock.seconds) / seconds, _MOST_JUMP)
        # A cheap cost is scored in full even when there is no time at all.
        second = not pace.fits and clock.limit - clock.seconds >= _SECOND_TIMING * seconds
        jump = max(harmless, risked, 2 * (second or seconds < _SLOW_SECONDS))
        size = min(self._ranks.gather(int(min(wanted, n * jump))))
        return min(max(size, least * self._ranks.size), total)

    def _measured(self) -> Sizes:
        pace, limit, sizes = self._pace, self._clock.limit, self.sizes
        evaluator, validation = self._evaluator, self._supply.given.validation
        if validation is not None and self._slow(validation.size // 2):
            n = max(int(_SCORING_SHARE * limit / pace.each), 2)
            sizes = replace(sizes, validation=n if n < validation.size else None)
        if not (self._slow(BLOCK) or evaluator.module.opaque):
            return sizes
        overhead = pace.overhead
        if evaluator.module.opaque or _WRONG_OVERHEAD * overhead < evaluator.overhead:
            sizes = replace(sizes, overhead=overhead)
        chunk = _CHUNK_SHARE * limit / pace.each / evaluator.engine.processes
        chunk = max(chunk, 2 * overhead, 1 if self._slow(2) else 2)
        chunk_size = int(chunk) if chunk < evaluator.chunk_size else sizes.chunk_size
        return replace(sizes, chunk_size=chunk_size, pairs=limit / pace.each)
