"""The scenarios that a descent steps on when risks are limited."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._problem.outputs import column
from .._problem.point import Point
from .._problem.sample import Sample
from .._risk.tails import normalised
from .._tensors import wide
from .working_set import Scorer, WorkingSet, worst_rows

# At first there are at least this many random scenarios, and of each tail this many.
_LEAST_RANDOM, _LEAST_TAIL = 256, 32
# Steps have misled if less than this share of their gain carries over to all the scenarios.
_CARRIED_OVER = 0.3
# The tails are then kept this much wider. If that happens twice in a row, or the steps gain less
# than this fraction of the risk, there are more random scenarios too.
_WIDER, _NEGLIGIBLE = 1.5, 1e-4
# Leaving scenarios out must bring the price of a step, checks included, under this fraction.
_WORTHWHILE = 0.8


class Strata(WorkingSet):
    """A stratified sample: the worst scenarios for each risk, and a few that stand for the rest.

    A subsample of its own would have limits of its own. So the tails are those of all the training
    scenarios, and at each check the limited risks are offset to their values there.

    Attributes:
        size: The number of random scenarios.
        tail: The positions of the worst ones among the training scenarios.
        accepted: The last point that passed a check, scored on all of those.
        outer: Its value on `sample`.
        misled: Whether the last check found that the steps had.
        spent: Whether it found that more random scenarios are needed.
    """

    _dropped = ()

    outer: float
    misled: bool
    spent: bool = False

    def __init__(self, context: Scorer, seed: int, work: float, *, shortcuts: bool) -> None:
        profile = context.scenarios.profile
        super().__init__(context, seed, work, shortcuts=shortcuts and profile.separable)
        self.outer, self.misled = math.inf, False
        if self.shortcuts:
            self.size = self._rounded(max(_LEAST_RANDOM, profile.overhead / 4))

    @property
    def sample(self) -> Sample:
        if self._sample is None:
            self._sample = self._stratified()[0] if self.tail is not None else self._everything
        return self._sample

    def check(self, point: Point) -> tuple[Point, bool]:
        if self.whole:
            return point, True
        assert self.accepted is not None
        checked, misled = self._scored(point.x), self.misled
        gain, promised = self.accepted.value - checked.value, self.outer - point.value
        self.misled = not gain > _CARRIED_OVER * promised
        self.multiple *= _WIDER if self.misled else 1
        scale = self._context.scale(checked.value)
        self.spent = not promised > _NEGLIGIBLE * scale or (misled and self.misled)
        self.accepted = checked if gain >= 0 else self.accepted
        self._choose(checked.costs)
        return self.accepted, False

    def focus(self, x: Tensor) -> None:
        if self.accepted is None and not self.whole:
            self.accepted = self._scored(x)
            self._choose(self.accepted.costs)

    def grow(self) -> bool:
        self.misled = self.spent = False
        return super().grow()

    def outgrown(self, work: float) -> bool:
        return self.spent

    def renew(self, work: float) -> None:
        self.size = self._rounded(self.size) if self.shortcuts else self._training.size
        self._reset()

    @property
    def _everything(self) -> Sample:
        return self._training.under(self._risk(1.0))

    def _subsample(self) -> Sample:
        return self._everything

    def _rounded(self, size: float) -> int:
        """All the scenarios, unless that many and the tails are much cheaper."""
        total = self._training.size
        tails = total * sum(mass for _, mass in self._tails())
        return int(size) if self._relative_price(size + tails, total) < _WORTHWHILE else total

    def _tails(self) -> list[tuple[int, float]]:
        """For each risk of a tail, its column of the costs and the probability to keep."""
        problem = self._context.scenarios.problem
        assert problem.limits is not None
        return [
            (i, self.multiple * max(risk.tail_mass(), _LEAST_TAIL / problem.training.size))
            for i, risk in zip((0, *problem.limits.columns), problem.risks, strict=True)
            if risk.tail_mass() < 1
        ]

    def _choose(self, latest: Tensor) -> None:
        """The tails at the accepted point, and any scenarios that spoiled the `latest` costs."""
        assert self.accepted is not None
        training, x, costs = self._training, self.accepted.x, self.accepted.costs
        parts = [torch.empty(0, dtype=torch.long, device=x.device)]
        for i, mass in self._tails():
            parts.append(worst_rows(column(costs, i), training.weights, min(mass, 1)))
            if latest is not costs:
                parts.append(worst_rows(column(latest, i), training.weights, mass / self.multiple))
        self.tail = torch.cat(parts).unique()
        self._sample, rows = self._stratified()
        self.outer = self._context.risk(x, costs[rows], self._sample)

    def _stratified(self) -> tuple[Sample, Tensor]:
        """The sample, and its positions among the training scenarios."""
        training, tail, limited = self._everything, self.tail, self._context.limited_risks
        assert tail is not None and self.accepted is not None
        costs = self.accepted.costs
        shares = normalised(
            costs.new_ones(training.size) if training.weights is None else training.weights
        )
        rest, heavier = self._context.scenarios.shuffle(self.seed).prefix(self.size)
        outside = ~torch.isin(rest, tail)
        stand_ins = (shares[rest] if heavier is None else wide(heavier))[outside]
        left = (1 - shares[tail].sum()).clamp(min=0)
        weights = torch.cat([shares[tail], (stand_ins * left / stand_ins.sum()).nan_to_num(0)])
        rows = torch.cat([tail, rest[outside]])
        exact, found = limited(costs, training.weights), limited(costs[rows], weights)
        sample = training.subset(rows, weights, training.risk)
        return replace(sample, offsets=np.nan_to_num(exact - found, posinf=0, neginf=0)), rows
