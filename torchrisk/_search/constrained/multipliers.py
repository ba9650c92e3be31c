"""The multipliers and the stiffness of the penalty: their first scale, and how they are updated."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..._problem.limits import Limits
from ..._problem.outputs import column, columns
from ..._problem.point import Point
from ..._storage import Storable
from ..._tensors import Array
from ..context import Context
from ..penalty import Penalty, risks_of
from .targets import Targets, reach

# Scales are read off this many points, each variable moved by about this fraction of its scale.
_PROBES, _RADIUS = 8, 0.1
# A row's unit is at least this fraction of its first distance from its side.
_LEAST_UNIT = 0.1
# At first, a row that is so many units outside pulls as hard as the risk does.
_FIRST_EXCESS = 2
# A row whose error has not halved is made stiffer, unless the error has changed sign.
_HALVED, _STIFFER, _SOFTER = 0.5, 4, 0.5
# A step that ends a negligible risk short moves a multiplier by the root of that times its
# stiffness, which is to stay under this fraction of it.
_NOISE = 0.02
# A VaR is first averaged over all its reach. Each narrowing divides that.
_FIRST_BAND, _NARROWING = 1.0, 4
# After steps have run away, rows are this much stiffer, and may be only so many units outside.
_AFTER_DIVERGENCE, _MOST_UNITS = 30, 100


class Prices(NamedTuple):
    """What a search hands on to one of a like problem. The fields are as in `Multipliers`."""

    values: Array
    stiffness: Array
    units: Array
    unit: float
    jumps: Array


class Multipliers(Storable):
    """The state of the method of multipliers.

    Attributes:
        values, stiffness, offsets, ceilings, provisional: As in `Penalty`.
        units, unit: What a small move changes each row by, and the risk by. None until measured.
        jumps: For each limited risk, whether its output had only two values around the start.
        errors: Each row's distance from where it should be, at the last update.
    """

    _context: Context
    values: Array
    stiffness: Array
    offsets: Array
    ceilings: Array
    provisional: bool
    band: float
    units: Array
    unit: float | None
    jumps: Array
    errors: Array

    def __init__(self, context: Context, limits: Limits) -> None:
        self._context, self.unit, self.units = context, None, np.ones(len(limits.high))
        self.offsets, self.ceilings = np.zeros(len(limits.risks)), math.inf * self.units
        self.jumps = np.zeros(len(limits.risks), bool)
        self.reset()

    @property
    def narrowed(self) -> bool:
        """Whether a VaR is smoothed less than at first."""
        return self.band < _FIRST_BAND

    def reset(self) -> None:
        """Forget all that the updates have found."""
        self.values, self.errors = 0 * self.units, 0 * self.units
        self.stiffness = (self.unit or 1) / self.units**2 / _FIRST_EXCESS
        self.provisional, self.band = True, _FIRST_BAND

    def resume(self, values: Array) -> None:
        """Take stored multipliers, whose stiffness has been lost."""
        self.values = values

    def follow(self, prices: Prices) -> None:
        """Start where a search of a like problem ended, but softer, so that none gets too stiff."""
        self.units, self.unit, self.jumps = prices.units, prices.unit, prices.jumps
        self.reset()
        self.values = prices.values
        self.stiffness = np.maximum(self.stiffness, _SOFTER * prices.stiffness)

    def penalty(self, targets: Targets) -> Penalty:
        """The penalty that they make now."""
        limits, size = self._limits, self._context.problem.training.size
        risks = targets.stand_ins(limits, size, self.band, self._slopes(targets), self.jumps)
        return Penalty(
            limits,
            risks,
            self.offsets,
            self.values,
            self.stiffness,
            self.ceilings,
            self.provisional,
        )

    def measure(self, targets: Targets) -> None:
        """Set the units by trying some points around the best one."""
        context, limits, best = self._context, self._limits, self._context.incumbent.best
        problem, objective = context.problem, context.objective
        moves = _RADIUS * problem.box.scale(best.x) * context.random.normal(_PROBES, len(best.x))
        x = torch.cat([best.x[None], problem.box.reflect(best.x + moves)])
        sample = context.scenarios.rough()
        costs = objective.costs(x, sample)
        rows = self.penalty(targets).rows(x, costs, sample)
        risks = objective.unpenalised(costs, sample)
        with np.errstate(invalid="ignore"):
            changes, gains = np.abs(rows[1:] - rows[0]), np.abs(risks[1:] - risks[0])
            distances = np.minimum(np.abs(rows[0] - limits.low), np.abs(rows[0] - limits.high))
        spreads = [float(column(costs[0], i).std(correction=0)) for i in (0, *limits.columns)]
        spreads += [0.0] * len(limits.linear)
        self.units = np.array(
            [
                _first_usable(max(_typical(change), _LEAST_UNIT * distance), spread)
                for change, distance, spread in zip(changes.T, distances, spreads[1:], strict=True)
            ]
        )
        self.jumps = np.array([len(columns(costs, i).unique()) <= 2 for i in limits.columns], bool)
        self.unit, known = _first_usable(_typical(gains), spreads[0], abs(risks[0])), self.values
        self.reset()
        self.values = known

    def exact(self, point: Point, targets: Targets) -> Array:
        """The rows' values at a point on all the training scenarios, with no smoothing."""
        problem, limits, slopes = self._context.problem, self._limits, self._slopes(targets)
        sample, n = problem.training, len(slopes)
        risks = targets.stand_ins(limits, sample.size, 0, slopes, self.jumps)
        values = risks_of(risks, limits, point.costs[None], sample.weights)[0]
        values += np.where(self.jumps & (slopes > 0), 0, targets.margins)
        # With no scenario to go by, there is taken to be just the room that frees a multiplier.
        room = targets.room(problem, point.costs, (self.values / self.stiffness)[:n])
        return np.concatenate([values - room * (slopes == 0), limits.linear.values(point.x)])

    def match(self, point: Point, targets: Targets) -> None:
        """Offset the smoothed risks so that they are exact at that point."""
        sample, risks = self._context.problem.training, len(self.offsets)
        rows = self.penalty(targets).rows(point.x[None], point.costs[None], sample)[0]
        with np.errstate(invalid="ignore"):
            change = (self.exact(point, targets) - rows)[:risks]
        self.offsets = self.offsets + np.nan_to_num(change, posinf=0, neginf=0)

    def update(self, pulls: Array, negligible: float, *, close: bool) -> None:
        """Take the next multipliers.

        Args:
            negligible: An error that costs no more risk than this leaves its row's stiffness be.
            close: Whether the minimum is nearly found, so that what is left may be noise.
        """
        errors = (pulls - self.values) / self.stiffness
        slow = np.abs(errors) > _HALVED * np.abs(self.errors)
        slow &= np.abs(errors) * np.maximum(np.abs(pulls), np.abs(self.values)) > negligible
        trend = slow * np.sign(errors * self.errors)
        factors = np.select([trend > 0, trend < 0], [_STIFFER, _SOFTER], 1)
        if not negligible and (trend[: len(self.offsets)] > 0).any():
            # If not all can be kept, the linear ones are to be.
            factors[len(self.offsets) :] **= 2
        most = np.maximum((_NOISE * pulls) ** 2 / negligible, self.stiffness) if close else math.inf
        self.stiffness = np.minimum(self.stiffness * factors, most)
        self.values, self.errors, self.provisional = pulls, errors, True

    def hold_back(self, excess: Array, first: Array) -> None:
        """Steps ran away to that excess: the penalty grew too slowly. The start had the `first`."""
        most = np.minimum(excess / 2, first + _MOST_UNITS * self.units)
        self.ceilings = np.where(excess > 0, np.maximum(most, first), self.ceilings)
        self.stiffness = self.stiffness * np.where(excess > 0, _AFTER_DIVERGENCE, 1)

    def settle(self, settled: bool) -> None:
        """Say whether they are expected to stay as they are."""
        self.provisional = not settled
        self.band = self.band if settled else _FIRST_BAND

    def narrow(self, targets: Targets) -> bool:
        """Smooth less, if a VaR that binds is still smoothed."""
        n, pairs = (
            self._context.problem.training.size,
            zip(targets.chances, self.values, strict=False),
        )
        if not any(pull > 0 and self.band * reach(chance, n) * n >= 1 for chance, pull in pairs):
            return False
        self.band, self.provisional = self.band / _NARROWING, True
        return True

    @property
    def _limits(self) -> Limits:
        assert self._context.problem.limits is not None
        return self._context.problem.limits

    def _slopes(self, targets: Targets) -> Array:
        """Without a gradient, a VaR also counts the scenarios beyond it."""
        counts = self.unit is not None and not self._context.profile.has_gradient
        return np.nan_to_num(counts * self.units[: len(self.offsets)] / np.sqrt(targets.chances))


def _typical(changes: Array) -> float:
    usable = changes[(changes > 0) & (changes < math.inf)]
    return float(np.median(usable)) if len(usable) else 0.0


def _first_usable(*sizes: float) -> float:
    return next((float(size) for size in sizes if 0 < size < math.inf), 1.0)
