"""The subsample and the tail that a descent steps on, and the checks on them."""

from typing import ClassVar, Protocol

import torch
from torch import Tensor

from .._engines.profile import GRADIENT_PRICE
from .._problem.point import Point
from .._problem.sample import Sample
from .._risk.measures import LEAST_MASS, CVaR, RiskMeasure, SmoothedVaR, VaR, WorstCase
from .._risk.tails import upper_tail
from .._storage import Storable
from .._tensors import Array
from .owner import Scenarios

# Often enough to catch a tail that has moved, and seldom enough to cost less than the steps.
STEPS_PER_CHECK = 8
# Values that differ by this many units in the last place are equal.
ROUNDING_ULPS = 8
# Each subsample is this much larger than the last, and VaR's band this much narrower.
_GROWTH = 4
# The first subsample has at least this many scenarios, and this many in its tail: with fewer it
# is overfitted at once.
_LEAST_SIZE, _LEAST_TAIL = 64, 20
# For a slow cost it is smaller, if the time would not allow this many gradients.
_FEWEST_GRADIENTS = 60
# It fills this share of a pass's fixed price, and is at least this share of the work so far.
_FILL, _WORK_SHARE = 0.2, 1 / 64
# The first band reaches this fraction of the way to the nearer end of the distribution.
_FIRST_BAND = 0.9
# The kept scenarios hold this many times the tail's probability, so that the tail can shift.
# That grows when scenarios left out spoil the steps, and decays back when they do not.
_TAIL_MULTIPLE, _MULTIPLE_GROWTH, _MULTIPLE_DECAY = 3.0, 2.5, 0.9
# Scenarios that add only this fraction to the fixed price of a pass are kept anyway.
_NEARLY_FREE, _LEAST_KEPT = 1 / 16, 16
# Keeping only the tail must bring the price of a step, checks included, under this fraction.
_WORTHWHILE = 0.85


class Scorer(Protocol):
    """What a working set needs of a search, whose `Context` says what these do."""

    @property
    def scenarios(self) -> Scenarios: ...
    def measure(self, x: Tensor, sample: Sample | None = None) -> Point: ...
    def risk(self, x: Tensor, costs: Tensor, sample: Sample) -> float: ...
    def limited_risks(self, costs: Tensor, weights: Tensor | None) -> Array: ...
    def offer(self, point: Point) -> None: ...
    def scale(self, value: float) -> float: ...


