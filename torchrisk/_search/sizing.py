"""Fits the first scoring, the chunks and the validation of a slow cost to its time limit."""

import math
from dataclasses import dataclass, replace

from .._engines.evaluator import Evaluator
from .._problem.sample import Sample
from .._problem.sampler import BLOCK
from .budget import Clock
from .pace import Pace

# A scoring that takes more than this share of the limit, and more than so many seconds, is slow.
_SLOW_SHARE, _SLOW_SECONDS = 0.04, 0.1
# It is then cut to the first share, and a chunk to the second.
_SCORING_SHARE, _CHUNK_SHARE = 0.02, 0.015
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
        overhead, pairs: As measured: the fixed price of a pass, and the work that the time allows.
    """

    auto: bool = False
    training: int | None = None
    validation: int | None = None
    chunk_size: int | None = None
    overhead: float | None = None
    pairs: float | None = None


class Sizing:
    """Reads sizes off the timings of the first passes. All ranks get the same ones.

    Attributes:
        pace: What those have shown.
    """

    def __init__(self, evaluator: Evaluator, clock: Clock) -> None:
        self._evaluator, self._clock, self._ranks = evaluator, clock, evaluator.ranks
        first, *later = ((n * self._ranks.size, s) for n, s in evaluator.module.timings)
        self.pace, self._shared = Pace(*first), evaluator.engine.processes > 1
        for timing in later:
            self.pace.add(*timing)

    def timed(self, n: int, seconds: float) -> None:
        """Take the time of a first scoring. With workers, that includes their start."""
        seconds = min(seconds, self.pace.seconds(n)) if self._shared else seconds
        self.pace.add(n, seconds, fit=not self._shared)

    def doubts_overhead(self) -> bool:
        """Whether a simulator's fixed price may be a first call's delay, and is cheap to time."""
        pace = self.pace
        matters = self._evaluator.module.opaque and pace.overhead > _FEWEST
        return self._ranks.any(
            matters and pace.seconds(_FEWEST) < _SCORING_SHARE * self._clock.limit
        )

    def slow(self, n: int) -> bool:
        """Whether `n` scenarios take too long to be scored often."""
        return self.pace.each * n > self._harmless

    def next_size(self, total: int) -> int:
        """How many of `total` scenarios to score the start on next."""
        pace, clock, (n, seconds) = self.pace, self._clock, self.pace.last
        wanted = _SCORING_SHARE * clock.limit / pace.each if self.slow(total) else total
        left, first = clock.limit - clock.seconds, not (pace.fits or self._shared)
        jump = max(self._harmless / seconds, min(_RISKED_SHARE * left / seconds, _MOST_JUMP))
        # All the time so far may have been a fixed price.
        if seconds < _SLOW_SECONDS or (first and left >= _SECOND_TIMING * seconds):
            jump = max(jump, 2)
        size = min(max(wanted, 2 * n) if first else wanted, n * jump)
        level = seconds > _LONG_SECONDS and pace.level > self._evaluator.module.opaque
        # Most of them and then all would take longer than all at once.
        if level or 2 * size >= total == wanted:
            size = total
        return min(max(min(self._ranks.gather(int(size))), 2 * self._ranks.size), total)

    def fewer(self, n: int, pairs: float) -> int | None:
        """What to cut `n` scenarios to, if the time now allows far fewer `pairs` than it did."""
        now = self._clock.limit / self.pace.each
        fewer = max(int(_SCORING_SHARE * now), 2)
        slower = _SLOWER * now < pairs and 2 * fewer <= n and self.slow(n)
        return min(self._ranks.gather(fewer)) if self._ranks.any(slower) else None

    def measured(self, sizes: Sizes, validation: Sample | None) -> Sizes:
        """The sizes with what timing has shown, on the slowest rank."""
        pace, limit, evaluator = self.pace, self._clock.limit, self._evaluator
        if validation is not None and self.slow(validation.size // 2):
            n = max(int(_SCORING_SHARE * limit / pace.each), 2)
            sizes = replace(sizes, validation=n if n < validation.size else None)
        if self.slow(BLOCK) or evaluator.module.opaque:
            if evaluator.module.opaque or _WRONG_OVERHEAD * pace.overhead < evaluator.overhead:
                sizes = replace(sizes, overhead=pace.overhead)
            chunk = _CHUNK_SHARE * limit / pace.each / evaluator.engine.processes
            chunk = max(chunk, 2 * pace.overhead, 1 if self.slow(2) else 2)
            chunk_size = int(chunk) if chunk < evaluator.chunk_size else sizes.chunk_size
            sizes = replace(sizes, chunk_size=chunk_size, pairs=limit / pace.each)
        return min(self._ranks.gather(sizes), key=lambda each: each.pairs or math.inf)

    @property
    def _harmless(self) -> float:
        return max(_SLOW_SHARE * self._clock.limit, _SLOW_SECONDS)
