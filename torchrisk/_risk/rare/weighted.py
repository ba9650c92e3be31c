"""Weighted draws from a tail: their chances, quantiles and errors."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._tensors import Array

# The `band` of a quantile that is not averaged.
EXACT = 1 + 1e-9
# If fewer terms than this make up a sum, their spread says nothing of its error.
_FEWEST_TERMS = 4
# The terms are so skewed that their spread is mostly too low. It counts this many times.
_SKEWED = 1.5


class Weighted(NamedTuple):
    """Draws that together stand for a part of the standard normal law.

    Attributes:
        normals, outputs: `(n, m)` and `(n,)`. The first has no columns once they are not needed.
        chances: The probabilities `(n,)` that they stand for.
        ancestors: `(n,)`. Draws with different ones are independent.
    """

    normals: Array
    outputs: Array
    chances: Array
    ancestors: Array

    @classmethod
    def none(cls, m: int) -> "Weighted":
        """No draws, of m numbers each."""
        return cls(np.empty((0, m), np.float32), np.empty(0), np.empty(0), np.empty(0, int))

    @classmethod
    def joined(cls, parts: "list[Weighted]") -> "Weighted":
        """Independent parts as one."""
        starts = np.cumsum([0, *(part.ancestors.max(initial=-1) + 1 for part in parts)])
        pairs = zip(parts, starts, strict=False)
        parts = [part._replace(ancestors=part.ancestors + start) for part, start in pairs]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def total(self) -> float:
        """The chance of all that they stand for."""
        return float(self.chances.sum())

    @property
    def worth(self) -> float:
        """How many independent draws of equal weight would tell as much of that (Kish)."""
        terms = np.bincount(self.ancestors, self.chances)
        return float(1 / np.square(terms / terms.sum()).sum()) if terms.any() else 0.0

    def rows(self, index: Array) -> "Weighted":
        """Those at some positions, or under a mask."""
        return Weighted(*(part[index] for part in self))

    def over(self, level: float) -> "Weighted":
        """Those whose output is."""
        return self.rows(self.outputs > level)

    def times(self, factor: float) -> "Weighted":
        """With that multiple of their chances."""
        return self._replace(chances=self.chances * factor)

    def floor(self, mass: float) -> float:
        """The output that has about that chance over it. If the highest tie, it is under those."""
        order = np.argsort(-self.outputs)
        place = np.searchsorted(self.chances[order].cumsum(), mass, side="right")
        lower = self.outputs[order[min(int(place), len(order) - 1) :]]
        return float(lower[lower < self.outputs.max(initial=-math.inf)].max(initial=-math.inf))

    def factors(self, error: float) -> tuple[float, float]:
        """What to multiply their total by for two bounds, each wrong with that chance.

        The spread of what each ancestor's descendants add shows the error, however badly Markov
        chains have mixed (Chan and Lai, 2013).
        """
        if (worth := self.worth) < _FEWEST_TERMS:
            return 0.0, math.inf
        variance = -_SKEWED * math.log1p(-1 / worth)
        z, freedom = NormalDist().inv_cdf(1 - error), worth - 1
        # Student's t, to second order.
        z += (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
        low, high = (math.exp(variance / 2 + side * z * variance**0.5) for side in (-1, 1))
        return min(low, 1), high


def priority_sample(weights: Array, n: int, rng: np.random.Generator) -> Array:
    """The positions of `n` of `(N,)` weights, each at most once (Duffield and others, 2007)."""
    return np.argsort(-weights / (1 - rng.random(len(weights))))[:n]


def tail_shares(outputs: Array, chances: Array, mass: float, band: float | None) -> Array:
    """The share `(..., n)` that each of `(..., n)` outputs has in a risk of their tail.

    Args:
        chances: The probabilities `(n,)` that they stand for, which need not sum to one.
        band: None is the mean of the worst `mass`. Otherwise it is that quantile, averaged over
            the masses within this factor.
    """
    order = np.argsort(-outputs, -1, kind="stable")
    ends = chances[order].cumsum(-1)
    ends[..., -1] = math.inf
    if band is None:
        reached = ends.clip(max=mass) / mass
    else:
        with np.errstate(divide="ignore"):  # The highest draws may stand for no chance at all.
            reached = (np.log(ends / mass) / math.log(band)).clip(-1, 1) / 2 + 0.5
    shares = np.empty_like(reached)
    np.put_along_axis(shares, order, np.diff(reached, prepend=0), -1)
    return shares


def tail_risk(outputs: Array, chances: Array, mass: float, band: float | None) -> Array:
    """That risk `(...)`."""
    shares = tail_shares(outputs, chances, mass, band)
    with np.errstate(invalid="ignore"):
        found = (np.where(shares > 0, outputs, 0) * shares).sum(-1)
    return np.where(np.isnan(found), math.inf, found)
