"""What a search has spent, in work and in time."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from .._engines.ranks import OutOfTime, Ranks
from .._errors import InputError, check_number

# A forward and a backward pass take about this many times as long as the forward one alone.
GRADIENT_PRICE = 3
# Time kept for the final scoring, relative to its estimate: the machine may have become busier.
_RESERVE_FACTOR = 1.3
# The chunks whose lengths predict the next one's.
_TIMED_CHUNKS = 8


def check_time_limit(time_limit: float | None) -> float | None:
    """Return the limit in seconds, or None for no limit."""
    if time_limit is not None and check_number("time_limit", time_limit) < 0:
        raise InputError(f"time_limit must be zero or more seconds, or None, got {time_limit!r}.")
    return None if time_limit is None or time_limit == math.inf else float(time_limit)


class Clock:
    """Says to stop when one more chunk and the final scoring would overrun the limit.

    Attributes:
        reserve: Seconds kept back for the final scoring.
    """

    def __init__(self, limit: float | None) -> None:
        self._started = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.reserve = self._aside = 0.0
        self._asked: float | None = None
        self._gaps: deque[float] = deque([0.0], maxlen=_TIMED_CHUNKS)

    @property
    def limited(self) -> bool:
        """Whether there is a time limit."""
        return self.limit < math.inf

    @property
    def seconds(self) -> float:
        """Since the run began, its earlier parts included."""
        return time.perf_counter() - self._started

    def calibrate(self, ending: float, chunk: float) -> None:
        """Take the seconds that the final scorings should take, and that one chunk did."""
        self.reserve = _RESERVE_FACTOR * ending
        if self._asked is None:
            self._gaps.extend([GRADIENT_PRICE * chunk] * 2)

    def resume(self, seconds: float, reserve: float) -> None:
        """Count the seconds of a run's earlier parts."""
        self._started -= seconds
        self.reserve = reserve

    def set_aside(self, seconds: float) -> None:
        """End the steps that much sooner, for work that comes after them."""
        self._aside = seconds

    @property
    def left(self) -> float:
        """The seconds until the steps and the final scoring are to be over."""
        return self.limit - self._aside - self.seconds

    def extend(self, seconds: float) -> None:
        """Allow that much more time."""
        self.limit += seconds

    def expired(self) -> bool:
        """To be asked before each chunk. The gaps between the calls show how long one takes."""
        if not self.limited:
            return False
        now = self.seconds
        if self._asked is not None:
            self._gaps.append(now - self._asked)
        self._asked = now
        # Not the longest gap, which may be a compilation or a pause.
        usual = sorted(self._gaps)[-min(2, len(self._gaps))]
        return now + max(usual, self.reserve) >= self.limit - self._aside


class Budget:
    """Counts a search's work, and holds it to its time limit.

    Attributes:
        overhead: The fixed price of a pass, as the number of pairs that take as long.
        evaluations: Candidate-scenario pairs evaluated, over all ranks.
        work: The same with the fixed price of each pass added: a clock that repeats exactly.
        allowed: For a slow cost, the work that the time limit should allow. Otherwise infinite.
    """

    def __init__(self, clock: Clock, ranks: Ranks, overhead: float) -> None:
        self.clock, self._ranks, self.overhead = clock, ranks, overhead
        self.evaluations, self.work = 0, 0.0
        self.allowed, self._enforced = math.inf, False

    def plan(self, overhead: float, allowed: float | None) -> None:
        """Take what timing a slow cost has shown."""
        self.overhead, self.allowed = overhead, math.inf if allowed is None else allowed

    def price(self, pairs: float, passes: int = 1) -> float:
        """The work of so many forward passes, over that many pairs in all."""
        return passes * self.overhead + pairs

    def charge(self, pairs: int, factor: int = 1, passes: int = 1) -> None:
        """Count passes that are `factor` times as dear as forward ones."""
        self.evaluations += pairs
        self.work += factor * self.price(pairs, passes)

    def charge_backward(self, pairs: int) -> None:
        """Count the backward pass that follows a counted forward one."""
        self.work += (GRADIENT_PRICE - 1) * self.price(pairs)

    def resume(self, evaluations: int, work: float) -> None:
        """Go on from stored counts."""
        self.evaluations, self.work = evaluations, work

    def check(self) -> None:
        """Inside `enforced`, raise `OutOfTime` if the next chunk would overrun the limit."""
        if self._enforced and self.clock.expired():
            self._ranks.time_out()

    def overdue(self) -> bool:
        """Whether the time limit has passed, on any rank."""
        return self._ranks.any(self.clock.seconds > self.clock.limit)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Let the time limit cut the block short, on all ranks alike."""
        if self._ranks.any(self.clock.expired()):
            raise OutOfTime
        self._enforced = True
        try:
            yield
        finally:
            self._enforced = False

    @contextmanager
    def exempt(self) -> Iterator[None]:
        """Let the block finish, whatever the time."""
        enforced, self._enforced = self._enforced, False
        try:
            yield
        finally:
            self._enforced = enforced

    @contextmanager
    def free(self) -> Iterator[None]:
        """Count the block's evaluations but not its work, so that no method's plan changes."""
        work = self.work
        yield
        self.work = work
