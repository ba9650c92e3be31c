"""The estimator of a rare tail, which `probability` and rare limits share.

1. A `Search` finds the causes of failure, and fits a mixture to them.
2. Importance sampling from that counts the failures where its weights are moderate.
3. Subset simulation counts those of the others that the output's slope leads to.
4. Splitting from inflated draws counts the rest.
"""

import math

import numpy as np

from .found import UNSEEN, Found, at_the_ends, rounding
from .outputs import Outputs
from .proposal import Proposal
from .search import RESOLUTION, SURE, Runs, Search
from .splitting import LENGTH
from .weighted import Weighted

# The shares of the rest of the budget that importance sampling may get.
_SAMPLED_SHARES = 1, 0.5, 0.15
# The relative variance of splitting, times its evaluations, near a chance of 1e-6.
_SPLITTING_VARIANCE = 1500
# A run that is cut short counts nothing, so it plans for this share of what there is.
_PLANNED = 0.85
# The slope leads to a failure if its output is still high, so many times of so many, after its
# numbers have shrunk to this share and noise has made up for that.
_LOOKS = 2
_RETAINED = 0.8
# A mixture is of use if its draws are worth this share of as many plain ones that failed.
_USEFUL = 0.005
# Fewer heavy draws than this may be luck.
_NO_LUCK = 3


def over_a_level(outputs: Outputs, level: float, rng: np.random.Generator) -> Found:
    """Spend the budget on the outputs over that. If the search finds none, the rest is left."""
    search = Search(outputs, rng, level, None)
    proposal, runs = search.run(Proposal.blind(outputs.m))
    if not search.chance:
        return Found(Weighted.none(0), level, 0, 0, proposal, False)
    return _Count(search, proposal, runs).found()


def of_a_chance(
    outputs: Outputs, mass: float, known: Proposal | None, rng: np.random.Generator
) -> Found:
    """Spend it on the tail that has that chance, of which some causes may be `known`."""
    search = Search(outputs, rng, -math.inf, mass)
    return _Count(search, *search.run(known or Proposal.blind(outputs.m))).found()


def again(outputs: Outputs, mass: float, known: Proposal, rng: np.random.Generator) -> Found:
    """The same with no search, for an output whose causes are all known."""
    search, n = Search(outputs, rng, -math.inf, mass), outputs.budget
    search.learn(draws := search.sampled(known, n))
    refused, failures = np.isnan(draws.outputs), draws.over(search.level)
    rounded = rounding(at_the_ends(failures, outputs.cells), outputs.cells, search.chance)
    better = search.refitted(known, failures) if failures.worth > SURE else known
    sides = draws.rows(refused).total, rounded
    return Found(draws.rows(~refused), search.level, *sides, better, failures.worth > _USEFUL * n)


