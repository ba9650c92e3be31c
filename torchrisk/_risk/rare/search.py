"""Looks for the causes of failure in four ways, since each misses some kind, and fits a mixture."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._tensors import Array
from .causes import causes, fitted, split
from .found import FAR_UNDER, UNSEEN
from .outputs import Outputs
from .proposal import Proposal, one_far_out
from .splitting import LENGTH, SCALE_PRICE, SLOPE_PRICE, Slope, by_scale, by_slope
from .weighted import Weighted, priority_sample

# The share of the budget for each search, and for a round of refinement.
_SLOPE_SHARE = 0.05
_SCALE_SHARE = 0.08
_SINGLE_SHARE = 0.06
_INFLATED_SHARE = 0.03
_ROUND_SHARE = 0.04
# Under this many evaluations the shares are larger, by up to that factor. That is unless there are
# under so many for each number, when a fit seldom works and splitting needs them.
_AMPLE = 60_000
_MOST_STRETCH = 2.0
_PER_NUMBER = 80
# A run of splitting has at least so many chains, and may take this multiple of its share.
_FEWEST_CHAINS = 4
_OVERRUN = 2.5
# One from inflated draws would not get far on fewer evaluations.
_LEAST_SCALED = 700
# It plans for this chance until one is known, and gives up at the second.
_USUAL_CHANCE = 1e-6
_LEAST_CHANCE = 1e-20
# The deviation of inflated draws.
_INFLATION = 3.5
# The mean of each of these shares of them, from the highest down, is a direction if it is so long.
_HIGHEST = 0.025, 0.1, 1
_LEAST_SHIFT = 0.3
# At most so many numbers that fail alone get a part of their own at first.
_MOST_SINGLE = 12
# There are at most so many rounds. They end once the draws of one are worth this share of as many
# plain draws that failed.
_ROUNDS = 4
_EFFICIENT = 0.05
# A mixture that nothing can check has to find the chance of the slope to within this factor.
_AGREED = 3
# Splitting looks for more causes at most so many times after the first.
_CYCLES = 2
# A round fits each cause to this share of its failures, and to at least so many.
_ELITE = 0.3
_FEWEST_ELITE = 30
# This much of the mixture is in equal shares, and the rest follows the causes' chances.
_EVEN = 0.3
# Importance sampling counts the failures of which no one would be more than 1 in so many.
RESOLUTION = 40
# Looking for a quantile, it takes the outputs with this multiple of its chance for the failures.
WIDER = 4
# Draws that are worth so many plain ones show where those begin.
SURE = 8


class Runs(NamedTuple):
    """A run of each kind of splitting, and the evaluations that each took."""

    slope: Slope
    scale: Weighted
    spent: tuple[int, int]


class Search:
    """For the outputs over a `level`, or else for the tail that has a chance of `mass`.

    Attributes:
        level: Failures are the outputs over it. With a `mass`, it moves as more is learnt.
        chance: The highest estimate of theirs so far.
    """

    def __init__(
        self, outputs: Outputs, rng: np.random.Generator, level: float, mass: float | None
    ) -> None:
        self.outputs, self.rng, self.level, self.mass = outputs, rng, level, mass
        most = _MOST_STRETCH if outputs.budget > _PER_NUMBER * outputs.m else 1
        self._unit = outputs.budget * min(max(_AMPLE / outputs.budget, 1), most)
        self.chance = 0.0

    def run(self, proposal: Proposal) -> tuple[Proposal, Runs]:
        """That mixture with all new causes, and runs of splitting that it was not fitted to."""
        outputs = self.outputs
        if self.mass and len(proposal.shares):
            self.learn(self.sampled(proposal, self._share(_ROUND_SHARE)))
        runs = self._split()
        for cycle in range(_CYCLES):
            failures = [each.over(self.level) for each in (runs.slope.draws, runs.scale)]
            missed = [self.beyond(each, proposal, outputs.left / LENGTH) for each in failures]
            sloped, scaled = (each.total > UNSEEN * self.chance for each in missed)
            # The slope leads the same way each time, so what it still finds cannot be fitted.
            if cycle and (sloped or not scaled or outputs.left < 3 * sum(runs.spent)):
                break
            groups = [group for each in missed for group in split(each.normals, each.ancestors)]
            others = [] if cycle else [self._single(proposal), self._inflated()]
            better = proposal.beside([fitted(groups, outputs.m), *others])
            better, last = self._refined(better, _ROUNDS // (1 + cycle))
            # With no slope to follow, only inflation leads anywhere, and one cause hides another.
            flat = not cycle and runs.slope.floor == math.inf
            if flat and len((hidden := self._inflated(better)).means):
                better, last = self._refined(better.beside([hidden]), _ROUNDS // 2)
            # So many failures leave no room to overfit, and a small budget has better uses.
            sure = outputs.budget < _AMPLE and last.worth > LENGTH * outputs.m
            if sure or not (sloped or scaled):
                return better, runs
            if outputs.left < 2 * sum(runs.spent):
                # It has been fitted to these runs, so it seems to hold them even if it does not.
                sound = last.worth > 2 * SURE and _AGREED * last.total > failures[0].total
                return better if sound else proposal, runs
            proposal, runs = better, self._split(failures[1].total > 0 or not failures[0].total)
        return proposal, runs

    def by_slope(self, evaluations: float) -> Slope:
        """A run of subset simulation that takes about so many."""
        chains = self._chains(evaluations, SLOPE_PRICE)
        if self.outputs.left < LENGTH * chains:
            return Slope(Weighted.none(self.outputs.m), math.inf)
        # Once other failures are known, those far rarer add nothing.
        level, least = self.level, max(self.chance * UNSEEN**2, _LEAST_CHANCE)
        if self.mass and level == -math.inf:
            level, least = math.inf, WIDER * self.mass
        return by_slope(self.outputs, chains, level, least, int(_OVERRUN * evaluations), self.rng)

    def by_scale(self, evaluations: float) -> Weighted:
        """Likewise one from inflated draws."""
        chains, most = self._chains(evaluations, SCALE_PRICE), int(_OVERRUN * evaluations)
        least, most = (self.mass or 0) / FAR_UNDER**2, most * (evaluations >= _LEAST_SCALED)
        return by_scale(self.outputs, chains, self.level, least, most, self.rng)

    def sampled(self, proposal: Proposal, n: int) -> Weighted:
        """`n` draws by importance sampling. For a given level, only those that may be over it."""
        normals = proposal.draw(n, self.rng)
        found = self.outputs(normals)
        if not self.mass:
            normals, found = normals[kept := ~(found <= self.level)], found[kept]
        return Weighted(normals, found, proposal.weights(normals) / n, np.arange(len(found)))

    def beyond(self, draws: Weighted, proposal: Proposal, n: float) -> Weighted:
        """The failures that `n` draws from the proposal could not count."""
        return draws.rows(proposal.weights(draws.normals) > self.chance * n / RESOLUTION)

    def learn(self, draws: Weighted) -> None:
        """Take up what they show of the chance, and of the level that has a wanted one."""
        if self.mass and len((draws := draws.rows(~np.isnan(draws.outputs))).outputs):
            level = draws.floor(WIDER * self.mass)
            if self.level == -math.inf:
                # Of a flat output, only what is beyond it can be looked for.
                self.level = level if level > -math.inf else float(draws.outputs.max())
            elif level > -math.inf and draws.over(level).worth > SURE:
                self.level, self.chance = level, 0.0
            else:
                # A cause may only just have been met, and its few draws must stay over the level.
                self.level = max(self.level, min(level, np.sort(draws.outputs)[-_FEWEST_ELITE:][0]))
        self.chance = max(self.chance, draws.over(self.level).total)

    def refitted(self, proposal: Proposal, failures: Weighted) -> Proposal:
        """A step of the cross-entropy method (Rubinstein, 1997), from its own draws.

        Each part is fitted to the failures that it drew, so that no cause crowds out another.
        """
        normals, chances = failures.normals, failures.chances
        parts = proposal.likelihoods(normals).argmax(1)
        single = parts > len(proposal.shares)
        parts[single] += _far_out(normals[single])
        proposal = causes(self._elite(normals, chances, parts), self.outputs.m)
        nearest = proposal.likelihoods(normals)[:, :-2].argmax(1)
        shares = np.bincount(nearest, chances, len(proposal.shares)) / failures.total
        return replace(proposal, shares=_EVEN * proposal.shares + (1 - _EVEN) * shares)

    def _split(self, scaled: bool = True) -> Runs:
        start, slope = self.outputs.spent, self.by_slope(_SLOPE_SHARE * self._unit)
        # These runs are too rough to move a level that is known.
        if self.level == -math.inf:
            self.learn(slope.draws)
        self.chance = max(self.chance, slope.draws.over(self.level).total)
        middle, scale = self.outputs.spent, self.by_scale(_SCALE_SHARE * self._unit * scaled)
        self.chance = max(self.chance, scale.total)
        return Runs(slope, scale, (middle - start, self.outputs.spent - middle))

    def _single(self, known: Proposal) -> Proposal:
        """The new causes among draws that have one number far out."""
        normals = one_far_out(self._share(_SINGLE_SHARE), self.outputs.m, self.rng)
        failing = normals[self.outputs(normals) > self.level]
        failing = failing[known.likelihoods(failing).argmax(1) >= len(known.shares)]
        likelihoods = np.exp(-np.square(failing, dtype=float).max(1) / 2)
        groups = self._elite(failing, likelihoods, _far_out(failing))
        return fitted(groups[:_MOST_SINGLE], self.outputs.m)

    def _inflated(self, known: Proposal | None = None) -> Proposal:
        """The directions in which inflated draws fail, if they keep out of any that are `known`.

        The highest outputs show the steepest.
        """
        n, m = self._share(_INFLATED_SHARE), self.outputs.m
        normals = self.rng.standard_normal((n, m), np.float32)
        for mean in known.means if known else ():
            normals -= np.outer(normals @ mean, mean / max(mean @ mean, _LEAST_SHIFT))
        found = self.outputs(_INFLATION * normals)
        failing = np.argsort(-found)[: (found > self.level).sum()]
        counts = {min(math.ceil(share * n), len(failing)) for share in _HIGHEST}
        means = fitted([group for k in counts for group in split(normals[failing[:k]])], m).means
        lengths = np.linalg.norm(means, axis=1, keepdims=True)
        distance = math.sqrt(-2 * math.log(min(self.chance or _USUAL_CHANCE, 1)))
        means = (means / lengths.clip(min=_LEAST_SHIFT) * distance)[lengths[:, 0] > _LEAST_SHIFT]
        return Proposal(means, np.ones_like(means), np.ones(len(means)))

    def _refined(self, proposal: Proposal, rounds: int) -> tuple[Proposal, Weighted]:
        """With the failures of the last round."""
        failures = Weighted.none(self.outputs.m)
        for i in range(rounds):
            n = self._share(_ROUND_SHARE)
            if self.outputs.left < (3 if i else 2) * max(n, 1):
                break
            self.learn(draws := self.sampled(proposal, n))
            if (failures := draws.over(self.level)).total:
                proposal = self.refitted(proposal, failures)
            if i and failures.worth > _EFFICIENT * n:
                break
        return proposal, failures

    def _elite(self, normals: Array, weights: Array, parts: Array) -> list[Array]:
        """The failures `(n, m)` of each part to fit to, the likeliest part first.

        Picking them cuts off their weights, which may be far apart at first.
        """
        owns = [np.flatnonzero(parts == part) for part in np.unique(parts)]
        groups = []
        for own in sorted(owns, key=lambda own: -weights[own].sum()):
            count = max(int(_ELITE * len(own)), _FEWEST_ELITE)
            groups.append(normals[own[priority_sample(weights[own], count, self.rng)]])
        return groups

    def _chains(self, evaluations: float, price: int) -> int:
        """Those of a run that is to take about so many."""
        stages = max(-math.log(self.chance or self.mass or _USUAL_CHANCE, LENGTH), 1) + 0.5
        return max(int(evaluations / (price * stages)), _FEWEST_CHAINS)

    def _share(self, share: float) -> int:
        return min(math.ceil(share * self._unit), self.outputs.left, self.outputs.block)


def _far_out(normals: Array) -> Array:
    """For each of `(n, m)` draws, which number is the largest in size, and on which side."""
    return np.hstack([normals, -normals]).argmax(1)
