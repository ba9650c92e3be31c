"""Subset simulation (Au and Beck, 2001): a rare event as a chain of likely ones.

An output is a function of standard normal numbers. Each level keeps the highest outputs of the
last, and Markov chains spread from those without going under the lowest of them.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._tensors import Array

# Maps normal numbers `(n, m)` to outputs `(n,)`, none of which is NaN.
Outputs = Callable[[Array], Array]

# The states of a chain. One in that many of a level's outputs starts a chain of the next.
LENGTH = 10
# Steps adapt so that this share is taken (Papaioannou et al., 2015).
_TAKEN, _FIRST_STEP = 0.44, 0.6
# If fewer terms than this make up a sum, their spread says nothing of its error.
_FEWEST_TERMS = 4


class Level(NamedTuple):
    """Draws from the law given that the output is over `floor`, which has that `chance`.

    Attributes:
        normals, outputs: `(n, m)` and `(n,)`.
        ancestors: For each `(n,)`, the plain draw that it descends from.
    """

    floor: float
    chance: float
    normals: Array
    outputs: Array
    ancestors: Array


class Subsets:
    """A run that starts from plain draws.

    Args:
        seeds: Which of the numbers `(m,)` make random seeds, so that no small step is small.
        kept: How many of each earlier level's last draws are to keep their numbers.

    Attributes:
        levels: So far. The first is the plain draws.
    """

    def __init__(
        self,
        function: Outputs,
        normals: Array,
        outputs: Array,
        seeds: Array,
        rng: np.random.Generator,
        kept: int = 0,
    ) -> None:
        self._function, self._seeds, self._rng, self._kept = function, seeds, rng, kept
        self.levels = [Level(-math.inf, 1.0, normals, outputs, np.arange(len(outputs)))]
        self._step = _FIRST_STEP

    def chance(self, above: float) -> float:
        """That of an output over this."""
        level = self._level_under(above)
        return level.chance * float((level.outputs > above).mean())

    def factors(self, above: float, error: float) -> tuple[float, float]:
        """What to multiply that by for a lower and an upper bound, each wrong with that chance.

        Plain draws are independent, so the spread of what their descendants add shows the error,
        however badly the chains have mixed (Chan and Lai, 2013).
        """
        level = self._level_under(above)
        counts = np.bincount(level.ancestors[level.outputs > above])
        return error_factors(counts, len(self.levels[0].outputs), error)

    def tail(self) -> tuple[Array, Array]:
        """Outputs `(n,)` from all the levels, and the probabilities that they stand for."""
        ceilings, outputs, chances = [*(each.floor for each in self.levels[1:]), math.inf], [], []
        for level, ceiling in zip(self.levels, ceilings, strict=True):
            outputs.append(level.outputs[level.outputs <= ceiling])
            chances.append(np.full(len(outputs[-1]), level.chance / len(level.outputs)))
        return np.concatenate(outputs), np.concatenate(chances)

    def climb(self, chains: int, survivors: int | None = None) -> bool:
        """Add a level, for `LENGTH - 1` evaluations a chain. False if the highest all tie.

        Args:
            survivors: How many of the last level to go on from. By default, one for each `LENGTH`.
        """
        last, rng = self.levels[-1], self._rng
        outputs, count = last.outputs, survivors or max(len(last.outputs) // LENGTH, 1)
        floor = -np.partition(-outputs, count)[count] if count < len(outputs) else outputs.min()
        if floor == outputs.max():
            if outputs.min() == floor:
                return False
            floor = outputs[outputs < floor].max()
        rows = rng.permutation(np.flatnonzero(outputs > floor))
        chance = last.chance * len(rows) / len(outputs)
        rows = np.resize(rows, chains)
        normals, found = self._chains(last.normals[rows], outputs[rows], floor)
        self.levels[-1] = last._replace(normals=last.normals[len(outputs) - self._kept :].copy())
        ancestors = np.tile(last.ancestors[rows], LENGTH)
        self.levels.append(Level(float(floor), chance, normals, found, ancestors))
        return True

    def _level_under(self, above: float) -> Level:
        return next(level for level in reversed(self.levels) if level.floor <= above)

    def _chains(self, start: Array, outputs: Array, floor: float) -> tuple[Array, Array]:
        """All the states of chains from `(c, m)`. Each step leaves the normal law as it is."""
        rng, states = self._rng, np.empty((LENGTH, *start.shape), start.dtype)
        states[0], found = start, [outputs]
        for i in range(1, LENGTH):
            step: Any = start.dtype.type(self._step)
            if self._seeds.any():
                step = np.where(self._seeds, rng.random(start.shape) < step**2, step)
            trial = rng.standard_normal(start.shape, start.dtype, states[i])
            trial *= step
            trial += np.sqrt(1 - step**2) * states[i - 1]
            tried = self._function(trial)
            taken = tried > floor
            trial[~taken] = states[i - 1, ~taken]
            found.append(np.where(taken, tried, found[-1]))
            self._step = min(self._step * math.exp((taken.mean() - _TAKEN) / i**0.5), 1)
        return states.reshape(-1, start.shape[1]), np.concatenate(found)


def error_factors(terms: Array, n: int, error: float) -> tuple[float, float]:
    """What to multiply the mean of `n` independent terms by, for a lower and an upper bound.

    Args:
        terms: At least those `(k,)` that are not zero. None is negative.
        error: The chance that each bound is wrong.
    """
    square = float(((terms / terms.sum()) ** 2).sum()) if terms.any() else 1.0
    if square * _FEWEST_TERMS > 1:
        return 0.0, math.inf
    variance = math.log1p(max(square - 1 / n, 0) / (1 - square))
    z, freedom = NormalDist().inv_cdf(1 - error), 1 / square - 1
    # Student's t, to second order.
    z += (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    low, high = (math.exp(variance / 2 + side * z * variance**0.5) for side in (-1, 1))
    return min(low, 1), high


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
