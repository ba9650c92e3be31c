"""Tells an outlier from a true change, by how far a measurement is from its prediction."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._tensors import Array

# An entry is rejected at most this many times in a row. Then it is the estimate that is wrong.
_MOST_REJECTED = 2
# Each step keeps this share of an entry's usual distance.
_KEPT = 0.7
_WIDENING = 3


@dataclass(frozen=True)
class Gate:
    """For each of `ny` entries of the measurement.

    Attributes:
        usual: Its recent distance, in standard deviations. Over 1, the covariances are too small,
            and the gate is that much wider.
        streaks: How many times in a row it has been beyond the gate.
    """

    usual: Array
    streaks: Array

    @classmethod
    def starting(cls, ny: int) -> Self:
        """One that has seen nothing."""
        return cls(np.ones(ny), np.zeros(ny, int))

    def after(self, distances: Array, width: float) -> tuple[Self, Array, bool]:
        """Judge `(ny,)` distances in standard deviations, with NaN for a missing entry.

        Returns:
            The gate after that, which entries are beyond it, and whether that has gone on too long.
        """
        known, beyond = ~np.isnan(distances), distances > width * np.maximum(self.usual, 1)
        usual = _KEPT * self.usual + (1 - _KEPT) * distances
        streaks = np.where(known, beyond * (self.streaks + 1), self.streaks)
        gate = type(self)(np.where(known & ~beyond, usual, self.usual), streaks)
        return gate, beyond, bool((streaks > _MOST_REJECTED).any())

    def widened(self) -> Self:
        """For a fresh start after another, which may be due to covariances that are too small."""
        return type(self)(_WIDENING * np.maximum(self.usual, 1), 0 * self.streaks)
