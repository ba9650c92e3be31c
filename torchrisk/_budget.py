"""What a search may spend, in seconds and in evaluations, and what it has spent."""

import math
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ._engines.profile import GRADIENT_PRICE
from ._engines.ranks import OutOfTime, Ranks
from ._errors import InputError, check_count, check_number

# Time kept for the final scoring, relative to its estimate: the machine may have become busier.
_RESERVE_FACTOR = 1.3
# The chunks whose lengths predict the next one's.
_TIMED_CHUNKS = 8


def check_time_limit(time_limit: float | None) -> float | None:
    """Return the limit in seconds, or None for no limit."""
    if time_limit is not None and check_number("time_limit", time_limit) < 0:
        raise InputError(f"time_limit must be zero or more seconds, or None, got {time_limit!r}.")
    return None if time_limit is None or time_limit == math.inf else float(time_limit)


def check_max_evaluations(most: float | None) -> float:
    """Return the limit, which is infinite for none. A whole float, such as 1e6, will do."""
    if most is None or (isinstance(most, float) and most == math.inf):
        return math.inf
    whole = isinstance(most, float) and most.is_integer()
    return min(check_count("max_evaluations", int(most) if whole else most), sys.maxsize)


class OutOfEvaluations(BaseException):
    """Unwinds a step whose next pass would overrun `max_evaluations`. All ranks raise it alike."""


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
    """Counts a search's work, and holds it to its time limit and its `max_evaluations`.

    Attributes:
        evaluations: Candidate-scenario pairs evaluated, over all ranks.
        work: The same with the fixed price of each pass added: a clock that repeats exactly.
        reserved, aside: The evaluations kept back for the final scorings, and for a certificate.
    """

    def __init__(self, clock: Clock, ranks: Ranks, max_evaluations: float = math.inf) -> None:
        self.clock, self._ranks, self.max_evaluations = clock, ranks, max_evaluations
        self.evaluations, self.work = 0, 0.0
        self.reserved = self.aside = 0.0
        # In a step both limits hold. Elsewhere, passes must leave `_kept` evaluations.
        self._in_step, self._kept = False, -math.inf

    @property
    def limited(self) -> bool:
        """Whether there is a limit of either kind."""
        return self.clock.limited or self.max_evaluations < math.inf

    @property
    def progress(self) -> float:
        """The share that is gone of what the steps may use: 0 to 1, and 0 if there is no limit.

        Under a time limit it reads the clock, and all ranks must ask together.
        """
        gone = self.evaluations / max(self.max_evaluations - self.aside - self.reserved, 1)
        if self.clock.limited:
            seconds, left = self.clock.seconds, self.clock.left - self.clock.reserve
            gone = max(gone, *self._ranks.gather(seconds / (seconds + left) if left > 0 else 1))
        return min(gone, 1.0)

    @property
    def left(self) -> float:
        """The evaluations that remain, those for the ending included."""
        return self.max_evaluations - self.evaluations

    def share_of(self, seconds: float) -> float:
        """That of the time limit, on the slowest rank. All ranks must ask together."""
        return max(self._ranks.gather(seconds / self.clock.limit))

    def reserve(self, evaluations: float) -> None:
        """Keep back that many for the final scorings."""
        self.reserved = evaluations

    def set_aside(self, share: float) -> None:
        """End the steps sooner by that share of each limit, for work that comes after them."""
        self.aside = share * self.max_evaluations if self.max_evaluations < math.inf else 0.0
        self.clock.set_aside(share * self.clock.limit if self.clock.limited else 0.0)

    def allows(self, pairs: float) -> bool:
        """Whether `max_evaluations` lets that many be evaluated now."""
        return pairs + (self.aside + self.reserved if self._in_step else self._kept) <= self.left

    def require(self, pairs: int) -> None:
        """Before a pass, raise `OutOfEvaluations` if it is not allowed."""
        if self.max_evaluations < math.inf and not self.allows(pairs):
            raise OutOfEvaluations

    def charge(self, pairs: int, work: float) -> None:
        """Count passes over that many pairs."""
        self.evaluations, self.work = self.evaluations + pairs, self.work + work

    def resume(self, evaluations: int, work: float) -> None:
        """Go on from stored counts."""
        self.evaluations, self.work = evaluations, work

    def check(self) -> None:
        """Inside `enforced`, raise `OutOfTime` if the next chunk would overrun the limit."""
        if self._in_step and self.clock.expired():
            self._ranks.time_out()

    def overdue(self, share: float = 1) -> bool:
        """Whether that multiple of the time limit has passed, on any rank."""
        return self._ranks.any(self.clock.seconds > share * self.clock.limit)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Let either limit cut the block short, on all ranks alike, and leave the reserve."""
        if self._ranks.any(self.clock.expired()):
            raise OutOfTime
        with self._ruled(True, -math.inf):
            yield

    @contextmanager
    def exempt(self) -> Iterator[None]:
        """Let the block finish, whatever the limits."""
        with self._ruled(False, -math.inf):
            yield

    @contextmanager
    def optional(self, keep: float = 0) -> Iterator[None]:
        """Ignore the time, but leave the block if a pass would leave under `keep` evaluations."""
        with self._ruled(False, keep), suppress(OutOfEvaluations):
            yield

    @contextmanager
    def free(self) -> Iterator[None]:
        """Count the block's evaluations but not its work, so that no method's plan changes."""
        work = self.work
        yield
        self.work = work

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Count neither, as for the final estimate."""
        counts = self.evaluations, self.work
        with self.exempt():
            yield
        self.resume(*counts)

    @contextmanager
    def _ruled(self, in_step: bool, kept: float) -> Iterator[None]:
        before, self._in_step, self._kept = (self._in_step, self._kept), in_step, kept
        try:
            yield
        finally:
            self._in_step, self._kept = before