class _Count:
    """Shares the failures out among three ways of counting, and the budget as they need it."""

    def __init__(self, search: Search, proposal: Proposal, runs: Runs) -> None:
        self._search, self._outputs, self._proposal = search, search.outputs, proposal
        self._runs, sloped = runs, runs.slope.draws.over(search.level)
        self._floor = runs.slope.floor if sloped.total else math.inf
        least = _SAMPLED_SHARES[-1] * search.outputs.left
        scaled = self._unsloped(search.beyond(runs.scale.over(search.level), proposal, least))
        self._n = self._sampled_size(Weighted.joined([sloped, scaled]))
        self._rests = [search.beyond(each, proposal, self._n) for each in (sloped, scaled)]

    def found(self) -> Found:
        """Spend what is left."""
        search, outputs, n, level = self._search, self._outputs, self._n, self._search.level
        blocks, ends, better = [self._kept(Weighted.none(outputs.m))], 0 * outputs.cells, None
        for start in range(0, n, outputs.block):
            size = min(n - start, outputs.block)
            draws = search.sampled(self._proposal, size).times(size / n)
            ends = ends + at_the_ends(failures := draws.over(level), outputs.cells)
            if search.mass and not better and failures.worth > SURE:
                better = search.refitted(self._proposal, failures)
            blocks.append(self._kept(draws))
        draws, most = Weighted.joined(blocks), search.chance / RESOLUTION or math.inf
        refused, heavy = np.isnan(draws.outputs), (draws.outputs > level) & (draws.chances > most)
        left, rest = outputs.left, sum(each.total for each in self._rests)
        others = Weighted.joined(
            [self._split(kind, left * self._rests[kind].total / (rest or 1)) for kind in (0, 1)]
        )
        # Splitting may have missed a cause that importance sampling has only just met.
        met, cap = draws.rows(heavy), np.sort([most] * _NO_LUCK + [*draws.chances[heavy]])
        met = met._replace(chances=met.chances.clip(max=cap[-_NO_LUCK]))
        found = Weighted.joined(
            [draws.rows(~refused & ~heavy), met if met.total > 2 * others.total else others]
        )
        fits = rest <= UNSEEN * search.chance and found.over(level).worth > _USEFUL * n
        slope = self._runs.slope.draws
        if search.mass and rest > UNSEEN * search.chance and self._floor < math.inf:
            # The mixture fits too badly to stand for what lies under the level.
            found = Weighted.joined([found.over(level), slope.rows(slope.outputs <= level)])
        sides = draws.rows(refused).total, rounding(ends, outputs.cells, search.chance)
        return Found(found, level, *sides, better or self._proposal, fits)

    def _sampled_size(self, failures: Weighted) -> int:
        """The draws for importance sampling that leave the least variance in all."""
        weights, left = self._proposal.weights(failures.normals), self._outputs.left

        def variance(n: int) -> float:
            beyond = weights > self._search.chance * n / RESOLUTION
            sampled = weights[~beyond] @ failures.chances[~beyond] / max(n, 1)
            splitting = sum(self._runs.spent) / 2 + left - n + 1
            return sampled + _SPLITTING_VARIANCE * failures.rows(beyond).total ** 2 / splitting

        return min((int(share * left) for share in _SAMPLED_SHARES), key=variance)

    def _split(self, kind: int, evaluations: float) -> Weighted:
        """What the slope (0) or inflation (1) is to count, from its run and from so many more."""
        search, outputs, first = self._search, self._outputs, self._runs.spent[kind]
        runs = [(first, self._kept(self._rests[kind]))]
        while min(evaluations, outputs.left) > first > 0:
            size, before = min(_PLANNED * evaluations, LENGTH * outputs.block), outputs.spent
            run = search.by_scale(size) if kind else search.by_slope(size).draws.over(search.level)
            if run.total:
                run = search.beyond(run, self._proposal, self._n)
                run = self._kept(self._unsloped(run) if kind else run)
                runs.append((outputs.spent - before, run))
            evaluations -= max(outputs.spent - before, size)
        # The first is small, and was what called for the others.
        runs = runs[len(runs) > 1 and runs[1][0] > 2 * first :]
        spent = sum(each for each, _ in runs) or 1
        return Weighted.joined([run.times(each / spent) for each, run in runs])

    def _unsloped(self, failures: Weighted) -> Weighted:
        """Those that the slope does not lead to."""
        led = everything = np.arange(len(failures.outputs))
        if self._floor == math.inf or self._outputs.left < _LOOKS * len(led):
            return failures
        for _ in range(_LOOKS):
            noise = self._search.rng.standard_normal((len(led), self._outputs.m), np.float32)
            moved = _RETAINED * failures.normals[led] + math.sqrt(1 - _RETAINED**2) * noise
            led = led[self._outputs(moved) > self._floor]
        return failures.rows(np.delete(everything, led))

    def _kept(self, draws: Weighted) -> Weighted:
        """Only training needs their numbers, and a large budget would not hold them all."""
        return draws if self._search.mass else draws._replace(normals=draws.normals[:, :0].copy())
