"""The risk as a function of candidates, with every evaluation charged to the budget."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._budget import Budget
from .._engines.agreement import Agreement
from .._engines.base import PullBack
from .._engines.confirmation import confirmed
from .._engines.episodes.lockstep import Steps
from .._engines.episodes.noise import Exploration
from .._engines.episodes.policy import Policy
from .._engines.evaluator import Evaluator, groups
from .._engines.profile import GRADIENT_PRICE
from .._problem.box import Box
from .._problem.outputs import column, columns
from .._problem.point import Point
from .._problem.sample import Sample
from .._problem.scenarios import Tree
from .._risk.measures import Expectation, apply_risk, risk_and_slopes
from .._tensors import Array, host
from .penalty import Penalty

# The most costs held at once, which bounds the memory of a population on many scenarios.
_MOST_COSTS = 2**22


class Objective:
    """Values and gradients on any sample. A value that is not finite comes back as +inf.

    Attributes:
        budget: Which its passes are charged to.
        penalty: What limits add to the risk. None if there are none.
        latest: The best candidate `(d,)` of the last batch, which may have been cut short.
        saw_finite: Whether any cost has been finite.
        unbounded_at: The last candidate `(d,)` whose risk was minus infinity, if any.
    """

    def __init__(self, evaluator: Evaluator, budget: Budget) -> None:
        self._evaluator, self.budget = evaluator, budget
        self.latest: Tensor | None = None
        self.penalty: Penalty | None = None
        self.saw_finite = False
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

    def costs(self, x: Tensor, sample: Sample) -> Tensor:
        """Costs `(K, n)` of candidates `(K, d)`."""
        return self._seen(self._charged(self._evaluator.costs, x, sample, self._evaluator.beside))

    def own_costs(self, x: Tensor, sample: Sample) -> Tensor:
        """The same as the module gives them, in the columns of rare limits too."""
        return self._charged(self._evaluator.own_costs, x, sample, 0)

    def confirms(self, x: Tensor, sample: Sample, costs: Tensor, box: Box) -> bool:
        """Whether PyTorch agrees with compiled costs `(n,)` at `(d,)`. If not, it takes over."""
        if not self._evaluator.compiled:
            return True
        found, _ = confirmed(self._evaluator, x, sample, costs, box=box, hurried=True)
        return found is not Agreement.DIFFERENT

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
        most = most if self.budget.allows(len(x) * sample.size) else 0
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
            zeros = torch.zeros(sample.size, dtype=self._evaluator.module.dtype, device="cpu")
            known = risk_and_slopes(sample.risk, zeros, sample.weights)[1]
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

    def pull_back_again(self, x: Tensor, sample: Sample) -> PullBack:
        """Another at `(d,)`. Where it can, it runs only the scenarios that have a weight."""

        def pull_back(weights: Tensor) -> Tensor:
            rows = weights.reshape(len(weights), -1).any(1).nonzero()[:, 0]
            if self._evaluator.profile.separable and len(rows):
                return self.differentiate(x, sample.rows(rows))[1](weights[rows])
            return self.differentiate(x, sample)[1](weights)

        return pull_back

    def differentiate(
        self, x: Tensor, sample: Sample, weights: Tensor | None = None
    ) -> tuple[Tensor, PullBack]:
        """Costs `(n,)` at `(d,)`, and their pull-back, to be called once and before other work.

        That takes no pass of its own for any `(n,)` weights that are given here.
        """
        self._pay(sample.size + self._evaluator.beside)
        costs, pull_back = self._evaluator.differentiate(x, sample, self.budget.check, weights)

        def charged(weights: Tensor) -> Tensor:
            price = self._evaluator.profile.price
            work = (GRADIENT_PRICE - 1) * price(sample.size)
            if self._evaluator.engine.skips_unweighted:
                work = min(work, GRADIENT_PRICE * price(int(weights.count_nonzero())))
            self.budget.charge(0, work)
            return pull_back(weights)

        return self._seen(costs), charged

    def paired_values(self, x: Tensor, sample: Sample) -> Array:
        """Costs `(n, T)` of `(n, T, d)` candidates, row i on scenario i alone.

        Limits then count as if that scenario were the only one.
        """
        self._pay(x.shape[0] * x.shape[1])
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
        self._pay(len(x), GRADIENT_PRICE)
        return self._evaluator.paired_gradients(x, sample, self.budget.check)

    def explore(self, x: Tensor, sample: Sample, exploration: Exploration) -> tuple[Steps, Tree]:
        """For `Episodes`, the steps of `(d,)` under that noise, and the episodes' scenarios."""
        self._pay(sample.size)
        return self._evaluator.explore(x, sample, exploration, self.budget.check)

    def policy(self, sample: Sample) -> Policy:
        """For `Episodes`, the controller, with an observation from that sample."""
        return self._evaluator.engine.policy(sample.local)

    def features(self, sample: Sample) -> Array:
        """All the numbers of each scenario as one row, `(n, m)`, whichever rank holds it."""
        return host(self._evaluator.features(sample))

    def _charged(
        self, costs: Callable[..., Tensor], x: Tensor, sample: Sample, more: int
    ) -> Tensor:
        evaluator, pairs = self._evaluator, len(x) * (sample.size + more)
        self.budget.require(pairs)
        found = costs(x, sample, self.budget.check)
        together = evaluator.engine.batches and not evaluator.profile.opaque
        passes = (1 if together else len(x)) * (2 if more else 1)
        self.budget.charge(pairs, evaluator.profile.price(pairs, passes))
        return found

    def _pay(self, pairs: int, factor: int = 1) -> None:
        self.budget.require(pairs)
        self.budget.charge(pairs, factor * self._evaluator.profile.price(pairs))

    def _seen(self, costs: Tensor) -> Tensor:
        if not self.saw_finite:
            self.saw_finite = bool(costs.isfinite().any())
        return costs

    def _ranked(self, risks: Tensor, x: Tensor | None = None) -> Array:
        values = host(risks).astype(np.float64)
        finite = np.isfinite(values)
        if finite.all():
            return values
        if x is not None and (values == -math.inf).any():
            self.unbounded_at = x[int((values == -math.inf).argmax())].clone()
        return np.where(finite, values, math.inf)
