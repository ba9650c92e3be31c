"""The cheap, smooth stand-in for the risk that `Descent` steps on, and the checks on it."""

import math

import torch
from torch import Tensor

from .._problem.problem import Point, Problem
from .._problem.sample import Sample
from .._risk import CVaR, MeanCVaR, RiskMeasure, Surrogate, VaR, WorstCase, mean, upper_tail
from .._storage import Storable

STEPS_PER_CHECK = 8
_GROWTH = 4
_TAIL_MULTIPLE = 3.0
# A subsample whose tail holds fewer scenarios than this is overfitted at once.
_LEAST_TAIL = 20


class Band(Surrogate):
    """A smoothed VaR: the mean of the costs between two probabilities, counted from the top."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.low, self.high = low, high

    def _reduce(self, costs: Tensor, weights: Tensor | None) -> Tensor:
        top, held, _ = upper_tail(costs, weights, self.high)
        ends = held.cumsum(-1)
        return mean(top, ends.clamp(self.low, self.high) - (ends - held).clamp(self.low, self.high))


def tail_mass(risk: RiskMeasure) -> float:
    """The probability of the scenarios that decide the risk, or much of it. 1 if unknown."""
    if isinstance(risk, VaR | CVaR | MeanCVaR):
        return 1 - risk.alpha
    return 0.0 if isinstance(risk, WorstCase) else 1.0


class Focus(Storable):
    """Narrows the problem three ways, and widens it again until it is the exact one.

    It takes a random subsample, which grows when it is overfitted; of that only the worst
    scenarios, chosen afresh at each check; and for VaR a band of quantiles, which narrows.

    Attributes:
        size: Of the subsample.
        band: Half the width of VaR's band, or 0.
        tail: The positions in the subsample that steps are computed on. None means all.
        anchor: The last point that passed a check, with its risk and costs on the subsample.
        outer: The anchor's risk on the next larger subsample.
    """

    _problem: Problem
    _levels: tuple[Sample, Sample, Tensor | None] | None = None
    _sample: Sample | None = None

    def __init__(self, problem: Problem, *, shortcuts: bool) -> None:
        self._problem = problem
        risk, total = problem.all.risk, problem.all.size
        self.shortcuts = shortcuts
        self.seed = problem.draw_seed()
        least = max(problem.overhead / 2, _LEAST_TAIL / max(tail_mass(risk), 0.01), 64)
        self.size = self._rounded(least) if shortcuts else total
        self.band = 0.9 * min(risk.alpha, 1 - risk.alpha) if type(risk) is VaR else 0.0
        self.multiple = _TAIL_MULTIPLE
        self.tail: Tensor | None = None
        self.anchor: Point | None = None
        self.outer = math.inf

    @property
    def whole(self) -> bool:
        """Whether steps are computed on all the training scenarios."""
        return self.size == self._problem.all.size and self.tail is None

    @property
    def sample(self) -> Sample:
        """What steps are computed on."""
        if self._sample is None:
            level = self._subsamples()[0]
            if self.tail is None:
                self._sample = level
            elif level.weights is None:
                risk = self._risk(len(self.tail) / level.size)
                self._sample = level.subset(self.tail, None, risk)
            else:
                weights = level.weights[self.tail]
                risk = self._risk(float(weights.sum() / level.weights.sum()))
                self._sample = level.subset(self.tail, weights, risk)
        return self._sample

    def offer(self, x: Tensor, costs: Tensor, value: float) -> None:
        """Give the problem a point's costs `(N,)` on all scenarios, and their smoothed risk."""
        if self.band:
            value = float(self._problem.risks(costs[None], self._problem.all)[0])
        self._problem.offer(Point(x, value, costs))

    def check(self, point: Point) -> tuple[Point, bool, bool]:
        """Test a point, scored on `sample`, against the scenarios that were left out.

        Returns:
            The point to go on from, which is an earlier one if the tail has misled; whether the
            stand-in was exact at the given point; and whether the subsample is overfitted.
        """
        problem = self._problem
        level, outer, index = self._subsamples()
        checked, outer_value = point, point.value
        if not self.whole:
            costs = problem.costs(point.x[None], outer)
            outer_value = float(problem.risks(costs, outer)[0])
            if outer.size == problem.all.size:
                self.offer(point.x, costs[0], outer_value)
            costs = costs if index is None else costs[:, index]
            checked = Point(point.x, float(problem.risks(costs, level)[0]), costs[0])
        missed = checked.value - point.value if self.tail is not None else 0.0
        exact = not missed > 8 * problem.eps * abs(point.value)
        overfitted, rejected = False, None
        if self.anchor is not None:
            gain = self.anchor.value - checked.value
            misled = not exact and missed > gain
            self.multiple = (
                1.5 * self.multiple if misled else max(_TAIL_MULTIPLE, 0.9 * self.multiple)
            )
            overfitted = index is not None and gain > 0 and self.outer - outer_value < 0.3 * gain
            if gain < 0 and not exact:
                rejected = checked.costs
        if rejected is None or self.anchor is None:
            self.anchor, self.outer = checked, outer_value
        self._choose_tail(level, rejected)
        return self.anchor, exact, overfitted

    def grow(self) -> bool:
        """Take the next larger subsample, if there is one."""
        if self.size == self._problem.all.size:
            return False
        self.size = self._rounded(_GROWTH * self.size)
        self._reset()
        return True

    def sharpen(self) -> bool:
        """Narrow VaR's band, if it is not yet the exact quantile."""
        if not self.band:
            return False
        self.band = self.band / 4 if self.band * self.size > 2 else 0.0
        self._reset()
        return True

    def give_up(self) -> bool:
        """Drop one narrowing that may have misled, if any is left."""
        narrowed = self.shortcuts or bool(self.band)
        if not self.grow():
            self.shortcuts, self.band = False, 0.0
            self._reset()
        return narrowed

    def forget(self) -> None:
        """Drop the anchor and the tail, after a jump to another point."""
        self.anchor = self.tail = self._sample = None

    def _reset(self) -> None:
        self.anchor = self.tail = self._levels = self._sample = None

    def _rounded(self, size: float) -> int:
        return int(size) if 2 * size <= self._problem.all.size else self._problem.all.size

    def _subsamples(self) -> tuple[Sample, Sample, Tensor | None]:
        """The subsample, the next larger one, and the positions of the first in the second."""
        if self._levels is None:
            risk, everything = self._risk(1.0), self._problem.all
            level = outer = everything.under(risk)
            index = None
            if self.size < everything.size:
                shuffle = self._problem.shuffle(self.seed)
                index, weights = shuffle.prefix(self.size)
                level = everything.subset(index, weights, risk)
                larger = self._rounded(_GROWTH * self.size)
                if larger < everything.size:
                    outer = everything.subset(*shuffle.prefix(larger), risk)
                    index = torch.arange(self.size, device=index.device)
            self._levels = level, outer, index
        return self._levels

    def _risk(self, share: float) -> RiskMeasure:
        """The stand-in's risk over the worst `share` of the probability."""
        risk = self._problem.all.risk
        mass = tail_mass(risk) / share
        if self.band:
            return Band(mass - self.band / share, mass + self.band / share)
        if share == 1 or type(risk) is WorstCase:
            return risk
        return type(risk)(1 - mass)

    def _tail_size(self, level: Sample) -> float:
        """The probability to keep: a few tails' worth, and any scenarios that come nearly free."""
        free = max(self._problem.overhead / 16, 16) / level.size
        mass = tail_mass(self._problem.all.risk) + self.band / 2
        return self.multiple * max(mass, free / _TAIL_MULTIPLE)

    def _tail_saves(self, level: Sample) -> bool:
        problem = self._problem
        if not (self.shortcuts and problem.batched.separable):
            return False
        if type(problem.all.risk) not in (VaR, CVaR, WorstCase):
            return False
        full = problem.price(level.size)
        narrowed = problem.price(self._tail_size(level) * level.size) + full / (3 * STEPS_PER_CHECK)
        return narrowed < 0.85 * full

    def _choose_tail(self, level: Sample, rejected: Tensor | None) -> None:
        self.tail = self._sample = None
        if self.anchor is not None and self._tail_saves(level):
            mass = self._tail_size(level)
            self.tail = _worst(self.anchor.costs, level.weights, mass)
            if rejected is not None:
                # The scenarios that spoiled the last steps are watched too.
                spoilers = _worst(rejected, level.weights, mass / _TAIL_MULTIPLE)
                self.tail = torch.cat([self.tail, spoilers]).unique()


def _worst(costs: Tensor, weights: Tensor | None, mass: float) -> Tensor:
    """The positions of the highest of `(n,)` costs that hold `mass` of the probability."""
    _, held, index = upper_tail(costs, weights, mass)
    return index[(held.cumsum(0) - held <= mass) & (held > 0)].sort().values
