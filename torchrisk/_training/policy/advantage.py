"""How much each step added to the risk, and to those that are limited.

One critic predicts what is to come of each output, and so splits an episode's total into the steps'
surprises. A step is charged with what its surprise does to the utility of the predicted total. A
second critic, which sees that total, predicts the charges that are still to come: the price of the
risk that lies ahead. It is potential-based shaping (Ng and others, 1999), so the first critic's
errors add noise but no bias.
"""

import numpy as np
import torch

from ..._engines.episodes.steps import Steps
from ..._risk.measures import CVaR, RiskMeasure, VaR
from ..._storage import Storable
from ..._tensors import Array, like
from ..goal import Goal
from ..learner import Task
from .batch import Batch
from .critic import Critic
from .utility import Curve, Utility

# Advantages look ahead for about this share of an episode, within so many steps, and trust the
# critics from there on (Schulman et al., 2016).
_TRACED = 0.2
_FEWEST_TRACED = 5
_MOST_TRACED = 20
# A critic needs time to carry a late cost back. So costs are discounted over the first number of
# steps, and the second more with each update, until that is the third multiple of an episode.
_HORIZON = 100
_LENGTHENED = 3
_UNDISCOUNTED = 3
# Nothing is discounted once the step at the time limit has had this share of an output's variation.
_PAID_LAST = 0.2
# The unit of an output's advantages may fall by this factor at an update.
_FORGOTTEN = 0.7
# Episodes have a fixed length if most of a batch's end at it, and at least so many.
_ALIKE = 4
# The second critic sees a predicted total within so many spreads of the level.
_NEAR = 3


