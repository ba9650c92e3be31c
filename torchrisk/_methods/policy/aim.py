"""Turns advantages for the mean into advantages for the requested risk, within any limits.

A risk changes with the policy as the mean of a function u of the episode's cost C does. For CVaR,
u is the excess over VaR. A step with the advantage A is blamed for u(B + A) - u(B), where B is how
its episode might have ended otherwise: the cost that was expected at that step, plus what was still
to happen in another episode. So a step that kept an episode out of the tail counts too, which it
would not in a gradient from the tail's episodes alone (Greenberg et al., 2022). With the episode's
own ending for B, a critic that lags behind the policy would reward being in the tail.
"""

import numpy as np
import torch

from ..._problem.limits import Limit
from ..._risk.measures import (
    CVaR,
    Expectation,
    RiskMeasure,
    SmoothedVaR,
    VaR,
    apply_risk,
    risk_and_slopes,
    tail_mass,
)
from ..._search.context import Context
from ..._storage import Storable
from ..._tensors import Array, host
from ..tightening import tightened
from .batch import Batch

# The mean is kept for so many even parts of the run.
_PARTS = 20
# What it is still to fall by counts this many times as much as the risk's lead over it.
_HASTE = 3
# The risk can tighten by nothing, by half and fully at these shares of the run.
_TIGHT_AT = 0, 0.1, 0.7
# Its share of the aim is this multiple of that, and at most the second. The rest is the mean, so
# that the episodes outside the tail are not left to decay.
_SHARE, _MOST_SHARE = 1.5, 0.9
# Without luck, no step is seen to lead into the tail, so the share is at most this.
_CALM_SHARE = 0.5
# A step's luck counts in full once it makes up the inverse of this of its episode's variance.
_DECISIVE = 3
# A limit's weight beside the risk's changes by up to this factor in an update, within these bounds.
_PULL, _LIGHTEST, _HEAVIEST = 1.3, 0.02, 10.0
# For a certificate it aims at this share of a chance, or this many spreads under another limit.
_SAFE_SHARE, _SAFE_SPREADS = 0.25, 0.25


class Aim(Storable):
    """The latest episodes, and what it has concluded from them.

    Attributes:
        recent: Their costs and highest outputs, `(n, 1 + k)`.
        sums: For each part of the run, the sum of its episodes' costs, and their number.
        progress: The run's, at the last batch.
        tight: How far it is from the mean, at 0, to the requested risk, at 1.
        weights, units: For each limit, its weight, and the largest spread of its advantages.
    """

    _context: Context
    recent: Array
    sums: Array
    progress: float
    tight: float
    weights: Array
    units: Array

    def __init__(self, context: Context) -> None:
        self._context, limits = context, context.problem.limits
        self.recent = np.empty((0, len(limits.outputs) if limits else 1))
        self.sums, self.progress, self.tight = np.zeros((_PARTS, 2)), 0.0, 0.0
        self.weights, self.units = np.ones(len(self._limits)), np.zeros(len(self._limits))

    def take(self, totals: Array, progress: float) -> None:
        """Those `(E, 1 + k)` of a batch, at that share of the run."""
        context, self.progress, self.sums = self._context, progress, self.sums.copy()
        mass = min(map(tail_mass, context.problem.risks))
        kept = max(len(totals), context.scenarios.batch_with_tail(mass))
        self.recent = np.concatenate([self.recent, totals])[-kept:]
        self.sums[part := min(int(progress * _PARTS), _PARTS - 1)] += (
            totals[:, 0].sum(),
            len(totals),
        )
        # The tail has few episodes to learn from. While the mean falls fast, that lowers it more.
        costs, (reached,) = self.recent[:, 0], np.nonzero(self.sums[: part // 2 + 1, 1])
        halfway = np.divide(*self.sums[reached[-1]]) if len(reached) else costs.mean()
        to_come = max(halfway - costs.mean(), 0) * (1 - progress) / max(progress / 2, 1 / _PARTS)
        gap = abs(_risk(context.problem.training.risk, costs) - costs.mean())
        self.tight = gap and gap / (gap + _HASTE * to_come) * np.interp(
            progress, _TIGHT_AT, (0, 0.5, 1)
        )
        excess = np.array([_excess(limit, self.recent[:, i]) for limit, i in self._limits])
        self.weights = (self.weights * _PULL**excess).clip(_LIGHTEST, _HEAVIEST)

    def losses(self, batch: Batch, values: Array, advantages: Array) -> Array:
        """How much each step `(S,)` is to blame, from the critic's judgement `(S, 1 + k)`."""
        expected = batch.so_far + values
        surprises = batch.totals[batch.episode] - expected - advantages

        def blame(risk: RiskMeasure, share: float, i: int) -> Array:
            own = advantages[:, i]
            if not share or type(risk) is Expectation:
                return own
            endings = expected[:, i] + surprises[batch.peers, i]
            # Where no one step decides much, A is mostly the critic's error and the exploration
            # noise. Fearing their spread would only lead to states that are easy to predict.
            recent = self.recent[:, i]
            luck = min(max(_DECISIVE * own.var() / (recent.var() or 1), 1e-3), 1)
            share = min(share, _CALM_SHARE + (_MOST_SHARE - _CALM_SHARE) * luck)
            return own + share * (_added(risk, recent, endings, luck * own) / luck - own)

        risk, share = self._context.problem.training.risk, min(_SHARE * self.tight, _MOST_SHARE)
        found = _standard(blame(_softened(risk, self.tight), share, 0))
        parts = [blame(_tail_of(limit.risk), _MOST_SHARE, i) for limit, i in self._limits]
        # A batch in which no episode broke a limit has only the critic's errors to show for it.
        self.units = np.maximum(self.units, [part.std() for part in parts])
        for part, weight, unit in zip(parts, self.weights, self.units, strict=True):
            found = found + weight * part / (unit or 1)
        return _standard(found)

    @property
    def _limits(self) -> list[tuple[Limit, int]]:
        limits = self._context.problem.limits
        return list(zip(limits.risks, limits.columns, strict=True)) if limits else []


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
        return SmoothedVaR(tight * tail_mass(risk) / 2, min(1.5 * tail_mass(risk) ** tight, 1))
    return tightened(risk, tight)


def _tail_of(risk: RiskMeasure) -> RiskMeasure:
    """A chance is lowered by all the episodes that come near its limit, or pass it."""
    return CVaR(max(1 - 2 * tail_mass(risk), 0)) if type(risk) is VaR else risk


def _excess(limit: Limit, recent: Array) -> float:
    """From -1 to 1, how far outputs `(n,)` are over what is aimed at."""
    chance, allowed = float((recent > limit.at_most).mean()), tail_mass(limit.risk)
    if type(limit.risk) is Expectation and np.isin(recent, (0, 1)).all() and limit.at_most > 0:
        chance, allowed = float(recent.mean()), limit.at_most
    elif type(limit.risk) is not VaR:
        over, spread = _risk(limit.risk, recent) - limit.at_most, float(recent.std())
        safety = 0 if limit.confidence is None else _SAFE_SPREADS
        return float(np.clip(over / spread + safety, -1, 1) if spread else np.sign(over))
    allowed *= 1 if limit.confidence is None else _SAFE_SHARE
    return min(chance / allowed - 1, 1)


def _risk(risk: RiskMeasure, costs: Array) -> float:
    return float(apply_risk(risk, torch.from_numpy(costs.copy()), None))


def _standard(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1)
