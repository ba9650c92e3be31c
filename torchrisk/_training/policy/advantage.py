"""Turns advantages for the mean into advantages for the requested risk, within any limits.

A risk changes with the policy as the mean of a function u of the episode's cost C does. For CVaR,
u is the excess over VaR. A step with the advantage A is charged u(B + A) - u(B), where B is how
its episode might have ended otherwise: the cost that was expected at that step, plus what was still
to happen in another episode. So a step that kept an episode out of the tail counts too, which it
would not in a gradient from the tail's episodes alone (Greenberg et al., 2022). With the episode's
own ending for B, a critic that lags behind the policy would reward being in the tail.
"""

import math

import numpy as np
import torch

from ..._risk.measures import (
    LEAST_MASS,
    CVaR,
    Expectation,
    RiskMeasure,
    SmoothedVaR,
    VaR,
    risk_and_slopes,
)
from ..._storage import Storable
from ..._tensors import Array, host
from ..goal import Goal, risk_of
from .batch import Batch

# The mean is kept for so many even parts of the run.
_PARTS = 20
# The tail has few episodes to learn from, so the risk stays near the mean until its gap above the
# mean is this many times the fall that the mean still has to come.
_MEAN_FIRST = 3
# The risk can tighten by nothing, by half and fully at these shares of the run.
_TIGHT_AT = 0, 0.1, 0.7
# Its share of the objective is this multiple of that, and at most the second. The rest is the
# mean, so that the episodes outside the tail are not left to decay.
_SHARE, _MOST_SHARE = 1.5, 0.9
# If no one step decides much, none is seen to lead into the tail. The share is then at most this.
_CALM_SHARE = 0.5
# An advantage counts in full once it explains one part in so many of its episode's variance.
_DECISIVE = 3


class RiskAdvantages(Storable):
    """The latest episodes, and what it has concluded from them.

    Attributes:
        recent: Their costs and highest outputs, `(n, 1 + k)`.
        sums: For each part of the run, the sum of its episodes' costs, and their number.
        tight: How far it is from the mean, at 0, to the requested risk, at 1.
        units: For each limit, the largest spread of its advantages.
    """

    recent: Array
    sums: Array
    tight: float
    units: Array

    def __init__(self, outputs: int, limits: int) -> None:
        self.recent, self.units = np.empty((0, outputs)), np.zeros(limits)
        self.sums, self.tight = np.zeros((_PARTS, 2)), 0.0

    def take(self, totals: Array, goal: Goal) -> None:
        """Those `(E, 1 + k)` of a batch."""
        progress, self.sums = goal.progress, self.sums.copy()
        mass = min(
            [goal.requested.tail_mass(), *(each.risk.tail_mass() for each, _ in goal.limits)]
        )
        kept = max(len(totals), math.ceil(1 / max(mass, LEAST_MASS)))
        self.recent = np.concatenate([self.recent, totals])[-kept:]
        self.sums[part := min(int(progress * _PARTS), _PARTS - 1)] += (
            totals[:, 0].sum(),
            len(totals),
        )
        # The tail has few episodes to learn from. While the mean falls fast, that lowers it more.
        costs, (reached,) = self.recent[:, 0], np.nonzero(self.sums[: part // 2 + 1, 1])
        halfway = np.divide(*self.sums[reached[-1]]) if len(reached) else costs.mean()
        to_come = max(halfway - costs.mean(), 0) * (1 - progress) / max(progress / 2, 1 / _PARTS)
        gap = abs(risk_of(goal.requested, costs) - costs.mean())
        self.tight = gap and gap / (gap + _MEAN_FIRST * to_come) * np.interp(
            progress, _TIGHT_AT, (0, 0.5, 1)
        )

    def of(self, batch: Batch, goal: Goal, values: Array, advantages: Array) -> Array:
        """What each step `(S,)` added to the goal, from the critic's judgement `(S, 1 + k)`."""
        expected = batch.so_far + values
        surprises = batch.totals[batch.episode] - expected - advantages

        def added(risk: RiskMeasure, share: float, i: int) -> Array:
            own = advantages[:, i]
            if not share or type(risk) is Expectation:
                return own
            endings = expected[:, i] + surprises[batch.peers, i]
            # Where no one step decides much, A is mostly the critic's error and the exploration
            # noise. Fearing their spread would only lead to states that are easy to predict.
            recent = self.recent[:, i]
            explained = min(max(_DECISIVE * own.var() / (recent.var() or 1), 1e-3), 1)
            share = min(share, _CALM_SHARE + (_MOST_SHARE - _CALM_SHARE) * explained)
            return own + share * (_added(risk, recent, endings, explained * own) / explained - own)

        risk, share = goal.requested, min(_SHARE * self.tight, _MOST_SHARE)
        found = _standard(added(_softened(risk, self.tight), share, 0))
        parts = [added(_tail_of(limit.risk), _MOST_SHARE, i) for limit, i in goal.limits]
        # A batch in which no episode broke a limit has only the critic's errors to show for it.
        self.units = np.maximum(self.units, [part.std() for part in parts])
        for part, weight, unit in zip(parts, goal.duals.values, self.units, strict=True):
            found = found + weight * part / (unit or 1)
        return _standard(found)


def _added(risk: RiskMeasure, recent: Array, endings: Array, advantages: Array) -> Array:
    """u(B + A) - u(B) `(S,)` over endings B `(P, S)`, with u from recent totals `(n,)`."""
    knots, which, counts = np.unique(recent, return_inverse=True, return_counts=True)
    weights = risk_and_slopes(risk, torch.from_numpy(recent.copy()), None)[1]
    if weights is None or len(knots) <= 2:
        return advantages
    # Up to each knot, u rises as fast as the risk does with the episodes that are there.
    slopes = np.bincount(which, host(weights)) / counts * len(recent)
    heights = np.append(0, (slopes[1:] * np.diff(knots)).cumsum())

    def u(costs: Array) -> Array:
        beyond = costs - costs.clip(knots[0], knots[-1])
        return np.interp(costs, knots, heights) + beyond * slopes[np.where(beyond > 0, -1, 0)]

    return (u(endings + advantages) - u(endings)).mean(0)


def _softened(risk: RiskMeasure, tight: float) -> RiskMeasure:
    """A VaR is not raised by the episodes far beyond it, however mild it is made."""
    if type(risk) is VaR:
        return SmoothedVaR(tight * risk.tail_mass() / 2, min(1.5 * risk.tail_mass() ** tight, 1))
    return risk.softened(tight)


def _tail_of(risk: RiskMeasure) -> RiskMeasure:
    """A chance is lowered by all the episodes that come near its limit, or pass it."""
    return CVaR(max(1 - 2 * risk.tail_mass(), 0)) if type(risk) is VaR else risk


def _standard(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1)
