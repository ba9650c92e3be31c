"""The time limit of a search."""

import math
import time
from collections import deque

from ._errors import InputError, check_number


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
        self.started = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.reserve = 0.0
        self._asked: float | None = None
        self._gaps: deque[float] = deque([0.0], maxlen=8)

    @property
    def seconds(self) -> float:
        """Since the run began, its earlier parts included."""
        return time.perf_counter() - self.started

    def expect(self, gap: float) -> None:
        """Take `gap` seconds as the length of a chunk, until some have been timed."""
        self._gaps.extend([gap, gap])

    def expired(self) -> bool:
        """To be asked before each chunk. The gaps between the calls show how long one takes."""
        if self.limit == math.inf:
            return False
        now = self.seconds
        if self._asked is not None:
            self._gaps.append(now - self._asked)
        self._asked = now
        # Not the longest gap, which may be a compilation or a pause.
        usual = sorted(self._gaps)[-min(2, len(self._gaps))]
        return now + max(usual, self.reserve) >= self.limit
