"""The user's output as the estimator calls it: in blocks, counted, and safe far out."""

import math
from collections.abc import Callable

import numpy as np

from ..._tensors import Array

# Maps normal numbers `(n, m)` to outputs `(n,)`, none of which is NaN.
Function = Callable[[Array], Array]

# The most rows, and the most numbers, that are drawn at once.
_MOST_ROWS = 20_000
_MOST_NUMBERS = 2**23
# What a sampler or a cost raises at an impossible scenario, such as one with a negative mass.
_REFUSALS = ValueError, AssertionError, ArithmeticError
# The draws of a refused batch are halved so many times, in search of those that will do.
_HALVINGS = 7


class Outputs:
    """A function of `m` numbers, with a budget of evaluations.

    Args:
        cells: For each `(m,)` that makes a uniform draw, the chance of one float. Otherwise 0.
        late: Says whether the time is up, which ends the budget.

    Attributes:
        block: The most draws to hold at once.
    """

    def __init__(
        self, function: Function, cells: Array, budget: int, late: Callable[[], bool] = bool
    ) -> None:
        self._function, self.cells, self.budget, self._late = function, cells, budget, late
        self.m, self.spent = len(cells), 0
        self.block = min(max(_MOST_NUMBERS // self.m, 100), _MOST_ROWS)

    @property
    def left(self) -> int:
        """The evaluations that remain."""
        return 0 if self._late() else self.budget - self.spent

    def __call__(self, normals: Array) -> Array:
        """The outputs `(n,)` of `(n, m)` numbers. NaN is one that could not be had."""
        parts = np.array_split(normals, max(math.ceil(len(normals) / self.block), 1))
        return np.concatenate([self._of_block(part) for part in parts])

    def _of_block(self, normals: Array) -> Array:
        self.spent += len(normals)
        found = np.full(len(normals), math.nan)
        try:
            return self._function(normals) if len(normals) else found
        except _REFUSALS:
            rows = np.argsort(np.abs(normals).max(1))
        # The most extreme draws are the likeliest to be refused, and stand for the least chance.
        for _ in range(_HALVINGS):
            milder, rest = np.array_split(rows, 2)
            try:
                found[milder], rows = self._function(normals[milder]), rest
            except _REFUSALS:
                rows = milder
            if not len(rows):
                break
        return found
