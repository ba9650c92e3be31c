"""How long a pass takes, from the timings of a few. Only a slow cost is planned by it."""

import math
from collections.abc import Iterable


class Pace:
    """A line through the last two timings, as `(scenarios, seconds)`."""

    def __init__(self, timings: Iterable[tuple[int, float]]) -> None:
        self._timings: list[tuple[int, float]] = []
        for timing in timings:
            self.add(*timing)

    def add(self, n: int, seconds: float) -> None:
        """Take the time of a pass over `n` scenarios."""
        self._timings = [*[t for t in self._timings if t[0] != n][-1:], (n, max(seconds, 1e-9))]

    @property
    def last(self) -> tuple[int, float]:
        """The latest timing."""
        return self._timings[-1]

    @property
    def has_slope(self) -> bool:
        """Whether two sizes have been timed."""
        return len(self._timings) > 1

    @property
    def each(self) -> float:
        """The seconds that one more scenario adds."""
        (m, before), (n, seconds) = self._timings[0], self.last
        slope = (seconds - before) / (n - m) if n != m else math.inf
        return min(max(slope, 1e-12), seconds / n)

    @property
    def overhead(self) -> float:
        """The fixed price of a pass, as the number of scenarios that take as long."""
        n, seconds = self.last
        return max(seconds / self.each - n, 0)

    def seconds(self, n: float) -> float:
        """What a pass over `n` scenarios should take."""
        return self.each * (self.overhead + n)
