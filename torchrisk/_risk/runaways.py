"""Looks for costs far beyond a sample's highest, which are too rare for it and yet move its mean.

A few draws are inflated: the normal numbers behind them are scaled up. If some run away, their true
chance is found from importance weights. Those are useless with many numbers in a scenario. The
scale is then shrunk back to 1 in steps, with Markov chains that stay among the runaways.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch.special import ndtr, ndtri

from .._tensors import Array, host

# From the normal numbers `(n, m)` of scenarios to the terms `(n,)` that a risk averages. It gives
# None if those cannot be had, or cannot be afforded.
Terms = Callable[[Array], Array | None]
# An event of chance 1e-4 shows in 3% of the draws at the first scale. The second is for a sampler
# or a cost that refuses those.
SCALES = (2.0, 1.4)
# A runaway is beyond the plain draws by this many times their own reach.
_BEYOND = 1
# An excess that may be this many times what matters counts, whatever its estimate.
_LOOSE = 5
# Runaways in a corner or a band can be about this much likelier than those beyond a plane.
_NOT_CONVEX = 50
# With up to this many numbers in a scenario, so many draws are weighed.
_WEIGHABLE = 3
_WEIGHED = 4000
# With more, a tail is followed if it grows by this factor more than a quadratic cost's would.
_STRETCH = 1.5
# An event that no plain draw showed has at most about this chance, times their number.
_UNSEEN = 4.0
# What is not finite counts if its chance is this much, times that number.
_LEAST_DIVERGED = 0.1
# A bound lies this many more standard errors out, since the plain draws' own may be wrong too.
_MORE_ERRORS = 1
# The chains of a level, and how far a move first goes.
_CHAINS = 200
_FIRST_STEP = 0.5
# A move's length is adapted so that this share is accepted. Each chain is to have so many accepted,
# out of at most so many.
_ACCEPTED = 0.4
_MOVES = 2
_MOST_TRIALS = 12
# A step of the scale is halved if fewer than the first share of the chains survive it, and doubled
# if more than the second do.
_FEWEST_SURVIVORS = 0.15
_MOST_SURVIVORS = 0.5
_LEAST_SHRINKING = 1e-3
# Chains from one parent are alike, which makes about this many worth one.
_KINSHIP = 3
# Runaways that are this many times larger than the chains' usual one get chains of their own.
_NEXT_TIER = 10
_MOST_TIERS = 4
# The evaluations that following runaways usually takes, and the most that it may.
USUAL_EVALUATIONS = 8000
MOST_EVALUATIONS = 40_000


@dataclass(frozen=True)
class Inflated:
    """Draws whose standard normal numbers `(n, m)` were scaled up, and the costs of any others.

    Attributes:
        costs: Theirs `(K, n)`, with a row for each module.
        score: Gives the costs of other numbers, or None as `Terms` does.
    """

    normals: Array
    scale: float
    costs: Array
    score: Callable[[Array], Array | None]


def unseen_excess(
    plain: Array,
    reach: float,
    inflated: Inflated,
    terms: Callable[[Array], Array],
    least: float,
    z: float,
) -> tuple[float, float]:
    """The mean excess of the terms over the highest of `(N,)` plain ones, and a bound over it.

    Args:
        reach: How far the plain costs reach beyond their median, in the terms' units.
        terms: Gives those `(n,)` of costs `(K, n)`.
        least: A smaller excess does not matter, and is given as 0.
        z: The bound's standard errors.
    """
    n, top, found = len(plain), float(plain.max()), terms(inflated.costs)
    # What is lower belongs to the sample's own tail, or cannot matter at the chance left to it.
    level = top + max(_BEYOND * reach, least * n / _UNSEEN)
    if not (found > level).any():
        return 0.0, 0.0
    price = max(least * n / _LEAST_DIVERGED, float(found[found < math.inf].max(initial=top)) - top)

    def excess(costs: Array) -> Array:
        values = terms(costs)
        return np.where(values < math.inf, np.where(values > level, values - top, 0), math.inf)

    def excess_at(normals: Array) -> Array | None:
        costs = inflated.score(normals)
        return None if costs is None else excess(costs)

    search = _Search(
        excess_at, inflated, excess(inflated.costs), price or 1.0, _UNSEEN / n, z + _MORE_ERRORS
    )
    if inflated.normals.shape[1] <= _WEIGHABLE:
        mean, bound, diverged = search.by_weights(least)
    elif _stands_out(plain, reach, found, inflated) and search.extrapolated() > least:
        mean, bound, diverged = search.by_shrinking(least)
    else:
        return 0.0, 0.0
    if diverged > _LEAST_DIVERGED / n:
        return 0.0, math.inf
    return (mean, bound) if mean > least or bound > _LOOSE * least else (0.0, 0.0)


def _stands_out(plain: Array, reach: float, found: Array, inflated: Inflated) -> bool:
    """Whether the inflated terms `(n,)` are beyond what any ordinary cost would grow to."""
    scale, usual, middle = inflated.scale, np.median(plain), np.sort(found)[len(found) // 2]
    tail = _STRETCH * scale**2 * reach
    # A sum of m squares moves as a whole, by about the root of m times its own tail.
    shift = tail * math.sqrt(inflated.normals.shape[1]) / scale**2
    return bool(middle - usual > shift or found.max() > middle + tail)


@dataclass(frozen=True)
class _Search:
    """Each way gives the mean excess, a bound over it, and the chance that it is not finite.

    Attributes:
        function, found: Give the excess of other numbers, and of the inflated draws `(n,)`.
        price: Stands in for an excess that is not finite.
        most: The chance that the plain draws leave for all runaways.
    """

    function: Terms
    inflated: Inflated
    found: Array
    price: float
    most: float
    z: float

    def by_weights(self, least: float) -> tuple[float, float, float]:
        """By importance sampling."""
        scale, normals, found = self.inflated.scale, self.inflated.normals, self.found

        def weights(normals: Array) -> Array:
            exponents = np.square(normals, dtype=np.float64).sum(1) * (1 - scale**2) / 2
            return scale ** normals.shape[1] * np.exp(exponents) / len(normals)

        if weights(normals) @ self._priced(found) < least / 2:
            return 0.0, 0.0, 0.0
        more = np.random.default_rng(len(found)).standard_normal((_WEIGHED, normals.shape[1]))
        if (others := self.function(scale * more.astype(np.float32))) is not None:
            normals, found = np.concatenate([normals, more]), np.concatenate([found, others])
        parts = weights(normals) * self._priced(found)
        mean, error = float(parts.sum()), math.sqrt(parts @ parts)
        bound = mean * math.exp(self.z * error / mean)
        return mean, bound, float(weights(normals) @ (found == math.inf))

    def extrapolated(self) -> float:
        """A generous guess at the mean excess, which takes no more passes.

        If the scenarios under a level are a convex set, shrinking the scale thins those over it
        at least as it does a half-space (Landau and Shepp, 1970).
        """
        falling = np.sort(self._priced(self.found[self.found > 0]))[::-1].copy()
        shares = torch.from_numpy(np.arange(1, len(falling) + 1) / len(self.found))
        chances = host(ndtr(self.inflated.scale * ndtri(shares)))
        return _NOT_CONVEX * float(np.diff(chances, prepend=0) @ falling)

    def by_shrinking(self, least: float) -> tuple[float, float, float]:
        """In tiers, since chains among the smaller runaways seldom visit the far larger ones."""
        mean = bound = diverged = level = 0.0
        most = self.most
        for tier in range(_MOST_TIERS):
            if not (self.found > level).any():
                break
            chains = _Chains(self.function, self.inflated, self.found, level)
            while (
                chains.scale > 1 and chains.chance * self._priced(chains.terms).mean() > least / 2
            ):
                if not chains.shrink():
                    break
            sizes, known = self._priced(chains.terms), chains.scale == 1
            level = _NEXT_TIER * float(np.median(sizes))
            if tier < _MOST_TIERS - 1 and (self.found > level).any():
                sizes = np.where(sizes > level, 0, sizes)
            variance = chains.variance + _KINSHIP * sizes.var() / sizes.mean() ** 2 / len(sizes)
            # Where the scale did not come down to 1, the chance is an upper bound already.
            most = min(chains.chance * math.exp(known * self.z * math.sqrt(variance)), most)
            chance = min(chains.chance, most) * known
            mean, bound = mean + chance * float(sizes.mean()), bound + most * float(sizes.mean())
            diverged = max(diverged, chance * float((chains.terms == math.inf).mean()))
        return mean, bound, diverged

    def _priced(self, excess: Array) -> Array:
        return np.where(excess < math.inf, excess, self.price)


class _Chains:
    """Standard normal numbers whose term is over a level, once they are multiplied by `scale`.

    Attributes:
        terms: Theirs `(n,)`.
        chance, variance: The chance of that, and the variance of its logarithm.
    """

    def __init__(self, function: Terms, inflated: Inflated, terms: Array, level: float) -> None:
        self._function, self._level, self._rng = function, level, np.random.default_rng(len(terms))
        over = terms > level
        self._normals, self.terms, self.scale = inflated.normals[over], terms[over], inflated.scale
        self.chance, self.variance = float(over.mean()), float((1 - over.mean()) / over.sum())
        self._step, self._shrinking, self._moved = _FIRST_STEP, math.log(self.scale) / 4, False

    def shrink(self) -> bool:
        """Go on to a smaller scale, and say whether that could be done."""
        if not (self._moved or self._move()):
            return False
        before = self.scale, self._normals, self.terms
        while True:
            scale = max(self.scale * math.exp(-self._shrinking), 1.0)
            if (terms := self._function(scale * self._normals)) is None:
                return False
            if (survived := float((terms > self._level).mean())) >= _FEWEST_SURVIVORS:
                break
            self._shrinking = math.log(self.scale / scale) / 2
            if self._shrinking < _LEAST_SHRINKING:
                return False
        self._shrinking *= 2 if survived > _MOST_SURVIVORS else 1
        over = terms > self._level
        self.scale, self._normals, self.terms = scale, self._normals[over], terms[over]
        # Where the runaways lie in a band, a smaller scale also brings in new ones from beyond it.
        if not self._move() or (back := self._function(before[0] * self._normals)) is None:
            self.scale, self._normals, self.terms = before
            return False
        shared = max(float((back > self._level).mean()), 1 / _CHAINS)
        self.chance *= survived / shared
        self.variance += _KINSHIP * (1 / survived + 1 / shared - 2) / _CHAINS
        return True

    def _move(self) -> bool:
        """Fill the chains up, and part them by preconditioned Crank-Nicolson moves."""
        rows = np.resize(self._rng.permutation(len(self.terms)), _CHAINS)
        self._normals, self.terms = self._normals[rows], self.terms[rows]
        moves = 0.0
        for _ in range(_MOST_TRIALS):
            noise = self._rng.standard_normal(self._normals.shape, np.float32)
            trials = math.sqrt(1 - self._step**2) * self._normals + self._step * noise
            if (terms := self._function(self.scale * trials)) is None:
                return False
            taken = terms > self._level
            self._normals[taken], self.terms[taken] = trials[taken], terms[taken]
            self._step = min(self._step * math.exp(2 * (taken.mean() - _ACCEPTED)), 1.0)
            if (moves := moves + taken.mean()) >= _MOVES:
                break
        self._moved = True
        return True