class WorkingSet(Storable):
    """Narrows the problem three ways, and widens it again until it is the exact one.

    It takes a random subsample, which grows with the work done; of that only the worst
    scenarios, chosen afresh at each check; and for VaR a band of quantiles, which narrows.

    Attributes:
        shortcuts: Whether it may leave scenarios out at all.
        seed, size: Of the subsample.
        band: Half the width of VaR's band, or 0.
        multiple: How many times the tail's probability is kept.
        tail: The positions in the subsample that steps are computed on. None means all.
        accepted: The last point that passed a check, with its risk and costs on the subsample.
    """

    _dropped: ClassVar[tuple[str, ...]] = ("outer",)

    _context: Scorer
    shortcuts: bool
    seed: int
    size: int
    band: float
    multiple: float
    tail: Tensor | None
    accepted: Point | None
    _level: Sample | None = None
    _sample: Sample | None = None

    def __init__(self, context: Scorer, seed: int, work: float, *, shortcuts: bool) -> None:
        """`work` is the search's so far."""
        self._context, self.seed, profile = context, seed, context.scenarios.profile
        risk, total = self._training.risk, self._training.size
        self.shortcuts, self.multiple = shortcuts, _TAIL_MULTIPLE
        affordable = profile.allowed / (GRADIENT_PRICE * _FEWEST_GRADIENTS)
        least = max(
            profile.overhead * _FILL,
            min(_LEAST_TAIL / max(risk.tail_mass(), LEAST_MASS), affordable),
            _LEAST_SIZE,
            work * _WORK_SHARE / _GROWTH**2,
        )
        self.size = self._rounded(least) if shortcuts else total
        self.band = _FIRST_BAND * min(risk.alpha, 1 - risk.alpha) if type(risk) is VaR else 0.0
        self.tail = self.accepted = None

    @property
    def whole(self) -> bool:
        """Whether steps are computed on all the training scenarios."""
        return self.size == self._training.size and self.tail is None

    @property
    def sample(self) -> Sample:
        """What steps are computed on."""
        if self._sample is None:
            level = self._subsample()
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

    def offer(self, point: Point) -> None:
        """Give the incumbent a point with its costs on all scenarios, and their smoothed risk."""
        if self.band:
            exact = self._context.risk(point.x, point.costs, self._training)
            point = Point(point.x, exact, point.costs)
        self._context.offer(point)

    def check(self, point: Point) -> tuple[Point, bool]:
        """Test a point, scored on `sample`, against the scenarios outside the tail.

        Returns:
            The point to go on from, which is an earlier one if the tail has misled, and whether
            the approximation was exact at the given point.
        """
        checked = point if self.tail is None else self._scored(point.x)
        missed, rejected = checked.value - point.value, None
        exact = not missed > ROUNDING_ULPS * self._context.scenarios.problem.eps * abs(point.value)
        if self.accepted is not None:
            gain = self.accepted.value - checked.value
            self.multiple = (
                _MULTIPLE_GROWTH * self.multiple
                if not exact and missed > gain
                else max(_TAIL_MULTIPLE, _MULTIPLE_DECAY * self.multiple)
            )
            if gain < 0 and not exact:
                rejected = checked.costs
        if rejected is None or self.accepted is None:
            self.accepted = checked
        self._choose_tail(self._subsample(), rejected)
        return self.accepted, exact

    def focus(self, x: Tensor) -> None:
        """Before steps from a point `(d,)` that is known to be good, pick out its tail."""
        if self.accepted is None and self._tail_saves(self._subsample()):
            self.accepted = self._scored(x)
            self._choose_tail(self._subsample(), None)

    def grow(self) -> bool:
        """Take the next larger subsample, if there is one."""
        if self.size == self._training.size:
            return False
        self.size = self._rounded(_GROWTH * self.size)
        self._reset()
        return True

    def outgrown(self, work: float) -> bool:
        """Whether steps have had so much work that a larger subsample is due."""
        return self.size * _GROWTH / 2 < work * _WORK_SHARE

    def renew(self, work: float) -> None:
        """The training scenarios have grown: take another subsample, in keeping with the work."""
        size = min(max(self.size, work * _WORK_SHARE), self._training.size)
        self.size = self._rounded(size) if self.shortcuts else self._training.size
        self._reset()

    def narrow_band(self) -> bool:
        """Narrow VaR's band, if it is not yet the exact quantile."""
        if not self.band:
            return False
        self.band = self.band / _GROWTH if self.band * self.size > 2 else 0.0
        self._reset()
        return True

    def drop_approximation(self) -> bool:
        """Drop one approximation that may have misled, if any is left."""
        narrowed = self.shortcuts or bool(self.band)
        if not self.grow():
            self.shortcuts, self.band = False, 0.0
            self._reset()
        return narrowed

    def clear_tail(self) -> None:
        """Drop the accepted point and the tail, after a jump to another point."""
        self.accepted = self.tail = self._sample = None

    @property
    def _training(self) -> Sample:
        return self._context.scenarios.problem.training

    def _scored(self, x: Tensor) -> Point:
        """A point `(d,)` scored on the subsample."""
        level = self._subsample()
        everything = level.size == self._training.size
        point = self._context.measure(x, None if everything and not self.band else level)
        if everything:
            self.offer(point)
        return point

    def _reset(self) -> None:
        self.accepted = self.tail = self._level = self._sample = None

    def _rounded(self, size: float) -> int:
        return int(size) if 1.5 * size <= self._training.size else self._training.size

    def _subsample(self) -> Sample:
        if self._level is None:
            self._level = self._context.scenarios.fixed(self.size, self.seed).under(self._risk(1.0))
        return self._level

    def _risk(self, share: float) -> RiskMeasure:
        """The approximation's risk over the worst `share` of the probability."""
        risk = self._training.risk
        mass = risk.tail_mass() / share
        if self.band:
            return SmoothedVaR(mass - self.band / share, mass + self.band / share)
        if share == 1 or type(risk) is WorstCase:
            return risk
        return type(risk)(1 - mass)

    def _tail_size(self, level: Sample) -> float:
        """The probability to keep: a multiple of the tail's, or what comes nearly free."""
        overhead = self._context.scenarios.profile.overhead
        free = max(_NEARLY_FREE * overhead, _LEAST_KEPT) / level.size
        mass = self._training.risk.tail_mass() + self.band / 2
        return self.multiple * max(mass, free / _TAIL_MULTIPLE)

    def _tail_saves(self, level: Sample) -> bool:
        of_a_tail = type(self._training.risk) in (VaR, CVaR, WorstCase)
        if not (of_a_tail and self.shortcuts and self._context.scenarios.profile.separable):
            return False
        return self._relative_price(self._tail_size(level) * level.size, level.size) < _WORTHWHILE

    def _relative_price(self, n: float, total: int) -> float:
        """That of steps on `n` of `total` scenarios, checks included, to that of steps on all."""
        price = self._context.scenarios.profile.price
        return price(n) / price(total) + 1 / (GRADIENT_PRICE * STEPS_PER_CHECK)

    def _choose_tail(self, level: Sample, rejected: Tensor | None) -> None:
        self.tail = self._sample = None
        if self.accepted is not None and self._tail_saves(level):
            mass = self._tail_size(level)
            self.tail = worst_rows(self.accepted.costs, level.weights, mass)
            if rejected is not None:
                # The scenarios that spoiled the last steps are watched too.
                violators = worst_rows(rejected, level.weights, mass / _TAIL_MULTIPLE)
                self.tail = torch.cat([self.tail, violators]).unique()


def worst_rows(costs: Tensor, weights: Tensor | None, mass: float) -> Tensor:
    """The positions of the highest of `(n,)` costs that hold `mass` of the probability."""
    _, held, index = upper_tail(costs, weights, mass)
    return index[(held.cumsum(0) - held <= mass) & (held > 0)].sort().values
