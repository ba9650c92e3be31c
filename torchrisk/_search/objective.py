"""The risk as a function of candidates, with every evaluation charged to the budget."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._budget import Budget
from .._cost import Cost
from .._engines.evaluator import Evaluator, groups
from .._engines.profile import GRADIENT_PRICE
from .._problem.outputs import column, columns
from .._problem.point import Point
from .._problem.sample import Sample
from .._risk.measures import Expectation, apply_risk, risk_and_slopes
from .._tensors import Array, host
from .penalty import Penalty

# The most costs held at once, which bounds the memory of a population on many scenarios.
_MOST_COSTS = 2**22


class Objective(Cost):
    """Values and gradients on any sample. A value that is not finite comes back as +inf.

    Attributes:
        penalty: What limits add to the risk. None if there are none.
        latest: The best candidate `(d,)` of the last batch, which may have been cut short.
        unbounded_at: The last candidate `(d,)` whose risk was minus infinity, if any.
    """

    def __init__(self, evaluator: Evaluator, budget: Budget) -> None:
        super().__init__(evaluator, budget)
        self.latest: Tensor | None = None
        self.penalty: Penalty | None = None
        self.unbounded_at: Tensor | None = None

    @property
    def provisional(self) -> bool:
        """Whether it is still to change, so that its minimum need not be found exactly."""
        return self.penalty is not None and self.penalty.provisional

    def trust(self, point: Point) -> None:
        """Take the best point. An error that it does not raise too is a trial's fault."""
        self._evaluator.failures.trust(point.x)

    def forget_latest(self) -> None:
        """So that a resumed run, which has none, ends as an unbroken one does."""
        self.latest = None

    def penalise(self, penalty: Penalty) -> None:
        """Add this to the risk from now on."""
        self.penalty = penalty

    def resume(self, unbounded_at: Tensor | None) -> None:
        """Go on from a stored run, which has always seen a finite cost."""
        self.saw_finite, self.unbounded_at = True, unbounded_at

    def risks(self, x: Tensor, costs: Tensor, sample: Sample) -> Array:
        """Risks `(K,)` of `(K, d)` candidates that have the costs `(K, n)`, with any penalty."""
        risks = self.unpenalised(costs, sample, x)
        return risks if self.penalty is None else risks + self.penalty.of(x, costs, sample)

    def unpenalised(self, costs: Tensor, sample: Sample, x: Tensor | None = None) -> Array:
        """Risks `(K,)` of the costs `(K, n)` of any `(K, d)` candidates."""
        with torch.no_grad():
            return self._ranked(apply_risk(sample.risk, columns(costs), sample.weights), x)

    def plain(self, point: Point, sample: Sample) -> Point:
        """A point that was scored on that sample, with its risk alone for its value."""
        if self.penalty is None:
            return point
        return replace(point, value=float(self.unpenalised(point.costs[None], sample)[0]))

    def measure(self, x: Tensor, sample: Sample) -> Point:
        """The risk and the costs at `(d,)`, from a pass of that candidate alone."""
        costs = self.costs(x[None], sample)
        return Point(x, float(self.risks(x[None], costs, sample)[0]), costs[0])

    def values(self, x: Tensor, sample: Sample) -> Array:
        """Risks `(K,)` of candidates `(K, d)`."""
        return self.ranking(x, sample)[0]

    def ranking(self, x: Tensor, sample: Sample) -> tuple[Array, Array]:
        """The same, and for each candidate of infinite risk how many scenarios diverged."""
        values, diverged = list[Array](), list[Array]()
        lowest = math.inf
        # A slow cost's candidates go a few at a time, so that an interruption loses only those.
        most = self._evaluator.at_once if self._evaluator.profile.slow else _MOST_COSTS
        most = most if self.budget.allows(len(x) * sample.evaluations) else 0
        for part in groups(x, min(most, _MOST_COSTS) // sample.size):
            costs = self.costs(part, sample)
            values.append(self.risks(part, costs, sample))
            if values[-1].min() < lowest:
                self.latest, lowest = part[int(values[-1].argmin())], values[-1].min()
            infinite = values[-1] == math.inf
            diverged.append(
                infinite * host(costs.isinf().flatten(1).sum(1)) if infinite.any() else 0 * infinite
            )
        return np.concatenate(values), np.concatenate(diverged)

    def gradient(self, x: Tensor, sample: Sample) -> tuple[Point, Tensor]:
        """The point `(d,)` scored, and its gradient `(d,)`: zero where none is finite."""
        known = None
        # The mean's slopes do not depend on the costs, so one pass can give its gradient too.
        if type(sample.risk) is Expectation and self.penalty is None:
            known = risk_and_slopes(sample.risk, self.blank(sample.size), sample.weights)[1]
        costs, pull_back = self.differentiate(x, sample, known)
        value, weights, linear = self.slopes(x, costs, sample)
        if weights is None or value == math.inf:
            return Point(x, value, costs), torch.zeros_like(x)
        gradient = pull_back(weights)
        doubted = self._evaluator.failures.seen or self._evaluator.ranks.size > 1
        if doubted and gradient.isnan().any():
            return Point(x, math.inf, costs), torch.zeros_like(x)
        return Point(x, value, costs), gradient if linear is None else gradient + linear

    def slopes(
        self, x: Tensor, costs: Tensor, sample: Sample
    ) -> tuple[float, Tensor | None, Tensor | None]:
        """The value at `(d,)` of its costs `(n,)`, and any slopes in those and in x itself."""
        risk, weights = risk_and_slopes(sample.risk, column(costs), sample.weights)
        if not math.isfinite(value := float(risk)):
            return float(self._ranked(risk[None], x[None])[0]), None, None
        if self.penalty is None:
            return value, weights, None
        added, weights, linear = self.penalty.with_slopes(x, costs, sample, weights)
        return value + added, weights, linear

    def paired_values(self, x: Tensor, sample: Sample) -> Array:
        """Costs `(n, T)` of `(n, T, d)` candidates, row i on scenario i alone.

        Limits then count as if that scenario were the only one.
        """
        self.pay(sample.evaluations * x.shape[1])
        costs = self._seen(self._evaluator.paired_costs(x, sample, self.budget.check))
        if self.penalty is None:
            return self._ranked(costs)
        alone = replace(sample, weights=None, risk=Expectation())
        return self.risks(x.flatten(0, 1), costs.flatten(0, 1)[:, None], alone).reshape(x.shape[:2])

    def paired_gradients(self, x: Tensor, sample: Sample) -> Tensor:
        """Gradients `(n, d)` of the same at `(n, d)` candidates."""
        if self.penalty is not None:
            rows = torch.arange(len(x), device=x.device)[:, None]
            alone = (sample.subset(row, None, Expectation()) for row in rows)
            return torch.stack([self.gradient(*pair)[1] for pair in zip(x, alone, strict=True)])
        self.pay(len(x), GRADIENT_PRICE)
        return self._evaluator.paired_gradients(x, sample, self.budget.check)

    def features(self, sample: Sample) -> Array:
        """All the numbers of each scenario as one row, `(n, m)`, whichever rank holds it."""
        return host(self._evaluator.features(sample))

    def _ranked(self, risks: Tensor, x: Tensor | None = None) -> Array:
        values = host(risks).astype(np.float64)
        finite = np.isfinite(values)
        if finite.all():
            return values
        if x is not None and (values == -math.inf).any():
            self.unbounded_at = x[int((values == -math.inf).argmax())].clone()
        return np.where(finite, values, math.inf)
