"""How many scenarios a search can afford, by its time limit and its `max_evaluations`."""

import math
from dataclasses import dataclass, replace

from .._budget import Budget
from .._engines.evaluator import Evaluator
from .._engines.pace import Pace
from .._problem.sample import Sample
from .sampler import BLOCK

# A scoring that takes more than this share of a limit, and of time more than so many seconds, is
# too dear to be made often.
_DEAR_SHARE, _DEAR_SECONDS = 0.04, 0.1
# It is then cut to the first share, and a chunk to the second.
_SCORING_SHARE, _CHUNK_SHARE = 0.02, 0.015
# A batch is filled up to the fixed price of a pass, which is to be at most this share of
# `max_evaluations`.
_OVERHEAD_SHARE = 0.01
# Until the pace is known, a scoring is at most this much larger than the last, and would fit in
# this share of the time left if none of that one's time was a fixed price.
_MOST_JUMP, _RISKED_SHARE = 16, 0.3
# A second size is timed if this many times the first one's seconds are left.
_SECOND_TIMING = 4
# The survey's fixed price is not believed if it is this many times the measured one.
_WRONG_OVERHEAD = 8
# They are cut again if the cost has become this many times slower.
_SLOWER = 2
# A simulator's fixed price is in doubt if it is over this many scenarios.
_FEWEST = 4
# Level timings are believed only of passes this long. A first call's own delay can fake short ones.
_LONG_SECONDS = 0.25


@dataclass(frozen=True)
class Sizes:
    """What a stored run needs to get its scenarios back. None is as given, or as surveyed.

    Attributes:
        training, validation: The numbers of scenarios in use.
        overhead, pairs: As timed: the fixed price of a pass, and the work that the time allows.
    """

    auto: bool = False
    training: int | None = None
    validation: int | None = None
    chunk_size: int | None = None
    overhead: float | None = None
    pairs: float | None = None


