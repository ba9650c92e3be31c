"""What limits add to the risk: the terms of an augmented Lagrangian."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._problem.limits import Limits
from .._problem.outputs import column, columns
from .._problem.sample import Sample
from .._risk.intervals import rough_error
from .._risk.measures import RiskMeasure, apply_risk, risk_and_slopes
from .._tensors import Array, host


@dataclass(frozen=True)
class Penalty:
    """For each row of the limits, `stiffness / 2` times its squared distance outside its sides.

    A row is first moved by its multiplier over its stiffness, so that the minimum comes to lie on
    the side, and not beyond it (Rockafellar, 1973).

    Attributes:
        risks: For each limit on a risk, the measure that stands in for it.
        offsets: Added `(len(risks),)` to those, to match the limited risks at some point.
        multipliers, stiffness: One for each row. A multiplier is negative at a low side.
        ceilings: A row that is further outside than this makes it infinite.
        provisional: Whether they are still expected to change.
    """

    limits: Limits
    risks: list[RiskMeasure]
    offsets: Array
    multipliers: Array
    stiffness: Array
    ceilings: Array
    provisional: bool

    def rows(self, x: Tensor, costs: Tensor, sample: Sample) -> Array:
        """The rows' values `(K, r)` at `(K, d)` candidates that have the costs `(K, n)`."""
        risks = risks_of(self.risks, self.limits, costs, sample.weights)
        return np.hstack([risks + self.offsets + sample.offsets, self.limits.linear.values(x)])

    def pulls(self, rows: Array) -> Array:
        """Its slope in each of `(..., r)` rows' values, which is the next multiplier too."""
        shifted = rows + self.multipliers / self.stiffness
        with np.errstate(all="ignore"):
            outside = shifted - shifted.clip(self.limits.low, self.limits.high)
            return self.stiffness * np.where(shifted == -math.inf, 0, outside)

    def at(self, rows: Array) -> Array:
        """Its values `(...)` at `(..., r)` rows' values: +inf where they are not finite."""
        with np.errstate(all="ignore"):
            terms = (self.pulls(rows) ** 2 - self.multipliers**2) / (2 * self.stiffness)
            excess = np.abs(rows - rows.clip(self.limits.low, self.limits.high))
            total = np.where(excess > self.ceilings, math.inf, terms).sum(-1)
            return np.where(np.isnan(total), math.inf, total)

    def of(self, x: Tensor, costs: Tensor, sample: Sample) -> Array:
        """Its values `(K,)` at `(K, d)` candidates that have the costs `(K, n)`."""
        return self.at(self.rows(x, costs, sample))

    def error(self, costs: Tensor) -> float:
        """What the limited risks' standard errors on a point's costs are worth, as a risk."""
        rows = zip(self.limits.risks, self.limits.columns, self.multipliers, strict=False)
        return sum(m * rough_error(limit.risk, column(costs, i)) for limit, i, m in rows if m)

    def with_slopes(
        self, x: Tensor, costs: Tensor, sample: Sample, own: Tensor | None
    ) -> tuple[float, Tensor, Tensor | None]:
        """Its value at `(d,)`, the total slopes `(n,)` in the costs, and any in x, `(d,)`.

        Args:
            own: The slopes `(n,)` of the risk that is minimised.
        """
        rows = self.rows(x[None], costs[None], sample)[0]
        value, pulls = float(self.at(rows)), self.pulls(rows)
        if value == math.inf:
            return value, torch.zeros_like(costs), None
        slopes, linear = self.slopes(costs, sample, pulls), pulls[len(self.risks) :]
        if own is not None:
            column(slopes).add_(own)
        return value, slopes, self.limits.linear.gradient(linear, x) if linear.any() else None

    def slopes(self, costs: Tensor, sample: Sample, pulls: Array) -> Tensor:
        """Those `(n,)`, in a point's costs, of the sum of the limited risks times `pulls`."""
        slopes = torch.zeros_like(costs)
        for risk, i, pull in zip(self.risks, self.limits.columns, pulls.tolist(), strict=False):
            part = risk_and_slopes(risk, column(costs, i), sample.weights)[1] if pull else None
            if part is not None:
                column(slopes, i).add_(part, alpha=pull)
        return slopes


def risks_of(
    risks: list[RiskMeasure], limits: Limits, costs: Tensor, weights: Tensor | None
) -> Array:
    """Those measures `(K, len(risks))` of the limited outputs in `(K, n)` costs."""
    if not risks:
        return np.empty((len(costs), 0))
    pairs = zip(risks, limits.columns, strict=True)
    found = [apply_risk(risk, columns(costs, i), weights) for risk, i in pairs]
    values = host(torch.stack(found, 1)).astype(np.float64)
    return np.where(np.isnan(values), math.inf, values)
