"""What the estimator found, and the bounds that follow."""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._result import Estimate
from ..._tensors import Array
from ..measures import RiskMeasure, VaR
from .proposal import Proposal
from .weighted import EXACT, Weighted, tail_risk

# The searches could miss a cause with this share of the chance, so upper bounds allow for it.
UNSEEN = 0.1
# A chance that seems so many times smaller than is allowed needs no more draws to be sure.
FAR_UNDER = 100
# Rounding, and the margin that PyTorch's distributions keep, move so many floats at each end of a
# uniform draw. They fail as often as the last one, or always if that has this share of the chance.
_MOVED_FLOATS = 3
_AT_THE_END = 0.03
# Draws that diverge are taken at the highest finite output, if they hold under this share of the
# tail. Far enough out nearly any simulator diverges, and no CVaR would be finite.
_NEGLIGIBLE = 1e-4
_ROUNDED = (
    "the failures lie among the last few floats of a uniform draw, where its law is not followed. "
    "Draw that in float64, or give a distribution float64 parameters."
)
_REFUSED = (
    "the sampler or the cost raised an error on steered draws. Have it accept every scenario that "
    "its law allows, as by clamping."
)
_NONE = (
    "no steered draw failed. Failure may be impossible, or lie where nothing leads to it. An "
    "output that rises as failure comes nearer, such as a distance, would lead there."
)
_FEW = "too few steered draws failed. Allow more evaluations."


class Found(NamedTuple):
    """A tail.

    Attributes:
        draws: They stand for all the outputs over `level`, and more roughly for any under it.
        refused: The chance of the draws that gave no output, and may be failures too.
        rounded: The most that the chance can differ by, where a uniform draw runs out of floats.
        proposal, fits: The law to draw from next, and whether it holds all the causes found.
    """

    draws: Weighted
    level: float
    refused: float
    rounded: float
    proposal: Proposal
    fits: bool

    def chance(self, error: float) -> Estimate:
        """That of the level. Each bound is wrong with that chance, unless a note says why not."""
        value, (low, high) = self.draws.over(self.level).total, self._factors(self.level, error, 0)
        return Estimate(value, value * low, min(value * high, 1), self._trouble(self.level, 0))

    def risk(self, mass: float, mean: bool, error: float) -> Estimate:
        """Likewise the output that has that chance beyond it, or the `mean` of those beyond."""
        draws, band, factors = self.draws, None if mean else EXACT, (1.0, 1.0)
        outputs, finite = draws.outputs, draws.outputs < math.inf
        if finite.any() and draws.rows(~finite).total < _NEGLIGIBLE * mass:
            outputs = outputs.clip(max=outputs[finite].max())
        # What the draws do not stand for lies under their level.
        outputs = np.append(outputs, outputs.min(initial=self.level))

        def risk(factor: float) -> float:
            return float(tail_risk(outputs, np.append(factor * draws.chances, 0), mass, band))

        # The bound on a chance is that of a level, which the bound itself moves.
        for _ in range(2):
            level = max(draws.floor(mass / factors[1]), self.level)
            if trouble := self._trouble(level, mass):
                return Estimate(risk(1), -math.inf, math.inf, trouble)
            factors = self._factors(level, error, mass)
        return Estimate(risk(1), risk(factors[0]), max(risk(factors[1]), self.level))

    def tested(self, risk: RiskMeasure, at_most: float, error: float) -> tuple[Estimate, Estimate]:
        """That VaR or CVaR for a certificate, and the chance of an output over `at_most`."""
        found = self.risk(mass := risk.tail_mass(), type(risk) is not VaR, error)
        # The draws stand only for the outputs over their level.
        chance = self._replace(level=max(at_most, self.level)).chance(error)
        sure = at_most >= self.level and not chance.note
        high = min(chance.high if sure else 1, mass if found.high <= at_most else 1)
        chance = Estimate(self.draws.over(at_most).total, chance.low if sure else 0, high)
        return replace(found, note=found.note and f"It has no bound, since {found.note}"), chance

    def _factors(self, level: float, error: float, allowed: float) -> tuple[float, float]:
        """What to multiply the chance of that level by for two bounds."""
        over = self.draws.over(level)
        low, high = over.factors(error)
        high = min(high, FAR_UNDER) if 0 < FAR_UNDER * over.total < allowed else high
        if high == math.inf:
            return low, high
        unknown = (self.refused + self.rounded) / over.total
        return max(low - self.rounded / over.total, 0), 1 + math.hypot(high - 1, UNSEEN) + unknown

    def _trouble(self, level: float, allowed: float) -> str:
        """Why they do not bound the chance of that level, with the cure, or nothing."""
        total = self.draws.over(level).total
        if self.rounded > max(total, allowed / 2):
            return _ROUNDED
        if self.refused > max(total, allowed / 2):
            return _REFUSED
        return _FEW * (self._factors(level, 0.5, allowed)[1] == math.inf) if total else _NONE


def at_the_ends(failures: Weighted, cells: Array) -> Array:
    """The chance `(2, m)` of those that lie in each number's first float, and in its last.

    Args:
        cells: For each number `(m,)` that makes a uniform draw, the chance of one float. Else 0.
    """
    edges = [-NormalDist().inv_cdf(cell) if cell else math.inf for cell in cells]
    outside = np.abs(failures.normals) > np.array(edges, np.float32)
    few = failures.rows(rows := np.flatnonzero(outside.any(1)))
    return np.stack([few.chances @ (outside[rows] & (side * few.normals > 0)) for side in (-1, 1)])


def rounding(ends: Array, cells: Array, chance: float) -> float:
    """`Found.rounded`, from what is `at_the_ends` of a tail that has that chance."""
    return _MOVED_FLOATS * float(np.where(ends > _AT_THE_END * chance, cells, ends).sum())