class Sizing:
    """Reads sizes off `max_evaluations`, and off timings of passes. All ranks get the same ones.

    Attributes:
        pace: What the timings have shown.
    """

    def __init__(self, evaluator: Evaluator, budget: Budget) -> None:
        self._evaluator, self._ranks = evaluator, evaluator.ranks
        self._budget, self._clock, self._most = budget, budget.clock, budget.max_evaluations
        first, *later = ((n * self._ranks.size, s) for n, s in evaluator.module.timings)
        overhead = evaluator.engine.known_overhead
        self.pace, self._shared = Pace(*first, overhead), evaluator.engine.processes > 1
        for timing in later:
            self.pace.add(*timing)

    def timed(self, n: int, seconds: float) -> None:
        """Take the time of a first scoring. With workers, that includes their start."""
        seconds = min(seconds, self.pace.seconds(n)) if self._shared else seconds
        self.pace.add(n, seconds, fit=not self._shared)

    def doubts_overhead(self) -> bool:
        """Whether a simulator's fixed price may be a first call's delay, and is cheap to time."""
        matters = self._evaluator.profile.opaque and self.pace.overhead > _FEWEST
        cheap = self.pace.seconds(_FEWEST) < _SCORING_SHARE * self._clock.limit
        return self._ranks.any(matters and cheap and not self.dear(2 * self._ranks.size))

    def dear(self, n: int) -> bool:
        """Whether `n` scenarios take too much of either limit to be scored often."""
        return self._takes_long(n) or n > _DEAR_SHARE * self._most

    def counted(self, sample: Sample) -> int:
        """How many of those scenarios `max_evaluations` lets a search score often."""
        if sample.evaluations <= _DEAR_SHARE * self._most:
            return sample.size
        n = int(_SCORING_SHARE * self._most) // (1 + len(sample.others))
        return min(max(n, 2 * self._ranks.size), sample.size)

    def validated(self, sample: Sample | None) -> int | None:
        """How many of those validation scenarios to use, if not all."""
        if sample is None or not self.dear(sample.size // 2):
            return None
        n = max(int(_SCORING_SHARE * min(self._clock.limit / self.pace.each, self._most)), 2)
        return n if n < sample.size else None

    def next_size(self, total: int) -> int:
        """How many of `total` scenarios to score the start on next, under a time limit."""
        pace, clock, (n, seconds) = self.pace, self._clock, self.pace.last
        wanted = _SCORING_SHARE * clock.limit / pace.each if self._takes_long(total) else total
        if self._evaluator.engine.known_overhead and wanted < total:
            wanted *= n / (n + pace.overhead)
        left, first = clock.limit - clock.seconds, not (pace.fits or self._shared)
        jump = max(self._harmless / seconds, min(_RISKED_SHARE * left / seconds, _MOST_JUMP))
        # All the time so far may have been a fixed price.
        if seconds < _DEAR_SECONDS or (first and left >= _SECOND_TIMING * seconds):
            jump = max(jump, 2)
        size = min(max(wanted, 2 * n) if first else wanted, n * jump)
        level = seconds > _LONG_SECONDS and pace.level > self._evaluator.profile.opaque
        # Most of them and then all would take longer than all at once.
        if level or 2 * size >= total == wanted:
            size = total
        return min(max(min(self._ranks.gather(int(size))), self._fewest), total)

    def fewer(self, n: int, pairs: float) -> int | None:
        """What to cut `n` scenarios to, if the time now allows far fewer `pairs` than it did."""
        now = self._clock.limit / self.pace.each
        fewer = max(int(_SCORING_SHARE * now), self._fewest) if now < math.inf else n
        slower = _SLOWER * now < pairs and 2 * fewer <= n and self._takes_long(n)
        return min(self._ranks.gather(fewer)) if self._ranks.any(slower) else None

    def measured(self, sizes: Sizes, validation: Sample | None) -> Sizes:
        """The sizes with what the first scorings have shown, on the slowest rank."""
        pace, evaluator, profile = self.pace, self._evaluator, self._evaluator.profile
        pairs = self._clock.limit / pace.each
        sizes = replace(sizes, validation=self.validated(validation))
        if self._clock.limited and evaluator.engine.interruptible:
            sizes = replace(sizes, pairs=pairs)
        elif self._clock.limited and (self._takes_long(BLOCK) or profile.opaque):
            if profile.opaque or _WRONG_OVERHEAD * pace.overhead < profile.overhead:
                sizes = replace(sizes, overhead=pace.overhead)
            chunk = _CHUNK_SHARE * pairs / evaluator.engine.processes
            chunk = max(chunk, 2 * pace.overhead, 1 if self._takes_long(2) else 2)
            chunk_size = int(chunk) if chunk < evaluator.chunk_size else sizes.chunk_size
            sizes = replace(sizes, chunk_size=chunk_size, pairs=pairs)
        return min(self._ranks.gather(sizes), key=lambda each: each.pairs or math.inf)

    def apply(self, sizes: Sizes) -> None:
        """Put their chunk in force, and fit the cost's profile to the budget."""
        evaluator, profile = self._evaluator, self._evaluator.profile
        overhead = profile.overhead if sizes.overhead is None else sizes.overhead
        few = profile.opaque or _DEAR_SHARE * self._most < BLOCK
        allowed = min(sizes.pairs or math.inf, self._most if few else math.inf)
        evaluator.resize(sizes.chunk_size)
        evaluator.plan(min(overhead, _OVERHEAD_SHARE * self._most), allowed)

    def pairs(self) -> float:
        """How many pairs the whole budget allows, at the latest pace of the slowest rank."""
        return min(self.pairs_in_time(), self._most)

    def pairs_in_time(self) -> float:
        """How many the time limit alone does."""
        (n, seconds), overhead = self.pace.last, self._evaluator.profile.overhead
        in_time = self._clock.limit / seconds * (n + min(self.pace.overhead, overhead))
        return min(self._ranks.gather(in_time))

    def fitting(self, seconds: float, beside: int) -> float:
        """How many passes that long fit in the time that is left, beside one on so many."""
        left = self._clock.limit - self._clock.seconds - self.pace.seconds(beside)
        return min(self._ranks.gather(max(left, 0) / max(seconds, 1e-9)))

    @property
    def _fewest(self) -> int:
        """Under a time limit. The rows of a batched environment all take the time of one."""
        profile = self._evaluator.profile
        return max(profile.block * profile.opaque, 2) * self._ranks.size

    def _takes_long(self, n: int) -> bool:
        return self.pace.each * n > self._harmless

    @property
    def _harmless(self) -> float:
        return max(_DEAR_SHARE * self._clock.limit, _DEAR_SECONDS)