class Advantages(Storable):
    """The critics, and what is known of the episodes.

    Attributes:
        means: Predicts each output's increase, discounted and then in full. None at first.
        risks: Predicts the charges for the cost's utility, and for each limit's. None until needed.
        utilities: Those.
        longest, limit: The most steps that an episode has had, and those that it may have, or 0.
        pays_last: Whether much has been seen to come at that limit.
        units: The largest spread of the cost's advantages since all limits were last kept, and of
            each limit's since it was last broken.
    """

    _context: Task
    means: Critic | None
    risks: Critic | None
    utilities: list[Utility]
    longest: int
    limit: int
    pays_last: bool
    updates: int
    units: Array

    def __init__(self, task: Task) -> None:
        limits = len(task.problem.limits.risks) if task.problem.limits else 0
        self._context, self.means, self.risks = task, None, None
        self.utilities, self.units = [Utility() for _ in range(1 + limits)], np.zeros(1 + limits)
        self.longest = self.limit = self.updates = 0
        self.pays_last = False

    @property
    def discount(self) -> float:
        """That of one step."""
        horizon = _HORIZON + _LENGTHENED * self.updates
        whole = self.longest <= _HORIZON or horizon >= _UNDISCOUNTED * self.longest
        return 1 if whole or self.pays_last else 1 - 1 / horizon

    def of(self, batch: Batch, goal: Goal) -> Array:
        """What each step `(S,)` added to the goal, standardised. The critics then learn."""
        steps, rate = batch.steps, 1 - goal.progress / 2
        self._measure_lengths(steps)
        self.pays_last = self.pays_last or self._is_paid_last(batch)
        totals, surprises, plain = self._of_means(batch, rate)

        risks = [(goal.requested, 0), *((_tail(x.risk), i) for x, i in goal.limits)]
        # The totals of episodes that take many updates are out of date by the time they end.
        updates = 1 if steps.acted.all() else max(self.longest / steps.lengths.max(), 1)
        found, bounds = [], np.append(np.inf, goal.duals.aims.bounds)
        chances = [False, *(type(x.risk) is VaR for x, _ in goal.limits)]
        for utility, (risk, i), bound, chance in zip(
            self.utilities, risks, bounds, chances, strict=True
        ):
            utility.take(batch.totals[i], risk, updates, bound if chance else np.inf)
            own = totals[batch.own[:, i], i]
            expected = own.mean() if updates > 2 and len(own) else np.inf
            found.append(utility.curve(risk, goal.progress, expected, bound))
        slopes, curves = zip(*found, strict=True)
        columns = [i for _, i in risks]
        parts = plain[:, columns] * slopes
        if any(curves):
            parts += self._of_curves(batch, curves, totals[:, columns], surprises[:, columns], rate)
        parts *= batch.own[:, columns]

        self.updates, spreads = self.updates + 1, parts[steps.acted].std(0)
        # A batch in which no episode broke a limit has only the critics' errors to show for it.
        # And as the noise fades, the cost's spread may shrink faster than a limit's.
        shown = [(batch.totals[i] > b).any() for i, b in zip(columns, bounds, strict=True)]
        broken = (goal.duals.errors > 0) & np.array(shown[1:], bool)
        kept = np.append(_FORGOTTEN ** (not broken.any()), _FORGOTTEN**broken)
        units = self.units = np.maximum(self.units * kept, spreads)
        losses = parts @ (np.append(1, goal.duals.values) / np.where(units > 0, units, 1))
        return (losses - losses[steps.acted].mean()) / (losses[steps.acted].std() or 1)

    def _measure_lengths(self, steps: Steps) -> None:
        """Many environments report their time limit as a termination, as if it were a fall."""
        self.longest = max(self.longest, int(steps.time.max()) + 1)
        whole = steps.time[steps.terminated] + 1 == self.longest
        timed = whole.sum() >= max(_ALIKE, len(whole) / 2)
        truncated = (steps.time[steps.truncated] + 1 == self.longest).any()
        self.limit = self.longest if timed or truncated or self.limit == self.longest else 0

    def _is_paid_last(self, batch: Batch) -> bool:
        """Under a discount, a policy would settle on greed before such a pay-off began to count."""
        increments = batch.increments[acted := batch.steps.acted]
        if self.discount == 1 or not (last := batch.steps.time[acted] == self.limit - 1).any():
            return False
        squares = np.square(increments - np.median(increments, 0))
        return bool((squares[last].mean(0) > _PAID_LAST * self.limit * squares.mean(0)).any())

    @property
    def _trace(self) -> float:
        return 1 - 1 / min(max(_TRACED * self.longest, _FEWEST_TRACED), _MOST_TRACED)

    def _of_means(self, batch: Batch, rate: float) -> tuple[Array, Array, Array]:
        """For each output `(S, c)`: its predicted total, each step's surprise and advantage."""
        c, discount = batch.increments.shape[1], self.discount
        critic = self.means = self.means or Critic(self._context, batch.features, 2 * c)
        inputs, increments = critic.scaled(batch.features), np.tile(batch.increments, 2)
        discounts = np.repeat([discount, 1], c)
        ahead = np.repeat(np.hstack([self._ahead(batch, each) for each in (discount, 1)]), c, 1)
        if not self.updates:
            critic.fit(batch, inputs, ahead, batch.summed(increments, discounts), rate)
        values = critic(inputs, ahead)
        surprises = increments + discounts * batch.later(values) - values
        found = batch.summed(
            surprises, np.repeat([discount * self._trace, self._trace if discount == 1 else 1], c)
        )
        critic.fit(batch, inputs, ahead, values + found, rate)
        totals = batch.so_far + (values[:, :c] if discount == 1 else values[:, c:])
        return totals, surprises[:, :c], found[:, :c]

    def _of_curves(
        self,
        batch: Batch,
        curves: tuple[Curve | None, ...],
        totals: Array,
        surprises: Array,
        rate: float,
    ) -> Array:
        """The advantages `(S, 1 + k)` under those, from predicted totals and surprises as wide."""
        charges, places = np.zeros((2, *totals.shape))
        for j, curve in enumerate(curves):
            if curve:
                charges[:, j] = curve(totals[:, j] + surprises[:, j]) - curve(totals[:, j])
                places[:, j] = np.tanh((totals[:, j] - curve.centre) / (_NEAR * curve.scale))
        features = torch.cat([batch.features, like(places, batch.features)], 1)
        critic = self.risks = self.risks or Critic(self._context, features, len(curves))
        ahead = np.repeat(self._ahead(batch, self.discount), len(curves), 1)
        values = critic(inputs := critic.scaled(features), ahead)
        errors = charges + self.discount * batch.later(values) - values
        found = batch.summed(errors, self.discount * self._trace)
        critic.fit(batch, inputs, ahead, values + found, rate)
        return found * list(map(bool, curves))

    def _ahead(self, batch: Batch, discount: float) -> Array:
        """The discounted share `(S, 1)` of an episode that lies before its time limit.

        Nothing counts after that, but unlike another end it can be foreseen.
        """
        left, whole = (self.limit - batch.steps.time)[:, None], max(self.limit, 1)
        share = (
            left / whole
            if discount == 1
            else (1 - discount ** left.clip(0)) / (1 - discount**whole)
        )
        return np.where(left > 0, share, 1)


def _tail(risk: RiskMeasure) -> RiskMeasure:
    """A chance is lowered by all the episodes that come near its limit, or pass it."""
    return CVaR(max(1 - 2 * risk.tail_mass(), 0)) if type(risk) is VaR else risk
