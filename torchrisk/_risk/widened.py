"""Importance sampling from a normal law that is wider in every direction.

It needs no slope, so it finds a steep region of failure that subset simulation would pass by. With
many numbers in a scenario, the law can be widened too little to help.
"""

import math

import numpy as np

from .._tensors import Array
from .subset import Outputs, error_factors

# It is widened until the weights have this mean square, within these bounds on its deviation.
_MEAN_SQUARE, _LEAST_WIDTH, _MOST_WIDTH = 12, 1.25, 3.0


def width_of(seeds: Array) -> float | None:
    """The deviation for numbers of which `(m,)` make random seeds. None if it would not help."""
    each = _MEAN_SQUARE ** (2 / max(int((~seeds).sum()), 1))
    width = min(math.sqrt(each + math.sqrt(each**2 - each)), _MOST_WIDTH)
    return width if width >= _LEAST_WIDTH and not seeds.all() else None


def likelihoods(normals: Array, seeds: Array, width: float) -> Array:
    """How many times likelier `(n,)` those numbers `(n, m)` are under the wider law."""
    squares = np.square(normals[:, ~seeds], dtype=np.float64).sum(1)
    return np.exp(squares * (1 - width**-2) / 2 - (~seeds).sum() * math.log(width))


class Widened:
    """Draws so far, with the methods of `Subsets`.

    Attributes:
        outputs: Theirs `(n,)`.
    """

    def __init__(
        self, function: Outputs, seeds: Array, width: float, rng: np.random.Generator
    ) -> None:
        self._function, self._seeds, self._width, self._rng = function, seeds, width, rng
        self.outputs, self._weights = np.empty(0), np.empty(0)

    def draw(self, n: int) -> Array:
        """Add so many, and give their numbers `(n, m)`. If the function refuses, none is kept."""
        normals = self._rng.standard_normal((n, len(self._seeds)), np.float32)
        normals[:, ~self._seeds] *= self._width
        try:
            self.outputs = np.append(self.outputs, self._function(normals))
        except (ValueError, AssertionError, ArithmeticError):
            # Some lie far beyond any real scenario, as a negative mass does.
            self.outputs, self._weights = np.empty(0), np.empty(0)
            return normals[:0]
        self._weights = np.append(self._weights, 1 / likelihoods(normals, self._seeds, self._width))
        return normals

    def chance(self, above: float) -> float:
        """That of an output over this."""
        return float(self._weights @ (self.outputs > above)) / len(self.outputs)

    def worth(self, above: float) -> float:
        """How many plain draws over that level would tell as much."""
        weights = self._weights[self.outputs > above]
        return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0

    def factors(self, above: float, error: float) -> tuple[float, float]:
        """What to multiply its chance by for two bounds, each wrong with that chance."""
        return error_factors(self._weights[self.outputs > above], len(self.outputs), error)

    def tail(self) -> tuple[Array, Array]:
        """The outputs `(n,)`, and the probabilities that they stand for."""
        return self.outputs, self._weights / len(self.outputs)
